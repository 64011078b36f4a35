"""The courses of many worlds in a few arrays, and the look-ups that compiled code makes in them."""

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
    """A centre path or a lane, as a run of the atlas' knots."""

    first: int = field("row")
    count: int = field("knots")
    length: float = field("m")
    spacing: float = field("m")  # between knots
    density: float = field("1/m")  # knots to the metre
    lap: float = field("m")


CURVE = dtype_of(CurveRecord)


class Span(Record):
    """A run of rows."""

    first: int = field("row")
    count: int = field("rows")


SPAN = dtype_of(Span)

SLOPE_AT = SLOPE.start


class CourseTables(NamedTuple):
    knots: Array  # (all knots, 7)
    centres: Records[CurveRecord]  # (worlds,)
    lanes: Records[CurveRecord]  # (worlds, drones)
    keyframes: Records[Span]  # (worlds,), into the next two
    keyframe_taus: Array  # (all key-frames,)
    keyframe_offsets: Array  # (all key-frames, drones, 3)


def _knots(course: Course) -> Array:
    return np.concatenate([course._centre, *course._lanes])


def _keyframe_taus(course: Course) -> Array:
    return np.asarray(course._keyframe_taus)


def _keyframe_offsets(course: Course) -> Array:
    return course._keyframe_offsets


def _curves(course: Course) -> Records[CurveRecord]:
    """The centre path and then the lanes, with their rows counted from the course's first knot."""
    curves, first = [], 0
    for table, length in zip([course._centre, *course._lanes], [course.length, *course.lane_lengths], strict=True):
        steps = len(table) - 1
        curves.append((first, len(table), length, length / steps, steps / length, length / course._laps))
        first += len(table)
    return np.array(curves, CURVE)


class CourseStore:
    """One course a world, as an `courses`. Worlds that share a course share its knots."""

    def __init__(self, courses: Sequence[Course], kept: Sequence[Course] = ()) -> None:
        """`kept` are courses that worlds will change to again and again."""
        self._shelves = [RaggedArray(make, courses, kept) for make in (_knots, _keyframe_taus, _keyframe_offsets)]
        self._kept = {course: _curves(course) for course in kept}
        unique, rows = unique_by_identity(courses)
        self._curves = np.array([_curves(course) for course in unique])[rows]
        self.courses = self._whole()

    def put(self, world: int, course: Course) -> None:
        """Change one world's course. `courses` may then be a new one."""
        curves = self._kept[course] if course in self._kept else _curves(course)
        as_words(self._curves)[world] = as_words(curves)
        moved = [shelf.put(world, course) for shelf in self._shelves]
        if any(moved):
            self.courses = self._whole()
        else:
            _enter(self.courses, world, curves, self._shelves[0].spans, self._shelves[1].spans)

    def _whole(self) -> CourseTables:
        knots, taus, offsets = self._shelves
        curves, keyframes = self._curves.copy(), np.zeros(len(self._curves), SPAN)
        curves["first"] += knots.spans[:, :1]
        keyframes["first"], keyframes["count"] = taus.spans[:, 0], taus.spans[:, 1] + 1
        return CourseTables(knots.rows, curves[:, 0].copy(), curves[:, 1:].copy(), keyframes, taus.rows, offsets.rows)


def _enter(courses: CourseTables, world: int, curves: Records[CurveRecord], knots: Indices, keyframes: Indices) -> None:
    words = as_words(curves).copy()
    words[:, 0] += knots[world, 0]  # the field `first`
    as_words(courses.centres)[world], as_words(courses.lanes)[world] = words[0], words[1:]
    courses.keyframes[world] = (keyframes[world, 0], keyframes[world, 1] + 1)


def make_course_tables(courses: Sequence[Course]) -> CourseTables:
    return CourseStore(courses).courses


@subroutine
def segment_at(curve: CurveRecord, at: float) -> tuple[int, float]:
    """The row of the knot before a point, and the fraction of the way from there to the next."""
    place = min(curve.length, max(0.0, at)) * curve.density  # in this order NaN is 0, and does not become an index
    index = int(min(place, float(curve.count) - 2))
    return curve.first + index, place - index


@subroutine
def point_at(knots: Array, curve: CurveRecord, at: float) -> tuple[Vector, Vector]:
    """The point and the unit tangent of a curve."""
    index, t = segment_at(curve, at)
    before, after = knots[index], knots[index + 1]
    start, first, last = vector(before), vector(before, SLOPE_AT), vector(after, SLOPE_AT)
    chord = scale(subtract(vector(after), start), curve.density)
    square = subtract(add_scaled(scale(chord, 3.0), first, -2.0), last)
    cube = add_scaled(add_scaled(first, last, 1.0), chord, -2.0)
    point = add_scaled(start, add_scaled(first, add_scaled(square, cube, t), t), curve.spacing * t)
    return point, unit(add_scaled(first, add_scaled(square, cube, 1.5 * t), 2 * t), (1.0, 0.0, 0.0))


@subroutine
def tau_at(knots: Array, curve: CurveRecord, at: float) -> float:
    """The heading on a centre path; τ on a lane."""
    index, t = segment_at(curve, at)
    before = knots[index, TAU]
    return float(before + t * (knots[index + 1, TAU] - before))


@subroutine
def linear_point_at(knots: Array, curve: CurveRecord, at: float) -> tuple[Vector, float]:
    """The point and the label on the chord between two knots: within millimetres, at a third of the cost."""
    index, t = segment_at(curve, at)
    return point_on_chord(knots, index, t)


@subroutine
def point_on_chord(knots: Array, index: int, t: float) -> tuple[Vector, float]:
    """`linear_point_at`, from what `segment_at` gives."""
    start, end = knots[index], knots[index + 1]
    before = start[TAU]
    return lerp(vector(start), vector(end), t), float(before + t * (end[TAU] - before))


@subroutine
def progress_at(knots: Array, lane: CurveRecord, tau: float) -> float:
    """The progress on a lane at τ: the inverse of `tau_at`."""
    low, high = lane.first, lane.first + lane.count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle, TAU] <= tau else (low, middle)
    fraction = clip((tau - knots[low, TAU]) / (knots[high, TAU] - knots[low, TAU]), 0.0, 1.0)
    return float((low - lane.first + fraction) * lane.spacing)


@subroutine
def keyframes_at(courses: CourseTables, world: int, tau: float) -> tuple[int, int, float]:
    """The two key-frames around τ, and the fraction of the way between them."""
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
def offset_at(courses: CourseTables, frame: tuple[int, int, float], drone: int) -> Vector:
    """One column of the paper's shape matrix M."""
    offset = vector(courses.keyframe_offsets[frame[0], drone])
    return lerp(offset, vector(courses.keyframe_offsets[frame[1], drone]), frame[2]) if frame[2] else offset
