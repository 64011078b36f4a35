"""An adapter for Crazyflow's first-principles model of the Crazyflie, with its motors and the firmware's rate loop.

Crazyflow runs in a child process, for the reason given in `crazyflow_process`.
"""

import atexit
import functools
import math
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from ..compiler import Array, Indices
from ..core.schema import ATTITUDE, GRAVITY, POSITION, RATES, VELOCITY
from ..files.errors import InputError
from ..scenario.briefing import Briefing, nominal_vehicles
from ..vehicle.parameters import Vehicle
from .airframes import AirframeParameters, airframe_of, bandwidth_of, with_airframe
from .interface import EFFECTS, Simulator

# Crazyflow's name for each vehicle that it can fly.
AIRFRAMES = {"crazyflie": "cf2x_L250", "crazyflie_brushless": "cf21B_500"}
FREQUENCY = 1000  # the rate of Crazyflow's physics (Hz). Its controllers keep their own rate of 500 Hz.
ROTORS = [1, 2, 3, 0]  # the built-in model's index of each Crazyflow rotor. Crazyflow starts at the front right.

_lock = threading.Lock()  # allows one call to the child process at a time


@functools.cache
def _process(parent: int) -> "subprocess.Popen[bytes]":
    """Start the child process. It is cached by the parent's process id, so a forked process starts its own."""
    script = Path(__file__).with_name("crazyflow_process.py")
    settings = os.environ | {"SCIPY_ARRAY_API": "1", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    process = subprocess.Popen(
        [sys.executable, "-P", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=settings
    )
    atexit.register(lambda: _end(process) if os.getpid() == parent else None)
    return process


def _end(process: "subprocess.Popen[bytes]") -> None:
    if process.returncode is None:
        process.kill()
        process.communicate()


def _call(name: str, *arguments: Any) -> Any:
    """Call a function of `crazyflow_process` in the child process, and return its result."""
    with _lock:
        process = _process(os.getpid())
        assert process.stdin and process.stdout
        try:
            pickle.dump((name, arguments), process.stdin)
            process.stdin.flush()
            succeeded, answer = pickle.load(process.stdout)
        except BaseException as error:  # end the child, or its pending answer would be read by the next call
            _end(process)
            _process.cache_clear()
            if isinstance(error, EOFError | OSError):
                raise RuntimeError("Crazyflow's process has ended. Try `import crazyflow` to see why.") from None
            raise
    if not succeeded:
        raise RuntimeError(f"Crazyflow failed:\n{answer}")
    return answer


@functools.cache
def _parameters(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return Crazyflow's parameters of an airframe and of its rate loop."""
    return _call("parameters", AIRFRAMES[name])  # type: ignore[no-any-return]


def _speeds(airframe: dict[str, Any], thrusts: Any) -> Any:
    """Return the rotor speeds (rpm) that give these thrusts (N)."""
    c, b, a = airframe["rpm2thrust"]
    return (np.sqrt(b**2 - 4 * a * (c - thrusts)) - b) / (2 * a)


@functools.cache
def _vehicle_parameters(name: str) -> AirframeParameters:
    """Convert a Crazyflow airframe to `Vehicle` parameters, linearised at hover.

    Its motors speed up and slow down at different rates. The time constant is the inverse of the mean of the two rates.
    """
    airframe, loop = _parameters(name)
    hover = airframe["mass"] * GRAVITY / 4
    speed, inertia = _speeds(airframe, hover), np.diag(airframe["J"])
    lag = 1 / np.mean(airframe["rotor_dyn_coef"].reshape(2, 2) @ [1, 2 * speed])
    slope = {key: airframe[key][1] + 2 * airframe[key][2] * speed for key in ("rpm2thrust", "rpm2torque")}
    turning = 2 * loop["L"] * loop["thrust_max"] / loop["pwm_max"] / inertia[:2].mean()  # rad/s² per unit of PWM
    return {
        "mass": airframe["mass"],
        "arm_length": airframe["L"] * math.sqrt(2),
        "inertia": inertia,
        "torque_coefficient": slope["rpm2torque"] / slope["rpm2thrust"],
        "drag": -np.diag(airframe["drag_matrix"]),
        "motor_time_constant": lag,
        "min_rotor_thrust": airframe["thrust_min"],
        "max_rotor_thrust": airframe["thrust_max"],
        "rate_bandwidth": bandwidth_of(turning * loop["kw"][0], turning * loop["kd_omega"][0], lag),
    }


def _airframe(vehicle: Vehicle) -> str:
    """Return the name of the airframe that matches a vehicle, or raise an `InputError`."""
    if name := airframe_of(vehicle, {name: _vehicle_parameters(name) for name in AIRFRAMES}):
        return name
    raise InputError(
        f"Crazyflow flies only {' and '.join(AIRFRAMES)}, with no change but to max_speed, max_rates, span and "
        f"max_collective_thrust, and this is another vehicle of {vehicle.mass:g} kg. Give --vehicle crazyflie, or "
        'vehicle="crazyflie". RotorPy flies any vehicle.'
    )


class _Group:
    """The drones of a team that have the airframe `name`, which Crazyflow simulates together.

    `members` are their indices in the team. `states` and `mismatch` are the whole team's, as in `Simulator.reset`.
    """

    def __init__(self, name: str, members: Indices, control: str, states: Array, mismatch: dict[str, Array]) -> None:
        self.members, self._airframe = members, (airframe := _parameters(name)[0])
        self._setup = AIRFRAMES[name], len(members), {"rotors": "rotor_vel", "rates": "body_rate"}[control], FREQUENCY
        states = states[members]
        factors = {key: each[members] for key, each in mismatch.items()}
        inertia = airframe["J"] * factors["inertia"][:, None]
        self._true_parameters = {
            "mass": airframe["mass"] * factors["mass"][:, None],
            "J": inertia,
            "J_inv": np.linalg.inv(inertia),
            "drag_matrix": airframe["drag_matrix"] * factors["drag"][:, None],
            "rotor_dyn_coef": airframe["rotor_dyn_coef"] / factors["motor_lag"][:, None, None],
        }
        self._controller_state = None
        self._state = {
            "pos": states[:, POSITION],
            "quat": np.roll(states[:, ATTITUDE], -1, axis=1),
            "vel": states[:, VELOCITY],
            "ang_vel": states[:, RATES],
            "rotor_vel": np.full((len(members), 4), _speeds(airframe, airframe["mass"] * GRAVITY / 4)),
        }

    def fly(self, controls: Array, wind: Array, forces: Array, steps: int) -> Array:
        """Simulate `steps` physics steps, and return the group's (drones, 17) states with rotor thrusts.

        Crazyflow has no wind, so each drone is simulated in a frame that moves with the air around it.
        """
        in_rates = self._setup[2] == "body_rate"
        commands = np.roll(controls, -1, axis=1) if in_rates else _speeds(self._airframe, controls[:, ROTORS])
        in_air = self._state | {"vel": self._state["vel"] - wind}
        self._controller_state, state = _call(
            "advance", self._setup, self._controller_state, in_air, self._true_parameters, commands, forces, steps
        )
        self._state = state = state | {"pos": state["pos"] + wind * steps / FREQUENCY, "vel": state["vel"] + wind}
        thrusts = np.polyval(self._airframe["rpm2thrust"][::-1], state["rotor_vel"])[:, np.argsort(ROTORS)]
        return np.hstack([state["pos"], np.roll(state["quat"], 1, axis=1), state["vel"], state["ang_vel"], thrusts])


class Crazyflow(Simulator):
    """Crazyflow as a `Simulator`.

    Crazyflow has no velocity loop, so velocity control uses the built-in loop on top of Crazyflow's rate loop.
    """

    name = "crazyflow"
    control_modes = ("rotors", "rates")
    effects = EFFECTS
    packages = ("crazyflow", "jax")

    def describe(self, vehicle: Vehicle) -> Vehicle:
        return with_airframe(vehicle, _vehicle_parameters(_airframe(vehicle)))

    def reset(self, briefing: Briefing, states: Array, seed: int, **effects: Any) -> Array:
        names = np.array([_airframe(vehicle) for vehicle in nominal_vehicles(briefing)])
        self._groups = [
            _Group(name, np.flatnonzero(names == name), briefing.control, states, effects["mismatch"])
            for name in dict.fromkeys(names.tolist())
        ]
        for group in self._groups:  # make JAX compile before the flight starts
            nothing = np.zeros((len(group.members), 4))
            group.fly(nothing, nothing[:, :3], nothing[:, :3], 0)
        self._remainder = 0.0  # the fraction of a physics step that is carried over to the next call
        return states

    def step(self, controls: Array, duration: float, **effects: Any) -> Array:
        steps = round(due := self._remainder + duration * FREQUENCY)
        self._remainder, result = due - steps, np.empty((len(controls), 17))
        for group in self._groups:
            own = group.members
            result[own] = group.fly(controls[own], effects["wind"][own], effects["forces"][own], steps)
        return result
