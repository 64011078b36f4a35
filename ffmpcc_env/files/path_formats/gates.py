"""Paths from YAML, JSON or TOML: lists of gates or waypoints, gates by name, or an array for each coordinate."""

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
from .points import MAX_POINTS, MEANINGS, Frame, ParsedPath, validate_rows

LISTS = ("waypoints", "gates", "points")
OTHER_LISTS = ("positions", "path", "trajectory", "track")
ORDERS = ("orders", "order")
STARTS = ("start", "initial", "init", "initstate", "initial_state", "start_position", "start_pos")
ENDS = ("end", "goal", "finish", "final", "endstate", "end_state", "end_position", "end_pos")
POSITIONS = ("position", "pos", "center", "centre", "xyz")
NUMBERED = re.compile(r"(?:gate|waypoint|wp)[ _-]?(\d{1,9})")

Entries = list[tuple[str, Any]]  # each with its place in the file
Rows = tuple[tuple[float, ...], ...]


def read_gates(data: Any, titles: Sequence[str] | None, frame: Frame | None) -> ParsedPath:
    """The start, the listed positions and the end."""
    top = normalise_keys(data) if isinstance(data, Mapping) else {"points": data}
    table, place = _find_track(top, titles)
    table = {key: top[key] for key in (*STARTS, *ENDS, "units", "unit") if key in top} | table
    if listed := _listed(table):
        entries, noun, used = listed
        start, end = _one_of(table, STARTS), _one_of(table, ENDS)
        named = [*([(start, table[start])] if start else []), *entries, *([(end, table[end])] if end else [])]
        rows, axes = _from_entries(named, titles, frame)
        read, used = ", ".join(filter(None, [start, f"{len(entries)} {noun}", end])), [*used, start or "", end or ""]
        read += MEANINGS.get(axes.frame, "")
    else:
        rows, axes, used = _from_arrays(table, titles, frame)
        read = f"{len(rows)} points from {axes.say(_arrays(table))}"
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
    """The outermost table that holds points, and its place."""
    level = [(top, "")]
    while level:
        found = [(table, place) for table, place in level if _listed(table) or _holds_arrays(table, titles)]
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


def _listed(table: Mapping[str, Any]) -> tuple[Entries, str, list[str]] | None:
    """The entries in the order of flight, what they are called, and the keys that they came from."""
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


def _arrays(table: Mapping[Any, Any]) -> list[str]:
    return [str(key) for key, value in table.items() if isinstance(value, list)][:MAX_COLUMNS]


def _holds_arrays(table: Mapping[Any, Any], titles: Sequence[str] | None) -> bool:
    return names_a_position(_arrays(table)) or bool(
        titles and {normalise_name(title) for title in titles} <= set(table)
    )


def _from_arrays(
    table: Mapping[str, Any], titles: Sequence[str] | None, frame: Frame | None
) -> tuple[Rows, Axes, list[str]]:
    """With the keys that were used."""
    keys = _arrays(table)
    axes = find_axes(_columns(keys, titles, frame), frame)
    used = [keys[place] for place in axes.places]
    if len({len(table[key]) for key in used}) > 1:
        sizes = ", ".join(f"{len(table[key])} in {key}" for key in used)
        raise InputError(f"has arrays of different lengths: {sizes}. Give each a number for every point.")
    return _checked(list(zip(*(table[key] for key in used), strict=True))), axes, used


def _from_entries(entries: Entries, titles: Sequence[str] | None, frame: Frame | None) -> tuple[Rows, Axes]:
    fitted = []  # the kinds of entry that `titles` was used for

    @functools.cache
    def layout(keys: tuple[str, ...] | int) -> Axes:
        """Of a table with these keys, or a list of this length. A start may have just x, y and z."""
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
        return [entry[index] for index in axes.places], axes

    read = {place: position(place, entry) for place, entry in dict(entries).items()}  # a gate may be passed often
    checked = _checked([read[place][0] for place, _ in entries])
    if titles and not fitted:
        warnings.warn(f"path.columns is ignored: no point has the {len(titles)} entries that it names.", stacklevel=2)
    first = read[entries[0][0]][1]
    for place, (_, axes) in read.items():
        if (axes.factors, axes.frame) != (first.factors, first.frame):
            raise InputError(f"gives {entries[0][0]} and {place} in different ways. Give them the same keys.")
    return checked, first


def _columns(keys: Sequence[str], titles: Sequence[str] | None, frame: Frame | None) -> list[Column]:
    """Keys have no order, so `titles` can only pick from them."""
    for title in titles or ():
        if normalise_name(title) not in keys:
            raise InputError(f"path.columns has an {unknown_name('key', title, keys)}")
    return picked_columns(titles, keys, axis_names(frame)) if titles else [read_title(key) for key in keys]


def _checked(rows: Sequence[Sequence[Any]]) -> Rows:
    if not rows:
        raise InputError("needs at least two different points.")
    return validate_rows(rows, (2, 3), MAX_POINTS, "point")


def _one_of(table: Mapping[str, Any], names: Sequence[str]) -> str | None:
    found = [name for name in names if table.get(name) is not None]
    if len(found) > 1:
        raise InputError(f"has both `{found[0]}` and `{found[1]}`. Keep the one that is to be flown.")
    return found[0] if found else None
