"""Splitting a text table into cells, and parsing its numbers with either decimal mark and with digit grouping."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import InputError
from .columns import names_a_position

MAX_LINES = 200_000
MAX_COLUMNS = 200
MAX_CELLS = 1_200_000
TOO_MANY_CELLS = f"has more cells than the limit of {MAX_CELLS:,}. Keep only the columns of the path."
BLANK = ' \t,;|"'  # a line with only these characters counts as empty
HEADER_LINES = 1000  # the number of lines that are searched for a header
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# But not spreadsheet errors like #N/A.
COMMENT = re.compile(r"\s*(?!#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!))(#|%|//)+")
NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
LIST_MARK = "\ue000"  # precedes each entry of a cell that held a list; see `pack_lists` in logs/formats/blocks.py
# A comment line or a quoted cell, which may span lines.
_QUOTED = re.compile(r'^ *(?:#|%|//).*|(?<![^,;\t| \n])"(?:[^"]++|"")*+"(?![^,;\t| \n])', re.MULTILINE)
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


class Line(NamedTuple):
    """The cells of one line of a file, with its line number (from 1)."""

    number: int
    cells: list[str]


class Cells(NamedTuple):
    """A text table split into its rows of data and the lines above them."""

    above: list[Line]  # titles, comments and the header
    rows: list[Line]
    separator: str | None  # None for runs of spaces


def _separator(lines: list[str]) -> str | None:
    """Detect the separator, or return None for runs of spaces.

    Only the last lines that are mostly digits are examined, so that titles and headers cannot mislead.
    """
    rows = [
        line
        for line in lines[-50:]
        if not COMMENT.match(line) and sum(map(str.isdigit, line)) >= max(2, sum(map(str.isalpha, line)) / 2)
    ]
    sample = [re.sub(r'"[^"]*"', "0", line).partition("#")[0].strip() for line in rows or lines[-50:]]
    for separator in ";\t|":
        if sum(separator in line for line in sample) > len(sample) / 2:
            return separator
    spaced = sum(bool(re.search(r"\d +[-+.\d]", line)) and not re.search(r", | ,|,\d*,", line) for line in sample)
    return "," if sum("," in line for line in sample) > len(sample) / 2 and spaced <= len(sample) / 2 else None


def split_line(line: str, separator: str | None) -> list[str]:
    """Split a line into stripped cells, respecting quotes. Empty cells at the end are dropped."""
    if separator is None:
        line = re.sub(r"(?<!\s)\s++([\[(])", r"\1", line)
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', line) if '"' in line else []
        cells = [cell.strip('"') for cell in (cells if len(cells) > 1 else line.split())]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def records(text: str) -> Iterator[tuple[int, str]]:
    """Yield `(line number, line)`. Lines that one quoted cell spans are joined, and get the number of the first."""
    lines = text.split("\n")
    if any(line.count('"') % 2 for line in lines):
        if text.count('"') > 2 * MAX_CELLS:
            raise InputError(TOO_MANY_CELLS)
        lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n")
    number = 1
    for line in lines:
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def strip_comment(line: str) -> str:
    """Return the line without a trailing " # comment". A # inside quotes is kept."""
    if '"' in line and " # " in line:
        return line[: len(re.sub(r'"[^"]*"', lambda cell: "0" * len(cell[0]), line).partition(" # ")[0])]
    return line.partition(" # ")[0]


def ascii_punctuation(text: str) -> str:
    """Return the text with typographic minus signs, spaces and apostrophes replaced by their ASCII forms."""
    return text if text.isascii() else text.translate(_SPELLINGS)


def split_table(text: str, most_rows: int, most_columns: int = MAX_COLUMNS) -> Cells:
    """Split text into rows of data and the lines above them. Raise InputError if it has no data or is too large."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more lines than the limit of {MAX_LINES:,}. Keep every n-th point.")
    numbered = [(number, line) for number, line in records(ascii_punctuation(text)) if line.strip(BLANK)]
    if len(numbered) > most_rows + 1000:
        raise InputError(f"has {len(numbered):,} rows, and the limit is {most_rows:,}. Keep every n-th point.")
    for number, line in numbered:
        if len(line) > 50 * most_columns:
            raise InputError(f"line {number} is longer than the limit of {50 * most_columns:,} characters.")
    separator = _separator([line for _, line in numbered])
    if sum(len(line.split(separator)) for _, line in numbered) > MAX_CELLS:
        raise InputError(TOO_MANY_CELLS)
    above: list[Line] = []
    rows: list[Line] = []
    header_width = 0  # the number of columns in the header, once one has been seen
    for number, line in numbered:
        comment = COMMENT.match(line)
        cells = split_line(line[comment.end() :] if comment else strip_comment(line), separator)
        if len(cells) > most_columns:
            raise InputError(
                f"line {number} has more columns than the limit of {most_columns}. Keep those of the path."
            )
        if not comment and (rows or _is_data(cells, header_width)):
            rows.append(Line(number, cells))
        elif not rows:
            above.append(Line(number, cells))
            header_width = len(cells) if len(above) <= HEADER_LINES and names_a_position(cells) else header_width
    if len(rows) > most_rows:
        raise InputError(f"has {len(rows):,} rows, and the limit is {most_rows:,}. Keep every n-th point.")
    if not rows:
        raise InputError("holds no rows of numbers. A path file has a point on each line, such as 0, 0, 10.")
    if SUMMARY.fullmatch(rows[-1].cells[0] if rows[-1].cells else ""):
        raise InputError(f"line {rows[-1].number} is a row of totals, not a point. Remove it.")
    return Cells(above, rows, separator)


def _is_data(cells: list[str], header_width: int) -> bool:
    """Return whether a line is the first row of data.

    `header_width` is the header's number of columns, or 0 if no header was seen. A row with a typing mistake counts as
    data too, so that it is reported instead of being skipped as a title.
    """
    if len(cells) > 1 and any(cell.startswith(LIST_MARK) for cell in cells):
        # But not a line such as "origin: [0, 0, 1]".
        return len(cells) > 2 or not re.fullmatch(r"[A-Za-z_ ]{5,}[:=]?", cells[0])
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    if 1 < len(cells) <= header_width and numbers >= (1 if len(cells) == header_width else 2):
        return True
    return len(cells) > 1 and 2 * numbers >= len(cells) and (numbers > 1 or any(map(str.isdigit, cells[0][:2])))


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str | None) -> str:
    """Detect the decimal mark, "." or ",", from `(line number, cell)` pairs.

    Raises InputError if the only evidence is a number such as 1,234, in which the mark could also group thousands.
    """
    unsure: tuple[int, str] | None = None
    for number, cell in cells:
        if "." in cell and "," in cell:
            return "." if cell.rfind(".") > cell.rfind(",") else ","
        for mark, other in (".,", ",."):
            if cell.count(mark) > 1:
                return other
            if mark in cell:
                grouped = re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell)
                if not grouped or (mark == "." and separator != ";"):
                    return mark
                unsure = unsure or (number, cell)
    if unsure:
        raise InputError(
            f"line {unsure[0]}: in '{unsure[1]}' the mark could be a decimal point or could group thousands. "
            "Set path.decimal to '.' or ','."
        )
    return "."


_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")
}


def to_number(cell: str, mark: str, line: int) -> float:
    """Parse a cell as a finite number with the decimal mark `mark`. `line` is the line number for the error message."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    if not (_PLAIN[mark].fullmatch(cell) and math.isfinite(value := float(cell.replace(",", ".")))):
        raise InputError(
            f"line {line}: {cell[:40]!r} is not a finite number with the decimal mark '{mark}'. Mend that row."
        )
    return value
