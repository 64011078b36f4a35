"""The paper's quadrotor (its equations 1 and 2), with wind, motor lag and thrust limits."""

import math

from ..numerics.compiling import subroutine
from ..numerics.geometry import (
    Four,
    Quaternion,
    Vector,
    add_scaled,
    add_scaled_four,
    axes_of,
    clip_four,
    dot,
    lerp_four,
    multiply,
    normalise,
    scale,
    subtract,
    vector,
)
from ..numerics.layout import GRAVITY
from .parameters import VehicleRecord
from .state import State

FALLING = (0.0, 0.0, -GRAVITY)  # m/s²


@subroutine
def mix(vehicle: VehicleRecord, f: Four) -> tuple[float, Vector]:
    """Collective thrust (N) and body torque (N m) of four rotor thrusts."""
    lever = vehicle.arm_length * math.sqrt(0.5)
    return (f[0] + f[1]) + (f[2] + f[3]), (
        lever * ((f[0] - f[1]) - (f[2] - f[3])),
        lever * ((f[2] + f[3]) - (f[0] + f[1])),
        vehicle.torque_coefficient * ((f[0] - f[1]) + (f[2] - f[3])),
    )


@subroutine
def limit_thrusts(vehicle: VehicleRecord, f: Four, collective_limit: float) -> Four:
    """Clip each rotor, then shrink all four towards idle until their sum is within the limit."""
    low, high = vehicle.min_rotor_thrust, vehicle.max_rotor_thrust
    f = clip_four(f, (low, low, low, low), (high, high, high, high))
    total = f[0] + f[1] + f[2] + f[3]
    if total <= collective_limit:
        return f
    return lerp_four((low, low, low, low), f, (collective_limit - 4 * low) / (total - 4 * low))


@subroutine
def derivative(vehicle: VehicleRecord, state: State, thrusts: Four, wind: Vector, pull: Vector) -> State:
    """The rate of change of a state. Drag is linear in the airspeed, in the body frame.

    `pull` is the acceleration of gravity and of any other force from outside, in m/s².
    """
    _, attitude, velocity, rates = state
    collective, torque = mix(vehicle, thrusts)
    (forward, left, up), airspeed = axes_of(attitude), subtract(velocity, wind)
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
    return velocity, multiply(attitude, (0.0, p / 2, q / 2, r / 2)), acceleration, turning


@subroutine
def moved(state: State, slope: State, time: float) -> State:
    return (
        add_scaled(state[0], slope[0], time),
        add_scaled_four(state[1], slope[1], time),
        add_scaled(state[2], slope[2], time),
        add_scaled(state[3], slope[3], time),
    )


@subroutine
def motor_decay(vehicle: VehicleRecord, time: float) -> float:
    """The part of the gap between a rotor's thrust and its command that is left after `time`."""
    return math.exp(-time / vehicle.motor_time_constant) if vehicle.motor_time_constant > 0 else 0.0


@subroutine
def _renormalise(q: Quaternion) -> Quaternion:
    """`normalise` after a step, which moves the length so little that a series is exact to rounding."""
    excess = (q[0] * q[0] + q[1] * q[1]) + (q[2] * q[2] + q[3] * q[3]) - 1
    if abs(excess) < 1e-6:
        return add_scaled_four(q, q, excess * (3 / 8 * excess - 1 / 2))
    return normalise(q)


@subroutine
def integrate(
    vehicle: VehicleRecord,
    state: State,
    thrusts: Four,
    command: Four,
    wind: Vector,
    pull: Vector,
    step: float,
    half_step_decay: float,
) -> tuple[State, Four]:
    """One RK4 step under a held command. The motors' first-order lag is solved exactly, so any lag is stable."""
    start = thrusts if vehicle.motor_time_constant > 0 else command
    middle = lerp_four(command, start, half_step_decay)
    end = lerp_four(command, middle, half_step_decay)
    k1 = derivative(vehicle, state, start, wind, pull)
    k2 = derivative(vehicle, moved(state, k1, step / 2), middle, wind, pull)
    k3 = derivative(vehicle, moved(state, k2, step / 2), middle, wind, pull)
    k4 = derivative(vehicle, moved(state, k3, step), end, wind, pull)
    position, attitude, velocity, rates = moved(state, moved(moved(k1, k4, 1.0), moved(k2, k3, 1.0), 2.0), step / 6)
    return (position, _renormalise(attitude), velocity, rates), end
