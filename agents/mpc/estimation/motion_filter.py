"""A Kalman filter for a drone's position and velocity, and for the parameters of its translational dynamics.

The parameters are the thrust per unit mass, the drag along each body axis, the growth of drag with the rotors' speed,
and a slowly changing disturbance, which is mostly the wind.
"""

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

from .actuation import HOVER_THRUST
from .covariance import DYNAMIC, measurement_update, transpose_dynamic_rows

# The indices at which the parts of the filter's state start. Vectors are in the world frame.
FILTERED_POSITION = 0  # (3,) m
FILTERED_VELOCITY = 3  # (3,) m/s
DISTURBANCE = 6  # (3,) m/s²
THRUST_FACTOR = 9  # on the nominal thrust per unit mass
DRAG_FACTORS = 10  # (3,) on the nominal drag per unit mass, along each body axis
ROTOR_DRAG = 13  # on `rotor_drag`
SIZE = 14

MIN_LOAD = 0.2  # of the hover thrust: below this, drag no longer falls with the rotors' speed


class MotionFilter(Record):
    """The state of one drone's Kalman filter."""

    mean: Array = field("m, m/s, m/s², 1", SIZE)
    covariance: Array = field("the mean's, squared", SIZE, SIZE)
    samples: int = field("steps")  # since the filter was reset
    # A known external force in the world frame. It is part of the model, so it is not estimated as a disturbance.
    force_before: Array = field("N", 3)  # its mean since the last observation
    force_ahead: Array = field("N", 3)  # its mean across the latency


MOTION_FILTER = dtype_of(MotionFilter)

POSITION_NOISE, VELOCITY_NOISE = 0.03, 0.08  # m and m/s: the standard deviations that are assumed for the sensors
INITIAL_MEAN = np.array([0.0] * THRUST_FACTOR + [1.0, 1.0, 1.0, 1.0, 0.0])
INITIAL_DEVIATION = np.array([POSITION_NOISE] * 3 + [VELOCITY_NOISE] * 3 + [0.7, 0.7, 0.3, 0.06, 0.17, 0.17, 0.17, 0.4])
# The standard deviation of the change of each entry in one second.
PROCESS_NOISE = np.array([0.0, 0.0, 0.0, 0.3, 0.3, 0.3, 1.3, 1.3, 1.3, 0.002, 0.005, 0.005, 0.005, 0.005])
ATTITUDE_GAIN = 0.08  # the fraction of the attitude error that is corrected in `ATTITUDE_TIME`, in the steady state
ATTITUDE_TIME = 0.02  # s


@subroutine
def rotor_drag(nominal: VehicleRecord, attitude: Quaternion, velocity: Vector, thrust: float) -> Vector:
    """Return the extra acceleration (m/s², world frame) if the nominal drag were proportional to the rotors' speed.

    It is zero at the thrust of hovering. `thrust` is the collective thrust (N).
    """
    excess = math.sqrt(max(thrust / HOVER_THRUST, MIN_LOAD)) - 1
    drag = hadamard(vector(nominal.drag), to_body(attitude, velocity))
    return to_world(attitude, scale(drag, -excess / nominal.mass))


@subroutine
def rotor_drag_factor(motion: MotionFilter) -> float:
    """Return the estimated factor on `rotor_drag`, within plausible bounds."""
    return clip(motion.mean[ROTOR_DRAG], -0.5, 1.5)


@subroutine
def reset_filter(motion: MotionFilter, position: Vector, velocity: Vector) -> None:
    """Start the filter at a measured position and velocity, with the nominal vehicle and no disturbance."""
    mean, covariance = motion.mean, motion.covariance
    for i in range(SIZE):
        for j in range(SIZE):
            covariance[i, j] = 0.0
        mean[i], covariance[i, i] = INITIAL_MEAN[i], INITIAL_DEVIATION[i] * INITIAL_DEVIATION[i]
    put(mean, FILTERED_POSITION, position)
    put(mean, FILTERED_VELOCITY, velocity)
    motion.samples = 1


@subroutine
def _propagate_covariance(
    covariance: Array, sensitivities: tuple[Vector, Vector, Vector, Vector, Vector], period: float
) -> None:
    """Apply P ← F P Fᵀ + Q for one period.

    `sensitivities` are the derivatives of the acceleration by the five factors from `THRUST_FACTOR` to `ROTOR_DRAG`.
    """
    for side in range(2):
        for index in range(DYNAMIC if side else SIZE):
            row = covariance[index]
            velocity, acceleration = vector(row, FILTERED_VELOCITY), vector(row, DISTURBANCE)
            for factor in (0, 1, 2, 3, 4):
                acceleration = add_scaled(acceleration, sensitivities[factor], row[THRUST_FACTOR + factor])
            put(
                row,
                FILTERED_POSITION,
                add_scaled(vector(row, FILTERED_POSITION), add_scaled(velocity, acceleration, period / 2), period),
            )
            put(row, FILTERED_VELOCITY, add_scaled(velocity, acceleration, period))
        if not side:
            transpose_dynamic_rows(covariance)
    for i in range(SIZE):
        covariance[i, i] += PROCESS_NOISE[i] * PROCESS_NOISE[i] * period


@subroutine
def correct(
    drone: Drone,
    motion: MotionFilter,
    nominal: VehicleRecord,
    last_attitude: Quaternion,
    measured: State,
    period: float,
) -> None:
    """Update the filter with a `measured` state, and replace the predicted `drone.state` by the corrected one.

    `last_attitude` is the attitude one period ago. The body rates are taken as they were measured.
    """
    position, attitude, velocity, rates = read_state(drone.state)
    measured_position, measured_attitude, measured_velocity, measured_rates = measured
    # The attitude has a complementary filter. The gyroscope is far more accurate than the model of the torques, so
    # add the rotation that it shows and the model missed. Then move a little towards the measured attitude.
    missed = scale(subtract(measured_rates, rates), period / 2)
    attitude = quaternion_product(attitude, from_rotation_vector(missed))
    error = quaternion_product((attitude[0], -attitude[1], -attitude[2], -attitude[3]), measured_attitude)
    motion.samples += 1
    intervals = period / ATTITUDE_TIME
    gain = max(ATTITUDE_GAIN * intervals / (1 + ATTITUDE_GAIN * (intervals - 1)), 1 / motion.samples)
    correction = scale((error[1], error[2], error[3]), math.copysign(2 * gain, error[0]))
    attitude = unit_quaternion(quaternion_product(attitude, from_rotation_vector(correction)))

    # The Kalman filter. The derivatives of the acceleration by the five factors are taken at the middle of the step.
    midway = unit_quaternion(lerp4(last_attitude, attitude, 0.5))
    thrust = drone.thrusts[0] + drone.thrusts[1] + drone.thrusts[2] + drone.thrusts[3]
    drag = scale(hadamard(vector(nominal.drag), to_body(midway, velocity)), -1 / nominal.mass)
    forward, left, up = to_world(midway, (1.0, 0.0, 0.0)), to_world(midway, (0.0, 1.0, 0.0)), to_world(midway, UP)
    sensitivities = (
        add_scaled(scale(up, thrust / nominal.mass), vector(motion.force_before), 1 / nominal.mass),
        scale(forward, drag[0]),
        scale(left, drag[1]),
        scale(up, drag[2]),
        rotor_drag(nominal, midway, velocity, thrust),
    )
    disturbance = vector(motion.mean, DISTURBANCE)
    put(motion.mean, FILTERED_POSITION, add_scaled(position, disturbance, period * period / 2))
    put(motion.mean, FILTERED_VELOCITY, add_scaled(velocity, disturbance, period))
    _propagate_covariance(motion.covariance, sensitivities, period)
    for part in range(2):
        values, noise = (measured_velocity, VELOCITY_NOISE) if part else (measured_position, POSITION_NOISE)
        measurement_update(motion.mean, motion.covariance, part * FILTERED_VELOCITY, values, noise, math.inf)
    position, velocity = vector(motion.mean, FILTERED_POSITION), vector(motion.mean, FILTERED_VELOCITY)
    write_state(drone.state, (position, attitude, velocity, measured_rates))


@subroutine
def apply_filter(motion: MotionFilter, vehicle: VehicleRecord) -> None:
    """Change a copy of the nominal vehicle to have the estimated mass and drag."""
    mass_factor = 1 / clip(motion.mean[THRUST_FACTOR], 0.5, 2.0)
    vehicle.mass *= mass_factor
    for axis in range(3):
        vehicle.drag[axis] *= clip(motion.mean[DRAG_FACTORS + axis], 0.0, 3.0) * mass_factor
