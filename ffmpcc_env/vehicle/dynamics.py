"""The quadrotor's equations of motion (equations 1 and 2 of the paper), and their integration.

The model adds wind, motor lag and thrust limits to the paper's. Compiled code holds a state as a `State`, a tuple of
its four parts; `read_state` and `write_state` convert from and to the 13 numbers in an array.
"""

import math
from typing import Any

from ..compiler import Array, subroutine
from ..core.geometry import (
    Quaternion,
    Vector,
    Vector4,
    add_scaled,
    add_scaled4,
    clip4,
    dot,
    lerp4,
    put,
    quaternion_product,
    rotation_columns,
    scale,
    subtract,
    unit_quaternion,
    vector,
    vector4,
)
from ..core.records import Record, dtype_of, field
from ..core.schema import ATTITUDE, GRAVITY, PHYSICS_STEP, POSITION, RATES, STATE_SIZE, VELOCITY
from .parameters import VehicleRecord

State = tuple[Vector, Quaternion, Vector, Vector]  # position, attitude, velocity and body rates
POSITION_AT, ATTITUDE_AT, VELOCITY_AT, RATES_AT = (part.start for part in (POSITION, ATTITUDE, VELOCITY, RATES))


GRAVITY_VECTOR = (0.0, 0.0, -GRAVITY)  # m/s²


class Drone(Record):
    """The true state of one drone, with everything else that the physics carries from step to step."""

    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)
    thrusts: Array = field("N", 4)  # what each rotor gives, which lags behind its command
    angular_acceleration: Array = field("rad/s²", 3)  # in the last physics step, for the rate loop's derivative term
    control: Array = field("N, rad/s, m/s or m/s²", 4)  # the last control, after clipping
    thrust_limit: float = field("N")  # the present limit on the collective thrust
    wind: Array = field("m/s", 3)  # the total air velocity at the drone (world frame); 0 until the first step
    gust: Array = field("m/s", 3)  # the random part of `wind`
    motor_decay: float = field("1")  # the result of `motor_decay` for half a physics step
    broadcasts: int = field("messages")  # the number sent so far in this flight
    actuation_delay: float = field("s")  # drawn for this drone and flight
    sensing_delay: float = field("s")  # likewise


DRONE = dtype_of(Drone)


@subroutine
def position_of(values: Any) -> Vector:
    """Return the position in a state vector (m, world frame)."""
    return vector(values, POSITION_AT)


@subroutine
def attitude_of(values: Any) -> Quaternion:
    """Return the attitude quaternion in a state vector (wxyz, body to world)."""
    return vector4(values, ATTITUDE_AT)


@subroutine
def velocity_of(values: Any) -> Vector:
    """Return the velocity in a state vector (m/s, world frame)."""
    return vector(values, VELOCITY_AT)


@subroutine
def rates_of(values: Any) -> Vector:
    """Return the angular rates in a state vector (rad/s, body frame)."""
    return vector(values, RATES_AT)


@subroutine
def read_state(values: Any) -> State:
    """Return the first 13 numbers of an array as a `State`."""
    return position_of(values), attitude_of(values), velocity_of(values), rates_of(values)


@subroutine
def write_state(values: Any, state: State) -> None:
    """Write a `State` into the first 13 numbers of an array."""
    position, attitude, velocity, rates = state
    put(values, POSITION_AT, position)
    put(values, ATTITUDE_AT, attitude)
    put(values, VELOCITY_AT, velocity)
    put(values, RATES_AT, rates)


@subroutine
def mix(vehicle: VehicleRecord, f: Vector4) -> tuple[float, Vector]:
    """Return the collective thrust (N) and the body torque (N m) that the four rotor thrusts `f` produce."""
    lever = vehicle.arm_length * math.sqrt(0.5)
    return (f[0] + f[1]) + (f[2] + f[3]), (
        lever * ((f[0] - f[1]) - (f[2] - f[3])),
        lever * ((f[2] + f[3]) - (f[0] + f[1])),
        vehicle.torque_coefficient * ((f[0] - f[1]) + (f[2] - f[3])),
    )


@subroutine
def limit_thrusts(vehicle: VehicleRecord, f: Vector4, collective_limit: float) -> Vector4:
    """Clip each rotor thrust to its range, then scale all four towards idle until their sum is within the limit."""
    low, high = vehicle.min_rotor_thrust, vehicle.max_rotor_thrust
    f = clip4(f, (low, low, low, low), (high, high, high, high))
    total = f[0] + f[1] + f[2] + f[3]
    if total <= collective_limit:
        return f
    return lerp4((low, low, low, low), f, (collective_limit - 4 * low) / (total - 4 * low))


@subroutine
def derivative(vehicle: VehicleRecord, state: State, thrusts: Vector4, wind: Vector, external: Vector) -> State:
    """Return the time derivative of a state. Drag is linear in the airspeed, along each axis of the body.

    `wind` is the air's velocity (m/s), and `external` is the acceleration from gravity and any other external force
    (m/s²). Both are in the world frame.
    """
    _, attitude, velocity, rates = state
    collective, torque = mix(vehicle, thrusts)
    (forward, left, up), airspeed = rotation_columns(attitude), subtract(velocity, wind)
    drag = scale(vector(vehicle.drag), -1 / vehicle.mass)
    acceleration = add_scaled(external, forward, drag[0] * dot(forward, airspeed))
    acceleration = add_scaled(acceleration, left, drag[1] * dot(left, airspeed))
    acceleration = add_scaled(acceleration, up, collective * (1 / vehicle.mass) + drag[2] * dot(up, airspeed))
    (a, b, c), (p, q, r) = vector(vehicle.inertia), rates
    angular_acceleration = (  # Euler's equations
        torque[0] * (1 / a) + (b - c) / a * q * r,
        torque[1] * (1 / b) + (c - a) / b * r * p,
        torque[2] * (1 / c) + (a - b) / c * p * q,
    )
    return velocity, quaternion_product(attitude, (0.0, p / 2, q / 2, r / 2)), acceleration, angular_acceleration


@subroutine
def euler_step(state: State, slope: State, time: float) -> State:
    """Return `state + slope * time`. The quaternion is not normalised."""
    return (
        add_scaled(state[0], slope[0], time),
        add_scaled4(state[1], slope[1], time),
        add_scaled(state[2], slope[2], time),
        add_scaled(state[3], slope[3], time),
    )


@subroutine
def motor_decay(vehicle: VehicleRecord, time: float) -> float:
    """Return the fraction of the gap between a rotor's thrust and its command that is left after `time` seconds."""
    return math.exp(-time / vehicle.motor_time_constant) if vehicle.motor_time_constant > 0 else 0.0


@subroutine
def _renormalise(q: Quaternion) -> Quaternion:
    """Normalise a quaternion after an integration step. Near unit length, a Taylor series is exact to rounding."""
    excess = (q[0] * q[0] + q[1] * q[1]) + (q[2] * q[2] + q[3] * q[3]) - 1
    if abs(excess) < 1e-6:
        return add_scaled4(q, q, excess * (3 / 8 * excess - 1 / 2))
    return unit_quaternion(q)


@subroutine
def integrate(
    vehicle: VehicleRecord,
    state: State,
    thrusts: Vector4,
    command: Vector4,
    wind: Vector,
    external: Vector,
    step: float,
    half_step_decay: float,
) -> tuple[State, Vector4]:
    """Advance the state and the rotor thrusts by one fourth-order Runge-Kutta (RK4) step under a constant command.

    `command` holds the four commanded thrusts (N), `step` is in seconds, and `half_step_decay` is
    `motor_decay(vehicle, step / 2)`. The motors' first-order lag is solved exactly, so the step is stable for any time
    constant. See `derivative` for `wind` and `external`.
    """
    start = thrusts if vehicle.motor_time_constant > 0 else command
    middle = lerp4(command, start, half_step_decay)
    end = lerp4(command, middle, half_step_decay)
    k1 = derivative(vehicle, state, start, wind, external)
    k2 = derivative(vehicle, euler_step(state, k1, step / 2), middle, wind, external)
    k3 = derivative(vehicle, euler_step(state, k2, step / 2), middle, wind, external)
    k4 = derivative(vehicle, euler_step(state, k3, step), end, wind, external)
    slopes = euler_step(euler_step(k1, k4, 1.0), euler_step(k2, k3, 1.0), 2.0)  # k1 + 2 k2 + 2 k3 + k4
    position, attitude, velocity, rates = euler_step(state, slopes, step / 6)
    return (position, _renormalise(attitude), velocity, rates), end


@subroutine
def substeps_of(period: float) -> int:
    """Return the number of equal physics steps in a control period of `period` seconds."""
    return max(1, math.ceil(period / PHYSICS_STEP - 1e-9))
