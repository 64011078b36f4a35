"""Detecting the layout of a log's table from its first lines: how it splits into cells, and each drone's columns.

A table in long format has one set of position columns, and may have an id column that says which drone each row belongs
to. A table in wide format has separate columns for each drone, such as `cf1_x`, `x2` or `/cf1/pose/position/x`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...files.errors import InputError
from ...files.path_formats import px4
from ...files.path_formats.cells import LIST_MARK, MAX_LINES, split_table
from ...files.path_formats.columns import (
    ANGLES,
    UNITS,
    Axes,
    Column,
    axis_names,
    find_axes,
    guess_titles,
    named_columns,
    names_a_position,
    picked_columns,
    read_title,
)
from ...files.path_formats.points import Frame
from ...files.path_formats.table import find_header
from ...files.settings import normalise_name
from .blocks import Block, Dialect, NumberParser, entry_titles, split_blocks, unpacked_titles
from .mocap import Export, read_export_header
from .timestamps import SECONDS, time_columns

HEAD_LINES = 2000  # the number of lines from which the layout is detected
MAX_LOG_COLUMNS = 5000
QUATERNION = re.compile(r"(?:q|quat|q_[a-z]+|.*(?:orientation|rotation))[._/]?([wxyz])(?: ?\[\])?")


class Clock(NamedTuple):
    """The column that holds the time stamps."""

    column: int
    unit: str | None  # if the title gives one
    nanoseconds: int | None  # the column that may hold the fraction of a second, like ROS's `nanosec`


class BodyColumns(NamedTuple):
    """The columns of one drone in a wide table, or the columns that all drones share in a long table."""

    name: str
    axes: Axes
    frame_axes: int  # see `Track.frame_axes`
    clock: Clock
    attitude: list[int] | None  # the columns of the quaternion's w, x, y and z
    description: str  # for the user: which columns are used


class Layout(NamedTuple):
    """Everything that is needed to read the rows of a log's table."""

    dialect: Dialect
    titles: list[str]
    bodies: list[BodyColumns]
    id_column: int | None = None
    px4_header: list[str] | None = None  # the normalised header, if this is a PX4 log
    export: Export | None = None  # the header, if this is a motion-capture export


def find_layout(text: str, titles: Sequence[str] | None, mark: str | None, frame: str | None) -> Layout:
    """Detect the layout from the first block of a table, to which `pack_lists` has been applied.

    `titles`, `mark` and `frame` are the user's options `columns`, `decimal` and `frame`.
    """
    text = _first_lines(text)
    if export := read_export_header(text):
        return _export_layout(export, titles, frame)
    table = split_table(text, MAX_LINES, MAX_LOG_COLUMNS)
    header = find_header(table)
    if not (header and names_a_position(header)):
        header = find_header(table, _names_a_time if LIST_MARK in text else _names_a_drones_position)
    rows = [row.cells for row in table.rows if row.cells != header]
    width = len(header) if header else int(np.median([len(row) for row in rows]) + 0.5)
    entries = [1] * width
    if LIST_MARK in text:
        entries = [
            next(filter(None, (row[at].count(LIST_MARK) for row in rows if at < len(row))), 1) for at in range(width)
        ]
    entries += [1] * (len(titles or ()) - sum(entries))
    min_cells = min(width, len(rows[0])) if table.separator is None else 0
    dialect = Dialect(table.rows[0].number, table.separator, header, min_cells, entries)
    head, numbers = next(split_blocks([text], dialect)), NumberParser(mark, dialect.separator)
    if LIST_MARK in text:
        header, titles = _expand_list_titles(header, titles, entries)

    names = axis_names("wgs84" if frame == "wgs84" else None)
    written = header or (None if titles else _guess_header(head, sum(entries), numbers, names))
    logged = [normalise_name(title).replace(" ", "_") for title in header or ()]
    if bodies := _wide_bodies(head, written, titles, frame):
        return Layout(dialect, list(written or titles or ()), bodies)
    columns = _columns(titles, written, names)
    body = _body("", columns, logged, head, frame)
    is_px4 = px4.is_local(logged) or px4.is_global(logged)
    return Layout(
        dialect, [each.title for each in columns], [body], _id_column(columns, head), logged if is_px4 else None
    )


def _names_a_time(titles: Sequence[str]) -> bool:
    return bool(time_columns(titles))


def _names_a_drones_position(titles: Sequence[str]) -> bool:
    return names_a_position(split_titles(titles)[0])


def _first_lines(text: str) -> str:
    """Return the first `HEAD_LINES` lines, or the whole text if the rows of numbers begin later than that."""
    lines = text.split("\n", HEAD_LINES)
    has_rows = sum(bool(re.match(r'[\s"]*[-+.]?\d|.*[,;\t|]\s*-?\d', line)) for line in lines[-101:-1]) > 50
    return "\n".join(lines[:-1]) if len(lines) > HEAD_LINES and has_rows else text


def _expand_list_titles(
    header: list[str] | None, titles: Sequence[str] | None, entries: Sequence[int]
) -> tuple[list[str] | None, Sequence[str] | None]:
    """Return the header and the user's titles, with each column of lists expanded into a title for each entry.

    `entries` is the number of values in a cell of each column.
    """
    counts = {normalise_name(title): count for title, count in zip(header or (), entries, strict=False)}
    if titles and set(map(normalise_name, titles)) <= set(counts):
        titles = [each for title in titles for each in entry_titles(title, counts[normalise_name(title)])]
    elif titles and len(titles) == len(entries):
        titles = unpacked_titles(titles, entries)
    return header and unpacked_titles(header, entries[: len(header)]), titles


def _export_layout(export: Export, titles: Sequence[str] | None, frame: str | None) -> Layout:
    """Return the layout of a Vicon or Motive export."""
    if titles or frame == "wgs84":
        raise InputError(
            f"is an export of {export.program}, for which {'--columns' if titles else '--frame wgs84'} has no meaning. "
            "Remove that option, and choose among its bodies with --drones."
        )
    dialect = Dialect(export.lines + 1, export.separator, None, 0, [1] * len(export.titles))
    bodies = _owned_bodies(export.titles, export.owners, Block([], [], dialect), frame)
    if not bodies:
        raise InputError(f"is an export of {export.program} without positions. Export it again with them.")
    description = f"an export of {export.program}" + (", with y up" if export.frame == "eus" and not frame else "")
    bodies = [body._replace(description=description + ", attitude" * bool(body.attitude)) for body in bodies]
    return Layout(dialect, export.titles, bodies, export=export)


def _wide_bodies(
    head: Block, header: Sequence[str] | None, titles: Sequence[str] | None, frame: str | None
) -> list[BodyColumns]:
    """Return the drones of a wide table. The list is empty if the table has plain position columns or an id column.

    A wide table has separate columns for each drone. `head` holds its first rows, and `titles` is the user's option
    `columns`.
    """
    written = list(header or ())
    if titles:
        picked = set(map(normalise_name, titles))
        if len(titles) < 7:
            return []
        picks = header and picked <= set(map(normalise_name, header))
        written = [title if normalise_name(title) in picked else "" for title in written] if picks else list(titles)
    columns = [read_title(title) for title in written]
    roles = [column.role for column in columns]
    bare, owners = split_titles(written)
    plain = [role for role, owner in zip(roles, owners, strict=True) if not owner]
    if names_a_position([title for title, role in zip(written, roles, strict=True) if role in plain]):
        return []
    bodies = _owned_bodies(bare, owners, head, frame, written)
    one_logged = len(bodies) == 1 and names_a_position(written)
    return [] if one_logged or _id_column(columns, head) is not None else bodies


def _owned_bodies(
    titles: Sequence[str],
    owners: Sequence[str],
    head: Block,
    frame: str | None,
    written: Sequence[str] | None = None,
) -> list[BodyColumns]:
    """Return a `BodyColumns` for each drone in `owners` that has position columns.

    `owners` names the drone of each column, or is "" for a shared column. `titles` has the drones' names removed,
    `written` is the original header, and `head` holds the first rows. A drone uses its own time column if it has one,
    and otherwise the shared one.
    """
    shared = {index: titles[index] for index, _ in time_columns(titles) if not owners[index]}
    indices: dict[str, dict[int, str]] = {}
    for index, owner in enumerate(owners):
        indices.setdefault(owner, {})[index] = titles[index]
    bodies = []
    for owner, own in indices.items():
        if owner and names_a_position(list(own.values())):
            own = own if time_columns(list(own.values())) else own | shared
            columns = [read_title(own[at]) if at in own else Column("", None, None) for at in range(len(titles))]
            body = _body(owner, columns, [own.get(at, "") for at in range(len(titles))], head, frame)
            used = [(written or titles)[index] for index in (body.clock.column, *body.axes.indices)]
            bodies.append(body._replace(description=", ".join(used) + ", attitude" * bool(body.attitude)))
    return bodies


def _body(name: str, columns: Sequence[Column], logged: Sequence[str], head: Block, frame: str | None) -> BodyColumns:
    """Find the position, time and attitude of the drone `name` among the columns.

    `logged` holds the columns' normalised titles, and `head` the table's first rows.
    """
    axes, frame_axes = _axes(columns, logged, frame)
    clock = _clock(columns, head)
    parts = {match[1]: index for index, title in enumerate(logged) if (match := QUATERNION.fullmatch(title))}
    attitude = [parts[part] for part in "wxyz"] if len(parts) == 4 and frame_axes == 3 else None
    said = axes._replace(frame=None) if axes.frame == "wgs84" else axes
    description = f"{columns[clock.column].title}, {said.describe([column.title for column in columns])}"
    return BodyColumns(name, axes, frame_axes, clock, attitude, description + ", attitude" * bool(attitude))


def _clock(columns: Sequence[Column], head: Block) -> Clock:
    """Return the first time column whose value changes in the first rows (`head`), or else the first time column."""
    titles = [column.title for column in columns]
    named = dict(time_columns(titles))
    picked = [index for index, column in enumerate(columns) if column.role == "picked time"]
    if not (picked or named):
        raise InputError(
            f"has no time among its columns ({', '.join(filter(None, titles))[:200]}). Pick the time and the position "
            "with --columns, such as stamp,x,y,z."
        )
    clocks = [
        Clock(index, named.get(index), index + 1 if (named.get(index), named.get(index + 1)) == ("s", "ns") else None)
        for index in picked or named
    ]

    def changes(index: int | None) -> bool:
        return index is not None and len({cell for _, cell in head.present(index)} - {None}) > 1

    return next((each for each in clocks if changes(each.column) or changes(each.nanoseconds)), clocks[0])


def _id_column(columns: Sequence[Column], head: Block) -> int | None:
    """Return the index of the column that identifies each row's drone, or None.

    An id column in which no value repeats is only a row counter, and is skipped.
    """
    indices = (index for index, column in enumerate(columns) if column.role == "id")
    return next((index for index in indices if len(set(head.cells(index))) < len(head.lines)), None)


def _guess_header(head: Block, width: int, numbers: NumberParser, names: Sequence[str]) -> list[str]:
    """Guess the titles of a log with no header: a time, an optional drone id and a point; or a time and a pose.

    `head` holds the first rows, `width` is the number of columns, and `names` are the titles for the three coordinates.
    """
    if width == 4:
        return ["t", *names]
    if width == 5:
        first, second = (len({cell for _, cell in head.present(index)}) for index in (0, 1))
        if 4 * min(first, second) <= max(first, second):
            return ["t", "drone", *names] if second < first else ["drone", "t", *names]
    if width in (8, 9, 17):
        poses = numbers.read(head, range(width))
        poses = poses[np.isfinite(poses).all(axis=1)]
        if len(poses):
            return guess_titles(width, lambda count: poses[np.argsort(poses[:, count - 8]), :count], names)
    raise InputError(
        f"has {width} columns and no header that says what they are. A log needs times. Name the columns with "
        f"--columns, from the first to the last that you need, such as t,{','.join(names)}."
    )


def _columns(titles: Sequence[str] | None, header: Sequence[str] | None, names: Sequence[str]) -> list[Column]:
    """Return the table's columns according to the header and the user's `titles`.

    The titles can select a position from the header; or a time, an optional drone id and a position. Titles that are
    not in the header name the columns from the first on. `names` is the result of `axis_names`.
    """
    if not titles:
        return [read_title(title) for title in header or ()]
    known = [normalise_name(title) for title in header or ()]
    if header and len(titles) in (4, 5) and set(map(normalise_name, titles)) <= set(known):
        clock = titles[next(iter(time_columns(titles)), (0,))[0]]
        *drone, east, north, up = (title for title in titles if title is not clock)
        columns = picked_columns([east, north, up], header, names)
        for title, role in zip([clock, *drone], ("picked time", "id"), strict=False):
            columns = [each._replace(role=None) if each.role == role else each for each in columns]
            columns[known.index(normalise_name(title))] = Column(title, role, None)
        return columns
    replaced = header and len(titles) >= len(header) and names_a_position(titles)
    return named_columns(titles, None if replaced else header, names)


def _axes(columns: Sequence[Column], logged: Sequence[str], frame: str | None) -> tuple[Axes, int]:
    """Return the position columns, and how many of them get their direction from the frame (`Track.frame_axes`).

    `logged` holds the header's normalised titles, by which a PX4 log is recognised.
    """
    axes = find_axes(columns, "wgs84" if frame == "wgs84" else None)
    if len(axes.indices) < 3:
        raise InputError("has no heights. Pick the position's three columns with --columns.")
    roles = [columns[index].role for index in axes.indices]
    if axes.frame == "wgs84" or roles[0] == "east":
        known: dict[str | None, Frame | None] = {None: None, "enu": "enu", "ned": "ned", "wgs84": "wgs84"}
        if frame not in known:
            raise InputError(f"has columns that are named for their directions, so --frame {frame} has no meaning.")
        return find_axes(columns, known[frame]), 0
    if px4.is_local(logged) and frame is None:
        return find_axes(columns, "ned"), 0
    return axes, 2 if roles[2] in ("up", "down") else 3


# Splitting the titles of wide tables

_COORDINATES = re.compile(
    r"[pt]?[xyz]|q[wxyz]|w|east|north|up|down|lat(itude)?|lon(gitude)?|alt(itude)?|height|t|time|timestamp|stamp"
)
_FILLERS = {"p", "pos", "position", "pose", "translation", "transform", "field", "header"}
_ROTATIONS = {"q", "quat", "quaternion", "orientation", "rotation", "rot"}
# A title that contains one of these words holds something other than a drone's actual position.
_NOT_A_POSITION = re.compile(
    r"v|a|w|f|vel\w*|speed|acc\w*|jerk|gyr\w*|mag\w*|imu|ang\w*|omega|rates?|twist|linear|euler|rpy|att\w*|force|torque"
    r"|thrust|wind|bias|err\w*|std|sigma|var\w*|cov\w*|sp|setpoint|\w*target|cmd|command\w*|des|desired|ref\w*|goal"
)


def split_titles(titles: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split the titles of a wide table. Return the titles without drone names, and the drone name of each.

    `cf1_x` gives `x` and `cf1`. A title that names no drone is unchanged, and its name is "". Repeated titles, as in
    `t, x, y, z, x, y, z`, belong to drones "1", "2" and so on.
    """
    parts = [_split_title(title) for title in titles]
    names = {name for _, name in parts}
    letters = {name.lower() for name in names if name and len(name) == 1}
    others = {
        name for name in names if name and any(map(_NOT_A_POSITION.fullmatch, re.findall(r"[a-z]+", name.lower())))
    }
    if "b" in letters:  # drones are named by letters, so `a` is a drone and not an acceleration
        others -= {"a", "A"} | ({"f", "F"} if "e" in letters else set())
    counts, seen = Counter(parts), Counter[tuple[str, str | None]]()
    bare, owners = [], []
    for title, part in zip(titles, parts, strict=True):
        rest, name = part
        seen[part] += 1
        if name == "" and counts[part] > 1:
            name = str(seen[part])
        owned = bool(name) and name not in others
        bare.append(rest if owned else title)
        owners.append(name if name and owned else "")
    return bare, owners


def _split_title(title: str) -> tuple[str, str | None]:
    """Split a title into its coordinate (with any unit) and the rest. The rest is None if it names no coordinate."""
    stem, unit = title.strip()[:200], ""
    if (bracketed := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", stem)) and not bracketed[2].isdigit():
        stem, unit = bracketed[1], f"[{bracketed[2]}]"
    words = list(re.finditer(r"[^\W\d_]+|\d+", stem))
    if len(words) > 2 and words[-1][0].lower() in (*UNITS, *ANGLES, *SECONDS):
        unit, stem, words = f"[{words[-1][0]}]", stem[: words[-1].start()], words[:-1]
    coordinate = next((word for word in reversed(words) if _COORDINATES.fullmatch(word[0].lower())), None)
    if coordinate is None:
        return title, None
    axis = re.sub(r"^[pt](?=[xyz])", "", coordinate[0].lower())
    if any(word[0].lower() in _ROTATIONS for word in words) and len(axis) == 1:
        axis = f"q{axis}"
    for word in reversed(words):
        if word is coordinate or word[0].lower() in _FILLERS | _ROTATIONS:
            stem = f"{stem[: word.start()].rstrip(' _./:-')}_{stem[word.end() :].lstrip(' _./:-')}"
    return axis + unit, stem.strip(" _./:-%")
