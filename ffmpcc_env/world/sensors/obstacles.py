"""What each drone senses of the obstacles: those in range of where it was, as its own sensors would place them.

It is a function of the world's state, so it is worked out only when something reads it. A world's obstacles have
numbers: first the rows of the fixed ones' tree, and then those of its forest.
"""

import numpy as np

from ...compiler import Array, Indices, kernel, subroutine
from ...core.geometry import ZERO, Vector, add, add_scaled, norm, put, subtract, vector
from ...core.records import Record, Records, dtype_of, field
from ...core.rng import Purpose, normal_vector, stream
from ...obstacles.bvh import collect_nearest, insert_sorted
from ...obstacles.layout import LayoutRecord
from ...obstacles.solids import Obstacle, signed_distance
from ..parameters import WorldParameters
from ..records import Flight
from .own_state import Sensor

NEAR = 24  # obstacles in a near list
SKIN = 5.0  # metres that a drone may move before its near list is made again
ROUNDING = 1e-9  # metres


class NearList(Record):
    """What is known of a drone's list of near obstacles. The list only saves time, and changes no result."""

    kept: int = field("flag")  # whether there is one
    count: int = field("obstacles")
    anchor: Array = field("m", 3)  # where it was made
    distances: Array = field("m", NEAR)  # from there, in order


NEAR_LIST = dtype_of(NearList)


@subroutine
def numbered(layout: LayoutRecord, fixed: Records[Obstacle], forest: Records[Obstacle], number: int) -> Obstacle:
    return fixed[number] if number < layout.fixed else forest[number - layout.fixed]  # type: ignore[no-any-return]


@subroutine
def noise_key(flight: Flight, drone: int) -> int:
    return stream(flight.key, Purpose.OBSTACLE, flight.step, drone)


@subroutine
def misplacement(obstacle: Obstacle, sensor: Sensor, key: int, noise: float) -> Vector:
    """From where an obstacle is to where it is seen."""
    if obstacle.mapped:
        return ZERO
    drift = vector(sensor.position_drift)
    return add_scaled(drift, normal_vector(key, obstacle.id), noise) if noise > 0 else drift


@subroutine
def look(
    layout: LayoutRecord,
    fixed: Records[Obstacle],
    forest: Records[Obstacle],
    point: Vector,
    beyond: float,
    found: Indices,
    distances: Array,
) -> int:
    """List the nearest obstacles that are no more than `beyond` out of range."""
    reach = layout.sensing_range + beyond
    filled = collect_nearest(fixed, layout.fixed, point, (reach, layout.map_range + beyond), 0, found, distances, 0)
    return collect_nearest(forest, layout.trunks, point, (reach, reach), layout.fixed, found, distances, filled)


@kernel
def list_in_sight(
    rows: Indices,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    sensors: Records[Sensor],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    lists: Records[Obstacle],
) -> None:
    """Fill the (rows, slots) `lists`, which are zeros. A row is world × drones + drone."""
    found, distances = np.empty(lists.shape[1], np.int64), np.empty(lists.shape[1])
    for index in range(len(rows)):
        world, drone = divmod(rows[index], sensors.shape[1])
        layout, sensor, key = layout_records[world], sensors[world, drone], noise_key(flights[world], drone)
        fixed, forest = trees[layout.first :], forests[world]
        count = look(layout, fixed, forest, vector(sensor.position), 0.0, found, distances)
        for slot in range(count):
            lists[index, slot] = obstacle = numbered(layout, fixed, forest, found[slot])
            error = misplacement(obstacle, sensor, key, parameters[world].position_noise)
            put(lists[index, slot].position, 0, add(vector(obstacle.position), error))
        for slot in range(count, lists.shape[1]):
            lists[index, slot].id = -1


@subroutine
def first_in_sight(
    layout: LayoutRecord,
    fixed: Records[Obstacle],
    forest: Records[Obstacle],
    point: Vector,
    known: NearList,
    near: Indices,
    shown: Indices,
    distances: Array,
) -> int:
    """Put into `shown` the numbers with which `list_in_sight` would begin, and return how many there are.

    The `near` list of an earlier step nearly always holds them. If it may not, a new one is made. If even that is
    crowded with what is just out of range, they are looked for by themselves.
    """
    moved, count = norm(subtract(point, vector(known.anchor))), 0
    for attempt in range(0 if known.kept and moved <= SKIN else 1, 3):
        if attempt:
            beyond = SKIN if attempt == 1 else 0.0
            known.count = look(layout, fixed, forest, point, beyond, near, known.distances)
            known.kept, moved = attempt == 1, 0.0
            put(known.anchor, 0, point)
        count, needed = 0, max(layout.sensing_range, layout.map_range)
        for slot in range(known.count):
            if known.distances[slot] - moved > needed + ROUNDING:
                return count
            obstacle = numbered(layout, fixed, forest, near[slot])
            distance = signed_distance(obstacle, point)[0]
            if distance <= (layout.map_range if obstacle.mapped else layout.sensing_range):
                count = insert_sorted(shown, distances, count, near[slot], distance)
                needed = distances[-1] if count == len(shown) else needed
        if known.count < NEAR:
            break
    return count
