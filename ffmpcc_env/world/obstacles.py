"""The obstacles of many worlds. Worlds share their scenario's fixed ones, and each has a forest of its own."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine
from ..core.geometry import put
from ..core.ragged import RaggedArray
from ..core.records import Records, as_words
from ..core.rng import Purpose, derive, flight_key, stream, uniform
from ..core.threads import KernelCall
from ..course.tables import CourseTables
from ..files.errors import InputError
from ..obstacles.bvh import build_tree_in_place, is_near_footprint, tree_size
from ..obstacles.layout import LAYOUT, LayoutRecord, ObstacleLayout
from ..obstacles.solids import OBSTACLE, Kind, Obstacle, no_obstacles
from ..scenario.scenario import Scenario, layout_of
from ..vehicle.dynamics import Drone
from .evaluation.clearance import NEAREST, watch
from .parameters import WorldParameters
from .records import DroneMetrics, Flight
from .reset import clear_starts
from .sensors.obstacles import NEAR, NEAR_LIST

MOST_TRUNKS = 20_000_000  # in all the worlds of an environment, which take about 3 GB


def _tree(layout: ObstacleLayout | None) -> Records[Obstacle]:
    return layout.tree if layout and len(layout.placed.obstacles) else no_obstacles()


def _ground(layout: ObstacleLayout | None) -> Array:
    return layout.ground if layout else np.zeros((0, 2))


def check_room(layout: ObstacleLayout, worlds: int, name: str) -> None:
    if layout.planted * worlds > MOST_TRUNKS:
        raise InputError(
            f"{name} has a forest of {layout.planted:,} trunks, and {worlds:,} of those are more than the limit of "
            f"{MOST_TRUNKS:,} trunks in an environment. Use at most {MOST_TRUNKS // layout.planted:,} worlds."
        )


class ObstacleTables:
    """A world whose scenario has no obstacles has None for its layout.

    Attributes:
        scenes: (worlds,).
        forests: (worlds, rows): a tree for each world.
        known, near: (worlds, drones) and (worlds, drones, `NEAR`): the near lists.
    """

    def __init__(self, layouts: Sequence[ObstacleLayout | None], team: int) -> None:
        worlds = len(layouts)
        self._trees, self._grounds = RaggedArray(_tree, layouts), RaggedArray(_ground, layouts)
        self.layout_records, self.forests = np.zeros(worlds, LAYOUT), np.zeros((worlds, 0), OBSTACLE)
        self.known, self.near = np.zeros((worlds, team), NEAR_LIST), np.zeros((worlds, team, NEAR), np.int64)
        self._nearest = np.zeros((worlds, team), NEAREST)
        for world, layout in enumerate(layouts):
            self.put(world, layout)

    @property
    def tables(self) -> tuple[Records[LayoutRecord], Records[Obstacle], Records[Obstacle]]:
        """The scenes, the trees of the fixed obstacles, and the forests."""
        return self.layout_records, self._trees.rows, self.forests

    def put(self, world: int, layout: ObstacleLayout | None) -> None:
        """Change one world's obstacles. Its forest is there after `grow`."""
        as_words(self.layout_records)[world] = as_words(layout.record) if layout else 0
        for shelf, name in ((self._trees, "first"), (self._grounds, "ground")):
            moved = slice(None) if shelf.put(world, layout) else world
            self.layout_records[name][moved] = shelf.spans[moved, 0]
        if layout and layout.planted and (rows := tree_size(layout.planted)) > (had := self.forests.shape[1]):
            forests = np.zeros((len(self.forests), max(rows, had + had // 4)), OBSTACLE)
            as_words(forests)[:, :had] = as_words(self.forests)
            self.forests = forests

    def grow(self, chosen: Indices, seeds: Indices, episodes: Indices, starts: Array) -> None:
        """Draw the forests of some worlds, around drones at the (chosen, drones, 3) `starts`."""
        self.known["kept"][chosen] = 0
        starts = starts.copy()  # in one layout, so that it is compiled once
        grow(chosen, seeds, episodes, starts, self.layout_records, self._grounds.rows, self._trees.rows, self.forests)

    def clear_starts(
        self,
        chosen: Indices,
        flights: Records[Flight],
        parameters: Records[WorldParameters],
        courses: CourseTables,
        drones: Records[Drone],
    ) -> None:
        if self._trees.rows.size:
            clear_starts(chosen, flights, parameters, courses, self.layout_records, self._trees.rows, drones)

    def watching(
        self, chosen: Indices, flights: Records[Flight], drones: Records[Drone], drone_metrics: Records[DroneMetrics]
    ) -> KernelCall:
        return partial(watch, chosen, flights, *self.tables, self._nearest, drones, drone_metrics)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """All of one world's, in the order of their ids."""
        first, fixed, trunks = (int(self.layout_records[name][world]) for name in ("first", "fixed", "trunks"))
        rows = np.concatenate([self._trees.rows[first : first + fixed], self.forests[world, :trunks]])
        return rows[np.argsort(rows["id"])]


def flight_obstacle_tables(
    scenario: Scenario, seed: int = 0, episode: int = 0, starts: Array | None = None
) -> ObstacleTables | None:
    """The obstacles that a flight would have, if any. By default its drones start on their lanes."""
    if not scenario.obstacles:
        return None
    obstacle_tables = ObstacleTables([layout_of(scenario)], scenario.course.drones)
    starts = scenario.course.places(0.0) if starts is None else starts
    obstacle_tables.grow(
        np.zeros(1, np.int64), np.array([int(seed) % 2**63]), np.array([episode], np.int64), starts[None]
    )
    return obstacle_tables


def obstacles_of(scenario: Scenario, seed: int = 0) -> Records[Obstacle]:
    """Those of a seed's first flight, with its forest."""
    obstacle_tables = flight_obstacle_tables(scenario, seed)
    return obstacle_tables.obstacles(0) if obstacle_tables else no_obstacles()


# Drawing a flight's forest, by throwing trunks at the ground until enough have landed clear of each other.

MOST_MISSES = 20_000  # in a row. In the densest forest, about one throw in 50 still lands.
NOTHING = -1


@subroutine
def _bucket(column: int, row: int, buckets: int) -> int:
    return (column * 73856093 ^ row * 19349663) & (buckets - 1)


@subroutine
def _lands(layout: LayoutRecord, discs: Array, heads: Indices, links: Indices, new: int) -> bool:
    """Whether the disc in row `new` keeps the gap from all before it. If so, it is linked into its bucket.

    A bucket's square is twice as wide as two trunks can be too near, so four squares hold all that matter.
    """
    x, y, radius = discs[new, 0], discs[new, 1], discs[new, 2]
    across = 1 / (2 * (2 * layout.max_radius + layout.gap))
    column, row = math.floor(x * across - 0.5), math.floor(y * across - 0.5)
    for corner in range(4):
        other = heads[_bucket(column + (corner & 1), row + (corner >> 1), len(heads))]
        while other != NOTHING:
            if (discs[other, 0] - x) ** 2 + (discs[other, 1] - y) ** 2 < (discs[other, 2] + radius + layout.gap) ** 2:
                return False
            other = links[other]
    own = _bucket(math.floor(x * across), math.floor(y * across), len(heads))
    links[new], heads[own] = heads[own], new
    return True


@subroutine
def _is_near(points: Array, x: float, y: float, reach: float) -> bool:
    near = False
    for index in range(len(points)):
        near |= (points[index, 0] - x) ** 2 + (points[index, 1] - y) ** 2 < reach**2
    return near


@subroutine
def _plant(
    key: int,
    layout: LayoutRecord,
    ground: Array,
    fixed: Records[Obstacle],
    starts: Array,
    scratch: tuple[Array, Indices, Indices],
    forest: Records[Obstacle],
) -> None:
    """The thickest come first, while there is room for them.

    Trunks that land in the border or in a clearing still keep others away, though they are left out. Otherwise a dense
    forest would crowd at its edges, and be thinner along the lanes.
    """
    discs, heads, links = scratch
    ends, cells = ground[: layout.ends], ground[layout.ends :]
    landed = planted = throws = misses = layout.trunks = 0
    while planted < layout.planted and misses < MOST_MISSES:
        throw, throws, misses = derive(key, throws), throws + 1, misses + 1
        cell = int(uniform(throw, 0) * layout.cells)
        if cell >= layout.inner and landed - planted + layout.planted >= len(discs) - 1:
            continue
        x, y = cells[cell, 0] + layout.cell * uniform(throw, 1), cells[cell, 1] + layout.cell * uniform(throw, 2)
        radius = (
            layout.max_radius - (layout.max_radius - layout.min_radius) * (planted + uniform(throw, 3)) / layout.planted
        )
        put(discs[landed], 0, (x, y, radius))
        if not _lands(layout, discs, heads, links, landed):
            continue
        landed, misses = landed + 1, 0
        if cell >= layout.inner:
            continue
        planted += 1
        if _is_near(ends, x, y, radius + layout.clearing) or _is_near(starts, x, y, radius + layout.gap):
            continue
        if not is_near_footprint(fixed, layout.fixed, (x, y, 0.0), radius + layout.gap):
            trunk = forest[layout.trunks]
            trunk.kind, trunk.id, trunk.mapped, trunk.yaw = Kind.CYLINDER.value, layout.fixed + layout.trunks, 0, 0.0
            put(trunk.position, 0, (x, y, layout.height / 2))
            put(trunk.size, 0, (radius, radius, layout.height / 2))
            layout.trunks += 1


@kernel
def grow(
    worlds: Indices,
    seeds: Indices,
    episodes: Indices,
    starts: Array,
    layout_records: Records[LayoutRecord],
    ground: Array,
    fixed: Records[Obstacle],
    forests: Records[Obstacle],
) -> None:
    """Draw the forests of some worlds, each as a tree. `seeds`, `episodes` and `starts` have a row for each."""
    for place, world in enumerate(worlds):
        layout = layout_records[world]
        if not layout.planted:
            continue
        room, buckets = 2 * layout.planted * layout.cells // layout.inner + 32, 64
        while buckets < 2 * room:
            buckets *= 2
        scratch = np.empty((room, 3)), np.full(buckets, NOTHING), np.empty(room, np.int64)
        key = stream(flight_key(seeds[place], episodes[place]), Purpose.FOREST, 0, 0)
        _plant(key, layout, ground[layout.ground :], fixed[layout.first :], starts[place], scratch, forests[world])
        build_tree_in_place(forests[world], layout.trunks)
