"""The way that lies ahead of a drone, and how strongly obstacles, neighbours and the ground repel it."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.internal import (
    ZERO,
    Array,
    Indices,
    Message,
    Obstacle,
    Record,
    Records,
    Vector,
    add,
    add_scaled,
    clip,
    dtype_of,
    field,
    norm,
    position_of,
    put,
    scale,
    subroutine,
    subtract,
    surface,
    vector,
    velocity_of,
)

from .clock import Aim, Pilot
from .schedule import PLACE, TICK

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
    found = surface(obstacle, point)[0]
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
