"""Named shapes for any number of drones, as rows of (forward, left, up) with `drone_0` at the most prominent place."""

import math
from collections.abc import Callable

import numpy as np

from ..numerics.compiling import Array


def _fan_out(count: int) -> Array:
    """0, 1, -1, 2, -2, ..."""
    index = np.arange(count)
    return np.where(index % 2, 1.0, -1.0) * ((index + 1) // 2)


def _line(count: int) -> Array:
    return np.outer(_fan_out(count), [0.0, 1.0, 0.0])


def _column(count: int) -> Array:
    return np.outer(np.arange(count), [-1.0, 0.0, 0.0])


def _vee(count: int) -> Array:
    side = _fan_out(count)
    return np.column_stack([-np.abs(side), side, np.zeros(count)])


def _triangle(count: int) -> Array:
    """Rows of 1, 2, 3, ... drones on an equilateral lattice, each filled from the left."""
    places = [(-row * math.sqrt(0.75), row / 2 - seat, 0.0) for row in range(count) for seat in range(row + 1)]
    return np.array(places[:count])


def _ring(count: int) -> Array:
    angle = 2 * np.pi * _fan_out(count) / count
    return np.column_stack([np.cos(angle), np.sin(angle), np.zeros(count)])


def _grid(count: int) -> Array:
    row, seat = np.divmod(np.arange(count), math.ceil(math.sqrt(count)))
    return np.column_stack([-row, -seat, np.zeros(count)])


def _cube(count: int) -> Array:
    side = math.ceil(count ** (1 / 3) - 1e-9)
    row, layer, seat = np.unravel_index(np.arange(count), (side, side, side))
    return np.column_stack([-row, -seat, layer]).astype(float)


SHAPES: dict[str, Callable[[int], Array]] = {
    "triangle": _triangle,
    "line": _line,
    "column": _column,
    "vee": _vee,
    "ring": _ring,
    "grid": _grid,
    "cube": _cube,
}


def pair_distances(places: Array) -> Array:
    first, second = np.triu_indices(len(places), 1)
    return np.asarray(np.linalg.norm(places[first] - places[second], axis=1))


def named_shape(name: str, count: int, size: float | None, spacing: float | None) -> Array:
    """A centred shape whose farthest two drones are `size` apart, or whose nearest two are `spacing` apart."""
    places = SHAPES[name](count)
    places = places - places.mean(axis=0)
    if count > 1 and size is not None:
        places *= size / pair_distances(places).max()
    elif count > 1 and spacing is not None:
        places *= spacing / pair_distances(places).min()
    return np.asarray(places)
