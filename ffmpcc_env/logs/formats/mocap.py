"""Parsing the headers of CSV files from motion-capture programs: Vicon's Tracker and Nexus, and OptiTrack's Motive."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ...files.errors import InputError
from ...files.path_formats.cells import BLANK, split_line

HEADER_LINES = 20
# Matches the line that begins a section of a Vicon export. Only the first three kinds hold positions.
VICON_SECTION = re.compile(
    r'^[" ]*(Objects|Segments|Trajectories|Devices|Joints|Model Outputs|Events)[",;\t ]*$', re.MULTILINE
)
_MOTIVE = re.compile(r'[" ]*Format Version[",;\t]')
_TITLES = re.compile(r'[" ]*Frame[" ]*([,;\t])[" ]*(Time|Sub Frame)')
MOTIVE_UNITS = {"meters": "m", "centimeters": "cm", "millimeters": "mm"}


class Export(NamedTuple):
    """The multi-row header of a motion-capture export, reduced to one title and one tracked body for each column."""

    program: str
    lines: int  # the number of lines in the header
    separator: str
    titles: list[str]  # such as "x[mm]" and "qw"; "" for a column that is not used
    owners: list[str]  # the tracked body that a column belongs to, or ""
    rate: float | None  # the frame rate (Hz), if the time column counts frames
    frame: str  # the directions of x, y and z by the program's default, such as "enu"


def read_export_header(text: str) -> Export | None:
    """Parse the header at the start of `text`. Return None if it is neither a Vicon nor a Motive export."""
    lines = text.split("\n", HEADER_LINES)[:HEADER_LINES]
    first = next((at for at, line in enumerate(lines) if _MOTIVE.match(line) or VICON_SECTION.match(line)), len(lines))
    for index, line in enumerate(lines[first:], first):
        if titled := _TITLES.match(line):
            rows = [split_line(each, titled[1]) for each in lines[first : index + 2] if each.strip(BLANK)]
            rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
            at = sum(bool(each.strip(BLANK)) for each in lines[first:index])
            if _MOTIVE.match(lines[first]):
                return Export("Motive", index + 1, titled[1], *_motive(rows[: at + 1]), None, "eus")
            return Export("Vicon", index + 2, titled[1], *_vicon(rows, at), "enu")
    return None


def _motive(rows: Sequence[list[str]]) -> tuple[list[str], list[str]]:
    """Return each column's title and the name of its tracked body, for a Motive export.

    The header's rows are: the take's settings, each column's type, its name, ids, Position or Rotation, and the axis.
    """
    settings = dict(zip(rows[0][::2], rows[0][1::2], strict=False))
    unit = MOTIVE_UNITS.get(settings.get("Length Units", "").lower())
    if len(rows) < 5 or unit is None:
        raise InputError("is a Motive export without its whole header and its Length Units. Export it again.")
    types, names, quantities, axes = rows[1], rows[2], rows[-2], rows[-1]
    tracked = "Rigid Body" if "Rigid Body" in types else "Marker"
    titles, owners = ["", "time[s]"], ["", ""]
    for kind, name, quantity, axis in list(zip(types, names, quantities, axes, strict=True))[2:]:
        title = {"Position": f"{axis.lower()}[{unit}]", "Rotation": f"q{axis.lower()}"}.get(quantity, "")
        used = kind == tracked and title and axis
        titles.append(title if used else "")
        owners.append(name if used else "")
    if not any(owners):
        raise InputError("is a Motive export without rigid bodies or markers. Export it again with its rigid bodies.")
    return titles, owners


def _vicon(rows: Sequence[list[str]], at: int) -> tuple[list[str], list[str], float]:
    """Return each column's title and tracked body, and the frame rate, of a Vicon export. Row `at` holds the axes.

    The header's rows are: the section, the frame rate, each body's name above its first column, the axes and the units.
    """
    if rows[0][0] not in ("Objects", "Segments", "Trajectories"):
        raise InputError(f"is a Vicon export that begins with {rows[0][0]}. Export only its objects or segments.")
    try:
        rate = float(rows[1][0].replace(",", "."))
    except ValueError:
        rate = math.nan
    if at != 3 or len(rows) < 5 or rows[4][0] or not 0 < rate < math.inf:
        raise InputError("is a Vicon export without its frame rate, its names or its units. Export it again.")
    titles, owners, owner = ["time[s]", ""], ["", ""], ""
    for name, axis, unit in list(zip(rows[2], rows[3], rows[4], strict=True))[2:]:
        if name:  # such as "Global Angle cf1:cf1", for the subject and its segment
            subject, _, segment = re.sub(r"^Global Angle( \(.*?\))? *", "", name).partition(":")
            owner = subject if segment in ("", subject) else f"{subject}:{segment}"
        position, rotation = re.fullmatch(r"T?([XYZ])", axis), re.fullmatch(r"R([XYZW])", axis)
        titles.append(f"{position[1].lower()}[{unit}]" if position else f"q{rotation[1].lower()}" if rotation else "")
        owners.append(owner if titles[-1] else "")
    return titles, owners, rate
