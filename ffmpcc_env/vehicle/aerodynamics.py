"""The quadrotor beyond the controller's model: RotorPy's aerodynamics, and rotors whose speed lags.

A rotor's thrust in still air is k Ω², so the root of that thrust stands for its speed, and k is never needed.
"""

import math
from typing import NamedTuple

from ..compiler import subroutine
from ..core.geometry import (
    Vector,
    Vector4,
    add,
    add_scaled,
    cross,
    hadamard,
    hadamard4,
    lerp4,
    norm,
    reciprocal,
    scale,
    subtract,
    to_body,
    to_world,
    unit_quaternion,
    vector,
)
from .dynamics import State, derivative, euler_step
from .parameters import VehicleRecord

AIR_DENSITY = 1.225  # kg/m³
FORWARD, LEFT = (1.0, 1.0, -1.0, -1.0), (1.0, -1.0, -1.0, 1.0)  # the side that each rotor is on


class Coefficients(NamedTuple):
    """What the air does to one vehicle, along its body's axes."""

    linear: Vector  # N s/m, on top of the vehicle's `drag`
    rotor: Vector  # N s/m for each rotor, over the root of its thrust
    quadratic: Vector  # N s²/m²
    lift: float  # N s²/m² for each rotor
    buffet: Vector  # a force, as a fraction of the collective thrust
    speed_lags: bool  # or else the thrust does


@subroutine
def air_wrench(
    vehicle: VehicleRecord, air: Coefficients, airspeed: Vector, rates: Vector, thrusts: Vector4
) -> tuple[Vector, Vector]:
    """The force (N) and the torque (N m) that the linear model lacks. All is in the body frame."""
    force = scale(hadamard(add_scaled(air.linear, air.quadratic, norm(airspeed)), airspeed), -1.0)
    torque, lever = (0.0, 0.0, 0.0), vehicle.arm_length * math.sqrt(0.5)
    for rotor in range(4):
        hub = (lever * FORWARD[rotor], lever * LEFT[rotor], 0.0)
        flow = add(airspeed, cross(rates, hub))
        lift = (0.0, 0.0, air.lift * (flow[0] * flow[0] + flow[1] * flow[1]))
        push = add_scaled(lift, hadamard(air.rotor, flow), -math.sqrt(thrusts[rotor]))
        force, torque = add_scaled(add(force, push), air.buffet, thrusts[rotor]), add(torque, cross(hub, push))
    return force, torque


@subroutine
def derivative_in_air(
    vehicle: VehicleRecord, air: Coefficients, state: State, thrusts: Vector4, wind: Vector, pull: Vector
) -> State:
    """`derivative`, with the aerodynamics."""
    _, attitude, velocity, rates = state
    force, torque = air_wrench(vehicle, air, to_body(attitude, subtract(velocity, wind)), rates, thrusts)
    pull = add_scaled(pull, to_world(attitude, force), 1 / vehicle.mass)
    slope = derivative(vehicle, state, thrusts, wind, pull)
    return slope[0], slope[1], slope[2], add(slope[3], hadamard(reciprocal(vector(vehicle.inertia)), torque))


@subroutine
def _roots(thrusts: Vector4) -> Vector4:
    return math.sqrt(thrusts[0]), math.sqrt(thrusts[1]), math.sqrt(thrusts[2]), math.sqrt(thrusts[3])


@subroutine
def _lagged(air: Coefficients, thrusts: Vector4, command: Vector4, decay: float) -> Vector4:
    if not air.speed_lags:
        return lerp4(command, thrusts, decay)
    speeds = lerp4(_roots(command), _roots(thrusts), decay)
    return hadamard4(speeds, speeds)


@subroutine
def integrate_in_air(
    vehicle: VehicleRecord,
    air: Coefficients,
    state: State,
    thrusts: Vector4,
    command: Vector4,
    wind: Vector,
    pull: Vector,
    step: float,
    half_step_decay: float,
) -> tuple[State, Vector4]:
    """`integrate`, with the aerodynamics."""
    start = thrusts if vehicle.motor_time_constant > 0 else command
    middle = _lagged(air, start, command, half_step_decay)
    end = _lagged(air, middle, command, half_step_decay)
    k1 = derivative_in_air(vehicle, air, state, start, wind, pull)
    k2 = derivative_in_air(vehicle, air, euler_step(state, k1, step / 2), middle, wind, pull)
    k3 = derivative_in_air(vehicle, air, euler_step(state, k2, step / 2), middle, wind, pull)
    k4 = derivative_in_air(vehicle, air, euler_step(state, k3, step), end, wind, pull)
    position, attitude, velocity, rates = euler_step(
        state, euler_step(euler_step(euler_step(k1, k2, 2.0), k3, 2.0), k4, 1.0), step / 6
    )
    return (position, unit_quaternion(attitude), velocity, rates), end
