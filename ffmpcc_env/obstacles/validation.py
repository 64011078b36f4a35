"""Whether the fixed obstacles leave a drone a way along its lane, within the corridor.

Where a lane runs into obstacles, the corridor is searched cell by cell. A cell counts as open if any part of it may
be, so a course that can be flown is never found closed. A gap that is narrower than the drone by less than about a
hundredth of the corridor may be found open.
"""

import functools
import heapq
import math
from collections.abc import Iterator

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine
from ..core.geometry import Vector, add_scaled, dot, norm, subtract, vector
from ..core.records import Records
from ..core.schema import agent_name
from ..course.validation import Diagnostic
from .bvh import least_distance, segment_distances
from .layout import ObstacleLayout
from .solids import Obstacle

CELLS = 50  # from the lane to the corridor's edge
POINTS = 25  # on a stretch of lane as long as the corridor is wide on one side
MOST_CELLS = 10_000_000  # that are looked at for one scenario, which takes a few seconds
HALF_DIAGONAL = math.sqrt(3) / 2
STEPS = ((1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1))


LEAST_ROOM = 0.75  # drone's radii between it and an obstacle, at the start and at the end
MOST_POINTS = 1_000_000  # on all the lanes


@functools.lru_cache(maxsize=16)
def layout_diagnostics(layout: ObstacleLayout) -> tuple[Diagnostic, ...]:
    if not len(layout.placed.obstacles):
        return ()
    return (*_narrow_windows(layout), *_blocked_ends(layout)) or tuple(_along_the_lanes(layout))


def _name(layout: ObstacleLayout, obstacle: int) -> str:
    entry = int(layout.placed.entries[obstacle])
    return f"obstacles[{entry}] (a {layout.entries[entry].type})"


def _narrow_windows(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    width = 2 * layout.drone_radius
    for opening in layout.placed.openings:
        if min(opening.width, opening.height) <= width:
            yield Diagnostic(
                True,
                f"the opening of obstacles[{opening.entry}] is {opening.width:g} by {opening.height:g} m, and a drone "
                f"is {width:g} m across. Widen it, or lower rules.collision_distance for a smaller vehicle.",
            )


def _blocked_ends(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    course, needed = layout.course, (1 + LEAST_ROOM) * layout.drone_radius
    for name, progress in (("start", 0 * course.lane_lengths), ("end", course.lane_lengths)):
        points = np.array([course.lane(drone, at) for drone, at in enumerate(progress)])
        distances, ids = segment_distances(layout.tree, len(layout.placed.obstacles), points, points)
        if distances[drone := int(distances.argmin())] <= needed:
            where = "inside" if distances[drone] <= 0 else f"only {distances[drone]:.2f} m from"
            yield Diagnostic(
                True,
                f"the {name} of the lane of {agent_name(drone)} is {where} {_name(layout, ids[drone])}. Keep "
                f"obstacles more than {needed:.2g} m from both ends of every lane.",
            )


def _along_the_lanes(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    course, count, radius = layout.course, len(layout.placed.obstacles), layout.drone_radius
    # To search a wider corridor than the true one refuses nothing that can be flown.
    corridor = max(layout.corridor, POINTS * float(course.lane_lengths.sum()) / MOST_POINTS)
    budget, nearest = MOST_CELLS, math.inf
    for drone, length in enumerate(course.lane_lengths):
        progress = np.linspace(0, length, max(math.ceil(POINTS * length / corridor), POINTS) + 1)
        lane = np.ascontiguousarray(course.lane(drone, progress))
        distances, ids = segment_distances(layout.tree, count, lane[:-1], lane[1:])
        nearest, rules = min(nearest, distances.min()), (corridor, radius, layout.arrival_radius)
        stuck, budget = dead_end(layout.tree, count, lane, np.flatnonzero(distances <= radius), rules, budget)
        if stuck is not None:
            yield Diagnostic(
                True,
                f"{agent_name(drone)} cannot get past {_name(layout, ids[stuck])}, {progress[stuck]:.1f} m along its "
                f"lane: there is no gap of {2 * radius:g} m within {layout.corridor:g} m of the lane. Make a gap, "
                "bring the lane nearer to one, or raise rules.corridor.",
            )
            return
    if budget <= 0:
        yield Diagnostic(False, "the lanes meet too many obstacles for a search to tell whether they all leave a way.")
    if nearest > layout.corridor + radius:
        yield Diagnostic(
            False,
            f"no drone can meet any of the listed obstacles: the nearest is {nearest:.1f} m from a lane, outside the "
            "corridor. Their positions are in the world frame, with z above the ground.",
        )


def dead_end(
    tree: Records[Obstacle], count: int, lane: Array, blocked: Indices, rules: tuple[float, float, float], budget: int
) -> tuple[int | None, int]:
    """The one of a lane's `blocked` segments that a drone cannot get past, if any; and what is left of the budget.

    `rules` are the corridor, the drone's radius and the arrival radius. The points are at most 1 / `POINTS` of the
    corridor apart.
    """
    corridor, radius, arrival_radius = rules
    while len(blocked) and budget > 0:
        near = blocked[: np.searchsorted(blocked, blocked[0] + 2 * POINTS)]
        first, last = max(int(near[0]) - POINTS, 0), min(int(near[-1]) + POINTS + 2, len(lane))
        stretch, margin = lane[first:last], corridor * (1 + 6 / CELLS)
        corner = stretch.min(axis=0) - margin
        tried = np.zeros(np.ceil((stretch.max(axis=0) + margin - corner) * CELLS / corridor).astype(int), np.uint8)
        ending = arrival_radius if last == len(lane) else 0.0
        farthest, spent = search(tree, count, stretch, corridor, radius, first == 0, ending, corner, tried)
        if farthest >= 0:
            return int(near[np.abs(near - first - farthest).argmin()]), budget
        blocked, budget = blocked[np.searchsorted(blocked, blocked[0] + POINTS) :], budget - spent
    return None, budget


@kernel
def search(
    tree: Records[Obstacle],
    count: int,
    lane: Array,
    corridor: float,
    radius: float,
    is_start: bool,
    arrival_radius: float,
    corner: Array,
    tried: Indices,
) -> tuple[int, int]:
    """The farthest point of a stretch of lane that a drone gets to, or -1 if it gets through; and the cells looked at.

    Unless the stretch `is_start` of the whole lane, the drone may enter it anywhere, and without an `arrival_radius` it
    may leave anywhere. `tried` has a zero for each cell around the stretch, from the `corner` on.
    """
    side, origin, end = corridor / CELLS, vector(corner), vector(lane[-1])
    reach = corridor + HALF_DIAGONAL * side + corridor / POINTS / 2
    first = subtract(vector(lane[0]), origin)
    waiting, farthest, spent = [(0.0, round(first[0] / side), round(first[1] / side), round(first[2] / side))], 0, 0
    while waiting:
        _, i, j, k = heapq.heappop(waiting)
        for step in STEPS:
            x, y, z = i + step[0], j + step[1], k + step[2]
            if tried[x, y, z]:
                continue
            tried[x, y, z], spent = 1, spent + 1
            centre = add_scaled(origin, (float(x), float(y), float(z)), side)
            along, aside = _nearest_point(lane, centre)
            if aside > reach or centre[2] < -side / 2:
                continue
            if (along or is_start) and not _may_be_open(tree, count, centre, side, radius):
                continue
            arrived = norm(subtract(centre, end)) <= arrival_radius + 2 * side
            if arrived or (along == len(lane) - 1 and not arrival_radius):
                return -1, spent
            farthest = max(farthest, along)
            heapq.heappush(waiting, (aside / corridor - along, x, y, z))
    return farthest, spent


@subroutine
def _eighth(centre: Vector, side: float, which: int) -> Vector:
    """The centre of an eighth of a cube."""
    return add_scaled(centre, ((which & 1) - 0.5, (which >> 1 & 1) - 0.5, (which >> 2) - 0.5), side / 2)


@subroutine
def _depth_in(tree: Records[Obstacle], count: int, point: Vector, radius: float) -> float:
    """How far a drone at this point would have to move, at the least, to touch nothing."""
    return radius - least_distance(tree, count, point, point, radius)[0]


@subroutine
def _may_be_open(tree: Records[Obstacle], count: int, centre: Vector, side: float, radius: float) -> bool:
    depth = _depth_in(tree, count, centre, radius)
    if depth <= 0 or depth > HALF_DIAGONAL * side:
        return depth <= 0
    for part in range(8):
        inner = _eighth(centre, side, part)
        if _depth_in(tree, count, inner, radius) <= HALF_DIAGONAL * side / 2:
            for smallest in range(8):
                if _depth_in(tree, count, _eighth(inner, side / 2, smallest), radius) <= HALF_DIAGONAL * side / 4:
                    return True
    return False


@subroutine
def _nearest_point(lane: Array, point: Vector) -> tuple[int, float]:
    nearest, least = 0, math.inf
    for index in range(len(lane)):
        gap = subtract(point, vector(lane[index]))
        if dot(gap, gap) < least:
            nearest, least = index, dot(gap, gap)
    return nearest, math.sqrt(least)
