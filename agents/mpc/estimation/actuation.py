"""The model from controls to rotation: the delayed controls, the onboard rate loop, and the rotors' torque.

A `history` is a (ages, 4) array of a drone's last controls, the latest first. Angular quantities are in the body frame.
A `model` is the state vector of the identification filter.
"""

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

HOVER_THRUST = Vehicle().weight  # N. It is the same for every vehicle, once the controller has scaled its forces.
MAX_LATENCY = 0.4  # s
RATE_LOOP = Control.RATES.value  # the control mode in which the onboard rate loop is in use

# The indices at which the parts of a `model` start.
RATE = 0  # (3,) the body rates (rad/s)
ROTOR_ACCELERATION = 3  # (3,) the angular acceleration that the present thrusts would give the nominal vehicle (rad/s²)
BIAS = 6  # (3,) a constant angular acceleration from outside (rad/s²)
LATENCY = 9  # s
RATE_DRAG = 10  # the air's damping of the body rates (1/s)
# The rest are logarithms of factors on the nominal vehicle's values.
MOTOR_LAG = 11  # on the motors' time constant
EFFECTIVENESS = 12  # (3,) on the angular acceleration for a given torque
GAIN = 15  # (2,) on the rate loop's gain: for roll and pitch, then for yaw
DERIVATIVE_GAIN = 17  # (2,) on one plus its derivative gain, in the same order
SIZE = 19

Gains = tuple[Vector, Vector]  # of a rate loop, about each axis: proportional (1/s) and derivative


def history_length(period: float) -> int:
    """Return how many controls a history must hold, for a control period in seconds."""
    return math.ceil(MAX_LATENCY / period) + 3


@subroutine
def force_scaling(factor: float, mode: int) -> Vector4:
    """Return the factors on the four entries of a control that multiply its forces by `factor`.

    Body rates stay as they are.
    """
    return (factor, factor, factor, factor) if mode == Control.ROTORS else (factor, 1.0, 1.0, 1.0)


@subroutine
def push_control(history: Array, control: Vector4, restart: bool) -> None:
    """Put a control at the front of a drone's (ages, 4) last controls. With `restart`, all of them are set to it."""
    for done in range(len(history)):
        age = len(history) - 1 - done
        put(history[age], 0, vector4(history[age - 1]) if age and not restart else control)


@subroutine
def mean_control(history: Array, ago: float, step: float, period: float) -> Vector4:
    """Return the mean of the controls that were given during the `step` seconds that began `ago` seconds ago.

    `step` is at most the control `period`, so it overlaps at most two controls.
    """
    age = min(max(math.ceil(ago / period - 1e-9) - 1, 0), len(history) - 1)
    newer_share = max(0.0, 1 - (ago - age * period) / step) if age else 0.0
    return lerp4(vector4(history[age]), vector4(history[max(age - 1, 0)]), newer_share)


@subroutine
def angular_acceleration(vehicle: VehicleRecord, thrusts: Vector4) -> Vector:
    """Return the angular acceleration (rad/s²) that four rotor thrusts give, without the gyroscopic term."""
    return hadamard(reciprocal(vector(vehicle.inertia)), mix(vehicle, thrusts)[1])


@subroutine
def thrusts_for(vehicle: VehicleRecord, acceleration: Vector) -> Vector4:
    """Return the four rotor thrusts (N) that give an angular acceleration and add up to zero."""
    x, y, z = hadamard(vector(vehicle.inertia), acceleration)
    tilting = allocate(vehicle, 0.0, (x, y, 0.0))
    return add_scaled4(tilting, (1.0, -1.0, 1.0, -1.0), z / (4 * vehicle.torque_coefficient))


@subroutine
def effectiveness(model: Array) -> Vector:
    """Return the estimated angular acceleration per unit torque about each axis, relative to the nominal one.

    `model` is the state of the identification filter.
    """
    return math.exp(model[EFFECTIVENESS]), math.exp(model[EFFECTIVENESS + 1]), math.exp(model[EFFECTIVENESS + 2])


@subroutine
def scaled_gains(nominal: VehicleRecord, factors: Vector4) -> Gains:
    """Return the nominal rate loop's gains, scaled by four `factors`.

    They are the exponentials of the two `GAIN` entries and the two `DERIVATIVE_GAIN` entries of a filter state.
    """
    gain, yaw_gain = nominal.rate_gain * factors[0], nominal.rate_gain * factors[1]
    damping = (1 + nominal.rate_derivative_gain) * factors[2] - 1
    yaw_damping = (1 + nominal.rate_derivative_gain) * factors[3] - 1
    return (gain, gain, yaw_gain), (damping, damping, yaw_damping)


@subroutine
def loop_gains(model: Array, nominal: VehicleRecord) -> Gains:
    """Return the rate loop's proportional and derivative gains, from the identification filter's state `model`."""
    gain, yaw_gain = math.exp(model[GAIN]), math.exp(model[GAIN + 1])
    return scaled_gains(
        nominal, (gain, yaw_gain, math.exp(model[DERIVATIVE_GAIN]), math.exp(model[DERIVATIVE_GAIN + 1]))
    )


@subroutine
def external_acceleration(model: Array, rates: Vector) -> Vector:
    """Return the estimated angular acceleration that does not come from the rotors: the bias and the air's damping.

    `model` is the state of the identification filter. The result is in rad/s², in the body frame.
    """
    return add_scaled(vector(model, BIAS), rates, -model[RATE_DRAG])


@subroutine
def rate_loop_command(
    nominal: VehicleRecord, gains: Gains, control: Vector4, rates: Vector, acceleration: Vector, thrust_limit: float
) -> Vector4:
    """Return the rotor thrusts that the rate loop commands, before the rotors' limits.

    `control` is the collective thrust and the three desired body rates, and `acceleration` is the present angular
    acceleration.
    """
    error, inertia = subtract((control[1], control[2], control[3]), rates), vector(nominal.inertia)
    wanted = subtract(hadamard(gains[0], error), hadamard(gains[1], acceleration))
    return allocate(
        nominal, min(control[0], thrust_limit), add(hadamard(inertia, wanted), cross(rates, hadamard(inertia, rates)))
    )


@subroutine
def unmet_yaw_acceleration(
    model: Array, history: Array, nominal: VehicleRecord, period: float, thrust_limit: float
) -> float:
    """Return the yaw acceleration that the rate loop wants in the coming period, but the rotors' limits do not allow.

    Our flight controller goes without it. Another may get it at the expense of roll, pitch and thrust.
    """
    gains, rates, acceleration = loop_gains(model, nominal), vector(model, RATE), vector(model, ROTOR_ACCELERATION)
    control = mean_control(history, model[LATENCY] + period, period, period)
    wanted = rate_loop_command(nominal, gains, control, rates, acceleration, thrust_limit)
    achieved = angular_acceleration(nominal, limit_thrusts(nominal, wanted, thrust_limit))
    return gains[0][2] * (control[3] - rates[2]) - gains[1][2] * acceleration[2] - achieved[2]
