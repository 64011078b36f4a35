"""What all readers of path files share: validation of points, coordinate frames, and the `ParsedPath` result.

Points are converted to east, north and up (ENU) in metres. A file may also hold north, east and down (NED), or WGS 84
latitude, longitude and height.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[np.float64]

MAX_POINTS = 50_000
MAX_COORDINATE = 1e8


def validate_rows(rows: Any, widths: tuple[int, ...], max_rows: int, noun: str) -> tuple[tuple[float, ...], ...]:
    """Check a list of rows of coordinates, and return it as tuples of floats.

    There may be at most `max_rows` rows, all of the same length, which must be one of `widths`. `noun` is what error
    messages call a row, such as "point".
    """
    if isinstance(rows, np.ndarray) and rows.ndim == 2 and len(rows) <= max_rows:
        rows = rows.tolist()
    if not isinstance(rows, list | tuple | np.ndarray) or (isinstance(rows, np.ndarray) and rows.ndim == 0):
        raise InputError(f"must be a list of {noun}s, each a list of numbers.")
    if len(rows) > max_rows:
        raise InputError(f"has {len(rows):,} {noun}s, and the limit is {max_rows:,}.")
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


def thin_points(points: Array, spacing: float) -> Array:
    """Return the first point, and each later point that is at least `spacing` metres from the last point kept."""
    kept = [points[0]]
    for point in points[1:]:
        if not np.linalg.norm(point - kept[-1]) < spacing:  # NaN is kept, so that validation can report it
            kept.append(point)
    return np.array(kept)


# Coordinate frames, and heuristics that detect points given in the wrong one

Frame = Literal["enu", "ned", "wgs84"]

MAX_DISTANCE = 50_000.0  # the greatest distance from the origin (m), which equals the length limit of a path
DEGREES_HINT = (
    "If they are latitude and longitude, give the path `frame: wgs84`. If they are metres, give it `frame: enu`."
)


def to_enu(points: Array, frame: Frame | None) -> Array:
    """Convert (n, 2) or (n, 3) points from `frame` to east, north and up (m). WGS 84 is relative to the first point."""
    if frame == "wgs84":
        return geodetic_to_enu(points, points[0])
    if frame == "ned":
        return np.column_stack([points[:, 1], points[:, 0], 0.0 - points[:, 2:]])
    return points


def geodetic_to_enu(points: Array, origin: Array) -> Array:
    """Convert rows of latitude, longitude (degrees) and optional height to metres east and north of `origin`.

    `origin` is a row of the same kind. Heights are returned unchanged: the simulated world is flat, so a level flight
    must not descend with the curvature of the Earth.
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
    if (far := np.flatnonzero(~(distance <= MAX_DISTANCE))).size:
        raise InputError(
            f"point {far[0]} is {distance[far[0]] / 1000:,.0f} km from the start, and the limit is "
            f"{MAX_DISTANCE / 1000:g} km. Remove the points that were logged without a fix, or shorten the path."
        )
    return np.column_stack([east, north, points[:, 2:]])


def may_be_degrees(points: Array) -> bool:
    """Return whether x and y could be the latitude and longitude, in either order, of a path within the size limit."""
    least, most = np.sort(np.abs(points[:, :2]).max(axis=0))
    return bool(least <= 90 and 0 < most <= 180 and 1e-6 < np.ptp(points[:, :2], axis=0).max() < 0.5)


def looks_like_degrees(points: Array, scale: float) -> bool:
    """Return whether points that were given as metres are almost certainly degrees.

    Read as metres and multiplied by `scale`, such a path has almost no horizontal extent, yet lies away from the
    origin. Points near (0, 0) are taken as metres, because that latitude and longitude is in the open sea.
    """
    level = points[:, :2]
    extent, precise = scale * np.ptp(level, axis=0).max(), np.abs(level - level.round(4)).max() > 1e-9
    return bool(may_be_degrees(points) and np.hypot(*level[0]) > 4 and extent < (0.2 if precise else 0.02))


def looks_z_down(points: Array) -> bool:
    """Return whether z seems to point down: all heights are negative, apart from small drift while on the ground."""
    return bool(points.shape[1] == 3 and points[:, 2].min() < -0.25 and points[:, 2].max() < -0.1 * points[:, 2].min())


# The result of a reader

# Added to the description of a file that was not read as east, north and up.
FRAME_NOTES: dict[Frame | None, str] = {
    "ned": ", as north, east and down",
    "wgs84": ", as metres east and north of the first",
}


class ParsedPath(NamedTuple):
    """The points read from a path file, and how they were read."""

    points: Array  # (n, 2) or (n, 3): east, north and up, in metres
    description: str  # for the user: which columns or keys were used
    frame: Frame | None  # the file's frame, or None if neither the file nor the user named one


def refuse_options(kind: str, **options: object) -> None:
    """Raise InputError if any of `options` is set, because they do not apply to this `kind` of file."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"is {kind}, for which path.{name} has no meaning. Remove that option.")


def require_wgs84(kind: str, frame: Frame | None) -> None:
    """Raise InputError if the user gave a frame other than WGS 84 for a `kind` of file that always holds degrees."""
    if frame not in (None, "wgs84"):
        raise InputError(f"is {kind}, which holds latitude and longitude, but path.frame is {frame}. Remove that.")
