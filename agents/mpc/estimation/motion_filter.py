"""A Kalman filter of a drone's position and velocity, with eight unknowns: the thrust for each unit of mass, the drag
on each axis, how that grows with the rotors' speed, and a slowly changing acceleration, which is mostly the wind."""

import math

import numpy as np

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    Quaternion,
    Vector,
    add_scaled,
    clip,
    from_rotation_vector,
    hadamard,
    lerp4,
    put,
    quaternion_product,
    scale,
    subtract,
    to_body,
    to_world,
    unit_quaternion,
    vector,
)
from ffmpcc_env.core.records import Record, dtype_of, field
from ffmpcc_env.vehicle.dynamics import Drone, State, read_state, write_state
from ffmpcc_env.vehicle.parameters import VehicleRecord

from .actuation import HOVER_THRUST, LEAST_LOAD
from .covariance import MOVING, measure, turn_over

# The filter's state: position, velocity, disturbance, then factors on the nominal thrust and drag over mass,
# and on `rotor_drag`.
FILTERED_VELOCITY, DISTURBANCE, THRUST_FACTOR, DRAG_FACTORS, ROTOR_DRAG, SIZE = 3, 6, 9, 10, 13, 14


class MotionFilter(Record):
    """One drone's Kalman filter."""

    mean: Array = field("m, m/s, m/s², 1", SIZE)
    covariance: Array = field("the mean's, squared", SIZE, SIZE)
    samples: int = field("steps")
    # A known external force in the world frame, which is part of the model and so not of the disturbance.
    force_before: Array = field("N", 3)  # its mean since the last observation
    force_ahead: Array = field("N", 3)  # its mean across the latency


MOTION_FILTER = dtype_of(MotionFilter)

POSITION_NOISE, VELOCITY_NOISE = 0.03, 0.08  # m and m/s
START_MEAN = np.array([0.0] * THRUST_FACTOR + [1.0, 1.0, 1.0, 1.0, 0.0])
START_SPREAD = np.array([POSITION_NOISE] * 3 + [VELOCITY_NOISE] * 3 + [0.7, 0.7, 0.3, 0.06, 0.17, 0.17, 0.17, 0.4])
DRIFT = np.array([0.0, 0.0, 0.0, 0.3, 0.3, 0.3, 1.3, 1.3, 1.3, 0.002, 0.005, 0.005, 0.005, 0.005])  # σ after 1 s
ATTITUDE_GAIN = 0.08  # the part of the attitude's error that is corrected in `ATTITUDE_TIME`, once there is a history
ATTITUDE_TIME = 0.02  # seconds


@subroutine
def rotor_drag(nominal: VehicleRecord, attitude: Quaternion, velocity: Vector, thrust: float) -> Vector:
    """The acceleration that the nominal drag would add if it grew with the rotors' speed, from that of hovering."""
    excess = math.sqrt(max(thrust / HOVER_THRUST, LEAST_LOAD)) - 1
    drag = hadamard(vector(nominal.drag), to_body(attitude, velocity))
    return to_world(attitude, scale(drag, -excess / nominal.mass))


@subroutine
def rotor_drag_factor(kalman: MotionFilter) -> float:
    return clip(kalman.mean[ROTOR_DRAG], -0.5, 1.5)


@subroutine
def start_filtering(kalman: MotionFilter, position: Vector, velocity: Vector) -> None:
    mean, covariance = kalman.mean, kalman.covariance
    for i in range(SIZE):
        for j in range(SIZE):
            covariance[i, j] = 0.0
        mean[i], covariance[i, i] = START_MEAN[i], START_SPREAD[i] * START_SPREAD[i]
    put(mean, 0, position)
    put(mean, FILTERED_VELOCITY, velocity)
    kalman.samples = 1


@subroutine
def _spread(covariance: Array, sensitivities: tuple[Vector, Vector, Vector, Vector, Vector], period: float) -> None:
    """P ← F P Fᵀ + Q. The `sensitivities` are those of the acceleration to the five factors."""
    for side in range(2):
        for index in range(MOVING if side else SIZE):
            row = covariance[index]
            velocity, acceleration = vector(row, FILTERED_VELOCITY), vector(row, DISTURBANCE)
            for factor in (0, 1, 2, 3, 4):
                acceleration = add_scaled(acceleration, sensitivities[factor], row[THRUST_FACTOR + factor])
            put(row, 0, add_scaled(vector(row, 0), add_scaled(velocity, acceleration, period / 2), period))
            put(row, FILTERED_VELOCITY, add_scaled(velocity, acceleration, period))
        if not side:
            turn_over(covariance)
    for i in range(SIZE):
        covariance[i, i] += DRIFT[i] * DRIFT[i] * period


@subroutine
def correct(
    drone: Drone,
    kalman: MotionFilter,
    nominal: VehicleRecord,
    before: Quaternion,
    measured: State,
    period: float,
) -> None:
    """Blend the predicted state with the measured one. `before` is the attitude one step ago."""
    position, attitude, velocity, rates = read_state(drone.state)
    seen_position, seen_attitude, seen_velocity, seen_rates = measured
    # The gyroscope is far better than the model of the torques: turn by what it shows that the model missed.
    missed = scale(subtract(seen_rates, rates), period / 2)
    attitude = quaternion_product(attitude, from_rotation_vector(missed))
    error = quaternion_product((attitude[0], -attitude[1], -attitude[2], -attitude[3]), seen_attitude)
    kalman.samples += 1
    spans = period / ATTITUDE_TIME
    gain = max(ATTITUDE_GAIN * spans / (1 + ATTITUDE_GAIN * (spans - 1)), 1 / kalman.samples)
    correction = scale((error[1], error[2], error[3]), math.copysign(2 * gain, error[0]))
    attitude = unit_quaternion(quaternion_product(attitude, from_rotation_vector(correction)))

    midway = unit_quaternion(lerp4(before, attitude, 0.5))
    thrust = drone.thrusts[0] + drone.thrusts[1] + drone.thrusts[2] + drone.thrusts[3]
    drag = scale(hadamard(vector(nominal.drag), to_body(midway, velocity)), -1 / nominal.mass)
    forward, left, up = to_world(midway, (1.0, 0.0, 0.0)), to_world(midway, (0.0, 1.0, 0.0)), to_world(midway, UP)
    sensitivities = (
        add_scaled(scale(up, thrust / nominal.mass), vector(kalman.force_before), 1 / nominal.mass),
        scale(forward, drag[0]),
        scale(left, drag[1]),
        scale(up, drag[2]),
        rotor_drag(nominal, midway, velocity, thrust),
    )
    disturbance = vector(kalman.mean, DISTURBANCE)
    put(kalman.mean, 0, add_scaled(position, disturbance, period * period / 2))
    put(kalman.mean, FILTERED_VELOCITY, add_scaled(velocity, disturbance, period))
    _spread(kalman.covariance, sensitivities, period)
    for part in range(2):
        values, noise = (seen_velocity, VELOCITY_NOISE) if part else (seen_position, POSITION_NOISE)
        measure(kalman.mean, kalman.covariance, part * FILTERED_VELOCITY, values, noise, math.inf)
    write_state(drone.state, (vector(kalman.mean), attitude, vector(kalman.mean, FILTERED_VELOCITY), seen_rates))


@subroutine
def apply_filter(kalman: MotionFilter, body: VehicleRecord) -> None:
    """Give a copy of the nominal vehicle the mass and the drag that were found."""
    heavier = 1 / clip(kalman.mean[THRUST_FACTOR], 0.5, 2.0)
    body.mass *= heavier
    for axis in range(3):
        body.drag[axis] *= clip(kalman.mean[DRAG_FACTORS + axis], 0.0, 3.0) * heavier
