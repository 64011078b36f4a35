"""Reading a path from YAML, JSON or TOML: a list of gates or waypoints, named gates, or arrays of coordinates."""

import functools
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..settings import normalise_keys, normalise_name
from .cells import MAX_COLUMNS
from .columns import UNITS, Axes, Column, axis_names, find_axes, names_a_position, picked_columns, read_title
from .points import FRAME_NOTES, MAX_POINTS, Frame, ParsedPath, validate_rows

# The keys that are recognised: for the list of points, the order of named gates, the start, the end and a position.
LISTS = ("waypoints", "gates", "points")
OTHER_LISTS = ("positions", "path", "trajectory", "track")
ORDERS = ("orders", "order")
STARTS = ("start", "initial", "init", "initstate", "initial_state", "start_position", "start_pos")
ENDS = ("end", "goal", "finish", "final", "endstate", "end_state", "end_position", "end_pos")
POSITIONS = ("position", "pos", "center", "centre", "xyz")
NUMBERED = re.compile(r"(?:gate|waypoint|wp)[ _-]?(\d{1,9})")

Entries = list[tuple[str, Any]]  # (location in the file, such as "gates[2]"; the value there)
Rows = tuple[tuple[float, ...], ...]


def read_gates(data: Any, titles: Sequence[str] | None, frame: Frame | None) -> ParsedPath:
    """Read a path from parsed data: the start if there is one, the listed positions, and the end if there is one.

    `titles` and `frame` are the user's options `path.columns` and `path.frame`.
    """
    top = normalise_keys(data) if isinstance(data, Mapping) else {"points": data}
    table, place = _find_track(top, titles)
    table = {key: top[key] for key in (*STARTS, *ENDS, "units", "unit") if key in top} | table
    if listed := _listed_points(table):
        entries, noun, used = listed
        start, end = _one_of(table, STARTS), _one_of(table, ENDS)
        named = [*([(start, table[start])] if start else []), *entries, *([(end, table[end])] if end else [])]
        rows, axes = _from_entries(named, titles, frame)
        read, used = ", ".join(filter(None, [start, f"{len(entries)} {noun}", end])), [*used, start or "", end or ""]
        read += FRAME_NOTES.get(axes.frame, "")
    else:
        rows, axes, used = _from_arrays(table, titles, frame)
        read = f"{len(rows)} points from {axes.describe(_array_keys(table))}"
    unit = str(table.get("units", table.get("unit", "m"))).lower()
    if unit not in UNITS:
        raise InputError(f"is in '{unit}'. Use one of: {', '.join(UNITS)}.")
    values = np.array(rows)
    values[:, 2 if axes.frame == "wgs84" else 0 :] *= UNITS[unit]
    passed = {*used, "unit", "units"}
    unused = ", ".join(key for key in table if key not in passed)
    read = f"in {place}, {read}" if place else read
    return ParsedPath(axes.points(values), read + (f"; not used: {unused}" if unused else ""), axes.frame)


def _find_track(top: dict[str, Any], titles: Sequence[str] | None) -> tuple[dict[str, Any], str]:
    """Search breadth-first for the outermost table that holds points. Return it with its dotted key path.

    `top` is the whole file's mapping, and `titles` is the user's option `path.columns`.
    """
    level = [(top, "")]
    while level:
        found = [(table, place) for table, place in level if _listed_points(table) or _holds_arrays(table, titles)]
        if len(found) > 1:
            raise InputError(
                f"has points in both `{found[0][1]}` and `{found[1][1]}`. Keep those that are to be flown."
            )
        if found:
            return found[0]
        level = [
            (normalise_keys(value), f"{place}.{key}".lstrip("."))
            for table, place in level
            for key, value in table.items()
            if isinstance(value, Mapping)
        ]
    raise InputError(
        f"has no list of points. Put it under one of: {', '.join(LISTS)}; or give arrays called x, y and z."
    )


def _listed_points(table: Mapping[str, Any]) -> tuple[Entries, str, list[str]] | None:
    """Return the table's points in flight order, a noun for them, and the keys used. Return None if it lists none.

    Each point is `(location in the file, value)`. The noun, such as "gates", goes into the description for the user.
    """
    key = _one_of(table, LISTS) or _one_of(
        {name: each for name, each in table.items() if isinstance(each, list)}, OTHER_LISTS
    )
    entries = table[key] if key else None
    order = next((name for name in ORDERS if isinstance(table.get(name), list)), None)
    if key and isinstance(entries, list):
        return [(f"{key}[{index}]", entry) for index, entry in enumerate(entries)], key, [key]
    if order:
        gates = normalise_keys(entries) if isinstance(entries, Mapping) else table
        names = [normalise_name(name) for name in table[order]]
        for name in names:
            if name not in gates:
                raise InputError(
                    f"`{order}` has an {unknown_name('gate', name, [each for each in gates if each != order][:50])}"
                )
        return [(name, gates[name]) for name in names], f"gates by `{order}`", [order, *([key] if key else names)]
    if key and isinstance(entries, Mapping) and not _holds_arrays(entries, None):
        return [(f"{key}[{name!r}]", entry) for name, entry in entries.items()], key, [key]
    if numbered := sorted((int(match[1]), name) for name in table if (match := NUMBERED.fullmatch(name))):
        return [(name, table[name]) for _, name in numbered], "gates by number", [name for _, name in numbered]
    return None


def _array_keys(table: Mapping[Any, Any]) -> list[str]:
    """Return the keys whose values are lists."""
    return [str(key) for key, value in table.items() if isinstance(value, list)][:MAX_COLUMNS]


def _holds_arrays(table: Mapping[Any, Any], titles: Sequence[str] | None) -> bool:
    """Return whether the table has one array for each coordinate, as in `{x: [...], y: [...]}`."""
    return names_a_position(_array_keys(table)) or bool(
        titles and {normalise_name(title) for title in titles} <= set(table)
    )


def _from_arrays(
    table: Mapping[str, Any], titles: Sequence[str] | None, frame: Frame | None
) -> tuple[Rows, Axes, list[str]]:
    """Read a table with one array for each coordinate. Return the points, their axes and the keys used."""
    keys = _array_keys(table)
    axes = find_axes(_columns(keys, titles, frame), frame)
    used = [keys[place] for place in axes.indices]
    if len({len(table[key]) for key in used}) > 1:
        sizes = ", ".join(f"{len(table[key])} in {key}" for key in used)
        raise InputError(f"has arrays of different lengths: {sizes}. Give each a number for every point.")
    return _checked(list(zip(*(table[key] for key in used), strict=True))), axes, used


def _from_entries(entries: Entries, titles: Sequence[str] | None, frame: Frame | None) -> tuple[Rows, Axes]:
    """Read the position of each entry, which is a list or a table. Return the points and their common axes."""
    fitted = []  # the layouts of entry to which `titles` applied

    @functools.cache
    def layout(keys: tuple[str, ...] | int) -> Axes:
        """Return the axes of a table with these keys, or of a list of this length.

        `titles` is ignored for an entry that it does not fit, such as a start that has only x, y and z.
        """
        given = titles
        if titles and (keys >= len(titles) if isinstance(keys, int) else set(map(normalise_name, titles)) <= set(keys)):
            fitted.append(keys)
        else:
            given = None
        if isinstance(keys, int):
            return find_axes([read_title(name) for name in given or axis_names(frame)[:keys]], frame)
        return find_axes(_columns(keys, given, frame), frame)

    def position(place: str, entry: Any) -> tuple[list[Any], Axes]:
        while isinstance(entry, Mapping) and (key := _one_of(normalise_keys(entry), POSITIONS)):
            place, entry = f"{place}.{key}", normalise_keys(entry)[key]
        if isinstance(entry, Mapping):
            table = dict(itertools.islice(normalise_keys(entry).items(), MAX_COLUMNS))
            if {"x", "y"} <= set(table) and not titles:
                table = {axis: table[axis] for axis in "xyz" if axis in table}
            elif not (titles or names_a_position(list(table))):
                raise InputError(f"{place} has no position. Give it `position: [x, y, z]`.")
            axes, entry = layout(tuple(table)), list(table.values())
        elif isinstance(entry, list) and (len(entry) in (2, 3) or (titles and len(entry) >= len(titles))):
            axes = layout(len(entry))
        else:
            raise InputError(
                f"{place} is {repr(entry)[:60]}, not [x, y, z]. If it holds more, name its entries in path.columns."
            )
        return [entry[index] for index in axes.indices], axes

    # A gate that is passed several times is read once.
    read = {place: position(place, entry) for place, entry in dict(entries).items()}
    checked = _checked([read[place][0] for place, _ in entries])
    if titles and not fitted:
        warnings.warn(f"path.columns is ignored: no point has the {len(titles)} entries that it names.", stacklevel=2)
    first = read[entries[0][0]][1]
    for place, (_, axes) in read.items():
        if (axes.factors, axes.frame) != (first.factors, first.frame):
            raise InputError(f"gives {entries[0][0]} and {place} in different ways. Give them the same keys.")
    return checked, first


def _columns(keys: Sequence[str], titles: Sequence[str] | None, frame: Frame | None) -> list[Column]:
    """Treat a table's keys as columns. Keys have no order, so `titles` can select them but cannot rename them."""
    for title in titles or ():
        if normalise_name(title) not in keys:
            raise InputError(f"path.columns has an {unknown_name('key', title, keys)}")
    return picked_columns(titles, keys, axis_names(frame)) if titles else [read_title(key) for key in keys]


def _checked(rows: Sequence[Sequence[Any]]) -> Rows:
    if not rows:
        raise InputError("needs at least two different points.")
    return validate_rows(rows, (2, 3), MAX_POINTS, "point")


def _one_of(table: Mapping[str, Any], names: Sequence[str]) -> str | None:
    """Return the one key of `names` that the table has, or None. Raise InputError if it has several."""
    found = [name for name in names if table.get(name) is not None]
    if len(found) > 1:
        raise InputError(f"has both `{found[0]}` and `{found[1]}`. Keep the one that is to be flown.")
    return found[0] if found else None
