"""Rows of coordinates, and their limits."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[np.float64]

MAX_POINTS = 50_000
MAX_COORDINATE = 1e8


def validate_rows(rows: Any, widths: tuple[int, ...], most: int, noun: str) -> tuple[tuple[float, ...], ...]:
    """Validate a list of rows of coordinates."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2 and len(rows) <= most:
        rows = rows.tolist()
    if not isinstance(rows, list | tuple | np.ndarray) or (isinstance(rows, np.ndarray) and rows.ndim == 0):
        raise InputError(f"must be a list of {noun}s, each a list of numbers.")
    if len(rows) > most:
        raise InputError(f"has {len(rows):,} {noun}s, and the limit is {most:,}.")
    checked: list[tuple[float, ...]] = []
    for index, row in enumerate(rows):
        try:
            if isinstance(row, str | dict) or any(isinstance(value, bool) for value in row):
                raise TypeError
            numbers = tuple(float(value) for value in row)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{noun} {index} must be a list of numbers, but is {repr(row)[:60]}.") from None
        allowed = (len(checked[0]),) if checked else widths
        if len(numbers) not in allowed:
            raise InputError(f"{noun} {index} has {len(numbers)} numbers. Give it {' or '.join(map(str, allowed))}.")
        if not all(abs(value) <= MAX_COORDINATE for value in numbers):
            raise InputError(f"{noun} {index} is {list(numbers)}. Give finite numbers within ±{MAX_COORDINATE:g}.")
        checked.append(numbers)
    return tuple(checked)


def thin_points(points: Array, least: float) -> Array:
    """The first point, and each later one that is at least `least` from the last one kept."""
    kept = [points[0]]
    for point in points[1:]:
        if not np.linalg.norm(point - kept[-1]) < least:  # NaN stays, to be refused by name
            kept.append(point)
    return np.array(kept)


# The frames that points may be given in, and the signs that theirs is not the default.

Frame = Literal["enu", "ned", "wgs84"]

FARTHEST = 50_000.0  # metres from the origin, as far as the longest path
DEGREES_HINT = (
    "If they are latitude and longitude, give the path `frame: wgs84`. If they are metres, give it `frame: enu`."
)


def to_enu(points: Array, frame: Frame | None) -> Array:
    """Rows of two or three coordinates as east, north and up, in metres."""
    if frame == "wgs84":
        return from_degrees(points, points[0])
    if frame == "ned":
        return np.column_stack([points[:, 1], points[:, 0], 0.0 - points[:, 2:]])
    return points


def from_degrees(points: Array, origin: Array) -> Array:
    """Rows of latitude, longitude and perhaps height, as metres east and north of `origin`, which is such a row.

    The heights stay as they are. The world is flat, so a level flight must not sink with the curve of the Earth.
    """
    from pymap3d import geodetic2enu

    for name, values, most in (("latitude", points[:, 0], 90), ("longitude", points[:, 1], 360)):
        if (wrong := np.flatnonzero(~(np.abs(values) <= most))).size:
            raise InputError(
                f"point {wrong[0]} has the {name} {values[wrong[0]]:.10g}. Give the latitude and then the longitude, "
                "in degrees."
            )
    level = origin[2] if len(origin) > 2 else 0.0
    east, north, up = geodetic2enu(points[:, 0], points[:, 1], np.full(len(points), level), *origin[:2], level)
    distance = np.linalg.norm([east, north, up], axis=0)
    if (far := np.flatnonzero(~(distance <= FARTHEST))).size:
        raise InputError(
            f"point {far[0]} is {distance[far[0]] / 1000:,.0f} km from the start, and the limit is "
            f"{FARTHEST / 1000:g} km. Remove the points that were logged without a fix, or shorten the path."
        )
    return np.column_stack([east, north, points[:, 2:]])


def may_be_degrees(points: Array) -> bool:
    """Whether x and y could be a latitude and a longitude, in either order, of a path that is within the limit."""
    least, most = np.sort(np.abs(points[:, :2]).max(axis=0))
    return bool(least <= 90 and 0 < most <= 180 and 1e-6 < np.ptp(points[:, :2], axis=0).max() < 0.5)


def looks_like_degrees(points: Array, scale: float) -> bool:
    """As metres, the path would be a vertical line some way from the origin. As degrees, that origin is at sea."""
    level = points[:, :2]
    extent, precise = scale * np.ptp(level, axis=0).max(), np.abs(level - level.round(4)).max() > 1e-9
    return bool(may_be_degrees(points) and np.hypot(*level[0]) > 4 and extent < (0.2 if precise else 0.02))


def looks_z_down(points: Array) -> bool:
    """All is below zero, but for the drift of a log while the vehicle stands on the ground."""
    return bool(points.shape[1] == 3 and points[:, 2].min() < -0.25 and points[:, 2].max() < -0.1 * points[:, 2].min())


# What every reader of a path file returns.

MEANINGS: dict[Frame | None, str] = {
    "ned": ", as north, east and down",
    "wgs84": ", as metres east and north of the first",
}


class ParsedPath(NamedTuple):
    points: Array  # (n, 2) or (n, 3): east, north and up, in metres
    how: str  # a sentence on how they were read
    frame: Frame | None  # the one that the file was read in, or None if neither it nor the user named one


def refuse_options(kind: str, **options: object) -> None:
    """Raise if one of the options is set: they mean nothing for this kind of file."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"is {kind}, for which path.{name} has no meaning. Remove that option.")


def require_wgs84(kind: str, frame: Frame | None) -> None:
    if frame not in (None, "wgs84"):
        raise InputError(f"is {kind}, which holds latitude and longitude, but path.frame is {frame}. Remove that.")
