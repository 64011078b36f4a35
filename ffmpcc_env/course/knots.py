"""Curves by arc length: cubic Hermite splines on equally spaced knots, so that a look-up costs the same anywhere."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..compiler import Array

SAME_POINT = 1e-6  # metres

Curve = Callable[[Array], Array]  # from (n,) fractions of one lap to (n, 3) points
Join = Literal["spline", "tight", "straight"]

# A knot: a point, the derivative by arc length there, and a label (the heading on the centre path, τ on a lane).
POINT, SLOPE, TAU = slice(0, 3), slice(3, 6), 6


def arc_length(points: Array) -> Array:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def interpolate(at: Array, places: Array, values: Array) -> Array:
    """`np.interp` for rows of values."""
    return np.stack([np.interp(at, places, column) for column in values.T], axis=-1)


def make_knots(points: Array, length: float, labels: Array) -> Array:
    """Knots from points at equal steps of arc length. The slopes are local, so a cusp or a corner does not ring."""
    slopes = np.gradient(points, length / (len(points) - 1), axis=0, edge_order=2)
    return np.column_stack([points, slopes, labels])


def evaluate(knots: Array, length: float, at: Array) -> tuple[Array, Array]:
    """The point and the derivative at each arc length, held at the ends."""
    spacing = length / (len(knots) - 1)
    place = np.clip(at, 0, length) / spacing
    index = np.minimum(place.astype(int), len(knots) - 2)
    t = (place - index)[..., None]
    start, end = knots[index], knots[index + 1]
    first, last, chord = start[..., SLOPE], end[..., SLOPE], (end[..., POINT] - start[..., POINT]) / spacing
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    return start[..., POINT] + spacing * t * (first + t * (square + t * cube)), first + t * (2 * square + 3 * t * cube)
