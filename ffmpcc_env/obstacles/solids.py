"""The record of one obstacle, and signed distance functions for it. Every obstacle is convex."""

import math
from enum import IntEnum

import numpy as np

from ..compiler import Array, subroutine
from ..core.geometry import UP, Vector, add_scaled, dot, lerp, norm, rotate_z, scale, subtract, unit, vector
from ..core.records import Record, Records, dtype_of, field

MAX_OBSTACLES = 100_000  # the limit for one flight
OBSTACLE_SLOTS = 64  # the number of obstacles that one observation can list
SENSING_RANGE = 25.0  # the default distance within which an unmapped obstacle is observed (m)
# A mapped obstacle is observed within this distance (m), or within the sensing range if that is longer.
MAP_RANGE = 40.0
BISECTIONS = 32  # bisection steps in the search for a segment's closest point


class Kind(IntEnum):
    """The shape of an obstacle. `EMPTY` marks an unused slot in a list of obstacles."""

    EMPTY = 0
    CYLINDER = 1  # with a vertical axis
    SPHERE = 2
    BOX = 3


class Obstacle(Record):
    """One cylinder, sphere or box, or an empty slot."""

    kind: int = field("Kind", low=0, high=max(Kind).value)
    id: int = field("1", low=-1, high=MAX_OBSTACLES - 1)  # constant during a flight; -1 in an empty slot
    mapped: int = field("flag")  # 1 if the obstacle is in the briefing
    position: Array = field("m", 3)  # the centre, in the world frame
    # Half extents along the obstacle's own axes; (radius, radius, height / 2) for a cylinder.
    size: Array = field("m", 3, low=0)
    yaw: float = field("rad")  # the angle from the world's x axis to the obstacle's


OBSTACLE = dtype_of(Obstacle)


def no_obstacles() -> Records[Obstacle]:
    """Return an empty array of obstacle records."""
    return np.zeros(0, OBSTACLE)


@subroutine
def footprint_distance(obstacle: Obstacle, point: Vector) -> tuple[float, Vector]:
    """Return the signed distance (m) to an obstacle's footprint as seen from above, and the horizontal normal."""
    gap = (point[0] - obstacle.position[0], point[1] - obstacle.position[1], 0.0)
    if obstacle.kind != Kind.BOX:
        return norm(gap) - obstacle.size[0], unit(gap, (1.0, 0.0, 0.0))
    cosine, sine = math.cos(obstacle.yaw), math.sin(obstacle.yaw)
    x, y, _ = rotate_z(gap, cosine, -sine)
    ahead, aside = (math.copysign(1.0, x), 0.0, 0.0), (0.0, math.copysign(1.0, y), 0.0)
    distance, normal = _combine_faces(abs(x) - obstacle.size[0], ahead, abs(y) - obstacle.size[1], aside)
    return distance, rotate_z(normal, cosine, sine)


@subroutine
def _combine_faces(first: float, first_normal: Vector, second: float, second_normal: Vector) -> tuple[float, Vector]:
    """Combine the signed distances and normals of two perpendicular faces into those of the body that they bound."""
    if first > 0 and second > 0:
        distance = math.sqrt(first * first + second * second)
        return distance, add_scaled(scale(first_normal, first / distance), second_normal, second / distance)
    return (second, second_normal) if second > first else (first, first_normal)


@subroutine
def signed_distance(obstacle: Obstacle, point: Vector) -> tuple[float, Vector]:
    """Return the distance (m) from a point to an obstacle's surface, negative inside, and the outward unit normal.

    An empty slot is infinitely far away.
    """
    if obstacle.kind == Kind.EMPTY:
        return math.inf, UP
    gap = subtract(point, vector(obstacle.position))
    if obstacle.kind == Kind.SPHERE:
        return norm(gap) - obstacle.size[0], unit(gap, UP)
    beside, outward = footprint_distance(obstacle, point)
    return _combine_faces(beside, outward, abs(gap[2]) - obstacle.size[2], (0.0, 0.0, math.copysign(1.0, gap[2])))


@subroutine
def swept_distance(obstacle: Obstacle, start: Vector, end: Vector) -> float:
    """Return the smallest signed distance (m) to an obstacle along the segment from `start` to `end`.

    The distance to a convex body is a convex function, so bisection on the sign of its slope finds the minimum.
    """
    along, low, high, smallest, trial = subtract(end, start), 0.0, 1.0, math.inf, 0
    while trial < 2 + BISECTIONS and low != high:
        fraction = float(trial) if trial < 2 else (low + high) / 2
        distance, normal = signed_distance(obstacle, lerp(start, end, fraction))
        smallest = min(smallest, distance)
        low, high = (fraction, high) if dot(normal, along) < 0 else (low, fraction)
        trial += 1
    return smallest
