"""The courses of many worlds in a few arrays, and the look-ups that compiled code makes in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.compiling import Array, Indices, subroutine
from ..numerics.geometry import Vector, add_scaled, clip, lerp, scale, subtract, unit, vector
from ..numerics.records import Record, Records, dtype_of, field, raw
from ..numerics.sharing import distinct
from ..numerics.shelf import Shelf
from .course import Course
from .knots import LABEL, SLOPE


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


class Atlas(NamedTuple):
    knots: Array  # (all knots, 7)
    centres: Records[CurveRecord]  # (worlds,)
    lanes: Records[CurveRecord]  # (worlds, drones)
    frames: Records[Span]  # (worlds,), into the next two
    frame_taus: Array  # (all key-frames,)
    frame_offsets: Array  # (all key-frames, drones, 3)


def _knots(course: Course) -> Array:
    return np.concatenate([course._centre, *course._lanes])


def _frame_taus(course: Course) -> Array:
    return np.asarray(course._frame_taus)


def _frame_offsets(course: Course) -> Array:
    return course._frame_offsets


def _curves(course: Course) -> Records[CurveRecord]:
    """The centre path and then the lanes, with their rows counted from the course's first knot."""
    curves, first = [], 0
    for table, length in zip([course._centre, *course._lanes], [course.length, *course.lane_lengths], strict=True):
        steps = len(table) - 1
        curves.append((first, len(table), length, length / steps, steps / length, length / course._laps))
        first += len(table)
    return np.array(curves, CURVE)


class Courses:
    """One course a world, as an `atlas`. Worlds that share a course share its knots."""

    def __init__(self, courses: Sequence[Course], kept: Sequence[Course] = ()) -> None:
        """`kept` are courses that worlds will change to again and again."""
        self._shelves = [Shelf(make, courses, kept) for make in (_knots, _frame_taus, _frame_offsets)]
        self._kept = {course: _curves(course) for course in kept}
        unique, rows = distinct(courses)
        self._curves = np.array([_curves(course) for course in unique])[rows]
        self.atlas = self._whole()

    def put(self, world: int, course: Course) -> None:
        """Change one world's course. `atlas` may then be a new one."""
        curves = self._kept[course] if course in self._kept else _curves(course)
        raw(self._curves)[world] = raw(curves)
        moved = [shelf.put(world, course) for shelf in self._shelves]
        if any(moved):
            self.atlas = self._whole()
        else:
            _enter(self.atlas, world, curves, self._shelves[0].spans, self._shelves[1].spans)

    def _whole(self) -> Atlas:
        knots, taus, offsets = self._shelves
        curves, frames = self._curves.copy(), np.zeros(len(self._curves), SPAN)
        curves["first"] += knots.spans[:, :1]
        frames["first"], frames["count"] = taus.spans[:, 0], taus.spans[:, 1] + 1
        return Atlas(knots.rows, curves[:, 0].copy(), curves[:, 1:].copy(), frames, taus.rows, offsets.rows)


def _enter(atlas: Atlas, world: int, curves: Records[CurveRecord], knots: Indices, frames: Indices) -> None:
    words = raw(curves).copy()
    words[:, 0] += knots[world, 0]  # the field `first`
    raw(atlas.centres)[world], raw(atlas.lanes)[world] = words[0], words[1:]
    atlas.frames[world] = (frames[world, 0], frames[world, 1] + 1)


def make_atlas(courses: Sequence[Course]) -> Atlas:
    return Courses(courses).atlas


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
def label_at(knots: Array, curve: CurveRecord, at: float) -> float:
    """The heading on a centre path; τ on a lane."""
    index, t = segment_at(curve, at)
    before = knots[index, LABEL]
    return float(before + t * (knots[index + 1, LABEL] - before))


@subroutine
def roughly_at(knots: Array, curve: CurveRecord, at: float) -> tuple[Vector, float]:
    """The point and the label on the chord between two knots: within millimetres, at a third of the cost."""
    index, t = segment_at(curve, at)
    return on_chord(knots, index, t)


@subroutine
def on_chord(knots: Array, index: int, t: float) -> tuple[Vector, float]:
    """`roughly_at`, from what `segment_at` gives."""
    start, end = knots[index], knots[index + 1]
    before = start[LABEL]
    return lerp(vector(start), vector(end), t), float(before + t * (end[LABEL] - before))


@subroutine
def progress_at(knots: Array, lane: CurveRecord, tau: float) -> float:
    """The progress on a lane at τ: the inverse of `label_at`."""
    low, high = lane.first, lane.first + lane.count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle, LABEL] <= tau else (low, middle)
    fraction = clip((tau - knots[low, LABEL]) / (knots[high, LABEL] - knots[low, LABEL]), 0.0, 1.0)
    return float((low - lane.first + fraction) * lane.spacing)


@subroutine
def frame_at(atlas: Atlas, world: int, tau: float) -> tuple[int, int, float]:
    """The two key-frames around τ, and the fraction of the way between them."""
    low = atlas.frames[world].first
    high = low + atlas.frames[world].count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if atlas.frame_taus[middle] <= tau else (low, middle)
    if low == high:
        return low, high, 0.0
    start = atlas.frame_taus[low]
    span = atlas.frame_taus[high] - start
    return low, high, clip((tau - start) / span, 0.0, 1.0) if span > 0 else 0.0


@subroutine
def offset_at(atlas: Atlas, frame: tuple[int, int, float], drone: int) -> Vector:
    """One column of the paper's shape matrix M."""
    offset = vector(atlas.frame_offsets[frame[0], drone])
    return lerp(offset, vector(atlas.frame_offsets[frame[1], drone]), frame[2]) if frame[2] else offset
