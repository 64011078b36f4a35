"""What the start of a log's table says of the whole: how it splits into cells, and which columns are whose."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...files.errors import InputError
from ...files.path_formats import px4
from ...files.path_formats.cells import LIST, MAX_LINES, split_table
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
from .blocks import Block, Numbers, Shape, entry_titles, split_blocks, unpacked_titles
from .mocap import Export, read_export_header
from .timestamps import SECONDS, time_columns

HEAD_LINES = 2000  # from which the layout is found
MAX_LOG_COLUMNS = 5000
QUATERNION = re.compile(r"(?:q|quat|q_[a-z]+|.*(?:orientation|rotation))[._/]?([wxyz])(?: ?\[\])?")


class Clock(NamedTuple):
    column: int
    unit: str | None  # if the title gives one
    nanoseconds: int | None  # the column that may hold the fraction, as ROS's `nanosec` does


class Body(NamedTuple):
    """The columns of one drone; or of all, where an id says whose each row is."""

    name: str
    axes: Axes
    unnamed: int  # how many of the first axes have no direction of their own
    clock: Clock
    attitude: list[int] | None  # w, x, y, z
    how: str


class Layout(NamedTuple):
    shape: Shape
    titles: list[str]
    bodies: list[Body]
    id_column: int | None = None
    px4_header: list[str] | None = None
    export: Export | None = None


def find_layout(text: str, titles: Sequence[str] | None, mark: str | None, frame: str | None) -> Layout:
    """From the first block of a table, whose lists are packed. The other arguments are the user's options."""
    text = _head(text)
    if export := read_export_header(text):
        return _export_layout(export, titles, frame)
    table = split_table(text, MAX_LINES, MAX_LOG_COLUMNS)
    header = find_header(table)
    if not (header and names_a_position(header)):
        header = find_header(table, _names_a_time if LIST in text else _names_a_drones_position)
    rows = [row.cells for row in table.rows if row.cells != header]
    width = len(header) if header else int(np.median([len(row) for row in rows]) + 0.5)
    entries = [1] * width
    if LIST in text:
        entries = [next(filter(None, (row[at].count(LIST) for row in rows if at < len(row))), 1) for at in range(width)]
    entries += [1] * (len(titles or ()) - sum(entries))
    fewest = min(width, len(rows[0])) if table.separator is None else 0
    shape = Shape(table.rows[0].number, table.separator, header, fewest, entries)
    head, numbers = next(split_blocks([text], shape)), Numbers(mark, shape.separator)
    if LIST in text:
        header, titles = _with_entries(header, titles, entries)

    names = axis_names("wgs84" if frame == "wgs84" else None)
    written = header or (None if titles else _guess(head, sum(entries), numbers, names))
    logged = [normalise_name(title).replace(" ", "_") for title in header or ()]
    if bodies := _side_by_side(head, written, titles, frame):
        return Layout(shape, list(written or titles or ()), bodies)
    columns = _columns(titles, written, names)
    body = _body("", columns, logged, head, frame)
    is_px4 = px4.is_local(logged) or px4.is_global(logged)
    return Layout(
        shape, [each.title for each in columns], [body], _id_column(columns, head), logged if is_px4 else None
    )


def _names_a_time(titles: Sequence[str]) -> bool:
    return bool(time_columns(titles))


def _names_a_drones_position(titles: Sequence[str]) -> bool:
    return names_a_position(split_titles(titles)[0])


def _head(text: str) -> str:
    """The first lines, but all of them if the rows of numbers begin later."""
    lines = text.split("\n", HEAD_LINES)
    has_rows = sum(bool(re.match(r'[\s"]*[-+.]?\d|.*[,;\t|]\s*-?\d', line)) for line in lines[-101:-1]) > 50
    return "\n".join(lines[:-1]) if len(lines) > HEAD_LINES and has_rows else text


def _with_entries(
    header: list[str] | None, titles: Sequence[str] | None, entries: Sequence[int]
) -> tuple[list[str] | None, Sequence[str] | None]:
    """The header and the user's titles, with a title for each entry in place of that of a list."""
    counts = {normalise_name(title): count for title, count in zip(header or (), entries, strict=False)}
    if titles and set(map(normalise_name, titles)) <= set(counts):
        titles = [each for title in titles for each in entry_titles(title, counts[normalise_name(title)])]
    elif titles and len(titles) == len(entries):
        titles = unpacked_titles(titles, entries)
    return header and unpacked_titles(header, entries[: len(header)]), titles


def _export_layout(export: Export, titles: Sequence[str] | None, frame: str | None) -> Layout:
    if titles or frame == "wgs84":
        raise InputError(
            f"is an export of {export.program}, for which {'--columns' if titles else '--frame wgs84'} has no meaning. "
            "Remove that option, and choose among its bodies with --drones."
        )
    shape = Shape(export.lines + 1, export.separator, None, 0, [1] * len(export.titles))
    bodies = _owned_bodies(export.titles, export.owners, Block([], [], shape), frame)
    if not bodies:
        raise InputError(f"is an export of {export.program} without positions. Export it again with them.")
    how = f"an export of {export.program}" + (", with y up" if export.frame == "eus" and not frame else "")
    bodies = [body._replace(how=how + ", attitude" * bool(body.attitude)) for body in bodies]
    return Layout(shape, export.titles, bodies, export=export)


def _side_by_side(
    head: Block, header: Sequence[str] | None, titles: Sequence[str] | None, frame: str | None
) -> list[Body]:
    """The drones of a wide table. There are none if the table has one plain position, or an id for each row."""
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
) -> list[Body]:
    """A body for each owner that has a position. Its time is its own, or else the one that nobody owns."""
    shared = {place: titles[place] for place, _ in time_columns(titles) if not owners[place]}
    places: dict[str, dict[int, str]] = {}
    for place, owner in enumerate(owners):
        places.setdefault(owner, {})[place] = titles[place]
    bodies = []
    for owner, own in places.items():
        if owner and names_a_position(list(own.values())):
            own = own if time_columns(list(own.values())) else own | shared
            columns = [read_title(own[at]) if at in own else Column("", None, None) for at in range(len(titles))]
            body = _body(owner, columns, [own.get(at, "") for at in range(len(titles))], head, frame)
            used = [(written or titles)[place] for place in (body.clock.column, *body.axes.places)]
            bodies.append(body._replace(how=", ".join(used) + ", attitude" * bool(body.attitude)))
    return bodies


def _body(name: str, columns: Sequence[Column], logged: Sequence[str], head: Block, frame: str | None) -> Body:
    axes, unnamed = _axes(columns, logged, frame)
    clock = _clock(columns, head)
    parts = {match[1]: place for place, title in enumerate(logged) if (match := QUATERNION.fullmatch(title))}
    attitude = [parts[part] for part in "wxyz"] if len(parts) == 4 and unnamed == 3 else None
    said = axes._replace(frame=None) if axes.frame == "wgs84" else axes
    how = f"{columns[clock.column].title}, {said.say([column.title for column in columns])}"
    return Body(name, axes, unnamed, clock, attitude, how + ", attitude" * bool(attitude))


def _clock(columns: Sequence[Column], head: Block) -> Clock:
    """The first of the columns for a time that changes in the head of the table."""
    titles = [column.title for column in columns]
    named = dict(time_columns(titles))
    picked = [place for place, column in enumerate(columns) if column.role == "picked time"]
    if not (picked or named):
        raise InputError(
            f"has no time among its columns ({', '.join(filter(None, titles))[:200]}). Pick the time and the position "
            "with --columns, such as stamp,x,y,z."
        )
    clocks = [
        Clock(place, named.get(place), place + 1 if (named.get(place), named.get(place + 1)) == ("s", "ns") else None)
        for place in picked or named
    ]

    def changes(place: int | None) -> bool:
        return place is not None and len({cell for _, cell in head.present(place)} - {None}) > 1

    return next((each for each in clocks if changes(each.column) or changes(each.nanoseconds)), clocks[0])


def _id_column(columns: Sequence[Column], head: Block) -> int | None:
    """The first that says whose a row is. One in which no value is repeated only numbers the rows."""
    places = (place for place, column in enumerate(columns) if column.role == "id")
    return next((place for place in places if len(set(head.cells(place))) < len(head.lines)), None)


def _guess(head: Block, width: int, numbers: Numbers, names: Sequence[str]) -> list[str]:
    """With no header: a time, perhaps a drone, and a point; or a time and a pose."""
    if width == 4:
        return ["t", *names]
    if width == 5:
        first, second = (len({cell for _, cell in head.present(place)}) for place in (0, 1))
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
    """`titles` picks a position, or a time, perhaps a drone, and a position; or it names the columns."""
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
    """With the number of axes whose direction the file leaves to `frame`."""
    axes = find_axes(columns, "wgs84" if frame == "wgs84" else None)
    if len(axes.places) < 3:
        raise InputError("has no heights. Pick the position's three columns with --columns.")
    roles = [columns[place].role for place in axes.places]
    if axes.frame == "wgs84" or roles[0] == "east":
        known: dict[str | None, Frame | None] = {None: None, "enu": "enu", "ned": "ned", "wgs84": "wgs84"}
        if frame not in known:
            raise InputError(f"has columns that are named for their directions, so --frame {frame} has no meaning.")
        return find_axes(columns, known[frame]), 0
    if px4.is_local(logged) and frame is None:
        return find_axes(columns, "ned"), 0
    return axes, 2 if roles[2] in ("up", "down") else 3


# Wide tables, in which each drone has columns of its own, such as `cf1_x`, `x2` or `/cf1/pose/position/x`.

_COORDINATES = re.compile(
    r"[pt]?[xyz]|q[wxyz]|w|east|north|up|down|lat(itude)?|lon(gitude)?|alt(itude)?|height|t|time|timestamp|stamp"
)
_FILLERS = {"p", "pos", "position", "pose", "translation", "transform", "field", "header"}
_ROTATIONS = {"q", "quat", "quaternion", "orientation", "rotation", "rot"}
# A title with one of these words holds something other than where a drone is.
_NOT_A_POSITION = re.compile(
    r"v|a|w|f|vel\w*|speed|acc\w*|jerk|gyr\w*|mag\w*|imu|ang\w*|omega|rates?|twist|linear|euler|rpy|att\w*|force|torque"
    r"|thrust|wind|bias|err\w*|std|sigma|var\w*|cov\w*|sp|setpoint|\w*target|cmd|command\w*|des|desired|ref\w*|goal"
)


def split_titles(titles: Sequence[str]) -> tuple[list[str], list[str]]:
    """Each title without its drone's name, and that name. Where a title names no drone, it stays, and the name is "".

    Titles that are repeated, as in `t, x, y, z, x, y, z`, belong to the drones 1, 2 and so on.
    """
    parts = [_split(title) for title in titles]
    names = {name for _, name in parts}
    letters = {name.lower() for name in names if name and len(name) == 1}
    others = {
        name for name in names if name and any(map(_NOT_A_POSITION.fullmatch, re.findall(r"[a-z]+", name.lower())))
    }
    if "b" in letters:  # then `a` is a drone beside it, and no acceleration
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


def _split(title: str) -> tuple[str, str | None]:
    """The coordinate with its unit, and the rest of the title. That is None if the title names no coordinate."""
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
