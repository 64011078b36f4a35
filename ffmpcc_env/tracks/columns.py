"""What the columns of a table of points mean."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compiling import Array
from ..errors import InputError

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
_UNIT_WORDS = {"metres": "m", "meters": "m", "metre": "m", "meter": "m", "feet": "ft", "inch": "in"}
_ROLES = {
    "x": ("x", "px", "east", "easting"),
    "y": ("y", "py", "north", "northing"),
    "z": ("z", "pz", "up", "alt", "altitude", "height", "elevation"),
    "down": ("down",),
    "id": ("id", "vehicle", "drone", "agent", "uav", "robot", "vehicleid", "droneid", "agentid", "uavid", "robotid"),
    "time": ("t", "time", "timestamp"),
    "duration": ("duration",),
    "latitude": ("lat", "latitude", "lon", "lng", "longitude"),
}
ROLES = {word: role for role, words in _ROLES.items() for word in words}


class Column(NamedTuple):
    title: str
    role: str | None  # one of _ROLES, a coefficient such as "x^2", or None
    unit: str | None


def read_title(title: str) -> Column:
    """From `x`, `X [mm]`, `x_m`, `pos_x`, `Easting (m)` and the like."""
    name, unit = title.lower().strip(), None
    if bracketed := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", name):
        name, unit = bracketed[1], bracketed[2].strip()
    words = [
        word
        for word in re.split(r"[\s_./-]+", name)
        if word and word not in ("pos", "position", "p", "pose", "utm", "ref")
    ]
    if len(words) > 1 and (words[-1] in UNITS or words[-1] in _UNIT_WORDS or words[-1] in ("s", "deg")):
        unit = words.pop()
    word = "".join(words).removeprefix("position").removeprefix("pos")
    role = word if re.fullmatch(r"[xyz]\^\d\d?", word) else ROLES.get(word)
    return Column(title, role, _UNIT_WORDS.get(unit or "", unit))


def guess_titles(count: int, values: Callable[[], Array]) -> list[str]:
    """For a table with no header: x, y; or x, y, z; or those and a heading, if that is plainly what it is."""
    if count in (2, 3):
        return ["x", "y", "z"][:count]
    if count == 4 and _ends_with_a_heading(values()):
        return ["x", "y", "z", "heading"]
    hint = (
        " If these are polynomial coefficients, add the header duration,x^0,x^1,..."
        if count % 4 == 1 and count > 12
        else ""
    )
    raise InputError(
        f"has {count} columns and no header that says what they are. Name them in path.columns, "
        f"such as [x, y, z, heading] or [t, x, y, z].{hint}"
    )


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
