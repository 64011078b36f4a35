"""Telling a log that does not fit its course from a flight that failed, and saying what would mend it."""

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
from .flight import Logged, flight_in
from .formats.reader import Track
from .preprocessing import LogOptions, moved_on_the_globe
from .registration import SCALES, Guess, Traces, good_guesses, stations

CLOCKS_APART = 1.0  # seconds between the drones' departures
LEAST_ABSENCE = 0.5  # seconds that a drone must stay away from the start to have left it
STATIONS_AT_THE_END = 8
AS_IS = " If the log is right as it is, add --as-is."


class Case(NamedTuple):
    scenario: Scenario
    raw: Sequence[Track]  # in the log's own coordinates
    tracks: Sequence[Track]  # as the options place them
    zero: Array | None  # the course's on the globe, for a log in degrees
    options: LogOptions


def never_at_the_start(case: Case) -> InputError:
    scenario, tracks = case.scenario, case.tracks
    starts, radius = scenario.course.places(0.0), start_radius(scenario)
    nearest = [np.linalg.norm(each.points - at, axis=1).min() for each, at in zip(tracks, starts, strict=True)]
    if max(nearest) <= radius and (clocks := clocks_apart(case, 0.0)):
        return _misfit(case, f"the drones are never at the start together. {clocks}")
    worst = int(np.argmax(nearest))
    fact = f"{tracks[worst].name} is never nearer than {nearest[worst]:.3g} m to its start, {_point(starts[worst])}."
    if not tracks[0].degrees and all(may_be_degrees(track.points) for track in case.raw):
        return _misfit(case, f"{fact} If x and y are degrees, name the columns, as in --columns t,lat,lon,alt.")
    if other := _other_scenario(case, None):
        return _misfit(case, f"{fact} {other}")
    traces = Traces([track.points for track in tracks], 4 * radius)
    if traces.misfit(stations(scenario)[-STATIONS_AT_THE_END:])[0] < scenario.rules.arrival_radius / 2:
        return _misfit(case, f"{fact} It follows the course later on, so it may begin too late. Give the whole log.")
    for share in (1.0, 0.25):  # the flight may have failed, too
        guesses = _alike(good_guesses(scenario, case.raw, share, radius * share**0.5))
        if guesses and (fix := _fix(case, _best_flown(case, guesses))):
            return _misfit(case, f"{fact} {fix}")
    return _misfit(
        case,
        f"{fact} It begins at {_point(tracks[worst].points[0])}. No other frame, unit, origin or order of the drones "
        "was found to fit, so it may be of another course. Give the scenario that was flown.",
    )


def check_fit(case: Case, flown: Logged) -> None:
    """Raise if a poor flight is far better explained by a mistake. One that starts right and then fails is not."""
    scenario, recording = case.scenario, flown.recording
    metrics, radius = recording.metrics, scenario.rules.arrival_radius
    if metrics["success"] and _errors(flown).mean() < radius / 2:
        return
    fact = f"it is up to {max(metrics['path_error_max'], recording.formation_error.max()):.3g} m out of place."
    if _errors(flown).max() > radius and (other := _other_scenario(case, flown)):
        raise _misfit(case, f"{fact} {other}{AS_IS}")
    as_given = Traces([track.points for track in case.tracks], 4 * radius).misfit(stations(scenario))[0]
    if as_given < radius / 3 or not (guesses := good_guesses(scenario, case.raw, 1.0, min(radius, as_given / 3))):
        return

    def from_the_start(team: Array) -> float:
        return float(np.linalg.norm(team - scenario.course.places(0.0), axis=1).mean())

    team = recording.state[0, :, POSITION]
    now, then = from_the_start(team), from_the_start(team_at(guesses[0].place(case.raw), np.array([flown.start]))[0])
    if then <= now + radius / 10 and (fix := _fix(case, guesses[0])):
        raise _misfit(case, f"{fact} {fix}{AS_IS}")
    # The team may only have taken off at the start, and flown from there to the start of a course that lies elsewhere.
    for guess in _alike(guesses):
        if (there := _arrival_with(case, guess)) and _errors(there).mean() < _errors(flown).mean() / 3:
            elsewhere = np.linalg.norm((team_at(case.tracks, np.array([there.start]))[0] - team).mean(axis=0)[:2])
            begins = from_the_start(there.recording.state[0, :, POSITION]) <= now + radius / 2
            if begins and elsewhere > start_radius(scenario) and (fix := _fix(case, guess)):
                raise _misfit(case, f"{fact} {fix}{AS_IS}")


def _alike(guesses: Sequence[Guess]) -> list[Guess]:
    """Those with the frame and the scale of the first. On a symmetric course they differ in where the flight begins."""
    return [each for each in guesses if (each.frame, each.scale) == (guesses[0].frame, guesses[0].scale)]


def _best_flown(case: Case, guesses: Sequence[Guess]) -> Guess:
    """The first with which the team arrives about as well as with any, or else the first."""
    if len(guesses) == 1:
        return guesses[0]
    flights = (_arrival_with(case, guess) for guess in guesses)
    errors = np.array([_errors(flown).mean() if flown else np.inf for flown in flights])
    return guesses[int(np.argmax(errors <= 1.5 * errors.min() + case.scenario.rules.arrival_radius / 5))]


def _arrival_with(case: Case, guess: Guess) -> Logged | None:
    """The flight as the guess places it, if the team then arrives."""
    return _arrival(case.scenario, guess.place(case.raw))


def _arrival(scenario: Scenario, tracks: Sequence[Track]) -> Logged | None:
    """The flight on the scenario's course without its obstacles, if the team arrives."""
    if not (visits := find_visits(scenario, tracks)):
        return None
    try:
        clear = scenario.replace(obstacles=(), formation=scenario.formation) if scenario.obstacles else scenario
        flown = flight_in(clear, tracks, visits)
    except InputError:
        return None
    return flown if flown.recording.metrics["success"] else None


def clocks_apart(case: Case, least: float = CLOCKS_APART) -> str | None:
    """Advice, if the drones leave the start more than so many seconds apart."""
    left = []
    for track, start in zip(case.tracks, case.scenario.course.places(0.0), strict=True):
        near = np.linalg.norm(track.points - start, axis=1) <= start_radius(case.scenario)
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
    offsets = np.add(case.options.clock_offsets or 0.0, left[0] - np.array(left))
    return (
        f"They leave it up to {np.ptp(left):.2f} s apart. If each has a clock of its own, give the differences, which "
        f"are about --clock-offsets {','.join(f'{offset:.2f}' for offset in offsets)}."
    )


def _misfit(case: Case, why: str) -> InputError:
    return InputError(f"the log does not fit the course of {case.scenario.name}: {why}")


def _point(point: Array) -> str:
    return f"({', '.join(f'{value + 0.0:.6g}' for value in point.round(2))})"


def _errors(flown: Logged) -> Array:
    """The team's at each sample (m)."""
    return np.asarray((flown.recording.path_error + flown.recording.formation_error).mean(axis=1))


def _other_scenario(case: Case, flown: Logged | None) -> str | None:
    """One that ships and on which the team arrives: with far smaller errors, and not before the worst of them."""
    for name in scenario_names():
        other = load_scenario(name)
        if other.formation.team_size != len(case.tracks):
            continue
        radius = other.rules.arrival_radius
        if Traces([track.points for track in case.tracks], 4 * radius).misfit(stations(other))[0] > radius:
            continue
        if not (there := _arrival(other, case.tracks)):
            continue
        worst = flown.start + flown.recording.time[_errors(flown).argmax()] if flown else -np.inf
        most = _errors(flown).mean() / 3 if flown else 2 * radius
        lasts = there.start + there.recording.time[-1] > worst - SHORT_GAP
        if lasts and _errors(there).mean() < most:
            return f"It follows another course, that of {name}. Give that scenario."
    return None


def _fix(case: Case, guess: Guess) -> str | None:
    """The options that make the guess. None if it needs none, and none were given."""
    options, causes, flags = case.options, [], []
    if guess.frame != case.raw[0].frame:
        causes.append("another frame")
        flags.append(f"--frame {guess.frame}")
    if guess.scale != 1:
        causes.append(f"units of {SCALES[guess.scale]}")
        flags.append(f"--scale {guess.scale:g}")
    if guess.origins.any():
        causes.append("another origin" + " for each drone" * (len(guess.origins) > 1))
        if case.zero is None:
            flags += [f"--origin={x + 0.0:.2f},{y + 0.0:.2f},{z + 0.0:.2f}" for x, y, z in guess.origins[_by(guess)]]
        else:
            flags.append("--origin={:.8f},{:.8f},{:.2f}".format(*moved_on_the_globe(case.zero, guess.origins[0])))
    if guess.yaw:
        causes.append("axes that are turned")
        flags.append(f"--yaw={guess.yaw:.5f}")
    if guess.order != sorted(guess.order):
        causes.append("another order of the drones")
        flags.append(f"--drones {shlex.quote(','.join(case.raw[index].name for index in guess.order))}")
    given = [
        name for name in ("frame", "scale", "origin", "yaw") if getattr(options, name) != getattr(LogOptions(), name)
    ]
    stale = [f"--{name}" for name in given if case.zero is None and not any(f"--{name}" in flag for flag in flags)]
    if not flags:
        return f"It fits without {' and '.join(stale)}." if stale else None
    without = f", without {' and '.join(stale)}" if stale else ""
    return f"It seems to have {' and '.join(causes)}, for it fits with: {' '.join(flags)}{without}."


def _by(guess: Guess) -> list[int]:
    return guess.order if len(guess.origins) > 1 else [0]
