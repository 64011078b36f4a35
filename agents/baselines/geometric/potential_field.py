"""The way that lies ahead of a drone, and how strongly obstacles, neighbours and the ground repel it."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add, add_scaled, clip, norm, put, scale, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.obstacles.solids import Kind, Obstacle, signed_distance
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of

from .reference import LEAST_PACE, MOTION, PLACE, TAU, TICK, Aim, Pilot, Terms, make_schedule

# Lengths are for a span of 0.4 m, and shrink with a smaller one.
REVIEW, POINTS = 0.1, 80  # seconds between choices of an offset; points on the way ahead
REACH = 4.5  # the largest offset (m)
FRESH = 0.5  # seconds for which a neighbour's message says where it is
# These were found by a search in forests.
RESPONSE = 6.7  # 1/s: the triple pole by which the detour follows the offset
STRIDE, CLIMB = 0.36, 0.75  # the most that the offset moves sideways in one review (m); and up or down, as a part of it
HORIZON, FORESIGHT, MEMORY = 0.97, 0.28, 0.63  # s: the look ahead; the decay of its weight, and of a tracking error
REPULSION = 6200.0  # of a second of contact, in metres of offset
SOFTNESS, NEIGHBOUR_SOFTNESS = 0.064, 0.13  # metres in which the repulsion falls by e

WEIGHTS = REPULSION * HORIZON / POINTS * np.exp(-np.linspace(0, HORIZON, POINTS) / FORESIGHT)


class Point(Record):
    """One point of the way ahead."""

    tick: int = field("row")  # of the schedule
    position: Array = field("m", 3)  # if the offset were zero from now on
    left: Array = field("1", 3)  # the axes of the offset
    up: Array = field("1", 3)
    stride: float = field("m")  # by which the offset can have moved sideways
    near: int = field("obstacles")  # within reach


POINT = dtype_of(Point)


class Way(NamedTuple):
    """Room to work in."""

    points: Records[Point]
    slots: Indices  # (points, slots): of the obstacles within reach
    neighbours: Array  # (points, neighbours, 3): their positions


def make_way(obstacles: int, neighbours: int) -> Way:
    return Way(np.empty(POINTS, POINT), np.empty((POINTS, obstacles), np.int64), np.empty((POINTS, neighbours, 3)))


@subroutine
def distance(obstacle: Obstacle, point: Vector) -> float:
    """To its surface: 0 inside, and infinite for an empty slot or one that is not finite."""
    found = signed_distance(obstacle, point)[0]
    return max(found, 0.0) if found == found else math.inf


@subroutine
def _tick_at(time: float, ticks: int) -> int:
    return int(clip(time / TICK + 0.5, 0.0, ticks - 1.0)) if time == time else 0  # NaN must not become an index


@subroutine
def lay_out(
    points: Records[Point], pilot: Pilot, aim: Aim, schedule: Array, axes: Array, drone: int, step: float
) -> None:
    """The schedule, with what is left of the detour and of the error. The points are `step` seconds apart."""
    pole, error = pilot.agility * RESPONSE, add(vector(aim.error), vector(pilot.detour[0]))
    for index in range(POINTS):
        point, time = points[index], index * step
        point.tick = _tick_at(aim.clock + aim.pace * time, len(schedule))
        later = _tick_at(aim.clock + aim.pace * (time + 3 / pole), len(schedule))  # the detour lags by 3 / pole
        phase = pole * time
        detour = scale(vector(pilot.detour[0]), 1 + phase + phase * phase / 2)
        detour = add_scaled(detour, vector(pilot.detour[1]), time * (1 + phase))
        detour = add_scaled(detour, vector(pilot.detour[2]), time * time / 2)
        position = add_scaled(vector(schedule[point.tick, drone], PLACE), detour, math.exp(-phase))
        put(point.position, 0, add_scaled(position, error, -math.exp(-time / MEMORY)))
        put(point.left, 0, vector(axes[later, drone], 0))
        put(point.up, 0, vector(axes[later, drone], 3))
        point.stride = (1 + math.floor(time / REVIEW)) * STRIDE * pilot.size * pilot.agility


@subroutine
def place_neighbours(way: Way, inbox: Records[Message], schedule: Array) -> int:
    """Each that was heard lately keeps its present offset from the schedule. Returns their number."""
    count = 0
    for slot in range(len(inbox)):
        message = inbox[slot]
        now = add_scaled(position_of(message.state), velocity_of(message.state), message.age)
        if message.heard and message.age < FRESH and math.isfinite(norm(now)):
            offset = subtract(now, vector(schedule[way.points[0].tick, message.id], PLACE))
            for index in range(POINTS):
                place = vector(schedule[way.points[index].tick, message.id], PLACE)
                put(way.neighbours[index, count], 0, add(place, offset))
            count += 1
    return count


@subroutine
def ramp(pilot: Pilot, point: Point, left: float, up: float) -> tuple[float, float, Vector]:
    """How far the offset has come at a point, on its way to (left, up); and the same in the world frame."""
    left = pilot.offset[0] + clip(left - pilot.offset[0], -point.stride, point.stride)
    up = pilot.offset[1] + clip(up - pilot.offset[1], -CLIMB * point.stride, CLIMB * point.stride)
    return left, up, add_scaled(scale(vector(point.left), left), vector(point.up), up)


@subroutine
def repulsion(
    way: Way,
    pilot: Pilot,
    obstacles: Records[Obstacle],
    neighbours: int,
    step: float,
    left: float,
    up: float,
    most: float,
) -> float:
    """Of the way that an offset leads to. The sum is broken off once it is beyond `most`."""
    radius, hard, soft = pilot.radius, 1 / (SOFTNESS * pilot.size), 1 / (NEIGHBOUR_SOFTNESS * pilot.size)
    phase = pilot.agility * RESPONSE * step
    total, decay = 0.0, math.exp(-phase)
    first = second = third = ZERO  # the triple pole as three lags in a row, which are solved exactly over each step
    for index in range(POINTS):
        point = way.points[index]
        position = add(vector(point.position), third)
        push = math.exp((radius - max(position[2], 0.0)) * hard)
        for near in range(point.near):
            push += math.exp((radius - distance(obstacles[way.slots[index, near]], position)) * hard)
        for neighbour in range(neighbours):
            gap = norm(subtract(position, vector(way.neighbours[index, neighbour]))) - 2 * radius
            push += math.exp(-max(gap, 0.0) * soft)
        total += WEIGHTS[index] * push
        if total > most:
            break
        target = ramp(pilot, point, left, up)[2]
        a, b, c = subtract(first, target), subtract(second, target), subtract(third, target)
        first, second = add_scaled(target, a, decay), add_scaled(target, add_scaled(b, a, phase), decay)
        third = add_scaled(target, add_scaled(c, add_scaled(b, a, phase / 2), phase), decay)
    return total


# The lane attracts a drone, and obstacles, neighbours and the ground repel the way that lies ahead of it.
#
# The drone takes the sideways offset with the lowest potential. It tries a range of them, because the gradient in front
# of a wall does not point to the window.

SPAN = 0.4  # metres: the lengths here are for a vehicle of this span, and shrink with a smaller one
# The changes of offset that are tried on each axis (m). A return to the lane is tried before them.
MOVES = np.append(0, np.outer([-1, 1], [0.08, 0.18, 0.3, 0.45, 0.65, 0.9, 1.2, 1.6, 2.1, 2.8, 3.6]))
SURROUNDINGS = 20.0  # metres within which an obstacle adds to the crowd
TRUNK, MOST_BULK = 0.5, 3.0  # an obstacle wider than this radius (m) counts for more, up to this factor
WARNING = 1.0  # seconds of flight that must be within the sensing range
# These were found by a search in forests.
RELUCTANCE = 0.31  # of a metre's change, in metres of offset
SLOWEST, CROWD = 0.25, 1.6  # the pace in the densest forest; the obstacles nearby that bring it half way there
CAUTION, EASING = 0.0034, 0.41  # the slowing for the repulsion that is left; seconds in which the pace follows


def make_axes(terms: Terms) -> Array:
    """To the left of each lane and then above it, at each tick of the schedule: (ticks, drones, 6)."""
    course, taus = terms.course, make_schedule(terms)[:, 0, TAU]
    tangents = np.stack([course.tangent(drone, course.progress(drone, taus)) for drone in range(course.drones)], axis=1)
    headings = np.arctan2(tangents[..., 1], tangents[..., 0])
    left = np.stack([-np.sin(headings), np.cos(headings), 0 * headings], axis=-1)
    return np.concatenate([left, np.cross(tangents, left)], axis=-1)


@subroutine
def _bulk(obstacle: Obstacle, size: float) -> float:
    widths = max(obstacle.size[0], obstacle.size[1]) / (TRUNK * size)
    return min(widths, MOST_BULK) if widths > 1 and obstacle.kind != Kind.EMPTY else 1.0


@subroutine
def _find_near(way: Way, pilot: Pilot, obstacles: Records[Obstacle]) -> tuple[bool, bool]:
    """List the obstacles within reach of each point. Is there any, and any but a trunk too high to pass over?"""
    reach, found, low = REACH * pilot.size, False, False
    for index in range(POINTS):
        point = way.points[index]
        point.near, position = 0, vector(point.position)
        for slot in range(len(obstacles)):
            obstacle = obstacles[slot]
            if distance(obstacle, position) < reach + pilot.radius:
                way.slots[index, point.near], found = slot, True
                low = low or obstacle.kind != Kind.CYLINDER or not 2 * obstacle.size[2] > position[2] + reach
                point.near += 1
    return found, low


@subroutine
def _choose_offset(way: Way, pilot: Pilot, obstacles: Records[Obstacle], neighbours: int, step: float) -> float:
    """Move the offset towards the one of lowest potential, and return the repulsion of that."""
    found, low = _find_near(way, pilot, obstacles)
    size, now = pilot.size, (pilot.offset[0], pilot.offset[1], 0.0)
    lowest, best, left_over = math.inf, ZERO, 0.0
    for row in range(len(MOVES) + 1 if low else 1):
        up = now[1] + size * MOVES[row - 1] if row else 0.0
        for column in range(len(MOVES) + 1 if found else 0):
            offset = (now[0] + size * MOVES[column - 1] if column else 0.0, up, 0.0)
            attraction = (norm(offset) + RELUCTANCE * norm(subtract(offset, now))) / size
            if norm(offset) <= REACH * size and attraction < lowest:
                repelled = repulsion(way, pilot, obstacles, neighbours, step, offset[0], up, lowest - attraction)
                if attraction + repelled < lowest:
                    lowest, best, left_over = attraction + repelled, offset, repelled
    pilot.offset[0], pilot.offset[1], target = ramp(pilot, way.points[0], best[0], best[1])
    put(pilot.target, 0, target)
    return left_over


@subroutine
def _choose_cruise(way: Way, pilot: Pilot, obstacles: Records[Obstacle], schedule: Array, repelled: float) -> None:
    """The crowd is counted around the team's centre, so that all slow down together."""
    team, centre, crowd, speed = schedule.shape[1], ZERO, 0.0, 0.0
    for drone in range(team):
        centre = add_scaled(centre, vector(schedule[way.points[0].tick, drone], PLACE), 1 / team)
        for index in range(POINTS):
            speed = max(speed, norm(vector(schedule[way.points[index].tick, drone], MOTION)))
    for slot in range(len(obstacles)):
        nearness = 1 - distance(obstacles[slot], centre) / (SURROUNDINGS * pilot.size)
        crowd += _bulk(obstacles[slot], pilot.size) * max(nearness, 0.0)
    cruise = (1 - (1 - SLOWEST) * crowd / (crowd + CROWD)) / (1 + CAUTION * repelled)
    pilot.wanted_cruise = max(min(cruise, pilot.agility * pilot.sensing_range / WARNING / (speed + 1e-9)), LEAST_PACE)


@subroutine
def _follow(pilot: Pilot, aim: Aim, period: float) -> None:
    """Add the detour to the aim, and move it and the pace on by a period."""
    pole, easing = pilot.agility * RESPONSE, pilot.agility * (pilot.wanted_cruise - pilot.cruise) / EASING
    place, velocity, acceleration = vector(pilot.detour[0]), vector(pilot.detour[1]), vector(pilot.detour[2])
    jerk = scale(subtract(vector(pilot.target), place), pole * pole * pole)
    jerk = add_scaled(add_scaled(jerk, velocity, -3 * pole * pole), acceleration, -3 * pole)
    put(aim.error, 0, add(vector(aim.error), place))
    put(aim.slip, 0, add(vector(aim.slip), velocity))
    put(aim.acceleration, 0, add(vector(aim.acceleration), add_scaled(acceleration, vector(aim.motion), easing)))
    put(aim.jerk, 0, add(vector(aim.jerk), jerk))
    put(pilot.detour[0], 0, add_scaled(place, velocity, period))
    put(pilot.detour[1], 0, add_scaled(velocity, acceleration, period))
    put(pilot.detour[2], 0, add_scaled(acceleration, jerk, period))
    pilot.cruise += period * easing


@kernel
def avoid(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    seen: Records[Obstacle],
    schedules: Array,
    spans: Indices,
    all_axes: Array,
    axis_spans: Indices,
    pilots: Records[Pilot],
    period: float,
    aims: Records[Aim],
    way: Way,
) -> None:
    """Change the aims that were set for a clear course."""
    for index in range(len(rows)):
        world, drone = rows[index] // schedules.shape[1], rows[index] % schedules.shape[1]
        pilot, aim, obstacles = pilots[rows[index]], aims[index], seen[index]
        if not aim.known:
            continue
        if own[index].time >= pilot.due:
            pilot.due, bulk = own[index].time + REVIEW - 1e-6, 1.0
            for slot in range(len(obstacles)):
                bulk = max(bulk, _bulk(obstacles[slot], pilot.size))
            step = HORIZON * bulk / pilot.agility / (POINTS - 1)  # a wide obstacle takes longer to pass
            schedule = schedules[spans[world, 0] : spans[world, 0] + spans[world, 1] + 1]
            lay_out(way.points, pilot, aim, schedule, all_axes[axis_spans[world, 0] :], drone, step)
            repelled = _choose_offset(way, pilot, obstacles, place_neighbours(way, inbox[index], schedule), step)
            _choose_cruise(way, pilot, obstacles, schedule, repelled)
        _follow(pilot, aim, period)
