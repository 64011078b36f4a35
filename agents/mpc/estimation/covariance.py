"""What the two Kalman filters of a drone do alike with their covariance P."""

import math

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.compiler.simd import scratch
from ffmpcc_env.core.geometry import ZERO, Vector, dot, put, vector

MOVING = 6  # how many entries of either filter's state its model moves: the first


@subroutine
def turn_over(covariance: Array) -> None:
    """From P Fᵀ to F P in the rows of what moves, where F is the identity for the rest.

    A filter gets F P Fᵀ by multiplying each row with Fᵀ, turning over, and multiplying those rows again.
    """
    for i in range(MOVING):
        for j in range(i + 1, len(covariance)):
            above, covariance[i, j] = covariance[i, j], covariance[j, i]
            if j < MOVING:
                covariance[j, i] = above


@subroutine
def measure(mean: Array, covariance: Array, first: int, values: Vector, noise: float, outlier: float) -> float:
    """Kalman's update for direct measurements of three entries in a row, one by one. Returns their log-likelihood.

    A measurement that is more than `outlier` standard deviations off counts for less. Each takes r rᵀ from P. The three
    r are gathered in `roots`, so that P is gone through once.
    """
    roots = scratch(len(mean), 3)
    for i in range(len(mean)):
        put(roots[i], 0, ZERO)
    misfit, variances = 0.0, 1.0
    for axis in (0, 1, 2):
        entry = first + axis
        earlier, surprise = vector(roots[entry]), values[axis] - mean[entry]
        variance = covariance[entry, entry] - dot(earlier, earlier) + noise * noise
        variance = max(variance, math.sqrt(variance) * abs(surprise) / outlier)
        misfit, variances = misfit + surprise * surprise / variance, variances * variance
        weight = 1 / math.sqrt(variance)
        for i in range(len(mean)):
            roots[i, axis] = root = weight * (covariance[entry, i] - dot(vector(roots[i]), earlier))
            mean[i] += root * (weight * surprise)
    for i in range(len(mean)):
        own = vector(roots[i])
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - dot(own, vector(roots[j]))
    return -(misfit + math.log(variances)) / 2
