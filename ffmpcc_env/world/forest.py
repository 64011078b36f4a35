"""Drawing a flight's forest, by throwing trunks at the ground until enough have landed clear of each other."""

import math

import numpy as np

from ..numerics.compiling import Array, Indices, kernel, subroutine
from ..numerics.geometry import put
from ..numerics.records import Records
from ..obstacles.layout import Scene
from ..obstacles.solids import Kind, Obstacle
from ..obstacles.tree import arrange, near_an_outline
from .chance import Purpose, derive, flight_key, stream, uniform

MOST_MISSES = 20_000  # in a row. In the densest forest, about one throw in 50 still lands.
NOTHING = -1


@subroutine
def _bucket(column: int, row: int, buckets: int) -> int:
    return (column * 73856093 ^ row * 19349663) & (buckets - 1)


@subroutine
def _lands(scene: Scene, discs: Array, heads: Indices, links: Indices, new: int) -> bool:
    """Whether the disc in row `new` keeps the gap from all before it. If so, it is linked into its bucket.

    A bucket's square is twice as wide as two trunks can be too near, so four squares hold all that matter.
    """
    x, y, radius = discs[new, 0], discs[new, 1], discs[new, 2]
    across = 1 / (2 * (2 * scene.thickest + scene.gap))
    column, row = math.floor(x * across - 0.5), math.floor(y * across - 0.5)
    for corner in range(4):
        other = heads[_bucket(column + (corner & 1), row + (corner >> 1), len(heads))]
        while other != NOTHING:
            if (discs[other, 0] - x) ** 2 + (discs[other, 1] - y) ** 2 < (discs[other, 2] + radius + scene.gap) ** 2:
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
    scene: Scene,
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
    ends, cells = ground[: scene.ends], ground[scene.ends :]
    landed = planted = throws = misses = scene.trunks = 0
    while planted < scene.planted and misses < MOST_MISSES:
        throw, throws, misses = derive(key, throws), throws + 1, misses + 1
        cell = int(uniform(throw, 0) * scene.cells)
        if cell >= scene.inner and landed - planted + scene.planted >= len(discs) - 1:
            continue
        x, y = cells[cell, 0] + scene.cell * uniform(throw, 1), cells[cell, 1] + scene.cell * uniform(throw, 2)
        radius = scene.thickest - (scene.thickest - scene.thinnest) * (planted + uniform(throw, 3)) / scene.planted
        put(discs[landed], 0, (x, y, radius))
        if not _lands(scene, discs, heads, links, landed):
            continue
        landed, misses = landed + 1, 0
        if cell >= scene.inner:
            continue
        planted += 1
        if _is_near(ends, x, y, radius + scene.clearing) or _is_near(starts, x, y, radius + scene.gap):
            continue
        if not near_an_outline(fixed, scene.fixed, (x, y, 0.0), radius + scene.gap):
            trunk = forest[scene.trunks]
            trunk.kind, trunk.id, trunk.mapped, trunk.yaw = Kind.CYLINDER.value, scene.fixed + scene.trunks, 0, 0.0
            put(trunk.position, 0, (x, y, scene.height / 2))
            put(trunk.size, 0, (radius, radius, scene.height / 2))
            scene.trunks += 1


@kernel
def grow(
    worlds: Indices,
    seeds: Indices,
    episodes: Indices,
    starts: Array,
    scenes: Records[Scene],
    ground: Array,
    fixed: Records[Obstacle],
    forests: Records[Obstacle],
) -> None:
    """Draw the forests of some worlds, each as a tree. `seeds`, `episodes` and `starts` have a row for each."""
    for place, world in enumerate(worlds):
        scene = scenes[world]
        if not scene.planted:
            continue
        room, buckets = 2 * scene.planted * scene.cells // scene.inner + 32, 64
        while buckets < 2 * room:
            buckets *= 2
        scratch = np.empty((room, 3)), np.full(buckets, NOTHING), np.empty(room, np.int64)
        key = stream(flight_key(seeds[place], episodes[place]), Purpose.FOREST, 0, 0)
        _plant(key, scene, ground[scene.ground :], fixed[scene.first :], starts[place], scratch, forests[world])
        arrange(forests[world], scene.trunks)
