"""The paper's Algorithm 1: fit the shape to where the team will be, and read off this drone's target."""

import math
from enum import IntEnum

from ffmpcc_env.internal import (
    ZERO,
    Array,
    Atlas,
    Records,
    Vector,
    add,
    add_scaled,
    frame_at,
    label_at,
    offset_at,
    scale,
    subroutine,
    subtract,
    turn,
    vector,
)

from .layout import Member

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
    atlas: Atlas,
    world: int,
    tau: float,
    members: Records[Member],
    count: int,
    positions: Array,
    rule: int,
    prior: float,
) -> Vector:
    """λ for the first of `count` members, which is this drone. Each member has an `id`, a `trust` and a position."""
    frame = frame_at(atlas, world, tau)
    total, measured_centre, reference_centre = 0.0, ZERO, ZERO
    for member in range(count):
        trust = members[member].trust
        total += trust
        measured_centre = add_scaled(measured_centre, vector(positions[member]), trust)
        reference_centre = add_scaled(reference_centre, offset_at(atlas, frame, members[member].id), trust)
    measured_centre, reference_centre = scale(measured_centre, 1 / total), scale(reference_centre, 1 / total)

    cosine = sine = moment = 0.0
    front, front_measured = (-math.inf, 0.0, 0.0), ZERO
    for member in range(count):
        reference = subtract(offset_at(atlas, frame, members[member].id), reference_centre)
        measured, trust = subtract(vector(positions[member]), measured_centre), members[member].trust
        along, across = _direction(reference, measured)
        cosine, sine = cosine + trust * along, sine + trust * across
        moment += trust * (reference[0] ** 2 + reference[1] ** 2)
        if reference[0] > front[0]:
            front, front_measured = reference, measured

    if rule == Heading.FRONT and front[0] > SAFE_LEVER * math.sqrt(moment / total) + 1e-9:
        cosine, sine = _direction(front, front_measured)
    else:
        heading = label_at(atlas.knots, atlas.centres[world], tau)
        cosine += (prior * moment + 1e-9) * math.cos(heading)
        sine += (prior * moment + 1e-9) * math.sin(heading)
    length = math.sqrt(cosine**2 + sine**2) + 1e-30
    place = subtract(offset_at(atlas, frame, members[0].id), reference_centre)
    return add(measured_centre, turn(place, cosine / length, sine / length))
