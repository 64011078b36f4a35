"""Course tables: the courses of a batch of worlds packed into arrays, and the look-ups that kernels make in them.

A kernel cannot use a `Course` object, so it gets `CourseTables` and calls the subroutines below. For example,
`point_at(courses.knots, courses.lanes[world, drone], progress)` gives what `Course.lane` and `Course.tangent` give.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices, subroutine
from ..core.geometry import Vector, add_scaled, clip, lerp, scale, subtract, unit, vector
from ..core.ragged import RaggedArray, unique_by_identity
from ..core.records import Record, Records, as_words, dtype_of, field
from .course import Course
from .knots import SLOPE, TAU


class CurveRecord(Record):
    """The location of one curve (a centre path or a lane) in `CourseTables.knots`, and its dimensions."""

    first: int = field("row")  # the row of the curve's first knot
    count: int = field("knots")
    length: float = field("m")  # over all laps
    spacing: float = field("m")  # arc length between two knots
    density: float = field("1/m")  # 1 / spacing, stored to avoid a division
    lap: float = field("m")  # the length of one lap


CURVE = dtype_of(CurveRecord)


class Span(Record):
    """A range of consecutive rows in an array."""

    first: int = field("row")
    count: int = field("rows")


SPAN = dtype_of(Span)

SLOPE_AT = SLOPE.start


class CourseTables(NamedTuple):
    """The courses of a batch of worlds, as arrays that a kernel can read."""

    knots: Array  # (all knots, 7): the knots of all curves, end to end
    centres: Records[CurveRecord]  # (worlds,): each world's centre path
    lanes: Records[CurveRecord]  # (worlds, drones): each drone's lane
    keyframes: Records[Span]  # (worlds,): each world's rows in the next two arrays
    keyframe_taus: Array  # (all key-frames,): τ of each key-frame (m)
    keyframe_offsets: Array  # (all key-frames, drones, 3): forward, left and up (m)


def _knots(course: Course) -> Array:
    return np.concatenate([course._centre, *course._lanes])


def _keyframe_taus(course: Course) -> Array:
    return np.asarray(course._keyframe_taus)


def _keyframe_offsets(course: Course) -> Array:
    return course._keyframe_offsets


def _curves(course: Course) -> Records[CurveRecord]:
    """Return the records of the centre path and then of the lanes, with rows counted from the course's first knot."""
    curves, first = [], 0
    for table, length in zip([course._centre, *course._lanes], [course.length, *course.lane_lengths], strict=True):
        steps = len(table) - 1
        curves.append((first, len(table), length, length / steps, steps / length, length / course._laps))
        first += len(table)
    return np.array(curves, CURVE)


class CourseStore:
    """Keeps the `CourseTables` of a batch up to date while worlds change course.

    Worlds that share a course share its knots.

    Attributes:
        courses: the current tables.
    """

    def __init__(self, courses: Sequence[Course], kept: Sequence[Course] = ()) -> None:
        """Store one course for each world. The `kept` courses stay in the tables even while no world uses them."""
        self._arrays = [RaggedArray(make, courses, kept) for make in (_knots, _keyframe_taus, _keyframe_offsets)]
        self._kept = {course: _curves(course) for course in kept}
        unique, rows = unique_by_identity(courses)
        self._curves = np.array([_curves(course) for course in unique])[rows]
        self.courses = self._build_tables()

    def put(self, world: int, course: Course) -> None:
        """Change the course of the world with this index. This may replace `self.courses`, so read it again."""
        curves = self._kept[course] if course in self._kept else _curves(course)
        as_words(self._curves)[world] = as_words(curves)
        moved = [array.put(world, course) for array in self._arrays]
        if any(moved):
            self.courses = self._build_tables()
        else:
            knots, taus, _ = self._arrays
            _update_world(self.courses, world, curves, knots.spans, taus.spans)

    def _build_tables(self) -> CourseTables:
        """Build the tables of all worlds from the ragged arrays."""
        knots, taus, offsets = self._arrays
        curves, keyframes = self._curves.copy(), np.zeros(len(self._curves), SPAN)
        curves["first"] += knots.spans[:, :1]
        keyframes["first"], keyframes["count"] = taus.spans[:, 0], taus.spans[:, 1] + 1
        return CourseTables(knots.rows, curves[:, 0].copy(), curves[:, 1:].copy(), keyframes, taus.rows, offsets.rows)


def _update_world(
    courses: CourseTables, world: int, curves: Records[CurveRecord], knots: Indices, keyframes: Indices
) -> None:
    """Update the records of the world with this index in place. `curves` is the result of `_curves` for its course.

    `knots` and `keyframes` are the (worlds, 2) `RaggedArray.spans`, which locate each world's rows in those tables.
    """
    words = as_words(curves).copy()
    words[:, 0] += knots[world, 0]  # column 0 is the field `first`
    as_words(courses.centres)[world], as_words(courses.lanes)[world] = words[0], words[1:]
    courses.keyframes[world] = (keyframes[world, 0], keyframes[world, 1] + 1)


def make_course_tables(courses: Sequence[Course]) -> CourseTables:
    """Return the tables of a batch whose courses never change, given one course for each world."""
    return CourseStore(courses).courses


@subroutine
def segment_at(curve: CurveRecord, at: float) -> tuple[int, float]:
    """Return the row of the knot before the arc length `at`, and the fraction of the way to the next knot."""
    # In this order, min and max turn NaN into 0, so it never becomes an index.
    place = min(curve.length, max(0.0, at)) * curve.density
    index = int(min(place, float(curve.count) - 2))
    return curve.first + index, place - index


@subroutine
def point_at(knots: Array, curve: CurveRecord, at: float) -> tuple[Vector, Vector]:
    """Return the point (m) and the unit tangent of a curve at the arc length `at` (equation 12)."""
    index, t = segment_at(curve, at)
    before, after = knots[index], knots[index + 1]
    start, first, last = vector(before), vector(before, SLOPE_AT), vector(after, SLOPE_AT)
    chord = scale(subtract(vector(after), start), curve.density)
    square = subtract(add_scaled(scale(chord, 3.0), first, -2.0), last)
    cube = add_scaled(add_scaled(first, last, 1.0), chord, -2.0)
    point = add_scaled(start, add_scaled(first, add_scaled(square, cube, t), t), curve.spacing * t)
    return point, unit(add_scaled(first, add_scaled(square, cube, 1.5 * t), 2 * t), (1.0, 0.0, 0.0))


@subroutine
def tau_at(knots: Array, lane: CurveRecord, progress: float) -> float:
    """Return τ (m) at a progress θ along a lane: the inverse map in equation 13."""
    index, t = segment_at(lane, progress)
    before = knots[index, TAU]
    return float(before + t * (knots[index + 1, TAU] - before))


@subroutine
def heading_at(knots: Array, centre: CurveRecord, tau: float) -> float:
    """Return the formation's heading ψ (rad) at τ along the centre path."""
    return tau_at(knots, centre, tau)  # the column that holds τ on a lane holds the heading here


@subroutine
def linear_point_at(knots: Array, curve: CurveRecord, at: float) -> tuple[Vector, float]:
    """Interpolate linearly between two knots, and return the point and its τ (or the heading, on a centre path).

    The point is within millimetres of `point_at`, and takes a third of the time to compute.
    """
    index, t = segment_at(curve, at)
    return point_on_chord(knots, index, t)


@subroutine
def point_on_chord(knots: Array, index: int, t: float) -> tuple[Vector, float]:
    """Return what `linear_point_at` returns, given the row and the fraction from `segment_at`."""
    start, end = knots[index], knots[index + 1]
    before = start[TAU]
    return lerp(vector(start), vector(end), t), float(before + t * (end[TAU] - before))


@subroutine
def progress_at(knots: Array, lane: CurveRecord, tau: float) -> float:
    """Return the progress θ (m) along a lane at τ, by binary search. This is the inverse of `tau_at`."""
    low, high = lane.first, lane.first + lane.count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle, TAU] <= tau else (low, middle)
    fraction = clip((tau - knots[low, TAU]) / (knots[high, TAU] - knots[low, TAU]), 0.0, 1.0)
    return float((low - lane.first + fraction) * lane.spacing)


@subroutine
def keyframes_at(courses: CourseTables, world: int, tau: float) -> tuple[int, int, float]:
    """Return the rows of the key-frames before and after τ, and the weight of the second in equation 10.

    `world` is an index into the batch, and the rows are those of `courses.keyframe_offsets`.
    """
    low = courses.keyframes[world].first
    high = low + courses.keyframes[world].count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if courses.keyframe_taus[middle] <= tau else (low, middle)
    if low == high:
        return low, high, 0.0
    start = courses.keyframe_taus[low]
    span = courses.keyframe_taus[high] - start
    return low, high, clip((tau - start) / span, 0.0, 1.0) if span > 0 else 0.0


@subroutine
def offset_at(courses: CourseTables, keyframes: tuple[int, int, float], drone: int) -> Vector:
    """Return a drone's (forward, left, up) offset, one column of M(τ) in equation 10, given `keyframes_at` for τ."""
    before, after, weight = keyframes
    offset = vector(courses.keyframe_offsets[before, drone])
    return lerp(offset, vector(courses.keyframe_offsets[after, drone]), weight) if weight else offset
