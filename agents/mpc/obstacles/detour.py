"""Choosing the side on which to pass each obstacle, by branch and bound.

The search follows the path to its first conflict with an obstacle, tries each side, and goes on from there. Adding a
constraint never lowers the objective of `offsets.py`, so a branch ends once its objective exceeds that of a complete
detour. The sides of the last detour are tried first, and others must be clearly better, so a drone keeps to its choice.
"""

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
    MAX_CONSTRAINTS,
    OFFSET,
    TICKS,
    Constraint,
    Responses,
    add_forced_response,
    sample_at,
    set_free_response,
    solve_multipliers,
    split_time,
)

SIDES = 6  # the greatest number of sides on which an obstacle can be passed
HALVINGS = 6  # steps of bisection, in the search for the point of a segment that is nearest to a box
HEAD_ON = 0.8  # If the cosine between the path and a side's normal is above this, the path cannot pass on that side.
CLEARLY_BETTER = 0.75  # another detour must have less than this fraction of the objective of the best one so far
MAX_BRANCHES = 60  # in one search, beside the `MAX_CONSTRAINTS` that the first detour may take
TOLERANCE = 0.03  # m of the margin that a path may use before it is in conflict
SAME_PLACE = 0.75  # ticks: two conflicts with one obstacle that are nearer in time than this are the same conflict
SAME_PASS = 8.0  # ticks: those that are nearer than this belong to one pass, and must be on the same side
NEAR = 4.0  # m from the lane, beyond which an obstacle's exact distance is not needed


class Search(NamedTuple):
    """The workspace of a search. `lane` and `last` are its inputs, and `path` and `distances` are among its outputs."""

    chosen: Records[Constraint]  # the constraints of the present branch, one for each depth
    best: Records[Constraint]  # those of the best complete detour so far
    candidates: Records[Constraint]  # (depth, sides + 1): the sides still to try, the next one last; and a spare slot
    remaining: Indices  # (depth,): how many sides are still to try
    lane: Array  # (samples, 3): where the drone would be with no offset
    last: Array  # (samples, 3): the offset of the last detour
    path: Array  # (samples, 3): the lane plus an offset
    distances: Array  # (slots,): of each obstacle from the lane (m), up to `NEAR`
    workspace: Array  # for `solve_multipliers`


def make_search() -> Search:
    """Allocate a workspace. Each thread needs its own."""
    return Search(
        np.zeros(MAX_CONSTRAINTS, CONSTRAINT),
        np.zeros(MAX_CONSTRAINTS, CONSTRAINT),
        np.zeros((MAX_CONSTRAINTS, SIDES + 1), CONSTRAINT),
        np.zeros(MAX_CONSTRAINTS, np.int64),
        np.zeros((TICKS + 1, 3)),
        np.zeros((TICKS + 1, 3)),
        np.zeros((TICKS + 1, 3)),
        np.zeros(OBSTACLE_SLOTS),
        np.zeros((2, MAX_CONSTRAINTS, MAX_CONSTRAINTS + 1)),
    )


@subroutine
def find_detour(
    offsets: Array, search: Search, obstacles: Records[Obstacle], start: Array, margin: float, tables: Responses
) -> None:
    """Plan a detour from `search.lane` that keeps `margin` metres from the obstacles, into `offsets` and `search.path`.

    `start` is the (3, 3) offset, velocity and acceleration at the first sample, and `offsets` is (3, samples, 3).
    """
    set_free_response(offsets, start, tables)
    _measure_distances(search.distances, obstacles, search.lane)
    count = _choose_sides(search, obstacles, offsets[OFFSET], margin, tables)
    for order in range(3):
        add_forced_response(offsets[order], search.best, count, tables.forced[order])
    for tick in range(TICKS + 1):
        put(search.path[tick], 0, add(vector(search.lane[tick]), vector(offsets[OFFSET, tick])))


@subroutine
def _choose_sides(search: Search, obstacles: Records[Obstacle], free: Array, margin: float, tables: Responses) -> int:
    """Search depth first, put the constraints of the best detour into `search.best`, and return their number.

    `free` is the (samples, 3) offset without constraints.
    """
    chosen, candidates, remaining, lane = search.chosen, search.candidates, search.remaining, search.lane
    depth, branches, count, bound = 0, 0, 0, math.inf
    while True:
        objective, branches = solve_multipliers(chosen, depth, free, tables, search.workspace), branches + 1
        if objective < bound:
            for tick in range(TICKS + 1):
                put(search.path[tick], 0, add(vector(lane[tick]), vector(free[tick])))
            add_forced_response(search.path, chosen, depth, tables.forced[OFFSET])
            slot, at = _first_conflict(search, depth, obstacles, lane, margin) if depth < len(chosen) else (-1, 0.0)
            sides = 0
            if slot >= 0:
                sides = _list_sides(candidates[depth], obstacles[slot], slot, at, lane, search.path, margin)
            if sides:  # branch
                remaining[depth] = _sort_sides(candidates[depth], sides, chosen, depth, search.last)
                depth += 1
            else:  # No conflict is left that a constraint could resolve, so this is a complete detour.
                count, bound = depth, CLEARLY_BETTER * objective
                for index in range(depth):
                    search.best[index] = chosen[index]
        while depth and not remaining[depth - 1]:  # backtrack
            depth -= 1
        if not depth or branches > MAX_BRANCHES + len(chosen):
            return count
        remaining[depth - 1] -= 1
        chosen[depth - 1] = candidates[depth - 1, remaining[depth - 1]]


@subroutine
def _first_conflict(
    search: Search, depth: int, obstacles: Records[Obstacle], lane: Array, margin: float
) -> tuple[int, float]:
    """Return the index of the first obstacle that `search.path` comes too near to, or -1, and the time in ticks.

    Conflicts that the first `depth` constraints of `search.chosen` already cover are skipped.
    """
    widest, stride, first, earliest = 0.0, _longest_step(search.path), -1, math.inf
    for tick in range(TICKS + 1):
        offset = subtract(vector(search.path[tick]), vector(lane[tick]))
        widest = max(widest, dot(offset, offset))
    for slot in range(len(obstacles)):
        tick = 0 if search.distances[slot] < math.sqrt(widest) + margin else TICKS
        while tick < min(earliest, TICKS):
            at, distance, tick = _next_pass(obstacles[slot], search.path, stride, tick, margin - TOLERANCE)
            if distance < math.inf and at < earliest and not _is_constrained(search.chosen, depth, slot, at):
                first, earliest = slot, at
    return first, earliest


@subroutine
def _is_constrained(chosen: Records[Constraint], depth: int, slot: int, at: float) -> bool:
    """Return whether one of the first `depth` constraints is for the obstacle `slot` near the time `at` (ticks).

    Constraints are soft, so a conflict may remain although it has one.
    """
    known = False
    for index in range(depth):
        known |= chosen[index].obstacle == slot and abs(chosen[index].at - at) < SAME_PLACE
    return known


@subroutine
def _sort_sides(
    candidates: Records[Constraint], count: int, chosen: Records[Constraint], depth: int, last: Array
) -> int:
    """Sort the first `count` candidates, with the side nearest to the `last` detour last. Return how many to try.

    If the first `depth` constraints in `chosen` already give a side for this pass of the obstacle, only the candidate
    that is most like it is kept.
    """
    settled = -1
    for index in range(depth):
        if chosen[index].obstacle == candidates[0].obstacle and abs(chosen[index].at - candidates[0].at) < SAME_PASS:
            settled = index
    for index in range(count):
        candidate, normal = candidates[index], vector(candidates[index].normal)
        candidate.multiplier = candidate.bound - dot(normal, sample_at(last, candidate.at))  # used as the sort key
        if settled >= 0:
            candidate.multiplier = -dot(normal, vector(chosen[settled].normal))
        for position in range(index, 0, -1):
            if candidates[position].multiplier > candidates[position - 1].multiplier:
                candidates[SIDES] = candidates[position]
                candidates[position] = candidates[position - 1]
                candidates[position - 1] = candidates[SIDES]
    if settled >= 0 and count:
        candidates[0] = candidates[count - 1]
        return 1
    return count


@subroutine
def _list_sides(
    candidates: Records[Constraint], obstacle: Obstacle, slot: int, at: float, lane: Array, path: Array, margin: float
) -> int:
    """Write a constraint for each side on which the path could pass an obstacle at `at`, and return their number.

    `at` is a time in ticks, and `slot` is the index of the obstacle. Sides that lie in the direction of flight, or
    would take the drone into the ground, are left out.
    """
    tick, point, count = split_time(at)[0], sample_at(path, at), 0
    direction = unit(subtract(vector(path[tick + 1]), vector(path[tick])), (1.0, 0.0, 0.0))
    for side in range(SIDES):
        normal = scale(_axis(obstacle, side // 2, point, direction), -1.0 if side % 2 else 1.0)
        edge = dot(normal, vector(obstacle.position)) + _support(obstacle, normal) + margin
        buried = normal[2] < -0.1 and point[2] + normal[2] * (edge - dot(normal, point)) < margin
        if abs(dot(normal, direction)) <= HEAD_ON and not buried and norm(normal) > 0.5:
            candidate = candidates[count]
            candidate.at, candidate.bound, candidate.obstacle = at, edge - dot(normal, sample_at(lane, at)), slot
            put(candidate.normal, 0, normal)
            count += 1
    return count


@subroutine
def _axis(obstacle: Obstacle, axis: int, point: Vector, direction: Vector) -> Vector:
    """Return one of the three unit vectors along which a path could give way to an obstacle, in either direction.

    `point` and `direction` are the path's where it is nearest to the obstacle.
    """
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
def _support(obstacle: Obstacle, normal: Vector) -> float:
    """Return how far an obstacle extends from its centre along a unit vector (m), which is its support function."""
    size = obstacle.size
    if obstacle.kind == Kind.SPHERE:
        return float(size[0])
    if obstacle.kind == Kind.CYLINDER:
        return float(size[0] * math.sqrt(normal[0] ** 2 + normal[1] ** 2) + size[2] * abs(normal[2]))
    cosine, sine = math.cos(obstacle.yaw), math.sin(obstacle.yaw)
    ahead, aside = cosine * normal[0] + sine * normal[1], cosine * normal[1] - sine * normal[0]
    return float(size[0] * abs(ahead) + size[1] * abs(aside) + size[2] * abs(normal[2]))


@subroutine
def _measure_distances(distances: Array, obstacles: Records[Obstacle], lane: Array) -> None:
    """Write the distance of each obstacle from the sampled lane (m), up to `NEAR`."""
    stride = _longest_step(lane)
    for slot in range(len(obstacles)):
        tick, distances[slot] = 0, NEAR
        while tick < TICKS:
            _, distance, tick = _next_pass(obstacles[slot], lane, stride, tick, distances[slot])
            distances[slot] = min(distances[slot], distance)


@subroutine
def _next_pass(obstacle: Obstacle, path: Array, stride: float, first: int, reach: float) -> tuple[float, float, int]:
    """Find the next stretch of a path, from the sample `first` on, that is within `reach` metres of an obstacle.

    Return the time of the closest approach (ticks), its distance (m), and the sample after the stretch. If there is no
    such stretch, the distance is infinite. No step of the path is longer than `stride`, so far from the obstacle many
    samples can be skipped.
    """
    tick, at, nearest = first, 0.0, math.inf
    while tick < TICKS:
        start, end = vector(path[tick]), vector(path[tick + 1])
        gap = signed_distance(obstacle, start)[0] - reach
        if gap < stride:
            fraction = closest_on_segment(obstacle, start, end)
            distance = signed_distance(obstacle, lerp(start, end, fraction))[0]
            if distance < min(reach, nearest):
                at, nearest = tick + fraction, distance
        if gap > 0 and nearest < math.inf and tick > at:
            break
        tick += int(min(gap / stride, TICKS)) if gap >= stride else 1
    return at, nearest, tick


@subroutine
def _longest_step(path: Array) -> float:
    """Return the greatest distance between consecutive samples of a path (m). It is never 0."""
    longest = 1e-6
    for tick in range(TICKS):
        step = subtract(vector(path[tick + 1]), vector(path[tick]))
        longest = max(longest, dot(step, step))
    return math.sqrt(longest)


@subroutine
def closest_on_segment(obstacle: Obstacle, start: Vector, end: Vector) -> float:
    """Return the fraction of a segment at which it is nearest to an obstacle. A cylinder counts as infinitely tall."""
    centre = vector(obstacle.position)
    if obstacle.kind == Kind.SPHERE:
        return nearest_on_segment(start, end, centre)
    if obstacle.kind == Kind.CYLINDER:
        return nearest_on_segment((start[0], start[1], 0.0), (end[0], end[1], 0.0), (centre[0], centre[1], 0.0))
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):  # The distance is convex along the segment, and the normal is its gradient.
        middle = (low + high) / 2
        nearing = dot(signed_distance(obstacle, lerp(start, end, middle))[1], subtract(end, start)) < 0
        low, high = (middle, high) if nearing else (low, middle)
    return (low + high) / 2
