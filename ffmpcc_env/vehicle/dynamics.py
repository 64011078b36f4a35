"""A state by its named parts, for compiled code, which reads tuples and not slices."""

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

State = tuple[Vector, Quaternion, Vector, Vector]  # position, attitude, velocity, rates
POSITION_AT, ATTITUDE_AT, VELOCITY_AT, RATES_AT = (part.start for part in (POSITION, ATTITUDE, VELOCITY, RATES))


@subroutine
def position_of(values: Any) -> Vector:
    return vector(values, POSITION_AT)


@subroutine
def attitude_of(values: Any) -> Quaternion:
    return vector4(values, ATTITUDE_AT)


@subroutine
def velocity_of(values: Any) -> Vector:
    return vector(values, VELOCITY_AT)


@subroutine
def rates_of(values: Any) -> Vector:
    return vector(values, RATES_AT)


@subroutine
def read_state(values: Any) -> State:
    return position_of(values), attitude_of(values), velocity_of(values), rates_of(values)


@subroutine
def write_state(values: Any, state: State) -> None:
    position, attitude, velocity, rates = state
    put(values, POSITION_AT, position)
    put(values, ATTITUDE_AT, attitude)
    put(values, VELOCITY_AT, velocity)
    put(values, RATES_AT, rates)


# The paper's quadrotor (its equations 1 and 2), with wind, motor lag and thrust limits.

GRAVITY_VECTOR = (0.0, 0.0, -GRAVITY)  # m/s²


@subroutine
def mix(vehicle: VehicleRecord, f: Vector4) -> tuple[float, Vector]:
    """Collective thrust (N) and body torque (N m) of four rotor thrusts."""
    lever = vehicle.arm_length * math.sqrt(0.5)
    return (f[0] + f[1]) + (f[2] + f[3]), (
        lever * ((f[0] - f[1]) - (f[2] - f[3])),
        lever * ((f[2] + f[3]) - (f[0] + f[1])),
        vehicle.torque_coefficient * ((f[0] - f[1]) + (f[2] - f[3])),
    )


@subroutine
def limit_thrusts(vehicle: VehicleRecord, f: Vector4, collective_limit: float) -> Vector4:
    """Clip each rotor, then shrink all four towards idle until their sum is within the limit."""
    low, high = vehicle.min_rotor_thrust, vehicle.max_rotor_thrust
    f = clip4(f, (low, low, low, low), (high, high, high, high))
    total = f[0] + f[1] + f[2] + f[3]
    if total <= collective_limit:
        return f
    return lerp4((low, low, low, low), f, (collective_limit - 4 * low) / (total - 4 * low))


@subroutine
def derivative(vehicle: VehicleRecord, state: State, thrusts: Vector4, wind: Vector, pull: Vector) -> State:
    """The rate of change of a state. Drag is linear in the airspeed, in the body frame.

    `pull` is the acceleration of gravity and of any other force from outside, in m/s².
    """
    _, attitude, velocity, rates = state
    collective, torque = mix(vehicle, thrusts)
    (forward, left, up), airspeed = rotation_columns(attitude), subtract(velocity, wind)
    drag = scale(vector(vehicle.drag), -1 / vehicle.mass)
    acceleration = add_scaled(pull, forward, drag[0] * dot(forward, airspeed))
    acceleration = add_scaled(acceleration, left, drag[1] * dot(left, airspeed))
    acceleration = add_scaled(acceleration, up, collective * (1 / vehicle.mass) + drag[2] * dot(up, airspeed))
    (a, b, c), (p, q, r) = vector(vehicle.inertia), rates
    turning = (  # Euler's equations
        torque[0] * (1 / a) + (b - c) / a * q * r,
        torque[1] * (1 / b) + (c - a) / b * r * p,
        torque[2] * (1 / c) + (a - b) / c * p * q,
    )
    return velocity, quaternion_product(attitude, (0.0, p / 2, q / 2, r / 2)), acceleration, turning


@subroutine
def euler_step(state: State, slope: State, time: float) -> State:
    return (
        add_scaled(state[0], slope[0], time),
        add_scaled4(state[1], slope[1], time),
        add_scaled(state[2], slope[2], time),
        add_scaled(state[3], slope[3], time),
    )


@subroutine
def motor_decay(vehicle: VehicleRecord, time: float) -> float:
    """The part of the gap between a rotor's thrust and its command that is left after `time`."""
    return math.exp(-time / vehicle.motor_time_constant) if vehicle.motor_time_constant > 0 else 0.0


@subroutine
def _renormalise(q: Quaternion) -> Quaternion:
    """`unit_quaternion` after a step, which moves the length so little that a series is exact to rounding."""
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
    pull: Vector,
    step: float,
    half_step_decay: float,
) -> tuple[State, Vector4]:
    """One RK4 step under a held command. The motors' first-order lag is solved exactly, so any lag is stable."""
    start = thrusts if vehicle.motor_time_constant > 0 else command
    middle = lerp4(command, start, half_step_decay)
    end = lerp4(command, middle, half_step_decay)
    k1 = derivative(vehicle, state, start, wind, pull)
    k2 = derivative(vehicle, euler_step(state, k1, step / 2), middle, wind, pull)
    k3 = derivative(vehicle, euler_step(state, k2, step / 2), middle, wind, pull)
    k4 = derivative(vehicle, euler_step(state, k3, step), end, wind, pull)
    position, attitude, velocity, rates = euler_step(
        state, euler_step(euler_step(k1, k4, 1.0), euler_step(k2, k3, 1.0), 2.0), step / 6
    )
    return (position, _renormalise(attitude), velocity, rates), end


class Drone(Record):
    """The true state of one drone."""

    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)
    thrusts: Array = field("N", 4)
    angular_acceleration: Array = field("rad/s²", 3)
    control: Array = field("N, rad/s or m/s", 4)  # its last
    thrust_limit: float = field("N")
    wind: Array = field("m/s", 3)  # all the air's motion at the drone
    gust: Array = field("m/s", 3)
    motor_decay: float = field("1")  # over half a physics step
    broadcasts: int = field("messages")  # so far
    actuation_delay: float = field("s")  # its own, in this flight
    sensing_delay: float = field("s")


DRONE = dtype_of(Drone)


@subroutine
def substeps_of(period: float) -> int:
    """The number of equal physics steps in a control period."""
    return max(1, math.ceil(period / PHYSICS_STEP - 1e-9))
