"""The obstacle layout of a scenario: its fixed obstacles, and the region and parameters of its forest.

A layout is the same for every flight. The world draws each flight's trunks from it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices
from ..core.records import Record, Records, dtype_of, field
from ..course.course import Course
from ..files.errors import InputError
from .bvh import make_tree
from .placing import ceiling, place_obstacles
from .settings import Forest, ObstacleSettings
from .solids import MAP_RANGE, MAX_OBSTACLES, Obstacle

# The largest fraction of the ground that trunks may cover, each with half the minimum gap around it. Discs placed at
# random cannot cover more than 0.547 (the jamming limit of random sequential adsorption).
MAX_COVERAGE = 0.42
CELLS_ACROSS = 6  # grid cells from a lane to the edge of the forest
MAX_CELLS_ALONG = 200_000  # grid cells along all lanes together

CLEARING = 2.5  # the distance from a trunk to either end of a lane, in multiples of the minimum gap


class LayoutRecord(Record):
    """One world's obstacle layout, in the form that kernels read."""

    first: int = field("row")  # where this world's tree of fixed obstacles starts in the batch's array of trees
    fixed: int = field("obstacles")  # the number of fixed obstacles
    trunks: int = field("obstacles")  # the number of trunks in the current flight
    drone_radius: float = field("m")  # half the collision distance
    sensing_range: float = field("m")  # for unmapped obstacles
    map_range: float = field("m")  # for mapped obstacles; 0 if there are none
    ground: int = field("row")  # where this world's `ObstacleLayout.ground` starts in the batch's array
    ends: int = field("rows")  # the number of lane starts and ends, which come before the cells in `ground`
    inner: int = field("cells")  # the number of inner cells, which come before the border cells
    cells: int = field("cells")  # the number of inner and border cells together
    cell: float = field("m")  # the side of a cell
    # How many are drawn, before those near a lane's ends or a fixed obstacle are removed.
    planted: int = field("trunks")
    min_radius: float = field("m")  # the smallest trunk radius
    max_radius: float = field("m")  # the largest trunk radius
    height: float = field("m")  # the height of every trunk
    gap: float = field("m")  # the smallest distance between the surfaces of two trunks
    clearing: float = field("m")  # the smallest distance from a trunk to either end of a lane


LAYOUT = dtype_of(LayoutRecord)


class ObstacleLayout:
    """The obstacles on one course, as far as they are known before a flight draws its forest.

    Attributes:
        entries: the scenario's obstacle settings.
        placed: the fixed obstacles.
        record: an array with one `LayoutRecord`, for kernels.
        ground: (rows, 2) x and y: the start and end of each lane, followed by the forest's inner and border cells.
        planted: the number of trunks to draw. A flight has at most this many.
    """

    def __init__(
        self,
        entries: tuple[ObstacleSettings, ...],
        course: Course,
        corridor: float,
        arrival_radius: float,
        collision_distance: float,
        sensing_range: float,
    ) -> None:
        self.entries = entries
        self.course = course
        self.corridor = corridor
        self.arrival_radius = arrival_radius
        self.drone_radius = collision_distance / 2
        self.placed = place_obstacles(entries, course, corridor)
        fixed, self.planted = self.placed.obstacles, 0
        self.record: Records[LayoutRecord] = np.zeros(1, LAYOUT)
        self.ground: Array = np.zeros((0, 2))
        self._set_fields(fixed=len(fixed), drone_radius=self.drone_radius, sensing_range=sensing_range)
        self._set_fields(map_range=max(sensing_range, MAP_RANGE) if fixed["mapped"].any() else 0.0)
        for entry in entries:
            if isinstance(entry, Forest) and entry.density:
                self._prepare_forest(entry, min_trunk_gap(collision_distance))
        if len(fixed) + self.planted > MAX_OBSTACLES:
            parts = f"{len(fixed):,} fixed ones and " * bool(len(fixed)) + f"a forest of {self.planted:,} trunks"
            what = f"{parts} are" if self.planted else f"with the boxes of the windows, {len(fixed):,} are"
            fix = "Lower the density, or shorten the path or narrow the corridor." if self.planted else "Keep fewer."
            raise InputError(f"obstacles: {what} more than the limit of {MAX_OBSTACLES:,}. {fix}")
        self._set_fields(planted=self.planted)

    @functools.cached_property
    def tree(self) -> Records[Obstacle]:
        """The bounding volume hierarchy of the fixed obstacles."""
        return make_tree(self.placed.obstacles)

    def _prepare_forest(self, forest: Forest, gap: float) -> None:
        """Compute the forest's region and number of trunks, and store its parameters in the record.

        `gap` is the smallest distance between the surfaces of two trunks (m).
        """
        course, (min_radius, max_radius) = self.course, forest.radius
        cell, inner, border = forest_region(
            course, self.corridor + self.drone_radius + max_radius, 2 * max_radius + gap
        )
        ends = [course.lane(drone, [0, length])[:, :2] for drone, length in enumerate(course.lane_lengths)]
        self.ground = np.concatenate([*ends, inner, border])
        self.planted = math.ceil(forest.density * len(inner) * cell**2)
        self._set_fields(ends=2 * course.drones, inner=len(inner), cells=len(inner) + len(border), cell=cell)
        self._set_fields(min_radius=min_radius, max_radius=max_radius, height=ceiling(course, self.corridor), gap=gap)
        self._set_fields(clearing=max(CLEARING * gap, self.arrival_radius + gap))

    def _set_fields(self, **values: float) -> None:
        for name, value in values.items():
            self.record[name] = value


build_layout = functools.lru_cache(maxsize=16)(ObstacleLayout)


class ForestRegion(NamedTuple):
    """The region in which a forest is drawn, as square grid cells. Each cell is given by its lowest x and y (m)."""

    cell: float  # the side of a cell (m)
    inner: Array  # (cells, 2): these cover all the ground within reach of a lane
    border: Array  # (cells, 2): a margin around the inner cells


def min_trunk_gap(collision_distance: float) -> float:
    """Return the smallest gap (m) between the surfaces of two trunks: twice a drone's width, and at least 0.1 m."""
    return max(2 * collision_distance, 0.1)


def check_forest(forest: Forest, corridor: float, collision_distance: float, place: str) -> None:
    """Raise an `InputError` unless every forest with these settings can be drawn and can be flown through.

    A drone fits between any two trunks, so it only needs a corridor that is wide enough to fly around a single trunk.
    `place` names the forest in the message.
    """
    min_radius, max_radius = forest.radius
    gap = min_trunk_gap(collision_distance)
    if max_radius + gap / 2 > corridor:
        raise InputError(
            f"{place}: a drone could not get round a trunk of radius {max_radius:g} m within its corridor of "
            f"{corridor:g} m. Give a smaller radius, or a rules.corridor of {max_radius + gap / 2:g} or more."
        )
    densest = MAX_COVERAGE / (
        math.pi * (((min_radius + max_radius + gap) / 2) ** 2 + (max_radius - min_radius) ** 2 / 12)
    )
    if forest.density > densest:
        digits = 1 - math.floor(math.log10(densest))
        raise InputError(
            f"{place}: a density of {forest.density:g} cannot leave a way, which takes {gap:g} m between any two "
            f"trunks. Give at most {math.floor(densest * 10**digits) / 10**digits:g} a square metre, or thinner trunks."
        )


def forest_region(course: Course, reach: float, border: float) -> ForestRegion:
    """Return the grid cells within `reach` (m) of any lane, and a further `border` (m) around them."""
    cell = max(reach / CELLS_ACROSS, float(course.lane_lengths.sum()) / MAX_CELLS_ALONG)
    along = [np.linspace(0, length, math.ceil(2 * length / cell) + 1) for length in course.lane_lengths]
    points = np.concatenate([course.lane(drone, progress)[:, :2] for drone, progress in enumerate(along)])
    corner = points.min(axis=0) - reach - border - 4 * cell
    columns, rows = ((points - corner) // cell).astype(np.int64).T
    width = int(columns.max() + (reach + border) / cell) + 5
    under = np.unique(rows * width + columns)
    inner, outer = (_dilate(under, each / cell + 0.25, width) for each in (reach, reach + border))
    cells = (inner, np.setdiff1d(outer, inner, assume_unique=True))
    return ForestRegion(cell, *(corner + cell * np.column_stack([each % width, each // width]) for each in cells))


def _dilate(cells: Indices, radius: float, width: int) -> Indices:
    """Dilate a set of grid cells: return all cells with any part within `radius` cells of one of `cells`.

    Cells are numbered row by row, with `width` cells in a row.
    """
    rows = np.arange(-int(radius) - 1, int(radius) + 2)
    half = np.sqrt(radius**2 - np.maximum(np.abs(rows) - 1, 0) ** 2).astype(np.int64) + 1
    starts, ends = ((cells[:, None] + rows * width + side).ravel() for side in (-half, half + 1))
    starts, ends = np.sort(starts), np.sort(ends)  # sorting starts and ends separately keeps the union of the intervals
    starts[1:] = np.maximum(starts[1:], ends[:-1])
    lengths = ends - starts
    return np.asarray(np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum()))
