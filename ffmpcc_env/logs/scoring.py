"""`score_log`: the whole sequence from log files to a recording with metrics."""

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
from .flight import LoggedFlight, extract_flight
from .preprocessing import LogOptions, load_tracks, remove_outliers, synchronise, to_course_frame, to_metres
from .validation import AS_IS, LogContext, check_fit, clock_offset_advice, start_not_found_error

LOW_RATE = 5.0  # a sampling rate (Hz) below which the user is warned
MOST_LISTED = 3  # the notes list the columns of at most this many drones of one file


class ScoredLog(NamedTuple):
    """The recording made from a log, with the messages for the user."""

    recording: Recording
    notes: list[str]  # how the log was read
    caveats: list[str]  # warnings of what may make the metrics wrong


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
    """Compute the metrics of a flight from its logs, such as those of real drones or of another simulator.

    This is the Python form of `ffmpcc score`. The positions are smoothed, the moment of departure is detected, and the
    flight is evaluated by the same rules as a simulated one. Anything that may make the metrics unreliable gives a
    warning. `docs/logs.md` describes the file formats and the method.

    Args:
        scenario: The scenario that was flown: a shipped scenario's name, a scenario file or a `Scenario`.
        logs: One file that holds all the drones, or a list with one log for each drone. Each log in the list is a file,
            or an array with rows of time, x, y and z.
        columns: Column titles, such as `["t", "drone", "x", "y", "z"]`. Titles that are in the file's header select
            those columns; otherwise they name the columns from the first on. By default the header decides.
        decimal: The decimal mark, "." or ",". By default it is detected from the numbers.
        drones: Which drone flies each lane, as ids in the log or as file names without their suffix. By default the
            files are taken in the given order, and the ids within a file in ascending order.
        time_unit: The unit of the time stamps: "s", "ms", "us" or "ns". By default it is taken from the header, or else
            guessed from the sampling rate and the speed.
        clock_offsets: An offset to add to each drone's times (s). By default all drones share one clock.
        frame: The directions of the log's x, y and z, such as "ned" (north, east, down) or "nwu"; or "wgs84" for
            latitude, longitude and height. By default it is the file format's own frame, or else "enu".
        scale: The length of one unit of the log in metres, such as 0.001 for millimetres.
        origin: The position of the course's origin in the log, as east, north and up (m): one for all drones, or one
            for each. For a log in degrees, give latitude, longitude and height. By default a log in metres is not
            shifted, and a log in degrees is placed so that the team begins at the start.
        yaw: The angle by which to rotate the log about the course's origin, anticlockwise from above (rad).
        as_is: Score the log even if a wrong frame, unit, origin or scenario would explain it better, or if the drones
            seem impossibly fast. The team must still be at the start at some time.
        seed: The seed of the flight. Only a scenario with a forest needs it, to place the trees.

    Returns:
        A `Recording` from the team's departure to the end of the flight, with the results in its `metrics`. Quantities
            that a log does not hold, such as rotor thrusts, are NaN.

    Raises:
        InputError: If a log cannot be read, has a long gap, or does not match the course.
    """
    given: dict[str, Any] = {"columns": columns, "decimal": decimal, "drones": drones, "time_unit": time_unit}
    given |= {"clock_offsets": clock_offsets, "frame": frame, "scale": scale, "origin": origin, "yaw": yaw}
    scored = score_log_with_notes(scenario, logs, **given, as_is=as_is, seed=seed)
    for caveat in scored.caveats:
        warnings.warn(caveat, stacklevel=2)
    return scored.recording


def score_log_with_notes(scenario: ScenarioLike, logs: Any, **given: Any) -> ScoredLog:
    """Score a log like `score_log`, but return the warnings instead of issuing them, with notes on how it was read."""
    given = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in given.items()}
    if isinstance(origin := given.get("origin"), Sequence) and origin and np.isscalar(origin[0]):
        given["origin"] = [origin]
    loaded, options = load_scenario(scenario), LogOptions(**given)
    unused = check_forest_seed(loaded, options.seed, "--seed")
    alone = isinstance(logs, str | os.PathLike) or getattr(logs, "ndim", None) == 2
    if not (alone or (isinstance(logs, Sequence | np.ndarray) and len(logs))):
        raise InputError("logs must be a file's name, or a list with a file or an array for each drone.")
    raw, geodetic_origin = to_metres(
        load_tracks([logs] if alone else logs, loaded.course.drones, options), loaded.course, options
    )
    raw = synchronise(raw, options)
    cleaned = [
        remove_outliers(each, loaded.vehicle_of(at).max_speed) for at, each in enumerate(to_course_frame(raw, options))
    ]
    log = LogContext(loaded, raw, [track for track, _ in cleaned], geodetic_origin, options)

    if not (visits := find_visits(loaded, log.tracks)):
        raise start_not_found_error(log)
    try:
        flown = extract_flight(loaded, log.tracks, visits, options.seed or 0)
    except InputError as error:
        raise (start_not_found_error(log) if clock_offset_advice(log) else error) from None
    if not options.as_is:
        check_fit(log, flown)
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
    notes = [*_notes(log, flown, sum(count for _, count in cleaned))]
    return ScoredLog(recording, notes, [*filter(None, [speeding, unused]), *_caveats(log, flown)])


def _notes(log: LogContext, flown: LoggedFlight, outliers: int) -> Iterator[str]:
    """Yield sentences that tell the user how the log was read and cleaned."""
    for file, track in {track.file: track for track in log.tracks}.items():
        descriptions = list(dict.fromkeys(each.description for each in log.tracks if each.file == file))
        description = "; ".join(descriptions[:MOST_LISTED]) + "; and so on" * (len(descriptions) > MOST_LISTED)
        yield f"Read {file}: {description}; times in {track.unit}, at {1 / sample_interval(track.times):.3g} Hz."
    if any(track.name != agent_name(drone) for drone, track in enumerate(log.tracks)):
        yield f"In the order of the lanes: {', '.join(track.name for track in log.tracks)}."
    end, last = flown.start + flown.recording.time[-1], min(track.times[-1] for track in log.tracks)
    yield f"The flight is from {flown.start:.2f} s to {end:.2f} s of the log, which ends at {last:.2f} s."
    if outliers:
        yield f"Left out {outliers} samples that jump, or that repeat the last position in flight."
    if bridged := flown.recording.channels["bridged"].any(axis=1).sum():
        yield f"For {bridged * CONTROL_PERIOD:.2f} s of the flight a drone has no samples, and its curve is continued."
    if flown.noise >= 5e-4:
        yield f"Smoothed out noise of about {1000 * flown.noise:.0f} mm."


def _caveats(log: LogContext, flown: LoggedFlight) -> Iterator[str]:
    """Yield a warning for each property of the log that may make the metrics unreliable."""
    recording, course = flown.recording, log.scenario.course
    metrics, radius = recording.metrics, log.scenario.rules.arrival_radius
    if log.geodetic_origin is not None and not log.options.origin:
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
    if clocks := clock_offset_advice(log):
        yield f"The drones do not leave the start together. {clocks}"
    if (rate := min(1 / sample_interval(track.times) for track in log.tracks)) < 0.99 * LOW_RATE:
        yield f"At {rate:.2g} Hz the errors depend on the curve between the samples. Log at 10 Hz or more."
    if flown.noise > max(metrics["path_error_mean"] / 2, 1e-3):
        yield (
            f"The log's noise, about {flown.noise:.2g} m, is not small beside the errors. Part of them may be noise, "
            "and quick ones are smoothed away."
        )
    on_lanes = np.stack([course.lane(drone, along) for drone, along in enumerate(recording.progress.T)], axis=1)
    offset = float(np.linalg.norm(np.median((recording.state[..., POSITION] - on_lanes).mean(axis=0), axis=0)))
    if metrics["success"] and offset > max(0.8 * metrics["path_error_mean"], radius / 8):
        yield f"The team is {offset:.2f} m to one side of its lanes throughout. Check the log's origin (--origin)."
