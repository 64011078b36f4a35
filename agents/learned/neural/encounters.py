"""Computing the networks' inputs for encounters: the obstacles and neighbours that a drone is going to pass closely.

The drone's trajectory is predicted as its lane plus its present tracking errors, which fade with time. An encounter is
described at the closest approach of that trajectory.

The side on which to pass each obstacle is chosen here by search, and not learned. A gradient cannot teach it, because
every small change towards the other side makes the collision worse. For one obstacle the nearer side is best. For
several, the nearer sides may form a slalom that no drone can fly. So every combination of sides is tried for the
nearest few, and the one with the least estimated effort is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    ZERO,
    Vector,
    add_scaled,
    cross,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    rotate_z,
    scale,
    subtract,
    unit,
    vector,
)
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import Message
from ffmpcc_env.obstacles.solids import Kind, Obstacle, signed_distance

from .features import message_weight, preview_speed, sender_motion
from .inputs import ENCOUNTER_INPUTS, EncounterInputs, as_rows
from .lane_table import PLACE, SLOPE, LaneTable, lane_at
from .memory import MAX_SIDE_CHOICES, DroneMemory, from_path_frame, to_path_frame, tracking_errors

# Finding encounters. The gaps, and `CLOSING_MARGIN`, are multiplied by the vehicles' size factor.
TIMES = np.array([0.0, 0.06, 0.14, 0.24, 0.36, 0.5, 0.66, 0.84, 1.05, 1.3])  # s: of a predicted trajectory's points
NEIGHBOUR_POINTS = 7  # a neighbour is predicted for only this many of those times
OBSTACLE_RANGE, NEIGHBOUR_RANGE = 1.3, 0.7  # m: a closest approach with a smaller gap is an encounter
MAX_OBSTACLES = 10  # the most encounters with obstacles for one drone
CLOSING_MARGIN = 6.0  # m/s: how much faster than its present relative velocity a neighbour is assumed able to close in
BOX_ITERATIONS = 3  # of the alternating projections between a trajectory and a box
COMFORTABLE_GAP = 0.5  # m: the gap at which an encounter's urgency is zero
TIME_OFFSET = 0.25  # s: added to the time until an encounter, which keeps its imminence and urgency finite

# The effort of a choice of sides.
PASSING_GAP = 0.25  # m: the gap that a swerve is assumed to keep, times the size factor
SWERVE_TIME_OFFSET = 0.1  # s: added to the time until an obstacle
SLALOM_TIME_OFFSET = 0.04  # s: added to the time between two obstacles
SLALOM_WEIGHT = 3.0  # of a swerve between two obstacles, which leaves no room for error
LANE_WEIGHT = 0.6  # 1/s³: of the squared distance from the lane
HYSTERESIS = 0.7  # the sides change only if the effort falls below this fraction of that with the present sides

Approach = tuple[float, Vector, float]  # at a closest approach: the distance (m), the unit normal, and the time (s)


class Encounters(NamedTuple):
    """The encounters that the networks read in one step: a row for each, ordered by drone."""

    inputs: Array  # `EncounterInputs`, as (encounters, columns)
    drones: Indices  # indices into the `rows` of this step


# Closest approaches.


@subroutine
def error_persistence(time: float) -> tuple[float, float]:
    """Return the factors on the present position error and velocity error (s) in the position error `time` s ahead."""
    return 1 / (1 + time), time / (1 + 3 * time)


@subroutine
def _predicted_error(position_error: Vector, velocity_error: Vector, time: float) -> Vector:
    """Return the position error that a drone is predicted to have `time` seconds ahead."""
    position_factor, velocity_factor = error_persistence(time)
    return add_scaled(scale(position_error, position_factor), velocity_error, velocity_factor)


@subroutine
def _nearest_point(trajectory: Array, points: int, target: Vector, horizontal: bool) -> tuple[Vector, Vector, float]:
    """Return the point of a trajectory that is nearest to `target`, its segment (end minus start), and its time (s).

    The trajectory is the polyline through its first `points` rows. With `horizontal`, heights are ignored.
    """
    least, best, best_fraction, z_weight = math.inf, 0, 0.0, 0.0 if horizontal else 1.0
    x, y, z = subtract(vector(trajectory[0]), target)
    start = (x, y, z_weight * z)
    for k in range(points - 1):
        x, y, z = subtract(vector(trajectory[k + 1]), target)
        end = (x, y, z_weight * z)
        fraction = nearest_on_segment(start, end, ZERO)
        offset = lerp(start, end, fraction)
        if dot(offset, offset) < least:
            least, best, best_fraction = dot(offset, offset), k, fraction
        start = end
    start, end = vector(trajectory[best]), vector(trajectory[best + 1])
    time = TIMES[best] + best_fraction * (TIMES[best + 1] - TIMES[best])
    return lerp(start, end, best_fraction), subtract(end, start), time


@subroutine
def _exit_from_box(box: Obstacle, point: Vector, direction: Vector) -> tuple[float, Vector]:
    """Return the signed distance and the normal of the easiest way round a box that a trajectory goes through.

    The nearest face may be the front or the back, which is no way round. So the candidates are the box's left, right,
    top and bottom as seen along the `direction` of flight, unless that would lead below the ground.
    """
    left, cosine, sine = unit(cross(UP, direction), (0.0, 1.0, 0.0)), math.cos(box.yaw), math.sin(box.yaw)
    above = unit(cross(direction, left), UP)
    best, normal = -math.inf, left
    for side in (left, scale(left, -1.0), above, scale(above, -1.0)):
        x, y, z = rotate_z(side, cosine, -sine)
        extent = abs(x) * box.size[0] + abs(y) * box.size[1] + abs(z) * box.size[2]
        distance = dot(side, subtract(point, vector(box.position))) - extent
        if distance > best and point[2] - distance * side[2] > 0:
            best, normal = distance, side
    return best, normal


@subroutine
def _obstacle_approach(obstacle: Obstacle, trajectory: Array) -> Approach:
    """Return the distance (m), unit normal and time (s) of a trajectory's closest approach to an obstacle's surface."""
    points = len(trajectory)
    point, segment, time = _nearest_point(trajectory, points, vector(obstacle.position), obstacle.kind != Kind.SPHERE)
    distance, normal = signed_distance(obstacle, point)
    if obstacle.kind == Kind.BOX:
        for _ in range(BOX_ITERATIONS):
            if distance > 0:
                point, segment, time = _nearest_point(trajectory, points, add_scaled(point, normal, -distance), False)
                distance, normal = signed_distance(obstacle, point)
        if distance < 0.01:
            distance, normal = _exit_from_box(obstacle, point, segment)
    return distance, normal, time


@subroutine
def _neighbour_approach(
    memory: DroneMemory, message: Message, table: LaneTable, trajectory: Array, relative: Array
) -> Approach:
    """Return a trajectory's closest approach to a neighbour's centre. The distance is infinite if it is out of reach.

    The neighbour is predicted in the same way as the drone itself. `relative` is scratch space for the difference of
    the two trajectories.
    """
    position, velocity = sender_motion(message, memory.latency)
    closing_speed = norm(subtract(velocity, vector(memory.velocity))) + CLOSING_MARGIN * memory.size_factor
    reach = 2 * memory.radius + closing_speed * TIMES[NEIGHBOUR_POINTS - 1]
    if not norm(subtract(position, vector(memory.position))) < reach:
        return math.inf, UP, 0.0
    position_error = subtract(position, lane_at(table, message.id, PLACE, memory.tau))
    velocity_error = add_scaled(velocity, lane_at(table, message.id, SLOPE, memory.tau), -memory.tau_speed)
    for k in range(NEIGHBOUR_POINTS):
        place = lane_at(table, message.id, PLACE, memory.tau + preview_speed(memory) * TIMES[k])
        error = _predicted_error(position_error, velocity_error, TIMES[k])
        put(relative[k], 0, subtract(subtract(vector(trajectory[k]), place), error))
    point, segment, time = _nearest_point(relative, NEIGHBOUR_POINTS, ZERO, False)
    to_the_right = unit(cross(segment, UP), from_path_frame(memory, (0.0, -1.0, 0.0)))  # for an exact collision course
    return norm(point), unit(point, to_the_right), time


@subroutine
def _fill_encounter(
    inputs: EncounterInputs, memory: DroneMemory, errors: tuple[Vector, Vector], approach: Approach, is_neighbour: bool
) -> bool:
    """Fill in all the inputs but imminence and urgency. Return whether the approach is close enough to count.

    `errors` holds the drone's position error and velocity error, from `tracking_errors`.
    """
    (position_error, velocity_error), (distance, normal, time) = errors, approach
    inputs.gap = distance - (2 if is_neighbour else 1) * memory.radius
    inputs.lane_gap = inputs.gap - dot(normal, _predicted_error(position_error, velocity_error, time))
    inputs.time, inputs.speed = time, preview_speed(memory)
    inputs.radius, inputs.is_neighbour = memory.radius, is_neighbour
    inputs.normal_velocity = dot(normal, velocity_error)
    inputs.normal_tilt = dot(normal, vector(memory.thrust_axis))
    put(inputs.normal, 0, to_path_frame(memory, normal))
    largest_gap = (NEIGHBOUR_RANGE if is_neighbour else OBSTACLE_RANGE) * memory.size_factor
    return math.isfinite(inputs.lane_gap) and min(inputs.gap, inputs.lane_gap) < largest_gap


# The choice of sides. An obstacle's `width` (m) is its diameter plus the drone's: the distance between passing it on
# one side and on the other, both with no gap. A box has an infinite width, so its side never changes.


@subroutine
def _gap_on_side(gap: float, width: float, flipped: int) -> float:
    """Return `gap` itself, or if `flipped`, the gap that the same trajectory has for passing on the other side.

    `width` is the obstacle's diameter plus the drone's (m).
    """
    return -gap - width if flipped else gap


@subroutine
def _effort(encounters: Records[EncounterInputs], widths: Array, flips: int, wanted_gap: float, bound: float) -> float:
    """Estimate the integral of the squared acceleration (m²/s³) that passing some obstacles on given sides takes.

    Bit i of `flips` is set to pass obstacle i on its other side. Once the effort exceeds `bound`, the terms for pairs
    of obstacles are skipped, and the result is only a lower bound.
    """
    effort = 0.0
    for i in range(len(encounters)):
        one, one_flipped = encounters[i], flips >> i & 1
        swerve = max(wanted_gap - _gap_on_side(one.gap, widths[i], one_flipped), 0.0)
        lane_gap = _gap_on_side(one.lane_gap, widths[i], one_flipped)
        effort += swerve**2 / (one.time + SWERVE_TIME_OFFSET) ** 3
        effort += LANE_WEIGHT * max(wanted_gap - lane_gap, 0.0) ** 2
        for j in range(i if effort < bound else 0):
            other, other_flipped = encounters[j], flips >> j & 1
            alignment = dot(vector(one.normal), vector(other.normal)) * (1 if one_flipped == other_flipped else -1)
            if alignment < -0.5:  # opposite sides: the drone must cross over between the two
                corridor = lane_gap + _gap_on_side(other.lane_gap, widths[j], other_flipped)
                speed = max(2 * wanted_gap - corridor, 0.0) / (abs(one.time - other.time) + SLALOM_TIME_OFFSET)
                effort += SLALOM_WEIGHT * speed**2 / (min(one.time, other.time) + SWERVE_TIME_OFFSET)
    return effort


@subroutine
def _flip_side(encounter: EncounterInputs, width: float) -> None:
    """Change an encounter's inputs to describe passing the obstacle on its other side."""
    encounter.gap = _gap_on_side(encounter.gap, width, 1)
    encounter.lane_gap = _gap_on_side(encounter.lane_gap, width, 1)
    encounter.normal_velocity, encounter.normal_tilt = -encounter.normal_velocity, -encounter.normal_tilt
    put(encounter.normal, 0, scale(vector(encounter.normal), -1.0))


@subroutine
def _choose_sides(encounters: Records[EncounterInputs], widths: Array, ids: Array, memory: DroneMemory) -> None:
    """Flip the encounters with obstacles that are better passed on their far side, and remember the sides.

    For each encounter, `widths` has the obstacle's diameter plus the drone's (m), and `ids` has the obstacle's id.
    """
    count, wanted_gap = min(len(encounters), MAX_SIDE_CHOICES), PASSING_GAP * memory.size_factor
    # Start from the sides that were chosen at the last step.
    for i in range(count if memory.sides_chosen else 0):
        for j in range(memory.sides_chosen):
            same_obstacle = ids[i] == memory.obstacle_ids[j] and widths[i] < math.inf
            if same_obstacle and dot(vector(encounters[i].normal), vector(memory.sides[j])) < -0.5:
                _flip_side(encounters[i], widths[i])
    best_flips, least = 0, HYSTERESIS * _effort(encounters, widths, 0, wanted_gap, math.inf)
    for flips in range(1, 1 << count if least > 0 else 0):
        effort = _effort(encounters, widths, flips, wanted_gap, least)
        if effort < least:
            best_flips, least = flips, effort
    for i in range(count):
        if best_flips >> i & 1:
            _flip_side(encounters[i], widths[i])
        memory.obstacle_ids[i] = ids[i]
        put(memory.sides[i], 0, vector(encounters[i].normal))
    memory.sides_chosen = count


# All the encounters of a step.


@kernel
def _compute_encounter_inputs(
    rows: Indices,
    inbox: Records[Message],
    obstacles: Records[Obstacle],
    memories: Records[DroneMemory],
    tables: Array,
    inputs: Records[EncounterInputs],
    drones: Indices,
) -> int:
    """Fill `inputs` and `drones` from their start, and return the number of encounters."""
    count, trajectory, relative = 0, np.empty((len(TIMES), 3)), np.empty((NEIGHBOUR_POINTS, 3))
    widths, ids = np.empty(MAX_OBSTACLES), np.empty(MAX_OBSTACLES)
    for index in range(len(rows)):
        memory, first = memories[rows[index]], count
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        errors = tracking_errors(memory, table)
        for k in range(len(TIMES)):
            place = lane_at(table, memory.drone, PLACE, memory.tau + preview_speed(memory) * TIMES[k])
            put(trajectory[k], 0, add_scaled(place, _predicted_error(errors[0], errors[1], TIMES[k]), 1.0))

        for slot in range(inbox.shape[1]):
            if message_weight(inbox[index, slot]) > 0.5:
                approach = _neighbour_approach(memory, inbox[index, slot], table, trajectory, relative)
                if approach[0] < math.inf and _fill_encounter(inputs[count], memory, errors, approach, True):
                    drones[count], count = index, count + 1

        first_obstacle = count
        for slot in range(obstacles.shape[1]):
            obstacle, found = obstacles[index, slot], count - first_obstacle
            if found == MAX_OBSTACLES or obstacle.kind == Kind.EMPTY:
                break
            if _fill_encounter(inputs[count], memory, errors, _obstacle_approach(obstacle, trajectory), False):
                widths[found] = math.inf if obstacle.kind == Kind.BOX else 2 * (obstacle.size[0] + memory.radius)
                ids[found], drones[count], count = obstacle.id, index, count + 1
        _choose_sides(inputs[first_obstacle:count], widths, ids, memory)

        for entry in range(first, count):
            encounter = inputs[entry]
            time_left = encounter.time + TIME_OFFSET
            encounter.imminence = TIME_OFFSET / time_left
            encounter.urgency = max(COMFORTABLE_GAP * memory.size_factor - encounter.gap, 0.0) / time_left**2
    return count


def encounter_inputs(
    rows: Indices, inbox: Records[Message], obstacles: Records[Obstacle], memories: Records[DroneMemory], tables: Array
) -> Encounters:
    """Return some drones' predicted close passes, and store in their `memories` on which side to pass each obstacle.

    `inbox` and `obstacles` have the shape (rows, slots), and `tables` holds the lane tables of all the worlds.
    """
    capacity = inbox.size + MAX_OBSTACLES * len(rows)
    inputs, drones = np.empty(capacity, ENCOUNTER_INPUTS), np.empty(capacity, np.int64)
    count = _compute_encounter_inputs(rows, inbox, obstacles, memories, tables, inputs, drones)
    return Encounters(as_rows(inputs[:count]).copy(), drones[:count].copy())  # training keeps them, so free the rest
