"""Where a forest grows, and how dense it can be."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices
from ..core.records import Record, Records, dtype_of, field
from ..course.course import Course
from ..files.errors import InputError
from .bvh import make_tree
from .placing import ceiling, place
from .settings import Forest, ObstacleSettings
from .solids import MAP_RANGE, MAX_OBSTACLES, Obstacle

MOST_COVER = 0.42  # of the ground, by the trunks with half the gap around each. Discs thrown at random jam at 0.547.
CELLS_ACROSS = 6  # from a lane to the forest's edge
MOST_CELLS_ALONG = 200_000  # all the lanes


CLEARING = 2.5  # least gaps between a trunk and either end of a lane


class LayoutRecord(Record):
    """One world's obstacles: those that are fixed, and its forest."""

    first: int = field("row")  # of the fixed ones' tree
    fixed: int = field("obstacles")
    trunks: int = field("obstacles")  # in the present flight
    drone_radius: float = field("m")
    sensing_range: float = field("m")
    map_range: float = field("m")  # 0 if nothing is mapped
    ground: int = field("row")  # of the lanes' ends, which the forest's cells follow
    ends: int = field("rows")
    inner: int = field("cells")  # which come first
    cells: int = field("cells")
    cell: float = field("m")
    planted: int = field("trunks")  # before any are cleared
    min_radius: float = field("m")
    max_radius: float = field("m")
    height: float = field("m")
    gap: float = field("m")
    clearing: float = field("m")


LAYOUT = dtype_of(LayoutRecord)


class ObstacleLayout:
    """The obstacles on one course.

    Attributes:
        placed: the fixed obstacles.
        scene: an array of one.
        ground: (rows, 2): the lanes' starts and ends, and then the forest's cells.
        planted: the most trunks that a flight can have.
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
        self.entries, self.course, self.corridor, self.arrival_radius = entries, course, corridor, arrival_radius
        self.drone_radius, self.placed = collision_distance / 2, place(entries, course, corridor)
        fixed, self.planted = self.placed.obstacles, 0
        self.record: Records[LayoutRecord] = np.zeros(1, LAYOUT)
        self.ground: Array = np.zeros((0, 2))
        self._set(fixed=len(fixed), drone_radius=self.drone_radius, sensing_range=sensing_range)
        self._set(map_range=max(sensing_range, MAP_RANGE) if fixed["mapped"].any() else 0.0)
        for entry in entries:
            if isinstance(entry, Forest) and entry.density:
                self._plan(entry, least_gap(collision_distance))
        if len(fixed) + self.planted > MAX_OBSTACLES:
            parts = f"{len(fixed):,} fixed ones and " * bool(len(fixed)) + f"a forest of {self.planted:,} trunks"
            what = f"{parts} are" if self.planted else f"with the boxes of the windows, {len(fixed):,} are"
            fix = "Lower the density, or shorten the path or narrow the corridor." if self.planted else "Keep fewer."
            raise InputError(f"obstacles: {what} more than the limit of {MAX_OBSTACLES:,}. {fix}")
        self._set(planted=self.planted)

    @functools.cached_property
    def tree(self) -> Records[Obstacle]:
        """Of the fixed obstacles."""
        return make_tree(self.placed.obstacles)

    def _plan(self, forest: Forest, gap: float) -> None:
        course, (min_radius, max_radius) = self.course, forest.radius
        cell, inner, border = forest_ground(
            course, self.corridor + self.drone_radius + max_radius, 2 * max_radius + gap
        )
        ends = [course.lane(drone, [0, length])[:, :2] for drone, length in enumerate(course.lane_lengths)]
        self.ground = np.concatenate([*ends, inner, border])
        self.planted = math.ceil(forest.density * len(inner) * cell**2)
        self._set(ends=2 * course.drones, inner=len(inner), cells=len(inner) + len(border), cell=cell)
        self._set(min_radius=min_radius, max_radius=max_radius, height=ceiling(course, self.corridor), gap=gap)
        self._set(clearing=max(CLEARING * gap, self.arrival_radius + gap))

    def _set(self, **values: float) -> None:
        for name, value in values.items():
            self.record[name] = value


build_layout = functools.lru_cache(maxsize=16)(ObstacleLayout)


class Ground(NamedTuple):
    """Square cells, each given by its lowest x and y."""

    cell: float  # the side (m)
    inner: Array  # (cells, 2): they cover all that is within reach of a lane
    border: Array  # (cells, 2): those around them


def least_gap(collision_distance: float) -> float:
    """Between two trunks, in metres: twice a drone's width."""
    return max(2 * collision_distance, 0.1)


def check_forest(forest: Forest, corridor: float, collision_distance: float, place: str) -> None:
    """Raise unless every such forest can be drawn, and leaves a way.

    A drone fits between any two trunks, so it can go round each by itself. It needs only the room to do so.
    """
    (min_radius, max_radius), gap = forest.radius, least_gap(collision_distance)
    if max_radius + gap / 2 > corridor:
        raise InputError(
            f"{place}: a drone could not get round a trunk of radius {max_radius:g} m within its corridor of "
            f"{corridor:g} m. Give a smaller radius, or a rules.corridor of {max_radius + gap / 2:g} or more."
        )
    densest = MOST_COVER / (
        math.pi * (((min_radius + max_radius + gap) / 2) ** 2 + (max_radius - min_radius) ** 2 / 12)
    )
    if forest.density > densest:
        digits = 1 - math.floor(math.log10(densest))
        raise InputError(
            f"{place}: a density of {forest.density:g} cannot leave a way, which takes {gap:g} m between any two "
            f"trunks. Give at most {math.floor(densest * 10**digits) / 10**digits:g} a square metre, or thinner trunks."
        )


def forest_ground(course: Course, reach: float, border: float) -> Ground:
    """The ground within `reach` of any lane, and a `border` around that (m)."""
    cell = max(reach / CELLS_ACROSS, float(course.lane_lengths.sum()) / MOST_CELLS_ALONG)
    along = [np.linspace(0, length, math.ceil(2 * length / cell) + 1) for length in course.lane_lengths]
    points = np.concatenate([course.lane(drone, progress)[:, :2] for drone, progress in enumerate(along)])
    corner = points.min(axis=0) - reach - border - 4 * cell
    columns, rows = ((points - corner) // cell).astype(np.int64).T
    width = int(columns.max() + (reach + border) / cell) + 5
    under = np.unique(rows * width + columns)
    inner, outer = (_spread(under, each / cell + 0.25, width) for each in (reach, reach + border))
    cells = (inner, np.setdiff1d(outer, inner, assume_unique=True))
    return Ground(cell, *(corner + cell * np.column_stack([each % width, each // width]) for each in cells))


def _spread(cells: Indices, radius: float, width: int) -> Indices:
    """The cells with any part within `radius` cells of one of these. Cells are numbered in rows of `width`."""
    rows = np.arange(-int(radius) - 1, int(radius) + 2)
    half = np.sqrt(radius**2 - np.maximum(np.abs(rows) - 1, 0) ** 2).astype(np.int64) + 1
    starts, ends = ((cells[:, None] + rows * width + side).ravel() for side in (-half, half + 1))
    starts, ends = np.sort(starts), np.sort(ends)  # runs that overlap may trade their ends
    starts[1:] = np.maximum(starts[1:], ends[:-1])
    lengths = ends - starts
    return np.asarray(np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum()))
