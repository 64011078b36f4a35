"""What a drone makes of its own observations: its state, its rotor thrusts, and how it differs from the nominal.

Rotor thrusts are not observed, so they always come from the model, driven by the drone's own controls. With the
filter on, a Kalman filter also tracks position and velocity with seven unknowns: the thrust for each unit of mass,
the drag on each axis, and a slowly changing acceleration, which is mostly the wind.
"""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env import Vehicle
from ffmpcc_env.internal import (
    DRONE,
    GRAVITY,
    UP,
    VEHICLE,
    ZERO,
    Array,
    Control,
    Drone,
    Four,
    Indices,
    Own,
    Quaternion,
    Record,
    Records,
    State,
    VehicleRecord,
    add_scaled,
    attitude_of,
    clip,
    dtype_of,
    field,
    four,
    from_rotation_vector,
    kernel,
    lerp_four,
    multiply,
    normalise,
    position_of,
    predict,
    put,
    read_state,
    scale,
    subroutine,
    subtract,
    times_four,
    to_body,
    to_world,
    vector,
    velocity_of,
    write_state,
)

# The filter's state: position, velocity, disturbance, then factors on the nominal thrust and drag over mass.
FILTERED_VELOCITY, DISTURBANCE, THRUST_FACTOR, DRAG_FACTORS, SIZE = 3, 6, 9, 10, 13
UNKNOWNS = SIZE - DISTURBANCE


class Filter(Record):
    """One drone's Kalman filter."""

    mean: Array = field("m, m/s, m/s², 1", SIZE)
    covariance: Array = field("the mean's, squared", SIZE, SIZE)
    samples: int = field("steps")


FILTER = dtype_of(Filter)

MEASUREMENT_NOISE = (0.03, 0.03, 0.03, 0.08, 0.08, 0.08)
START_SPREAD = (*MEASUREMENT_NOISE, 0.7, 0.7, 0.3, 0.06, 0.17, 0.17, 0.17)
DRIFT = (0.0, 0.0, 0.0, 0.04, 0.04, 0.04, 0.6, 0.6, 0.6, 0.002, 0.005, 0.005, 0.005)  # σ after one second
ATTITUDE_GAIN = 0.08  # the part of the attitude's error that is corrected in `ATTITUDE_TIME`, once there is a history
ATTITUDE_TIME = 0.02  # seconds


class Beliefs(NamedTuple):
    drones: Records[Drone]
    bodies: Records[VehicleRecord]
    filters: Records[Filter]
    nominals: Records[VehicleRecord]
    scales: Array  # the controller's newtons for each real one


def make_beliefs(nominals: Records[VehicleRecord]) -> Beliefs:
    """For (worlds, drones) vehicles."""
    rows = nominals.size
    return Beliefs(np.zeros(rows, DRONE), np.zeros(rows, VEHICLE), np.zeros(rows, FILTER), *scaled_vehicles(nominals))


def scaled_vehicles(nominals: Records[VehicleRecord]) -> tuple[Records[VehicleRecord], Array]:
    """A vehicle moves the same if its mass and all its forces are scaled alike. The controller scales each to the
    benchmark's mass, so that one set of gains and tolerances suits a vehicle of 30 g and one of 10 kg."""
    scaled = nominals.flatten()
    scales = Vehicle().mass / scaled["mass"]
    for name in ("mass", "inertia", "drag", "min_rotor_thrust", "max_rotor_thrust", "max_collective_thrust"):
        scaled[name].T[...] *= scales
    return scaled, scales


@subroutine
def scaling(factor: float, mode: int) -> Four:
    """The factors on a control that scale its forces."""
    return (factor, factor, factor, factor) if mode == Control.ROTORS else (factor, 1.0, 1.0, 1.0)


@subroutine
def _all_finite(values: Array) -> bool:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return math.isfinite(total)


@subroutine
def _start(drone: Drone, kalman: Filter, own: Own, nominal: VehicleRecord) -> None:
    put(drone.state, 0, own.state)
    put(drone.angular_acceleration, 0, ZERO)
    for rotor in range(4):
        drone.thrusts[rotor] = nominal.mass * GRAVITY / 4
    put(kalman.mean, 0, position_of(own.state) + velocity_of(own.state) + ZERO + (1.0, 1.0, 1.0, 1.0))
    for i in range(SIZE):
        for j in range(SIZE):
            kalman.covariance[i, j] = START_SPREAD[i] ** 2 if i == j else 0.0
    kalman.samples = _all_finite(own.state)


@subroutine
def _spread(covariance: Array, sensitivity: Array, period: float) -> None:
    """P ← F P Fᵀ + Q. `sensitivity` (3, unknowns) is that of the acceleration to the unknowns."""
    for side in range(2):
        matrix = covariance if side == 0 else covariance.T
        for column in range(SIZE):
            for axis in range(3):
                change = 0.0
                for unknown in range(UNKNOWNS):
                    change += period * sensitivity[axis, unknown] * matrix[DISTURBANCE + unknown, column]
                matrix[axis, column] += period * (matrix[FILTERED_VELOCITY + axis, column] + change / 2)
                matrix[FILTERED_VELOCITY + axis, column] += change
    for i in range(SIZE):
        covariance[i, i] += DRIFT[i] ** 2 * period


@subroutine
def _measure(kalman: Filter, entry: int, value: float, column: Array) -> None:
    """Kalman's update for a direct measurement of one entry."""
    mean, covariance = kalman.mean, kalman.covariance
    put(column, 0, covariance[entry])
    weight = 1 / (column[entry] + MEASUREMENT_NOISE[entry] ** 2)
    surprise = value - mean[entry]
    for i in range(SIZE):
        mean[i] += column[i] * weight * surprise
        for j in range(SIZE):
            covariance[i, j] -= column[i] * column[j] * weight


@subroutine
def _correct(
    drone: Drone,
    kalman: Filter,
    nominal: VehicleRecord,
    before: Quaternion,
    measured: State,
    sensitivity: Array,
    column: Array,
    period: float,
) -> None:
    """Blend the predicted state with the measured one. `before` is the attitude one step ago."""
    position, attitude, velocity, rates = read_state(drone.state)
    seen_position, seen_attitude, seen_velocity, seen_rates = measured
    # The gyroscope is far better than the model of the torques: turn by what it shows that the model missed.
    missed = scale(subtract(seen_rates, rates), period / 2)
    attitude = multiply(attitude, from_rotation_vector(missed))
    error = multiply((attitude[0], -attitude[1], -attitude[2], -attitude[3]), seen_attitude)
    kalman.samples += 1
    times = period / ATTITUDE_TIME
    gain = max(ATTITUDE_GAIN * times / (1 + ATTITUDE_GAIN * (times - 1)), 1 / kalman.samples)
    correction = scale((error[1], error[2], error[3]), math.copysign(2 * gain, error[0]))
    attitude = normalise(multiply(attitude, from_rotation_vector(correction)))

    midway = normalise(lerp_four(before, attitude, 0.5))
    thrust = drone.thrusts[0] + drone.thrusts[1] + drone.thrusts[2] + drone.thrusts[3]
    airspeed = to_body(midway, velocity)
    put(sensitivity[:, 3], 0, to_world(midway, scale(UP, thrust / nominal.mass)))
    for axis in range(3):
        drag = -nominal.drag[axis] * airspeed[axis] / nominal.mass
        put(sensitivity[:, 4 + axis], 0, to_world(midway, (drag * (axis == 0), drag * (axis == 1), drag * (axis == 2))))
        sensitivity[axis, axis] = 1.0
    disturbance = vector(kalman.mean, DISTURBANCE)
    position = add_scaled(position, disturbance, period**2 / 2)
    put(kalman.mean, 0, position + add_scaled(velocity, disturbance, period))
    _spread(kalman.covariance, sensitivity, period)
    observed = seen_position + seen_velocity
    for entry in range(len(observed)):
        _measure(kalman, entry, observed[entry], column)
    write_state(drone.state, (vector(kalman.mean), attitude, vector(kalman.mean, FILTERED_VELOCITY), seen_rates))


@kernel
def estimate(rows: Indices, own: Records[Own], mode: int, period: float, filtering: bool, beliefs: Beliefs) -> None:
    """Bring each row's belief up to its observation. An observation that is not finite is skipped."""
    sensitivity, column = np.zeros((3, UNKNOWNS)), np.zeros(SIZE)
    for index in range(len(rows)):
        row, seen = rows[index], own[index]
        drone, kalman, nominal = beliefs.drones[row], beliefs.filters[row], beliefs.nominals[row]
        control = times_four(four(seen.control), scaling(beliefs.scales[row], mode))
        if seen.time == 0 or not kalman.samples:
            _start(drone, kalman, seen, nominal)
        else:
            before = attitude_of(drone.state)
            predict(drone, beliefs.bodies[row], nominal, mode, control, period)
            if _all_finite(seen.state) and filtering:
                _correct(drone, kalman, nominal, before, read_state(seen.state), sensitivity, column, period)
            elif _all_finite(seen.state):
                put(drone.state, 0, seen.state)
            if not (_all_finite(drone.state) and _all_finite(drone.thrusts)):
                _start(drone, kalman, seen, nominal)
        drone.thrust_limit = seen.thrust_limit * beliefs.scales[row]
        beliefs.bodies[row] = nominal
        body = beliefs.bodies[row]
        body.mass /= clip(kalman.mean[THRUST_FACTOR], 0.5, 2.0)
        for axis in range(3):
            body.drag[axis] *= clip(kalman.mean[DRAG_FACTORS + axis], 0.0, 3.0) * body.mass / nominal.mass
