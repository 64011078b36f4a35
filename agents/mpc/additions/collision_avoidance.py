"""The option `clearance`: collision avoidance between drones, which the paper does not have.

Each neighbour's planned position is the centre of a sphere whose radius is the clearance. At each stage, the spheres
of the two nearest neighbours are replaced by tangent planes, and the problem has a steep penalty for crossing one.
"""

import math

from ffmpcc_env import Briefing, Vehicle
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
from ffmpcc_env.course.validation import closest_approach
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.parameters import size_factor

from ..formation import EGO, Team
from .problem import NEIGHBOUR_PLANES, FullStage

DEFAULT_CLEARANCE = 1.3  # m, for the default vehicle
COLLISION_WEIGHT = 5000.0  # 1/m²
PLANE_RANGE = 3.0  # m beyond the clearance, within which a neighbour gets a plane
KEEP_RIGHT = 0.2  # m: a bias to the right, which decides the side if two plans miss each other by less than this
ROUNDING = 1e-6  # m


def clearance_for(briefing: Briefing, clearance: float, adapt: bool) -> float:
    """Return the distance that the drones of one world keep from each other (m), given the option `clearance`.

    With `adapt`, it shrinks for vehicles that are smaller than the default one, and grows for larger ones. It always
    stays below the smallest distance in the key-frames, because a tight shape is what the user asked for.
    """
    vehicles = nominal_vehicles(briefing)
    if clearance and adapt:
        clearance = clearance * size_factor(vehicles) + max(0.0, *(each.span - Vehicle().span for each in vehicles))
    return min(clearance, 0.9 * closest_approach(briefing.course, between_keyframes=False).distance)


@subroutine
def avoid_neighbours(stages: Records[FullStage], team: Team, clearance: float, sides: Array) -> None:
    """Set the planes that separate the ego drone from its neighbours, at each stage that their plans reach.

    `clearance` is the distance to keep (m). `sides` is a workspace with a 3-vector for each drone of the `team`.
    """
    if _choose_sides(sides, team, clearance):
        for k in range(len(team.positions)):
            _set_planes(stages[k], team.positions[k], team.size, sides, clearance)


@subroutine
def _choose_sides(sides: Array, team: Team, clearance: float) -> bool:
    """Write the `_passing_side` of each neighbour into `sides`, or zero if it never comes within the clearance.

    Return whether any neighbour comes near enough to need a separating plane.
    """
    any_in_range = False
    for member in range(1, team.size):
        least_square = math.inf
        for k in range(len(team.positions)):
            gap = _gap(team, k, member)
            least_square = min(least_square, dot(gap, gap))
        margin = math.sqrt(least_square) - clearance - ROUNDING
        put(sides[member], 0, _passing_side(team, member) if margin < 0 else ZERO)
        any_in_range = any_in_range or margin < PLANE_RANGE
    return any_in_range


@subroutine
def _gap(team: Team, k: int, member: int) -> Vector:
    """Return the vector (m) to the ego drone at stage k from the neighbour whose index in the team is `member`."""
    return subtract(vector(team.positions[k, EGO]), vector(team.positions[k, member]))


@subroutine
def _passing_side(team: Team, member: int) -> Vector:
    """Return the unit vector from a neighbour to the side on which the ego drone is to pass it.

    It is the direction of the gap between their plans at the closest approach. Head on there is no such direction, and
    each keeps to its right. The neighbour finds the opposite vector, so the two agree without a message.
    """
    miss, motion, least_square = ZERO, ZERO, math.inf
    for k in range(len(team.positions) - 1):
        before, after = _gap(team, k, member), _gap(team, k + 1, member)
        gap = lerp(before, after, nearest_on_segment(before, after, ZERO))
        if dot(gap, gap) < least_square:
            miss, motion, least_square = gap, subtract(after, before), dot(gap, gap)
    motion = unit(motion, ZERO)
    # A vertical motion has no right side, and then the drones' numbers decide.
    right = unit(cross(motion, UP), (1.0 if team.members[EGO].id < team.members[member].id else -1.0, 0.0, 0.0))
    across = add_scaled(miss, motion, -dot(miss, motion))
    return unit(add_scaled(across, right, KEEP_RIGHT), right)


@subroutine
def _set_planes(stage: FullStage, positions: Array, count: int, sides: Array, clearance: float) -> None:
    """Set one stage's planes that separate the ego drone from its nearest neighbours.

    Each plane is tangent to the sphere of radius `clearance` (m) around a neighbour. The first `count` rows of
    `positions` are the drones' planned positions at this stage, the ego drone's first. `sides` has the unit vector from
    each neighbour to the side on which to pass it.
    """
    own, previous, previous_distance = vector(positions[EGO]), -1, 0.0
    for plane in range(min(NEIGHBOUR_PLANES, count - 1)):
        # Find the next neighbour in order of distance, and of index where two are equally far.
        nearest, least = EGO, clearance + PLANE_RANGE
        for member in range(1, count):
            distance = norm(subtract(own, vector(positions[member])))
            if distance < least and (
                distance > previous_distance or (distance == previous_distance and member > previous)
            ):
                nearest, least = member, distance
        if nearest == EGO:
            count = 1  # No neighbour is left in range. This ends the search, as `vectorize` has no `break`.
            continue
        previous, previous_distance = nearest, least
        gap, side = subtract(own, vector(positions[nearest])), vector(sides[nearest])
        if least < clearance:
            # Leave the sphere sideways. The shortest way out would be ahead at one stage, and behind at the next.
            along = dot(gap, side)
            gap = add_scaled(gap, side, math.sqrt(along * along + clearance * clearance - least * least) - along)
        normal = unit(gap, side)
        put(stage.plane_normals, 3 * plane, normal)
        stage.plane_offsets[plane] = dot(normal, vector(positions[nearest])) + clearance
