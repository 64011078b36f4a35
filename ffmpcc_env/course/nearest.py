"""The point of a curve that is nearest to a position, on the stretch where the position is expected."""

import math

import numpy as np

from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import Vector, clip, dot, lerp, nearest_on_segment, norm, subtract, vector
from .atlas import Atlas, CurveRecord, make_atlas, point_at, progress_at, roughly_at
from .course import Course

CHORD = 0.25  # of the distance from the curve: a bend much smaller than that distance changes little
SETTLED = 0.02  # metres: after a step this short, the next would be far below a millimetre


@subroutine
def nearest(
    knots: Array, curve: CurveRecord, position: Vector, expected: float, toll: float, reach: float
) -> tuple[float, float]:
    """The arc length of the nearest point within `reach` of the arc length `expected`, and the distance to it.

    A curve may cross itself, close or double back, and so be equally near in several places. In choosing between
    them, each metre from `expected` counts as `toll` metres of distance. No length is fixed, so it holds at any scale.
    """
    best = expected = clip(expected, 0.0, curve.length)
    least = norm(subtract(position, roughly_at(knots, curve, expected)[0]))
    if not math.isfinite(least):  # NaN must not become an index
        return expected, least
    reach, stride = min(reach, least / toll), max(1, int(CHORD * least * curve.density))
    index = int(max(expected - reach, 0.0) * curve.density)
    final = min(int(min(expected + reach, curve.length) * curve.density) + 1, curve.count - 1)
    knots_per_metre = curve.density / (1 + toll)
    while index < final:
        start = vector(knots[curve.first + index])
        # The sum falls by at most 1 + toll for each metre of curve, so the next metres may hold nothing better.
        excess = norm(subtract(position, start)) + toll * abs(index * curve.spacing - expected) - least
        passed = int(excess * knots_per_metre)
        if passed >= stride:
            index += passed
            continue
        following = min(index + stride, curve.count - 1)
        end = vector(knots[curve.first + following])
        fraction = nearest_on_segment(start, end, position)
        at = (index + fraction * (following - index)) * curve.spacing
        total = norm(subtract(position, lerp(start, end, fraction))) + toll * abs(at - expected)
        if total < least:
            best, least = at, total
        index = following
    return descend(knots, curve, position, best)


@subroutine
def descend(knots: Array, curve: CurveRecord, position: Vector, at: float) -> tuple[float, float]:
    """From a point of the curve along it to the foot of the perpendicular."""
    point, tangent = point_at(knots, curve, at)
    gap = subtract(position, point)
    step = dot(gap, tangent)
    for _ in range(4):
        trial = clip(at + step, 0.0, curve.length)
        point, tangent = point_at(knots, curve, trial)
        nearer, settled = subtract(position, point), abs(trial - at) < SETTLED
        if dot(nearer, nearer) < dot(gap, gap):
            at, gap, step = trial, nearer, dot(nearer, tangent)
        else:
            step /= 2
        if settled:
            break
    return at, norm(gap)


def nearest_on_lanes(course: Course, positions: Array, tau: float, toll: float) -> tuple[Array, Array]:
    """`nearest` for each drone of a team that is about at τ."""
    return _nearest_on_lanes(make_atlas([course]), np.ascontiguousarray(positions), tau, toll)


@kernel
def _nearest_on_lanes(atlas: Atlas, positions: Array, tau: float, toll: float) -> tuple[Array, Array]:
    found, distances = np.empty(len(positions)), np.empty(len(positions))
    for drone in range(len(positions)):
        lane, position = atlas.lanes[0, drone], vector(positions[drone])
        expected = progress_at(atlas.knots, lane, tau)
        found[drone], distances[drone] = nearest(atlas.knots, lane, position, expected, toll, math.inf)
    return found, distances
