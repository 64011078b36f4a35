"""Checks of a course's fixed obstacles before take-off. A forest is not checked here, as it always leaves a way.

The main check is whether each drone can get past the obstacles without leaving its corridor. Where a lane runs into an
obstacle, a best-first search explores a voxel grid of the corridor. A cell counts as free if any part of it may be
free, so a course that can be flown is never refused. In return, a gap that is too narrow by less than about 1% of the
corridor may be accepted.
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

CELLS_PER_RADIUS = 50  # grid cells from the lane to the edge of the corridor
SAMPLES_PER_RADIUS = 25  # lane samples per corridor radius of lane
MAX_CELLS = 10_000_000  # the budget of cells to visit for one scenario, which takes a few seconds
HALF_DIAGONAL = math.sqrt(3) / 2  # the distance from a unit cube's centre to its corners
NEIGHBOUR_STEPS = ((1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1))

MIN_CLEARANCE = 0.75  # the clearance that a drone needs at the start and the end of its lane, in drone radii
MAX_SAMPLES = 1_000_000  # samples on all lanes together


@functools.lru_cache(maxsize=16)
def layout_diagnostics(layout: ObstacleLayout) -> tuple[Diagnostic, ...]:
    """Return the errors and warnings about the fixed obstacles. The slow search runs only if the quick checks pass."""
    if not len(layout.placed.obstacles):
        return ()
    return (*_narrow_windows(layout), *_blocked_ends(layout)) or tuple(_blocked_lanes(layout))


def _name(layout: ObstacleLayout, obstacle: int) -> str:
    """Name an obstacle for a message, by its entry in the scenario."""
    entry = int(layout.placed.entries[obstacle])
    return f"obstacles[{entry}] (a {layout.entries[entry].type})"


def _narrow_windows(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    """Yield an error for each window whose opening is too small for a drone."""
    width = 2 * layout.drone_radius
    for opening in layout.placed.openings:
        if min(opening.width, opening.height) <= width:
            yield Diagnostic(
                True,
                f"the opening of obstacles[{opening.entry}] is {opening.width:g} by {opening.height:g} m, and a drone "
                f"is {width:g} m across. Widen it, or lower rules.collision_distance for a smaller vehicle.",
            )


def _blocked_ends(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    """Yield an error if the start or the end of a lane is too close to an obstacle."""
    course, needed = layout.course, (1 + MIN_CLEARANCE) * layout.drone_radius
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


def _blocked_lanes(layout: ObstacleLayout) -> Iterator[Diagnostic]:
    """Yield an error for the first lane that cannot be passed, or warnings if the search gives up or is not needed."""
    course = layout.course
    count = len(layout.placed.obstacles)
    radius = layout.drone_radius
    # Very long lanes are searched with a wider corridor, which needs fewer samples and never refuses a passable course.
    corridor = max(layout.corridor, SAMPLES_PER_RADIUS * float(course.lane_lengths.sum()) / MAX_SAMPLES)
    budget, nearest = MAX_CELLS, math.inf
    for drone, length in enumerate(course.lane_lengths):
        progress = np.linspace(
            0, length, max(math.ceil(SAMPLES_PER_RADIUS * length / corridor), SAMPLES_PER_RADIUS) + 1
        )
        lane = np.ascontiguousarray(course.lane(drone, progress))
        distances, ids = segment_distances(layout.tree, count, lane[:-1], lane[1:])
        nearest = min(nearest, distances.min())
        stuck, budget = _find_dead_end(layout, lane, np.flatnonzero(distances <= radius), corridor, budget)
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


def _find_dead_end(
    layout: ObstacleLayout, lane: Array, blocked: Indices, corridor: float, budget: int
) -> tuple[int | None, int]:
    """Return the first of a lane's `blocked` segments that a drone cannot get past, or None, and the remaining budget.

    The samples in `lane` must be at most `corridor / SAMPLES_PER_RADIUS` apart. `budget` is a number of cells.
    """
    tree, count = layout.tree, len(layout.placed.obstacles)
    radius, arrival_radius = layout.drone_radius, layout.arrival_radius
    while len(blocked) and budget > 0:
        near = blocked[: np.searchsorted(blocked, blocked[0] + 2 * SAMPLES_PER_RADIUS)]
        first = max(int(near[0]) - SAMPLES_PER_RADIUS, 0)
        last = min(int(near[-1]) + SAMPLES_PER_RADIUS + 2, len(lane))
        stretch, margin = lane[first:last], corridor * (1 + 6 / CELLS_PER_RADIUS)
        corner = stretch.min(axis=0) - margin
        visited = np.zeros(
            np.ceil((stretch.max(axis=0) + margin - corner) * CELLS_PER_RADIUS / corridor).astype(int), np.uint8
        )
        ending = arrival_radius if last == len(lane) else 0.0
        farthest, spent = _search_corridor(tree, count, stretch, corridor, radius, first == 0, ending, corner, visited)
        if farthest >= 0:
            return int(near[np.abs(near - first - farthest).argmin()]), budget
        blocked = blocked[np.searchsorted(blocked, blocked[0] + SAMPLES_PER_RADIUS) :]
        budget = budget - spent
    return None, budget


@kernel
def _search_corridor(
    tree: Records[Obstacle],
    count: int,
    lane: Array,
    corridor: float,
    radius: float,
    is_start: bool,
    arrival_radius: float,
    corner: Array,
    visited: Indices,
) -> tuple[int, int]:
    """Search the corridor around a stretch of lane for a way from its first sample to its last.

    Return the farthest sample that a drone can reach, or -1 if it gets through, and the number of cells visited.

    If the stretch `is_start` of the whole lane, the drone begins at the first sample. Otherwise it may enter anywhere
    across the corridor. It must end within `arrival_radius` of the last sample, or anywhere across the corridor if that
    radius is 0. `visited` is a zeroed grid around the stretch, whose first cell is at `corner`. `tree` holds `count`
    obstacles, and `radius` is the drone's (m).
    """
    side, origin, end = corridor / CELLS_PER_RADIUS, vector(corner), vector(lane[-1])
    reach = corridor + HALF_DIAGONAL * side + corridor / SAMPLES_PER_RADIUS / 2
    first = subtract(vector(lane[0]), origin)
    frontier, farthest, spent = [(0.0, round(first[0] / side), round(first[1] / side), round(first[2] / side))], 0, 0
    while frontier:
        _, i, j, k = heapq.heappop(frontier)
        for step in NEIGHBOUR_STEPS:
            x, y, z = i + step[0], j + step[1], k + step[2]
            if visited[x, y, z]:
                continue
            visited[x, y, z], spent = 1, spent + 1
            centre = add_scaled(origin, (float(x), float(y), float(z)), side)
            along, aside = _nearest_point(lane, centre)
            if aside > reach or centre[2] < -side / 2:
                continue
            if (along or is_start) and not _may_be_free(tree, count, centre, side, radius):
                continue
            arrived = norm(subtract(centre, end)) <= arrival_radius + 2 * side
            if arrived or (along == len(lane) - 1 and not arrival_radius):
                return -1, spent
            farthest = max(farthest, along)
            heapq.heappush(frontier, (aside / corridor - along, x, y, z))
    return farthest, spent


@subroutine
def _octant_centre(centre: Vector, side: float, which: int) -> Vector:
    """Return the centre of octant `which`, from 0 to 7, of a cube with this `centre` and `side`."""
    return add_scaled(centre, ((which & 1) - 0.5, (which >> 1 & 1) - 0.5, (which >> 2) - 0.5), side / 2)


@subroutine
def _penetration(tree: Records[Obstacle], count: int, point: Vector, radius: float) -> float:
    """Return how deeply a drone of this radius at `point` penetrates an obstacle (m), or 0 if it touches none."""
    return radius - least_distance(tree, count, point, point, radius)[0]


@subroutine
def _may_be_free(tree: Records[Obstacle], count: int, centre: Vector, side: float, radius: float) -> bool:
    """Return whether a drone may fit somewhere in a cell. In doubt, the cell is subdivided twice into octants.

    The cell is a cube with this `centre` and `side` (m). `tree` holds `count` obstacles, and `radius` is the drone's.
    """
    depth = _penetration(tree, count, centre, radius)
    if depth <= 0 or depth > HALF_DIAGONAL * side:
        return depth <= 0
    for part in range(8):
        inner = _octant_centre(centre, side, part)
        if _penetration(tree, count, inner, radius) <= HALF_DIAGONAL * side / 2:
            for smallest in range(8):
                if (
                    _penetration(tree, count, _octant_centre(inner, side / 2, smallest), radius)
                    <= HALF_DIAGONAL * side / 4
                ):
                    return True
    return False


@subroutine
def _nearest_point(lane: Array, point: Vector) -> tuple[int, float]:
    """Return the index of the lane sample that is closest to `point`, and its distance (m)."""
    nearest, least = 0, math.inf
    for index in range(len(lane)):
        gap = subtract(point, vector(lane[index]))
        if dot(gap, gap) < least:
            nearest, least = index, dot(gap, gap)
    return nearest, math.sqrt(least)
