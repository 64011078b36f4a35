"""RotorPy's multirotor: its airframes, its aerodynamics, its motors and its rate loop."""

import functools
import math
from typing import Any

import numpy as np
from rotorpy.vehicles import crazyflie_params, crazyfliebrushless_params, hummingbird_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.integrate import OdeSolver

from ..compiler import Array
from ..core.schema import ATTITUDE, GRAVITY, POSITION, RATES, VELOCITY
from ..scenario.briefing import Briefing, nominal_vehicles
from ..vehicle.parameters import Vehicle
from .airframes import Facts, airframe_of, bandwidth_of, described, gain_for
from .interface import EFFECTS, Simulator

# RotorPy's own `k_w` is too slow to fly with on the Hummingbird (1), and unstable at 100 Hz on the Crazyflie (200).
RATE_GAIN = 20.0  # 1/s
RATE_LOOP_PERIOD = 0.01  # s, as in RotorPy's own simulations
LONGEST_STEP = 0.02  # s, of the integrator
LEAST_LAG = 0.005  # s: RotorPy's motors must have one
TOP_SPEED = 1500.0  # rad/s, of a converted vehicle's rotors. No result depends on it.

AIRFRAMES = {
    name: {**module.quad_params, "k_w": RATE_GAIN}
    for name, module in (
        ("hummingbird", hummingbird_params),
        ("crazyflie", crazyflie_params),
        ("crazyflie_brushless", crazyfliebrushless_params),
    )
}


def _hover_speed(mass: float, thrust_coefficient: float) -> float:
    return math.sqrt(mass * GRAVITY / 4 / thrust_coefficient)


def _facts(airframe: dict[str, Any]) -> Facts:
    """Drag is linearised at hover, where only the rotors' is left."""
    thrust, speeds = airframe["k_eta"], 4 * _hover_speed(airframe["mass"], airframe["k_eta"])
    return {
        "mass": airframe["mass"],
        "arm_length": np.linalg.norm(airframe["rotor_pos"]["r1"]),
        "inertia": [airframe[key] for key in ("Ixx", "Iyy", "Izz")],
        "torque_coefficient": airframe["k_m"] / thrust,
        "drag": [speeds * airframe[key] for key in ("k_d", "k_d", "k_z")],
        "motor_time_constant": airframe["tau_m"],
        "min_rotor_thrust": thrust * airframe["rotor_speed_min"] ** 2,
        "max_rotor_thrust": thrust * airframe["rotor_speed_max"] ** 2,
        "rate_bandwidth": bandwidth_of(airframe["k_w"], 0.0, airframe["tau_m"]),
    }


FACTS = {name: _facts(airframe) for name, airframe in AIRFRAMES.items()}


@functools.lru_cache(maxsize=256)
def airframe_for(vehicle: Vehicle) -> dict[str, Any]:
    """RotorPy's parameters: its own airframe's, or those that have the vehicle's mass, thrust and drag at hover."""
    if name := airframe_of(vehicle, FACTS):
        return AIRFRAMES[name]
    thrust, lever = vehicle.max_rotor_thrust / TOP_SPEED**2, vehicle.arm_length * math.sqrt(0.5)
    speeds = 4 * _hover_speed(vehicle.mass, thrust)
    corners = {"r1": (1, 1, 0), "r2": (1, -1, 0), "r3": (-1, -1, 0), "r4": (-1, 1, 0)}
    return {
        "mass": vehicle.mass,
        **dict(zip(("Ixx", "Iyy", "Izz", "Ixy", "Ixz", "Iyz"), (*vehicle.inertia, 0.0, 0.0, 0.0), strict=True)),
        "num_rotors": 4,
        "rotor_pos": {key: lever * np.array(corner) for key, corner in corners.items()},
        "rotor_directions": np.array([1, -1, 1, -1]),
        "k_eta": thrust,
        "k_m": vehicle.torque_coefficient * thrust,
        "k_d": vehicle.drag[0] / speeds,
        "k_z": vehicle.drag[2] / speeds,
        "tau_m": vehicle.motor_time_constant,
        "rotor_speed_min": math.sqrt(vehicle.min_rotor_thrust / thrust),
        "rotor_speed_max": TOP_SPEED,
        "k_w": gain_for(vehicle.rate_bandwidth, vehicle.motor_time_constant),
    }


def _mismatched(airframe: dict[str, Any], mass: float, motor_lag: float, inertia: Array, drag: Array) -> dict[str, Any]:
    """A rotor's drag is the same along x and y, and takes the mean of their factors."""
    keys = ("mass", "tau_m", "Ixx", "Iyy", "Izz", "c_Dx", "c_Dy", "c_Dz", "k_d", "k_z")
    factors = (mass, motor_lag, *inertia, *drag, drag[:2].mean(), drag[2])
    return airframe | {key: airframe.get(key, 0.0) * factor for key, factor in zip(keys, factors, strict=True)}


class RungeKutta(OdeSolver):
    """RK4 on RotorPy's equations, with the first-order lag of the rotor speeds, its last four states, in closed form.

    That lag is what holds SciPy's own methods to short steps.
    """

    def __init__(self, fun: Any, t0: float, y0: Array, t_bound: float, vectorized: bool, lag: float) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self._slope, self._lag = fun, lag

    def _step_impl(self) -> tuple[bool, None]:
        count = max(1, math.ceil((self.t_bound - self.t) / min(LONGEST_STEP, 2 * self._lag) - 0.25))
        step, state = (self.t_bound - self.t) / count, self.y
        decay = math.exp(-step / 2 / self._lag)
        for _ in range(count):
            slopes = [self._slope(0.0, state)]
            gap = self._lag * slopes[0][-4:]  # to the commanded speeds
            middle, end = state[-4:] + (1 - decay) * gap, state[-4:] + (1 - decay**2) * gap
            for time, speeds in ((step / 2, middle), (step / 2, middle), (step, end)):
                slopes.append(self._slope(0.0, np.concatenate([(state + time * slopes[-1])[:-4], speeds])))
            state = state + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
            state[-4:] = end
        self.t, self.y = self.t_bound, state
        return True, None


class RotorPy(Simulator):
    """Its velocity loop takes no yaw rate, so ours serves, above its rate loop. Its rotors are in our order."""

    name = "rotorpy"
    control_modes = ("rotors", "rates")
    loop_period = RATE_LOOP_PERIOD
    effects = EFFECTS
    packages = ("rotorpy",)

    def describe(self, vehicle: Vehicle) -> Vehicle:
        if name := airframe_of(vehicle, FACTS):
            return described(vehicle, FACTS[name])
        level, lag = (vehicle.drag[0] + vehicle.drag[1]) / 2, max(vehicle.motor_time_constant, LEAST_LAG)
        return vehicle.replace(drag=(level, level, vehicle.drag[2]), motor_time_constant=lag)

    def reset(self, briefing: Briefing, states: Array, seed: int, **effects: Any) -> Array:
        self._in_rates = briefing.control == "rates"
        self._drones, self._states = [], []
        for index, (vehicle, state) in enumerate(zip(nominal_vehicles(briefing), states, strict=True)):
            nominal = airframe_for(vehicle)
            airframe = _mismatched(nominal, **{key: each[index] for key, each in effects["mismatch"].items()})
            drone = Multirotor(
                airframe,
                control_abstraction="cmd_ctbr" if self._in_rates else "cmd_motor_thrusts",
                integrator_kwargs={"method": RungeKutta, "lag": airframe["tau_m"]},
            )
            parts = {"x": state[POSITION], "q": np.roll(state[ATTITUDE], -1), "v": state[VELOCITY], "w": state[RATES]}
            self._drones.append(drone)
            self._states.append(parts | {"rotor_speeds": np.full(4, _hover_speed(nominal["mass"], nominal["k_eta"]))})
        return states

    def step(self, controls: Array, duration: float, **effects: Any) -> Array:
        count = math.ceil(duration / RATE_LOOP_PERIOD - 1e-9) if self._in_rates else 1
        result = np.empty((len(controls), 17))
        for index, (drone, control) in enumerate(zip(self._drones, controls, strict=True)):
            command = (
                {"cmd_thrust": control[0], "cmd_w": control[1:]} if self._in_rates else {"cmd_motor_thrusts": control}
            )
            state = self._states[index] | {"wind": effects["wind"][index]}
            drone.weight = effects["forces"][index] - (0, 0, drone.mass * drone.g)  # its one force in the world frame
            for _ in range(count):
                state = drone.step(state, command, duration / count)
            self._states[index], thrusts = state, drone.k_eta * state["rotor_speeds"] ** 2
            result[index] = np.concatenate([state["x"], state["q"][[3, 0, 1, 2]], state["v"], state["w"], thrusts])
        return result
