"""Turning logs into one clean track for each drone: in lane order, in seconds on one clock, and in the course's frame.

The steps are `load_tracks`, `to_metres`, `synchronise`, `to_course_frame` and `remove_outliers`, in that order.
"""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from ..compiler import Array, Mask
from ..course.course import Course
from ..files.errors import InputError, unknown_name
from ..files.path_formats.points import geodetic_to_enu
from ..files.path_formats.px4 import local_to_geodetic
from ..files.settings import Index, Number, Positive, Settings, normalise_name
from ..files.tables import printable
from ..world.evaluation.smoothing import FEWEST_SAMPLES, LONGEST_INTERVAL, SHORT_GAP, sample_interval
from .formats.reader import Track, check_log_size, read_log
from .formats.timestamps import SECONDS

Name = Annotated[str, Field(coerce_numbers_to_str=True)]

# The names of all 48 axis conventions. The letters give the directions of x, y and z: east or west, north or south, up
# or down.
FRAMES = [
    "".join(letters) for axes in itertools.permutations(("ew", "ns", "ud")) for letters in itertools.product(*axes)
]


class LogOptions(Settings):
    """The validated options of `score_log`, which describes them."""

    columns: tuple[Name, ...] | None = None
    decimal: Literal[".", ","] | None = None
    drones: tuple[Name, ...] | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    clock_offsets: tuple[Number, ...] | None = None
    frame: str | None = None
    scale: Positive = 1.0
    origin: tuple[tuple[Number, Number, Number], ...] | None = None  # one for all drones, or one for each
    yaw: Number = 0.0
    as_is: bool = False
    seed: Index | None = None

    @field_validator("frame")
    @classmethod
    def _known_frame(cls, frame: str | None) -> str | None:
        if frame is not None and normalise_name(frame) not in (*FRAMES, "wgs84"):
            raise InputError(f"is {frame[:20]!r}. Give wgs84, or where x, y and z point, such as enu, ned or nwu.")
        return frame and normalise_name(frame)


# Reading and cleaning the tracks

SHORTEST_INTERVAL = 4e-4  # the shortest sampling interval (s) that is plausible when guessing the time unit
IMPLAUSIBLE_SPEED = 100.0  # a speed (m/s) that no team reaches
JUMP = 0.5  # a jump in position (m) that is too large to be noise or a rounded time stamp
SPIKE_WINDOW = 7  # the median filter's window, in samples; fewer than half of them may be outliers


def load_tracks(logs: Sequence[Any], drones: int, options: LogOptions) -> list[Track]:
    """Read the logs, and return a uniquely named track for each of the scenario's `drones`, in lane order.

    Each log is a file or an array. The tracks keep only the rows that have a time and a position, sorted by time.
    """
    for log in logs:  # check all sizes before reading any file
        if isinstance(log, str | os.PathLike):
            check_log_size(Path(log))
    read = (track for index, log in enumerate(logs) for track in _read(log, index, options))
    tracks = [track._replace(name=printable(track.name)) for track in read]
    for names in ([each.name for each in tracks], [Path(each.file).stem for each in tracks], _names_from_paths(tracks)):
        if len(set(names) - {""}) == len(tracks):
            break
    else:
        raise InputError(f"{max(names, key=names.count)} is given twice. Give each log once.")
    named = {name: track._replace(name=name) for name, track in zip(names, tracks, strict=True)}
    for name in options.drones or ():
        if name not in named:
            raise InputError(f"--drones has an {unknown_name('drone', name, names[:50])}")
    chosen = list(dict.fromkeys(options.drones or names))
    if len(chosen) != drones:
        fix = "Give a file for each drone, or one with a `drone` column or with titles such as cf1_x and cf2_x"
        raise InputError(
            f"the log has {len(chosen)} drone{'s' * (len(chosen) != 1)} ({', '.join(chosen)[:200]}), and the scenario "
            f"has {drones}. {fix if len(named) < drones else 'Choose with --drones'}, or give the scenario that was "
            "flown."
        )
    return [_valid_rows(named[name]) for name in chosen]


def _names_from_paths(tracks: Sequence[Track]) -> list[str]:
    """Return a name for each track from its file's path, adding its id or number if the file holds several tracks."""
    files = [track.file for track in tracks]
    return [
        f"{each.file}:{each.name or files[:index].count(each.file) + 1}" if files.count(each.file) > 1 else each.file
        for index, each in enumerate(tracks)
    ]


def _read(log: Any, index: int, options: LogOptions) -> list[Track]:
    """Return the tracks of one log: a file, or an array of rows of time, x, y and z. Errors call it `logs[index]`."""
    if isinstance(log, str | os.PathLike):
        return read_log(Path(log), options.columns, options.decimal, options.frame)
    try:
        rows = np.array(log, float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 4:
        raise InputError(f"logs[{index}] must be a file's name, or one drone's rows of time, x, y and z.")
    if options.columns or options.decimal:
        raise InputError(f"logs[{index}] is an array, for which columns and decimal have no meaning. Remove them.")
    degrees = options.frame == "wgs84"
    return [
        Track("", f"logs[{index}]", rows[:, 0], None, rows[:, 1:], degrees, 0 if degrees else 3, None, "t, x, y, z")
    ]


def _select_rows(track: Track, kept: Any) -> Track:
    """Return the track with only the rows that `kept`, a mask or an array of indices, selects."""
    attitudes = None if track.attitudes is None else track.attitudes[kept]
    return track._replace(times=track.times[kept], points=track.points[kept], attitudes=attitudes)


def _valid_rows(track: Track) -> Track:
    """Return the rows that have a time and a position, sorted by time.

    Trackers and GPS receivers write zeros when they have no position. Such rows are dropped too, unless the track is in
    metres and passes close to the origin.
    """
    known = np.isfinite(track.times) & np.isfinite(track.points).all(axis=1)
    size = np.abs(track.points[:, : 2 if track.degrees else 3]).max(axis=1)
    if track.degrees or size[known & (size > 0)].min(initial=np.inf) > JUMP:
        known &= size > 0
    if len(np.unique(track.times[known])) < FEWEST_SAMPLES:
        raise InputError(
            f"{track.file}: has a position of {track.name} at fewer than {FEWEST_SAMPLES} different times. Give the "
            "whole log, with time stamps that are not rounded."
        )
    return _select_rows(track, np.flatnonzero(known)[np.argsort(track.times[known], kind="stable")])


def synchronise(tracks: Sequence[Track], options: LogOptions) -> list[Track]:
    """Convert the times to seconds since the earliest sample of any track, and apply the clock offsets.

    The points must already be in metres, apart from the factor `options.scale`.
    """
    offsets = options.clock_offsets or (0.0,) * len(tracks)
    if len(offsets) != len(tracks):
        raise InputError(f"--clock-offsets has {len(offsets)} entries for {len(tracks)} drones. Give one for each.")
    timed = []
    for track, offset in zip(tracks, offsets, strict=True):
        alike = [each for each in tracks if each.file == track.file]
        unit = options.time_unit or track.unit or _guess_unit(alike, options.scale)
        times = track.times * SECONDS[unit] + offset
        if (interval := sample_interval(np.unique(times))) > LONGEST_INTERVAL:
            raise InputError(
                f"{track.file}: has a sample only every {interval:.3g} s, if its times are in {unit}. If they are not, "
                "give --time-unit."
            )
        timed.append(track._replace(times=times, unit=unit))
    first = min(track.times[0] for track in timed)
    return [_merge_equal_times(track._replace(times=track.times - first), options.scale) for track in timed]


def _guess_unit(tracks: Sequence[Track], scale: float) -> str:
    """Guess the unit of one file's time stamps: "s", "ms", "us" or "ns". `scale` converts its positions to metres.

    The units differ by factors of 1,000, so usually only one gives a plausible sampling rate. If two do, as with 1 Hz
    and 1 kHz, the speed that they imply decides.
    """
    stamps = np.unique(tracks[0].times)
    if stamps[0] in (0, 1) and (np.diff(stamps) == 1).all():
        raise InputError(
            f"{tracks[0].file}: its times count {stamps[0]:.0f}, {stamps[1]:.0f}, {stamps[2]:.0f}, as frames do. Give "
            "real times, or say what these are with --time-unit."
        )
    interval, speed = sample_interval(stamps), scale * max(map(_typical_speed, tracks))
    units = [unit for unit, size in SECONDS.items() if SHORTEST_INTERVAL <= interval * size <= LONGEST_INTERVAL]
    if len(units) == 2:
        return units[1] if speed / SECONDS[units[1]] < IMPLAUSIBLE_SPEED else units[0]
    return units[0] if units else "s"


def _typical_speed(track: Track) -> float:
    """Return the speed in the log's units, measured from 25% to 75% of the greatest distance from the first point."""
    away = np.maximum.accumulate(np.linalg.norm(track.points - track.points[0], axis=1))
    early, late = np.interp([0.25 * away[-1], 0.75 * away[-1]], away, track.times)
    return float(0.5 * away[-1] / (late - early)) if late > early else 0.0


def _merge_equal_times(track: Track, scale: float) -> Track:
    """Average the rows that share a time stamp. Raise InputError if their positions are too far apart for one drone.

    `scale` converts the positions to metres.
    """
    times, first, group = np.unique(track.times.round(6), return_index=True, return_inverse=True)
    means = np.add.reduceat(track.points, first) / np.bincount(group)[:, None]
    apart = scale * np.linalg.norm(track.points - means[group], axis=1)
    if len(times) < FEWEST_SAMPLES or np.mean(apart > JUMP / 2) > 0.05:
        raise InputError(
            f"{track.file}: has {track.name} in places {2 * apart.max():.3g} m apart at one time. If these are several "
            "drones, name their column `drone`. If the time stamps are rounded, export them with all their digits."
        )
    return _select_rows(track, first)._replace(times=times, points=means)


def remove_outliers(track: Track, max_speed: float) -> tuple[Track, int]:
    """Remove spikes that are impossible at `max_speed` (m/s), and stale repeats of an earlier position.

    Returns the track and the number of samples removed.
    """
    from scipy.ndimage import median_filter

    usual = median_filter(track.points, (SPIKE_WINDOW, 1), mode="nearest")
    steps = np.diff(track.times)
    reach = JUMP + max_speed * np.maximum(np.append(steps, 0), np.append(0, steps))
    wrong = (np.linalg.norm(track.points - usual, axis=1) > reach) | _stale_rows(track.times, track.points)
    return (_select_rows(track, ~wrong), int(wrong.sum())) if np.sum(~wrong) >= FEWEST_SAMPLES else (track, 0)


def _stale_rows(times: Array, points: Array) -> Mask:
    """Return a mask of the rows in which the logger repeats its last position while the drone keeps moving.

    Such a run of rows is short, and begins and ends with a jump, unlike a real stop.
    """
    moves = np.linalg.norm(np.diff(points, axis=0), axis=1)
    held, changes = np.zeros(len(times), bool), np.flatnonzero(moves)
    sudden = moves > 0.01 + 20 * np.diff(times) ** 2  # farther than a drone moves from rest at 4 g
    for index in np.flatnonzero(np.diff(changes) > 1):
        came, went = changes[index : index + 2]
        held[came + 2 : went + 1] = sudden[came] and sudden[went] and times[went] - times[came] <= 2 * SHORT_GAP
    return held


# Transforming the tracks to the course's frame

# For each log frame, the rotation from our body axes (forward, left, up) to the logged body axes: forward, right, down
# for "ned", and forward, up, right for "eus".
BODY_AXES = {"enu": np.eye(3), "ned": np.diag([1.0, -1.0, -1.0]), "eus": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])}


def frame_matrix(frame: str, frame_axes: int) -> Array | None:
    """Return the (3, 3) matrix that converts a log's x, y and z in `frame` to east, north and up.

    Only the first `frame_axes` axes follow `frame` (see `Track`). The result is None if that contradicts the others.
    """
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(frame[:frame_axes] + "enu"[frame_axes:]):
        matrix["ewnsud".index(letter) // 2, column] = 1 if letter in "enu" else -1
    return matrix if np.abs(matrix).sum(axis=1).all() else None


def yaw_matrix(yaw: float) -> Array:
    """Return the (3, 3) matrix of an anticlockwise rotation by `yaw` (rad) about the vertical axis."""
    return np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])


def _px4_logs_in_degrees(tracks: Sequence[Track], options: LogOptions) -> tuple[Sequence[Track], float]:
    """Convert PX4 logs to degrees if the user asks for that, or if their local frames have different origins.

    Also return the altitude (m) that is taken for the ground: that of the lowest of those origins, or else 0. A user
    who names a frame in metres, or an origin for each drone, keeps the local frames.
    """
    references = [track.reference for track in tracks if track.reference is not None]
    unplaced = options.frame is None and len(options.origin or ()) < 2
    apart = len(references) == len(tracks) and np.ptp(references, axis=0).any()
    if not references or not (options.frame == "wgs84" or (unplaced and apart)):
        return tracks, 0.0

    def in_degrees(track: Track) -> Track:
        if track.reference is None:
            return track
        attitudes = _transform_attitudes(track.attitudes, np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]), "ned")
        points = local_to_geodetic(track.points, track.reference)
        return track._replace(points=points, degrees=True, frame_axes=0, attitudes=attitudes, frame="enu")

    return [*map(in_degrees, tracks)], min(float(each[2]) for each in references)


def to_metres(tracks: Sequence[Track], course: Course, options: LogOptions) -> tuple[list[Track], Array | None]:
    """Convert tracks in degrees to metres from the course's origin. Tracks in metres are returned unchanged.

    Also returns the latitude, longitude and height of the course's origin, or None if the tracks were in metres.
    """
    tracks, ground = _px4_logs_in_degrees(tracks, options)
    if not any(track.degrees for track in tracks):
        return list(tracks), None
    if not all(track.degrees for track in tracks):
        raise InputError("some logs are in degrees and some in metres. Give them all in the same way.")
    if options.scale != 1 or len(options.origin or ()) > 1:
        raise InputError("the log is in degrees, so it takes no --scale, and one --origin.")

    def metres(track: Track, zero: Array) -> Array:
        try:
            return geodetic_to_enu(track.points, zero * [1, 1, 0] + track.points[0] * [0, 0, 1]) - zero * [0, 0, 1]
        except InputError as error:
            check = " --origin is a latitude, a longitude and a height." * bool(options.origin)
            raise InputError(f"{track.file}: {str(error).replace(', or shorten the path', '')}{check}") from None

    if options.origin:
        zero = np.array(options.origin[0])
    else:  # assume that the team's first position is at the start of the course, or directly below it
        zero = np.array([*tracks[0].points[0, :2], ground])
        first = np.mean([metres(track, zero)[0] for track in tracks], axis=0)
        zero = offset_geodetic(zero, (first - course.places(0.0).mean(axis=0) @ yaw_matrix(options.yaw)) * [1, 1, 0])
    return [track._replace(points=metres(track, zero)) for track in tracks], zero


def offset_geodetic(place: Array, by: Array) -> Array:
    """Return the latitude, longitude and height of `place` after moving it `by` metres east, north and up."""
    from pymap3d import enu2geodetic

    return np.array([*enu2geodetic(by[0], by[1], 0.0, *place)[:2], place[2] + by[2]])


def to_course_frame(tracks: Sequence[Track], options: LogOptions) -> list[Track]:
    """Transform the tracks to the course's frame by the options frame, scale, origin and yaw, in that order."""
    origins = np.array([(0, 0, 0)] if tracks[0].degrees or not options.origin else options.origin, float)
    if len(origins) not in (1, len(tracks)):
        raise InputError(f"--origin is given {len(origins)} times for {len(tracks)} drones. Give one, or one for each.")
    turn, moved = yaw_matrix(options.yaw), []
    for track, origin in zip(tracks, np.broadcast_to(origins, (len(tracks), 3)), strict=True):
        frame = options.frame or track.frame
        if (matrix := frame_matrix(frame, track.frame_axes)) is None:
            raise InputError(f"{track.file}: has a column that is named for the height, so --frame {frame} is wrong.")
        points = (options.scale * track.points @ matrix.T - origin) @ turn.T
        moved.append(
            track._replace(points=points, attitudes=_transform_attitudes(track.attitudes, turn @ matrix, frame))
        )
    return moved


def _transform_attitudes(attitudes: Array | None, world: Array, frame: str) -> Array | None:
    """Convert logged (rows, 4) wxyz quaternions to our world and body frames. `world` rotates log axes to course axes.

    Rows that are not unit quaternions become NaN. The result is None for frames other than enu, ned and eus, because
    their body axes are unknown.
    """
    from scipy.spatial.transform import Rotation

    if attitudes is None or frame not in BODY_AXES:
        return None
    turned, valid = np.full(attitudes.shape, np.nan), np.abs(np.linalg.norm(attitudes, axis=1) - 1) < 0.05
    if valid.any():
        matrices = world @ Rotation.from_quat(attitudes[valid], scalar_first=True).as_matrix() @ BODY_AXES[frame]
        turned[valid] = Rotation.from_matrix(matrices).as_quat(canonical=True, scalar_first=True)
    return turned
