"""Smooth curves through measured or hand-placed points."""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from ..compiling import Array
from ..errors import InputError
from .knots import arc_length, thinned
from .paths import SAME_POINT, Curve

ORDER = 3  # of the differences that smoothing penalises


def through(points: Array, closed: bool, smoothing: float) -> Curve:
    """A cubic spline by chord length. Repeated points count once, and a path that ends on its start is closed."""
    origin = points[:1]
    local = points - origin  # coordinates as large as UTM's would cost the fit its precision
    local = local[np.append(True, np.linalg.norm(np.diff(local, axis=0), axis=1) > SAME_POINT)] if len(local) else local
    if len(local) < 2:
        raise InputError("needs at least two different points.")
    if np.linalg.norm(local[-1]) <= SAME_POINT:
        local, closed = local[:-1], True
    if smoothing and len(local) > 2 * ORDER:
        local = _smoothed(local, closed, smoothing)
    if closed:
        local = np.vstack([local, local[:1]])
    distance = arc_length(local)
    spline = CubicSpline(distance / distance[-1], local, bc_type="periodic" if closed else "natural")
    return lambda u: origin + spline(u)


def _smoothed(points: Array, closed: bool, noise: float) -> Array:
    """Whittaker's smoother, made as stiff as it can be while the points stay within their noise of the curve."""
    count = len(points)
    differences = sparse.eye_array(count, format="csr")
    for _ in range(ORDER):
        differences = differences[np.roll(np.arange(count), -1)] - differences
    differences = differences if closed else differences[:-ORDER]
    roughness, noisy_axes = differences.T @ differences, np.count_nonzero(np.ptp(points, axis=0) > SAME_POINT)
    low, high, best = -3.0, 11.0, points
    for _ in range(10):  # bisection on the logarithm of the stiffness
        middle = (low + high) / 2
        curve = splu(sparse.csc_array(sparse.eye_array(count) + 10**middle * roughness)).solve(points)
        if ((curve - points) ** 2).sum() <= 1.1 * noise**2 * count * noisy_axes:
            low, best = middle, curve
        else:
            high = middle
    # Where the vehicle stood still, what is left of the noise would give the path a direction.
    kept = thinned(best, 4 * noise)
    if closed and np.linalg.norm(kept[-1] - kept[0]) < 2 * noise:
        kept = kept[:-1]
    if len(kept) < 2:
        raise InputError(f"is no larger than its smoothing of {noise:g} m. Give the σ of the points' noise, in metres.")
    return kept if closed else np.vstack([kept[:-1], best[-1]])
