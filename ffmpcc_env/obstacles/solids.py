"""One obstacle as a record, and the distance to it. Every obstacle is convex."""

import math
from enum import IntEnum

import numpy as np

from ..compiler import Array, subroutine
from ..core.geometry import UP, Vector, add_scaled, dot, lerp, norm, rotate_z, scale, subtract, unit, vector
from ..core.records import Record, Records, dtype_of, field

MAX_OBSTACLES = 100_000  # in one flight
OBSTACLE_SLOTS = 64  # in an observation
SENSING_RANGE = 25.0  # metres, by default
MAP_RANGE = 40.0  # metres: a mapped obstacle is observed this far off, or as far as any other
HALVINGS = 32  # of a segment, in the search for its nearest point


class Kind(IntEnum):
    EMPTY = 0
    CYLINDER = 1  # upright
    SPHERE = 2
    BOX = 3


class Obstacle(Record):
    """A cylinder, a sphere or a box; or an empty slot."""

    kind: int = field("Kind")
    id: int = field("1")  # the same throughout a flight; -1 in an empty slot
    mapped: int = field("flag")
    position: Array = field("m", 3)  # of its centre, in the world frame
    size: Array = field("m", 3)  # half extents along its own axes: (r, r, half the height) of a cylinder
    yaw: float = field("rad")  # from the world's x axis to its own


OBSTACLE = dtype_of(Obstacle)


def no_obstacles() -> Records[Obstacle]:
    return np.zeros(0, OBSTACLE)


@subroutine
def outline(obstacle: Obstacle, point: Vector) -> tuple[float, Vector]:
    """`signed_distance` as seen from above: the level distance from the obstacle's outline, and the level normal."""
    gap = (point[0] - obstacle.position[0], point[1] - obstacle.position[1], 0.0)
    if obstacle.kind != Kind.BOX:
        return norm(gap) - obstacle.size[0], unit(gap, (1.0, 0.0, 0.0))
    cosine, sine = math.cos(obstacle.yaw), math.sin(obstacle.yaw)
    x, y, _ = rotate_z(gap, cosine, -sine)
    ahead, aside = (math.copysign(1.0, x), 0.0, 0.0), (0.0, math.copysign(1.0, y), 0.0)
    distance, normal = _corner(abs(x) - obstacle.size[0], ahead, abs(y) - obstacle.size[1], aside)
    return distance, rotate_z(normal, cosine, sine)


@subroutine
def _corner(first: float, first_normal: Vector, second: float, second_normal: Vector) -> tuple[float, Vector]:
    """The distance and the normal of a body between two faces at a right angle, from those of each face."""
    if first > 0 and second > 0:
        distance = math.sqrt(first * first + second * second)
        return distance, add_scaled(scale(first_normal, first / distance), second_normal, second / distance)
    return (second, second_normal) if second > first else (first, first_normal)


@subroutine
def signed_distance(obstacle: Obstacle, point: Vector) -> tuple[float, Vector]:
    """The distance from a point to the obstacle's surface, negative inside, and the outward unit normal there.

    An empty slot is infinitely far away.
    """
    if obstacle.kind == Kind.EMPTY:
        return math.inf, UP
    gap = subtract(point, vector(obstacle.position))
    if obstacle.kind == Kind.SPHERE:
        return norm(gap) - obstacle.size[0], unit(gap, UP)
    beside, outward = outline(obstacle, point)
    return _corner(beside, outward, abs(gap[2]) - obstacle.size[2], (0.0, 0.0, math.copysign(1.0, gap[2])))


@subroutine
def swept_distance(obstacle: Obstacle, start: Vector, end: Vector) -> float:
    """The least distance to the surface along a segment.

    The distance from a convex body is convex, so the normal tells on which side of a point the least one lies.
    """
    along, low, high, least = subtract(end, start), 0.0, 1.0, math.inf
    for trial in range(2 + HALVINGS):
        fraction = float(trial) if trial < 2 else (low + high) / 2
        distance, normal = signed_distance(obstacle, lerp(start, end, fraction))
        least = min(least, distance)
        low, high = (fraction, high) if dot(normal, along) < 0 else (low, fraction)
        if low == high:
            break
    return least
