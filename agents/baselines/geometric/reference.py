"""The reference of `geometric`: a common trajectory, and a clock for each drone by which it reads that trajectory.

The trajectory suits the team's weakest vehicle. A clock's rate is called its pace. The clocks run a consensus: each
slows down while the team is behind it, so the drones wait for each other.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import add_scaled, clip, put, scale, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.course.tables import CourseTables, tau_at
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.vehicle.parameters import size_factor

from ...mpc.additions.speed_profile import (
    CORNER_SMOOTHING,
    REST_TIME,
    TICK,
    TIME_SMOOTHING,
    cruise_speed,
    level_acceleration,
    rest_to_rest_profile,
    smooth_in_time,
)
from ...policy.observations import is_under_way

MAX_ACCELERATION = 40.0  # m/s² of level acceleration that count, however strong the rotors. Half needs a tilt of 64°.

# What the default gains need of a vehicle. For one that has less, `agility` lowers them.
MOTOR_LAG = 0.05  # s
TILT_RATE = 6.0  # rad/s
TILT_ACCELERATION = 145.0  # rad/s²

# A trajectory is (ticks, drones, 13), in SI units and the world frame. These are the indices at which its parts start.
POSITION_COLUMN, VELOCITY_COLUMN, ACCELERATION_COLUMN, JERK_COLUMN, TAU_COLUMN = 0, 3, 6, 9, 12

CONSENSUS_GAIN = 2.0  # 1/s
SLACK = 0.05  # s by which the team may be late before anyone waits
GRACE = 0.5  # m of path that each drone is credited with. Near rest, a short distance would count as a long delay.
MIN_PACE = 0.1


class ControllerState(Record):
    """One drone's settings, and what it remembers from step to step."""

    agility: float = field("1")
    position_gain: float = field("1/s²")
    velocity_gain: float = field("1/s")
    tilt_gain: float = field("1/s")
    rate_gain: float = field("1/s")
    clock: float = field("s")  # the time at which it reads the trajectory
    thrusts: Array = field("N", 4)  # an estimate, because rotor thrusts are not observed
    # The rest is for the potential field.
    size: float = field("1")  # the factor on the field's lengths
    radius: float = field("m")  # of a drone
    sensing_range: float = field("m")
    cruise: float = field("1")  # the pace that the clock keeps if the team is on time. The field lowers it.
    desired_cruise: float = field("1")  # which `cruise` follows with a lag
    next_review: float = field("s")  # the time at which the offset is next chosen
    offset: Array = field("m", 2)  # from the lane: to the left, and upwards
    target: Array = field("m", 3)  # the same offset in the world frame
    detour: Array = field("m, m/s, m/s²", 3, 3)  # a smooth offset that follows `target`, and two of its derivatives


class Setpoint(Record):
    """What the position loop tracks in one step. Vectors are in the world frame."""

    is_valid: int = field("flag")  # whether the observation is finite. If not, the other fields are not set.
    clock: float = field("s")
    pace: float = field("1")  # the clock's rate
    full_velocity: Array = field("m/s", 3)  # the trajectory's, at a pace of 1
    position_error: Array = field("m", 3)  # the desired value minus the observed one
    velocity_error: Array = field("m/s", 3)
    acceleration: Array = field("m/s²", 3)
    jerk: Array = field("m/s³", 3)


CONTROLLER_STATE, SETPOINT = dtype_of(ControllerState), dtype_of(Setpoint)


Tables = tuple[Array, Indices]  # the `rows` and the `spans` of a `RaggedArray`, which holds a table for each world


class TrajectoryKey(NamedTuple):
    """All that a trajectory depends on. Worlds with the same key share one."""

    course: Course
    speed: float  # m/s
    acceleration: float  # m/s²
    time_smoothing: float  # s
    corner_smoothing: float  # m


def agility(vehicle: Vehicle) -> float:
    """Return how fast a vehicle can tilt, as a fraction of what the default gains need, up to 1."""
    # At the thrust of hovering, two rotors can gain only as much as the other two can lose.
    spare_thrust = min(vehicle.weight - 4 * vehicle.min_rotor_thrust, 4 * vehicle.max_rotor_thrust - vehicle.weight)
    tilt = spare_thrust * vehicle.arm_length / np.sqrt(2) / max(vehicle.inertia[:2]) / TILT_ACCELERATION
    jerk = tilt * MOTOR_LAG / max(vehicle.motor_time_constant, MOTOR_LAG)
    return float(min(1.0, min(vehicle.max_rates[:2]) / TILT_RATE, tilt ** (1 / 2), jerk ** (1 / 3)))


def trajectory_key(briefing: Briefing, thrust_share: float) -> TrajectoryKey:
    """Return the key of a trajectory that the team's weakest vehicle can fly, with a share of its acceleration."""
    vehicles = briefing.vehicles or [briefing.vehicle]
    acceleration = min(min(level_acceleration(each), agility(each) * MAX_ACCELERATION) for each in vehicles)
    return TrajectoryKey(
        course=briefing.course,
        speed=min(map(cruise_speed, vehicles)),
        acceleration=thrust_share * acceleration,
        time_smoothing=TIME_SMOOTHING / min(map(agility, vehicles)),
        corner_smoothing=CORNER_SMOOTHING * size_factor(vehicles),
    )


@functools.lru_cache(maxsize=16)
def make_trajectory(key: TrajectoryKey) -> Array:
    """Return each drone's position, velocity, acceleration, jerk and τ at every `TICK`, as (ticks, drones, 13)."""
    course, speed, acceleration, time_smoothing, corner_smoothing = key
    rest_time = REST_TIME * (time_smoothing / TIME_SMOOTHING)
    taus = rest_to_rest_profile(course, speed, acceleration, corner_smoothing, rest_time)
    derivatives = [smooth_in_time(course.places(taus), time_smoothing)]
    for _ in range(3):
        derivatives.append(np.gradient(derivatives[-1], TICK, axis=0))
    tau_column = np.broadcast_to(smooth_in_time(taus, time_smoothing)[:, None, None], (len(taus), course.drones, 1))
    return np.concatenate([*derivatives, tau_column], axis=-1)


@kernel
def compute_setpoints(
    observations: tuple[Any, ...],
    courses: CourseTables,
    trajectories: Tables,
    initial_states: Records[ControllerState],
    states: Records[ControllerState],
    period: float,
    setpoints: Records[Setpoint],
) -> None:
    """Fill in the `setpoints` of the observed drones, and advance their clocks by one period.

    `observations` is an `ObservationBatch` as a plain tuple. A drone whose flight begins gets its `initial_states`.
    """
    (rows, own, inbox, _), (samples, spans) = observations, trajectories
    for index in range(len(rows)):
        row, observation, setpoint = rows[index], own[index], setpoints[index]
        world, drone = row // courses.lanes.shape[1], row % courses.lanes.shape[1]
        start, end = table_bounds(spans, world)
        state, trajectory = states[row], samples[start:end]
        if observation.time == 0:
            states[row] = initial_states[row]
        setpoint.is_valid = 1 if _is_finite(observation) else 0
        if setpoint.is_valid:
            tau = tau_at(courses.knots, courses.lanes[world, drone], observation.progress)
            if observation.time == 0 and is_under_way(observation):
                state.clock = _time_at_tau(trajectory, tau)
            setpoint.clock = state.clock
            setpoint.pace = _consensus_pace(state, tau, inbox[index], courses, world, trajectory)
            _fill_setpoint(setpoint, observation, trajectory, drone)
            state.clock += setpoint.pace * period


@subroutine
def table_bounds(spans: Indices, world: int) -> tuple[int, int]:
    """Return the start and the end of one world's table among the rows of `Tables`."""
    return spans[world, 0], spans[world, 0] + spans[world, 1] + 1


@subroutine
def _consensus_pace(
    state: ControllerState, tau: float, inbox: Records[Message], courses: CourseTables, world: int, trajectory: Array
) -> float:
    """Return the clock rate that draws a drone's clock towards the mean time that its team has reached."""
    cruise = state.cruise
    reached, reports = _time_at_tau(trajectory, tau + GRACE * cruise), 1
    for slot in range(len(inbox)):
        message = inbox[slot]
        if message.heard and math.isfinite(message.progress + message.age):
            their_tau = tau_at(courses.knots, courses.lanes[world, message.id], message.progress)
            reached += _time_at_tau(trajectory, their_tau + GRACE * cruise) + cruise * message.age
            reports += 1
    return clip(cruise + CONSENSUS_GAIN * (reached / reports + cruise * SLACK - state.clock), MIN_PACE * cruise, 1.0)


@subroutine
def _fill_setpoint(setpoint: Setpoint, own: OwnObservation, trajectory: Array, drone: int) -> None:
    """Read the trajectory at `setpoint.clock`, slowed to `setpoint.pace`, and compare it with the observed state."""
    ticks, pace = min(setpoint.clock, (len(trajectory) - 1) * TICK) / TICK, setpoint.pace
    sample, since_sample = trajectory[int(ticks), drone], (ticks - int(ticks)) * TICK
    full_velocity, acceleration = vector(sample, VELOCITY_COLUMN), vector(sample, ACCELERATION_COLUMN)
    position = add_scaled(vector(sample, POSITION_COLUMN), full_velocity, since_sample)
    velocity = scale(add_scaled(full_velocity, acceleration, since_sample), pace)
    put(setpoint.full_velocity, 0, full_velocity)
    put(setpoint.position_error, 0, subtract(position, position_of(own.state)))
    put(setpoint.velocity_error, 0, subtract(velocity, velocity_of(own.state)))
    put(setpoint.acceleration, 0, scale(acceleration, pace * pace))
    put(setpoint.jerk, 0, scale(vector(sample, JERK_COLUMN), pace * pace * pace))


@subroutine
def _time_at_tau(trajectory: Array, tau: float) -> float:
    """Return the time (s) at which the trajectory passes the path parameter τ, by bisection."""
    low, high = 0, len(trajectory) - 1
    if tau >= trajectory[high, 0, TAU_COLUMN]:
        return high * TICK
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if trajectory[middle, 0, TAU_COLUMN] <= tau else (low, middle)
    start, end = trajectory[low, 0, TAU_COLUMN], trajectory[high, 0, TAU_COLUMN]
    return (low + clip((tau - start) / (end - start), 0.0, 1.0)) * TICK if tau > start else low * TICK


@subroutine
def _is_finite(own: OwnObservation) -> bool:
    total = own.time + own.progress + own.thrust_limit
    for entry in range(len(own.state)):
        total += own.state[entry]
    return math.isfinite(total)
