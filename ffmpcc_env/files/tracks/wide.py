"""Wide tables, in which each drone has columns of its own, such as `cf1_x`, `x2` or `/cf1/pose/position/x`."""

import re
from collections import Counter
from collections.abc import Sequence

from .columns import ANGLES, UNITS
from .stamps import SECONDS

_COORDINATES = re.compile(
    r"[pt]?[xyz]|q[wxyz]|w|east|north|up|down|lat(itude)?|lon(gitude)?|alt(itude)?|height|t|time|timestamp|stamp"
)
_FILLERS = {"p", "pos", "position", "pose", "translation", "transform", "field", "header"}
_ROTATIONS = {"q", "quat", "quaternion", "orientation", "rotation", "rot"}
# A title with one of these words holds something other than where a drone is.
_NOT_A_POSITION = re.compile(
    r"v|a|w|f|vel\w*|speed|acc\w*|jerk|gyr\w*|mag\w*|imu|ang\w*|omega|rates?|twist|linear|euler|rpy|att\w*|force|torque"
    r"|thrust|wind|bias|err\w*|std|sigma|var\w*|cov\w*|sp|setpoint|\w*target|cmd|command\w*|des|desired|ref\w*|goal"
)


def split_titles(titles: Sequence[str]) -> tuple[list[str], list[str]]:
    """Each title without its drone's name, and that name. Where a title names no drone, it stays, and the name is "".

    Titles that are repeated, as in `t, x, y, z, x, y, z`, belong to the drones 1, 2 and so on.
    """
    parts = [_split(title) for title in titles]
    names = {name for _, name in parts}
    letters = {name.lower() for name in names if name and len(name) == 1}
    others = {
        name for name in names if name and any(map(_NOT_A_POSITION.fullmatch, re.findall(r"[a-z]+", name.lower())))
    }
    if "b" in letters:  # then `a` is a drone beside it, and no acceleration
        others -= {"a", "A"} | ({"f", "F"} if "e" in letters else set())
    counts, seen = Counter(parts), Counter[tuple[str, str | None]]()
    bare, owners = [], []
    for title, part in zip(titles, parts, strict=True):
        rest, name = part
        seen[part] += 1
        if name == "" and counts[part] > 1:
            name = str(seen[part])
        owned = bool(name) and name not in others
        bare.append(rest if owned else title)
        owners.append(name if name and owned else "")
    return bare, owners


def _split(title: str) -> tuple[str, str | None]:
    """The coordinate with its unit, and the rest of the title. That is None if the title names no coordinate."""
    stem, unit = title.strip()[:200], ""
    if (bracketed := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", stem)) and not bracketed[2].isdigit():
        stem, unit = bracketed[1], f"[{bracketed[2]}]"
    words = list(re.finditer(r"[^\W\d_]+|\d+", stem))
    if len(words) > 2 and words[-1][0].lower() in (*UNITS, *ANGLES, *SECONDS):
        unit, stem, words = f"[{words[-1][0]}]", stem[: words[-1].start()], words[:-1]
    coordinate = next((word for word in reversed(words) if _COORDINATES.fullmatch(word[0].lower())), None)
    if coordinate is None:
        return title, None
    axis = re.sub(r"^[pt](?=[xyz])", "", coordinate[0].lower())
    if any(word[0].lower() in _ROTATIONS for word in words) and len(axis) == 1:
        axis = f"q{axis}"
    for word in reversed(words):
        if word is coordinate or word[0].lower() in _FILLERS | _ROTATIONS:
            stem = f"{stem[: word.start()].rstrip(' _./:-')}_{stem[word.end() :].lstrip(' _./:-')}"
    return axis + unit, stem.strip(" _./:-%")
