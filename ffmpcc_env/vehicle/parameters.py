"""A quadrotor's physical parameters: the `Vehicle` that users give, its record for kernels, and the named vehicles."""

import functools
import operator
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..compiler import Array
from ..core.records import Record, Records, dtype_of, field
from ..core.schema import GRAVITY
from ..files.errors import InputError
from ..files.settings import VERSION_2, NonNegative, Positive, Settings, expand_base

RATE_DAMPING = 0.8  # the damping ratio of the onboard rate loop
MAX_RATE_BANDWIDTH = 100.0  # rad/s: the most that a loop which runs at the physics rate can reach
PAPER_BANDWIDTH, PAPER_SPAN = 30.0, 0.4  # rad/s and m: the rate bandwidth and the span of the default vehicle
TILT_GAIN, VELOCITY_GAIN = 9.0, 3.0  # 1/s: the outer loops' gains for a rate bandwidth of PAPER_BANDWIDTH or more


class VehicleRecord(Record):
    """A `Vehicle` as a record for kernels. A field is copied from the attribute of its name, or is an onboard gain."""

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
    rate_gain: float = field("1/s")  # the rate loop's proportional gain, on the error of a body rate
    rate_derivative_gain: float = field("1")  # the rate loop's derivative gain, on the angular acceleration
    tilt_gain: float = field("1/s")  # from the tilt error to body rates, in velocity and acceleration control
    velocity_gain: float = field("1/s")  # from the velocity error to an acceleration, in velocity control


VEHICLE = dtype_of(VehicleRecord)


class Vehicle(Settings):
    """A quadrotor in X configuration, in SI units. The defaults are the benchmark's.

    The world enforces the thrust limits. `max_rates` and `max_speed` bound the `rates` and `velocity` actions, and
    the reference policies plan within them.

    In place of the table, a scenario takes the name `paper`, `crazyflie`, `crazyflie_brushless`, `hummingbird` or
    `x500`; and a table may name one of them as the `base` that it changes. See `docs/vehicles.md`.

    Attributes:
        mass: the total mass (kg). Default: 1.2.
        arm_length: the distance from the centre to a rotor (m). Default: 0.15.
        inertia: the moments of inertia about the body's x, y and z axes (kg m²). Default: (0.007, 0.007, 0.010).
        torque_coefficient: a rotor's drag torque divided by its thrust (m). Default: 0.012.
        drag: the linear drag coefficient along each of the body's axes (N s/m). Default: (0.26, 0.28, 0.42).
        motor_time_constant: the time constant of a rotor's thrust (s), or 0 for no lag. Default: 0.05.
        min_rotor_thrust: the thrust of an idling rotor (N). Default: 0.5.
        max_rotor_thrust: the greatest thrust of one rotor (N). Default: 17.
        max_collective_thrust: the greatest thrust of all four rotors together (N). Default: 48.
        max_rates: the greatest angular rates about the body's axes (rad/s). Default: (6, 6, 3).
        max_speed: the speed cap (m/s). Default: 21.
        rate_bandwidth: the bandwidth of the onboard loop that tracks body rates (rad/s), up to 100. Default: 30.
        span: the distance from rotor tip to rotor tip (m). A scenario's default rules and named conditions are scaled
            to it. Default: 0.4.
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
        """The vehicle's weight, in newtons."""
        return self.mass * GRAVITY

    @property
    def thrust_limit(self) -> float:
        """The greatest thrust that the four rotors can give together, in newtons."""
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
    """Return the factor that scales lengths chosen for the paper's vehicle to a team of smaller vehicles.

    It is the largest span in the team divided by the paper's span, and at most 1.
    """
    return min(1.0, max(each.span for each in vehicles) / PAPER_SPAN)


class OnboardGains(NamedTuple):
    """The gains of the onboard loops, under the names of their fields in `VehicleRecord`."""

    rate_gain: float
    rate_derivative_gain: float
    tilt_gain: float
    velocity_gain: float


@functools.lru_cache(maxsize=256)
def onboard_gains(motor_time_constant: float, bandwidth: float) -> OnboardGains:
    """Return the onboard loops' gains for a motor time constant (s) and a rate bandwidth (rad/s).

    The rate loop and the motor lag form a second-order system, whose poles are placed at the bandwidth. Below the
    paper's bandwidth, the outer loops are slowed down in proportion.
    """
    lag = max(motor_time_constant, 1 / (2 * RATE_DAMPING * bandwidth))
    # Rounded once, as by a fused multiply-add: the last bit of every flight in rates control depends on it.
    derivative = float(Fraction(2 * RATE_DAMPING * bandwidth) * Fraction(lag) - 1)
    slowdown = min(1.0, bandwidth / PAPER_BANDWIDTH)
    return OnboardGains(lag * bandwidth**2, derivative, slowdown * TILT_GAIN, slowdown * VELOCITY_GAIN)


def vehicle_records(vehicles: Sequence[Vehicle]) -> Records[VehicleRecord]:
    """Return the vehicles as an array of records, for kernels."""
    in_order, rows = operator.itemgetter(*VEHICLE.names or ()), []
    for vehicle in vehicles:
        gains = onboard_gains(vehicle.motor_time_constant, vehicle.rate_bandwidth)
        rows.append(in_order(vars(vehicle) | gains._asdict()))
    return np.array(rows, VEHICLE)


# The named vehicles. `docs/vehicles.md` gives their sources, and how each number follows from its source.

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
    """Return the arguments of `Vehicle` for a vehicle's name, or for a dictionary of changes to a named `base`."""
    return expand_base(vehicle, NAMED_VEHICLES, "vehicle")
