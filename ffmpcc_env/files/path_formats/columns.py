"""Finding out what each column of a table means, and which columns hold the position.

`read_title` gives a column a role (such as "x", "north" or "time") and a unit from its title. `find_axes` then chooses
the position columns and the factors that convert them to east, north and up in metres.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from ..settings import normalise_name
from .points import FRAME_NOTES, Array, Frame, geodetic_to_enu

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
_GEODETIC_ROLES = {
    "latitude": r"lat(itude)?",
    "longitude": r"lon(g|gitude)?|lng",
    "above_home": r"rel(ative)?alt(itude)?|alt(itude)?(rel(ative)?|agl)|heightabovetakeoff",
    "above_sea": r"ele|alt(itude)?(a?msl|abovesealevel)?|elevation|height",
}
# Position titles in common log formats: TUM's tx, EuRoC's p_RS_R_x, ROS's field.pose.position.x and PX4's position[0].
_LOGGED = re.compile(r"(?:t_?|p_[a-z]+_[a-z]+_|.*(?:position|translation)[._/])([xyz])|position\[([012])\]")


class Column(NamedTuple):
    """A column's title, with the role and the unit that the title implies."""

    title: str
    # A key of _ROLES or _GEODETIC_ROLES, a coefficient such as "x^2", "logged_x" (see _LOGGED), or None.
    role: str | None
    unit: str | None


def read_title(title: str) -> Column:
    """Parse a column title such as `x`, `X [mm]`, `x_m`, `pos_x`, `Easting (m)` or `latitude_deg`."""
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
        role = next((role for role, pattern in _GEODETIC_ROLES.items() if re.fullmatch(pattern, bare)), None)
    return Column(title, role, _UNIT_WORDS.get(unit or "", unit))


def axis_names(frame: Frame | None) -> tuple[str, str, str]:
    """Return the titles to assume for three coordinates of which only the order is known."""
    return ("lat", "lon", "alt") if frame == "wgs84" else ("x", "y", "z")


def names_a_position(titles: Sequence[str]) -> bool:
    """Return whether any of the titles names the first coordinate of a position."""
    return bool({"x", "east", "logged_x", "x^0", "latitude"} & {read_title(title).role for title in titles})


def named_columns(given: Sequence[str], header: Sequence[str] | None, axes: Sequence[str]) -> list[Column]:
    """Return the table's columns according to the user's option `path.columns`, which is `given`.

    If all the given titles are in the header, they select columns. Otherwise they name the columns from the first on.
    `axes` is the result of `axis_names`.
    """
    columns = [read_title(title) for title in given]
    if not header:
        return columns
    indices = [_find_title(title, header) for title in given]
    if None not in indices:
        return picked_columns(given, header, axes)
    if any(column_index not in (None, index) for index, column_index in enumerate(indices)) or not names_a_position(
        given
    ):
        raise InputError(f"path.columns has an {unknown_name('column', given[indices.index(None)], header)}")
    return columns + [Column(title, None, None) for title in header[len(given) :]]


def picked_columns(given: Sequence[str], header: Sequence[str], axes: Sequence[str]) -> list[Column]:
    """Return all the header's columns, with roles only for the `given` titles and for any id column.

    `axes` is the result of `axis_names`. Two or three titles that select only a position take these roles, in order.
    """
    known = [read_title(title) for title in header]
    picked = {index: known[index] for title in given if (index := _find_title(title, header)) is not None}
    if len(picked) < len(given):
        raise InputError("is asked for one column twice in path.columns. Name each once.")
    if len(picked) in (2, 3) and not {column.role for column in picked.values()} & {"time", "id", "other"}:
        picked = {index: _as_axis(picked[index], axis) for index, axis in zip(picked, axes, strict=False)}
    return [
        picked.get(index, column if column.role == "id" else column._replace(role=None))
        for index, column in enumerate(known)
    ]


def _find_title(title: str, header: Sequence[str]) -> int | None:
    """Return the index of the column with this title, ignoring case and any unit in brackets, or None."""
    for titles in (header, [re.sub(r"[\[(].*", "", each) for each in header]):
        if found := [index for index, each in enumerate(titles) if normalise_name(each) == normalise_name(title)]:
            return found[0]
    return None


def _as_axis(column: Column, axis: str) -> Column:
    """Give a selected column the role of `axis`, such as "x", unless its title names a direction such as north."""
    directed = column.role in ("east", "north", "up", "down", "latitude", "longitude")
    role = "up" if column.role in ("above_home", "above_sea") else read_title(axis).role
    return column if directed else column._replace(role=role)


def guess_titles(count: int, values: Callable[[int], Array], axes: Sequence[str]) -> list[str]:
    """Guess the titles of a table of `count` columns with no header, or raise InputError if they are ambiguous.

    The layouts recognised are a point, a point with a heading, and a time with a pose. `values(n)` returns the numbers
    in the first n columns, and `axes` names the three coordinates.
    """
    if count in (2, 3):
        return list(axes[:count])
    if count == 4 and _ends_with_a_heading(values(4)):
        return [*axes, "heading"]
    for before in (["t"], ["index", "t"]):  # the layouts of the TUM and EuRoC data sets, and of UZH-FPV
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
    """Return whether the last eight columns are a non-decreasing time, a position and a unit quaternion."""
    time, norms = values[:, -8], np.linalg.norm(values[:, -4:], axis=1)
    return bool((np.diff(time) >= 0).all() and time[-1] > time[0] and np.abs(norms - 1).max() < 0.01)


def _ends_with_a_heading(values: Array) -> bool:
    """Return whether four columns are (x, y, z, heading), rather than (t, x, y, z) or (x, y, width, width).

    A heading must be constant, or follow the direction of the path.
    """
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


# Choosing the position columns


class Axes(NamedTuple):
    """The columns that hold a position, and how to convert their values."""

    indices: list[int]  # column indices of east, north and up; or of latitude, longitude and height
    factors: list[float]  # convert each column to metres or degrees; negative if the column points down
    frame: Frame | None

    def describe(self, titles: Sequence[str]) -> str:
        """Return a phrase for the user that says which of the `titles` were used, and in which frame."""
        used = [titles[index] for index in self.indices]
        return ", ".join(used[1::-1] + used[2:] if self.frame == "ned" else used) + FRAME_NOTES.get(self.frame, "")

    def points(self, values: Array) -> Array:
        """Convert the (n, 2) or (n, 3) values of the position columns to east, north and up (m)."""
        scaled = values * self.factors
        if self.frame != "wgs84":
            return scaled
        if np.abs(scaled[:, 0]).max() > 90:
            whole = np.abs(scaled[:, 0]).max() > 360
            raise InputError(
                f"has a latitude of {scaled[np.abs(scaled[:, 0]).argmax(), 0]:.10g}. Say in path.columns what its "
                f"columns are, such as {'[lat_e7, lon_e7, alt_mm]' if whole else '[lon, lat, alt]'}."
            )
        return geodetic_to_enu(scaled, scaled[0])


def find_axes(columns: Sequence[Column], frame: Frame | None) -> Axes:
    """Choose the position columns, or raise InputError if there are none or the choice is ambiguous.

    `frame` says where x, y and z point. A column whose title names a direction, such as `north`, keeps that direction.
    """
    roles = {column.role for column in columns}
    geodetic = {"latitude", "longitude"} <= roles
    cartesian = bool(roles & {"x", "east"} and roles & {"y", "north"})
    if geodetic and (frame == "wgs84" or not (cartesian or {"logged_x", "logged_y"} <= roles)):
        if frame not in (None, "wgs84"):
            raise InputError(f"holds latitude and longitude, but path.frame is {frame}. Remove that option.")
        return _geodetic_axes(columns)
    if frame == "wgs84":
        raise InputError(
            f"has no column that is named for latitude and longitude ({_titles(columns)}), and their order varies. "
            "Name them in path.columns, such as [lat, lon, alt] or [lon, lat, alt]."
        )
    if cartesian:
        found = [
            _column_with_role(columns, "x", "east"),
            _column_with_role(columns, "y", "north"),
            _height_column(columns, ("z", "up"), ("down",)),
        ]
    elif {"logged_x", "logged_y"} <= roles:
        found = [
            _column_with_role(columns, "logged_x"),
            _column_with_role(columns, "logged_y"),
            _height_column(columns, ("logged_z",), ("z", "up")),
        ]
    else:
        raise InputError(
            f"has no x and y among its columns ({_titles(columns)}). Pick them by name in path.columns, in the order "
            "x, y, z."
        )
    indices = [index for index in found if index is not None]
    used = [columns[index] for index in indices]
    units = {column.unit for column in used if column.unit}
    factors = [_factor(column, UNITS) for column in used]
    if len(units) == 1 and units != {"m"} and not all(column.unit for column in used):
        raise InputError(
            "gives a unit for some coordinates only. Name them all in path.columns, such as [x_mm, y_mm, z_m]."
        )
    return _enu_axes(used, indices, factors, frame)


def _enu_axes(used: list[Column], indices: list[int], factors: list[float], frame: Frame | None) -> Axes:
    """Return the axes reordered and signed as east, north and up. NED swaps the first two and negates the third.

    `used` are the position columns, `indices` their places in the table, and `factors` convert them to metres.
    """
    east, north, height = (*(column.role for column in used), None)[:3]
    if frame == "ned":
        if (east == "east") != (north == "north") or (east, height) == ("east", "up"):
            raise InputError(f"has the columns {_titles(used)}, which do not fit `frame: ned`. Remove that option.")
        if east != "east":
            indices[:2], factors[:2] = indices[1::-1], factors[1::-1]
    if height == "down" or (frame == "ned" and height not in (None, "up")):
        factors[2] *= -1
    return Axes(indices, factors, frame)


def _geodetic_axes(columns: Sequence[Column]) -> Axes:
    """Return the axes of a table of latitude and longitude. A height above home is preferred to other heights."""
    height = _height_column(columns, ("above_home",), ("up", "above_sea"), ("z",))
    indices = [
        index
        for index in (_column_with_role(columns, "latitude"), _column_with_role(columns, "longitude"), height)
        if index is not None
    ]
    factors = [_factor(columns[index], units) for index, units in zip(indices, (ANGLES, ANGLES, UNITS), strict=False)]
    return Axes(indices, factors, "wgs84")


def _titles(columns: Sequence[Column]) -> str:
    return ", ".join(column.title for column in columns)[:200]


def _factor(column: Column, units: dict[str, float]) -> float:
    """Return the factor in `units` for the column's unit, or 1 if its title gives none."""
    if column.unit and column.unit not in units:
        raise InputError(f"the column '{column.title}' is in '{column.unit}'. Use one of: {', '.join(units)}.")
    return units.get(column.unit or "", 1.0)


def _height_column(columns: Sequence[Column], *choices: Sequence[str]) -> int | None:
    """Return the index of the height column, trying each group of roles in `choices` in turn, or None."""
    return next((index for roles in choices if (index := _column_with_role(columns, *roles)) is not None), None)


def _column_with_role(columns: Sequence[Column], *roles: str) -> int | None:
    """Return the index of the column that has one of `roles`, or None.

    Among several, the one whose title is exactly the first role is preferred, so `z` is chosen over `ref_alt`.
    """
    found = [index for index, column in enumerate(columns) if column.role in roles]
    if len(found) > 1:
        first = [index for index in found if columns[index].role == roles[0]]
        exact = [index for index in first if _title_without_unit(columns[index]) == roles[0]]
        found = exact or (first if roles[0] == "z" and first else found)
    if len(found) > 1:
        raise InputError(
            f"both '{columns[found[0]].title}' and '{columns[found[1]].title}' could be "
            f"{roles[0].removeprefix('logged_')}. Pick the position's columns by name in path.columns."
        )
    return found[0] if found else None


def _title_without_unit(column: Column) -> str:
    """Return the column's normalised title without its unit."""
    return normalise_name(column.title.replace("(", "[").partition("[")[0]).removesuffix(f"_{column.unit}")
