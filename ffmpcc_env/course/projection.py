"""Closest-point projection of a position onto a curve, near the arc length at which the position is expected."""

import math

import numpy as np

from ..compiler import Array, any_world, kernel, subroutine
from ..core.geometry import ZERO, Vector, clip, dot, lerp, nearest_on_segment, norm, subtract, vector
from .course import Course
from .tables import CourseTables, CurveRecord, linear_point_at, make_course_tables, point_at, progress_at

# Chord length in the coarse search, as a fraction of the distance from the curve. Bends much smaller than that distance
# hardly change the result.
CHORD_FRACTION = 0.25
STEP_TOLERANCE = 0.02  # refinement stops after a step this short (m), as the next step would be far below a millimetre


@subroutine
def project_onto_curve(
    knots: Array, curve: CurveRecord, position: Vector, expected: float, penalty: float, reach: float
) -> tuple[float, float]:
    """Return the arc length of the closest point within `reach` of the arc length `expected`, and its distance (m).

    A curve may cross itself, close or double back, so several of its points can be equally close. To choose between
    them, the search minimises `distance + penalty * |arc length - expected|`. The penalty is dimensionless, so the
    choice does not depend on the size of the course.
    """
    start = coarse_projection(knots, curve, position, expected, penalty, reach)
    return refine_projection(knots, curve, position, start)


@subroutine
def _from_knot(knots: Array, curve: CurveRecord, index: float, position: Vector, at: float) -> tuple[Vector, float]:
    """Return the vector from the curve's knot `index` to `position`, and that knot's arc length minus `at`."""
    return subtract(position, vector(knots[curve.first + int(index)])), index * curve.spacing - at


@subroutine
def _penalised_distance(gap: Vector, shift: float, penalty: float) -> float:
    """Return the objective of the coarse search: the length of `gap` plus a penalty on the `shift` in arc length."""
    return norm(gap) + penalty * abs(shift)


@subroutine
def coarse_projection(
    knots: Array, curve: CurveRecord, position: Vector, expected: float, penalty: float, reach: float
) -> float:
    """Return the arc length that minimises the penalised distance on a polyline through some of the knots.

    This is the first half of `project_onto_curve`, which explains the arguments. It alternates between skipping
    stretches that cannot hold a better point and testing chords one by one. Worlds in one SIMD group run these two
    phases in lockstep, which is why the loops test `any_world`: a world that has finished a phase waits for the others.
    """
    best_shift, expected = 0.0, clip(expected, 0.0, curve.length)
    best_objective, last = norm(subtract(position, linear_point_at(knots, curve, expected)[0])), float(curve.count) - 1
    reach = min(reach, best_objective * (1 / penalty))
    stride = max(1.0, np.floor(CHORD_FRACTION * best_objective * curve.density))
    final = min(last, np.floor((expected + reach) * curve.density) + 1) if best_objective < math.inf else 0.0
    index = min(final, np.floor(max(0.0, expected - reach) * curve.density))
    # The objective falls by at most 1 + penalty per metre of curve, so the knots near a distant one can be skipped.
    knots_per_metre = curve.density * (1 / (1 + penalty))
    gap, shift = _from_knot(knots, curve, final, position, expected)
    skippable = (_penalised_distance(gap, shift, penalty) - best_objective) * knots_per_metre
    final = max(index, final - max(0.0, np.floor(skippable) - stride))
    slack = stride * curve.spacing * (1 + penalty)  # how much worse than the best a knot must be to end a run of chords
    while any_world(index < final):
        gap, shift = _from_knot(knots, curve, index, position, expected)
        skippable = (_penalised_distance(gap, shift, penalty) - best_objective) * knots_per_metre
        until = min(final, index + np.floor(skippable)) if skippable >= stride else index
        if not any_world(until > index):
            until = final
            while any_world(index < until):
                following = min(index + stride, last)
                next_gap, next_shift = _from_knot(knots, curve, following, position, expected)
                fraction = nearest_on_segment(gap, next_gap, ZERO)
                shift += fraction * (next_shift - shift)
                objective = _penalised_distance(lerp(gap, next_gap, fraction), shift, penalty)
                objective += 0.0 if index < until else math.inf  # a world that is waiting ignores this chord
                too_far = max(0.0, best_objective + slack - penalty * abs(next_shift))
                best_shift = shift if objective < best_objective else best_shift
                best_objective = min(best_objective, objective)
                until = min(until, following) if dot(next_gap, next_gap) >= too_far**2 else until
                index, gap, shift = following, next_gap, next_shift
        index = until
    return clip(expected + best_shift, 0.0, curve.length)


@subroutine
def refine_projection(knots: Array, curve: CurveRecord, position: Vector, at: float) -> tuple[float, float]:
    """Move from the arc length `at` to the foot of the perpendicular, and return its arc length and distance (m).

    This is the second half of `project_onto_curve`. It takes up to four steps along the tangent, and halves any step
    that does not reduce the distance.
    """
    point, tangent = point_at(knots, curve, at)
    gap = subtract(position, point)
    step, square, tries = dot(gap, tangent), dot(gap, gap), 4.0
    while any_world(tries > 0):
        trial = clip(at + step, 0.0, curve.length)
        point, tangent = point_at(knots, curve, trial)
        gap, moved = subtract(position, point), abs(trial - at)
        trial_square, next_step = dot(gap, gap) if tries > 0 else math.inf, dot(gap, tangent)
        at, step = (trial, next_step) if trial_square < square else (at, step / 2)
        square, tries = min(square, trial_square), 0.0 if moved < STEP_TOLERANCE else tries - 1
    return at, math.sqrt(square)


def project_onto_lanes(course: Course, positions: Array, tau: float, penalty: float) -> tuple[Array, Array]:
    """Project (drones, 3) positions, expected near τ, onto their lanes. Return each progress and distance.

    Both results are (drones,), in metres. `penalty` weighs the shift from τ, as in `project_onto_curve`.
    """
    return _project_onto_lanes(make_course_tables([course]), np.ascontiguousarray(positions), tau, penalty)


@kernel
def _project_onto_lanes(courses: CourseTables, positions: Array, tau: float, penalty: float) -> tuple[Array, Array]:
    found, distances = np.empty(len(positions)), np.empty(len(positions))
    for drone in range(len(positions)):
        lane, position = courses.lanes[0, drone], vector(positions[drone])
        expected = progress_at(courses.knots, lane, tau)
        found[drone], distances[drone] = project_onto_curve(courses.knots, lane, position, expected, penalty, math.inf)
    return found, distances
