"""Obstacle avoidance for `geometric`, by an artificial potential field.

The lane attracts a drone, while obstacles, neighbours and the ground repel the path that is predicted for it. The drone
takes the offset from its lane that has the lowest potential. It tries a grid of offsets and does not follow the
gradient, because in front of a wall the gradient does not point to the window.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add, add_scaled, clip, norm, put, scale, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import Message
from ffmpcc_env.obstacles.solids import Kind, Obstacle, signed_distance
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of

from ...mpc.additions.speed_profile import TICK
from .reference import (
    MIN_PACE,
    POSITION_COLUMN,
    TAU_COLUMN,
    VELOCITY_COLUMN,
    ControllerState,
    Setpoint,
    Tables,
    TrajectoryKey,
    make_trajectory,
    table_bounds,
)

SPAN = 0.4  # m: the lengths here are for a vehicle of this span, and shrink with a smaller one
REVIEW_PERIOD = 0.1  # s between two choices of the offset
POINTS = 80  # on the predicted path
MAX_OFFSET = 4.5  # m
MAX_AGE = 0.5  # s for which a neighbour's message is used
# The changes of offset that are tried on each axis (m). A return to the lane is tried before them.
MOVES = np.append(0, np.outer([-1, 1], [0.08, 0.18, 0.3, 0.45, 0.65, 0.9, 1.2, 1.6, 2.1, 2.8, 3.6]))
CROWD_RANGE = 20.0  # m within which an obstacle adds to the crowd that slows the team
TRUNK_RADIUS = 0.5  # m: a wider obstacle counts as several
MAX_BULK = 3.0  # and as this many at most
WARNING_TIME = 1.0  # s of flight that must lie within the sensing range

# These were found by a search, with flights through forests.
DETOUR_POLE = 6.7  # 1/s: the triple pole with which the detour follows the offset
MAX_SHIFT = 0.36  # m by which the offset may move sideways in one review
VERTICAL_SHARE = 0.75  # of that, by which it may move up or down
HORIZON = 0.97  # s: the duration of the predicted path
DISCOUNT_TIME = 0.28  # s: the time constant with which the weight of later points falls
ERROR_DECAY_TIME = 0.63  # s: the time constant with which a tracking error is expected to die away
REPULSION = 6200.0  # the potential of one second of contact. The potential of one metre of offset is 1.
SOFTNESS = 0.064  # m over which the repulsion of an obstacle falls by a factor of e
NEIGHBOUR_SOFTNESS = 0.13  # m: the same for a neighbour
CHANGE_PENALTY = 0.31  # the potential of changing the offset by one metre
MIN_CRUISE = 0.25  # the cruise pace in the densest forest
HALF_CROWD = 1.6  # the crowd of obstacles that brings the pace half way down to that
CAUTION = 0.0034  # how much the repulsion of the chosen offset slows the drone
CRUISE_LAG = 0.41  # s: the time constant with which the pace follows

WEIGHTS = REPULSION * HORIZON / POINTS * np.exp(-np.linspace(0, HORIZON, POINTS) / DISCOUNT_TIME)


class Point(Record):
    """One point of a drone's predicted path."""

    tick: int = field("row")  # of the trajectory
    position: Array = field("m", 3)  # if the offset were zero from now on
    left: Array = field("1", 3)  # the two axes of the offset, in the world frame
    up: Array = field("1", 3)
    max_shift: float = field("m")  # how far the offset can have moved sideways by then
    near: int = field("obstacles")  # how many some offset could reach


POINT = dtype_of(Point)


class Lookahead(NamedTuple):
    """The workspace for one drone's predicted path and its surroundings."""

    points: Records[Point]
    slots: Indices  # (points, slots): the indices of the obstacles near each point
    neighbours: Array  # (points, neighbours, 3): the neighbours' predicted positions


def make_lookahead(obstacles: int, neighbours: int) -> Lookahead:
    """Allocate a workspace for these numbers of obstacle slots and of neighbours."""
    return Lookahead(
        np.empty(POINTS, POINT), np.empty((POINTS, obstacles), np.int64), np.empty((POINTS, neighbours, 3))
    )


def make_axes(key: TrajectoryKey) -> Array:
    """Return the unit vectors to the left of each lane and above it, at each trajectory sample: (ticks, drones, 6)."""
    course, taus = key.course, make_trajectory(key)[:, 0, TAU_COLUMN]
    tangents = np.stack([course.tangent(drone, course.progress(drone, taus)) for drone in range(course.drones)], axis=1)
    headings = np.arctan2(tangents[..., 1], tangents[..., 0])
    left = np.stack([-np.sin(headings), np.cos(headings), 0 * headings], axis=-1)
    return np.concatenate([left, np.cross(tangents, left)], axis=-1)


@kernel
def avoid_obstacles(
    observations: tuple[Any, ...],
    trajectories: Tables,
    axes: Tables,
    states: Records[ControllerState],
    period: float,
    setpoints: Records[Setpoint],
    lookahead: Lookahead,
) -> None:
    """Change the setpoints, which were computed for a clear course. The offset is chosen anew every `REVIEW_PERIOD`.

    `observations` is an `ObservationBatch` as a plain tuple, and `axes` has the result of `make_axes` for each world.
    """
    rows, own, inbox, sightings = observations
    (samples, spans), (axis_samples, axis_spans) = trajectories, axes
    team = samples.shape[1]
    for index in range(len(rows)):
        world, drone = rows[index] // team, rows[index] % team
        state, setpoint, obstacles = states[rows[index]], setpoints[index], sightings[index]
        if not setpoint.is_valid:
            continue
        if own[index].time >= state.next_review:
            state.next_review, bulk = own[index].time + REVIEW_PERIOD - 1e-6, 1.0
            for slot in range(len(obstacles)):
                bulk = max(bulk, _bulk(obstacles[slot], state.size))
            step = HORIZON * bulk / state.agility / (POINTS - 1)  # a wide obstacle takes longer to pass
            (start, end), (axis_start, axis_end) = table_bounds(spans, world), table_bounds(axis_spans, world)
            trajectory, lane_axes = samples[start:end], axis_samples[axis_start:axis_end]
            _predict_path(lookahead.points, state, setpoint, trajectory, lane_axes, drone, step)
            neighbours = _predict_neighbours(lookahead, inbox[index], trajectory)
            repelled = _choose_offset(lookahead, state, obstacles, neighbours, step)
            _choose_cruise(lookahead, state, obstacles, trajectory, repelled)
        _apply_detour(state, setpoint, period)


@subroutine
def _predict_path(
    points: Records[Point],
    state: ControllerState,
    setpoint: Setpoint,
    trajectory: Array,
    axes: Array,
    drone: int,
    step: float,
) -> None:
    """Fill in the points, `step` seconds apart: the trajectory, plus the present detour and error as they die away."""
    pole, position_error = state.agility * DETOUR_POLE, add(vector(setpoint.position_error), vector(state.detour[0]))
    for index in range(POINTS):
        point, time = points[index], index * step
        point.tick = _tick_at(setpoint.clock + setpoint.pace * time, len(trajectory))
        # The detour lags the offset by 3 / pole, so the offset's axes are those of a later point.
        later = _tick_at(setpoint.clock + setpoint.pace * (time + 3 / pole), len(trajectory))
        phase = pole * time
        detour = scale(vector(state.detour[0]), 1 + phase + phase * phase / 2)
        detour = add_scaled(detour, vector(state.detour[1]), time * (1 + phase))
        detour = add_scaled(detour, vector(state.detour[2]), time * time / 2)
        position = add_scaled(vector(trajectory[point.tick, drone], POSITION_COLUMN), detour, math.exp(-phase))
        put(point.position, 0, add_scaled(position, position_error, -math.exp(-time / ERROR_DECAY_TIME)))
        put(point.left, 0, vector(axes[later, drone], 0))
        put(point.up, 0, vector(axes[later, drone], 3))
        point.max_shift = (1 + math.floor(time / REVIEW_PERIOD)) * MAX_SHIFT * state.size * state.agility


@subroutine
def _predict_neighbours(lookahead: Lookahead, inbox: Records[Message], trajectory: Array) -> int:
    """Write the predicted positions of the recently heard neighbours into `lookahead`, and return their number.

    Each is assumed to keep its present offset from its trajectory.
    """
    count = 0
    for slot in range(len(inbox)):
        message = inbox[slot]
        now = add_scaled(position_of(message.state), velocity_of(message.state), message.age)
        if message.heard and message.age < MAX_AGE and math.isfinite(norm(now)):
            offset = subtract(now, vector(trajectory[lookahead.points[0].tick, message.id], POSITION_COLUMN))
            for index in range(POINTS):
                nominal = vector(trajectory[lookahead.points[index].tick, message.id], POSITION_COLUMN)
                put(lookahead.neighbours[index, count], 0, add(nominal, offset))
            count += 1
    return count


@subroutine
def _choose_offset(
    lookahead: Lookahead, state: ControllerState, obstacles: Records[Obstacle], neighbours: int, step: float
) -> float:
    """Move the offset towards the candidate with the lowest potential, and return that candidate's repulsion.

    `neighbours` is how many neighbours `lookahead` holds, and `step` is the time between its points (s).
    """
    found, any_low = _find_near(lookahead, state, obstacles)
    size, now = state.size, (state.offset[0], state.offset[1], 0.0)
    lowest, best, best_repulsion = math.inf, ZERO, 0.0
    for row in range(len(MOVES) + 1 if any_low else 1):
        up = now[1] + size * MOVES[row - 1] if row else 0.0
        for column in range(len(MOVES) + 1 if found else 0):
            offset = (now[0] + size * MOVES[column - 1] if column else 0.0, up, 0.0)
            attraction = (norm(offset) + CHANGE_PENALTY * norm(subtract(offset, now))) / size
            if norm(offset) <= MAX_OFFSET * size and attraction < lowest:
                repelled = _repulsion(lookahead, state, obstacles, neighbours, step, offset[0], up, lowest - attraction)
                if attraction + repelled < lowest:
                    lowest, best, best_repulsion = attraction + repelled, offset, repelled
    state.offset[0], state.offset[1], target = _ramp_offset(state, lookahead.points[0], best[0], best[1])
    put(state.target, 0, target)
    return best_repulsion


@subroutine
def _find_near(lookahead: Lookahead, state: ControllerState, obstacles: Records[Obstacle]) -> tuple[bool, bool]:
    """List the obstacles that some offset could reach from each point.

    Return whether there is any, and whether there is any that might be passed above or below. That is every obstacle
    except a cylinder that is too tall.
    """
    reach, found, any_low = MAX_OFFSET * state.size, False, False
    for index in range(POINTS):
        point = lookahead.points[index]
        point.near, position = 0, vector(point.position)
        for slot in range(len(obstacles)):
            obstacle = obstacles[slot]
            if _distance(obstacle, position) < reach + state.radius:
                lookahead.slots[index, point.near], found = slot, True
                any_low = any_low or obstacle.kind != Kind.CYLINDER or not 2 * obstacle.size[2] > position[2] + reach
                point.near += 1
    return found, any_low


@subroutine
def _repulsion(
    lookahead: Lookahead,
    state: ControllerState,
    obstacles: Records[Obstacle],
    neighbours: int,
    step: float,
    left: float,
    up: float,
    cutoff: float,
) -> float:
    """Return the repulsive potential of the path that the offset (`left`, `up`) leads to.

    `neighbours` and `step` are as in `_choose_offset`. The sum stops early once it exceeds `cutoff`.
    """
    radius = state.radius
    obstacle_steepness = 1 / (SOFTNESS * state.size)
    neighbour_steepness = 1 / (NEIGHBOUR_SOFTNESS * state.size)
    phase = state.agility * DETOUR_POLE * step
    total, decay = 0.0, math.exp(-phase)
    first = second = third = ZERO  # the triple pole as three first-order lags, integrated exactly over each step
    for index in range(POINTS):
        point = lookahead.points[index]
        position = add(vector(point.position), third)
        push = math.exp((radius - max(position[2], 0.0)) * obstacle_steepness)  # from the ground
        for near in range(point.near):
            distance = _distance(obstacles[lookahead.slots[index, near]], position)
            push += math.exp((radius - distance) * obstacle_steepness)
        for neighbour in range(neighbours):
            gap = norm(subtract(position, vector(lookahead.neighbours[index, neighbour]))) - 2 * radius
            push += math.exp(-max(gap, 0.0) * neighbour_steepness)
        total += WEIGHTS[index] * push
        if total > cutoff:
            break
        target = _ramp_offset(state, point, left, up)[2]
        a, b, c = subtract(first, target), subtract(second, target), subtract(third, target)
        first, second = add_scaled(target, a, decay), add_scaled(target, add_scaled(b, a, phase), decay)
        third = add_scaled(target, add_scaled(c, add_scaled(b, a, phase / 2), phase), decay)
    return total


@subroutine
def _ramp_offset(state: ControllerState, point: Point, left: float, up: float) -> tuple[float, float, Vector]:
    """Return how far the offset can have moved towards (`left`, `up`) by the time of `point`.

    The result is the offset to the left, the offset upwards, and the same offset as a vector in the world frame (m).
    """
    left = state.offset[0] + clip(left - state.offset[0], -point.max_shift, point.max_shift)
    max_climb = VERTICAL_SHARE * point.max_shift
    up = state.offset[1] + clip(up - state.offset[1], -max_climb, max_climb)
    return left, up, add_scaled(scale(vector(point.left), left), vector(point.up), up)


@subroutine
def _choose_cruise(
    lookahead: Lookahead, state: ControllerState, obstacles: Records[Obstacle], trajectory: Array, repelled: float
) -> None:
    """Choose the desired pace from the crowd of obstacles, the remaining repulsion and the sensing range.

    The crowd is a weighted count of the obstacles around the team's centre, so that all the drones slow down together.
    `repelled` is the repulsive potential of the chosen offset.
    """
    team, centre, crowd, speed = trajectory.shape[1], ZERO, 0.0, 0.0
    for drone in range(team):
        centre = add_scaled(centre, vector(trajectory[lookahead.points[0].tick, drone], POSITION_COLUMN), 1 / team)
        for index in range(POINTS):
            speed = max(speed, norm(vector(trajectory[lookahead.points[index].tick, drone], VELOCITY_COLUMN)))
    for slot in range(len(obstacles)):
        nearness = 1 - _distance(obstacles[slot], centre) / (CROWD_RANGE * state.size)
        crowd += _bulk(obstacles[slot], state.size) * max(nearness, 0.0)
    cruise = (1 - (1 - MIN_CRUISE) * crowd / (crowd + HALF_CROWD)) / (1 + CAUTION * repelled)
    within_sight = state.agility * state.sensing_range / WARNING_TIME / (speed + 1e-9)
    state.desired_cruise = max(min(cruise, within_sight), MIN_PACE)


@subroutine
def _apply_detour(state: ControllerState, setpoint: Setpoint, period: float) -> None:
    """Add the detour to the setpoint, and advance the detour and the cruise pace by one period."""
    pole, cruise_rate = state.agility * DETOUR_POLE, state.agility * (state.desired_cruise - state.cruise) / CRUISE_LAG
    position, velocity, acceleration = vector(state.detour[0]), vector(state.detour[1]), vector(state.detour[2])
    jerk = scale(subtract(vector(state.target), position), pole * pole * pole)
    jerk = add_scaled(add_scaled(jerk, velocity, -3 * pole * pole), acceleration, -3 * pole)
    put(setpoint.position_error, 0, add(vector(setpoint.position_error), position))
    put(setpoint.velocity_error, 0, add(vector(setpoint.velocity_error), velocity))
    put(
        setpoint.acceleration,
        0,
        add(vector(setpoint.acceleration), add_scaled(acceleration, vector(setpoint.full_velocity), cruise_rate)),
    )
    put(setpoint.jerk, 0, add(vector(setpoint.jerk), jerk))
    put(state.detour[0], 0, add_scaled(position, velocity, period))
    put(state.detour[1], 0, add_scaled(velocity, acceleration, period))
    put(state.detour[2], 0, add_scaled(acceleration, jerk, period))
    state.cruise += period * cruise_rate


@subroutine
def _bulk(obstacle: Obstacle, size: float) -> float:
    """Return how many tree trunks an obstacle counts as, from 1 to `MAX_BULK`. `size` is `ControllerState.size`."""
    widths = max(obstacle.size[0], obstacle.size[1]) / (TRUNK_RADIUS * size)
    return min(widths, MAX_BULK) if widths > 1 and obstacle.kind != Kind.EMPTY else 1.0


@subroutine
def _distance(obstacle: Obstacle, point: Vector) -> float:
    """Return the distance to an obstacle's surface (m): 0 inside it, and infinite for an empty slot or for NaN."""
    found = signed_distance(obstacle, point)[0]
    return max(found, 0.0) if found == found else math.inf


@subroutine
def _tick_at(time: float, ticks: int) -> int:
    """Return the row of a trajectory of `ticks` rows that is nearest to a time (s)."""
    return int(clip(time / TICK + 0.5, 0.0, ticks - 1.0)) if time == time else 0  # NaN must not become an index
