"""The search for a gap: a free rectangle across the path through which a team can pass the obstacles on a stretch."""

import itertools
import math

import numpy as np

from ...compiler import Array, Indices, Mask
from ...course.frenet import FrenetFrame
from ..bvh import make_tree, segment_distances
from ..placing import Opening, PlacedObstacles
from ..solids import Kind
from .passages import Gap, bounding_rectangle, douglas_peucker

CELLS_PER_MARGIN = 3  # grid cells per margin, in the grid across the path
MAX_CELLS = 200  # cells on one side of that grid
# The scales of the shape for which a free rectangle is sought.
SCALES = (1.0, 0.75, 0.55, 0.4, 0.28, 0.2, 0.12, 0.06, 0.0)
WIDE_SEARCH = 4.0  # if no gap lies within one corridor beside the shape, the search widens to this many corridors
SHIFT_WEIGHT = 3.0  # the weight of shifting the shape relative to shrinking it, which moves the inner drones less
# Among narrow gaps, one metre less distance from the shape is worth this many metres of clearance.
DISTANCE_WEIGHT = 0.02
MIN_LENGTH_RATIO = 0.4  # inside a bend, an offset line shorter than this fraction of the path would crowd the drones
NEIGHBOURS = 8  # the number of nearest neighbours that are tested when obstacles are clustered
LONGEST_PIECE = 5.0  # the longest piece of path that is treated as straight, in margins


class DistanceQuery:
    """Distance queries against the ground and the obstacles that `by_entry`, a mask over `scenario.obstacles`, selects.

    The height above the ground is multiplied by `ground_weight` before it is compared with other distances.
    """

    def __init__(self, placed: PlacedObstacles, by_entry: Mask, ground_weight: float) -> None:
        chosen = placed.obstacles[by_entry[placed.entries]]
        self._tree = make_tree(chosen)
        self._count = len(chosen)
        self._ground_weight = ground_weight
        self._entries = np.append(placed.entries, -1)

    def distances(self, starts: Array, ends: Array) -> tuple[Array, Indices]:
        """Return each segment's distance to the nearest surface, and its index in `scenario.obstacles` (ground: -1)."""
        distances, ids = segment_distances(
            self._tree, self._count, np.array(starts, order="C"), np.array(ends, order="C")
        )
        heights = self._ground_weight * np.minimum(starts[:, 2], ends[:, 2])
        return np.minimum(distances, heights), np.where(heights < distances, -1, self._entries[ids])


def classify_small_obstacles(
    placed: PlacedObstacles, count: int, largest: float, near: float, far: float
) -> tuple[Mask, Mask]:
    """Classify the small mapped obstacles as seen from above, and return two masks over the `count` scenario entries.

    An obstacle is small if its radius is at most `largest`. The first mask marks small obstacles that are isolated:
    more than `far` from any other small one. The second marks those that a single drone can fly around: small obstacles
    less than `near` apart form a cluster, and the whole cluster must be small too.
    """
    solids = placed.obstacles
    isolated = np.zeros(count, bool)
    avoidable = np.zeros(count, bool)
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
        clusters, cluster = connected_components(links, directed=False)
        low, high = np.full((clusters, 2), np.inf), np.full((clusters, 2), -np.inf)
        np.minimum.at(low, cluster, centres - radii)
        np.maximum.at(high, cluster, centres + radii)
        avoidable[placed.entries[small]] = (high - low)[cluster].max(axis=1) <= 2 * largest + 1e-9
        isolated[placed.entries[small]] = distances[:, 1:].min(axis=1) > far
    return isolated, avoidable


class CrossSection:
    """The cross-section of a stretch of the path, from the arc length `first` to `last` (m).

    A point (left, up) of the cross-section stands for the line that keeps this offset from the path along the whole
    stretch. Its clearance is that line's smallest distance to an obstacle. `margin` is the desired clearance (m).
    """

    def __init__(self, query: DistanceQuery, frenet: FrenetFrame, first: float, last: float, margin: float) -> None:
        self._query = query
        self._frenet = frenet
        self._first = first
        self._last = last
        self._margin = margin
        self._middle, self._half = bounding_rectangle(frenet.shape((first + last) / 2))
        stations = np.linspace(first, last, math.ceil(CELLS_PER_MARGIN * (last - first) / margin) + 1)
        corners = np.pad(np.diag(np.abs(self._middle) + self._half + margin), ((0, 1), (1, 0)))
        bends = douglas_peucker(stations, frenet.point(stations[:, None], corners), margin / 40)
        stations = stations[np.union1d(bends, np.arange(0, len(stations), round(CELLS_PER_MARGIN * LONGEST_PIECE)))]
        self._planes = list(zip(frenet.point(stations), frenet.axes(stations)[:, 1:], strict=True))

    def gap(self, corridor: float, min_margin: float, window: Opening | None) -> Gap | None:
        """Return the free rectangle with the desired clearance that moves the drones least, or else the clearest one.

        Return None if even that has less than `min_margin`. With a `window`, only its opening is searched.
        Otherwise the search extends beyond the shape by a multiple of the `corridor` (m).
        """
        if window:
            centre = self._frenet.local((self._first + self._last) / 2, np.array(window.position))[1:]
            regions = [(centre, np.array([window.width, window.height]) / 2)]
        else:  # never more than one corridor higher, because a cylinder without a height ends there
            regions = [(self._middle, self._half + corridor * np.array([wide, 1.0])) for wide in (1.0, WIDE_SEARCH)]
        for centre, half in regions:
            steps = np.maximum(self._margin / CELLS_PER_MARGIN, 2 * half / MAX_CELLS)
            points = _grid(centre, steps, (half / steps).astype(int))
            clearances = self._clearances(points)
            if clearances.max() >= self._margin:
                return self._grow_rectangle(self._best_rectangle(points, clearances, steps), self._margin, centre, half)
            point, margin = self._clearest_point(points, clearances, steps)
            if margin >= min_margin:
                return self._grow_rectangle(np.array([point, point]), min(self._margin, 0.99 * margin), centre, half)
        return None

    def _clearances(self, points: Array) -> Array:
        """Return the clearance (m) of (..., 2) points of the cross-section. Only positive values are exact."""
        flat = points.reshape(-1, 2)
        smallest = np.full(len(flat), np.inf)
        for (start, axes), (end, next_axes) in itertools.pairwise(self._planes):
            if not (free := smallest > 0).any():
                break
            starts = start + flat[free] @ axes
            ends = end + flat[free] @ next_axes
            step = end - start
            folded = (ends - starts) @ step < MIN_LENGTH_RATIO * step @ step
            smallest[free] = np.minimum(smallest[free], np.where(folded, 0.0, self._query.distances(starts, ends)[0]))
        return smallest.reshape(points.shape[:-1])

    def _best_rectangle(self, points: Array, clearances: Array, steps: Array) -> Array:
        """Return two corners of the free rectangle that needs the least shifting and shrinking of the shape.

        `points` is a (columns, rows, 2) grid of (left, up) with the spacings `steps`, and with these `clearances`.
        A summed-area table of the blocked cells tests all positions of a rectangle at once.
        """
        blocked = np.pad((clearances < self._margin).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
        shifts = SHIFT_WEIGHT * ((points - self._middle) ** 2).sum(axis=2)
        smallest = math.inf
        best = points[0, :2]
        sizes = [np.unique((np.array(SCALES) * cells).astype(int)) for cells in self._half / steps]
        for wide, high in itertools.product(*sizes):
            a, b, half = 2 * wide + 1, 2 * high + 1, steps * (wide, high)
            free = blocked[a:, b:] - blocked[:-a, b:] - blocked[a:, :-b] + blocked[:-a, :-b] == 0
            if free.any():
                centres = np.argwhere(free) + np.array([wide, high])
                row, column = centres[shifts[centres[:, 0], centres[:, 1]].argmin()]
                if (cost := shifts[row, column] + ((self._half - half) ** 2).sum()) < smallest:
                    smallest, best = cost, points[row, column] + np.array([-half, half])
        return best

    def _clearest_point(self, points: Array, clearances: Array, steps: Array) -> tuple[Array, float]:
        """Return the point with the most clearance and that clearance, refined on two finer grids.

        Among points with nearly equal clearance, the one closest to the shape wins. The arguments describe the first
        grid, as in `_best_rectangle`.
        """
        for finer in (4, 16, 0):
            best = (clearances - DISTANCE_WEIGHT * np.linalg.norm(points - self._middle, axis=2)).argmax()
            point = points.reshape(-1, 2)[best]
            clearance = float(clearances.flat[best])
            if finer:
                clearances = self._clearances(points := _grid(point, steps / finer, np.array([4, 4])))
        return point, clearance

    def _grow_rectangle(self, corners: Array, margin: float, centre: Array, half: Array) -> Gap:
        """Grow a free rectangle side by side, and return it as a `Gap`.

        A side stops when it comes within `margin` of an obstacle, when it reaches the edge of the search region
        (`centre` ± `half`), or when the rectangle is large enough for the shape.
        """
        for axis, (side, sign) in itertools.product((0, 1), ((0, -1), (1, 1))):
            wanted = (
                max(sign * self._middle[axis], sign * corners[1 - side, axis] + self._half[axis]) + self._half[axis]
            )
            left = min(wanted, sign * centre[axis] + half[axis]) - sign * corners[side, axis]
            count = math.ceil(CELLS_PER_MARGIN * np.ptp(corners[:, 1 - axis]) / self._margin) + 1
            edge = np.linspace(corners[0], corners[1], count)
            step, finest = self._margin / CELLS_PER_MARGIN, self._margin / 200
            while left > 1e-9 and step > finest:
                edge[:, axis] = corners[side, axis] + sign * (move := min(step, left))
                if self._clearances(edge).min() >= margin:
                    corners[side, axis], left = edge[0, axis], left - move
                else:
                    step /= 2
        return Gap(self._first, self._last, corners[0], corners[1], margin)


def _grid(centre: Array, steps: Array, counts: Indices) -> Array:
    """Return a (columns, rows, 2) grid of (left, up) points, with `counts` steps on either side of `centre`."""
    ticks = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    return np.asarray(centre + np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1))
