"""Smooth curves through measured or hand-placed points."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..compiling import Array
from ..errors import InputError
from .paths import SAME_POINT, Curve


def through(points: Array, closed: bool, smoothing: float) -> Curve:
    """A cubic spline by chord length. Repeated points count once, and a path that ends on its start is closed."""
    origin = points[0]
    local = points - origin  # coordinates as large as UTM's would cost the fit its precision
    local = local[np.append(True, _chords(local) > SAME_POINT)]
    if len(local) < 2:
        raise InputError("needs at least two different points.")
    if np.linalg.norm(local[-1]) <= SAME_POINT:
        local, closed = local[:-1], True
    if closed:
        local = np.vstack([local, local[:1]])
    distance = np.append(0, np.cumsum(_chords(local)))
    spline = CubicSpline(distance / distance[-1], local, bc_type="periodic" if closed else "natural")
    return lambda u: origin + spline(u)


def _chords(points: Array) -> Array:
    return np.asarray(np.linalg.norm(np.diff(points, axis=0), axis=1))
