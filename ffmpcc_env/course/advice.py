"""What to change in a path that is refused or warned of. Each change is tried before it is advised."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..files.errors import InputError
from ..files.tracks.frames import looks_z_down
from .course import Course
from .knots import LABEL, POINT
from .paths import Waypoints

CLEARANCE = 1.0  # metres under the lowest lane at the advised altitude
NOISES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)  # metres: the values of `smoothing` to choose from
TRIES = 3
WOBBLE = 0.5  # metres
JITTER_STEP, JITTER_TURNS, JITTER_LENGTH = 0.9, 5, 0.05  # metres, a count, metres


def _changed(course: Course, **changes: Any) -> Course | None:
    try:
        return Course(course._path.replace(**changes), course._formation)
    except InputError:
        return None


def _lowest(course: Course) -> float:
    return min(float(lane[:, POINT][:, 2].min()) for lane in course._lanes)


def _altitude(course: Course) -> str:
    return f"`altitude: {math.ceil(10 * (course.centre(0.0)[2] + CLEARANCE - _lowest(course))) / 10}`"


def to_settle_z(course: Course, least_height: float) -> str:
    turned = _changed(course, frame="ned")
    lift = f" and {_altitude(turned)}" if turned and _lowest(turned) < least_height else ""
    return f"If z points down, give the path `frame: ned`{lift}. If it points up, give it `frame: enu`."


def to_clear_the_ground(course: Course, least_height: float) -> str:
    path, more = course._path, ""
    if isinstance(path, Waypoints):
        if path.frame is None and looks_z_down(np.array(path.points)):
            return f"Its heights are negative. {to_settle_z(course, least_height)}"
        if path.joined_by == "spline" and (tight := _changed(course, curve="tight")):
            dips = "The spline dips between the points: give the path `curve: tight`"
            if _lowest(tight) >= least_height:
                return f"{dips}."
            if _lowest(tight) > _lowest(course) + least_height:
                return f"{dips} and {_altitude(tight)}."
        if smoothing := smoothing_for_jitter(path):
            course = _changed(course, smoothing=smoothing) or course
            more = f", and against the points' jitter `smoothing: {smoothing:g}`"
    if heading_is_wobble(course):
        more += ", and as it is all but vertical `heading: 0`"
    return f"Raise path.altitude, which lifts the whole path: give it {_altitude(course)}{more}."


def heading_is_wobble(course: Course) -> bool:
    """The path goes straight up or down, as a logged hop does, and its wobble turns the formation."""
    extent, heading = np.ptp(course._centre[:, POINT][:, :2], axis=0).max(), course._centre[:, LABEL]
    return bool(course.drones > 1 and extent < WOBBLE and np.ptp(heading) > 1.0)


def to_steady_the_heading(course: Course, swings: Callable[[Course], bool]) -> str:
    for smoothing in _smoothings(course._path) if isinstance(course._path, Waypoints) else ():
        if (smooth := _changed(course, smoothing=smoothing)) and not swings(smooth):
            return f"If the points are noisy, give the path `smoothing: {smoothing:g}`; or else `heading: 0`."
    return "Fix the heading: give the path `heading: 0`."


def smoothing_for_jitter(path: Waypoints) -> float | None:
    """If the points jitter as a log's do, a `smoothing` that ends it."""
    if not _jitters(path, path.smoothing):
        return None
    with contextlib.suppress(InputError):  # the path is no larger than its noise
        return next((smoothing for smoothing in _smoothings(path) if not _jitters(path, smoothing)), None)
    return None


def _jitters(path: Waypoints, smoothing: float) -> bool:
    """Short steps keep turning back, and they add up to a length that a drone would have to fly."""
    from .splines import corners

    steps = path.scale * np.diff(corners(path.local_points(), path.closed, smoothing)[0], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    back = ((steps[:-1] * steps[1:]).sum(axis=1) < 0) & (np.maximum(lengths[:-1], lengths[1:]) < JITTER_STEP)
    return bool(back.sum() >= JITTER_TURNS and lengths[1:][back].sum() > JITTER_LENGTH)


def _smoothings(path: Waypoints) -> list[float]:
    """The values to try: from the σ that the points seem to have, upwards."""
    if len(path.points) <= 6:
        return []
    # The third differences of white noise have √20 times its σ, and a median size of 0.67 of that.
    noise = np.median(np.abs(np.diff(path.local_points(), 3, axis=0)), axis=0).max() / (0.67 * 20**0.5)
    return [each for each in NOISES if each > max(noise, path.smoothing)][:TRIES]
