"""What the CSV files that `ulog2csv` makes of a PX4 log leave unsaid."""

from collections.abc import Sequence

from ..errors import InputError
from .cells import Line
from .columns import Axes
from .points import Array

# The least value of each flag in a row whose position is known. A `fix_type` of 3 is a fix in three dimensions.
FLAGS = {"xy_valid": 1, "z_valid": 1, "lat_lon_valid": 1, "alt_valid": 1, "fix_type": 3}
# Each of these marks a topic in the local frame, which is north, east, down.
LOCAL_MARKS = ({"ref_lat", "ref_lon"}, {"ref_alt", "vz"}, {"xy_valid"}, {"yawspeed", "acceleration[0]"}, {"pose_frame"})


def is_local(header: Sequence[str]) -> bool:
    return "timestamp" in header and any(marks <= set(header) for marks in LOCAL_MARKS)


def is_global(header: Sequence[str]) -> bool:
    return "timestamp" in header and bool({"alt_ellipsoid", "altitude_ellipsoid_m"} & set(header))


def with_units(axes: Axes, values: Array) -> Axes:
    """The GPS topics of older releases have `lat` and `lon` in 10⁻⁷ degrees, and `alt` in millimetres."""
    if abs(values[:, 0]).max() > 360:
        return axes._replace(factors=[1e-7, 1e-7, 1e-3][: len(axes.places)])
    return axes


def known_rows(rows: Sequence[Line], header: Sequence[str], places: Sequence[int]) -> list[Line]:
    """Without those in which PX4 says that it has no position: by a flag, or by NaN."""
    flags = flag_columns(header)

    def known(cells: list[str]) -> bool:
        cells = cells + [""] * (len(header) - len(cells))
        unset = any(cells[place].lower() == "nan" for place in places)
        return not unset and not any(is_below(cells[place], least) for place, least in flags)

    kept = [row for row in rows if known(row.cells)]
    if not kept:
        raise no_position(header)
    return kept


def flag_columns(header: Sequence[str]) -> list[tuple[int, int]]:
    """The place of each flag in the header, with its least value in a row whose position is known."""
    return [(header.index(flag), least) for flag, least in FLAGS.items() if flag in header]


def no_position(header: Sequence[str]) -> InputError:
    named = "".join(f", or {header[place]} is below {least}" for place, least in flag_columns(header))
    return InputError(f"is a PX4 log with no valid position: in every row it is NaN{named}. Use another topic.")


def is_below(flag: str, least: int) -> bool:
    """Also once a spreadsheet has made it 0.0 or FALSE."""
    return flag.lower() == "false" or flag.replace(",", ".").partition(".")[0] in map(str, range(least))
