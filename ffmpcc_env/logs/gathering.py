"""From files to one clean track for each drone: in order, in seconds on one clock, and without dropouts."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import InputError, unknown
from ..files.tables import printable
from ..files.tracks.logs import Track, check_log_size, read_log
from ..files.tracks.stamps import SECONDS
from ..numerics.compiling import Array, Mask
from ..world.smoothing import FEWEST_SAMPLES, LONGEST_INTERVAL, SHORT_GAP, interval_of
from .options import LogOptions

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
            raise InputError(f"--drones has an {unknown('drone', name, names[:50])}")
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
        if (interval := interval_of(np.unique(times))) > LONGEST_INTERVAL:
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
    interval, speed = interval_of(stamps), scale * max(map(_pace, tracks))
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
