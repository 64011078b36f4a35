"""A log's table, from its text to one track for each drone."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from . import px4
from .blocks import MISSING, Block, Numbers, split_blocks
from .cells import respelled
from .lists import pack_lists
from .log_layout import Body, Clock, Layout, find_layout
from .mocap import VICON_SECTION
from .points import Array
from .stamps import clock_times, join_dates, past_midnight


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
