"""The paper's Algorithm 1: fit the shape to where the team will be, and read off this drone's target."""

import math
from enum import IntEnum

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add, add_scaled, rotate_z, scale, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.course.tables import CourseTables, keyframes_at, offset_at, tau_at

from .model import Member
from .runtime.trigonometry import cos_sin

SAFE_LEVER = 0.25  # of the shape's radius: a front drone nearer than this to the centroid gives no heading


class Heading(IntEnum):
    """How the fit finds the formation's heading."""

    FIT = 0  # least squares over all drones, with the path's heading as a prior
    FRONT = 1  # the paper's rule: from the centroid to the front drone


@subroutine
def _direction(reference: Vector, measured: Vector) -> tuple[float, float]:
    """The cosine and the sine of the turn from one vector to another, times both horizontal lengths."""
    cosine = reference[0] * measured[0] + reference[1] * measured[1]
    sine = reference[0] * measured[1] - reference[1] * measured[0]
    return cosine, sine


@subroutine
def formation_target(
    courses: CourseTables,
    world: int,
    tau: float,
    members: Records[Member],
    count: int,
    positions: Array,
    rule: int,
    prior: float,
) -> Vector:
    """λ for the first of `count` members, which is this drone. Each member has an `id`, a `trust` and a position."""
    frame, origin = keyframes_at(courses, world, tau), vector(positions[0])
    total = cosine = sine = moment = 0.0
    measured_centre = reference_centre = ZERO
    for member in range(count):
        reference, trust = offset_at(courses, frame, members[member].id), members[member].trust
        measured = subtract(vector(positions[member]), origin)
        along, across = _direction(reference, measured)
        total, cosine, sine = total + trust, cosine + trust * along, sine + trust * across
        moment += trust * _direction(reference, reference)[0]
        measured_centre = add_scaled(measured_centre, measured, trust)
        reference_centre = add_scaled(reference_centre, reference, trust)
    # The same sums about the two centroids, by the parallel axis theorem.
    measured_centre, reference_centre = scale(measured_centre, 1 / total), scale(reference_centre, 1 / total)
    along, across = _direction(reference_centre, measured_centre)
    cosine, sine = cosine - total * along, sine - total * across
    moment = max(moment - total * _direction(reference_centre, reference_centre)[0], 0.0)
    centre = add(origin, measured_centre)

    front, front_measured = (-math.inf, 0.0, 0.0), ZERO
    for member in range(count if rule == Heading.FRONT else 0):
        reference = subtract(offset_at(courses, frame, members[member].id), reference_centre)
        if reference[0] > front[0]:
            front, front_measured = reference, subtract(vector(positions[member]), centre)
    if rule == Heading.FRONT and front[0] > SAFE_LEVER * math.sqrt(moment / total) + 1e-9:
        cosine, sine = _direction(front, front_measured)
    else:
        along, across = cos_sin(tau_at(courses.knots, courses.centres[world], tau))
        cosine, sine = cosine + (prior * moment + 1e-9) * along, sine + (prior * moment + 1e-9) * across
    factor = 1 / (math.sqrt(cosine * cosine + sine * sine) + 1e-30)
    place = subtract(offset_at(courses, frame, members[0].id), reference_centre)
    return add(centre, rotate_z(place, factor * cosine, factor * sine))
