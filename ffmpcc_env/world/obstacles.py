"""The obstacles of a batch of worlds, and the random forests.

Worlds with the same scenario share its fixed obstacles. A forest is drawn for each flight, by dart throwing (Poisson
disc sampling): trunks are tried at random places, and accepted if they keep a gap from all earlier ones. The fixed
obstacles and each forest are stored as bounding volume hierarchies, called trees here.
"""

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
from .evaluation.clearance import NEAREST_OBSTACLE, update_clearances
from .parameters import WorldParameters
from .records import DroneMetrics, Flight
from .reset import redraw_blocked_starts
from .sensors.obstacles import NEAR_LIST, NEAR_LIST_LENGTH

MOST_TRUNKS = 20_000_000  # in all the worlds of an environment together; they take about 3 GB


MOST_MISSES = 20_000  # rejected tries in a row. Even in the densest forest, about one try in 50 is accepted.
NOTHING = -1  # the end of a bucket's linked list


def _tree(layout: ObstacleLayout | None) -> Records[Obstacle]:
    """Return the bounding volume hierarchy of a layout's fixed obstacles, which is empty if it has none."""
    return layout.tree if layout and len(layout.placed.obstacles) else no_obstacles()


def _ground(layout: ObstacleLayout | None) -> Array:
    """Return the (rows, 2) points that say where a layout's forest may stand.

    First come the lanes' ends, which stay clear, and then a corner of each grid cell in which trunks are drawn.
    """
    return layout.ground if layout else np.zeros((0, 2))


def check_forest_size(layout: ObstacleLayout, worlds: int, name: str) -> None:
    """Raise if this many worlds with the layout's forest would take too much memory. `name` is the scenario's."""
    if layout.planted * worlds > MOST_TRUNKS:
        raise InputError(
            f"{name} has a forest of {layout.planted:,} trunks, and {worlds:,} of those are more than the limit of "
            f"{MOST_TRUNKS:,} trunks in an environment. Use at most {MOST_TRUNKS // layout.planted:,} worlds."
        )


class ObstacleTables:
    """The obstacles of every world, as the arrays that kernels read.

    It is made from one layout for each world, which is None if the world's scenario has no obstacles.

    Attributes:
        layout_records: (worlds,) the numbers of each world's obstacles, their rows in the tables, and its forest's
            settings.
        forests: (worlds, rows) the tree of each world's forest.
        near_lists: (worlds, drones) each drone's `NearList`.
        near_numbers: (worlds, drones, `NEAR_LIST_LENGTH`) the numbers of the obstacles in each near list.
    """

    def __init__(self, layouts: Sequence[ObstacleLayout | None], team: int) -> None:
        worlds = len(layouts)
        self._trees, self._grounds = RaggedArray(_tree, layouts), RaggedArray(_ground, layouts)
        self.layout_records, self.forests = np.zeros(worlds, LAYOUT), np.zeros((worlds, 0), OBSTACLE)
        self.near_lists = np.zeros((worlds, team), NEAR_LIST)
        self.near_numbers = np.zeros((worlds, team, NEAR_LIST_LENGTH), np.int64)
        self._nearest = np.zeros((worlds, team), NEAREST_OBSTACLE)
        for world, layout in enumerate(layouts):
            self.put(world, layout)

    @property
    def tables(self) -> tuple[Records[LayoutRecord], Records[Obstacle], Records[Obstacle]]:
        """The layout records, and the bounding volume hierarchies of the fixed obstacles and of the forests."""
        return self.layout_records, self._trees.rows, self.forests

    def put(self, world: int, layout: ObstacleLayout | None) -> None:
        """Give one world another layout. Its forest exists only after `draw_forests`."""
        as_words(self.layout_records)[world] = as_words(layout.record) if layout else 0
        for ragged, name in ((self._trees, "first"), (self._grounds, "ground")):
            moved = slice(None) if ragged.put(world, layout) else world
            self.layout_records[name][moved] = ragged.spans[moved, 0]
        if layout and layout.planted and (rows := tree_size(layout.planted)) > (old_rows := self.forests.shape[1]):
            forests = np.zeros((len(self.forests), max(rows, old_rows + old_rows // 4)), OBSTACLE)
            as_words(forests)[:, :old_rows] = as_words(self.forests)
            self.forests = forests

    def draw_forests(self, chosen: Indices, seeds: Indices, episodes: Indices, starts: Array) -> None:
        """Draw the forests of the `chosen` worlds, leaving space at the drones' (chosen, drones, 3) `starts`."""
        self.near_lists["valid"][chosen] = 0
        starts = starts.copy()  # in C order: another memory layout would compile the kernel again
        _draw_forests(
            chosen, seeds, episodes, starts, self.layout_records, self._grounds.rows, self._trees.rows, self.forests
        )

    def redraw_blocked_starts(
        self,
        chosen: Indices,
        flights: Records[Flight],
        parameters: Records[WorldParameters],
        courses: CourseTables,
        drones: Records[Drone],
    ) -> None:
        """Draw the start of each drone of the `chosen` worlds again if a fixed obstacle is in its way."""
        if self._trees.rows.size:
            redraw_blocked_starts(chosen, flights, parameters, courses, self.layout_records, self._trees.rows, drones)

    def clearance_call(
        self, chosen: Indices, flights: Records[Flight], drones: Records[Drone], drone_metrics: Records[DroneMetrics]
    ) -> KernelCall:
        """Return the kernel call that updates the clearances in the `chosen` worlds."""
        return partial(update_clearances, chosen, flights, *self.tables, self._nearest, drones, drone_metrics)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """Return all the obstacles of one world, in the order of their ids."""
        first, fixed, trunks = (int(self.layout_records[name][world]) for name in ("first", "fixed", "trunks"))
        rows = np.concatenate([self._trees.rows[first : first + fixed], self.forests[world, :trunks]])
        return rows[np.argsort(rows["id"])]


def flight_obstacle_tables(
    scenario: Scenario, seed: int = 0, episode: int = 0, starts: Array | None = None
) -> ObstacleTables | None:
    """Return the obstacles of a single flight outside any environment, or None if the scenario has none.

    `starts` are the drones' (drones, 3) start positions, which a forest keeps clear of. By default the drones start on
    their lanes.
    """
    if not scenario.obstacles:
        return None
    obstacle_tables = ObstacleTables([layout_of(scenario)], scenario.course.drones)
    starts = scenario.course.places(0.0) if starts is None else starts
    obstacle_tables.draw_forests(
        np.zeros(1, np.int64), np.array([int(seed) % 2**63]), np.array([episode], np.int64), starts[None]
    )
    return obstacle_tables


def obstacles_of(scenario: Scenario, seed: int = 0) -> Records[Obstacle]:
    """Return the obstacles of a seed's first flight, including its forest."""
    obstacle_tables = flight_obstacle_tables(scenario, seed)
    return obstacle_tables.obstacles(0) if obstacle_tables else no_obstacles()


@subroutine
def _bucket(column: int, row: int, buckets: int) -> int:
    """Return the bucket of a grid square in a spatial hash table. The number of `buckets` is a power of two."""
    return (column * 73856093 ^ row * 19349663) & (buckets - 1)


@subroutine
def _try_insert(layout: LayoutRecord, discs: Array, heads: Indices, links: Indices, new: int) -> bool:
    """Add the disc in row `new` to the hash table if it keeps the gap from all earlier discs. Return whether it does.

    A row of `discs` is (x, y, radius). Each bucket is a linked list, which starts at its entry of `heads` and continues
    through `links`. A grid square is twice as wide as the greatest distance at which two trunks conflict, so only the
    four nearest squares need to be searched.
    """
    x, y, radius = discs[new, 0], discs[new, 1], discs[new, 2]
    per_metre = 1 / (2 * (2 * layout.max_radius + layout.gap))
    column, row = math.floor(x * per_metre - 0.5), math.floor(y * per_metre - 0.5)
    for corner in range(4):
        other = heads[_bucket(column + (corner & 1), row + (corner >> 1), len(heads))]
        while other != NOTHING:
            if (discs[other, 0] - x) ** 2 + (discs[other, 1] - y) ** 2 < (discs[other, 2] + radius + layout.gap) ** 2:
                return False
            other = links[other]
    home_bucket = _bucket(math.floor(x * per_metre), math.floor(y * per_metre), len(heads))
    links[new], heads[home_bucket] = heads[home_bucket], new
    return True


@subroutine
def _is_near(points: Array, x: float, y: float, reach: float) -> bool:
    """Return whether any of the points is within the horizontal distance `reach` of (x, y)."""
    near = False
    for index in range(len(points)):
        near |= (points[index, 0] - x) ** 2 + (points[index, 1] - y) ** 2 < reach**2
    return near


@subroutine
def _place_trunks(
    key: int,
    layout: LayoutRecord,
    ground: Array,
    fixed: Records[Obstacle],
    starts: Array,
    scratch: tuple[Array, Indices, Indices],
    forest: Records[Obstacle],
) -> None:
    """Write one flight's trunks into `forest`, and their number into `layout.trunks`.

    The thickest trunks are placed first, while there is still space for them. A trunk that falls in the border around
    the forest or in a clearing is left out, but still keeps other trunks away. Otherwise a dense forest would be denser
    at its edges and thinner along the lanes.

    `ground` is as `_ground` returns it, `fixed` holds the fixed obstacles, and `starts` the drones' positions.
    `scratch` is the empty hash table for `_try_insert`.
    """
    discs, heads, links = scratch
    ends, cells = ground[: layout.ends], ground[layout.ends :]
    accepted = planted = attempts = misses = layout.trunks = 0
    while planted < layout.planted and misses < MOST_MISSES:
        attempt_key, attempts, misses = derive(key, attempts), attempts + 1, misses + 1
        cell = int(uniform(attempt_key, 0) * layout.cells)
        # Cells from `inner` on are the border. Its trunks must leave enough rows of `discs` for the forest's own.
        if cell >= layout.inner and accepted - planted + layout.planted >= len(discs) - 1:
            continue
        x = cells[cell, 0] + layout.cell * uniform(attempt_key, 1)
        y = cells[cell, 1] + layout.cell * uniform(attempt_key, 2)
        rank = planted + uniform(attempt_key, 3)  # the radii are a stratified sample, from the largest to the smallest
        radius = layout.max_radius - (layout.max_radius - layout.min_radius) * rank / layout.planted
        put(discs[accepted], 0, (x, y, radius))
        if not _try_insert(layout, discs, heads, links, accepted):
            continue
        accepted, misses = accepted + 1, 0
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
def _draw_forests(
    worlds: Indices,
    seeds: Indices,
    episodes: Indices,
    starts: Array,
    layout_records: Records[LayoutRecord],
    ground: Array,
    fixed: Records[Obstacle],
    forests: Records[Obstacle],
) -> None:
    """Draw the forest of each listed world, and store it in `forests` as a bounding volume hierarchy.

    `seeds`, `episodes` and the drones' positions `starts` have a row for each listed world.
    """
    for place, world in enumerate(worlds):
        layout = layout_records[world]
        if not layout.planted:
            continue
        capacity, buckets = 2 * layout.planted * layout.cells // layout.inner + 32, 64
        while buckets < 2 * capacity:
            buckets *= 2
        scratch = np.empty((capacity, 3)), np.full(buckets, NOTHING), np.empty(capacity, np.int64)
        key = stream(flight_key(seeds[place], episodes[place]), Purpose.FOREST, 0, 0)
        _place_trunks(
            key, layout, ground[layout.ground :], fixed[layout.first :], starts[place], scratch, forests[world]
        )
        build_tree_in_place(forests[world], layout.trunks)
