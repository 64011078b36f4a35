"""The point of a curve that is nearest to a position, on the stretch where the position is expected."""

import math

import numpy as np

from ..compiler import Array, kernel, subroutine
from ..compiler.simd import any_world
from ..core.geometry import ZERO, Vector, clip, dot, lerp, nearest_on_segment, norm, subtract, vector
from .course import Course
from .tables import CourseTables, CurveRecord, linear_point_at, make_course_tables, point_at, progress_at

CHORD = 0.25  # of the distance from the curve: a bend much smaller than that distance changes little
SETTLED = 0.02  # metres: after a step this short, the next would be far below a millimetre


@subroutine
def project_onto_curve(
    knots: Array, curve: CurveRecord, position: Vector, expected: float, toll: float, reach: float
) -> tuple[float, float]:
    """The arc length of the nearest point within `reach` of the arc length `expected`, and the distance to it.

    A curve may cross itself, close or double back, and so be equally near in several places. In choosing between
    them, each metre from `expected` counts as `toll` metres of distance. No length is fixed, so it holds at any scale.
    """
    return refine_projection(knots, curve, position, coarse_projection(knots, curve, position, expected, toll, reach))


@subroutine
def _from_knot(knots: Array, curve: CurveRecord, index: float, position: Vector, at: float) -> tuple[Vector, float]:
    """The way to a position, and how far along the curve the knot is beyond `at`."""
    return subtract(position, vector(knots[curve.first + int(index)])), index * curve.spacing - at


@subroutine
def _tolled(gap: Vector, aside: float, toll: float) -> float:
    return norm(gap) + toll * abs(aside)


@subroutine
def coarse_projection(
    knots: Array, curve: CurveRecord, position: Vector, expected: float, toll: float, reach: float
) -> float:
    """The first part of `project_onto_curve`: the best point on the curve's chords, which are `stride` knots long.

    Worlds that run together pass over stretches together, and then try chords together. One that is done waits.
    """
    best, expected = 0.0, clip(expected, 0.0, curve.length)
    least, last = norm(subtract(position, linear_point_at(knots, curve, expected)[0])), float(curve.count) - 1
    reach, stride = min(reach, least * (1 / toll)), max(1.0, np.floor(CHORD * least * curve.density))
    final = min(last, np.floor((expected + reach) * curve.density) + 1) if least < math.inf else 0.0
    index = min(final, np.floor(max(0.0, expected - reach) * curve.density))
    # The sum falls by at most 1 + toll for each metre of curve, so the metres around a far knot hold nothing better.
    knots_per_metre = curve.density * (1 / (1 + toll))
    gap, aside = _from_knot(knots, curve, final, position, expected)
    final = max(index, final - max(0.0, np.floor((_tolled(gap, aside, toll) - least) * knots_per_metre) - stride))
    slack = stride * curve.spacing * (1 + toll)  # by which a knot must be worse, for a chord to be passed over
    while any_world(index < final):
        gap, aside = _from_knot(knots, curve, index, position, expected)
        passed = (_tolled(gap, aside, toll) - least) * knots_per_metre
        until = min(final, index + np.floor(passed)) if passed >= stride else index
        if not any_world(until > index):
            until = final
            while any_world(index < until):
                following = min(index + stride, last)
                next_gap, next_aside = _from_knot(knots, curve, following, position, expected)
                fraction = nearest_on_segment(gap, next_gap, ZERO)
                aside += fraction * (next_aside - aside)
                total = _tolled(lerp(gap, next_gap, fraction), aside, toll) + (0.0 if index < until else math.inf)
                too_far = max(0.0, least + slack - toll * abs(next_aside))
                best, least = aside if total < least else best, min(least, total)
                until = min(until, following) if dot(next_gap, next_gap) >= too_far**2 else until
                index, gap, aside = following, next_gap, next_aside
        index = until
    return clip(expected + best, 0.0, curve.length)


@subroutine
def refine_projection(knots: Array, curve: CurveRecord, position: Vector, at: float) -> tuple[float, float]:
    """From a point of the curve along it to the foot of the perpendicular."""
    point, tangent = point_at(knots, curve, at)
    gap = subtract(position, point)
    step, square, tries = dot(gap, tangent), dot(gap, gap), 4.0
    while any_world(tries > 0):
        trial = clip(at + step, 0.0, curve.length)
        point, tangent = point_at(knots, curve, trial)
        gap, moved = subtract(position, point), abs(trial - at)
        nearer, onward = dot(gap, gap) if tries > 0 else math.inf, dot(gap, tangent)
        at, step = (trial, onward) if nearer < square else (at, step / 2)
        square, tries = min(square, nearer), 0.0 if moved < SETTLED else tries - 1
    return at, math.sqrt(square)


def project_onto_lanes(course: Course, positions: Array, tau: float, toll: float) -> tuple[Array, Array]:
    """`project_onto_curve` for each drone of a team that is about at τ."""
    return _nearest_on_lanes(make_course_tables([course]), np.ascontiguousarray(positions), tau, toll)


@kernel
def _nearest_on_lanes(courses: CourseTables, positions: Array, tau: float, toll: float) -> tuple[Array, Array]:
    found, distances = np.empty(len(positions)), np.empty(len(positions))
    for drone in range(len(positions)):
        lane, position = courses.lanes[0, drone], vector(positions[drone])
        expected = progress_at(courses.knots, lane, tau)
        found[drone], distances[drone] = project_onto_curve(courses.knots, lane, position, expected, toll, math.inf)
    return found, distances
