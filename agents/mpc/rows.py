"""How a `side_by_side` kernel of the controller is told which rows to work on.

They all have a width of 1. That takes one row at a time, and compiles in a quarter of Numba's time.
"""

import functools

import numpy as np

from ffmpcc_env.internal import Indices


@functools.lru_cache(maxsize=32)
def first_rows(count: int) -> Indices:
    """0 to `count` - 1. It is shared, and must not be written to."""
    return np.arange(count)
