"""Fit a smooth curve to noisy or unevenly timed positions, so that they can be resampled at the control rate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...compiler import Array
from ...core.schema import CONTROL_PERIOD
from ...files.errors import InputError

FEWEST_SAMPLES = 4  # that a curve can be fitted to
SHORT_GAP = 0.5  # s: a gap between two samples up to this length is always bridged
LONGEST_INTERVAL = 5.0  # s: if samples are usually farther apart than this, their times are probably not in seconds
WEIGHTS = 10.0 ** np.arange(-4, 9.1, 0.5)  # the candidates for the weight of the jerk against the residuals


class SmoothCurve(NamedTuple):
    """A curve that was fitted to one drone's positions."""

    at: Callable[[Array], Array]  # gives (times, 3) positions. Beyond the samples, the acceleration stays constant.
    noise: float  # the standard deviation of the samples about the curve, on each axis (m)


def sample_interval(times: Array) -> float:
    """Return the median time between two samples."""
    return float(np.median(np.diff(times)))


def longest_gap(times: Array) -> float:
    """Return the longest gap between two samples (s) that is bridged. At a low rate, one sample may be missing."""
    return max(SHORT_GAP, 2.5 * sample_interval(times)) + 1e-6


def longest_extrapolation(times: Array) -> float:
    """Return how long (s) a flight may have continued after its last sample, before the next sample was due."""
    return max(0.1, 1.5 * sample_interval(times))


def fit_curve(times: Array, points: Array) -> SmoothCurve:
    """Fit a cubic smoothing spline with a penalty on jerk to the (times, 3) `points`.

    The penalty's weight is chosen by restricted maximum likelihood (REML). So the curve passes through exact samples,
    averages noisy ones, and crosses a gap with the least jerk.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.linalg import cho_solve_banded, cholesky_banded

    step, margin = max(CONTROL_PERIOD, sample_interval(times) / 4), longest_gap(times)
    before, after = math.ceil(margin / step) + 3, math.ceil((times[-1] - times[0] + margin) / step) + 3
    knots, centre = times[0] + step * np.arange(-before, after + 1), points.mean(axis=0)
    size = len(knots) - 4
    basis: Any = BSpline.design_matrix(times, knots, 3)
    jerk: Any = sparse.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(size - 3, size))
    fit, penalty = (
        np.array([np.pad(square.diagonal(band), (band, 0)) for band in (3, 2, 1, 0)])
        for square in ((basis.T @ basis).tocsr(), (jerk.T @ jerk).tocsr())
    )
    target, degrees_of_freedom, tried = basis.T @ (points - centre), len(times) - 3, []
    for weight in WEIGHTS:
        factor = cholesky_banded(fit + weight * penalty)
        spline = cho_solve_banded((factor, False), target)
        squares = np.sum((basis @ spline + centre - points) ** 2) + weight * np.sum((jerk @ spline) ** 2)
        variance = max(squares / (3 * degrees_of_freedom), 1e-14)
        deviance = (
            degrees_of_freedom * math.log(variance) + 2 * np.log(factor[-1]).sum() - (size - 3) * math.log(weight)
        )
        tried.append((deviance, variance, spline))
    _, variance, spline = min(tried, key=lambda each: each[0])
    return SmoothCurve(BSpline(knots, spline + centre, 3), math.sqrt(variance))


def at_equal_intervals(times: ArrayLike, positions: Array, period: float, longest: float) -> tuple[Array, int]:
    """Resample a team's (samples, drones, 3) positions every `period` seconds, for at most `longest` seconds.

    Return the new positions, and how many of them lie within the given `times`. The rest are extrapolated.
    """
    try:
        stamps = np.asarray(times, float)
    except (TypeError, ValueError):
        raise InputError("times must be an array of seconds, such as recording.time.") from None
    if stamps.shape != positions.shape[:1] or len(stamps) < FEWEST_SAMPLES:
        raise InputError(
            f"times must have one entry for each of at least {FEWEST_SAMPLES} samples, but has the shape "
            f"{stamps.shape} for {len(positions)}. `score_log` takes other times for each drone."
        )
    if not (np.isfinite(stamps).all() and (np.diff(stamps) > 0).all()):
        raise InputError("times must be finite, and rise from sample to sample. `score_log` sorts a log.")
    stamps = stamps - stamps[0]
    if sample_interval(stamps) > LONGEST_INTERVAL:
        raise InputError(f"times must be in seconds, but are {sample_interval(stamps):g} apart.")
    if (gaps := np.flatnonzero(np.diff(stamps) > longest_gap(stamps))).size:
        raise InputError(
            f"times has a gap of {np.diff(stamps)[gaps[0]]:.3g} s after sample {gaps[0]}, and at most "
            f"{longest_gap(stamps):.3g} s is bridged. Give the samples before it."
        )
    grid = period * np.arange(
        int(min(stamps[-1] + longest_extrapolation(stamps), longest) / period) + 1, dtype=np.float64
    )
    even = np.stack([fit_curve(stamps, track).at(grid) for track in positions.swapaxes(0, 1)], axis=1)
    return even, int(np.sum(grid <= stamps[-1] + 1e-9))
