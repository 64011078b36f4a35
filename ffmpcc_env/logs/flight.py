"""Extracting the flight from a log, and evaluating it by the same rules as a simulated flight.

A smoothing curve is fitted to each track and sampled at the control period. In this module, a "span" is the array of a
track's sample times around the departure that contains no long gap.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Mask
from ..core.schema import ATTITUDE, CONTROL_PERIOD, PLAN_POINTS, POSITION, STATE_SIZE, VELOCITY
from ..files.errors import InputError
from ..obstacles.solids import no_obstacles
from ..recording.recording import Recording
from ..scenario.scenario import Scenario
from ..world.evaluation.smoothing import (
    FEWEST_SAMPLES,
    SHORT_GAP,
    SmoothCurve,
    fit_curve,
    longest_extrapolation,
    longest_gap,
    sample_interval,
)
from ..world.obstacles import flight_obstacle_tables
from ..world.offline import evaluate_positions
from ..world.parameters import time_limit
from .departure import NO_WAIT, Visit, departure_time
from .formats.reader import Track

LOOK_BACK = 20.0  # how long (s) before the team leaves the start its departure is searched for
MARGIN = 0.5  # extra log time (s) on each side of the flight, which steadies the ends of the fitted curves


class LoggedFlight(NamedTuple):
    """A flight extracted from a log."""

    recording: Recording
    start: float  # the time of departure on the log's clock (s)
    noise: float  # the estimated position noise of the noisiest track (m)
    missing: InputError | None  # the error to raise if a gap in the log hides the start or the end


def extract_flight(scenario: Scenario, tracks: Sequence[Track], visits: Sequence[Visit], seed: int = 0) -> LoggedFlight:
    """Return the flight that begins at the first of `visits`, or at another if the team arrives only from that one.

    A visit is a stay of the team at the start of the course. `seed` draws the scenario's forest, if it has one.
    """
    flown = _flight_from(scenario, tracks, visits[0], seed)
    for visit in () if flown.recording.metrics["success"] else visits[1:]:
        with contextlib.suppress(InputError):
            if (earlier := _flight_from(scenario, tracks, visit, seed)).recording.metrics["success"]:
                return earlier
    return flown


def _flight_from(scenario: Scenario, tracks: Sequence[Track], visit: Visit, seed: int) -> LoggedFlight:
    """Find the departure within one `visit` to the start, evaluate the flight from there, and build its recording."""
    spans = [_span_around(track, visit.left) for track in tracks]
    begin = max(min(span[0] for span in spans), *(span[0] - sample_interval(span) for span in spans))
    end = min(
        max(span[-1] + longest_extrapolation(span) for span in spans),
        *(span[-1] + max(longest_extrapolation(span), SHORT_GAP / 2) for span in spans),
    )
    early, away = max(begin, visit.came - 2, visit.left - LOOK_BACK), min(visit.away, end)
    times = _time_grid(early, away)
    curves = _fit_curves(tracks, spans, early, away + 2 * MARGIN)
    start = departure_time(times, _team_positions(curves, times), scenario.course.places(0.0), visit.came)

    # Most flights end within the default time limit, so the rest of a long log is fitted only if it is needed.
    evaluated, horizon = _without_default_limit(scenario, end - start), time_limit(scenario)
    while True:
        times = _time_grid(start, min(end, start + horizon + 2 * CONTROL_PERIOD))
        known, last = max(2, int(np.sum(times <= min(span[-1] for span in spans) + 1e-6))), times[-1]
        for _ in range(2):  # the second pass refits without the data after the flight, which would affect the smoothing
            curves = _fit_curves(tracks, spans, start - MARGIN, last + MARGIN)
            team = _team_positions(curves, times[times <= last + MARGIN])
            obstacle_tables = flight_obstacle_tables(scenario, seed, starts=team[0])
            metrics, drone_metrics = evaluate_positions(evaluated, team, CONTROL_PERIOD, known, obstacle_tables)
            last = times[len(drone_metrics) - 1]
            if unfinished := metrics["outcome"] == "flying" and start + horizon + 2 * CONTROL_PERIOD < end:
                break
        if not unfinished:
            break
        horizon *= 4

    times, shape = times[: len(drone_metrics)], drone_metrics.shape
    bridged = np.stack([_bridged(span, times) for span in spans], axis=1)
    state = np.full((*shape, STATE_SIZE), np.nan)
    state[..., POSITION] = team[: len(times)]
    state[..., VELOCITY] = (_team_positions(curves, times + 1e-3) - _team_positions(curves, times - 1e-3)) / 2e-3
    state[..., ATTITUDE] = np.stack([_attitudes(track, times) for track in tracks], axis=1)
    recording = Recording(
        scenario,
        control="log",
        seed=seed,
        episode=0,
        metrics=metrics,
        state=state,
        thrusts=np.full((*shape, 4), np.nan),
        progress=drone_metrics["progress"].copy(),
        path_error=drone_metrics["path_error"].copy(),
        formation_error=drone_metrics["formation_error"].copy(),
        thrust_limit=np.full(shape, np.nan),
        message_age=np.full(shape, np.nan),
        plan=np.full((*shape, PLAN_POINTS, 3), np.nan),
        channels={"bridged": bridged.astype(float)},
        obstacles=obstacle_tables.obstacles(0) if obstacle_tables else no_obstacles(),
        simulator="a log",
    )
    missing = _hidden_by_gap(tracks, spans, start, metrics["outcome"] == "flying")
    return LoggedFlight(recording, start, max(curve.noise for curve in curves), missing)


def _without_default_limit(scenario: Scenario, duration: float) -> Scenario:
    """Return the scenario with a time limit longer than the log's `duration` (s), unless it sets a limit explicitly."""
    if scenario.rules.time_limit is not None:
        return scenario
    rules = scenario.rules.model_copy(update={"time_limit": max(time_limit(scenario), duration + 1)})
    return scenario.model_copy(update={"rules": rules})


def _time_grid(first: float, last: float) -> Array:
    """Return at least two times from `first` up to `last`, one control period apart."""
    return first + CONTROL_PERIOD * np.arange(max(2, int((last - first) / CONTROL_PERIOD + 1e-6) + 1), dtype=float)


def _team_positions(curves: Sequence[SmoothCurve], times: Array) -> Array:
    """Evaluate the drones' curves at `times`, as (times, drones, 3)."""
    return np.stack([curve.at(times) for curve in curves], axis=1)


def _fit_curves(tracks: Sequence[Track], spans: Sequence[Array], first: float, last: float) -> list[SmoothCurve]:
    """Fit a curve to each track between the times `first` and `last`, with a few more samples at each end.

    `spans` holds each track's usable sample times, from `_span_around`.
    """
    curves = []
    for track, span in zip(tracks, spans, strict=True):
        low, high = np.searchsorted(span, [first, last])
        times = span[max(low - FEWEST_SAMPLES, 0) : high + FEWEST_SAMPLES]
        curves.append(fit_curve(times, track.points[np.searchsorted(track.times, times)]))
    return curves


def _span_around(track: Track, moment: float) -> Array:
    """Return the track's sample times around `moment`, up to the nearest long gap on each side.

    Raises InputError if `moment` lies in a long gap or among too few samples.
    """
    most = longest_gap(track.times)
    for span in np.split(track.times, np.flatnonzero(np.diff(track.times) > most) + 1):
        if (
            span[0] - sample_interval(track.times) <= moment <= span[-1] + CONTROL_PERIOD
            and len(span) >= FEWEST_SAMPLES
        ):
            return span
    before, after = track.times[track.times <= moment], track.times[track.times > moment]
    if before.size and after.size and after[0] - before[-1] <= most:
        raise InputError(f"{track.file}: has too few samples of {track.name} between its gaps, at {moment:.2f} s.")
    raise _gap_error(
        track, before[-1] if before.size else None, after[0] if after.size else None, "when the team sets off"
    )


def _hidden_by_gap(
    tracks: Sequence[Track], spans: Sequence[Array], start: float, unfinished: bool
) -> InputError | None:
    """Return an error if a gap in a track hides the departure, or the end of an `unfinished` flight. Otherwise None.

    `spans` holds each track's sample times from `_span_around`, and `start` is the time of departure (s).
    """
    earliest, latest = min(track.times[0] for track in tracks), max(track.times[-1] for track in tracks)
    for track, span in zip(tracks, spans, strict=True):
        if start <= span[0] and span[0] > earliest + max(NO_WAIT, 1.5 * sample_interval(span)):
            before = track.times[track.times < span[0]]
            # Already moving, at over 0.5 m/s.
            if before.size or np.linalg.norm(track.points[1] - track.points[0]) > 0.5 * sample_interval(span):
                return _gap_error(track, before[-1] if before.size else None, span[0], "when the team sets off")
    track, span = min(zip(tracks, spans, strict=True), key=lambda pair: pair[1][-1])
    if unfinished and latest > span[-1] + longest_gap(track.times):
        after = track.times[track.times > span[-1]]
        return _gap_error(
            track, span[-1], after[0] if after.size else None, f"{span[-1] - start:.2f} s into the flight"
        )
    return None


def _gap_error(track: Track, first: float | None, last: float | None, when: str) -> InputError:
    """Return the error for a gap from `first` to `last` (s). None means that the gap is at that end of the track.

    `when` is a phrase for the message, such as "when the team sets off".
    """
    if first is None or last is None:
        where = f"before {last:.2f} s" if first is None else f"after {first:.2f} s"
    else:
        where = f"of {last - first:.2f} s, from {first:.2f} s to {last:.2f} s"
    return InputError(
        f"{track.file}: {track.name} has a gap {where} of the log, {when}. At most {longest_gap(track.times):.2g} s is "
        "bridged, as errors in a longer gap could not be seen. Fill it from another source, or end all logs before it."
    )


def _bridged(stamps: Array, times: Array) -> Mask:
    """Return a mask of the `times` that lie outside the time `stamps`, or in a gap between them."""
    after = np.searchsorted(stamps, times).clip(1, len(stamps) - 1)
    inside = (times > stamps[after - 1] + 1e-6) & (times < stamps[after] - 1e-6)
    wide = stamps[after] - stamps[after - 1] > max(1.9 * sample_interval(stamps), 2 * CONTROL_PERIOD) + 1e-6
    return np.asarray((inside & wide) | (times < stamps[0] - 1e-6) | (times > stamps[-1] + 1e-6))


def _attitudes(track: Track, times: Array) -> Array:
    """Interpolate the track's attitude at `times`, as (times, 4) wxyz quaternions, with NaN where none was logged."""
    from scipy.spatial.transform import Rotation, Slerp

    found = np.full((len(times), 4), np.nan)
    if track.attitudes is not None and (valid := np.isfinite(track.attitudes[:, 0])).sum() > 1:
        first, last = np.searchsorted(track.times[valid], [times[0] - SHORT_GAP, times[-1] + SHORT_GAP])
        valid = np.flatnonzero(valid)[max(first - FEWEST_SAMPLES, 0) : last + FEWEST_SAMPLES]
        stamps = track.times[valid]
        between = Slerp(stamps, Rotation.from_quat(track.attitudes[valid], scalar_first=True))
        found[:] = between(times.clip(stamps[0], stamps[-1])).as_quat(canonical=True, scalar_first=True)
        found[_bridged(stamps, times)] = np.nan
    return found
