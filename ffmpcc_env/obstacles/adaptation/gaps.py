"""Where a team can pass the obstacles on a stretch of its path."""

import itertools
import math

import numpy as np

from ...compiler import Array, Indices, Mask
from ...course.frenet import FrenetFrame
from ..bvh import make_tree, segment_distances
from ..placing import Opening, PlacedObstacles
from ..solids import Kind
from .passages import Gap, fewest, outline

CELLS = 3  # to a margin, in the grid across the path
MOST_CELLS = 200  # on a side of that grid
SCALES = (1.0, 0.75, 0.55, 0.4, 0.28, 0.2, 0.12, 0.06, 0.0)  # of the shape, at which gaps are compared
WIDER = 4.0  # corridors beside the shape, in which a gap is sought if there is none within one
SHIFT_COST = 3.0  # of shifting the shape against drawing in its edges, which moves the drones inside it less
NEARNESS = 0.02  # metres of clearance that a narrow gap is worth for each metre that it is nearer
FOLDING = 0.4  # of the path's length: a line inside a bend that is shorter would crowd the drones
NEIGHBOURS = 8  # of an obstacle, among which those that touch it are sought
LONGEST_PIECE = 5.0  # margins of path that are taken as straight at most


class Solids:
    """Some of the obstacles on a course, and the ground, whose distance counts `ground` times."""

    def __init__(self, placed: PlacedObstacles, by_entry: Mask, ground: float) -> None:
        chosen = placed.obstacles[by_entry[placed.entries]]
        self._tree, self._count, self._ground = make_tree(chosen), len(chosen), ground
        self._entries = np.append(placed.entries, -1)

    def distances(self, starts: Array, ends: Array) -> tuple[Array, Indices]:
        """For each segment, the least distance to a surface, and whose entry that is: -1 for the ground."""
        distances, ids = segment_distances(
            self._tree, self._count, np.array(starts, order="C"), np.array(ends, order="C")
        )
        heights = self._ground * np.minimum(starts[:, 2], ends[:, 2])
        return np.minimum(distances, heights), np.where(heights < distances, -1, self._entries[ids])


def small_ones(placed: PlacedObstacles, count: int, largest: float, near: float, far: float) -> tuple[Mask, Mask]:
    """By entry, the mapped obstacles that are lone, and those that one drone can fly round, as seen from above.

    A drone can fly round a clump with a radius up to `largest`, whose members are `near` each other. A lone obstacle
    is as small, and `far` from any other such.
    """
    solids, lone, avoidable = placed.obstacles, np.zeros(count, bool), np.zeros(count, bool)
    radii = np.where(solids["kind"] == Kind.BOX, np.hypot(*solids["size"][:, :2].T), solids["size"][:, 0])
    walls = np.isin(placed.entries, [opening.entry for opening in placed.openings])
    if (small := (solids["mapped"] == 1) & (radii <= largest) & ~walls).any():
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import KDTree

        centres, radii = solids["position"][small, :2], radii[small, None]
        distances, others = KDTree(centres).query(centres, k=1 + NEIGHBOURS)
        others = np.asarray(others)
        distances = distances - radii - np.append(radii, 0.0)[others]
        rows, columns = np.nonzero(distances < near)
        links = coo_array((np.ones(len(rows)), (rows, others[rows, columns])), shape=(len(radii), len(radii)))
        clumps, clump = connected_components(links, directed=False)
        low, high = np.full((clumps, 2), np.inf), np.full((clumps, 2), -np.inf)
        np.minimum.at(low, clump, centres - radii)
        np.maximum.at(high, clump, centres + radii)
        avoidable[placed.entries[small]] = (high - low)[clump].max(axis=1) <= 2 * largest + 1e-9
        lone[placed.entries[small]] = distances[:, 1:].min(axis=1) > far
    return lone, avoidable


class Section:
    """A stretch of the path as seen along it: a point (left, up) stands for the line that keeps that offset."""

    def __init__(self, solids: Solids, frenet: FrenetFrame, first: float, last: float, margin: float) -> None:
        self._solids, self._frenet, self._first, self._last, self._margin = solids, frenet, first, last, margin
        self._middle, self._half = outline(frenet.shape((first + last) / 2))
        stations = np.linspace(first, last, math.ceil(CELLS * (last - first) / margin) + 1)
        corners = np.pad(np.diag(np.abs(self._middle) + self._half + margin), ((0, 1), (1, 0)))
        bends = fewest(stations, frenet.point(stations[:, None], corners), margin / 40)
        stations = stations[np.union1d(bends, np.arange(0, len(stations), round(CELLS * LONGEST_PIECE)))]
        self._planes = list(zip(frenet.point(stations), frenet.axes(stations)[:, 1:], strict=True))

    def gap(self, corridor: float, least: float, window: Opening | None) -> Gap | None:
        """The gap that moves the drones least. If none has the full margin, the widest, unless it has under `least`."""
        if window:
            centre = self._frenet.local((self._first + self._last) / 2, np.array(window.position))[1:]
            regions = [(centre, np.array([window.width, window.height]) / 2)]
        else:  # never higher than the corridor, as a cylinder without a height ends there
            regions = [(self._middle, self._half + corridor * np.array([wide, 1.0])) for wide in (1.0, WIDER)]
        for centre, half in regions:
            steps = np.maximum(self._margin / CELLS, 2 * half / MOST_CELLS)
            points = _grid(centre, steps, (half / steps).astype(int))
            clearances = self._clearances(points)
            if clearances.max() >= self._margin:
                return self._grown(self._cheapest(points, clearances, steps), self._margin, centre, half)
            point, margin = self._widest(points, clearances, steps)
            if margin >= least:
                return self._grown(np.array([point, point]), min(self._margin, 0.99 * margin), centre, half)
        return None

    def _clearances(self, points: Array) -> Array:
        """Of points (..., 2). It is exact where it is positive."""
        flat = points.reshape(-1, 2)
        least = np.full(len(flat), np.inf)
        for (start, axes), (end, next_axes) in itertools.pairwise(self._planes):
            if not (free := least > 0).any():
                break
            starts, ends, step = start + flat[free] @ axes, end + flat[free] @ next_axes, end - start
            folded = (ends - starts) @ step < FOLDING * step @ step
            least[free] = np.minimum(least[free], np.where(folded, 0.0, self._solids.distances(starts, ends)[0]))
        return least.reshape(points.shape[:-1])

    def _cheapest(self, points: Array, clearances: Array, steps: Array) -> Array:
        """The corners of the free rectangle into which the shape shifts and shrinks least."""
        blocked = np.pad((clearances < self._margin).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
        shifts, least, best = SHIFT_COST * ((points - self._middle) ** 2).sum(axis=2), math.inf, points[0, :2]
        sizes = [np.unique((np.array(SCALES) * cells).astype(int)) for cells in self._half / steps]
        for wide, high in itertools.product(*sizes):
            a, b, half = 2 * wide + 1, 2 * high + 1, steps * (wide, high)
            free = blocked[a:, b:] - blocked[:-a, b:] - blocked[a:, :-b] + blocked[:-a, :-b] == 0
            if free.any():
                centres = np.argwhere(free) + np.array([wide, high])
                row, column = centres[shifts[centres[:, 0], centres[:, 1]].argmin()]
                if (cost := shifts[row, column] + ((self._half - half) ** 2).sum()) < least:
                    least, best = cost, points[row, column] + np.array([-half, half])
        return best

    def _widest(self, points: Array, clearances: Array, steps: Array) -> tuple[Array, float]:
        """The point with the most clearance, on ever finer grids, and that clearance. Of near equals, the nearest."""
        for finer in (4, 16, 0):
            best = (clearances - NEARNESS * np.linalg.norm(points - self._middle, axis=2)).argmax()
            point, clearance = points.reshape(-1, 2)[best], float(clearances.flat[best])
            if finer:
                clearances = self._clearances(points := _grid(point, steps / finer, np.array([4, 4])))
        return point, clearance

    def _grown(self, corners: Array, margin: float, centre: Array, half: Array) -> Gap:
        """Push out each side of a free rectangle until it meets something, leaves a region or holds the shape."""
        for axis, (side, sign) in itertools.product((0, 1), ((0, -1), (1, 1))):
            wanted = (
                max(sign * self._middle[axis], sign * corners[1 - side, axis] + self._half[axis]) + self._half[axis]
            )
            left = min(wanted, sign * centre[axis] + half[axis]) - sign * corners[side, axis]
            count = math.ceil(CELLS * np.ptp(corners[:, 1 - axis]) / self._margin) + 1
            edge = np.linspace(corners[0], corners[1], count)
            step, finest = self._margin / CELLS, self._margin / 200
            while left > 1e-9 and step > finest:
                edge[:, axis] = corners[side, axis] + sign * (move := min(step, left))
                if self._clearances(edge).min() >= margin:
                    corners[side, axis], left = edge[0, axis], left - move
                else:
                    step /= 2
        return Gap(self._first, self._last, corners[0], corners[1], margin)


def _grid(centre: Array, steps: Array, counts: Indices) -> Array:
    """(left, up, 2), with `counts` steps on either side of the centre."""
    ticks = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    return np.asarray(centre + np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1))
