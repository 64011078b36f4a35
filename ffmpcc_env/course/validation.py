"""What may go wrong on a course, found before take-off.

The margins suit the paper's vehicle. For a smaller one they shrink by the factor `size`.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.schema import agent_name
from ..files.errors import InputError
from ..files.path_formats.points import DEGREES_HINT, looks_like_degrees, looks_z_down
from .course import Course
from .knots import POINT, SLOPE, TAU, arc_length
from .paths import Waypoints

LEAST_HEIGHT = 0.25  # metres: below it, the start offset or the first wobble ends the flight
LEAST_ROOM = 0.15  # metres between drones beyond the collision distance, likewise
CLOSE = 1.0  # metres
MOST_TURNING = 0.5  # rad/m, as the mean over a course of more than a few turns
CUSP_RADIUS = 0.25  # metres
MOST_OVERSHOOT = 1.0  # metres above or below both ends of a leg
MOST_SHORTENING = 0.1  # of the path, by its rounded corners
MOST_SWING = 0.25  # from a leg, as a share of the shortest of it and its neighbours


CLEARANCE = 1.0  # metres under the lowest lane at the advised altitude
NOISES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)  # metres: the values of `smoothing` to choose from
TRIES = 3
WOBBLE = 0.5  # metres
JITTER_STEP, JITTER_TURNS, JITTER_LENGTH = 0.9, 5, 0.05  # metres, a count, metres


class Diagnostic(NamedTuple):
    """`fatal` if the course is refused."""

    fatal: bool
    message: str


@functools.lru_cache(maxsize=16)
def course_errors(course: Course, collision_distance: float, size: float = 1.0) -> tuple[Diagnostic, ...]:
    found, path = [], course._path
    if isinstance(path, Waypoints) and path.frame is None and looks_like_degrees(np.array(path.points), path.scale):
        return (Diagnostic(True, f"the path's x and y look like degrees. {DEGREES_HINT}"),)
    height, drone, tau = lowest_point(course)
    if height < size * LEAST_HEIGHT:
        how = f"{-height:.2f} m under the ground" if height < 0 else f"only {height:.2f} m above the ground"
        advice = to_clear_the_ground(course, size * LEAST_HEIGHT)
        found.append(f"the lane of {agent_name(drone)} is {how}, {_where(course, tau)}. {advice}")
    distance, first, second, tau = closest_approach(course, between_keyframes=False)
    if collision_distance and distance < collision_distance + size * LEAST_ROOM:
        found.append(
            f"the key-frame at {tau / course.length:.2f} puts {agent_name(first)} and {agent_name(second)} "
            f"{distance:.2f} m apart, and they collide at {collision_distance:g} m. Widen the shape, or lower "
            "rules.collision_distance for a smaller vehicle."
        )
    if _swings(course, size):
        found.append(
            f"the heading swings through {_turning(course):.0f} rad in {course.length:.0f} m, and every lane swings "
            f"with it. {to_steady_the_heading(course, functools.partial(_swings, size=size))}"
        )
    return tuple(Diagnostic(True, message) for message in found)


def course_diagnostics(course: Course, collision_distance: float, size: float = 1.0) -> list[Diagnostic]:
    found = list(course_errors(course, collision_distance, size))
    if isinstance(course._path, Waypoints):
        found += [Diagnostic(False, message) for message in _doubts(course, course._path, size)]
    distance, first, second, tau = closest_approach(course, between_keyframes=True)
    if distance < max(size * CLOSE, 2 * collision_distance):
        may_cross = not course._formation.assign and distance < closest_approach(course, between_keyframes=False)[0]
        message = (
            f"the lanes of {agent_name(first)} and {agent_name(second)} pass {distance:.2f} m from each other, "
            f"{_where(course, tau)}. FF-MPCC keeps clear, but a policy that only follows its lane may collide. "
            f"Try {'formation.assign: true, or ' if may_cross else ''}a wider shape."
        )
        found.append(Diagnostic(False, message))
    for drone in range(course.drones):
        if cusps := _cusps(course, drone):
            message = (
                f"the lane of {agent_name(drone)} has a cusp {_where(course, cusps[0])}"
                f"{f', and {len(cusps) - 1} more' if len(cusps) > 1 else ''}: the drone must all but stop there. "
                "Widen the turn, narrow the shape, fix path.heading, or set path.smoothing if the points are noisy."
            )
            found.append(Diagnostic(False, message))
    return found


def lowest_point(course: Course) -> tuple[float, int, float]:
    """The height, the drone and the τ."""
    lowest = [lane[lane[:, POINT][:, 2].argmin()] for lane in course._lanes]
    drone = int(np.argmin([knot[2] for knot in lowest]))
    return float(lowest[drone][2]), drone, float(lowest[drone][TAU])


def closest_approach(course: Course, *, between_keyframes: bool) -> tuple[float, int, int, float]:
    """The least distance between two drones that are in formation: the distance, the two drones, and the τ."""
    if course.drones == 1:
        return math.inf, 0, 0, 0.0
    first, second = np.triu_indices(course.drones, 1)
    offsets, taus, best = course._keyframe_offsets, course._keyframe_taus, (math.inf, 0, 0, 0.0)
    for frame in range(len(offsets)):
        following = min(frame + between_keyframes, len(offsets) - 1)
        gap = offsets[frame, first] - offsets[frame, second]
        move = offsets[following, first] - offsets[following, second] - gap
        fraction = np.clip(-(gap * move).sum(axis=1) / ((move**2).sum(axis=1) + 1e-18), 0, 1)
        distance = np.linalg.norm(gap + fraction[:, None] * move, axis=1)
        pair = distance.argmin()
        tau = taus[frame] + fraction[pair] * (taus[following] - taus[frame])
        best = min(best, (float(distance[pair]), int(first[pair]), int(second[pair]), float(tau)))
    return best


def _where(course: Course, tau: float) -> str:
    return f"{tau:.1f} m along the path (at {tau / course.length:.2f})"


def _turning(course: Course) -> float:
    return float(np.abs(np.diff(course._centre[:, TAU])).sum())


def _swings(course: Course, size: float) -> bool:
    most = max(MOST_TURNING / size * course.length, 4 * np.pi * (course._laps + 2))
    return course.drones > 1 and _turning(course) > most


def _cusps(course: Course, drone: int) -> list[float]:
    """The τ of each place where a lane turns back, or turns on the spot."""
    lane = course._lanes[drone]
    spacing = course.lane_lengths[drone] / (len(lane) - 1)
    reach = max(1, min(round(CUSP_RADIUS / spacing), len(lane) // 4))
    sharp = np.flatnonzero((lane[: -2 * reach, SLOPE] * lane[2 * reach :, SLOPE]).sum(axis=1) < -0.3) + reach
    return [float(lane[index, TAU]) for index in sharp[np.diff(sharp, prepend=-math.inf) * spacing > 3]]


def _overshoot(path: Waypoints) -> str | None:
    """Where a spline strays farthest from the straight line between two points, if that is far."""
    from .splines import corners

    points = corners(path.local_points(), path.closed, path.smoothing)[0]
    distance = arc_length(points)
    fractions = np.linspace(distance[:-1], distance[1:], 41, axis=1) / distance[-1]
    curve = path.as_flown()(fractions.ravel()).reshape(*fractions.shape, 3)
    starts, steps = curve[:, :1], curve[:, -1:] - curve[:, :1]
    along = np.clip(((curve - starts) * steps).sum(axis=2) / ((steps**2).sum(axis=2) + 1e-18), 0, 1)
    swing = np.linalg.norm(curve - starts - along[..., None] * steps, axis=2).max(axis=1)
    heights, ends = curve[..., 2], curve[:, [0, -1], 2]
    above, below = heights.max(axis=1) - ends.max(axis=1), ends.min(axis=1) - heights.min(axis=1)
    legs = np.pad(path.scale * np.diff(distance), 1, mode="edge")
    wide = swing > np.maximum(MOST_OVERSHOOT, MOST_SWING * np.min([legs[:-2], legs[1:-1], legs[2:]], axis=0))
    steep = np.maximum(above, below) > MOST_OVERSHOOT
    if not (wide | steep).any():
        return None
    leg = int(np.argmax(swing * (wide | steep)))
    first, second = (", ".join(f"{round(value, 2) + 0.0:.10g}" for value in curve[leg, end]) for end in (0, -1))
    extreme = heights[leg].max() if above[leg] > below[leg] else heights[leg].min()
    return (
        f"the spline overshoots: it swings {swing[leg]:.1f} m from the straight line between ({first}) and ({second})"
        f"{f', to a height of {extreme:.1f} m' if steep[leg] else ''}. Give the path `curve: tight` or "
        "`curve: straight`."
    )


def _cut_corners(course: Course, path: Waypoints, size: float) -> str | None:
    """Say so if the rounding of `curve: straight` is large for the vehicle, or takes much of the path."""
    from .splines import CORNER_CUT, corner_cuts, corners

    points, closed = corners(path.local_points(), path.closed, path.smoothing)
    cut = float(corner_cuts(points, closed, path.scale).max())
    given = path.scale * path.laps * float(arc_length(points)[-1])
    if cut <= size * CORNER_CUT + 1e-6 and course.length >= (1 - MOST_SHORTENING) * given:
        return None
    return (
        f"`curve: straight` rounds the corners: the path passes up to {cut:.2f} m from a point, and is "
        f"{course.length:.1f} m long in place of {given:.1f} m. To keep the corners, give it `curve: tight`, which "
        "passes through every point."
    )


def _doubts(course: Course, path: Waypoints, size: float) -> list[str]:
    """Where the path may not be the one that was meant."""
    found = [_overshoot(path)] if path.joined_by == "spline" else []
    if path.frame is None and path.altitude is not None and looks_z_down(np.array(path.points)):
        found.append(
            f"the points' heights are negative, so a climb may be flown as a dive. {to_settle_z(course, LEAST_HEIGHT)}"
        )
    if smoothing := smoothing_for_jitter(path):
        found.append(
            "the points jitter, as a log's do where the vehicle stood still, and the drones would follow every twitch. "
            f"Give the path `smoothing: {smoothing:g}`."
        )
    elif path.joined_by == "straight":
        found.append(_cut_corners(course, path, size))
    if heading_is_wobble(course):
        found.append("the path is all but vertical, and its wobble turns the formation. Give it `heading: 0`.")
    if path.smoothing and len(set(path.points)) <= 6:
        found.append("path.smoothing has no effect on fewer than 7 points. Remove it.")
    return [message for message in found if message]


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
    extent, heading = np.ptp(course._centre[:, POINT][:, :2], axis=0).max(), course._centre[:, TAU]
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
