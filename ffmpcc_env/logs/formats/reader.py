"""A log's table, from its text to one track for each drone."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...files.errors import InputError
from ...files.path_formats import px4
from ...files.path_formats.cells import respelled
from ...files.path_formats.points import Array
from ...files.path_formats.unsupported import unsupported_format_message
from ...files.storage import check_size, read_blocks, read_text
from .blocks import MISSING, Block, Numbers, pack_lists, split_blocks
from .layout import Body, Clock, Layout, find_layout
from .mocap import VICON_SECTION
from .timestamps import clock_times, join_dates, past_midnight, read_clock_times


class Track(NamedTuple):
    """One drone's rows, in the order of the file. What a row lacks is NaN."""

    name: str  # its id in the file, or ""
    file: str
    times: Array
    unit: str | None  # of the times, if the file says
    points: Array  # (rows, 3) in metres, or latitude, longitude and height
    degrees: bool = False
    unnamed: int = 3  # how many of the first axes have no direction of their own. The rest are east, north and up.
    attitudes: Array | None = None  # (rows, 4), wxyz
    how: str = ""  # which columns were used
    frame: str = "enu"  # where x, y and z point, unless the user says otherwise


def read_log_table(
    texts: Iterable[str], file: str, titles: Sequence[str] | None, mark: str | None, frame: str | None
) -> list[Track]:
    """Read the consecutive blocks of a table. A bad row raises before the blocks after it are asked for."""
    blocks: Iterator[str] = (pack_lists(join_dates(respelled(text))) for text in texts)
    first = next(blocks)
    layout = find_layout(first, titles, mark, frame)
    blocks = itertools.chain([first], blocks)
    if layout.export and layout.export.program == "Vicon":
        blocks = _first_section(blocks, len("\n".join(first.split("\n", layout.export.lines)[:-1])))
    values = _Values(layout, mark)
    for block in split_blocks(blocks, layout.shape):
        values.add(block)
    tracks = [values.track(body, file) for body in layout.bodies]
    return values.by_id(tracks[0]) or tracks


def _first_section(texts: Iterable[str], header_length: int) -> Iterator[str]:
    """The text of a Vicon export up to its second section, which holds something else about the same frames."""
    for index, text in enumerate(texts):
        if following := VICON_SECTION.search(text, header_length if index == 0 else 0):
            yield text[: following.start()]
            return
        yield text


class _Values:
    """The numbers of the columns that a layout uses, collected block by block."""

    def __init__(self, layout: Layout, mark: str | None) -> None:
        self._layout, self._numbers = layout, Numbers(mark, layout.shape.separator)
        self._parts: dict[tuple[int, ...], list[Array]] = {}  # by the columns
        self._written_as_clock: dict[int, bool] = {}  # for each time column that has had a value
        self._ids: list[NDArray[np.int32]] = []
        self._codes = {"": 0}  # of the ids

    def add(self, block: Block) -> None:
        read: dict[tuple[int, ...], Array] = {}
        for body in self._layout.bodies:
            places, (time, _, nanoseconds) = tuple(body.axes.places), body.clock
            read[places] = self._numbers.read(block, places)
            if (time,) not in read:
                read[time,] = self._times(block, time, places)
            if nanoseconds:
                read[nanoseconds,] = self._numbers.read(block, [nanoseconds], places)
            if body.attitude:
                read[tuple(body.attitude)] = self._numbers.read(block, body.attitude, places)
        for place, least in px4.flag_columns(self._layout.px4_header or ()):
            cells = block.cells(place)
            below = {cell: px4.is_below(cell.strip(), least) for cell in set(cells)}
            read[places][np.array([below[cell] for cell in cells], bool)] = np.nan
        if self._layout.id_column is not None:
            self._add_ids(block, self._layout.id_column, read[places])
        for columns, values in read.items():
            self._parts.setdefault(columns, []).append(values)

    def _times(self, block: Block, column: int, hints: Sequence[int]) -> Array:
        if column not in self._written_as_clock and (cells := [cell for _, cell in block.present(column) if cell]):
            self._written_as_clock[column] = any(":" in cell for cell in cells)
        if self._written_as_clock.get(column):
            return clock_times(block.present(column))[:, None]
        return self._numbers.read(block, [column], hints)

    def _add_ids(self, block: Block, column: int, points: Array) -> None:
        cells, codes = block.cells(column), {}
        for cell in set(cells):
            name = "" if MISSING.fullmatch(cell.strip()) else re.sub(r"^(\d+)[.,]0+$", r"\1", cell.strip())
            codes[cell] = self._codes.setdefault(name, len(self._codes))
        self._ids.append(np.array([codes[cell] for cell in cells], np.int32))
        if (orphans := np.flatnonzero((self._ids[-1] == 0) & np.isfinite(points).all(axis=1))).size:
            title = self._layout.titles[column]
            raise InputError(f"line {block.lines[orphans[0]]} has no '{title}'. Say whose row it is.")

    def _whole(self, columns: Sequence[int]) -> Array:
        parts = self._parts[tuple(columns)]
        parts[:] = [np.concatenate(parts)] if len(parts) > 1 else parts
        return parts[0]

    def _seconds(self, clock: Clock) -> tuple[Array, str | None]:
        """The times, and their unit if it is known."""
        times, export = self._whole([clock.column])[:, 0], self._layout.export
        if self._written_as_clock.get(clock.column):
            return past_midnight(times.copy()), "s"
        if export and export.rate:
            return times / export.rate, "s"
        if clock.nanoseconds:
            fine = self._whole([clock.nanoseconds])[:, 0]
            if not (fine >= 1e9).any() and not (times % 1 > 0).any():
                return times + 1e-9 * fine, "s"
        return times, clock.unit

    def track(self, body: Body, file: str) -> Track:
        """All the rows of one body's columns."""
        axes, points, (times, unit) = body.axes, self._whole(body.axes.places), self._seconds(body.clock)
        if header := self._layout.px4_header:
            if not np.isfinite(points).all(axis=1).any():
                raise px4.no_position(header)
            axes = px4.with_units(axes, np.nan_to_num(points)) if axes.frame == "wgs84" else axes
        if not np.nanmax(times, initial=-np.inf) > np.nanmin(times, initial=np.inf):
            raise InputError(
                f"has no times that change, in '{self._layout.titles[body.clock.column]}'. Pick the time and the "
                "position with --columns."
            )
        attitudes = self._whole(body.attitude) if body.attitude else None
        frame = self._layout.export.frame if self._layout.export else "enu"
        points, degrees = points * axes.factors, axes.frame == "wgs84"
        return Track(body.name, file, times, unit, points, degrees, body.unnamed, attitudes, body.how, frame)

    def by_id(self, whole: Track) -> list[Track]:
        """A track for each id, in rising order, so `cf2` before `cf10`. There are none without an id column."""
        if not self._ids:
            return []
        ids = np.concatenate(self._ids)
        rows = np.split(np.argsort(ids, kind="stable"), np.cumsum(np.bincount(ids, minlength=len(self._codes))))
        tracks = []
        for name in sorted(set(self._codes) - {""}, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name)):
            own = rows[self._codes[name]]
            attitudes = None if whole.attitudes is None else whole.attitudes[own]
            tracks.append(
                whole._replace(name=name, times=whole.times[own], points=whole.points[own], attitudes=attitudes)
            )
        return tracks


# Flight logs: the tables and GPX that paths are read from, with their times and all their drones.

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
    return InputError(f"{path}: {_for_a_log(unsupported_format_message(path) or str(error))}")


def _for_a_log(message: str) -> str:
    """The readers' advice names a scenario's options."""
    message = message.replace("name the result in path.file", "score the result").replace("`frame: ned`", "--frame ned")
    message = message.replace("A path file has a point on each line, such as 0, 0, 10", "Give rows of time, x, y, z")
    message = re.sub(r"\[(\w+(?:, \w+)+)\]", lambda names: names[1].replace(" ", ""), message)
    return re.sub(r"\bpath\.(columns|decimal|frame)", r"--\1", message)


def _read_gpx(text: str, file: str) -> list[Track]:
    from ...files.path_formats.gpx import gpx_lines  # only this needs an XML parser

    tracks = []
    for line in gpx_lines(text)[0]:
        if not any(line.times.values()) or max(map(len, line.points)) < 3:
            raise InputError("has a track without <time> or without <ele>. Export it again with both.")
        times = read_clock_times([(at, line.times.get(index) or None) for index, at in enumerate(line.line_numbers)])
        points = np.array([[*point, np.nan][:3] for point in line.points])
        tracks.append(Track(line.name, file, times, "s", points, True, 0, None, "time, lat, lon, ele"))
    return tracks
