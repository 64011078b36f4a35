"""Interpolation and smoothing of waypoints. Import this module only when it is needed, because SciPy loads slowly."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BPoly, CubicSpline, PchipInterpolator
from scipy.sparse.linalg import splu

from ..compiler import Array
from ..files.errors import InputError
from ..files.path_formats.points import thin_points
from .knots import SAME_POINT, Curve, Join, arc_length

ORDER = 3  # the order of the finite differences that smoothing penalises
CORNER_CUT = 0.5  # the largest distance between a rounded corner and its waypoint (m)
CORNER_REACH = 5.0  # the greatest length that a rounded corner takes from each leg (m)


def curve_through(points: Array, closed: bool, smoothing: float, join: Join, scale: float) -> Curve:
    """Return a curve through the (n, 3) points: a function from fractions of the chord length, 0 to 1, to points.

    `smoothing` is the standard deviation of the points' noise (m), and `join` is the path's `curve` setting.
    `scale` is the factor that will be applied to the curve later. Rounded corners are sized to be right after that.
    """
    origin = points[:1]
    local, closed = clean_waypoints(points, closed, smoothing)
    if join == "straight":
        curve = _straight(local, closed, scale)
    else:
        curve = _tight(local, closed) if join == "tight" else _spline(local, closed)
    return lambda u: origin + curve(u)


def clean_waypoints(points: Array, closed: bool, smoothing: float) -> tuple[Array, bool]:
    """Return the cleaned and smoothed waypoints, relative to the first point given, and whether the path is closed.

    Repeated points count once. A path that ends at its start counts as closed, and a closed path's first point is
    repeated at the end.
    """
    local = points - points[:1]  # large coordinates, such as UTM, would make the fit lose precision
    local = local[np.append(True, np.linalg.norm(np.diff(local, axis=0), axis=1) > SAME_POINT)] if len(local) else local
    if len(local) < 2:
        raise InputError("needs at least two different points.")
    if np.linalg.norm(local[-1]) <= SAME_POINT:
        local, closed = local[:-1], True
    if smoothing and len(local) > 2 * ORDER:
        local = _smoothed(local, closed, smoothing)
    return np.vstack([local, local[:1]]) if closed else local, closed


def _spline(points: Array, closed: bool) -> Curve:
    """Return the curve for `curve: spline`: a natural cubic spline, or a periodic one for a closed path."""
    distance = arc_length(points)
    return CubicSpline(distance / distance[-1], points, bc_type="periodic" if closed else "natural")


def _with_neighbours(points: Array, closed: bool) -> Array:
    """Add one point before the first and one after the last: from around the loop if closed, or else extrapolated."""
    before, after = (points[-2], points[1]) if closed else (2 * points[0] - points[1], 2 * points[-1] - points[-2])
    return np.vstack([before, points, after])


def _tight(points: Array, closed: bool) -> Curve:
    """Return the curve for `curve: tight`: cubic Bézier pieces with the slopes of monotone (PCHIP) interpolation.

    No coordinate leaves the range of the two waypoints around it. Each Bézier handle is scaled by the shorter of the
    two legs at its waypoint. Otherwise a long leg would bulge in proportion to its length.
    """
    padded = _with_neighbours(points, closed)
    distance = arc_length(padded)
    legs = np.diff(distance)
    handles = PchipInterpolator(distance, padded)(distance[1:-1], 1) * np.minimum(legs[:-1], legs[1:])[:, None] / 3
    controls = np.stack([points[:-1], (points + handles)[:-1], (points - handles)[1:], points[1:]])
    along = distance[1:-1] - distance[1]
    return BPoly(controls, along / along[-1])


def corner_cuts(points: Array, closed: bool, scale: float) -> Array:
    """Return by how much `curve: straight` misses each point of `clean_waypoints`, in metres after `scale`."""
    arriving, leaving, _, reach = _corner_geometry(points, closed, scale)
    return np.asarray(scale * reach[:, 0] * np.linalg.norm(leaving - arriving, axis=1) / 4)


def _corner_geometry(points: Array, closed: bool, scale: float) -> tuple[Array, Array, Array, Array]:
    """Return the unit directions into and out of each point, the legs' lengths, and how much each corner takes.

    For n points the shapes are (n, 3), (n, 3), (n + 1, 1) and (n, 1). A leg is the line between two points, and the
    last result is the length that a rounded corner takes from each of its two legs.
    """
    steps = np.diff(_with_neighbours(points, closed), axis=0)
    legs = np.linalg.norm(steps, axis=1, keepdims=True)
    arriving, leaving = (steps / legs)[:-1], (steps / legs)[1:]
    bend = np.linalg.norm(leaving - arriving, axis=1, keepdims=True)  # a parabola cuts its corner by reach * bend / 4
    reach = np.minimum(4 * CORNER_CUT / np.maximum(bend, 1e-9), CORNER_REACH) / scale
    return arriving, leaving, legs, np.minimum(reach, 0.49 * np.minimum(legs[:-1], legs[1:]))


def _straight(points: Array, closed: bool, scale: float) -> Curve:
    """Return the curve for `curve: straight`: straight legs, with a parabola inside each corner."""
    arriving, leaving, legs, reach = _corner_geometry(points, closed, scale)
    entries, exits = points - reach * arriving, points + reach * leaving
    controls = np.empty((3, 2 * len(points) - 1, 3))
    lengths = np.empty(2 * len(points) - 1)
    controls[:, ::2], lengths[::2] = (entries, points, exits), 2 * reach[:, 0]
    controls[:, 1::2] = exits[:-1], (exits[:-1] + entries[1:]) / 2, entries[1:]
    lengths[1::2] = (legs[1:-1] - reach[:-1] - reach[1:])[:, 0]
    breaks = np.append(0.0, np.cumsum(lengths))
    pieces = BPoly(controls, breaks)
    first = reach[0, 0]
    last = breaks[-1] - reach[-1, 0]
    return lambda u: pieces(first + u * (last - first))


def _smoothed(points: Array, closed: bool, noise: float) -> Array:
    """Apply the stiffest Whittaker smoother whose RMS residual still matches the standard deviation `noise` (m)."""
    count = len(points)
    differences = sparse.eye_array(count, format="csr")
    for _ in range(ORDER):
        differences = differences[np.roll(np.arange(count), -1)] - differences
    differences = differences if closed else differences[:-ORDER]
    roughness = differences.T @ differences
    noisy_axes = np.count_nonzero(np.ptp(points, axis=0) > SAME_POINT)
    low, high, best = -3.0, 11.0, points
    for _ in range(10):  # bisection on the logarithm of the stiffness
        middle = (low + high) / 2
        curve = splu(sparse.csc_array(sparse.eye_array(count) + 10**middle * roughness)).solve(points)
        if ((curve - points) ** 2).sum() <= 1.1 * noise**2 * count * noisy_axes:
            low, best = middle, curve
        else:
            high = middle
    # Drop points that are close together. Where the vehicle stood still, residual noise would set the path's direction.
    kept = thin_points(best, 4 * noise)
    if closed and np.linalg.norm(kept[-1] - kept[0]) < 2 * noise:
        kept = kept[:-1]
    if len(kept) < 2:
        raise InputError(f"is no larger than its smoothing of {noise:g} m. Give the σ of the points' noise, in metres.")
    return kept if closed else np.vstack([kept[:-1], best[-1]])
