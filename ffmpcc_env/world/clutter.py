"""The obstacles of many worlds. Worlds share their scenario's fixed ones, and each has a forest of its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..course.atlas import Atlas
from ..files.errors import InputError
from ..numerics.blocks import Call
from ..numerics.compiling import Array, Indices
from ..numerics.records import Records, raw
from ..numerics.shelf import Shelf
from ..obstacles.layout import SCENE, Layout, Scene
from ..obstacles.solids import OBSTACLE, Obstacle, no_obstacles
from ..obstacles.tree import tree_size
from ..scenario.obstacles import layout_of
from ..scenario.scenario import Scenario
from ..vehicle.motion import Drone
from .forest import grow
from .hits import NEAREST, clear_starts, watch
from .sight import NEAR, NEAR_LIST
from .tables import Flight, Setup, Standing

MOST_TRUNKS = 20_000_000  # in all the worlds of an environment, which take about 3 GB


def _tree(layout: Layout | None) -> Records[Obstacle]:
    return layout.tree if layout and len(layout.placed.obstacles) else no_obstacles()


def _ground(layout: Layout | None) -> Array:
    return layout.ground if layout else np.zeros((0, 2))


def check_room(layout: Layout, worlds: int, name: str) -> None:
    if layout.planted * worlds > MOST_TRUNKS:
        raise InputError(
            f"{name} has a forest of {layout.planted:,} trunks, and {worlds:,} of those are more than the limit of "
            f"{MOST_TRUNKS:,} trunks in an environment. Use at most {MOST_TRUNKS // layout.planted:,} worlds."
        )


class Clutter:
    """A world whose scenario has no obstacles has None for its layout.

    Attributes:
        scenes: (worlds,).
        forests: (worlds, rows): a tree for each world.
        known, near: (worlds, drones) and (worlds, drones, `NEAR`): the near lists.
    """

    def __init__(self, layouts: Sequence[Layout | None], team: int) -> None:
        worlds = len(layouts)
        self._trees, self._grounds = Shelf(_tree, layouts), Shelf(_ground, layouts)
        self.scenes, self.forests = np.zeros(worlds, SCENE), np.zeros((worlds, 0), OBSTACLE)
        self.known, self.near = np.zeros((worlds, team), NEAR_LIST), np.zeros((worlds, team, NEAR), np.int64)
        self._nearest = np.zeros((worlds, team), NEAREST)
        for world, layout in enumerate(layouts):
            self.put(world, layout)

    @property
    def tables(self) -> tuple[Records[Scene], Records[Obstacle], Records[Obstacle]]:
        """The scenes, the trees of the fixed obstacles, and the forests."""
        return self.scenes, self._trees.rows, self.forests

    def put(self, world: int, layout: Layout | None) -> None:
        """Change one world's obstacles. Its forest is there after `grow`."""
        raw(self.scenes)[world] = raw(layout.scene) if layout else 0
        for shelf, name in ((self._trees, "first"), (self._grounds, "ground")):
            moved = slice(None) if shelf.put(world, layout) else world
            self.scenes[name][moved] = shelf.spans[moved, 0]
        if layout and layout.planted and (rows := tree_size(layout.planted)) > (had := self.forests.shape[1]):
            forests = np.zeros((len(self.forests), max(rows, had + had // 4)), OBSTACLE)
            raw(forests)[:, :had] = raw(self.forests)
            self.forests = forests

    def grow(self, chosen: Indices, seeds: Indices, episodes: Indices, starts: Array) -> None:
        """Draw the forests of some worlds, around drones at the (chosen, drones, 3) `starts`."""
        self.known["kept"][chosen] = 0
        starts = starts.copy()  # in one layout, so that it is compiled once
        grow(chosen, seeds, episodes, starts, self.scenes, self._grounds.rows, self._trees.rows, self.forests)

    def clear_starts(
        self, chosen: Indices, flights: Records[Flight], setups: Records[Setup], atlas: Atlas, drones: Records[Drone]
    ) -> None:
        if self._trees.rows.size:
            clear_starts(chosen, flights, setups, atlas, self.scenes, self._trees.rows, drones)

    def watching(
        self, chosen: Indices, flights: Records[Flight], drones: Records[Drone], standings: Records[Standing]
    ) -> Call:
        return partial(watch, chosen, flights, *self.tables, self._nearest, drones, standings)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """All of one world's, in the order of their ids."""
        first, fixed, trunks = (int(self.scenes[name][world]) for name in ("first", "fixed", "trunks"))
        rows = np.concatenate([self._trees.rows[first : first + fixed], self.forests[world, :trunks]])
        return rows[np.argsort(rows["id"])]


def one_flight(scenario: Scenario, seed: int = 0, episode: int = 0, starts: Array | None = None) -> Clutter | None:
    """The obstacles that a flight would have, if any. By default its drones start on their lanes."""
    if not scenario.obstacles:
        return None
    clutter = Clutter([layout_of(scenario)], scenario.course.drones)
    starts = scenario.course.places(0.0) if starts is None else starts
    clutter.grow(np.zeros(1, np.int64), np.array([int(seed) % 2**63]), np.array([episode], np.int64), starts[None])
    return clutter


def obstacles_of(scenario: Scenario, seed: int = 0) -> Records[Obstacle]:
    """Those of a seed's first flight, with its forest."""
    clutter = one_flight(scenario, seed)
    return clutter.obstacles(0) if clutter else no_obstacles()
