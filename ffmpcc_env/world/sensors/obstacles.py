"""The obstacles that each drone detects: those within range of its true position, shifted by its sensors' errors.

The result depends only on the world's state, so it is computed only when something reads it. Within this code an
obstacle is identified by a number: the rows of the fixed obstacles' tree come first, and then the rows of the forest's.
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

NEAR_LIST_LENGTH = 24  # obstacles
SKIN = 5.0  # m: how far a drone may move before its near list is rebuilt
ROUNDING = 1e-9  # m: a tolerance for comparing distances


class NearList(Record):
    """A drone's Verlet list: its nearest obstacles, kept from step to step to save searches. It changes no result.

    The obstacles' numbers are in a separate array of integers, `ObstacleTables.near_numbers`.
    """

    valid: int = field("flag")  # whether the list may be used again
    count: int = field("obstacles")
    anchor: Array = field("m", 3)  # the drone's position when the list was built
    distances: Array = field("m", NEAR_LIST_LENGTH)  # from `anchor` to each obstacle, ascending


NEAR_LIST = dtype_of(NearList)


@subroutine
def obstacle_by_number(
    layout: LayoutRecord, fixed: Records[Obstacle], forest: Records[Obstacle], number: int
) -> Obstacle:
    """Return the obstacle with this number: a fixed obstacle, or else a trunk of the forest."""
    return fixed[number] if number < layout.fixed else forest[number - layout.fixed]  # type: ignore[no-any-return]


@subroutine
def noise_key(flight: Flight, drone: int) -> int:
    """Return the key of the random numbers for the errors in one drone's detections at this step."""
    return stream(flight.key, Purpose.OBSTACLE, flight.step, drone)


@subroutine
def position_error(obstacle: Obstacle, sensor: Sensor, key: int, noise: float) -> Vector:
    """Return the error (m) in an obstacle's observed position: the drone's drift plus noise.

    `key` is the drone's `noise_key`, and `noise` is the standard deviation (m). An obstacle that is mapped, which means
    known before take-off, has no error.
    """
    if obstacle.mapped:
        return ZERO
    drift = vector(sensor.position_drift)
    return add_scaled(drift, normal_vector(key, obstacle.id), noise) if noise > 0 else drift


@subroutine
def find_in_range(
    layout: LayoutRecord,
    fixed: Records[Obstacle],
    forest: Records[Obstacle],
    point: Vector,
    margin: float,
    found: Indices,
    distances: Array,
) -> int:
    """Find the obstacles nearest to a point that are in range, or at most `margin` metres out of range.

    Their numbers and distances are written into `found` and `distances`, the nearest first. Return how many there are.
    """
    reach = layout.sensing_range + margin
    filled = collect_nearest(fixed, layout.fixed, point, (reach, layout.map_range + margin), 0, found, distances, 0)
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
    """Write the obstacles that some drones observe into the (rows, slots) `lists`, which must be zeros.

    Each entry of `rows` is world × drones + drone. An unused slot gets the id -1.
    """
    found, distances = np.empty(lists.shape[1], np.int64), np.empty(lists.shape[1])
    for index in range(len(rows)):
        world, drone = divmod(rows[index], sensors.shape[1])
        layout, sensor, key = layout_records[world], sensors[world, drone], noise_key(flights[world], drone)
        fixed, forest = trees[layout.first :], forests[world]
        count = find_in_range(layout, fixed, forest, vector(sensor.position), 0.0, found, distances)
        for slot in range(count):
            lists[index, slot] = obstacle = obstacle_by_number(layout, fixed, forest, found[slot])
            error = position_error(obstacle, sensor, key, parameters[world].position_noise)
            put(lists[index, slot].position, 0, add(vector(obstacle.position), error))
        for slot in range(count, lists.shape[1]):
            lists[index, slot].id = -1


@subroutine
def nearest_in_sight(
    layout: LayoutRecord,
    fixed: Records[Obstacle],
    forest: Records[Obstacle],
    point: Vector,
    near_list: NearList,
    near_numbers: Indices,
    shown: Indices,
    distances: Array,
) -> int:
    """Write into `shown` the numbers of the first obstacles that `list_in_sight` would list. Return how many there are.

    `point` is the drone's true position, and `distances` receives the obstacles' distances from it. `near_list` and
    `near_numbers` are the drone's cache of nearby obstacles.

    There are up to three attempts. The near list from an earlier step nearly always holds these obstacles. If it may
    not, the list is rebuilt. If the new list is full of obstacles that are just out of range, the search is repeated
    without the margin `SKIN`.
    """
    moved, count = norm(subtract(point, vector(near_list.anchor))), 0
    for attempt in range(0 if near_list.valid and moved <= SKIN else 1, 3):
        if attempt:
            margin = SKIN if attempt == 1 else 0.0
            near_list.count = find_in_range(layout, fixed, forest, point, margin, near_numbers, near_list.distances)
            near_list.valid, moved = attempt == 1, 0.0
            put(near_list.anchor, 0, point)
        count, needed = 0, max(layout.sensing_range, layout.map_range)
        for slot in range(near_list.count):
            if near_list.distances[slot] - moved > needed + ROUNDING:
                return count
            obstacle = obstacle_by_number(layout, fixed, forest, near_numbers[slot])
            distance = signed_distance(obstacle, point)[0]
            if distance <= (layout.map_range if obstacle.mapped else layout.sensing_range):
                count = insert_sorted(shown, distances, count, near_numbers[slot], distance)
                needed = distances[-1] if count == len(shown) else needed
        if near_list.count < NEAR_LIST_LENGTH:
            break
    return count
