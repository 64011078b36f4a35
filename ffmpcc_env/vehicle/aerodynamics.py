"""Aerodynamics that the controller's model lacks: RotorPy's forces on the rotors and the frame, and rotor-speed lag.

In still air a rotor's thrust is k Ω². So the square root of the thrust stands for the rotor's speed Ω here, and the
coefficient k is never needed.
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
FORWARD, LEFT = (1.0, 1.0, -1.0, -1.0), (1.0, -1.0, -1.0, 1.0)  # the signs of each rotor's x and y in the body frame


class Coefficients(NamedTuple):
    """The aerodynamic coefficients of one vehicle. The vectors have an entry for each axis of the body."""

    linear: Vector  # N s/m: linear drag, which is added to the vehicle's `drag`
    rotor: Vector  # each rotor's drag (N s/m), divided by the square root of its thrust
    quadratic: Vector  # N s²/m²: the frame's quadratic drag
    lift: float  # N s²/m²: each rotor's translational lift
    buffet: Vector  # the present random force, as a fraction of the collective thrust
    speed_lags: bool  # whether the first-order lag acts on the rotor's speed, and not on its thrust


@subroutine
def air_wrench(
    vehicle: VehicleRecord, air: Coefficients, airspeed: Vector, rates: Vector, thrusts: Vector4
) -> tuple[Vector, Vector]:
    """Return the force (N) and the torque (N m) that the linear drag model lacks. All vectors are in the body frame."""
    force = scale(hadamard(add_scaled(air.linear, air.quadratic, norm(airspeed)), airspeed), -1.0)
    torque, lever = (0.0, 0.0, 0.0), vehicle.arm_length * math.sqrt(0.5)
    for rotor in (0, 1, 2, 3):
        hub = (lever * FORWARD[rotor], lever * LEFT[rotor], 0.0)
        flow = add(airspeed, cross(rates, hub))
        lift = (0.0, 0.0, air.lift * (flow[0] * flow[0] + flow[1] * flow[1]))
        rotor_force = add_scaled(lift, hadamard(air.rotor, flow), -math.sqrt(thrusts[rotor]))
        force = add_scaled(add(force, rotor_force), air.buffet, thrusts[rotor])
        torque = add(torque, cross(hub, rotor_force))
    return force, torque


@subroutine
def derivative_in_air(
    vehicle: VehicleRecord, air: Coefficients, state: State, thrusts: Vector4, wind: Vector, external: Vector
) -> State:
    """Return the time derivative of a state, like `derivative`, with `air_wrench` added."""
    _, attitude, velocity, rates = state
    force, torque = air_wrench(vehicle, air, to_body(attitude, subtract(velocity, wind)), rates, thrusts)
    external = add_scaled(external, to_world(attitude, force), 1 / vehicle.mass)
    slope = derivative(vehicle, state, thrusts, wind, external)
    return slope[0], slope[1], slope[2], add(slope[3], hadamard(reciprocal(vector(vehicle.inertia)), torque))


@subroutine
def _square_roots(thrusts: Vector4) -> Vector4:
    return math.sqrt(thrusts[0]), math.sqrt(thrusts[1]), math.sqrt(thrusts[2]), math.sqrt(thrusts[3])


@subroutine
def _lagged_thrusts(air: Coefficients, thrusts: Vector4, command: Vector4, decay: float) -> Vector4:
    """Return the rotor thrusts after their lag behind the command has shrunk by the factor `decay`."""
    if not air.speed_lags:
        return lerp4(command, thrusts, decay)
    speeds = lerp4(_square_roots(command), _square_roots(thrusts), decay)
    return hadamard4(speeds, speeds)


@subroutine
def integrate_in_air(
    vehicle: VehicleRecord,
    air: Coefficients,
    state: State,
    thrusts: Vector4,
    command: Vector4,
    wind: Vector,
    external: Vector,
    step: float,
    half_step_decay: float,
) -> tuple[State, Vector4]:
    """Advance the state and the rotor thrusts by one RK4 step, like `integrate`, with `air_wrench` added."""
    start = thrusts if vehicle.motor_time_constant > 0 else command
    middle = _lagged_thrusts(air, start, command, half_step_decay)
    end = _lagged_thrusts(air, middle, command, half_step_decay)
    k1 = derivative_in_air(vehicle, air, state, start, wind, external)
    k2 = derivative_in_air(vehicle, air, euler_step(state, k1, step / 2), middle, wind, external)
    k3 = derivative_in_air(vehicle, air, euler_step(state, k2, step / 2), middle, wind, external)
    k4 = derivative_in_air(vehicle, air, euler_step(state, k3, step), end, wind, external)
    slopes = euler_step(euler_step(euler_step(k1, k2, 2.0), k3, 2.0), k4, 1.0)  # k1 + 2 k2 + 2 k3 + k4
    position, attitude, velocity, rates = euler_step(state, slopes, step / 6)
    return (position, unit_quaternion(attitude), velocity, rates), end
