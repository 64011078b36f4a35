"""The obstacles in a flat observation: the first few of the drone's `Dict` list, after all the other entries."""

import numpy as np

from ..numerics.compiling import Indices, kernel, subroutine
from ..numerics.geometry import Quaternion, Vector, clip, put, scale, subtract, to_body, vector
from ..numerics.layout import Own
from ..numerics.records import Records
from ..numerics.wide import prefetch
from ..obstacles.layout import Scene
from ..obstacles.solids import Kind, Obstacle, surface
from ..vehicle.state import attitude_of, position_of
from ..world.sensors import Sensor
from ..world.sight import NearList, first_in_sight, misplacement, noise_key, numbered
from ..world.tables import Flight, Setup
from .flat import DISTANCE_SCALE, LIMIT, Floats

SHOWN, ENTRIES = 10, 5  # obstacles, and for each: seen, the distance to its surface, the direction to that
OBSTACLES_SIZE = SHOWN * ENTRIES
LIKELY = 14  # of a near list are looked at in finding those


@subroutine
def _show(row: Floats, slot: int, obstacle: Obstacle, position: Vector, attitude: Quaternion) -> None:
    distance, normal = surface(obstacle, position)
    first = len(row) - OBSTACLES_SIZE + ENTRIES * slot
    row[first], row[first + 1] = 1.0, clip(distance * (1 / DISTANCE_SCALE), -LIMIT, LIMIT)
    put(row, first + 2, to_body(attitude, scale(normal, -1.0)))


@kernel
def add_listed(flat: Floats, own: Records[Own], obstacles: Records[Obstacle]) -> None:
    """Fill the last entries of each row, which are zeros, from the (rows, slots) obstacles that its drone observes."""
    for index in range(len(flat)):
        position, attitude = position_of(own[index].state), attitude_of(own[index].state)
        for slot in range(min(SHOWN, obstacles.shape[1])):
            if obstacles[index, slot].kind != Kind.EMPTY:
                _show(flat[index], slot, obstacles[index, slot], position, attitude)


@kernel
def add_in_sight(
    worlds: Indices,
    flat: Floats,
    own: Records[Own],
    flights: Records[Flight],
    setups: Records[Setup],
    sensors: Records[Sensor],
    scenes: Records[Scene],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    known: Records[NearList],
    near: Indices,
) -> None:
    """The same for some worlds of a (worlds, drones, entries) `flat`, without making their lists."""
    shown, distances = np.empty(SHOWN, np.int64), np.empty(SHOWN)
    for place in range(len(worlds)):
        world, soon = worlds[place], worlds[min(place + 1, len(worlds) - 1)]
        scene, noise = scenes[world], setups[world].position_noise
        fixed, forest = trees[scene.first :], forests[world]
        for drone in range(own.shape[1]):
            coming, further = known[soon, drone], trees[scenes[soon].first :]
            for slot in range(min(coming.count, LIKELY) if coming.kept else 0):
                prefetch(numbered(scenes[soon], further, forests[soon], near[soon, drone, slot]))
            sensor, key, state = sensors[world, drone], noise_key(flights[world], drone), own[world, drone].state
            row, position, attitude = flat[world, drone], position_of(state), attitude_of(state)
            point, kept = vector(sensor.position), known[world, drone]
            for slot in range(first_in_sight(scene, fixed, forest, point, kept, near[world, drone], shown, distances)):
                obstacle = numbered(scene, fixed, forest, shown[slot])
                _show(row, slot, obstacle, subtract(position, misplacement(obstacle, sensor, key, noise)), attitude)
