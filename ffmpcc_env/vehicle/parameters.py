"""What a quadrotor is made of."""

import functools
import operator
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ..compiler import Array
from ..core.records import Record, Records, dtype_of, field
from ..core.schema import GRAVITY
from ..files.errors import InputError
from ..files.settings import VERSION_2, NonNegative, Positive, Settings, expand_base

RATE_DAMPING = 0.8
MAX_RATE_BANDWIDTH = 100.0  # rad/s: a loop that runs at the physics rate can be no faster
PAPER_BANDWIDTH, PAPER_SPAN = 30.0, 0.4  # rad/s, m
TILT_GAIN, VELOCITY_GAIN = 9.0, 3.0  # 1/s, around a rate loop of that bandwidth or more


class VehicleRecord(Record):
    """A `Vehicle`, as kernels read it."""

    mass: float = field("kg")
    arm_length: float = field("m")
    inertia: Array = field("kg m²", 3)
    torque_coefficient: float = field("m")
    drag: Array = field("N s/m", 3)  # in the body frame
    motor_time_constant: float = field("s")
    min_rotor_thrust: float = field("N")
    max_rotor_thrust: float = field("N")
    max_collective_thrust: float = field("N")
    max_rates: Array = field("rad/s", 3)
    max_speed: float = field("m/s")
    rate_gain: float = field("1/s")  # of the onboard loop, on the error of a body rate
    rate_derivative_gain: float = field("1")  # on the angular acceleration
    tilt_gain: float = field("1/s")  # of the onboard loops in velocity control
    velocity_gain: float = field("1/s")


VEHICLE = dtype_of(VehicleRecord)


class Vehicle(Settings):
    """A quadrotor in X configuration, in SI units. The defaults are the benchmark's.

    The world enforces the thrust limits. `max_rates` and `max_speed` bound the `rates` and `velocity` actions, and
    the reference policies plan within them.

    In place of the table, a scenario takes the name `paper`, `crazyflie`, `crazyflie_brushless`, `hummingbird` or
    `x500`; and a table may name one of them as the `base` that it changes. See `docs/vehicles.md`.

    Attributes:
        mass: in kg; 1.2 by default.
        arm_length: from the centre to a rotor (m); 0.15.
        inertia: about the body's x, y and z axes (kg m²); (0.007, 0.007, 0.010).
        torque_coefficient: a rotor's torque over its thrust (m); 0.012.
        drag: linear in the airspeed, along each of the body's axes (N s/m); (0.26, 0.28, 0.42).
        motor_time_constant: the lag of a rotor's thrust (s), or 0 for none; 0.05.
        min_rotor_thrust: of an idling rotor (N); 0.5.
        max_rotor_thrust: of one rotor (N); 17.
        max_collective_thrust: of all four together (N); 48.
        max_rates: about the body's axes (rad/s); (6, 6, 3).
        max_speed: the speed cap (m/s); 21.
        rate_bandwidth: of the onboard loop that follows body rates (rad/s), up to 100; 30.
        span: from rotor tip to rotor tip (m). A scenario's default rules and named conditions are fitted to it; 0.4.
    """

    mass: Positive = 1.2
    arm_length: Positive = 0.15
    inertia: tuple[Positive, Positive, Positive] = (0.007, 0.007, 0.010)
    torque_coefficient: Positive = 0.012
    drag: tuple[NonNegative, NonNegative, NonNegative] = (0.26, 0.28, 0.42)
    motor_time_constant: NonNegative = 0.05
    min_rotor_thrust: NonNegative = 0.5
    max_rotor_thrust: Positive = 17.0
    max_collective_thrust: Positive = 48.0
    max_rates: tuple[Positive, Positive, Positive] = (6.0, 6.0, 3.0)
    max_speed: Positive = 21.0
    rate_bandwidth: Annotated[Positive, Field(le=MAX_RATE_BANDWIDTH), VERSION_2] = PAPER_BANDWIDTH
    span: Annotated[Positive, VERSION_2] = PAPER_SPAN

    @property
    def weight(self) -> float:
        """In newtons."""
        return self.mass * GRAVITY

    @property
    def thrust_limit(self) -> float:
        """The most that the four rotors give together, in newtons."""
        return min(self.max_collective_thrust, 4 * self.max_rotor_thrust)

    @model_validator(mode="after")
    def _can_hover(self) -> Self:
        if self.thrust_limit <= self.weight:
            raise InputError(
                f"is too weak to hover: it weighs {self.weight:.3g} N, and its rotors give {self.thrust_limit:.3g} N. "
                "Lower mass, or raise max_collective_thrust and max_rotor_thrust."
            )
        if 4 * self.min_rotor_thrust >= self.weight:
            raise InputError(
                f"cannot descend: it weighs {self.weight:.3g} N, and its idling rotors give "
                f"{4 * self.min_rotor_thrust:.3g} N. Lower min_rotor_thrust."
            )
        return self


def size_factor(vehicles: Sequence[Vehicle]) -> float:
    """By how much lengths that suit the paper's vehicle shrink for a team: to its largest vehicle's span, if at all."""
    return min(1.0, max(each.span for each in vehicles) / PAPER_SPAN)


@functools.lru_cache(maxsize=256)
def onboard_gains(motor_time_constant: float, bandwidth: float) -> tuple[float, float, float, float]:
    """The last four fields of a `VehicleRecord`.

    The rate loop's gains put its poles and the motor lag's at the bandwidth. The loops around it slow down with it.
    """
    lag = max(motor_time_constant, 1 / (2 * RATE_DAMPING * bandwidth))
    # Rounded once, as by a fused multiply-add: the last bit of every flight in rates control depends on it.
    derivative = float(Fraction(2 * RATE_DAMPING * bandwidth) * Fraction(lag) - 1)
    pace = min(1.0, bandwidth / PAPER_BANDWIDTH)
    return lag * bandwidth**2, derivative, pace * TILT_GAIN, pace * VELOCITY_GAIN


def vehicle_records(vehicles: Sequence[Vehicle]) -> Records[VehicleRecord]:
    """Vehicles as kernels read them."""
    given = operator.attrgetter(*(VEHICLE.names or ())[:-4])
    rows = [(*given(each), *onboard_gains(each.motor_time_constant, each.rate_bandwidth)) for each in vehicles]
    return np.array(rows, VEHICLE)


# The vehicles that have a name. `docs/vehicles.md` gives their sources, and how each number follows from them.

NAMED_VEHICLES: dict[str, dict[str, Any]] = {
    "paper": {},
    "crazyflie": {  # RotorPy 3.0
        "mass": 0.03,
        "arm_length": 0.043,
        "inertia": (1.43e-5, 1.43e-5, 2.89e-5),
        "torque_coefficient": 0.033913043,
        "drag": (0.007333413, 0.007333413, 0.005403515),
        "motor_time_constant": 0.072,
        "min_rotor_thrust": 0.0,
        "max_rotor_thrust": 0.14375,
        "max_collective_thrust": 0.575,
        "max_speed": 4.0,
        "rate_bandwidth": 16.7,
        "span": 0.13,
    },
    "crazyflie_brushless": {  # Crazyflow 0.4, cf21B_500
        "mass": 0.0434,
        "arm_length": 0.05,
        "inertia": (2.5e-5, 2.8e-5, 4.9e-5),
        "torque_coefficient": 0.00611,
        "drag": (0.02164, 0.02164, 0.02477),
        "motor_time_constant": 0.0595,
        "min_rotor_thrust": 0.02136,
        "max_rotor_thrust": 0.2,
        "max_collective_thrust": 0.8,
        "max_speed": 4.0,
        "span": 0.155,
    },
    "hummingbird": {  # RotorPy 3.0
        "mass": 0.5,
        "arm_length": 0.17,
        "inertia": (3.65e-3, 3.68e-3, 7.03e-3),
        "torque_coefficient": 0.024416517,
        "drag": (0.22334105, 0.22334105, 0.43542120),
        "motor_time_constant": 0.005,
        "min_rotor_thrust": 0.0,
        "max_rotor_thrust": 12.5325,
        "max_collective_thrust": 50.13,
        "rate_bandwidth": 32.0,
        "span": 0.54,
    },
    "x500": {  # PX4's model for Gazebo
        "mass": 2.064,
        "arm_length": 0.246,
        "inertia": (0.0239, 0.0239, 0.044),
        "torque_coefficient": 0.016,
        "drag": (0.248, 0.248, 0.0),
        "motor_time_constant": 0.01875,
        "min_rotor_thrust": 0.0,
        "max_rotor_thrust": 8.549,
        "max_collective_thrust": 34.196,
        "max_speed": 12.0,
        "span": 0.77,
    },
}


def expand_vehicle(vehicle: Any) -> Any:
    """Turn a name, or a table of changes with a `base`, into a table for `Vehicle`."""
    return expand_base(vehicle, NAMED_VEHICLES, "vehicle")
