"""Finding a log's time columns, and parsing time stamps that are written as dates or times of day."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ...files.errors import InputError
from ...files.path_formats.points import Array

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
DAY = 86_400
_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|millisecs?|milliseconds?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanosecs?|nanoseconds?",
}
_CLOCKS = "gps|utc|unix|epoch|iso|elapsed|boot|ros|sim|log|flight|local"
_TITLE = re.compile(
    rf"(?P<header>(field|msg)?header)?({_CLOCKS})?(t|time|timestamp|stamp|datetime|elapsed)?({_CLOCKS})?(in)?"
    f"({'|'.join(f'(?P<{unit}>{words})' for unit, words in _UNITS.items())})?"
)
_DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
_SPACED = re.compile(rf"({_DATE}),? +(\d\d?:\d\d:[\d.]+)(?: ?([AP]M|UTC|Z|[-+]\d\d:?\d\d)\b(?![.]))?", re.IGNORECASE)
_CLOCK = re.compile(rf"(?:{_DATE}T)?(?:(\d+):)?(\d\d?):(\d\d?(?:[.,]\d+)?) ?([AP]M)?(?:Z|UTC)?", re.IGNORECASE)


def time_columns(titles: Sequence[str]) -> list[tuple[int, str | None]]:
    """Return `(column index, unit or None)` for each title that names a time, with the preferred column first."""
    found = []
    for index, title in enumerate(titles):
        word = re.sub(r"[\W_]", "", title.lower())
        if (match := _TITLE.fullmatch(word)) and word not in ("", "s", "in", "gps", "log", "flight", "local", "sim"):
            unit = next((unit for unit in _UNITS if match[unit]), None)
            # ROS header stamps come first: they are the time of measurement.
            found.append((not match["header"], index, unit))
    return [(index, unit) for _, index, unit in sorted(found)]


def join_dates(text: str) -> str:
    """Remove the spaces inside each date and time in `text`, which would otherwise be taken for separators."""
    return _SPACED.sub(lambda match: f"{match[1]}T{match[2]}{match[3] or ''}", text) if ":" in text else text


def read_clock_times(cells: Sequence[tuple[int, str | None]]) -> Array:
    """Convert `(line number, cell)` pairs that hold ISO 8601 or a time of day to seconds. None becomes NaN.

    A date in any other form is ignored, because either the day or the month could come first.
    """
    return unwrap_midnight(clock_times(cells))


def clock_times(cells: Sequence[tuple[int, str | None]]) -> Array:
    """Convert cells like `read_clock_times`, but without correcting for midnight, which needs the whole log."""
    return np.array([np.nan if cell is None else _seconds(cell, line) for line, cell in cells], float)


def unwrap_midnight(times: Array) -> Array:
    """Add a day to the times of day after midnight, if the log crosses midnight. The array is changed in place."""
    known = times[np.isfinite(times)]
    if known.size and known.max() < DAY and np.ptp(known) > DAY / 2:  # over midnight
        times[times < DAY / 2] += DAY
    return times


def _seconds(cell: str, line: int) -> float:
    """Return an ISO 8601 time as seconds since 1970, or a time of day as seconds since midnight."""
    try:
        moment = datetime.fromisoformat(cell.upper().replace("UTC", "Z"))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        if not (match := _CLOCK.fullmatch(cell)):
            raise InputError(
                f"line {line}: {cell[:40]!r} is not a time. Give a number, or ISO 8601 as in 2025-06-01T12:00:00.25Z."
            ) from None
    hours = int(match[1] or 0)
    if match[4]:
        hours = hours % 12 + 12 * (match[4].upper() == "PM")
    return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))
