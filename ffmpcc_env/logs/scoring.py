"""Scoring a log, from its files to a recording."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.schema import CONTROL_PERIOD, POSITION, VELOCITY, agent_name
from ..files.errors import InputError
from ..files.storage import PathLike
from ..recording.recording import Recording
from ..scenario.loading import ScenarioLike, load_scenario
from ..world.evaluation.smoothing import sample_interval
from ..world.offline import check_forest_seed, speed_warning
from .departure import find_visits
from .flight import Logged, flight_in
from .preprocessing import LogOptions, gather, in_metres, on_one_clock, placed, without_glitches
from .validation import AS_IS, Case, check_fit, clocks_apart, never_at_the_start

LOW_RATE = 5.0  # Hz
MOST_LISTED = 3  # drones of one file whose columns are named


class Scored(NamedTuple):
    recording: Recording
    notes: list[str]  # how the log was read
    doubts: list[str]  # what may make the metrics wrong


def score_log(
    scenario: ScenarioLike,
    logs: PathLike | Sequence[PathLike | ArrayLike],
    *,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    drones: Sequence[str | int] | None = None,
    time_unit: str | None = None,
    clock_offsets: Sequence[float] | None = None,
    frame: str | None = None,
    scale: float = 1.0,
    origin: ArrayLike | None = None,
    yaw: float = 0.0,
    as_is: bool = False,
    seed: int | None = None,
) -> Recording:
    """Score a flight that was made elsewhere, as `ffmpcc score` does. `docs/logs.md` says how.

    The recording has the metrics, and runs from when the team sets off to the end of the flight. What a log does not
    hold, such as thrusts, is NaN in it. A long gap, or a log that does not fit the course, raises `InputError`.

    Args:
        scenario: what was flown: a name, a path or a `Scenario`.
        logs: one file with all the drones; or for each drone a file, or an array with rows of time, x, y and z.
        columns: names or picks the columns. By default they are found from the header.
        decimal: the decimal mark, "." or ",". By default it is found from the numbers.
        drones: the ids, or else the files' names without suffix, in the order of the lanes. By default the files are
            taken as given, and the ids within one in rising order.
        time_unit: "s", "ms", "us" or "ns". By default it is found from the header, or from the rate and the speed.
        clock_offsets: to add to each drone's times (s). By default they share a clock.
        frame: "wgs84", or where x, y and z point, such as "ned" or "nwu". By default the file's own, or else "enu".
        scale: metres for each unit of the log. Default: 1.0.
        origin: where the course's zero is in the log, as east, north and up (m), for all or for each drone. For a log
            in degrees it is a latitude, a longitude and a height.
        yaw: turns the log about the course's zero, anticlockwise from above (rad). Default: 0.0.
        as_is: score a log that is at the start, though a mistake would explain it better. Default: False.
        seed: the flight's, which a scenario with a forest needs in order to draw that. By default there is none.
    """
    given: dict[str, Any] = {"columns": columns, "decimal": decimal, "drones": drones, "time_unit": time_unit}
    given |= {"clock_offsets": clock_offsets, "frame": frame, "scale": scale, "origin": origin, "yaw": yaw}
    scored = score_log_with_notes(scenario, logs, **given, as_is=as_is, seed=seed)
    for doubt in scored.doubts:
        warnings.warn(doubt, stacklevel=2)
    return scored.recording


def score_log_with_notes(scenario: ScenarioLike, logs: Any, **given: Any) -> Scored:
    """`score_log`, with all that there is to say of it."""
    given = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in given.items()}
    if isinstance(origin := given.get("origin"), Sequence) and origin and np.isscalar(origin[0]):
        given["origin"] = [origin]
    loaded, options = load_scenario(scenario), LogOptions(**given)
    unused = check_forest_seed(loaded, options.seed, "--seed")
    alone = isinstance(logs, str | os.PathLike) or getattr(logs, "ndim", None) == 2
    if not (alone or (isinstance(logs, Sequence | np.ndarray) and len(logs))):
        raise InputError("logs must be a file's name, or a list with a file or an array for each drone.")
    raw, zero = in_metres(gather([logs] if alone else logs, loaded.course.drones, options), loaded.course, options)
    raw = on_one_clock(raw, options)
    cleaned = [without_glitches(each, loaded.vehicle_of(at).max_speed) for at, each in enumerate(placed(raw, options))]
    case = Case(loaded, raw, [track for track, _ in cleaned], zero, options)

    if not (visits := find_visits(loaded, case.tracks)):
        raise never_at_the_start(case)
    try:
        flown = flight_in(loaded, case.tracks, visits, options.seed or 0)
    except InputError as error:
        raise (never_at_the_start(case) if clocks_apart(case) else error) from None
    if not options.as_is:
        check_fit(case, flown)
    if flown.missing:
        raise flown.missing
    if visits[0].left == visits[0].away and flown.recording.metrics["outcome"] == "flying":
        raise InputError("the team never leaves the start in this log. Give the one that holds the flight.")
    if (speeding := speed_warning(loaded, flown.recording.metrics)) and not options.as_is:
        raise InputError(
            f"{speeding} The log's times were taken as {raw[0].unit}: check them (--time-unit), the positions for "
            f"jumps, and the scenario's vehicle.{AS_IS}"
        )
    files = list(dict.fromkeys(Path(track.file).name for track in raw))
    recording = dataclasses.replace(flown.recording, policy=files[0] + f" and {len(files) - 1} more" * (len(files) > 1))
    notes = [*_notes(case, flown, sum(count for _, count in cleaned))]
    return Scored(recording, notes, [*filter(None, [speeding, unused]), *_doubts(case, flown)])


def _notes(case: Case, flown: Logged, glitches: int) -> Iterator[str]:
    for file, track in {track.file: track for track in case.tracks}.items():
        hows = list(dict.fromkeys(each.how for each in case.tracks if each.file == file))
        how = "; ".join(hows[:MOST_LISTED]) + "; and so on" * (len(hows) > MOST_LISTED)
        yield f"Read {file}: {how}; times in {track.unit}, at {1 / sample_interval(track.times):.3g} Hz."
    if any(track.name != agent_name(drone) for drone, track in enumerate(case.tracks)):
        yield f"In the order of the lanes: {', '.join(track.name for track in case.tracks)}."
    end, last = flown.start + flown.recording.time[-1], min(track.times[-1] for track in case.tracks)
    yield f"The flight is from {flown.start:.2f} s to {end:.2f} s of the log, which ends at {last:.2f} s."
    if glitches:
        yield f"Left out {glitches} samples that jump, or that repeat the last position in flight."
    if bridged := flown.recording.channels["bridged"].any(axis=1).sum():
        yield f"For {bridged * CONTROL_PERIOD:.2f} s of the flight a drone has no samples, and its curve is continued."
    if flown.noise >= 5e-4:
        yield f"Smoothed out noise of about {1000 * flown.noise:.0f} mm."


def _doubts(case: Case, flown: Logged) -> Iterator[str]:
    recording, course = flown.recording, case.scenario.course
    metrics, radius = recording.metrics, case.scenario.rules.arrival_radius
    if case.zero is not None and not case.options.origin:
        yield (
            "The log is in degrees, and was placed so that the team begins at the start. The distances from the lanes "
            "depend on that. If you know where the course's zero is, give --origin LAT,LON,HEIGHT."
        )
    if metrics["outcome"] == "flying":
        yield (
            f"The log ends before the flight does, {np.mean(recording.progress[-1] / course.lane_lengths):.0%} of the "
            f"way along the course. A drone has not come within {radius:.2g} m of its lane's end, so all the rest of "
            "the log is counted, with any landing. It may be cut short, or be of another course."
        )
    speeds = np.linalg.norm(recording.state[0, :, VELOCITY], axis=-1)
    if speeds.mean() > 0.25 * metrics["max_speed"]:
        yield f"The team is at {speeds.mean():.1f} m/s at the start already, so its time is not that from rest."
    if clocks := clocks_apart(case):
        yield f"The drones do not leave the start together. {clocks}"
    if (rate := min(1 / sample_interval(track.times) for track in case.tracks)) < 0.99 * LOW_RATE:
        yield f"At {rate:.2g} Hz the errors depend on the curve between the samples. Log at 10 Hz or more."
    if flown.noise > max(metrics["path_error_mean"] / 2, 1e-3):
        yield (
            f"The log's noise, about {flown.noise:.2g} m, is not small beside the errors. Part of them may be noise, "
            "and quick ones are smoothed away."
        )
    feet = np.stack([course.lane(drone, along) for drone, along in enumerate(recording.progress.T)], axis=1)
    offset = float(np.linalg.norm(np.median((recording.state[..., POSITION] - feet).mean(axis=0), axis=0)))
    if metrics["success"] and offset > max(0.8 * metrics["path_error_mean"], radius / 8):
        yield f"The team is {offset:.2f} m to one side of its lanes throughout. Check the log's origin (--origin)."
