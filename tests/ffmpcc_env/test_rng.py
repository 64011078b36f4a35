import numba
import numpy as np
import pytest
from scipy import stats

from ffmpcc_env.core.rng import normal, uniform


@numba.njit
def draws(count):
    return np.array([normal(7, index) for index in range(count)]), np.array(
        [uniform(7, index) for index in range(count)]
    )


def test_the_numbers_have_their_distributions_out_to_the_tails():
    normals, uniforms = draws(2_000_000)
    assert stats.kstest(normals, "norm").pvalue > 0.01
    assert stats.kstest(uniforms, "uniform").pvalue > 0.01
    assert stats.kurtosis(normals) == pytest.approx(0, abs=0.015)
    for edge in (3.0, 3.7, 4.2):
        assert stats.binomtest(int((np.abs(normals) > edge).sum()), len(normals), 2 * stats.norm.sf(edge)).pvalue > 0.01
