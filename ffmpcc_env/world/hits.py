"""The referee's watch on the obstacles. A drone is a ball, as wide as the collision distance."""

import math

import numpy as np

from ..course.atlas import Atlas, point_at
from ..numerics.compiling import Indices, kernel
from ..numerics.geometry import norm, put, subtract, vector
from ..numerics.records import Record, Records, dtype_of, field
from ..numerics.wide import prefetch
from ..obstacles.layout import Scene
from ..obstacles.solids import Obstacle, swept_distance
from ..obstacles.tree import least_distance
from ..vehicle.motion import Drone
from ..vehicle.state import POSITION_AT, position_of
from .chance import Purpose, stream
from .drones import START_DRAWS, draw_start
from .reward import WANTED_CLEARANCE
from .sight import look, numbered
from .tables import Flight, Setup, Standing


class Nearest(Record):
    """The obstacle that was nearest to a drone at the last search."""

    number: int = field("1")
    others: float = field("m")  # no other one is nearer to the drone's last sample than this


NEAREST = dtype_of(Nearest)


@kernel
def watch(
    worlds: Indices,
    flights: Records[Flight],
    scenes: Records[Scene],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    nearests: Records[Nearest],
    drones: Records[Drone],
    standings: Records[Standing],
) -> None:
    """Each drone's clearance on the straight line from its last sample. Call it before `judge`, which moves that on.

    Only its nearest obstacle is looked at, while no other can be near enough to count for the metric or the reward.
    """
    found, distances = np.zeros(2, np.int64), np.empty(2)
    for place in range(len(worlds)):
        world, soon = worlds[place], worlds[min(place + 4, len(worlds) - 1)]
        for index in range(drones.shape[1] if flights[soon].step and flights[soon].obstacles else 0):
            prefetch(numbered(scenes[soon], trees[scenes[soon].first :], forests[soon], nearests[soon, index].number))
        flight, scene, forest = flights[world], scenes[world], forests[world]
        fixed = trees[scene.first :]
        if flight.step == 0:
            flight.obstacles, flight.min_clearance = scene.fixed + scene.trunks, math.inf
        for index in range(drones.shape[1]):
            standing, nearest, end = (
                standings[world, index],
                nearests[world, index],
                position_of(drones[world, index].state),
            )
            start = vector(standing.position) if flight.step else end
            moved, standing.clearance = norm(subtract(end, start)), math.inf
            if not (flight.obstacles and math.isfinite(moved)):  # physics that diverges leaves the corridor
                continue
            counts = max(flight.min_clearance, WANTED_CLEARANCE) + scene.drone_radius
            others = nearest.others = nearest.others - moved
            if flight.step == 0 or others < counts:
                several = look(scene, fixed, forest, end, math.inf, found, distances) > 1
                nearest.number, nearest.others = found[0], distances[1] if several else math.inf
                others = nearest.others - moved
            least = swept_distance(numbered(scene, fixed, forest, nearest.number), start, end)
            if others < min(least, counts):
                least = least_distance(forest, scene.trunks, start, end, least)[0]
                least = least_distance(fixed, scene.fixed, start, end, least)[0]
            standing.clearance = least - scene.drone_radius
            flight.min_clearance = min(flight.min_clearance, standing.clearance)


@kernel
def clear_starts(
    worlds: Indices,
    flights: Records[Flight],
    setups: Records[Setup],
    atlas: Atlas,
    scenes: Records[Scene],
    trees: Records[Obstacle],
    drones: Records[Drone],
) -> None:
    """Draw again each start offset that has put a drone into a fixed obstacle, or behind one."""
    for world in worlds:
        scene, setup, team = scenes[world], setups[world], drones[world]
        for index in range(len(team) if scene.fixed else 0):
            lane = atlas.lanes[world, index]
            home, start = point_at(atlas.knots, lane, 0.0)[0], position_of(team[index].state)
            for draw in range(1, START_DRAWS):
                possible = (
                    least_distance(trees[scene.first :], scene.fixed, home, start, math.inf)[0] > scene.drone_radius
                )
                for other in range(index):  # which may have been moved
                    possible &= norm(subtract(start, position_of(team[other].state))) >= setup.collision_distance
                if possible:
                    break
                key = stream(flights[world].key, Purpose.START, draw, index)
                start = draw_start(key, setup, atlas, lane, team, index)
            put(team[index].state, POSITION_AT, start)
