"""An adapter for RotorPy, which uses its airframes, aerodynamics, motor model and body-rate loop."""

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
from .airframes import AirframeParameters, airframe_of, bandwidth_of, gain_for, with_airframe
from .interface import EFFECTS, Simulator

# The rate loop's gain `k_w`. RotorPy's own value is too slow to fly with on the Hummingbird (1), and is unstable at 100
# Hz on the Crazyflie (200).
RATE_GAIN = 20.0  # 1/s
RATE_LOOP_PERIOD = 0.01  # s, as in RotorPy's own simulations
MAX_STEP = 0.02  # the integrator's longest step (s)
MIN_LAG = 0.005  # RotorPy needs a motor time constant above 0 (s)
TOP_SPEED = 1500.0  # the rotors' top speed (rad/s) for a vehicle converted to RotorPy. No result depends on it.

AIRFRAMES = {
    name: {**module.quad_params, "k_w": RATE_GAIN}
    for name, module in (
        ("hummingbird", hummingbird_params),
        ("crazyflie", crazyflie_params),
        ("crazyflie_brushless", crazyfliebrushless_params),
    )
}


def _hover_speed(mass: float, thrust_coefficient: float) -> float:
    """Return the rotor speed at hover (rad/s)."""
    return math.sqrt(mass * GRAVITY / 4 / thrust_coefficient)


def _vehicle_parameters(airframe: dict[str, Any]) -> AirframeParameters:
    """Convert a RotorPy airframe to `Vehicle` parameters. Drag is linearised at hover, leaving only rotor drag."""
    thrust = airframe["k_eta"]
    speeds = 4 * _hover_speed(airframe["mass"], airframe["k_eta"])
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


VEHICLE_PARAMETERS = {name: _vehicle_parameters(airframe) for name, airframe in AIRFRAMES.items()}


@functools.lru_cache(maxsize=256)
def airframe_for(vehicle: Vehicle) -> dict[str, Any]:
    """Return RotorPy's parameters for a vehicle.

    These are RotorPy's own if it has that airframe, and otherwise they match the vehicle's mass, thrust and drag at
    hover.
    """
    if name := airframe_of(vehicle, VEHICLE_PARAMETERS):
        return AIRFRAMES[name]
    thrust = vehicle.max_rotor_thrust / TOP_SPEED**2
    lever = vehicle.arm_length * math.sqrt(0.5)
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
    """Apply the mismatch factors to an airframe. RotorPy has one rotor drag for x and y, which gets their mean."""
    keys = ("mass", "tau_m", "Ixx", "Iyy", "Izz", "c_Dx", "c_Dy", "c_Dz", "k_d", "k_z")
    factors = (mass, motor_lag, *inertia, *drag, drag[:2].mean(), drag[2])
    return airframe | {key: airframe.get(key, 0.0) * factor for key, factor in zip(keys, factors, strict=True)}


class RungeKutta(OdeSolver):
    """A fourth-order Runge-Kutta solver for RotorPy's equations, which treats the rotor speeds exactly.

    The rotor speeds are the last four states, and their first-order lag is solved in closed form. That lag is what
    forces SciPy's own solvers to take short steps.
    """

    def __init__(self, fun: Any, t0: float, y0: Array, t_bound: float, vectorized: bool, lag: float) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self._slope, self._lag = fun, lag

    def _step_impl(self) -> tuple[bool, None]:
        count = max(1, math.ceil((self.t_bound - self.t) / min(MAX_STEP, 2 * self._lag) - 0.25))
        step, state = (self.t_bound - self.t) / count, self.y
        decay = math.exp(-step / 2 / self._lag)
        for _ in range(count):
            slopes = [self._slope(0.0, state)]
            gap = self._lag * slopes[0][-4:]  # the commanded rotor speeds minus the current ones
            middle = state[-4:] + (1 - decay) * gap
            end = state[-4:] + (1 - decay**2) * gap
            for time, speeds in ((step / 2, middle), (step / 2, middle), (step, end)):
                slopes.append(self._slope(0.0, np.concatenate([(state + time * slopes[-1])[:-4], speeds])))
            state = state + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
            state[-4:] = end
        self.t, self.y = self.t_bound, state
        return True, None


class RotorPy(Simulator):
    """RotorPy as a `Simulator`. Its rotors are numbered in the same order as the built-in model's.

    RotorPy's velocity loop accepts no yaw rate, so velocity control uses the built-in loop on top of RotorPy's rate
    loop.
    """

    name = "rotorpy"
    control_modes = ("rotors", "rates")
    loop_period = RATE_LOOP_PERIOD
    effects = EFFECTS
    packages = ("rotorpy",)

    def describe(self, vehicle: Vehicle) -> Vehicle:
        if name := airframe_of(vehicle, VEHICLE_PARAMETERS):
            return with_airframe(vehicle, VEHICLE_PARAMETERS[name])
        horizontal_drag = (vehicle.drag[0] + vehicle.drag[1]) / 2
        lag = max(vehicle.motor_time_constant, MIN_LAG)
        return vehicle.replace(drag=(horizontal_drag, horizontal_drag, vehicle.drag[2]), motor_time_constant=lag)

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
            # RotorPy has no input for external forces, so add them to the weight, which is also in the world frame.
            drone.weight = effects["forces"][index] - (0, 0, drone.mass * drone.g)
            for _ in range(count):
                state = drone.step(state, command, duration / count)
            self._states[index], thrusts = state, drone.k_eta * state["rotor_speeds"] ** 2
            result[index] = np.concatenate([state["x"], state["q"][[3, 0, 1, 2]], state["v"], state["w"], thrusts])
        return result
