"""The clearances that the reward penalises, computed in two kernels so that the second can be differentiated.

The search for the nearest obstacle is not in the language that the compiler can differentiate, and its result has no
gradient. The differentiable environment runs these two kernels after `clearance.update_clearances`.
"""

import math

from ...compiler import Indices, kernel, subroutine
from ...core.geometry import vector
from ...core.records import Records
from ...obstacles.bvh import least_distance
from ...obstacles.layout import LayoutRecord
from ...obstacles.solids import Kind, Obstacle, swept_distance
from ...vehicle.dynamics import Drone, position_of
from ..records import DroneMetrics, Flight
from .reward import WANTED_CLEARANCE


@subroutine
def _copy_if_nearest(
    target: Records[Obstacle], index: int, tree: Records[Obstacle], count: int, nearest_id: int
) -> None:
    """Copy the obstacle that has the id `nearest_id` into `target[index]`, if it is among the `count` of the tree."""
    for row in range(count if nearest_id >= 0 else 0):
        if tree[row].id == nearest_id:
            target[index] = tree[row]


@kernel
def find_penalised_obstacles(
    worlds: Indices,
    flights: Records[Flight],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
    obstacles: Records[Obstacle],
) -> None:
    """Write into the (worlds, drones) `obstacles` the one that sets each drone's clearance, if that is penalised."""
    for world in worlds:
        layout, forest = layout_records[world], forests[world]
        for index in range(drones.shape[1] if flights[world].step else 0):
            metrics, fixed = drone_metrics[world, index], trees[layout.first :]
            if metrics.clearance <= WANTED_CLEARANCE:
                start, end = vector(metrics.position), position_of(drones[world, index].state)
                least, nearest_id = least_distance(forest, layout.trunks, start, end, math.inf)
                _copy_if_nearest(obstacles[world], index, forest, layout.trunks, nearest_id)
                _, nearest_id = least_distance(fixed, layout.fixed, start, end, least)
                _copy_if_nearest(obstacles[world], index, fixed, layout.fixed, nearest_id)


@kernel
def measure_clearances(
    worlds: Indices,
    layout_records: Records[LayoutRecord],
    obstacles: Records[Obstacle],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
) -> None:
    """Compute each drone's clearance again from its entry in `obstacles`, unless that is empty."""
    for world in worlds:
        for index in range(drones.shape[1]):
            obstacle, metrics = obstacles[world, index], drone_metrics[world, index]
            if obstacle.kind != Kind.EMPTY:
                distance = swept_distance(obstacle, vector(metrics.position), position_of(drones[world, index].state))
                metrics.clearance = distance - layout_records[world].drone_radius
