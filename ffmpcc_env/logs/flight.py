"""The flight within a log, as the referee sees it."""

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
from .departure import NO_WAIT, Visit, moment_of_departure
from .formats.reader import Track

LOOK_BACK = 20.0  # seconds before the team leaves the start, in which it may have set off
MARGIN = 0.5  # seconds of the log on either side of the flight that steady its curve


class Logged(NamedTuple):
    recording: Recording
    start: float  # in the log's seconds
    noise: float  # m
    missing: InputError | None  # if a gap hides the start or the end


def flight_in(scenario: Scenario, tracks: Sequence[Track], visits: Sequence[Visit], seed: int = 0) -> Logged:
    """The flight from the first of the visits, or from the next if the team arrives only from that one."""
    flown = _flight_from(scenario, tracks, visits[0], seed)
    for visit in () if flown.recording.metrics["success"] else visits[1:]:
        with contextlib.suppress(InputError):
            if (earlier := _flight_from(scenario, tracks, visit, seed)).recording.metrics["success"]:
                return earlier
    return flown


def _flight_from(scenario: Scenario, tracks: Sequence[Track], visit: Visit, seed: int) -> Logged:
    spans = [_unbroken(track, visit.left) for track in tracks]
    begin = max(min(span[0] for span in spans), *(span[0] - sample_interval(span) for span in spans))
    end = min(
        max(span[-1] + longest_extrapolation(span) for span in spans),
        *(span[-1] + max(longest_extrapolation(span), SHORT_GAP / 2) for span in spans),
    )
    early, away = max(begin, visit.came - 2, visit.left - LOOK_BACK), min(visit.away, end)
    times = _grid(early, away)
    curves = _curves(tracks, spans, early, away + 2 * MARGIN)
    start = moment_of_departure(times, _team(curves, times), scenario.course.places(0.0), visit.came)

    # Most flights end within the default time limit, and then the rest of a long log needs no curve.
    judged, horizon = _without_default_limit(scenario, end - start), time_limit(scenario)
    while True:
        times = _grid(start, min(end, start + horizon + 2 * CONTROL_PERIOD))
        known, last = max(2, int(np.sum(times <= min(span[-1] for span in spans) + 1e-6))), times[-1]
        for _ in range(2):  # the second time, what follows the flight has no say in how much it is smoothed
            curves = _curves(tracks, spans, start - MARGIN, last + MARGIN)
            team = _team(curves, times[times <= last + MARGIN])
            obstacle_tables = flight_obstacle_tables(scenario, seed, starts=team[0])
            metrics, drone_metrics = evaluate_positions(judged, team, CONTROL_PERIOD, known, obstacle_tables)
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
    state[..., VELOCITY] = (_team(curves, times + 1e-3) - _team(curves, times - 1e-3)) / 2e-3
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
    missing = _missing(tracks, spans, start, metrics["outcome"] == "flying")
    return Logged(recording, start, max(curve.noise for curve in curves), missing)


def _without_default_limit(scenario: Scenario, duration: float) -> Scenario:
    """The scenario with a time limit beyond the log's `duration`, unless it states one."""
    if scenario.rules.time_limit is not None:
        return scenario
    rules = scenario.rules.model_copy(update={"time_limit": max(time_limit(scenario), duration + 1)})
    return scenario.model_copy(update={"rules": rules})


def _grid(first: float, last: float) -> Array:
    return first + CONTROL_PERIOD * np.arange(max(2, int((last - first) / CONTROL_PERIOD + 1e-6) + 1), dtype=float)


def _team(curves: Sequence[SmoothCurve], times: Array) -> Array:
    return np.stack([curve.at(times) for curve in curves], axis=1)


def _curves(tracks: Sequence[Track], spans: Sequence[Array], first: float, last: float) -> list[SmoothCurve]:
    """Each through its span's samples between the two times, and a few more where those are too few."""
    curves = []
    for track, span in zip(tracks, spans, strict=True):
        low, high = np.searchsorted(span, [first, last])
        times = span[max(low - FEWEST_SAMPLES, 0) : high + FEWEST_SAMPLES]
        curves.append(fit_curve(times, track.points[np.searchsorted(track.times, times)]))
    return curves


def _unbroken(track: Track, moment: float) -> Array:
    """The times of the samples about the moment, as far as they have no long gap."""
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
    raise _gap(track, before[-1] if before.size else None, after[0] if after.size else None, "when the team sets off")


def _missing(tracks: Sequence[Track], spans: Sequence[Array], start: float, unfinished: bool) -> InputError | None:
    earliest, latest = min(track.times[0] for track in tracks), max(track.times[-1] for track in tracks)
    for track, span in zip(tracks, spans, strict=True):
        if start <= span[0] and span[0] > earliest + max(NO_WAIT, 1.5 * sample_interval(span)):
            before = track.times[track.times < span[0]]
            if before.size or np.linalg.norm(track.points[1] - track.points[0]) > 0.5 * sample_interval(span):  # moving
                return _gap(track, before[-1] if before.size else None, span[0], "when the team sets off")
    track, span = min(zip(tracks, spans, strict=True), key=lambda pair: pair[1][-1])
    if unfinished and latest > span[-1] + longest_gap(track.times):
        after = track.times[track.times > span[-1]]
        return _gap(track, span[-1], after[0] if after.size else None, f"{span[-1] - start:.2f} s into the flight")
    return None


def _gap(track: Track, first: float | None, last: float | None, when: str) -> InputError:
    if first is None or last is None:
        where = f"before {last:.2f} s" if first is None else f"after {first:.2f} s"
    else:
        where = f"of {last - first:.2f} s, from {first:.2f} s to {last:.2f} s"
    return InputError(
        f"{track.file}: {track.name} has a gap {where} of the log, {when}. At most {longest_gap(track.times):.2g} s is "
        "bridged, as errors in a longer gap could not be seen. Fill it from another source, or end all logs before it."
    )


def _bridged(stamps: Array, times: Array) -> Mask:
    """Which times lie outside the samples, or where some are missing."""
    after = np.searchsorted(stamps, times).clip(1, len(stamps) - 1)
    inside = (times > stamps[after - 1] + 1e-6) & (times < stamps[after] - 1e-6)
    wide = stamps[after] - stamps[after - 1] > max(1.9 * sample_interval(stamps), 2 * CONTROL_PERIOD) + 1e-6
    return np.asarray((inside & wide) | (times < stamps[0] - 1e-6) | (times > stamps[-1] + 1e-6))


def _attitudes(track: Track, times: Array) -> Array:
    """NaN where none was logged."""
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
