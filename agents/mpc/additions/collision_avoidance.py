"""Collision avoidance, which the paper does not have: planes that keep a plan clear of the neighbours' plans."""

import math

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    ZERO,
    Vector,
    add_scaled,
    cross,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    subtract,
    unit,
    vector,
)
from ffmpcc_env.core.records import Records

from ..model import Member
from .problem import AVOIDED, PLANES, FullStage

NOTICE = 3.0  # metres beyond the clearance within which a neighbour gets a plane
KEEP_RIGHT = 0.2  # metres: a predicted miss by less than this is settled by the rule of the road
ROUNDING = 1e-6  # metres


@subroutine
def _passing_side(positions: Array, member: int, first: bool) -> Vector:
    """The direction in which this drone is to pass a neighbour: that of their miss where their plans are nearest.

    Head on there is no such direction, and each keeps to its right. The neighbour finds the opposite answer.
    `positions` is (stages + 1, members, 3), with this drone first.
    """
    miss, motion, least = ZERO, ZERO, math.inf
    for stage in range(len(positions) - 1):
        before = subtract(vector(positions[stage, 0]), vector(positions[stage, member]))
        after = subtract(vector(positions[stage + 1, 0]), vector(positions[stage + 1, member]))
        gap = lerp(before, after, nearest_on_segment(before, after, ZERO))
        if dot(gap, gap) < least:
            miss, motion, least = gap, subtract(after, before), dot(gap, gap)
    motion = unit(motion, ZERO)
    right = unit(cross(motion, UP), (1.0 if first else -1.0, 0.0, 0.0))
    across = add_scaled(miss, motion, -dot(miss, motion))
    return unit(add_scaled(across, right, KEEP_RIGHT), right)


@subroutine
def find_sides(sides: Array, positions: Array, members: Records[Member], count: int, clearance: float) -> bool:
    """Choose the side of each neighbour that comes within the clearance. False if none needs a plane."""
    noticed = False
    for member in range(1, count):
        least = math.inf
        for stage in range(len(positions)):
            gap = subtract(vector(positions[stage, 0]), vector(positions[stage, member]))
            least = min(least, dot(gap, gap))
        room, first = math.sqrt(least) - clearance - ROUNDING, members[0].id < members[member].id
        put(sides[member], 0, _passing_side(positions, member, first) if room < 0 else ZERO)
        noticed = noticed or room < NOTICE
    return noticed


@subroutine
def set_planes(stage: FullStage, positions: Array, sides: Array, count: int, clearance: float) -> None:
    """Planes that touch the spheres around the nearest neighbours. `positions` is (members, 3) at this stage."""
    for plane in range(PLANES):
        put(stage.clear_normals, 3 * plane, ZERO)
        stage.clear_offsets[plane] = -1.0
    own, taken, floor = vector(positions[0]), -1, 0.0
    for plane in range(min(AVOIDED, count - 1)):
        nearest, least = 0, clearance + NOTICE
        for member in range(1, count):
            distance = norm(subtract(own, vector(positions[member])))
            if distance < least and (distance > floor or (distance == floor and member > taken)):
                nearest, least = member, distance
        if not nearest:
            count = 1  # nor is there any for the next plane
            continue
        taken, floor = nearest, least
        gap, side = subtract(own, vector(positions[nearest])), vector(sides[nearest])
        if least < clearance:
            # Leave the sphere sideways: straight out would be ahead at one stage, and behind at the next.
            along = dot(gap, side)
            gap = add_scaled(gap, side, math.sqrt(along * along + clearance * clearance - least * least) - along)
        normal = unit(gap, side)
        put(stage.clear_normals, 3 * plane, normal)
        stage.clear_offsets[plane] = dot(normal, vector(positions[nearest])) + clearance
