"""The onboard flight controller, which turns a control into rotor commands at the physics rate.

    velocity or acceleration -> outer_loop -> collective thrust and body rates -> rate_loop -> rotor thrusts

A control enters this cascade at the point that its mode (`Control`) names, after the actuation delay. The controller
knows only the nominal vehicle. It reads the true state, because its own sensors are assumed to be much better than the
estimate that reaches the policy.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ..compiler import Array, subroutine
from ..core.geometry import (
    UP,
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    clip,
    cross,
    hadamard,
    lerp4,
    norm,
    scale,
    subtract,
    to_body,
    unit,
    vector,
    vector4,
)
from ..core.records import Record, Records, dtype_of, field
from ..core.schema import GRAVITY
from ..files.errors import unknown_name
from .dynamics import Drone, State, limit_thrusts
from .parameters import Vehicle, VehicleRecord

MAX_ACTUATION_DELAY, MAX_SENSING_DELAY, MAX_DELAY_SPREAD = 0.1, 0.2, 0.04  # s
# The greatest ratio of the horizontal to the vertical force, in velocity control and in acceleration control.
VELOCITY_TILT, ACCELERATION_TILT = 2.5, 4.0


class Control(IntEnum):
    """The control mode, which says what the four numbers of an action mean."""

    ROTORS = 0  # four rotor thrusts (N)
    RATES = 1  # collective thrust (N) and body rates (rad/s)
    VELOCITY = 2  # world velocity (m/s) and yaw rate (rad/s)
    ACCELERATION = 3  # world acceleration (m/s², 0 in a hover) and yaw rate (rad/s)

    @classmethod
    def named(cls, name: str) -> "Control":
        """Return the mode called "rotors", "rates", "velocity" or "acceleration"."""
        modes = {mode.name.lower(): mode for mode in cls}
        if name not in modes:
            raise unknown_name("control", name, modes)
        return modes[name]

    def reaches(self, mode: "Control") -> bool:
        """Return whether a control in this mode is one in `mode`, or the onboard loops can convert it to one."""
        return mode == self or mode < min(self, Control.VELOCITY)


class ControlRange(Record):
    """The range of the controls that one vehicle accepts in one control mode."""

    lowest: Array = field("N, rad/s, m/s or m/s²", 4)
    hover: Array = field("N, rad/s, m/s or m/s²", 4)  # the control with which the nominal vehicle hovers
    highest: Array = field("N, rad/s, m/s or m/s²", 4)
    thrust_limit: float = field("N")  # the nominal limit on the collective thrust


CONTROL_RANGE = dtype_of(ControlRange)


def control_ranges(mode: Control, vehicles: Sequence[Vehicle]) -> Records[ControlRange]:
    """Return the control range of each vehicle."""
    ranges = np.zeros(len(vehicles), CONTROL_RANGE)
    for index, vehicle in enumerate(vehicles):
        idle, limit, rates = vehicle.min_rotor_thrust, vehicle.thrust_limit, np.array(vehicle.max_rates)
        if mode == Control.ROTORS:
            ranges[index] = (idle, vehicle.weight / 4, vehicle.max_rotor_thrust, limit)
        elif mode == Control.RATES:
            ranges[index] = ((4 * idle, *-rates), (vehicle.weight, 0, 0, 0), (limit, *rates), limit)
        else:
            level = float(np.sqrt(min((limit / vehicle.weight) ** 2 - 1, ACCELERATION_TILT**2))) * GRAVITY
            accelerations = (level, level, min(limit / vehicle.mass - GRAVITY, level))
            highest = np.array([*([vehicle.max_speed] * 3 if mode == Control.VELOCITY else accelerations), rates[2]])
            ranges[index] = (-highest, 0, highest, limit)
    return ranges


@subroutine
def nominal_thrust_limit(vehicle: VehicleRecord) -> float:
    """Return the greatest thrust (N) that a vehicle's four rotors can give together."""
    return float(min(vehicle.max_collective_thrust, 4 * vehicle.max_rotor_thrust))


@subroutine
def max_horizontal_acceleration(vehicle: VehicleRecord) -> float:
    """Return the greatest acceleration (m/s²) that acceleration control can give a vehicle in level flight."""
    thrust_to_weight = nominal_thrust_limit(vehicle) / (vehicle.mass * GRAVITY)
    return math.sqrt(min(thrust_to_weight**2 - 1, ACCELERATION_TILT**2)) * GRAVITY


@subroutine
def allocate(vehicle: VehicleRecord, collective: float, torque: Vector) -> Vector4:
    """Return the rotor thrusts (N) for a collective thrust and a body torque: the inverse of `dynamics.mix`.

    Roll and pitch have priority. The yaw torque is reduced to the margin that they leave to the rotors' limits.
    """
    per_torque = 1 / (4 * vehicle.arm_length * math.sqrt(0.5))
    mean, roll, pitch = collective / 4, torque[0] * per_torque, torque[1] * per_torque
    tilt = abs(roll) + abs(pitch)
    margin = max(0.0, min(mean - tilt - vehicle.min_rotor_thrust, vehicle.max_rotor_thrust - mean - tilt))
    yaw = clip(torque[2] * (1 / (4 * vehicle.torque_coefficient)), -margin, margin)
    without_yaw = (mean + roll - pitch, mean - roll - pitch, mean - roll + pitch, mean + roll + pitch)
    return add_scaled4(without_yaw, (1.0, -1.0, 1.0, -1.0), yaw)


@subroutine
def rate_loop(vehicle: VehicleRecord, control: Vector4, rates: Vector, angular_acceleration: Vector) -> Vector4:
    """Return the rotor commands (N) for a `control` of collective thrust and body rates, by PD control of the rates."""
    proportional, derivative = vehicle.rate_gain, vehicle.rate_derivative_gain
    error = subtract((control[1], control[2], control[3]), rates)
    wanted = add_scaled(scale(error, proportional), angular_acceleration, -derivative)
    inertia = vector(vehicle.inertia)
    return allocate(vehicle, control[0], add(hadamard(inertia, wanted), cross(rates, hadamard(inertia, rates))))


@subroutine
def outer_loop(vehicle: VehicleRecord, mode: int, control: Vector4, state: State, collective_limit: float) -> Vector4:
    """Return the collective thrust and the body rates for a `control` in velocity or acceleration control.

    A velocity error is first turned into an acceleration. The loop then adds the nominal drag and the weight, and tilts
    the thrust towards that force by proportional control. When the thrust does not suffice for both, the vertical force
    has priority over the horizontal force.
    """
    _, attitude, velocity, _ = state
    wanted, gain, max_tilt = (control[0], control[1], control[2]), vehicle.mass, ACCELERATION_TILT
    if mode == Control.VELOCITY:
        wanted, gain, max_tilt = subtract(wanted, velocity), vehicle.velocity_gain * vehicle.mass, VELOCITY_TILT
    force = add_scaled(scale(wanted, gain), velocity, (vehicle.drag[0] + vehicle.drag[1]) / 2)
    weight = vehicle.mass * GRAVITY
    vertical = clip(force[2] + weight, 0.3 * weight, collective_limit)
    most_horizontal = min(math.sqrt(max(collective_limit**2 - vertical**2, 0.0)), max_tilt * vertical)
    shrink = min(1.0, most_horizontal / (norm((force[0], force[1], 0.0)) + 1e-9))
    wanted = to_body(attitude, (shrink * force[0], shrink * force[1], vertical))
    axis = cross(UP, unit(wanted, UP))
    thrust = wanted[2]
    if mode == Control.ACCELERATION:  # the thrust whose vertical part is the wanted one, even while the tilt lags
        thrust = vertical / max(to_body(attitude, UP)[2], vertical / collective_limit)
    collective = thrust + (vehicle.drag[2] - vehicle.drag[0]) * to_body(attitude, velocity)[2]
    return (
        clip(collective, 4 * vehicle.min_rotor_thrust, collective_limit),
        clip(vehicle.tilt_gain * axis[0], -vehicle.max_rates[0], vehicle.max_rates[0]),
        clip(vehicle.tilt_gain * axis[1], -vehicle.max_rates[1], vehicle.max_rates[1]),
        control[3],
    )


def control_history_length(period: float) -> int:
    """Return how many past controls each drone must keep for the longest actuation delay, at a control `period` (s)."""
    return math.ceil((MAX_ACTUATION_DELAY + MAX_DELAY_SPREAD) / period - 1e-9) + 2


@subroutine
def delayed_control(history: Array, newest: int, lateness: float, substeps: int) -> Vector4:
    """Return the mean of the delayed controls that act during one physics step.

    `history` is a ring buffer with a control for each control period. Its row `newest` takes effect `lateness` physics
    steps after the start of this one, and a control period has `substeps` physics steps.
    """
    age = math.ceil(lateness / substeps - 1e-9)
    if age <= 0:
        return vector4(history[newest])
    newer_share = max(0.0, 1 - (lateness - (age - 1) * substeps))
    older = (newest - age) % len(history)
    return lerp4(vector4(history[older]), vector4(history[(older + 1) % len(history)]), newer_share)


@subroutine
def rotor_command(
    drone: Drone, nominal: VehicleRecord, mode: int, control: Vector4, state: State, angular_acceleration: Vector
) -> Vector4:
    """Return the rotor commands (N) for one physics step, from a control in any mode, within the thrust limits."""
    if mode >= Control.VELOCITY:
        control = outer_loop(nominal, mode, control, state, drone.thrust_limit)
    if mode != Control.ROTORS:
        _, _, _, rates = state
        control = (min(control[0], drone.thrust_limit), control[1], control[2], control[3])
        control = rate_loop(nominal, control, rates, angular_acceleration)
    return limit_thrusts(nominal, control, drone.thrust_limit)
