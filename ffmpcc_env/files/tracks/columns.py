"""What the columns of a table of points mean."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown
from ..settings import fold
from .frames import Frame
from .points import Array

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
ANGLES = {"deg": 1.0, "rad": 180 / np.pi, "e7": 1e-7}
_UNIT_WORDS = {"metres": "m", "meters": "m", "metre": "m", "meter": "m", "feet": "ft", "inch": "in"}
_UNIT_WORDS |= {"degrees": "deg", "°": "deg", "radians": "rad", "dege7": "e7"}
_ROLES = {
    "x": ("x", "px"),
    "y": ("y", "py"),
    "z": ("z", "pz"),
    "east": ("east", "easting"),
    "north": ("north", "northing"),
    "up": ("up", "alt", "altitude", "height", "elevation"),
    "down": ("down",),
    "id": ("id", "vehicle", "drone", "agent", "uav", "robot", "vehicleid", "droneid", "agentid", "uavid", "robotid"),
    "time": ("t", "time", "timestamp"),
    "duration": ("duration",),
    "other": ("yaw", "heading", "width"),
}
ROLES = {word: role for role, words in _ROLES.items() for word in words}
_ON_THE_GLOBE = {
    "latitude": r"lat(itude)?",
    "longitude": r"lon(g|gitude)?|lng",
    "above_home": r"rel(ative)?alt(itude)?|alt(itude)?(rel(ative)?|agl)|heightabovetakeoff",
    "above_sea": r"ele|alt(itude)?(a?msl|abovesealevel)?|elevation|height",
}
# TUM's tx, EuRoC's p_RS_R_x, ROS's field.pose.position.x and PX4's position[0].
_LOGGED = re.compile(r"(?:t_?|p_[a-z]+_[a-z]+_|.*(?:position|translation)[._/])([xyz])|position\[([012])\]")


class Column(NamedTuple):
    title: str
    role: str | None  # one of _ROLES or _ON_THE_GLOBE, a coefficient such as "x^2", "logged_x", or None
    unit: str | None


def read_title(title: str) -> Column:
    """From `x`, `X [mm]`, `x_m`, `pos_x`, `Easting (m)`, `latitude_deg` and the like."""
    name, unit = title.lower().strip()[:200], None
    if (bracketed := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", name)) and not bracketed[2].isdigit():
        name, unit = bracketed[1], bracketed[2].strip()
    parts = re.split(r"[\s_./-]+", name)
    words = [word for word in parts if word and word not in ("pos", "position", "p", "pose", "utm", "ref")]
    if len(words) > 1 and (words[-1] in (*UNITS, *ANGLES, *_UNIT_WORDS, "s")):
        unit = words.pop()
    word = "".join(words).removeprefix("position").removeprefix("pos")
    role = word if re.fullmatch(r"[xyz]\^\d\d?", word) else ROLES.get(word)
    if not role and (logged := _LOGGED.fullmatch(name.replace(" ", "_"))):
        role = f"logged_{logged[1] or 'xyz'[int(logged[2])]}"
    if not role and "ref" not in parts:
        bare = re.sub(r"^(field|gps|osd)", "", word)
        role = next((role for role, pattern in _ON_THE_GLOBE.items() if re.fullmatch(pattern, bare)), None)
    return Column(title, role, _UNIT_WORDS.get(unit or "", unit))


def axis_names(frame: Frame | None) -> tuple[str, str, str]:
    """What three coordinates are, where only their order is known."""
    return ("lat", "lon", "alt") if frame == "wgs84" else ("x", "y", "z")


def names_a_position(titles: Sequence[str]) -> bool:
    return bool({"x", "east", "logged_x", "x^0", "latitude"} & {read_title(title).role for title in titles})


def named_columns(given: Sequence[str], header: Sequence[str] | None, axes: Sequence[str]) -> list[Column]:
    """The columns as `path.columns` has them. It picks from the header, or else names the columns from the first on."""
    columns = [read_title(title) for title in given]
    if not header:
        return columns
    places = [_find(title, header) for title in given]
    if None not in places:
        return picked_columns(given, header, axes)
    if any(place not in (None, index) for index, place in enumerate(places)) or not names_a_position(given):
        raise InputError(f"path.columns has an {unknown('column', given[places.index(None)], header)}")
    return columns + [Column(title, None, None) for title in header[len(given) :]]


def picked_columns(given: Sequence[str], header: Sequence[str], axes: Sequence[str]) -> list[Column]:
    """The header's columns, of which only the given ones and an id keep a role."""
    known = [read_title(title) for title in header]
    picked = {place: known[place] for title in given if (place := _find(title, header)) is not None}
    if len(picked) < len(given):
        raise InputError("is asked for one column twice in path.columns. Name each once.")
    if len(picked) in (2, 3) and not {column.role for column in picked.values()} & {"time", "id", "other"}:
        picked = {place: _as_axis(picked[place], axis) for place, axis in zip(picked, axes, strict=False)}
    return [
        picked.get(place, column if column.role == "id" else column._replace(role=None))
        for place, column in enumerate(known)
    ]


def _find(title: str, header: Sequence[str]) -> int | None:
    """A column by its title, with or without its unit in brackets."""
    for titles in (header, [re.sub(r"[\[(].*", "", each) for each in header]):
        if found := [index for index, each in enumerate(titles) if fold(each) == fold(title)]:
            return found[0]
    return None


def _as_axis(column: Column, axis: str) -> Column:
    """A picked column is the axis that its place in the list says, unless its name gives a direction."""
    directed = column.role in ("east", "north", "up", "down", "latitude", "longitude")
    role = "up" if column.role in ("above_home", "above_sea") else read_title(axis).role
    return column if directed else column._replace(role=role)


def guess_titles(count: int, values: Callable[[int], Array], axes: Sequence[str]) -> list[str]:
    """For a table with no header: a point, perhaps with a heading; or a time and a pose, if that is plainly so.

    `values` gives so many of the first columns, and `axes` names the three coordinates.
    """
    if count in (2, 3):
        return list(axes[:count])
    if count == 4 and _ends_with_a_heading(values(4)):
        return [*axes, "heading"]
    for before in (["t"], ["index", "t"]):  # TUM and EuRoC; UZH-FPV
        if count in (len(before) + 7, 17) and _are_poses(values(len(before) + 7)):
            return [*before, *axes, *[""] * (count - len(before) - 3)]
    hint = (
        " If these are polynomial coefficients, add the header duration,x^0,x^1,..."
        if count % 4 == 1 and count > 12
        else ""
    )
    point = ", ".join(axes)
    raise InputError(
        f"has {count} columns and no header that says what they are. Name them in path.columns, from the first to the "
        f"last that you need, such as [{point}] or [t, {point}].{hint}"
    )


def _are_poses(values: Array) -> bool:
    """Each row ends in a time that does not fall, a position and a unit quaternion."""
    time, norms = values[:, -8], np.linalg.norm(values[:, -4:], axis=1)
    return bool((np.diff(time) >= 0).all() and time[-1] > time[0] and np.abs(norms - 1).max() < 0.01)


def _ends_with_a_heading(values: Array) -> bool:
    """It is constant or turns with the path, and the row is neither (t, x, y, z) nor (x, y, width, width)."""
    first, third, last = values[:, 0], values[:, 2], values[:, 3]
    could_be_time = first[0] >= 0 and (np.diff(first) > 0).all() and last.min() > 0
    if np.ptp(last) == 0:
        return bool(
            abs(last[0]) <= 2 * np.pi
            and not could_be_time
            and (last[0] <= 0 or np.ptp(third) > 0 or last[0] != third[0])
        )
    steps = np.diff(values[:, :2], axis=0)
    agreement = np.exp(1j * (last[:-1] - np.arctan2(steps[:, 1], steps[:, 0]))).mean()
    return bool(len(values) > 3 and agreement.real > 0.95 and not could_be_time)
