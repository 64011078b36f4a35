"""Curves parametrised by arc length, stored as cubic Hermite splines (equation 12).

A curve is an array of knots with the shape (knots, 7). The knots are equally spaced, so a look-up needs no search.
These are the NumPy functions; `tables` has the same look-ups for kernels.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..compiler import Array

SAME_POINT = 1e-6  # points closer than this count as one (m)

Curve = Callable[[Array], Array]  # maps (n,) fractions of one lap, from 0 to 1, to (n, 3) points
Join = Literal["spline", "tight", "straight"]  # how waypoints are joined: the `curve` key of a path

# The columns of a knot: the point (m), and its derivative with respect to arc length.
POINT, SLOPE = slice(0, 3), slice(3, 6)
# The last column holds τ (m) in a lane's knots, and the formation's heading ψ (rad) in the centre path's knots.
TAU = HEADING = 6


def arc_length(points: Array) -> Array:
    """Return the cumulative length of a polyline at each of its (n, 3) points, starting at 0."""
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def interpolate(at: Array, grid: Array, values: Array) -> Array:
    """Interpolate each column of the (n, k) `values` linearly, as `np.interp` does for one column."""
    return np.stack([np.interp(at, grid, column) for column in values.T], axis=-1)


def make_knots(points: Array, length: float, taus_or_headings: Array) -> Array:
    """Build the (n, 7) spline knots of a curve from (n, 3) points at equal steps of arc length (equation 12).

    The derivatives are finite differences. Unlike a global spline fit, they cause no ringing near a cusp or a corner.
    """
    slopes = np.gradient(points, length / (len(points) - 1), axis=0, edge_order=2)
    return np.column_stack([points, slopes, taus_or_headings])


def evaluate(knots: Array, length: float, at: Array) -> tuple[Array, Array]:
    """Return a curve's points and derivatives, each (..., 3), at the arc lengths `at`, clamped to its ends."""
    spacing = length / (len(knots) - 1)
    place = np.clip(at, 0, length) / spacing
    index = np.minimum(place.astype(int), len(knots) - 2)
    t = (place - index)[..., None]
    start, end = knots[index], knots[index + 1]
    first = start[..., SLOPE]
    last = end[..., SLOPE]
    chord = (end[..., POINT] - start[..., POINT]) / spacing
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    return start[..., POINT] + spacing * t * (first + t * (square + t * cube)), first + t * (2 * square + 3 * t * cube)
