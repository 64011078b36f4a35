"""PX4's conventions: its map projection, and the frames, units and validity flags of the topics in its logs.

The CSV files that `ulog2csv` makes do not state these, so their topic is recognised from the titles in the header.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .cells import Line
from .columns import Axes
from .points import Array

# The minimum value of each flag in a row with a valid position. A `fix_type` of 3 is a 3D GPS fix.
FLAGS = {"xy_valid": 1, "z_valid": 1, "lat_lon_valid": 1, "alt_valid": 1, "fix_type": 3}
# A header that contains one of these sets of titles is a topic in the local frame, which is north, east, down.
LOCAL_MARKS = ({"ref_lat", "ref_lon"}, {"ref_alt", "vz"}, {"xy_valid"}, {"yawspeed", "acceleration[0]"}, {"pose_frame"})
EARTH_RADIUS = 6_371_000.0  # m, of the sphere that PX4 takes for the Earth


def local_to_geodetic(points: Array, reference: Array) -> Array:
    """Convert (n, 3) points in PX4's local frame (north, east, down) to latitude, longitude (degrees) and altitude (m).

    `reference` is the frame's origin in the same form as the result: (3,), or (n, 3) with one for each point. The frame
    is an azimuthal equidistant projection, so a point's bearing and distance are those along a great circle.
    """
    north, east, down = points.T
    latitude, longitude = np.radians(reference[..., :2]).T
    angle, bearing = np.hypot(north, east) / EARTH_RADIUS, np.arctan2(east, north)
    sine = np.sin(latitude) * np.cos(angle) + np.cos(latitude) * np.sin(angle) * np.cos(bearing)
    turn = np.arctan2(np.sin(bearing) * np.sin(angle) * np.cos(latitude), np.cos(angle) - np.sin(latitude) * sine)
    return np.column_stack([np.degrees(np.arcsin(sine)), np.degrees(longitude + turn), reference[..., 2] - down])


def geodetic_to_local(places: Array, reference: Array) -> Array:
    """Convert (n, 3) latitudes, longitudes and altitudes to PX4's local frame: the inverse of `local_to_geodetic`."""
    latitude, turn = np.radians(places[:, 0]), np.radians(places[:, 1] - reference[1])
    origin = np.radians(reference[0])
    north = np.cos(origin) * np.sin(latitude) - np.sin(origin) * np.cos(latitude) * np.cos(turn)
    east = np.cos(latitude) * np.sin(turn)
    up = np.sin(origin) * np.sin(latitude) + np.cos(origin) * np.cos(latitude) * np.cos(turn)
    scale = EARTH_RADIUS / np.sinc(np.arctan2(np.hypot(north, east), up) / np.pi)
    return np.column_stack([scale * north, scale * east, reference[2] - places[:, 2]])


def is_local(header: Sequence[str]) -> bool:
    """Return whether the header is that of a PX4 topic in the local (NED) frame."""
    return "timestamp" in header and any(marks <= set(header) for marks in LOCAL_MARKS)


def is_global(header: Sequence[str]) -> bool:
    """Return whether the header is that of a PX4 topic with latitude and longitude."""
    return "timestamp" in header and bool({"alt_ellipsoid", "altitude_ellipsoid_m"} & set(header))


def with_units(axes: Axes, values: Array) -> Axes:
    """Return `axes` with the unit factors that the size of the latitudes in `values` implies.

    The GPS topics of older PX4 releases have `lat` and `lon` in 10⁻⁷ degrees, and `alt` in millimetres.
    """
    if abs(values[:, 0]).max() > 360:
        return axes._replace(factors=[1e-7, 1e-7, 1e-3][: len(axes.indices)])
    return axes


def valid_rows(rows: Sequence[Line], header: Sequence[str], indices: Sequence[int]) -> list[Line]:
    """Return the rows with a valid position: no flag marks it invalid, and no position column (`indices`) is NaN."""
    flags = flag_columns(header)

    def known(cells: list[str]) -> bool:
        cells = cells + [""] * (len(header) - len(cells))
        unset = any(cells[index].lower() == "nan" for index in indices)
        return not unset and not any(is_below(cells[index], minimum) for index, minimum in flags)

    kept = [row for row in rows if known(row.cells)]
    if not kept:
        raise no_position(header)
    return kept


def flag_columns(header: Sequence[str]) -> list[tuple[int, int]]:
    """Return `(column index, minimum valid value)` for each validity flag in the header."""
    return [(header.index(flag), minimum) for flag, minimum in FLAGS.items() if flag in header]


def no_position(header: Sequence[str]) -> InputError:
    """Return the error for a log in which no row has a valid position."""
    named = "".join(f", or {header[index]} is below {minimum}" for index, minimum in flag_columns(header))
    return InputError(f"is a PX4 log with no valid position: in every row it is NaN{named}. Use another topic.")


def is_below(flag: str, minimum: int) -> bool:
    """Return whether a validity flag's text is below `minimum`. Forms such as 0.0 and FALSE are understood."""
    return flag.lower() == "false" or flag.replace(",", ".").partition(".")[0] in map(str, range(minimum))
