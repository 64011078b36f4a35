"""Cells of a log that hold a list, such as "[0.0, 0.5, 1.0]", as Python, NumPy and pandas write them."""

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
    LIST,
    SUMMARY,
    decimal_mark,
    records,
    split_line,
    to_number,
    without_remark,
)
from ...files.path_formats.points import Array

_NUMBERS = r"[-+.\d\s,;eEnNaAiIfFoul]*+"  # with the letters of nan, inf, None and null
_FLAT = rf"(?:\[{_NUMBERS}\]|\({_NUMBERS}\))"
# A whole cell: a list, or a list of lists. The index in a title such as position[0] is no cell.
_CELL = re.compile(rf'(?<![^\s,;|])("?)({_FLAT}|[\[(]\s*+(?:{_FLAT}[\s,;]*+)++[\])])\1(?![^\s,;|])')
_WRAPPERS = re.compile(r"(?:np\.float\d\d|array|tensor)\(([^()]*?)(?:,\s*dtype=[\w.]+)?\)")
_PUNCTUATION = str.maketrans("[](),;", "      ")


def pack_lists(text: str) -> str:
    """Rewrite each list as one cell without separators, in which `LIST` stands before each entry."""
    if "[" not in text and "(" not in text:
        return text
    if "np.float" in text or "array(" in text or "tensor(" in text:
        text = _WRAPPERS.sub(r"\1", text)
    return _CELL.sub(_packed, text)


def _packed(cell: re.Match[str]) -> str:
    entries = cell[2].translate(_PUNCTUATION).split()
    if len(entries) == 1 or (entries and cell[2].count(";") and cell[2].count(",")):  # a unit, or decimal commas
        return cell[0]
    packed = LIST + LIST.join(entries) if entries else '""'
    return f'"{packed}{chr(10) * breaks}"' if entries and (breaks := cell[2].count("\n")) else packed


def entry_titles(title: str, entries: int) -> list[str]:
    """The titles of a column's entries: `p_x`, `p_y` and `p_z` for a point, and numbered points for a team's."""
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
    return [each for title, count in zip(titles, entries, strict=True) for each in entry_titles(title, count)]


# A log's table, read a block of text at a time so that time and memory are linear in its size.

MISSING = re.compile(r"|-+|[-+]?(nan(\(ind\))?|inf(inity)?)|#?n/?a|nat|null|none", re.IGNORECASE)


class Shape(NamedTuple):
    """How a table's lines become cells."""

    first: int  # the number of the line with the first row
    separator: str | None  # None for runs of spaces
    header: list[str] | None  # files that were joined repeat it
    fewest: int  # cells in a row. With spaces for separators, nothing shows which cell a shorter row lacks.
    entries: list[int]  # in each column's cells: more than 1 where they are lists


class Block:
    """Some rows of a table. A column of lists counts as one column for each entry."""

    def __init__(self, lines: Sequence[int], rows: list[list[str]], shape: Shape) -> None:
        width = len(shape.entries)
        if set(map(len, rows)) - {width}:
            for index, row in enumerate(rows):
                if (
                    len(row) > width
                    and (count := len(np.trim_zeros([bool(cell.strip()) for cell in row], "b"))) > width
                ):
                    raise InputError(f"line {lines[index]} has {count} columns, where {width} are expected. Mend it.")
                if len(row) < width:
                    rows[index] = [""] * width if len(row) < shape.fewest else row + [""] * (width - len(row))
        if rows and SUMMARY.fullmatch(rows[-1][0].strip()):
            raise InputError(f"line {lines[-1]} is a row of totals, not a point. Remove it.")
        self.lines, self._rows, self._shape = lines, rows, shape
        self._places = [(place, entry) for place, count in enumerate(shape.entries) for entry in range(count)]
        self._lists: dict[int, list[str]] = {}

    def cells(self, column: int) -> list[str]:
        """A column's cells, which may have spaces around them."""
        place, entry = self._places[column]
        if (count := self._shape.entries[place]) == 1:
            return [row[place] for row in self._rows]
        if place not in self._lists:
            packed = [row[place].strip() for row in self._rows]
            for index, cell in enumerate(packed):
                if cell.count(LIST) != count:
                    if not MISSING.fullmatch(cell):
                        shown = f"[{cell[1:].replace(LIST, ', ')}]" if cell.startswith(LIST) else cell
                        raise InputError(
                            f"line {self.lines[index]}: {shown[:60]!r} is not a list of {count} numbers. Mend that row."
                        )
                    packed[index] = LIST * count
            self._lists[place] = "".join(packed).split(LIST)[1:]
        return self._lists[place][entry::count]

    def present(self, column: int) -> list[tuple[int, str | None]]:
        """A column as (line, cell) pairs, with None where a value is missing."""
        cells = zip(self.lines, map(str.strip, self.cells(column)), strict=True)
        return [(line, None if MISSING.fullmatch(cell) else cell) for line, cell in cells]


def split_blocks(texts: Iterable[str], shape: Shape) -> Iterator[Block]:
    """The rows of consecutive texts, each of which ends with a line."""
    before = 0  # lines
    for text in texts:
        lines, rows = _split(text, shape, before)
        before += text.count("\n")
        yield Block(lines, rows, shape)


def _split(text: str, shape: Shape, before: int) -> tuple[list[int], list[list[str]]]:
    separator, title = shape.separator, next(filter(None, shape.header or ()), "\0")
    quoted = '"' in text
    numbered = records(text) if quoted else enumerate(text.split("\n"), 1)
    kept = [(before + at, line) for at, line in numbered if before + at >= shape.first and line.strip(BLANK)]
    if quoted or any(mark in text for mark in ("#", "%", "//", "[", "(")):
        kept = [(at, without_remark(line)) for at, line in kept if not COMMENT.match(line)]
        try:
            rows = [split_line(line, separator) for _, line in kept]
        except csv.Error as error:
            raise InputError(f"has a row that cannot be split into cells: {error}.") from None
    else:
        rows = [line.split(separator) for _, line in kept]
    lines = [at for at, _ in kept]
    if title in text:
        own = [title not in line or split_line(line, separator) != shape.header for _, line in kept]
        lines, rows = ([each for each, holds in zip(part, own, strict=True) if holds] for part in (lines, rows))  # type: ignore[assignment]
    return lines, rows


class Numbers:
    """Reads columns as numbers, and remembers the decimal mark that an earlier block has shown."""

    def __init__(self, mark: str | None, separator: str | None) -> None:
        self._given, self._separator = mark, separator
        self._marks: dict[tuple[int, ...], str] = {}

    def read(self, block: Block, columns: Sequence[int], hints: Sequence[int] = ()) -> Array:
        """The values as (rows, columns), with NaN for a missing one.

        The columns `hints` settle the decimal mark where these alone do not.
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
    cells = block.cells(column)
    joined = "\n".join(cells)
    # `float` reads a plain number as `to_number` does, and far sooner. The rest are left to that, cell by cell.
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
