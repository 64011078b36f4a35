"""Where a path first comes too near to an obstacle, and the sides on which it could pass."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    Vector,
    add,
    add_scaled,
    cross,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    scale,
    subtract,
    unit,
    vector,
)
from ffmpcc_env.core.records import Records
from ffmpcc_env.obstacles.solids import OBSTACLE_SLOTS, Kind, Obstacle, signed_distance

from .offsets import (
    CONSTRAINT,
    MOST_CONSTRAINTS,
    TICKS,
    Constraint,
    Responses,
    add_pushes,
    sample_at,
    set_free,
    solve,
    split_time,
)

SIDES = 6  # the most that an obstacle has
HALVINGS = 6  # of a segment, in the search for its nearest point to a box
HEAD_ON = 0.8  # the cosine between the path and a face's normal, above which the face is no side to pass on


@subroutine
def closest_on_segment(obstacle: Obstacle, start: Vector, end: Vector) -> float:
    """The part of a segment at which it is nearest to an obstacle. A cylinder counts as endless."""
    centre = vector(obstacle.position)
    if obstacle.kind == Kind.SPHERE:
        return nearest_on_segment(start, end, centre)
    if obstacle.kind == Kind.CYLINDER:
        return nearest_on_segment((start[0], start[1], 0.0), (end[0], end[1], 0.0), (centre[0], centre[1], 0.0))
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):  # the distance is convex, and the normal is its gradient
        middle = (low + high) / 2
        nearing = dot(signed_distance(obstacle, lerp(start, end, middle))[1], subtract(end, start)) < 0
        low, high = (middle, high) if nearing else (low, middle)
    return (low + high) / 2


@subroutine
def longest_step(path: Array) -> float:
    longest = 1e-6
    for tick in range(TICKS):
        step = subtract(vector(path[tick + 1]), vector(path[tick]))
        longest = max(longest, dot(step, step))
    return math.sqrt(longest)


@subroutine
def next_pass(obstacle: Obstacle, path: Array, stride: float, first: int, reach: float) -> tuple[float, float, int]:
    """The next stretch of a path, from a sample on, that is within reach of an obstacle.

    Returns when it is nearest (ticks), how near (m), and the sample after it. With none the distance is infinite.
    No step of the path is longer than `stride`, so far from the obstacle many can be skipped.
    """
    tick, at, least = first, 0.0, math.inf
    while tick < TICKS:
        start, end = vector(path[tick]), vector(path[tick + 1])
        spare = signed_distance(obstacle, start)[0] - reach
        if spare < stride:
            part = closest_on_segment(obstacle, start, end)
            distance = signed_distance(obstacle, lerp(start, end, part))[0]
            if distance < min(reach, least):
                at, least = tick + part, distance
        if spare > 0 and least < math.inf and tick > at:
            break
        tick += int(min(spare / stride, TICKS)) if spare >= stride else 1
    return at, least, tick


@subroutine
def _reach_along(obstacle: Obstacle, normal: Vector) -> float:
    """How far an obstacle reaches from its centre in a direction."""
    size = obstacle.size
    if obstacle.kind == Kind.SPHERE:
        return float(size[0])
    if obstacle.kind == Kind.CYLINDER:
        return float(size[0] * math.sqrt(normal[0] ** 2 + normal[1] ** 2) + size[2] * abs(normal[2]))
    cosine, sine = math.cos(obstacle.yaw), math.sin(obstacle.yaw)
    ahead, aside = cosine * normal[0] + sine * normal[1], cosine * normal[1] - sine * normal[0]
    return float(size[0] * abs(ahead) + size[1] * abs(aside) + size[2] * abs(normal[2]))


@subroutine
def _axis(obstacle: Obstacle, axis: int, point: Vector, direction: Vector) -> Vector:
    """One of three lines along which a path could give way."""
    if obstacle.kind == Kind.BOX:
        cosine, sine = math.cos(obstacle.yaw), math.sin(obstacle.yaw)
        return UP if axis == 2 else (cosine, sine, 0.0) if axis == 0 else (-sine, cosine, 0.0)
    miss = subtract(point, vector(obstacle.position))
    level = unit(cross(UP, direction), unit((miss[0], miss[1], 0.0), (1.0, 0.0, 0.0)))
    if axis == 0:
        return level
    if obstacle.kind == Kind.CYLINDER:
        return UP if axis == 1 else direction
    return cross(direction, level) if axis == 1 else unit(add_scaled(miss, direction, -dot(miss, direction)), level)


@subroutine
def ways_round(
    ways: Records[Constraint], obstacle: Obstacle, slot: int, at: float, lane: Array, path: Array, margin: float
) -> int:
    """Fill in a constraint for each side that is above the ground, and return their number."""
    tick, point, count = split_time(at)[0], sample_at(path, at), 0
    direction = unit(subtract(vector(path[tick + 1]), vector(path[tick])), (1.0, 0.0, 0.0))
    for side in range(SIDES):
        normal = scale(_axis(obstacle, side // 2, point, direction), -1.0 if side % 2 else 1.0)
        edge = dot(normal, vector(obstacle.position)) + _reach_along(obstacle, normal) + margin
        buried = normal[2] < -0.1 and point[2] + normal[2] * (edge - dot(normal, point)) < margin
        if abs(dot(normal, direction)) <= HEAD_ON and not buried and norm(normal) > 0.5:
            way = ways[count]
            way.at, way.least, way.obstacle = at, edge - dot(normal, sample_at(lane, at)), slot
            put(way.normal, 0, normal)
            count += 1
    return count


# Choosing the side on which to pass each obstacle, by branch and bound.
#
# The search follows the path to its first conflict, tries each way round, and goes on from there. Another constraint
# never makes an offset cheaper, so a branch ends once it costs more than a whole detour that is known. The sides of the
# last detour are tried first, and others must be clearly better, so a drone keeps to its choice.

CLEARLY_BETTER = 0.75  # of the cost of the detour that is known
MOST_BRANCHES = 60  # in one search, once it has a detour
TOLERANCE = 0.03  # metres of the margin that a path may use before it is in conflict
SAME_PLACE, SAME_PASS = 0.75, 8.0  # ticks between two conflicts with one obstacle
NEAR = 4.0  # metres from the lane, beyond which an obstacle's distance need not be known


class Search(NamedTuple):
    """Room to work in."""

    chosen: Records[Constraint]  # the branch that is followed
    best: Records[Constraint]
    ways: Records[Constraint]  # (depth, sides): those still to try, the next one last
    left: Indices  # how many those are
    lane: Array  # where the drone would be at each sample with no offset
    last: Array  # the offset of the last detour
    path: Array  # the lane plus an offset
    distances: Array  # of each obstacle from the lane, up to `NEAR`
    scratch: Array


@subroutine
def _is_known(chosen: Records[Constraint], depth: int, slot: int, at: float) -> bool:
    """Constraints are soft, so a conflict may remain where there is one already."""
    known = False
    for index in range(depth):
        known |= chosen[index].obstacle == slot and abs(chosen[index].at - at) < SAME_PLACE
    return known


@subroutine
def _first_conflict(
    search: Search, depth: int, obstacles: Records[Obstacle], lane: Array, margin: float
) -> tuple[int, float]:
    """The obstacle's slot, or -1, and the time in ticks."""
    widest, stride, first, earliest = 0.0, longest_step(search.path), -1, math.inf
    for tick in range(TICKS + 1):
        offset = subtract(vector(search.path[tick]), vector(lane[tick]))
        widest = max(widest, dot(offset, offset))
    for slot in range(len(obstacles)):
        tick = 0 if search.distances[slot] < math.sqrt(widest) + margin else TICKS
        while tick < min(earliest, TICKS):
            at, distance, tick = next_pass(obstacles[slot], search.path, stride, tick, margin - TOLERANCE)
            if distance < math.inf and at < earliest and not _is_known(search.chosen, depth, slot, at):
                first, earliest = slot, at
    return first, earliest


@subroutine
def _order(ways: Records[Constraint], count: int, chosen: Records[Constraint], depth: int, last: Array) -> int:
    """Sort the ways round so that the one nearest to the last detour comes last. Returns how many are worth trying.

    If this pass has a side already, only the way that is most like it is.
    """
    settled = -1
    for index in range(depth):
        if chosen[index].obstacle == ways[0].obstacle and abs(chosen[index].at - ways[0].at) < SAME_PASS:
            settled = index
    for index in range(count):
        way, normal = ways[index], vector(ways[index].normal)
        way.multiplier = way.least - dot(normal, sample_at(last, way.at))  # here it is the key to sort by
        if settled >= 0:
            way.multiplier = -dot(normal, vector(chosen[settled].normal))
        for place in range(index, 0, -1):
            if ways[place].multiplier > ways[place - 1].multiplier:
                ways[SIDES] = ways[place]
                ways[place] = ways[place - 1]
                ways[place - 1] = ways[SIDES]
    if settled >= 0 and count:
        ways[0] = ways[count - 1]
        return 1
    return count


def make_search() -> Search:
    return Search(
        np.zeros(MOST_CONSTRAINTS, CONSTRAINT),
        np.zeros(MOST_CONSTRAINTS, CONSTRAINT),
        np.zeros((MOST_CONSTRAINTS, SIDES + 1), CONSTRAINT),
        np.zeros(MOST_CONSTRAINTS, np.int64),
        np.zeros((TICKS + 1, 3)),
        np.zeros((TICKS + 1, 3)),
        np.zeros((TICKS + 1, 3)),
        np.zeros(OBSTACLE_SLOTS),
        np.zeros((2, MOST_CONSTRAINTS, MOST_CONSTRAINTS + 1)),
    )


@subroutine
def _measure_distances(distances: Array, obstacles: Records[Obstacle], lane: Array) -> None:
    stride = longest_step(lane)
    for slot in range(len(obstacles)):
        tick, distances[slot] = 0, NEAR
        while tick < TICKS:
            _, distance, tick = next_pass(obstacles[slot], lane, stride, tick, distances[slot])
            distances[slot] = min(distances[slot], distance)


@subroutine
def _choose_sides(search: Search, obstacles: Records[Obstacle], free: Array, margin: float, tables: Responses) -> int:
    """Put the constraints of the best detour into `search.best`, and return their number."""
    chosen, ways, left, lane, last = search.chosen, search.ways, search.left, search.lane, search.last
    depth, branches, count, bound = 0, 0, 0, math.inf
    while True:
        cost, branches = solve(chosen, depth, free, tables, search.scratch), branches + 1
        if cost < bound:
            for tick in range(TICKS + 1):
                put(search.path[tick], 0, add(vector(lane[tick]), vector(free[tick])))
            add_pushes(search.path, chosen, depth, tables.pushed[0])
            slot, at = _first_conflict(search, depth, obstacles, lane, margin) if depth < len(chosen) else (-1, 0.0)
            sides = ways_round(ways[depth], obstacles[slot], slot, at, lane, search.path, margin) if slot >= 0 else 0
            if sides:
                left[depth] = _order(ways[depth], sides, chosen, depth, last)
                depth += 1
            else:
                count, bound = depth, CLEARLY_BETTER * cost
                for index in range(depth):
                    search.best[index] = chosen[index]
        while depth and not left[depth - 1]:
            depth -= 1
        if not depth or branches > MOST_BRANCHES + len(chosen):
            return count
        left[depth - 1] -= 1
        chosen[depth - 1] = ways[depth - 1, left[depth - 1]]


@subroutine
def find_detour(
    offsets: Array, search: Search, obstacles: Records[Obstacle], start: Array, margin: float, tables: Responses
) -> None:
    """Fill in the `offsets` and `search.path` of a detour from `search.lane` that keeps a margin from the obstacles."""
    set_free(offsets, start, tables)
    _measure_distances(search.distances, obstacles, search.lane)
    count = _choose_sides(search, obstacles, offsets[0], margin, tables)
    for order in range(3):
        add_pushes(offsets[order], search.best, count, tables.pushed[order])
    for tick in range(TICKS + 1):
        put(search.path[tick], 0, add(vector(search.lane[tick]), vector(offsets[0, tick])))
