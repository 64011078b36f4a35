"""The operations on the covariance P that both Kalman filters share."""

import math

from ffmpcc_env.compiler import Array, scratch, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, dot, put, vector

DYNAMIC = 6  # In both filters, only the first six entries of the state have dynamics. The rest are parameters.


@subroutine
def transpose_dynamic_rows(covariance: Array) -> None:
    """Turn P Fᵀ into F P in the first `DYNAMIC` rows, where the transition matrix F is the identity in the other rows.

    A filter gets F P Fᵀ in three steps: it multiplies every row by Fᵀ, calls this, and multiplies the first rows again.
    """
    for i in range(DYNAMIC):
        for j in range(i + 1, len(covariance)):
            above, covariance[i, j] = covariance[i, j], covariance[j, i]
            if j < DYNAMIC:
                covariance[j, i] = above


@subroutine
def measurement_update(
    mean: Array, covariance: Array, first: int, values: Vector, noise: float, outlier: float
) -> float:
    """Apply the Kalman update for `values`, which measure the three entries of `mean` from the index `first` on.

    Return their log-likelihood, up to a constant. `noise` is their standard deviation. A measurement that is more than
    `outlier` standard deviations from the prediction gets less weight.

    The three are applied one by one, and each subtracts some r rᵀ from P. The three r are gathered in `roots` first, so
    that P is traversed only once.
    """
    roots = scratch(len(mean), 3)
    for i in range(len(mean)):
        put(roots[i], 0, ZERO)
    squared_error, variances = 0.0, 1.0
    for axis in (0, 1, 2):
        entry = first + axis
        earlier_roots, innovation = vector(roots[entry]), values[axis] - mean[entry]
        variance = covariance[entry, entry] - dot(earlier_roots, earlier_roots) + noise * noise
        variance = max(variance, math.sqrt(variance) * abs(innovation) / outlier)
        squared_error, variances = squared_error + innovation * innovation / variance, variances * variance
        weight = 1 / math.sqrt(variance)
        for i in range(len(mean)):
            roots[i, axis] = root = weight * (covariance[entry, i] - dot(vector(roots[i]), earlier_roots))
            mean[i] += root * (weight * innovation)
    for i in range(len(mean)):
        own = vector(roots[i])
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - dot(own, vector(roots[j]))
    return -(squared_error + math.log(variances)) / 2
