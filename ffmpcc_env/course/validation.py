"""Checks of a course before take-off, and advice on how to mend a path that fails them.

`course_errors` finds what makes a course impossible to fly, and `course_diagnostics` adds the warnings. The margins are
for the paper's vehicle. For a smaller vehicle they are multiplied by the size factor `size`, which is at most 1. Advice
that names a value for `smoothing` or suggests `curve: tight` against a dip is first tried on a copy of the course.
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
from .knots import HEADING, POINT, SLOPE, TAU, arc_length
from .paths import Waypoints

MIN_HEIGHT = 0.25  # below this height (m), the start offset or the first disturbance ends the flight
# Distance needed between two drones beyond the collision distance (m), for the same reason.
MIN_SEPARATION_MARGIN = 0.15
CLOSE_LANES = 1.0  # lanes that pass closer than this get a warning (m)
MAX_TURNING = 0.5  # limit on the mean rate of heading change (rad/m), for a course with more than a few turns
CUSP_RADIUS = 0.25  # a lane that reverses within this distance on either side of a point has a cusp (m)
MAX_OVERSHOOT = 1.0  # how far a spline may go above or below both ends of a leg (m)
MAX_SHORTENING = 0.1  # the fraction of the path's length that rounded corners may remove
MAX_SWING = 0.25  # how far a spline may stray from a leg, relative to the shortest of that leg and its two neighbours

ADVISED_CLEARANCE = 1.0  # height of the lowest lane at the advised altitude (m)
SMOOTHING_CHOICES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)  # the values of `smoothing` that may be advised (m)
SMOOTHING_TRIES = 3  # how many of those values are tried
VERTICAL_EXTENT = 0.5  # a path with a smaller horizontal extent counts as vertical (m)
# Points jitter if steps shorter than JITTER_STEP (m) reverse at least JITTER_TURNS times, and add up to more than
# JITTER_LENGTH (m).
JITTER_STEP, JITTER_TURNS, JITTER_LENGTH = 0.9, 5, 0.05


class Diagnostic(NamedTuple):
    """An error or a warning about a scenario. If it is `fatal`, the scenario cannot be flown."""

    fatal: bool
    message: str


class LowestPoint(NamedTuple):
    """The lowest point of any lane of a course."""

    height: float  # m
    drone: int
    tau: float  # m


class Approach(NamedTuple):
    """The place where two drones in formation are closest to each other."""

    distance: float  # m
    first_drone: int
    second_drone: int
    tau: float  # m


@functools.lru_cache(maxsize=16)
def course_errors(course: Course, collision_distance: float, size: float = 1.0) -> tuple[Diagnostic, ...]:
    """Return the reasons why a course cannot be flown.

    These are coordinates that look like degrees, a lane too near the ground, a key-frame that puts two drones too close
    together, and a heading that swings back and forth. `size` scales the margins down for a small vehicle.
    """
    found, path = [], course._path
    if isinstance(path, Waypoints) and path.frame is None and looks_like_degrees(np.array(path.points), path.scale):
        return (Diagnostic(True, f"the path's x and y look like degrees. {DEGREES_HINT}"),)
    height, drone, tau = lowest_point(course)
    if height < size * MIN_HEIGHT:
        how = f"{-height:.2f} m under the ground" if height < 0 else f"only {height:.2f} m above the ground"
        advice = _height_advice(course, size * MIN_HEIGHT)
        found.append(f"the lane of {agent_name(drone)} is {how}, {_where(course, tau)}. {advice}")
    distance, first, second, tau = closest_approach(course, between_keyframes=False)
    if collision_distance and distance < collision_distance + size * MIN_SEPARATION_MARGIN:
        found.append(
            f"the key-frame at {tau / course.length:.2f} puts {agent_name(first)} and {agent_name(second)} "
            f"{distance:.2f} m apart, and they collide at {collision_distance:g} m. Widen the shape, or lower "
            "rules.collision_distance for a smaller vehicle."
        )
    if _heading_swings(course, size):
        found.append(
            f"the heading swings through {_total_turning(course):.0f} rad in {course.length:.0f} m, and every lane "
            f"swings with it. {_heading_advice(course, functools.partial(_heading_swings, size=size))}"
        )
    return tuple(Diagnostic(True, message) for message in found)


def course_diagnostics(course: Course, collision_distance: float, size: float = 1.0) -> list[Diagnostic]:
    """Return all errors and then all warnings about a course. `size` scales the margins down for a small vehicle."""
    found = list(course_errors(course, collision_distance, size))
    if isinstance(course._path, Waypoints):
        found += [Diagnostic(False, message) for message in _waypoint_warnings(course, course._path, size)]
    distance, first, second, tau = closest_approach(course, between_keyframes=True)
    if distance < max(size * CLOSE_LANES, 2 * collision_distance):
        may_cross = (
            not course._formation.assign and distance < closest_approach(course, between_keyframes=False).distance
        )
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


def lowest_point(course: Course) -> LowestPoint:
    """Return the lowest point of any lane."""
    lowest = [lane[lane[:, POINT][:, 2].argmin()] for lane in course._lanes]
    drone = int(np.argmin([knot[2] for knot in lowest]))
    return LowestPoint(float(lowest[drone][2]), drone, float(lowest[drone][TAU]))


def closest_approach(course: Course, *, between_keyframes: bool) -> Approach:
    """Return the smallest distance between two drones of a team that is exactly in formation.

    Only the key-frames are checked, unless `between_keyframes` is set. With a single drone the distance is infinite.
    """
    if course.drones == 1:
        return Approach(math.inf, 0, 0, 0.0)
    first, second = np.triu_indices(course.drones, 1)
    offsets = course._keyframe_offsets
    taus = course._keyframe_taus
    best = Approach(math.inf, 0, 0, 0.0)
    for frame in range(len(offsets)):
        following = min(frame + between_keyframes, len(offsets) - 1)
        gap = offsets[frame, first] - offsets[frame, second]
        move = offsets[following, first] - offsets[following, second] - gap
        fraction = np.clip(-(gap * move).sum(axis=1) / ((move**2).sum(axis=1) + 1e-18), 0, 1)
        distance = np.linalg.norm(gap + fraction[:, None] * move, axis=1)
        pair = distance.argmin()
        tau = taus[frame] + fraction[pair] * (taus[following] - taus[frame])
        best = min(best, Approach(float(distance[pair]), int(first[pair]), int(second[pair]), float(tau)))
    return best


def _where(course: Course, tau: float) -> str:
    """Describe the position τ for a message."""
    return f"{tau:.1f} m along the path (at {tau / course.length:.2f})"


def _total_turning(course: Course) -> float:
    """Return the total absolute change of heading along the course (rad)."""
    return float(np.abs(np.diff(course._centre[:, HEADING])).sum())


def _heading_swings(course: Course, size: float) -> bool:
    """Return whether the heading changes so much that the lanes cannot be followed, as it does with noisy points.

    `size` is the vehicle's size relative to the paper's, at most 1. A smaller vehicle may turn more per metre.
    """
    limit = max(MAX_TURNING / size * course.length, 4 * np.pi * (course._laps + 2))
    return course.drones > 1 and _total_turning(course) > limit


def _cusps(course: Course, drone: int) -> list[float]:
    """Return τ at each cusp of a lane: a place where it reverses or turns on the spot."""
    lane = course._lanes[drone]
    spacing = course.lane_lengths[drone] / (len(lane) - 1)
    reach = max(1, min(round(CUSP_RADIUS / spacing), len(lane) // 4))
    sharp = np.flatnonzero((lane[: -2 * reach, SLOPE] * lane[2 * reach :, SLOPE]).sum(axis=1) < -0.3) + reach
    return [float(lane[index, TAU]) for index in sharp[np.diff(sharp, prepend=-math.inf) * spacing > 3]]


def _overshoot_warning(path: Waypoints) -> str | None:
    """Return a warning if a spline strays far from the straight line between two waypoints. It names the worst leg."""
    from .splines import clean_waypoints

    points = clean_waypoints(path.local_points(), path.closed, path.smoothing)[0]
    distance = arc_length(points)
    fractions = np.linspace(distance[:-1], distance[1:], 41, axis=1) / distance[-1]
    curve = path.as_flown()(fractions.ravel()).reshape(*fractions.shape, 3)
    starts, steps = curve[:, :1], curve[:, -1:] - curve[:, :1]
    along = np.clip(((curve - starts) * steps).sum(axis=2) / ((steps**2).sum(axis=2) + 1e-18), 0, 1)
    swing = np.linalg.norm(curve - starts - along[..., None] * steps, axis=2).max(axis=1)
    heights, ends = curve[..., 2], curve[:, [0, -1], 2]
    above = heights.max(axis=1) - ends.max(axis=1)
    below = ends.min(axis=1) - heights.min(axis=1)
    legs = np.pad(path.scale * np.diff(distance), 1, mode="edge")
    wide = swing > np.maximum(MAX_OVERSHOOT, MAX_SWING * np.min([legs[:-2], legs[1:-1], legs[2:]], axis=0))
    steep = np.maximum(above, below) > MAX_OVERSHOOT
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


def _corner_warning(course: Course, path: Waypoints, size: float) -> str | None:
    """Return a warning if `curve: straight` cuts corners by too much for the vehicle, or shortens the path a lot.

    `size` is the vehicle's size relative to the paper's, at most 1.
    """
    from .splines import CORNER_CUT, clean_waypoints, corner_cuts

    points, closed = clean_waypoints(path.local_points(), path.closed, path.smoothing)
    cut = float(corner_cuts(points, closed, path.scale).max())
    given = path.scale * path.laps * float(arc_length(points)[-1])
    if cut <= size * CORNER_CUT + 1e-6 and course.length >= (1 - MAX_SHORTENING) * given:
        return None
    return (
        f"`curve: straight` rounds the corners: the path passes up to {cut:.2f} m from a point, and is "
        f"{course.length:.1f} m long in place of {given:.1f} m. To keep the corners, give it `curve: tight`, which "
        "passes through every point."
    )


def _waypoint_warnings(course: Course, path: Waypoints, size: float) -> list[str]:
    """Return warnings about waypoints that may not give the intended path. `size` is the vehicle's size factor."""
    found = [_overshoot_warning(path)] if path.joined_by == "spline" else []
    if path.frame is None and path.altitude is not None and looks_z_down(np.array(path.points)):
        found.append(
            f"the points' heights are negative, so a climb may be flown as a dive. {_z_axis_advice(course, MIN_HEIGHT)}"
        )
    if smoothing := _smoothing_for_jitter(path):
        found.append(
            "the points jitter, as a log's do where the vehicle stood still, and the drones would follow every twitch. "
            f"Give the path `smoothing: {smoothing:g}`."
        )
    elif path.joined_by == "straight":
        found.append(_corner_warning(course, path, size))
    if _vertical_path_turns_formation(course):
        found.append("the path is all but vertical, and its wobble turns the formation. Give it `heading: 0`.")
    if path.smoothing and len(set(path.points)) <= 6:
        found.append("path.smoothing has no effect on fewer than 7 points. Remove it.")
    return [message for message in found if message]


def _with_path_changes(course: Course, **changes: Any) -> Course | None:
    """Return the course with some path settings changed, or None if the changed path is invalid."""
    try:
        return Course(course._path.replace(**changes), course._formation)
    except InputError:
        return None


def _altitude_setting(course: Course) -> str:
    """Return the `altitude` setting, as text, that lifts the lowest lane to `ADVISED_CLEARANCE` above the ground."""
    return (
        f"`altitude: {math.ceil(10 * (course.centre(0.0)[2] + ADVISED_CLEARANCE - lowest_point(course).height)) / 10}`"
    )


def _z_axis_advice(course: Course, min_height: float) -> str:
    """Advise how to state whether the points' z axis points up or down."""
    turned = _with_path_changes(course, frame="ned")
    lift = f" and {_altitude_setting(turned)}" if turned and lowest_point(turned).height < min_height else ""
    return f"If z points down, give the path `frame: ned`{lift}. If it points up, give it `frame: enu`."


def _height_advice(course: Course, min_height: float) -> str:
    """Advise how to bring every lane above `min_height` (m)."""
    path, more = course._path, ""
    if isinstance(path, Waypoints):
        if path.frame is None and looks_z_down(np.array(path.points)):
            return f"Its heights are negative. {_z_axis_advice(course, min_height)}"
        if path.joined_by == "spline" and (tight := _with_path_changes(course, curve="tight")):
            dips = "The spline dips between the points: give the path `curve: tight`"
            if lowest_point(tight).height >= min_height:
                return f"{dips}."
            if lowest_point(tight).height > lowest_point(course).height + min_height:
                return f"{dips} and {_altitude_setting(tight)}."
        if smoothing := _smoothing_for_jitter(path):
            course = _with_path_changes(course, smoothing=smoothing) or course
            more = f", and against the points' jitter `smoothing: {smoothing:g}`"
    if _vertical_path_turns_formation(course):
        more += ", and as it is all but vertical `heading: 0`"
    return f"Raise path.altitude, which lifts the whole path: give it {_altitude_setting(course)}{more}."


def _vertical_path_turns_formation(course: Course) -> bool:
    """Return whether the path is nearly vertical, so that small sideways movements turn the whole formation."""
    extent = np.ptp(course._centre[:, POINT][:, :2], axis=0).max()
    heading = course._centre[:, HEADING]
    return bool(course.drones > 1 and extent < VERTICAL_EXTENT and np.ptp(heading) > 1.0)


def _heading_advice(course: Course, swings: Callable[[Course], bool]) -> str:
    """Advise a `smoothing` after which `swings(course)` is false, or else a fixed heading."""
    for smoothing in _smoothing_candidates(course._path) if isinstance(course._path, Waypoints) else ():
        if (smooth := _with_path_changes(course, smoothing=smoothing)) and not swings(smooth):
            return f"If the points are noisy, give the path `smoothing: {smoothing:g}`; or else `heading: 0`."
    return "Fix the heading: give the path `heading: 0`."


def _smoothing_for_jitter(path: Waypoints) -> float | None:
    """Return a `smoothing` that removes the jitter of logged points, or None if there is no jitter or none helps."""
    if not _jitters(path, path.smoothing):
        return None
    with contextlib.suppress(InputError):  # raised if the whole path is no larger than its noise
        return next((smoothing for smoothing in _smoothing_candidates(path) if not _jitters(path, smoothing)), None)
    return None


def _jitters(path: Waypoints, smoothing: float) -> bool:
    """Return whether, after smoothing, short steps often reverse and add up to a length that a drone would fly."""
    from .splines import clean_waypoints

    steps = path.scale * np.diff(clean_waypoints(path.local_points(), path.closed, smoothing)[0], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    back = ((steps[:-1] * steps[1:]).sum(axis=1) < 0) & (np.maximum(lengths[:-1], lengths[1:]) < JITTER_STEP)
    return bool(back.sum() >= JITTER_TURNS and lengths[1:][back].sum() > JITTER_LENGTH)


def _smoothing_candidates(path: Waypoints) -> list[float]:
    """Return the values of `smoothing` to try, upwards from the estimated standard deviation of the points' noise."""
    if len(path.points) <= 6:
        return []
    # Third differences of white noise have √20 times its σ, and their median magnitude is 0.67 of that.
    noise = np.median(np.abs(np.diff(path.local_points(), 3, axis=0)), axis=0).max() / (0.67 * 20**0.5)
    return [each for each in SMOOTHING_CHOICES if each > max(noise, path.smoothing)][:SMOOTHING_TRIES]
