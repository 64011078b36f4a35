"""Reading the estimated flight path from a PX4 log (ULog, `.ulg`), through pyulog."""

import contextlib
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..storage import check_size
from .points import MAX_POINTS, Array, Frame, ParsedPath, to_enu
from .px4 import geodetic_to_local, local_to_geodetic

MAGIC = b"ULog\x01\x125"
MAX_BYTES = 2**30
POSITION, ATTITUDE, GNSS = "vehicle_local_position", "vehicle_attitude", ("vehicle_gps_position", "sensor_gps")
PATH_RATE = 10.0  # Hz: a path takes its points from a log at most this often
LONGEST_ATTITUDE_GAP = 0.25  # s


class LoggedPath(NamedTuple):
    """The samples of a PX4 log at which the estimator had a valid position."""

    times: Array  # s: UTC if `has_utc`, and otherwise since the autopilot started
    has_utc: bool
    points: Array  # (samples, 3) north, east and down in the local frame (m)
    attitudes: Array | None  # (samples, 4) wxyz, from forward, right, down to that frame; NaN where none was logged
    reference: Array | None  # the latitude, longitude and altitude of the local frame's origin, if it is known


def is_ulog(path: Path) -> bool:
    """Return whether a file begins as a ULog does, whatever its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def read_ulog(path: Path) -> LoggedPath:
    """Read a ULog. Error messages omit the file's name, which the caller adds."""
    topics = _topics(path)
    if POSITION not in topics:
        raise InputError(f"is a PX4 log without the topic {POSITION}, or is damaged. Give a log of a whole flight.")
    try:
        return _logged_path(topics)
    except KeyError as error:
        raise InputError(f"is a PX4 log whose topics lack the field {error}. Export the positions as CSV.") from None


def read_ulog_path(path: Path, frame: Frame | None) -> ParsedPath:
    """Read a ULog as a path: in its local frame, or with `frame` "wgs84" from its latitudes and longitudes."""
    if frame == "enu":
        raise InputError("is a PX4 log, which holds north, east and down, but path.frame is enu. Remove that.")
    log = read_ulog(path)
    _, first = np.unique(np.floor((log.times - log.times[0]) * PATH_RATE + 1e-6), return_index=True)
    if len(first) > MAX_POINTS:
        raise InputError(f"has {len(first):,} points at {PATH_RATE:g} Hz, and the limit is {MAX_POINTS:,}.")
    points = log.points[first]
    if frame == "wgs84":
        points = local_to_geodetic(points, known_reference(log.reference, "path.frame"))
    return ParsedPath(to_enu(points, frame or "ned"), f"{len(points)} points from {POSITION}", frame or "ned")


def known_reference(reference: Array | None, option: str) -> Array:
    """Return a log's `reference`, or raise if it has none. `option` is the one with which the user asked for it."""
    if reference is None:
        raise InputError(f"is a PX4 log with no latitude and longitude. Leave out {option}.")
    return reference


def _topics(path: Path) -> dict[str, dict[str, Any]]:
    """Return the fields of the first instance of each topic that is used here."""
    try:
        from pyulog import ULog
    except ImportError:
        raise InputError(
            'is a PX4 log, which needs pyulog. In a checkout of ffmpcc, run: pip install ".[px4]"'
        ) from None
    check_size(path, MAX_BYTES, "Cut it with pyulog.")
    try:
        with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):  # pyulog prints its warnings
            log = ULog(file, [POSITION, ATTITUDE, *GNSS])
    except Exception as error:  # a damaged file raises errors of many kinds
        raise InputError(f"is a PX4 log that is damaged ({str(error)[:100]}).") from None
    return {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}


def _logged_path(topics: dict[str, dict[str, Any]]) -> LoggedPath:
    local = topics[POSITION]
    points = np.column_stack([local[axis] for axis in "xyz"]).astype(float)
    valid = (local["xy_valid"] != 0) & (local["z_valid"] != 0) & np.isfinite(points).all(axis=1)
    if not valid.any():
        raise InputError(f"is a PX4 log with no valid position: in {POSITION}, xy_valid or z_valid is always false.")
    times, points = _sample_times(local)[valid], points[valid]
    references = np.column_stack([local[f"ref_{name}"] for name in ("lat", "lon", "alt")])[valid]
    placed = (local["xy_global"][valid] != 0) & np.isfinite(references).all(axis=1)
    reference = references[placed][-1] if placed.any() else None
    # If the origin was moved during the log, the earlier samples are shifted into the last frame.
    if reference is not None and (moved := placed & (references != reference).any(axis=1)).any():
        points[moved] = geodetic_to_local(local_to_geodetic(points[moved], references[moved]), reference)
    attitudes = _attitudes_at(times, topics[ATTITUDE]) if ATTITUDE in topics else None
    offset = _utc_offset(topics)
    return LoggedPath(times + (offset or 0.0), offset is not None, points, attitudes, reference)


def _sample_times(topic: dict[str, Any]) -> Array:
    """Return the times (s) that a topic's samples describe. Old logs have only the times of their publication."""
    stamps = topic.get("timestamp_sample", topic["timestamp"])
    return np.asarray(np.where(stamps > 0, stamps, topic["timestamp"]) / 1e6)


def _attitudes_at(times: Array, topic: dict[str, Any]) -> Array:
    """Return the logged quaternion that is nearest to each of the `times`, or NaN if none is near."""
    stamps = _sample_times(topic)
    nearest = np.rint(np.interp(times, stamps, np.arange(len(stamps)))).astype(int)
    attitudes: Array = np.column_stack([topic[f"q[{index}]"] for index in range(4)]).astype(float)[nearest]
    attitudes[np.abs(stamps[nearest] - times) > LONGEST_ATTITUDE_GAP] = np.nan
    return attitudes


def _utc_offset(topics: dict[str, dict[str, Any]]) -> float | None:
    """Return UTC minus the autopilot's clock (s), or None if no GNSS receiver has given the time."""
    for gnss in (topics[name] for name in GNSS if name in topics):
        if (timed := gnss["time_utc_usec"] > 0).any():
            received = gnss["timestamp"].astype(float) + gnss.get("timestamp_time_relative", 0)
            return float(np.median((gnss["time_utc_usec"] - received)[timed]) / 1e6)
    return None
