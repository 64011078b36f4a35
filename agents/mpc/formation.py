"""The paper's Algorithm 1: fit the desired shape to the team's predicted positions, and return the ego drone's target.

The ego drone is the one whose problem is being set up. A heading is a rotation about the vertical axis, and is passed
around as its cosine and its sine. The members of a team are the ego drone and the neighbours that it has heard.
"""

import math
from typing import NamedTuple

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add, add_scaled, put, rotate_z, scale, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.course.tables import CourseTables, keyframes_at, offset_at

from .runtime.trigonometry import cos_sin

EGO = 0  # the ego drone's index among the members of its team
MIN_FRONT_DISTANCE = 0.25  # of the shape's radius: a front drone that is less far ahead of the centre gives no heading

Heading = tuple[float, float]


class Member(Record):
    """The ego drone, or a neighbour from which it has a message."""

    id: int = field("drone")
    weight: float = field("1")  # in the fit. It is 1 for every member in the paper.
    age: float = field("s")  # of its message
    progress: float = field("m")  # along its own lane, at the first stage


MEMBER = dtype_of(Member)


class Team(NamedTuple):
    """The ego drone and the neighbours that it has heard, called members. Only the first `size` of them are in use."""

    size: int
    members: Records[Member]
    positions: Array  # (stages, members, 3): P_m at each stage that the neighbours' plans reach (m, world frame)
    shape: Array  # (members, 3): M(θ) at the stage that is being fitted (m, formation frame)


class Centres(NamedTuple):
    """The weighted means of the known drones' positions and of their offsets in the shape."""

    measured: Vector  # c_m
    reference: Vector  # c_r


@subroutine
def read_shape(team: Team, courses: CourseTables, world: int, tau: float) -> None:
    """Set `team.shape` to the desired shape at the path parameter τ, interpolated between key-frames: equation 10."""
    keyframes = keyframes_at(courses, world, tau)
    for member in range(team.size):
        put(team.shape[member], 0, offset_at(courses, keyframes, team.members[member].id))


@subroutine
def formation_target(team: Team, stage: int, path_heading: float, prior: float) -> Vector:
    """Return λ, the ego drone's target position at one stage (m, world frame): Algorithm 1.

    The heading is the direction from the centre to the front drone. A line abreast has no front drone, and the paper
    does not say what to do then. We use `least_squares_heading`, which takes `path_heading` and `prior`.
    """
    centres = find_centres(team, stage)
    front = _front_member(team, centres)
    reference, measured = _from_centres(team, stage, centres, front)
    if reference[0] > MIN_FRONT_DISTANCE * _shape_radius(team, centres) + 1e-9:
        heading = _normalised(_rotation_between(reference, measured))
    else:
        heading = least_squares_heading(team, stage, centres, path_heading, prior)
    return ego_target(team, centres, heading)


@subroutine
def find_centres(team: Team, stage: int) -> Centres:
    """Return the measured centre and the reference centre: the first two lines of Algorithm 1."""
    measured, reference, total = ZERO, ZERO, 0.0
    for member in range(team.size):
        weight = team.members[member].weight
        measured = add_scaled(measured, vector(team.positions[stage, member]), weight)
        reference = add_scaled(reference, vector(team.shape[member]), weight)
        total += weight
    return Centres(scale(measured, 1 / total), scale(reference, 1 / total))


@subroutine
def ego_target(team: Team, centres: Centres, heading: Heading) -> Vector:
    """Return λ = R M[:, ego] + t, with t = c_m - R c_r: the last lines of Algorithm 1."""
    offset = subtract(vector(team.shape[EGO]), centres.reference)
    return add(centres.measured, rotate_z(offset, heading[0], heading[1]))


@subroutine
def least_squares_heading(team: Team, stage: int, centres: Centres, path_heading: float, prior: float) -> Heading:
    """Return the heading that brings the shape nearest to the drones' positions, by least squares, as (cos, sin).

    The result is drawn towards `path_heading` (rad), the heading that the course prescribes. That has `prior` times
    the weight that the drones have together when they are in perfect formation.
    """
    cosine = sine = moment = 0.0
    for member in range(team.size):
        reference, measured = _from_centres(team, stage, centres, member)
        along, across = _rotation_between(reference, measured)
        weight = team.members[member].weight
        cosine, sine = cosine + weight * along, sine + weight * across
        moment += weight * (reference[0] * reference[0] + reference[1] * reference[1])
    along, across = cos_sin(path_heading)
    weight = prior * moment + 1e-9  # never 0, because a single drone or a vertical stack shows no heading
    return _normalised((cosine + weight * along, sine + weight * across))


@subroutine
def _front_member(team: Team, centres: Centres) -> int:
    """Return the index in `team` of the drone that is foremost in the shape, along the formation's x axis."""
    front, foremost = EGO, -math.inf
    for member in range(team.size):
        ahead = team.shape[member, 0] - centres.reference[0]
        if ahead > foremost:
            front, foremost = member, ahead
    return front


@subroutine
def _shape_radius(team: Team, centres: Centres) -> float:
    """Return the root mean square of the drones' horizontal distances from the centre of the shape (m)."""
    moment = total = 0.0
    for member in range(team.size):
        x, y, _ = subtract(vector(team.shape[member]), centres.reference)
        weight = team.members[member].weight
        moment, total = moment + weight * (x * x + y * y), total + weight
    return math.sqrt(moment / total)


@subroutine
def _from_centres(team: Team, stage: int, centres: Centres, member: int) -> tuple[Vector, Vector]:
    """Return two offsets of the team's drone `member`: from the centre of the shape, and from the measured centre."""
    reference = subtract(vector(team.shape[member]), centres.reference)
    return reference, subtract(vector(team.positions[stage, member]), centres.measured)


@subroutine
def _rotation_between(start: Vector, end: Vector) -> tuple[float, float]:
    """Return the cosine and the sine of the yaw angle from `start` to `end`, times both their horizontal lengths."""
    return start[0] * end[0] + start[1] * end[1], start[0] * end[1] - start[1] * end[0]


@subroutine
def _normalised(direction: tuple[float, float]) -> Heading:
    factor = 1 / (math.sqrt(direction[0] * direction[0] + direction[1] * direction[1]) + 1e-30)
    return factor * direction[0], factor * direction[1]
