"""A drone's last controls, some of which have not yet shown in its observations."""

import math

from ffmpcc_env import Vehicle
from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import (
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    cross,
    hadamard,
    lerp4,
    put,
    reciprocal,
    subtract,
    vector,
    vector4,
)
from ffmpcc_env.vehicle.dynamics import limit_thrusts, mix
from ffmpcc_env.vehicle.onboard import Control, allocate
from ffmpcc_env.vehicle.parameters import VehicleRecord

HOVER_THRUST = Vehicle().weight
LEAST_LOAD = 0.2
MAX_LATENCY = 0.4  # seconds


def history_length(period: float) -> int:
    return math.ceil(MAX_LATENCY / period) + 3


@subroutine
def force_scaling(factor: float, mode: int) -> Vector4:
    """The factors on a control that scale its forces."""
    return (factor, factor, factor, factor) if mode == Control.ROTORS else (factor, 1.0, 1.0, 1.0)


@subroutine
def remember(history: Array, control: Vector4, afresh: bool) -> None:
    """Put a control at the front of a history. One that starts `afresh` holds nothing else."""
    for done in range(len(history)):
        age = len(history) - 1 - done
        put(history[age], 0, vector4(history[age - 1]) if age and not afresh else control)


@subroutine
def given_at(history: Array, ago: float, step: float, period: float) -> Vector4:
    """The mean of the controls that were given in the `step` seconds from `ago` seconds ago. No step spans three."""
    age = min(max(math.ceil(ago / period - 1e-9) - 1, 0), len(history) - 1)
    newer_share = max(0.0, 1 - (ago - age * period) / step) if age else 0.0
    return lerp4(vector4(history[age]), vector4(history[max(age - 1, 0)]), newer_share)


# The model of how a drone turns under its controls, with the unknowns that `response` finds.

# Where each stands in a `response`. About each axis: the rate, the angular acceleration that the rotors would give the
# nominal vehicle, and a steady one from outside. Then the latency, and the air's damping of the rates. Then the
# logarithms of factors on the nominal vehicle's: the motor lag, the angular acceleration about each axis, the rate
# loop's gain, and one plus its derivative gain. Each of the last two is for tilting, and then for yaw.
RATE, PUSH, BIAS, LATENCY, SPIN_DRAG, LAG, AUTHORITY, GAIN, DAMPING, SIZE = 0, 3, 6, 9, 10, 11, 12, 15, 17, 19

RATE_LOOP = Control.RATES.value  # the control mode

Gains = tuple[Vector, Vector]  # of a rate loop about each axis: proportional (1/s) and derivative


@subroutine
def angular_acceleration(vehicle: VehicleRecord, thrusts: Vector4) -> Vector:
    return hadamard(reciprocal(vector(vehicle.inertia)), mix(vehicle, thrusts)[1])


@subroutine
def thrusts_for(vehicle: VehicleRecord, turning: Vector) -> Vector4:
    """The rotor thrusts, which add up to zero, that give an angular acceleration."""
    x, y, z = hadamard(vector(vehicle.inertia), turning)
    tilting = allocate(vehicle, 0.0, (x, y, 0.0))
    return add_scaled4(tilting, (1.0, -1.0, 1.0, -1.0), z / (4 * vehicle.torque_coefficient))


@subroutine
def authority(response: Array) -> Vector:
    return math.exp(response[AUTHORITY]), math.exp(response[AUTHORITY + 1]), math.exp(response[AUTHORITY + 2])


@subroutine
def scaled_gains(nominal: VehicleRecord, factors: Vector4) -> Gains:
    """`factors` are the last four of a response, and not their logarithms."""
    gain, yaw_gain = nominal.rate_gain * factors[0], nominal.rate_gain * factors[1]
    damping = (1 + nominal.rate_derivative_gain) * factors[2] - 1
    yaw_damping = (1 + nominal.rate_derivative_gain) * factors[3] - 1
    return (gain, gain, yaw_gain), (damping, damping, yaw_damping)


@subroutine
def loop_gains(response: Array, nominal: VehicleRecord) -> Gains:
    gain, yaw_gain = math.exp(response[GAIN]), math.exp(response[GAIN + 1])
    return scaled_gains(nominal, (gain, yaw_gain, math.exp(response[DAMPING]), math.exp(response[DAMPING + 1])))


@subroutine
def from_outside(response: Array, rates: Vector) -> Vector:
    """The angular acceleration that does not come from the rotors' thrust."""
    return add_scaled(vector(response, BIAS), rates, -response[SPIN_DRAG])


@subroutine
def loop_command(
    nominal: VehicleRecord, gains: Gains, control: Vector4, rates: Vector, turning: Vector, limit: float
) -> Vector4:
    """What the rate loop wants of the rotors, before their limits. `limit` is on the collective thrust."""
    error, inertia = subtract((control[1], control[2], control[3]), rates), vector(nominal.inertia)
    wanted = subtract(hadamard(gains[0], error), hadamard(gains[1], turning))
    return allocate(
        nominal, min(control[0], limit), add(hadamard(inertia, wanted), cross(rates, hadamard(inertia, rates)))
    )


@subroutine
def unmet_yaw(response: Array, history: Array, nominal: VehicleRecord, period: float, limit: float) -> float:
    """The angular acceleration in yaw that the rate loop wants in the coming period, and our rotors have no room for.

    Our flight controller goes without it. Another may take the room from roll, pitch and thrust.
    """
    gains, rates, push = loop_gains(response, nominal), vector(response, RATE), vector(response, PUSH)
    control = given_at(history, response[LATENCY] + period, period, period)
    wanted = loop_command(nominal, gains, control, rates, push, limit)
    given = angular_acceleration(nominal, limit_thrusts(nominal, wanted, limit))
    return gains[0][2] * (control[3] - rates[2]) - gains[1][2] * push[2] - given[2]
