"""What every reader of a path file returns."""

from typing import NamedTuple

from ..errors import InputError
from .frames import Frame
from .points import Array

MEANINGS: dict[Frame | None, str] = {
    "ned": ", as north, east and down",
    "wgs84": ", as metres east and north of the first",
}


class Reading(NamedTuple):
    points: Array  # (n, 2) or (n, 3): east, north and up, in metres
    how: str  # a sentence on how they were read
    frame: Frame | None  # the one that the file was read in, or None if neither it nor the user named one


def refuse_options(kind: str, **options: object) -> None:
    """Raise if one of the options is set: they mean nothing for this kind of file."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"is {kind}, for which path.{name} has no meaning. Remove that option.")


def only_degrees(kind: str, frame: Frame | None) -> None:
    if frame not in (None, "wgs84"):
        raise InputError(f"is {kind}, which holds latitude and longitude, but path.frame is {frame}. Remove that.")
