"""Reading a log file, which is a text table, GPX or a PX4 log, into one `Track` for each drone."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...files.errors import InputError
from ...files.path_formats import px4, ulog
from ...files.path_formats.cells import ascii_punctuation
from ...files.path_formats.points import Array
from ...files.path_formats.unsupported import unsupported_format_message
from ...files.storage import check_size, read_blocks, read_text
from .blocks import MISSING, Block, NumberParser, pack_lists, split_blocks
from .layout import BodyColumns, Clock, Layout, find_layout
from .mocap import VICON_SECTION
from .timestamps import clock_times, join_dates, read_clock_times, unwrap_midnight

MAX_LOG_BYTES = 256 * 2**20
PATH_FILE_SUFFIXES = (".yaml", ".yml", ".json", ".toml", ".plan", ".waypoints")


class Track(NamedTuple):
    """One drone's logged samples. They are read in the order of the file, with NaN for missing values."""

    name: str  # the drone's id in the file, or ""
    file: str
    times: Array
    unit: str | None  # the unit of `times`, if it is known
    points: Array  # (rows, 3): metres, or latitude, longitude and height if `degrees` is true
    degrees: bool = False
    # How many of the leading axes get their direction from `frame`. The others are already east, north or up. It is 3
    # for the columns x, y, z; 2 for x, y, height; and 0 for east, north, up.
    frame_axes: int = 3
    attitudes: Array | None = None  # (rows, 4) quaternions in the order w, x, y, z
    description: str = ""  # for the user: which columns were used
    frame: str = "enu"  # the directions of x, y and z, unless the user gives a frame
    reference: Array | None = None  # of a PX4 log: the latitude, longitude and altitude of its origin, if known


def check_log_size(path: Path) -> None:
    """Raise InputError if the file is missing or too large. Only the first few bytes of the file are read."""
    try:
        if not ulog.is_ulog(path):  # its reader has a higher limit
            check_size(path, MAX_LOG_BYTES, "Keep the flight's rows, or fewer columns.")
    except InputError as error:
        raise _file_error(path, error) from None


def read_log(path: Path, titles: Sequence[str] | None, decimal: str | None, frame: str | None) -> list[Track]:
    """Return a track for each drone in the file, ordered by id, or by column if each drone has its own columns.

    `titles`, `decimal` and `frame` are the options `columns`, `decimal` and `frame` of `score_log`.
    """
    check_log_size(path)
    try:
        if ulog.is_ulog(path):
            if titles or decimal:
                raise InputError("is a PX4 log, for which --columns and --decimal have no meaning. Remove them.")
            return [_read_ulog(path, frame)]
        with contextlib.closing(read_blocks(path)) as blocks:
            first = next(blocks, "")
            start = first.lstrip()[:100]
            if path.suffix.lower() == ".gpx" or re.match(r"<(\?xml|gpx|kml|html|!DOCTYPE)", start):
                if titles or decimal or frame not in (None, "wgs84"):
                    raise InputError("is GPX, for which --columns, --decimal and --frame have no meaning. Remove them.")
                return _read_gpx(read_text(path, any_code_page=True, if_too_large="Convert it to CSV."), str(path))
            if path.suffix.lower() in PATH_FILE_SUFFIXES or re.match(r'QGC WPL|\{\s*"', start):
                raise InputError("is not a log. Give a table with a time and a position in each row, or GPX.")
            return read_log_table(itertools.chain([first], blocks), str(path), titles, decimal, frame)
    except InputError as error:
        raise _file_error(path, error) from None


def _file_error(path: Path, error: InputError) -> InputError:
    """Return the error with the file's name in front, and with better advice if the format is an unsupported one."""
    return InputError(f"{path}: {_reword_for_logs(unsupported_format_message(path) or str(error))}")


def _reword_for_logs(message: str) -> str:
    """Reword a path reader's error for `ffmpcc score`, so that it names `--columns` instead of `path.columns`."""
    message = message.replace("name the result in path.file", "score the result").replace("`frame: ned`", "--frame ned")
    message = message.replace("A path file has a point on each line, such as 0, 0, 10", "Give rows of time, x, y, z")
    message = re.sub(r"\[(\w+(?:, \w+)+)\]", lambda names: names[1].replace(" ", ""), message)
    return re.sub(r"\bpath\.(columns|decimal|frame)", r"--\1", message)


def _read_ulog(path: Path, frame: str | None) -> Track:
    """Return the track of a PX4 log in its local frame. With the `frame` "wgs84", it must know where that frame is."""
    log = ulog.read_ulog(path)
    reference = ulog.known_reference(log.reference, "--frame wgs84") if frame == "wgs84" else log.reference
    description = f"{ulog.POSITION}, on the {'GNSS receiver' if log.has_utc else 'autopilot'}'s clock"
    return Track("", str(path), log.times, "s", log.points, False, 3, log.attitudes, description, "ned", reference)


def _read_gpx(text: str, file: str) -> list[Track]:
    """Return a `Track` for each track of a GPX file, which must have times and elevations."""
    from ...files.path_formats.gpx import gpx_lines  # imported here so that other logs load no XML parser

    tracks = []
    for line in gpx_lines(text)[0]:
        if not any(line.times.values()) or max(map(len, line.points)) < 3:
            raise InputError("has a track without <time> or without <ele>. Export it again with both.")
        times = read_clock_times([(at, line.times.get(index) or None) for index, at in enumerate(line.line_numbers)])
        points = np.array([[*point, np.nan][:3] for point in line.points])
        tracks.append(Track(line.name, file, times, "s", points, True, 0, None, "time, lat, lon, ele"))
    return tracks


def read_log_table(
    texts: Iterable[str], file: str, titles: Sequence[str] | None, mark: str | None, frame: str | None
) -> list[Track]:
    """Read a table from the consecutive blocks of its text. A bad row raises before any later block is read.

    `titles`, `mark` and `frame` are the user's options `columns`, `decimal` and `frame`.
    """
    blocks: Iterator[str] = (pack_lists(join_dates(ascii_punctuation(text))) for text in texts)
    first = next(blocks)
    layout = find_layout(first, titles, mark, frame)
    blocks = itertools.chain([first], blocks)
    if layout.export and layout.export.program == "Vicon":
        blocks = _first_section(blocks, len("\n".join(first.split("\n", layout.export.lines)[:-1])))
    values = _ColumnCollector(layout, mark)
    for block in split_blocks(blocks, layout.dialect):
        values.add(block)
    tracks = [values.track(body, file) for body in layout.bodies]
    return values.by_id(tracks[0]) or tracks


def _first_section(texts: Iterable[str], header_length: int) -> Iterator[str]:
    """Yield the text of a Vicon export up to its second section, which holds other data for the same frames.

    `header_length` is the number of characters in the header, which the search for that section skips.
    """
    for index, text in enumerate(texts):
        if following := VICON_SECTION.search(text, header_length if index == 0 else 0):
            yield text[: following.start()]
            return
        yield text


class _ColumnCollector:
    """Accumulates the numbers in the columns that a layout uses, block by block, and builds tracks from them."""

    def __init__(self, layout: Layout, mark: str | None) -> None:
        self._layout, self._numbers = layout, NumberParser(mark, layout.dialect.separator)
        self._parts: dict[tuple[int, ...], list[Array]] = {}  # each block's values, by column indices
        self._written_as_clock: dict[int, bool] = {}  # whether a time column has the form hh:mm:ss, once it is known
        self._ids: list[NDArray[np.int32]] = []
        self._codes = {"": 0}  # an integer code for each drone id

    def add(self, block: Block) -> None:
        """Parse and store one block. Positions that PX4 flags as invalid become NaN."""
        read: dict[tuple[int, ...], Array] = {}
        for body in self._layout.bodies:
            indices, (time, _, nanoseconds) = tuple(body.axes.indices), body.clock
            read[indices] = self._numbers.read(block, indices)
            if (time,) not in read:
                read[time,] = self._times(block, time, indices)
            if nanoseconds:
                read[nanoseconds,] = self._numbers.read(block, [nanoseconds], indices)
            if body.attitude:
                read[tuple(body.attitude)] = self._numbers.read(block, body.attitude, indices)
        for index, least in px4.flag_columns(self._layout.px4_header or ()):
            cells = block.cells(index)
            below = {cell: px4.is_below(cell.strip(), least) for cell in set(cells)}
            read[indices][np.array([below[cell] for cell in cells], bool)] = np.nan
        if self._layout.id_column is not None:
            self._add_ids(block, self._layout.id_column, read[indices])
        for columns, values in read.items():
            self._parts.setdefault(columns, []).append(values)

    def _times(self, block: Block, column: int, hints: Sequence[int]) -> Array:
        """Parse a block's time column as (rows, 1). It may hold numbers, or dates and times of day.

        `hints` are other columns that may show the decimal mark.
        """
        if column not in self._written_as_clock and (cells := [cell for _, cell in block.present(column) if cell]):
            self._written_as_clock[column] = any(":" in cell for cell in cells)
        if self._written_as_clock.get(column):
            return clock_times(block.present(column))[:, None]
        return self._numbers.read(block, [column], hints)

    def _add_ids(self, block: Block, column: int, points: Array) -> None:
        """Store the code of each row's drone id. Raise InputError for a row that has a position but no id."""
        cells, codes = block.cells(column), {}
        for cell in set(cells):
            name = "" if MISSING.fullmatch(cell.strip()) else re.sub(r"^(\d+)[.,]0+$", r"\1", cell.strip())
            codes[cell] = self._codes.setdefault(name, len(self._codes))
        self._ids.append(np.array([codes[cell] for cell in cells], np.int32))
        if (orphans := np.flatnonzero((self._ids[-1] == 0) & np.isfinite(points).all(axis=1))).size:
            title = self._layout.titles[column]
            raise InputError(f"line {block.lines[orphans[0]]} has no '{title}'. Say whose row it is.")

    def _concatenated(self, columns: Sequence[int]) -> Array:
        """Return the values of these columns over all blocks, as (rows, columns)."""
        parts = self._parts[tuple(columns)]
        parts[:] = [np.concatenate(parts)] if len(parts) > 1 else parts
        return parts[0]

    def _times_and_unit(self, clock: Clock) -> tuple[Array, str | None]:
        """Return the times, and their unit if it is known."""
        times, export = self._concatenated([clock.column])[:, 0], self._layout.export
        if self._written_as_clock.get(clock.column):
            return unwrap_midnight(times.copy()), "s"
        if export and export.rate:
            return times / export.rate, "s"
        if clock.nanoseconds:
            fine = self._concatenated([clock.nanoseconds])[:, 0]
            if not (fine >= 1e9).any() and not (times % 1 > 0).any():
                return times + 1e-9 * fine, "s"
        return times, clock.unit

    def track(self, body: BodyColumns, file: str) -> Track:
        """Return a track with all the rows of the position, time and attitude columns that `body` names."""
        axes, points, (times, unit) = body.axes, self._concatenated(body.axes.indices), self._times_and_unit(body.clock)
        if header := self._layout.px4_header:
            if not np.isfinite(points).all(axis=1).any():
                raise px4.no_position(header)
            axes = px4.with_units(axes, np.nan_to_num(points)) if axes.frame == "wgs84" else axes
        if not np.nanmax(times, initial=-np.inf) > np.nanmin(times, initial=np.inf):
            raise InputError(
                f"has no times that change, in '{self._layout.titles[body.clock.column]}'. Pick the time and the "
                "position with --columns."
            )
        attitudes = self._concatenated(body.attitude) if body.attitude else None
        frame = self._layout.export.frame if self._layout.export else "enu"
        points, degrees = points * axes.factors, axes.frame == "wgs84"
        return Track(body.name, file, times, unit, points, degrees, body.frame_axes, attitudes, body.description, frame)

    def by_id(self, whole: Track) -> list[Track]:
        """Split a track by drone id, in natural order (`cf2` before `cf10`). With no id column the list is empty."""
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
