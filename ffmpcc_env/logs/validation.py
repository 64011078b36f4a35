"""Log validation: telling a log that does not match its course from a flight that went badly.

A mismatch comes from a wrong frame, unit, origin, drone order, clock or scenario. The error says how to fix it.
"""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..core.schema import POSITION
from ..files.errors import InputError
from ..files.path_formats.points import may_be_degrees
from ..scenario.loading import load_scenario, scenario_names
from ..scenario.scenario import Scenario
from ..world.evaluation.smoothing import SHORT_GAP, longest_gap
from .departure import find_visits, start_radius, team_at
from .flight import LoggedFlight, extract_flight
from .formats.reader import Track
from .preprocessing import LogOptions, offset_geodetic
from .registration import SCALES, Alignment, TrackIndex, checkpoints, find_alignments

CLOCKS_APART = 1.0  # drones that leave the start more than this far apart (s) may have different clocks
LEAST_ABSENCE = 0.5  # seconds that a drone must stay away from the start to have left it
FINAL_CHECKPOINTS = 8  # the checkpoints that show whether a log follows at least the end of the course
AS_IS = " If the log is right as it is, add --as-is."


class LogContext(NamedTuple):
    """A log with the scenario and the options that it is being scored with."""

    scenario: Scenario
    raw: Sequence[Track]  # in the log's own coordinates
    tracks: Sequence[Track]  # transformed to the course's frame by the options
    geodetic_origin: Array | None  # the latitude, longitude and height of the course's origin, for a log in degrees
    options: LogOptions


def start_not_found_error(log: LogContext) -> InputError:
    """Return the error for a log in which the team is never at the start, with the most likely cause and its fix."""
    scenario, tracks = log.scenario, log.tracks
    starts, radius = scenario.course.places(0.0), start_radius(scenario)
    nearest = [np.linalg.norm(each.points - at, axis=1).min() for each, at in zip(tracks, starts, strict=True)]
    if max(nearest) <= radius and (clocks := clock_offset_advice(log, 0.0)):
        return _mismatch_error(log, f"the drones are never at the start together. {clocks}")
    worst = int(np.argmax(nearest))
    start, first = _format_point(starts[worst]), _format_point(tracks[worst].points[0])
    symptom = f"{tracks[worst].name} is never nearer than {nearest[worst]:.3g} m to its start, {start}."
    if not tracks[0].degrees and all(may_be_degrees(track.points) for track in log.raw):
        return _mismatch_error(
            log, f"{symptom} If x and y are degrees, name the columns, as in --columns t,lat,lon,alt."
        )
    if other := _other_scenario(log, None):
        return _mismatch_error(log, f"{symptom} {other}")
    track_index = TrackIndex([track.points for track in tracks], 4 * radius)
    if track_index.residual(checkpoints(scenario)[-FINAL_CHECKPOINTS:])[0] < scenario.rules.arrival_radius / 2:
        return _mismatch_error(
            log, f"{symptom} It follows the course later on, so it may begin too late. Give the whole log."
        )
    for share in (1.0, 0.25):  # also try the first quarter of the course, in case the flight failed early
        alignments = _same_frame_and_scale(find_alignments(scenario, log.raw, share, radius * share**0.5))
        if alignments and (fix := _suggest_options(log, _best_flown(log, alignments))):
            return _mismatch_error(log, f"{symptom} {fix}")
    return _mismatch_error(
        log,
        f"{symptom} It begins at {first}. No other frame, unit, origin or order of the drones "
        "was found to fit, so it may be of another course. Give the scenario that was flown.",
    )


def check_fit(log: LogContext, flown: LoggedFlight) -> None:
    """Raise InputError if a wrong option or scenario explains a poor flight much better than poor flying does.

    A flight that starts correctly and then fails passes this check.
    """
    scenario, recording = log.scenario, flown.recording
    metrics, radius = recording.metrics, scenario.rules.arrival_radius
    if metrics["success"] and _errors(flown).mean() < radius / 2:
        return
    symptom = f"it is up to {max(metrics['path_error_max'], recording.formation_error.max()):.3g} m out of place."
    if _errors(flown).max() > radius and (other := _other_scenario(log, flown)):
        raise _mismatch_error(log, f"{symptom} {other}{AS_IS}")
    as_given = TrackIndex([track.points for track in log.tracks], 4 * radius).residual(checkpoints(scenario))[0]
    if as_given < radius / 3 or not (alignments := find_alignments(scenario, log.raw, 1.0, min(radius, as_given / 3))):
        return

    def from_the_start(team: Array) -> float:
        return float(np.linalg.norm(team - scenario.course.places(0.0), axis=1).mean())

    team = recording.state[0, :, POSITION]
    now, then = from_the_start(team), from_the_start(team_at(alignments[0].place(log.raw), np.array([flown.start]))[0])
    if then <= now + radius / 10 and (fix := _suggest_options(log, alignments[0])):
        raise _mismatch_error(log, f"{symptom} {fix}{AS_IS}")
    # The team may have taken off at this course's start by chance, and then flown the course somewhere else.
    for alignment in _same_frame_and_scale(alignments):
        if (there := _arrival_with(log, alignment)) and _errors(there).mean() < _errors(flown).mean() / 3:
            elsewhere = np.linalg.norm((team_at(log.tracks, np.array([there.start]))[0] - team).mean(axis=0)[:2])
            begins = from_the_start(there.recording.state[0, :, POSITION]) <= now + radius / 2
            if begins and elsewhere > start_radius(scenario) and (fix := _suggest_options(log, alignment)):
                raise _mismatch_error(log, f"{symptom} {fix}{AS_IS}")


def _same_frame_and_scale(alignments: Sequence[Alignment]) -> list[Alignment]:
    """Return the alignments with the same frame and scale as the first.

    On a symmetric course there can be several, which differ in where the flight begins.
    """
    return [each for each in alignments if (each.frame, each.scale) == (alignments[0].frame, alignments[0].scale)]


def _best_flown(log: LogContext, alignments: Sequence[Alignment]) -> Alignment:
    """Return the first alignment whose flight arrives with nearly the lowest error, or the first if none arrives."""
    if len(alignments) == 1:
        return alignments[0]
    flights = (_arrival_with(log, alignment) for alignment in alignments)
    errors = np.array([_errors(flown).mean() if flown else np.inf for flown in flights])
    return alignments[int(np.argmax(errors <= 1.5 * errors.min() + log.scenario.rules.arrival_radius / 5))]


def _arrival_with(log: LogContext, alignment: Alignment) -> LoggedFlight | None:
    """Return the flight under this alignment if the team arrives, or else None."""
    return _arrival(log.scenario, alignment.place(log.raw))


def _arrival(scenario: Scenario, tracks: Sequence[Track]) -> LoggedFlight | None:
    """Return the flight on the scenario's course, ignoring obstacles, if the team arrives, or else None."""
    if not (visits := find_visits(scenario, tracks)):
        return None
    try:
        clear = scenario.replace(obstacles=(), formation=scenario.formation) if scenario.obstacles else scenario
        flown = extract_flight(clear, tracks, visits)
    except InputError:
        return None
    return flown if flown.recording.metrics["success"] else None


def clock_offset_advice(log: LogContext, least: float = CLOCKS_APART) -> str | None:
    """Return advice on clock offsets if the drones leave the start more than `least` seconds apart, or else None."""
    left = []
    for track, start in zip(log.tracks, log.scenario.course.places(0.0), strict=True):
        near = np.linalg.norm(track.points - start, axis=1) <= start_radius(log.scenario)
        # Noise can carry a drone that is still arriving across the edge and back, so it must stay away for a while.
        inside = np.flatnonzero(near)
        stays_away = np.diff(track.times[inside], append=np.inf) > LEAST_ABSENCE
        leaving = inside[stays_away & np.append(~near[1:], False)[inside]]
        if not leaving.size:
            return None
        if track.times[leaving[0] + 1] - track.times[leaving[0]] > longest_gap(track.times):
            return None
        left.append(track.times[leaving[0]])
    if np.ptp(left) <= least:
        return None
    offsets = np.add(log.options.clock_offsets or 0.0, left[0] - np.array(left))
    return (
        f"They leave it up to {np.ptp(left):.2f} s apart. If each has a clock of its own, give the differences, which "
        f"are about --clock-offsets {','.join(f'{offset:.2f}' for offset in offsets)}."
    )


def _mismatch_error(log: LogContext, why: str) -> InputError:
    return InputError(f"the log does not fit the course of {log.scenario.name}: {why}")


def _format_point(point: Array) -> str:
    return f"({', '.join(f'{value + 0.0:.6g}' for value in point.round(2))})"


def _errors(flown: LoggedFlight) -> Array:
    """Return the path error plus the formation error (m) at each sample, averaged over the drones."""
    return np.asarray((flown.recording.path_error + flown.recording.formation_error).mean(axis=1))


def _other_scenario(log: LogContext, flown: LoggedFlight | None) -> str | None:
    """Return advice if the log matches one of the shipped scenarios much better, or else None.

    The team must arrive in that scenario with much smaller errors than in `flown`. That flight must also last until the
    worst error of `flown`, or else it would not explain that error.
    """
    for name in scenario_names():
        other = load_scenario(name)
        if other.formation.team_size != len(log.tracks):
            continue
        radius = other.rules.arrival_radius
        if TrackIndex([track.points for track in log.tracks], 4 * radius).residual(checkpoints(other))[0] > radius:
            continue
        if not (there := _arrival(other, log.tracks)):
            continue
        worst = flown.start + flown.recording.time[_errors(flown).argmax()] if flown else -np.inf
        most = _errors(flown).mean() / 3 if flown else 2 * radius
        lasts = there.start + there.recording.time[-1] > worst - SHORT_GAP
        if lasts and _errors(there).mean() < most:
            return f"It follows another course, that of {name}. Give that scenario."
    return None


def _suggest_options(log: LogContext, alignment: Alignment) -> str | None:
    """Return advice that names the options which produce this alignment, or None if there is nothing to change."""
    options, causes, flags = log.options, [], []
    if alignment.frame != log.raw[0].frame:
        causes.append("another frame")
        flags.append(f"--frame {alignment.frame}")
    if alignment.scale != 1:
        causes.append(f"units of {SCALES[alignment.scale]}")
        flags.append(f"--scale {alignment.scale:g}")
    if alignment.origins.any():
        causes.append("another origin" + " for each drone" * (len(alignment.origins) > 1))
        if log.geodetic_origin is None:
            flags += [
                f"--origin={x + 0.0:.2f},{y + 0.0:.2f},{z + 0.0:.2f}"
                for x, y, z in alignment.origins[_origin_order(alignment)]
            ]
        else:
            flags.append(
                "--origin={:.8f},{:.8f},{:.2f}".format(*offset_geodetic(log.geodetic_origin, alignment.origins[0]))
            )
    if alignment.yaw:
        causes.append("axes that are turned")
        flags.append(f"--yaw={alignment.yaw:.5f}")
    if alignment.order != sorted(alignment.order):
        causes.append("another order of the drones")
        flags.append(f"--drones {shlex.quote(','.join(log.raw[index].name for index in alignment.order))}")
    given = [
        name for name in ("frame", "scale", "origin", "yaw") if getattr(options, name) != getattr(LogOptions(), name)
    ]
    stale = [
        f"--{name}" for name in given if log.geodetic_origin is None and not any(f"--{name}" in flag for flag in flags)
    ]
    if not flags:
        return f"It fits without {' and '.join(stale)}." if stale else None
    without = f", without {' and '.join(stale)}" if stale else ""
    return f"It seems to have {' and '.join(causes)}, for it fits with: {' '.join(flags)}{without}."


def _origin_order(alignment: Alignment) -> list[int]:
    """Return the indices of the alignment's origins in lane order."""
    return alignment.order if len(alignment.origins) > 1 else [0]
