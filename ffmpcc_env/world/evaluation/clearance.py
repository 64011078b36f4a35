"""The referee's watch on the obstacles. A drone is a ball, as wide as the collision distance."""

import math

import numpy as np

from ...compiler import Indices, kernel
from ...compiler.simd import prefetch
from ...core.geometry import norm, subtract, vector
from ...core.records import Record, Records, dtype_of, field
from ...obstacles.bvh import least_distance
from ...obstacles.layout import LayoutRecord
from ...obstacles.solids import Obstacle, swept_distance
from ...vehicle.dynamics import Drone, position_of
from ..records import DroneMetrics, Flight
from ..sensors.obstacles import look, numbered
from .reward import WANTED_CLEARANCE


class Nearest(Record):
    """The obstacle that was nearest to a drone at the last search."""

    number: int = field("1")
    others: float = field("m")  # no other one is nearer to the drone's last sample than this


NEAREST = dtype_of(Nearest)


@kernel
def watch(
    worlds: Indices,
    flights: Records[Flight],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    nearests: Records[Nearest],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
) -> None:
    """Each drone's clearance on the straight line from its last sample. Call it before `judge`, which moves that on.

    Only its nearest obstacle is looked at, while no other can be near enough to count for the metric or the reward.
    """
    found, distances = np.zeros(2, np.int64), np.empty(2)
    for place in range(len(worlds)):
        world, soon = worlds[place], worlds[min(place + 4, len(worlds) - 1)]
        for index in range(drones.shape[1] if flights[soon].step and flights[soon].obstacles else 0):
            prefetch(
                numbered(
                    layout_records[soon],
                    trees[layout_records[soon].first :],
                    forests[soon],
                    nearests[soon, index].number,
                )
            )
        flight, layout, forest = flights[world], layout_records[world], forests[world]
        fixed = trees[layout.first :]
        if flight.step == 0:
            flight.obstacles, flight.min_clearance = layout.fixed + layout.trunks, math.inf
        for index in range(drones.shape[1]):
            standing, nearest, end = (
                drone_metrics[world, index],
                nearests[world, index],
                position_of(drones[world, index].state),
            )
            start = vector(standing.position) if flight.step else end
            moved, standing.clearance = norm(subtract(end, start)), math.inf
            if not (flight.obstacles and math.isfinite(moved)):  # physics that diverges leaves the corridor
                continue
            counts = max(flight.min_clearance, WANTED_CLEARANCE) + layout.drone_radius
            others = nearest.others = nearest.others - moved
            if flight.step == 0 or others < counts:
                several = look(layout, fixed, forest, end, math.inf, found, distances) > 1
                nearest.number, nearest.others = found[0], distances[1] if several else math.inf
                others = nearest.others - moved
            least = swept_distance(numbered(layout, fixed, forest, nearest.number), start, end)
            if others < min(least, counts):
                least = least_distance(forest, layout.trunks, start, end, least)[0]
                least = least_distance(fixed, layout.fixed, start, end, least)[0]
            standing.clearance = least - layout.drone_radius
            flight.min_clearance = min(flight.min_clearance, standing.clearance)
