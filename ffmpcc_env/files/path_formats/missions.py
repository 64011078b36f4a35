"""Reading a path from a MAVLink mission: a QGroundControl `.plan` file, or a plain-text `.waypoints` file.

Simulated flights start and end in the air, so the path begins at the top of the take-off and ends above the landing.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .cells import MAX_LINES
from .points import MAX_POINTS, ParsedPath, geodetic_to_enu

# Command numbers, from MAVLink's MAV_CMD.
WAYPOINT, LOITER_FOREVER, RETURN, JUMP = 16, 17, 20, 177
LOITERS = (LOITER_FOREVER, 18, 19, 31)
LANDINGS = (21, 85, 94)  # land, VTOL land, and place a payload
GOALS = (WAYPOINT, 22, 82, 84, 192, *LOITERS)  # also take-offs, spline waypoints and "reposition"
CLIMBS = (30, 113)  # commands that change only the altitude
UNSUPPORTED_COMMANDS = {
    23: "a landing in a local frame",
    24: "a take-off in a local frame",
    25: "an order to follow a vehicle",
    34: "an orbit",
    35: "a figure of eight",
    36: "an arc",
    601: "a jump to a tag",
}
# Frame numbers, from MAV_FRAME, grouped by what the altitude is measured from.
SEA, HOME, TERRAIN = (0, 5), (3, 6), (10, 11)
MAX_STEPS = 4 * MAX_POINTS  # the limit on items executed, counting each repeat of a jump


class Item(NamedTuple):
    """One command of a mission."""

    place: str  # its location in the file, for error messages
    number: float  # the id by which a jump refers to this item
    command: float
    frame: float
    parameters: Sequence[float]  # four command parameters, then latitude, longitude and altitude; NaN if unset


def _numbers(values: Any, count: int, place: str) -> list[float]:
    """Return a list of exactly `count` values as floats, with NaN for null. Otherwise raise InputError."""
    try:
        if isinstance(values, list) and len(values) == count:
            numbers = [math.nan if value is None else float(value) for value in values]
            if not any(map(math.isinf, numbers)):
                return numbers
    except (TypeError, ValueError):
        pass
    raise InputError(f"{place} must hold {count} numbers, but is {repr(values)[:80]}. Save the mission again.")


def read_plan(data: Mapping[str, Any]) -> ParsedPath:
    """Read a path from the parsed JSON of a QGroundControl `.plan` file."""
    mission = data.get("mission")
    if not isinstance(mission, Mapping) or not isinstance(mission.get("items"), list):
        raise InputError("is a QGroundControl plan with no mission. Add waypoints, and save it again.")
    home = _numbers(mission.get("plannedHomePosition", [0, 0, 0]), 3, "mission.plannedHomePosition")
    return _trace_mission(list(_plan_items(mission["items"], "mission.items")), home)


def _plan_items(entries: Sequence[Any], where: str) -> Iterator[Item]:
    """Yield the items of a plan, with surveys expanded into waypoints. `where` locates `entries` in error messages."""
    for index, entry in enumerate(entries):
        place = f"{where}[{index}]"
        if not isinstance(entry, Mapping):
            raise InputError(f"{place} is not a mission item. Save the mission again.")
        if entry.get("type") == "ComplexItem":
            transects = entry.get("TransectStyleComplexItem")
            items = transects.get("Items") if isinstance(transects, Mapping) else None
            if not isinstance(items, list) or not items:
                raise InputError(
                    f"{place} is a pattern ({str(entry.get('complexItemType'))[:40]}) whose waypoints the file does "
                    "not hold. Remove it; or upload the mission, download it again and save that."
                )
            yield from _plan_items(items, f"{place}.Items")
            continue
        parameters, coordinate = entry.get("params"), entry.get("coordinate")
        if isinstance(parameters, list) and isinstance(coordinate, list):  # older plans store the position separately
            parameters = parameters[:4] + coordinate
        head = [entry.get("doJumpId"), entry.get("command", ""), entry.get("frame", "")]
        number, command, frame = _numbers(head, 3, f"{place} (doJumpId, command, frame)")
        yield Item(place, number, command, frame, _numbers(parameters, 7, f"{place}.params"))


def read_waypoints(text: str) -> ParsedPath:
    """Read a path from the text of a `.waypoints` file.

    After the line `QGC WPL 110`, each line holds: index, current, frame, command, seven parameters, autocontinue.
    """
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more lines than the limit of {MAX_LINES:,}.")
    lines = [(number, line.partition("#")[0].strip()) for number, line in enumerate(text.split("\n"), 1)]
    (_, title), *rows = [(number, line) for number, line in lines if line]
    if (version := title.split(None, 2)[-1]) not in ("110", "120"):
        raise InputError(f"is a mission of version {version[:20]!r}, which is not read. Save it as QGC WPL 110.")
    if len(rows) > MAX_POINTS:
        raise InputError(f"has {len(rows):,} items, and the limit is {MAX_POINTS:,}.")
    items = []
    for number, line in rows:
        values = _numbers(line.replace(",", ".").split(None, 12), 12, f"line {number}")
        items.append(Item(f"line {number}", values[0], values[3], values[2], values[4:11]))
    first = items[0] if items and version == "110" else None
    if (
        first
        and first.number == 0
        and first.command in (0, WAYPOINT)
        and (first.frame in SEA or not first.parameters[6])
    ):
        return _trace_mission(items[1:], first.parameters[4:])
    return _trace_mission(items, [0, 0, 0])


def _execution_order(items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items in the order of execution, following jumps. A return or an endless loiter ends the mission."""
    index, places, jumps = 0, {item.number: index for index, item in enumerate(items)}, Counter[int]()
    for _ in range(MAX_STEPS):
        if index == len(items):
            return
        item, (target, repeats) = items[index], items[index].parameters[:2]
        if item.command == JUMP and repeats < 0:
            raise InputError(f"{item.place} jumps back for ever. Give it a number of repeats.")
        if item.command == JUMP and jumps[index] < repeats:
            if target not in places:
                raise InputError(f"{item.place} jumps to item {target:g}, and there is none. Mend or remove it.")
            jumps[index] += 1
            index = places[target]
            continue
        yield item
        if item.command in (RETURN, LOITER_FOREVER):
            return
        index += 1
    raise InputError(f"passes more items than the limit of {MAX_STEPS:,}, with its jumps. Repeat them less often.")


def _is_set(position: Sequence[float]) -> bool:
    """Return whether coordinates are given. In MAVLink, zeros or NaN mean "the vehicle's current position"."""
    return any(position) and not any(map(math.isnan, position))


def _trace_mission(items: Sequence[Item], home: Sequence[float]) -> ParsedPath:
    """Execute the mission, and return the positions that it visits in metres from home.

    `home` is latitude, longitude and altitude above sea level, with zeros or NaN for what is unknown.
    """
    base = list(home[:2]) if _is_set(home[:2]) else None
    ground = home[2] if _is_set(home[2:]) else 0.0
    position, height = base, None
    datums: dict[bool, Item] = {}  # the first item with an absolute (True) and with a relative (False) altitude
    points: list[list[float]] = []
    passed: dict[str, Item] = {}
    for item in _execution_order(items):
        passed[item.place] = item
        if item.command in UNSUPPORTED_COMMANDS:
            what = UNSUPPORTED_COMMANDS[int(item.command)]
            raise InputError(f"{item.place} is {what}, which is not read. Replace it with waypoints.")
        if item.command not in (*GOALS, *LANDINGS, *CLIMBS, RETURN):
            continue
        if item.command in (*GOALS, *LANDINGS) and item.frame not in (*SEA, *HOME, *TERRAIN):
            raise InputError(
                f"{item.place} is in MAVLink's frame {item.frame:g}. Give it a latitude and longitude, in frame 3."
            )
        if item.command == RETURN:
            position = base or (points[0][:2] if points else None)
        elif item.command not in CLIMBS and _is_set(item.parameters[4:6]):
            position = list(item.parameters[4:6])
        if item.command in (*GOALS, *CLIMBS) and _is_set(item.parameters[6:]):
            height = item.parameters[6] - (ground if item.frame in SEA else 0.0)
            datums.setdefault(item.frame in SEA, item)
        if position and height is not None and points[-1:] != [[*position, height]]:
            points.append([*position, height])
        if len(points) > MAX_POINTS:
            raise InputError(
                f"has more points than the limit of {MAX_POINTS:,}, with its jumps. Repeat them less often."
            )
    if len(points) < 2:
        raise InputError("is a mission with fewer than two waypoints that have a position and an altitude. Add some.")
    unknown_ground = not _is_set(home[2:])  # planners write null or 0 for an unknown altitude
    if unknown_ground and len(datums) == 2:
        raise InputError(
            f"{datums[True].place} has a height above sea level and {datums[False].place} a relative one, and the "
            "home's altitude is missing or 0. Set the home's altitude, or give all heights in one frame."
        )
    origin = [*(base or points[0][:2]), ground]
    if abs(origin[0]) > 90:
        raise InputError(f"has a latitude of {origin[0]:.10g}. Give the latitude and then the longitude, in degrees.")
    description = (
        f"{len(points)} waypoints, as metres from {'home' if base else 'the first'}, without take-off and landing"
    )
    if unknown_ground and True in datums:
        description += "; heights are above sea level, as the home's is unknown"
    return ParsedPath(
        geodetic_to_enu(np.array(points), np.array(origin)), description + _notes(items, list(passed.values())), "wgs84"
    )


def _notes(items: Sequence[Item], passed: Sequence[Item]) -> str:
    """Return notes for the user on the parts of the mission that the path ignores or simplifies.

    `items` is the whole mission, and `passed` holds the items that were executed.
    """
    moving = (*GOALS, *LANDINGS, *CLIMBS, RETURN, JUMP)
    others = ", ".join(dict.fromkeys(f"{item.command:g}" for item in passed if item.command not in moving))
    unreached = sum(item.command != JUMP for item in items) - sum(item.command != JUMP for item in passed)
    notes = {
        "a loiter is flown as a waypoint": any(item.command in LOITERS for item in passed),
        "the terrain is taken as level": any(item.command in GOALS and item.frame in TERRAIN for item in passed),
        f"never reached: {unreached} of its items": unreached,
        f"not used: commands {others}": others,
    }
    return "".join(f"; {note}" for note, holds in notes.items() if holds)
