"""Rows of coordinates, and their limits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[np.float64]

MAX_POINTS = 50_000
MAX_COORDINATE = 1e8


def number_rows(rows: Any, widths: tuple[int, ...], most: int, noun: str) -> tuple[tuple[float, ...], ...]:
    """Validate a list of rows of coordinates."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2 and len(rows) <= most:
        rows = rows.tolist()
    if not isinstance(rows, list | tuple | np.ndarray) or (isinstance(rows, np.ndarray) and rows.ndim == 0):
        raise InputError(f"must be a list of {noun}s, each a list of numbers.")
    if len(rows) > most:
        raise InputError(f"has {len(rows):,} {noun}s, and the limit is {most:,}.")
    checked: list[tuple[float, ...]] = []
    for index, row in enumerate(rows):
        try:
            if isinstance(row, str | dict) or any(isinstance(value, bool) for value in row):
                raise TypeError
            numbers = tuple(float(value) for value in row)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{noun} {index} must be a list of numbers, but is {repr(row)[:60]}.") from None
        allowed = (len(checked[0]),) if checked else widths
        if len(numbers) not in allowed:
            raise InputError(f"{noun} {index} has {len(numbers)} numbers. Give it {' or '.join(map(str, allowed))}.")
        if not all(abs(value) <= MAX_COORDINATE for value in numbers):
            raise InputError(f"{noun} {index} is {list(numbers)}. Give finite numbers within ±{MAX_COORDINATE:g}.")
        checked.append(numbers)
    return tuple(checked)


def thinned(points: Array, least: float) -> Array:
    """The first point, and each later one that is at least `least` from the last one kept."""
    kept = [points[0]]
    for point in points[1:]:
        if not np.linalg.norm(point - kept[-1]) < least:  # NaN stays, to be refused by name
            kept.append(point)
    return np.array(kept)
