"""The cascade: a loop on position, one on attitude, and one on the body rates."""

import math

from ffmpcc_env.internal import (
    GRAVITY,
    UP,
    Array,
    Control,
    Four,
    Indices,
    Own,
    Records,
    Vector,
    VehicleRecord,
    add,
    add_scaled,
    attitude_of,
    clip,
    four,
    kernel,
    lerp_four,
    norm,
    normalise,
    put,
    rates_of,
    scale,
    subroutine,
    subtract,
    times,
    to_body,
    to_world,
    vector,
    velocity_of,
)

from .clock import Aim, Pilot
from .schedule import MOTOR_LAG

YAW_RATE_GAIN = 2.0  # 1/s
ONBOARD_GAIN = 3.0  # 1/s: that of the velocity loop on board
LEAST_THRUST = 0.3  # of the weight
UNKNOWN = (math.nan,) * 4


@subroutine
def _thrust_and_rates(own: Own, vehicle: VehicleRecord, wanted: Vector, jerk: Vector, tilt_gain: float) -> Four:
    """For a `wanted` acceleration, which changes by `jerk`."""
    attitude, limit = normalise(attitude_of(own.state)), own.thrust_limit
    drag = to_world(attitude, times(vector(vehicle.drag), to_body(attitude, velocity_of(own.state))))
    x, y, z = add(scale(add_scaled(wanted, UP, GRAVITY), vehicle.mass), drag)
    room = math.sqrt(max(limit * limit - z * z, 1e-9))  # height comes before speed
    kept = room / max(room, math.sqrt(x * x + y * y))
    force = to_body(attitude, (kept * x, kept * y, z))

    # Turn the thrust axis towards that force, and along with it as it turns.
    least, most = LEAST_THRUST * vehicle.mass * GRAVITY, vehicle.max_rates
    turn = add_scaled(scale(force, tilt_gain), to_body(attitude, jerk), vehicle.mass)
    turn = scale(turn, 1 / max(norm(force), least))
    return clip(force[2], least, limit), clip(-turn[1], -most[0], most[0]), clip(turn[0], -most[1], most[1]), 0.0


@subroutine
def _rotor_thrusts(vehicle: VehicleRecord, control: Four, rates: Vector, gain: float) -> Four:
    """The rate loop, and the paper's thrust equation inverted."""
    error = subtract((control[1], control[2], control[3]), rates)
    torque = times(vector(vehicle.inertia), times((gain, gain, YAW_RATE_GAIN), error))
    lever = vehicle.arm_length / math.sqrt(2.0)
    mean, roll, pitch = control[0] / 4, torque[0] / (4 * lever), torque[1] / (4 * lever)
    yaw = torque[2] / (4 * vehicle.torque_coefficient)
    return mean + roll - pitch + yaw, mean - roll - pitch - yaw, mean - roll + pitch + yaw, mean + roll + pitch - yaw


@subroutine
def _lead(pilot: Pilot, lag: float, wanted: Four, last_command: Four, period: float) -> Four:
    """The rotor commands under which slow motors follow `wanted` with a lag of only `MOTOR_LAG`."""
    if lag <= MOTOR_LAG:
        return wanted
    slow, quick = -math.expm1(-period / lag), -math.expm1(-period / MOTOR_LAG)  # of the way, in a step
    put(pilot.thrusts, 0, lerp_four(four(pilot.thrusts), last_command, slow))
    return lerp_four(four(pilot.thrusts), wanted, quick / slow)


@subroutine
def _control(own: Own, aim: Aim, pilot: Pilot, vehicle: VehicleRecord, mode: int, period: float) -> Four:
    agility = pilot.agility
    wanted = add_scaled(vector(aim.acceleration), vector(aim.error), agility * agility * pilot.position_gain)
    wanted = add_scaled(wanted, vector(aim.slip), agility * pilot.velocity_gain)
    if mode == Control.VELOCITY:
        x, y, z = add_scaled(velocity_of(own.state), wanted, 1 / ONBOARD_GAIN)
        return x, y, z, 0.0
    control = _thrust_and_rates(own, vehicle, wanted, vector(aim.jerk), agility * pilot.tilt_gain)
    if mode == Control.RATES:
        return control
    thrusts = _rotor_thrusts(vehicle, control, rates_of(own.state), pilot.rate_gain)
    return _lead(pilot, vehicle.motor_time_constant, thrusts, four(own.control), period)


@kernel
def steer(
    rows: Indices,
    own: Records[Own],
    aims: Records[Aim],
    pilots: Records[Pilot],
    vehicles: Records[VehicleRecord],
    mode: int,
    period: float,
    controls: Array,
) -> None:
    """Fill in the `controls`. That for an observation which is not finite is NaN, and the environment refuses it."""
    for index in range(len(rows)):
        row, aim = rows[index], aims[index]
        control = _control(own[index], aim, pilots[row], vehicles[row], mode, period) if aim.known else UNKNOWN
        put(controls[index], 0, control)
