"""Which columns hold the position, and how their numbers become east, north and up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..settings import fold
from .columns import ANGLES, UNITS, Column
from .frames import Frame, from_degrees
from .points import Array
from .reading import MEANINGS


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
    return fold(column.title.replace("(", "[").partition("[")[0]).removesuffix(f"_{column.unit}")
