"""Curves by arc length: cubic Hermite splines on equally spaced knots, so that a look-up costs the same anywhere."""

import numpy as np

from ..compiling import Array

# A knot: a point, the derivative by arc length there, and a label (the heading on the centre path, τ on a lane).
POINT, SLOPE, LABEL = slice(0, 3), slice(3, 6), 6


def arc_length(points: Array) -> Array:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def thinned(points: Array, least: float) -> Array:
    """The first point, and each later one that is at least `least` from the last one kept."""
    kept = [points[0]]
    for point in points[1:]:
        if not np.linalg.norm(point - kept[-1]) < least:  # NaN stays, to be refused by name
            kept.append(point)
    return np.array(kept)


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
