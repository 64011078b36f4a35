"""Splitting a log's table into cells one block of text at a time, so that time and memory grow linearly with its size.

A cell may hold a list such as "[0.0, 0.5, 1.0]", as Python, NumPy and pandas write them. `pack_lists` rewrites such
cells before the lines are split, and `Block` then presents each entry of the list as a column.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...files.errors import InputError
from ...files.path_formats.cells import (
    BLANK,
    COMMENT,
    LIST_MARK,
    SUMMARY,
    decimal_mark,
    records,
    split_line,
    strip_comment,
    to_number,
)
from ...files.path_formats.points import Array

# Cells that hold lists

_NUMBERS = r"[-+.\d\s,;eEnNaAiIfFoul]*+"  # with the letters of nan, inf, None and null
_FLAT = rf"(?:\[{_NUMBERS}\]|\({_NUMBERS}\))"
# Matches a whole cell that is a list or a list of lists, but not the index in a title such as position[0].
_CELL = re.compile(rf'(?<![^\s,;|])("?)({_FLAT}|[\[(]\s*+(?:{_FLAT}[\s,;]*+)++[\])])\1(?![^\s,;|])')
_WRAPPERS = re.compile(r"(?:np\.float\d\d|array|tensor)\(([^()]*?)(?:,\s*dtype=[\w.]+)?\)")
_PUNCTUATION = str.maketrans("[](),;", "      ")


def pack_lists(text: str) -> str:
    """Rewrite each list as one cell that contains no separators, with the character `LIST_MARK` before each entry."""
    if "[" not in text and "(" not in text:
        return text
    if "np.float" in text or "array(" in text or "tensor(" in text:
        text = _WRAPPERS.sub(r"\1", text)
    return _CELL.sub(_packed, text)


def _packed(cell: re.Match[str]) -> str:
    """Return the packed form of one matched list. Its line breaks are kept, so that line numbers stay correct."""
    entries = cell[2].translate(_PUNCTUATION).split()
    # Not a list, or a list with decimal commas.
    if len(entries) == 1 or (entries and cell[2].count(";") and cell[2].count(",")):
        return cell[0]
    packed = LIST_MARK + LIST_MARK.join(entries) if entries else '""'
    return f'"{packed}{chr(10) * breaks}"' if entries and (breaks := cell[2].count("\n")) else packed


def entry_titles(title: str, entries: int) -> list[str]:
    """Return a title for each entry of a column of lists.

    A list of three called `p` becomes `p_x`, `p_y` and `p_z`. A whole team's positions become `0_x`, `0_y`, `0_z`,
    `1_x` and so on. Any other list becomes `name[0]`, `name[1]` and so on.
    """
    name, bracket, unit = re.match(r"([^\[(]*)([\[(]?)(.*)", title, re.DOTALL).groups()  # type: ignore[union-attr]
    name, unit = name.strip(), bracket + unit
    if entries == 1:
        return [title]
    if entries == 3:
        return [f"{name}_{axis}{unit}".lstrip("_") for axis in "xyz"]
    if entries % 3 == 0 and re.fullmatch(r"p|pos|positions?|points|xyz", name, re.IGNORECASE):
        return [f"{drone}_{axis}{unit}" for drone in range(entries // 3) for axis in "xyz"]
    return [f"{name}[{index}]" for index in range(entries)]


def unpacked_titles(titles: Sequence[str], entries: Sequence[int]) -> list[str]:
    """Return the header with each column of lists expanded into as many titles as `entries` gives for that column."""
    return [each for title, count in zip(titles, entries, strict=True) for each in entry_titles(title, count)]


# Splitting blocks of text into cells

MISSING = re.compile(r"|-+|[-+]?(nan(\(ind\))?|inf(inity)?)|#?n/?a|nat|null|none", re.IGNORECASE)


class Dialect(NamedTuple):
    """How to split the lines of a table into cells."""

    first: int  # the line number of the first row of data
    separator: str | None  # None for runs of spaces
    header: list[str] | None  # skipped if it occurs again, as it does in concatenated files
    # A row with fewer cells counts as empty, because with spaces as separators we cannot tell which cell is missing.
    min_cells: int
    entries: list[int]  # the number of values in a cell of each column: more than 1 for lists


class Block:
    """Consecutive rows of a table, with their line numbers. A column of lists counts as one column for each entry."""

    def __init__(self, lines: Sequence[int], rows: list[list[str]], dialect: Dialect) -> None:
        width = len(dialect.entries)
        if set(map(len, rows)) - {width}:
            for index, row in enumerate(rows):
                if (
                    len(row) > width
                    and (count := len(np.trim_zeros([bool(cell.strip()) for cell in row], "b"))) > width
                ):
                    raise InputError(f"line {lines[index]} has {count} columns, where {width} are expected. Mend it.")
                if len(row) < width:
                    rows[index] = [""] * width if len(row) < dialect.min_cells else row + [""] * (width - len(row))
        if rows and SUMMARY.fullmatch(rows[-1][0].strip()):
            raise InputError(f"line {lines[-1]} is a row of totals, not a point. Remove it.")
        self.lines, self._rows, self._dialect = lines, rows, dialect
        self._places = [
            (column_index, entry) for column_index, count in enumerate(dialect.entries) for entry in range(count)
        ]
        self._lists: dict[int, list[str]] = {}

    def cells(self, column: int) -> list[str]:
        """Return the cells of a column. They may have surrounding spaces."""
        column_index, entry = self._places[column]
        if (count := self._dialect.entries[column_index]) == 1:
            return [row[column_index] for row in self._rows]
        if column_index not in self._lists:
            packed = [row[column_index].strip() for row in self._rows]
            for index, cell in enumerate(packed):
                if cell.count(LIST_MARK) != count:
                    if not MISSING.fullmatch(cell):
                        shown = f"[{cell[1:].replace(LIST_MARK, ', ')}]" if cell.startswith(LIST_MARK) else cell
                        raise InputError(
                            f"line {self.lines[index]}: {shown[:60]!r} is not a list of {count} numbers. Mend that row."
                        )
                    packed[index] = LIST_MARK * count
            self._lists[column_index] = "".join(packed).split(LIST_MARK)[1:]
        return self._lists[column_index][entry::count]

    def present(self, column: int) -> list[tuple[int, str | None]]:
        """Return a column as `(line number, cell)` pairs, with None for a missing value."""
        cells = zip(self.lines, map(str.strip, self.cells(column)), strict=True)
        return [(line, None if MISSING.fullmatch(cell) else cell) for line, cell in cells]


def split_blocks(texts: Iterable[str], dialect: Dialect) -> Iterator[Block]:
    """Yield a `Block` for each of the consecutive pieces of a file's text. Each piece must end at the end of a line."""
    before = 0  # the number of lines in earlier blocks
    for text in texts:
        lines, rows = _split(text, dialect, before)
        before += text.count("\n")
        yield Block(lines, rows, dialect)


def _split(text: str, dialect: Dialect, before: int) -> tuple[list[int], list[list[str]]]:
    """Return the line numbers and cells of the data rows in `text`, skipping comments, blanks and repeated headers.

    `before` is the number of lines in the file before `text`.
    """
    separator, title = dialect.separator, next(filter(None, dialect.header or ()), "\0")
    quoted = '"' in text
    numbered = records(text) if quoted else enumerate(text.split("\n"), 1)
    kept = [(before + at, line) for at, line in numbered if before + at >= dialect.first and line.strip(BLANK)]
    if quoted or any(mark in text for mark in ("#", "%", "//", "[", "(")):
        kept = [(at, strip_comment(line)) for at, line in kept if not COMMENT.match(line)]
        try:
            rows = [split_line(line, separator) for _, line in kept]
        except csv.Error as error:
            raise InputError(f"has a row that cannot be split into cells: {error}.") from None
    else:
        rows = [line.split(separator) for _, line in kept]
    lines = [at for at, _ in kept]
    if title in text:
        own = [title not in line or split_line(line, separator) != dialect.header for _, line in kept]
        lines, rows = ([each for each, holds in zip(part, own, strict=True) if holds] for part in (lines, rows))  # type: ignore[assignment]
    return lines, rows


class NumberParser:
    """A parser of numeric columns that remembers the decimal mark detected in earlier blocks."""

    def __init__(self, mark: str | None, separator: str | None) -> None:
        self._given, self._separator = mark, separator
        self._marks: dict[tuple[int, ...], str] = {}

    def read(self, block: Block, columns: Sequence[int], hints: Sequence[int] = ()) -> Array:
        """Return the values as (rows, columns), with NaN for missing values.

        The columns in `hints` are used to detect the decimal mark if `columns` alone do not show it.
        """
        mark = self._given or self._marks.get(tuple(columns))
        if mark is None:
            marked = (
                (line, cell.strip())
                for column in (*columns, *hints)
                for line, cell in zip(block.lines, block.cells(column), strict=True)
                if "." in cell or "," in cell
            )
            if first := next(marked, None):
                mark = self._marks[tuple(columns)] = decimal_mark(itertools.chain([first], marked), self._separator)
        return np.column_stack([_numbers(block, column, mark or ".") for column in columns])


def _numbers(block: Block, column: int, mark: str) -> Array:
    """Parse one column, with NaN for missing values."""
    cells = block.cells(column)
    joined = "\n".join(cells)
    # For a plain number, `float` gives the same result as `to_number` and is much faster. Only the cells on which it
    # fails go through `to_number`.
    if "_" in joined or (mark == "," and "." in joined):
        values = np.full(len(cells), np.nan)
    else:
        plain = joined.replace(",", ".").split("\n") if mark == "," and cells else cells
        try:
            values = np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            values = np.fromiter(map(_float_or_nan, plain), float, len(cells))
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[index].strip()
        values[index] = np.nan if MISSING.fullmatch(cell) else to_number(cell, mark, block.lines[index])
    return values


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
