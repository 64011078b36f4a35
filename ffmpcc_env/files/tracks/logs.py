"""Flight logs: the tables and GPX that paths are read from, with their times and all their drones."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import check_size, read_blocks, read_text
from .log_table import Track, read_log_table
from .stamps import read_clock_times
from .unread import unread_format

__all__ = ["Track", "check_log_size", "read_log"]

MAX_LOG_BYTES = 256 * 2**20
UNTIMED = (".yaml", ".yml", ".json", ".toml", ".plan", ".waypoints")


def check_log_size(path: Path) -> None:
    """Raise if the file is missing or too large, without reading it."""
    try:
        check_size(path, MAX_LOG_BYTES, "Keep the flight's rows, or fewer columns.")
    except InputError as error:
        raise _refusal(path, error) from None


def read_log(path: Path, titles: Sequence[str] | None, decimal: str | None, frame: str | None) -> list[Track]:
    """The drones of one file, in the order of their ids, or of their columns if they stand side by side."""
    check_log_size(path)
    try:
        with contextlib.closing(read_blocks(path)) as blocks:
            first = next(blocks, "")
            start = first.lstrip()[:100]
            if path.suffix.lower() == ".gpx" or re.match(r"<(\?xml|gpx|kml|html|!DOCTYPE)", start):
                if titles or decimal or frame not in (None, "wgs84"):
                    raise InputError("is GPX, for which --columns, --decimal and --frame have no meaning. Remove them.")
                return _read_gpx(read_text(path, any_code_page=True, if_too_large="Convert it to CSV."), str(path))
            if path.suffix.lower() in UNTIMED or re.match(r'QGC WPL|\{\s*"', start):
                raise InputError("is not a log. Give a table with a time and a position in each row, or GPX.")
            return read_log_table(itertools.chain([first], blocks), str(path), titles, decimal, frame)
    except InputError as error:
        raise _refusal(path, error) from None


def _refusal(path: Path, error: InputError) -> InputError:
    return InputError(f"{path}: {_for_a_log(unread_format(path) or str(error))}")


def _for_a_log(message: str) -> str:
    """The readers' advice names a scenario's options."""
    message = message.replace("name the result in path.file", "score the result").replace("`frame: ned`", "--frame ned")
    message = message.replace("A path file has a point on each line, such as 0, 0, 10", "Give rows of time, x, y, z")
    message = re.sub(r"\[(\w+(?:, \w+)+)\]", lambda names: names[1].replace(" ", ""), message)
    return re.sub(r"\bpath\.(columns|decimal|frame)", r"--\1", message)


def _read_gpx(text: str, file: str) -> list[Track]:
    from .gpx import gpx_lines  # only this needs an XML parser

    tracks = []
    for line in gpx_lines(text)[0]:
        if not any(line.times.values()) or max(map(len, line.points)) < 3:
            raise InputError("has a track without <time> or without <ele>. Export it again with both.")
        times = read_clock_times([(at, line.times.get(index) or None) for index, at in enumerate(line.line_numbers)])
        points = np.array([[*point, np.nan][:3] for point in line.points])
        tracks.append(Track(line.name, file, times, "s", points, True, 0, None, "time, lat, lon, ele"))
    return tracks
