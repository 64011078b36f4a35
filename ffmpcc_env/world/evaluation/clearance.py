"""The gap between each drone and the nearest obstacle. A drone is a ball whose diameter is the collision distance."""

import math

import numpy as np

from ...compiler import Indices, kernel, prefetch
from ...core.geometry import norm, subtract, vector
from ...core.records import Record, Records, dtype_of, field
from ...obstacles.bvh import least_distance
from ...obstacles.layout import LayoutRecord
from ...obstacles.solids import Obstacle, swept_distance
from ...vehicle.dynamics import Drone, position_of
from ..records import DroneMetrics, Flight
from ..sensors.obstacles import find_in_range, obstacle_by_number
from .reward import WANTED_CLEARANCE


class NearestObstacle(Record):
    """The obstacle that was nearest to a drone at the last search, which saves a search at most steps."""

    number: int = field("1")  # as for `obstacle_by_number`
    others: float = field("m")  # a lower bound on the distance from the drone's last sample to any other obstacle


NEAREST_OBSTACLE = dtype_of(NearestObstacle)


@kernel
def update_clearances(
    worlds: Indices,
    flights: Records[Flight],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    nearest_obstacles: Records[NearestObstacle],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
) -> None:
    """Set each drone's `clearance` along the straight line from its last sample, and each flight's `min_clearance`.

    This must run before `locate`, which overwrites the last sample. Only the nearest obstacle is tested, unless another
    could be near enough to affect the metric or the reward. So a clearance is exact only if it is below
    `WANTED_CLEARANCE` or is the flight's least so far.
    """
    found, distances = np.zeros(2, np.int64), np.empty(2)
    for item in range(len(worlds)):
        world, upcoming = worlds[item], worlds[min(item + 4, len(worlds) - 1)]
        # Have the processor load the obstacles that a later iteration will test.
        for index in range(drones.shape[1] if flights[upcoming].step and flights[upcoming].obstacles else 0):
            its_layout, number = layout_records[upcoming], nearest_obstacles[upcoming, index].number
            prefetch(obstacle_by_number(its_layout, trees[its_layout.first :], forests[upcoming], number))
        flight, layout, forest = flights[world], layout_records[world], forests[world]
        fixed = trees[layout.first :]
        if flight.step == 0:
            flight.obstacles, flight.min_clearance = layout.fixed + layout.trunks, math.inf
        for index in range(drones.shape[1]):
            metrics, nearest = drone_metrics[world, index], nearest_obstacles[world, index]
            end = position_of(drones[world, index].state)
            start = vector(metrics.position) if flight.step else end
            moved, metrics.clearance = norm(subtract(end, start)), math.inf
            if not (flight.obstacles and math.isfinite(moved)):  # diverged physics counts as leaving the corridor
                continue
            relevant = max(flight.min_clearance, WANTED_CLEARANCE) + layout.drone_radius
            others = nearest.others = nearest.others - moved
            if flight.step == 0 or others < relevant:
                several = find_in_range(layout, fixed, forest, end, math.inf, found, distances) > 1
                nearest.number, nearest.others = found[0], distances[1] if several else math.inf
                others = nearest.others - moved
            least = swept_distance(obstacle_by_number(layout, fixed, forest, nearest.number), start, end)
            if others < min(least, relevant):
                least = least_distance(forest, layout.trunks, start, end, least)[0]
                least = least_distance(fixed, layout.fixed, start, end, least)[0]
            metrics.clearance = least - layout.drone_radius
            flight.min_clearance = min(flight.min_clearance, metrics.clearance)
