"""What a user may say about a log."""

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
from ..files.path_formats.points import from_degrees
from ..files.settings import Index, Number, Positive, Settings, normalise_name
from ..files.tables import printable
from ..world.evaluation.smoothing import FEWEST_SAMPLES, LONGEST_INTERVAL, SHORT_GAP, sample_interval
from .formats.reader import Track, check_log_size, read_log
from .formats.timestamps import SECONDS

Name = Annotated[str, Field(coerce_numbers_to_str=True)]

# Where x, y and z point: east or west, north or south, up or down.
FRAMES = [
    "".join(letters) for axes in itertools.permutations(("ew", "ns", "ud")) for letters in itertools.product(*axes)
]


class LogOptions(Settings):
    """The arguments of `score_log`, checked."""

    columns: tuple[Name, ...] | None = None
    decimal: Literal[".", ","] | None = None
    drones: tuple[Name, ...] | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    clock_offsets: tuple[Number, ...] | None = None
    frame: str | None = None
    scale: Positive = 1.0
    origin: tuple[tuple[Number, Number, Number], ...] | None = None  # one, or one for each drone
    yaw: Number = 0.0
    as_is: bool = False
    seed: Index | None = None

    @field_validator("frame")
    @classmethod
    def _known_frame(cls, frame: str | None) -> str | None:
        if frame is not None and normalise_name(frame) not in (*FRAMES, "wgs84"):
            raise InputError(f"is {frame[:20]!r}. Give wgs84, or where x, y and z point, such as enu, ned or nwu.")
        return frame and normalise_name(frame)


# From files to one clean track for each drone: in order, in seconds on one clock, and without dropouts.

SHORTEST_INTERVAL = 4e-4  # seconds: the least between samples for which a unit is guessed
FASTEST = 100.0  # m/s, which no team flies
JUMP = 0.5  # metres that neither noise nor a rounded time stamp explains
SPIKE_WINDOW = 7  # samples, of which fewer than half may be wild


def gather(logs: Sequence[Any], drones: int, options: LogOptions) -> list[Track]:
    """Named, and in the order of the lanes. Each has only rows with a time and a position, sorted by time."""
    for log in logs:  # before any is read
        if isinstance(log, str | os.PathLike):
            check_log_size(Path(log))
    read = (track for index, log in enumerate(logs) for track in _read(log, index, options))
    tracks = [track._replace(name=printable(track.name)) for track in read]
    for names in ([each.name for each in tracks], [Path(each.file).stem for each in tracks], _places(tracks)):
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
    return [_known_rows(named[name]) for name in chosen]


def _places(tracks: Sequence[Track]) -> list[str]:
    files = [track.file for track in tracks]
    return [
        f"{each.file}:{each.name or files[:index].count(each.file) + 1}" if files.count(each.file) > 1 else each.file
        for index, each in enumerate(tracks)
    ]


def _read(log: Any, index: int, options: LogOptions) -> list[Track]:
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


def _rows(track: Track, kept: Any) -> Track:
    attitudes = None if track.attitudes is None else track.attitudes[kept]
    return track._replace(times=track.times[kept], points=track.points[kept], attitudes=attitudes)


def _known_rows(track: Track) -> Track:
    """Trackers and receivers write zeros where they have no position."""
    known = np.isfinite(track.times) & np.isfinite(track.points).all(axis=1)
    size = np.abs(track.points[:, : 2 if track.degrees else 3]).max(axis=1)
    if track.degrees or size[known & (size > 0)].min(initial=np.inf) > JUMP:
        known &= size > 0
    if len(np.unique(track.times[known])) < FEWEST_SAMPLES:
        raise InputError(
            f"{track.file}: has a position of {track.name} at fewer than {FEWEST_SAMPLES} different times. Give the "
            "whole log, with time stamps that are not rounded."
        )
    return _rows(track, np.flatnonzero(known)[np.argsort(track.times[known], kind="stable")])


def on_one_clock(tracks: Sequence[Track], options: LogOptions) -> list[Track]:
    """With times in seconds from the first of all. The points are in metres by now, but for `options.scale`."""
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
    return [_one_row_a_time(track._replace(times=track.times - first), options.scale) for track in timed]


def _guess_unit(tracks: Sequence[Track], scale: float) -> str:
    """The units are 1,000 times apart. The rate mostly leaves one; and the speed tells 1 Hz from 1 kHz."""
    stamps = np.unique(tracks[0].times)
    if stamps[0] in (0, 1) and (np.diff(stamps) == 1).all():
        raise InputError(
            f"{tracks[0].file}: its times count {stamps[0]:.0f}, {stamps[1]:.0f}, {stamps[2]:.0f}, as frames do. Give "
            "real times, or say what these are with --time-unit."
        )
    interval, speed = sample_interval(stamps), scale * max(map(_pace, tracks))
    units = [unit for unit, size in SECONDS.items() if SHORTEST_INTERVAL <= interval * size <= LONGEST_INTERVAL]
    if len(units) == 2:
        return units[1] if speed / SECONDS[units[1]] < FASTEST else units[0]
    return units[0] if units else "s"


def _pace(track: Track) -> float:
    """Metres for each unit of time, over the middle half of the way to the farthest point."""
    away = np.maximum.accumulate(np.linalg.norm(track.points - track.points[0], axis=1))
    early, late = np.interp([0.25 * away[-1], 0.75 * away[-1]], away, track.times)
    return float(0.5 * away[-1] / (late - early)) if late > early else 0.0


def _one_row_a_time(track: Track, scale: float) -> Track:
    times, first, group = np.unique(track.times.round(6), return_index=True, return_inverse=True)
    means = np.add.reduceat(track.points, first) / np.bincount(group)[:, None]
    apart = scale * np.linalg.norm(track.points - means[group], axis=1)
    if len(times) < FEWEST_SAMPLES or np.mean(apart > JUMP / 2) > 0.05:
        raise InputError(
            f"{track.file}: has {track.name} in places {2 * apart.max():.3g} m apart at one time. If these are several "
            "drones, name their column `drone`. If the time stamps are rounded, export them with all their digits."
        )
    return _rows(track, first)._replace(times=times, points=means)


def without_glitches(track: Track, cap: float) -> tuple[Track, int]:
    """Without samples that no drone with this speed cap could have given, and their number."""
    from scipy.ndimage import median_filter

    usual = median_filter(track.points, (SPIKE_WINDOW, 1), mode="nearest")
    steps = np.diff(track.times)
    reach = JUMP + cap * np.maximum(np.append(steps, 0), np.append(0, steps))
    wrong = (np.linalg.norm(track.points - usual, axis=1) > reach) | _held(track.times, track.points)
    return (_rows(track, ~wrong), int(wrong.sum())) if np.sum(~wrong) >= FEWEST_SAMPLES else (track, 0)


def _held(times: Array, points: Array) -> Mask:
    """The rows in which a logger repeats its last position while the drone flies on: it comes and goes by a jump."""
    moves = np.linalg.norm(np.diff(points, axis=0), axis=1)
    held, changes = np.zeros(len(times), bool), np.flatnonzero(moves)
    sudden = moves > 0.01 + 20 * np.diff(times) ** 2  # more than from rest at 4 g
    for index in np.flatnonzero(np.diff(changes) > 1):
        came, went = changes[index : index + 2]
        held[came + 2 : went + 1] = sudden[came] and sudden[went] and times[went] - times[came] <= 2 * SHORT_GAP
    return held


# From a log's coordinates to the course's.

# From forward, left and up to the logged body's axes: forward, right and down with ned; forward, up and right with eus.
BODY_AXES = {"enu": np.eye(3), "ned": np.diag([1.0, -1.0, -1.0]), "eus": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])}


def frame_matrix(frame: str, unnamed: int) -> Array | None:
    """It turns x, y and z into east, north and up. None, if the frame contradicts the axes that have a name."""
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(frame[:unnamed] + "enu"[unnamed:]):
        matrix["ewnsud".index(letter) // 2, column] = 1 if letter in "enu" else -1
    return matrix if np.abs(matrix).sum(axis=1).all() else None


def yaw_matrix(yaw: float) -> Array:
    return np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])


def in_metres(tracks: Sequence[Track], course: Course, options: LogOptions) -> tuple[list[Track], Array | None]:
    """Degrees become metres from the course's zero, whose latitude, longitude and height are returned too."""
    if not any(track.degrees for track in tracks):
        return list(tracks), None
    if not all(track.degrees for track in tracks):
        raise InputError("some logs are in degrees and some in metres. Give them all in the same way.")
    if options.scale != 1 or len(options.origin or ()) > 1:
        raise InputError("the log is in degrees, so it takes no --scale, and one --origin.")

    def metres(track: Track, zero: Array) -> Array:
        try:
            return from_degrees(track.points, zero * [1, 1, 0] + track.points[0] * [0, 0, 1]) - zero * [0, 0, 1]
        except InputError as error:
            check = " --origin is a latitude, a longitude and a height." * bool(options.origin)
            raise InputError(f"{track.file}: {str(error).replace(', or shorten the path', '')}{check}") from None

    if options.origin:
        zero = np.array(options.origin[0])
    else:  # the team begins at the start, or below it
        zero = tracks[0].points[0] * [1, 1, 0]
        first = np.mean([metres(track, zero)[0] for track in tracks], axis=0)
        zero = moved_on_the_globe(zero, (first - course.places(0.0).mean(axis=0) @ yaw_matrix(options.yaw)) * [1, 1, 0])
    return [track._replace(points=metres(track, zero)) for track in tracks], zero


def moved_on_the_globe(place: Array, by: Array) -> Array:
    from pymap3d import enu2geodetic

    return np.array([*enu2geodetic(by[0], by[1], 0.0, *place)[:2], place[2] + by[2]])


def placed(tracks: Sequence[Track], options: LogOptions) -> list[Track]:
    """By the frame, the scale, the origin and the yaw, in that order."""
    origins = np.array([(0, 0, 0)] if tracks[0].degrees or not options.origin else options.origin, float)
    if len(origins) not in (1, len(tracks)):
        raise InputError(f"--origin is given {len(origins)} times for {len(tracks)} drones. Give one, or one for each.")
    turn, moved = yaw_matrix(options.yaw), []
    for track, origin in zip(tracks, np.broadcast_to(origins, (len(tracks), 3)), strict=True):
        frame = options.frame or track.frame
        if (matrix := frame_matrix(frame, track.unnamed)) is None:
            raise InputError(f"{track.file}: has a column that is named for the height, so --frame {frame} is wrong.")
        points = (options.scale * track.points @ matrix.T - origin) @ turn.T
        moved.append(track._replace(points=points, attitudes=_turned(track.attitudes, turn @ matrix, frame)))
    return moved


def _turned(attitudes: Array | None, world: Array, frame: str) -> Array | None:
    """NaN where it is no unit quaternion. In other frames than enu, ned and eus, the body's axes are not known."""
    from scipy.spatial.transform import Rotation

    if attitudes is None or frame not in BODY_AXES:
        return None
    turned, valid = np.full(attitudes.shape, np.nan), np.abs(np.linalg.norm(attitudes, axis=1) - 1) < 0.05
    if valid.any():
        matrices = world @ Rotation.from_quat(attitudes[valid], scalar_first=True).as_matrix() @ BODY_AXES[frame]
        turned[valid] = Rotation.from_matrix(matrices).as_quat(canonical=True, scalar_first=True)
    return turned
