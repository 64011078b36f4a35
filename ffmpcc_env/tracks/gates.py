"""Paths from YAML or JSON lists of gates or waypoints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..compiling import Array
from ..course.paths import MAX_POINTS, number_rows
from ..errors import InputError
from ..safe_yaml import parse_yaml
from ..settings import fold_keys
from .columns import UNITS

LISTS = ("waypoints", "gates", "points")
STARTS = ("start", "initial", "init", "initstate", "initial_state", "start_position", "start_pos")
ENDS = ("end", "goal", "finish", "final", "endstate", "end_state", "end_position", "end_pos")
POSITIONS = ("position", "pos", "center", "centre", "xyz")


def read_gates(text: str, titles: Sequence[str] | None) -> tuple[Array, str]:
    """The start, the listed positions and the end, and a sentence on how they were read."""
    data = parse_yaml(text)
    table = fold_keys(data) if isinstance(data, Mapping) else {"points": data}
    start, listed, end = (_one_of(table, names) for names in (STARTS, LISTS, ENDS))
    if listed is None or not isinstance(table[listed], list | Mapping):
        raise InputError(f"has no list of points. Put it under one of: {', '.join(LISTS)}.")
    entries = table[listed]
    named = [
        (f"{listed}[{key}]", entry)
        for key, entry in (entries.items() if isinstance(entries, Mapping) else enumerate(entries))
    ]
    named = [*([(start, table[start])] if start else []), *named, *([(end, table[end])] if end else [])]
    unit = str(table.get("units", table.get("unit", "m"))).lower()
    if unit not in UNITS:
        raise InputError(f"is in '{unit}'. Use one of: {', '.join(UNITS)}.")
    rows = number_rows([_position(entry, place, titles) for place, entry in named], (2, 3), MAX_POINTS, "point")
    unused = ", ".join(key for key in table if key not in (start, listed, end, "unit", "units"))
    read = ", ".join(filter(None, [start, f"{len(entries)} {listed}", end]))
    return np.array(rows) * UNITS[unit], read + (f"; not used: {unused}" if unused else "")


def _one_of(table: Mapping[str, Any], names: Sequence[str]) -> str | None:
    found = [name for name in names if table.get(name) is not None]
    if len(found) > 1:
        raise InputError(f"has both `{found[0]}` and `{found[1]}`. Keep the one that is to be flown.")
    return found[0] if found else None


def _position(entry: Any, place: str, titles: Sequence[str] | None) -> Any:
    if isinstance(entry, Mapping):
        table = fold_keys(entry)
        if key := _one_of(table, POSITIONS):
            return _position(table[key], f"{place}.{key}", titles)
        if not {"x", "y"} <= set(table):
            raise InputError(f"{place} has no position. Give it `position: [x, y, z]`.")
        return [table[axis] for axis in "xyz" if axis in table]
    if isinstance(entry, list) and titles and len(entry) == len(titles):
        return _position(dict(zip(titles, entry, strict=True)) | dict.fromkeys(POSITIONS), place, None)
    if not isinstance(entry, list) or len(entry) not in (2, 3):
        raise InputError(
            f"{place} is {repr(entry)[:60]}, not [x, y, z]. If it holds more, name its entries in path.columns."
        )
    return entry
