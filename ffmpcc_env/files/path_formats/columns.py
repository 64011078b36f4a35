"""What the columns of a table of points mean."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from ..settings import normalise_name
from .points import MEANINGS, Array, Frame, from_degrees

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
        raise InputError(f"path.columns has an {unknown_name('column', given[places.index(None)], header)}")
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
        if found := [index for index, each in enumerate(titles) if normalise_name(each) == normalise_name(title)]:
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


# Which columns hold the position, and how their numbers become east, north and up.


class Axes(NamedTuple):
    places: list[int]  # of the columns for east, north and up; or for latitude, longitude and height
    factors: list[float]
    frame: Frame | None

    def say(self, titles: Sequence[str]) -> str:
        """Which of the titles were used, and as what."""
        used = [titles[place] for place in self.places]
        return ", ".join(used[1::-1] + used[2:] if self.frame == "ned" else used) + MEANINGS.get(self.frame, "")

    def points(self, values: Array) -> Array:
        """From the values of those columns."""
        scaled = values * self.factors
        if self.frame != "wgs84":
            return scaled
        if np.abs(scaled[:, 0]).max() > 90:
            whole = np.abs(scaled[:, 0]).max() > 360
            raise InputError(
                f"has a latitude of {scaled[np.abs(scaled[:, 0]).argmax(), 0]:.10g}. Say in path.columns what its "
                f"columns are, such as {'[lat_e7, lon_e7, alt_mm]' if whole else '[lon, lat, alt]'}."
            )
        return from_degrees(scaled, scaled[0])


def find_axes(columns: Sequence[Column], frame: Frame | None) -> Axes:
    """`frame` says what x, y and z mean. A column that is named for a direction has that direction."""
    roles = {column.role for column in columns}
    geodetic = {"latitude", "longitude"} <= roles
    level = bool(roles & {"x", "east"} and roles & {"y", "north"})
    if geodetic and (frame == "wgs84" or not (level or {"logged_x", "logged_y"} <= roles)):
        if frame not in (None, "wgs84"):
            raise InputError(f"holds latitude and longitude, but path.frame is {frame}. Remove that option.")
        return _on_the_globe(columns)
    if frame == "wgs84":
        raise InputError(
            f"has no column that is named for latitude and longitude ({_titles(columns)}), and their order varies. "
            "Name them in path.columns, such as [lat, lon, alt] or [lon, lat, alt]."
        )
    if level:
        found = [_place(columns, "x", "east"), _place(columns, "y", "north"), _height(columns, ("z", "up"), ("down",))]
    elif {"logged_x", "logged_y"} <= roles:
        found = [_place(columns, "logged_x"), _place(columns, "logged_y"), _height(columns, ("logged_z",), ("z", "up"))]
    else:
        raise InputError(
            f"has no x and y among its columns ({_titles(columns)}). Pick them by name in path.columns, in the order "
            "x, y, z."
        )
    places = [place for place in found if place is not None]
    used = [columns[place] for place in places]
    units = {column.unit for column in used if column.unit}
    factors = [_factor(column, UNITS) for column in used]
    if len(units) == 1 and units != {"m"} and not all(column.unit for column in used):
        raise InputError(
            "gives a unit for some coordinates only. Name them all in path.columns, such as [x_mm, y_mm, z_m]."
        )
    return _directed(used, places, factors, frame)


def _directed(used: list[Column], places: list[int], factors: list[float], frame: Frame | None) -> Axes:
    east, north, height = (*(column.role for column in used), None)[:3]
    if frame == "ned":
        if (east == "east") != (north == "north") or (east, height) == ("east", "up"):
            raise InputError(f"has the columns {_titles(used)}, which do not fit `frame: ned`. Remove that option.")
        if east != "east":
            places[:2], factors[:2] = places[1::-1], factors[1::-1]
    if height == "down" or (frame == "ned" and height not in (None, "up")):
        factors[2] *= -1
    return Axes(places, factors, frame)


def _on_the_globe(columns: Sequence[Column]) -> Axes:
    height = _height(columns, ("above_home",), ("up", "above_sea"), ("z",))
    places = [
        place for place in (_place(columns, "latitude"), _place(columns, "longitude"), height) if place is not None
    ]
    factors = [_factor(columns[place], units) for place, units in zip(places, (ANGLES, ANGLES, UNITS), strict=False)]
    return Axes(places, factors, "wgs84")


def _titles(columns: Sequence[Column]) -> str:
    return ", ".join(column.title for column in columns)[:200]


def _factor(column: Column, units: dict[str, float]) -> float:
    if column.unit and column.unit not in units:
        raise InputError(f"the column '{column.title}' is in '{column.unit}'. Use one of: {', '.join(units)}.")
    return units.get(column.unit or "", 1.0)


def _height(columns: Sequence[Column], *choices: Sequence[str]) -> int | None:
    return next((place for roles in choices if (place := _place(columns, *roles)) is not None), None)


def _place(columns: Sequence[Column], *roles: str) -> int | None:
    """The column with one of the roles. Of several, the one that is called just `z`, say, and not `ref_alt`."""
    found = [index for index, column in enumerate(columns) if column.role in roles]
    if len(found) > 1:
        first = [index for index in found if columns[index].role == roles[0]]
        exact = [index for index in first if _bare(columns[index]) == roles[0]]
        found = exact or (first if roles[0] == "z" and first else found)
    if len(found) > 1:
        raise InputError(
            f"both '{columns[found[0]].title}' and '{columns[found[1]].title}' could be "
            f"{roles[0].removeprefix('logged_')}. Pick the position's columns by name in path.columns."
        )
    return found[0] if found else None


def _bare(column: Column) -> str:
    return normalise_name(column.title.replace("(", "[").partition("[")[0]).removesuffix(f"_{column.unit}")
