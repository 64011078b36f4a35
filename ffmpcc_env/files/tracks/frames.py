"""The frames that points may be given in, and the signs that theirs is not the default."""

from typing import Literal

import numpy as np

from ..errors import InputError
from .points import Array

Frame = Literal["enu", "ned", "wgs84"]

FARTHEST = 50_000.0  # metres from the origin, as far as the longest path
DEGREES = "If they are latitude and longitude, give the path `frame: wgs84`. If they are metres, give it `frame: enu`."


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
