"""Random numbers as pure functions of (flight, purpose, step, index), by the SplitMix64 hash.

There is no generator to advance. So a world draws the same numbers alone or in any batch, a copy continues as the
original does, and switching one effect on leaves the others' draws as they were, which keeps seeds paired.
"""

import math
from enum import IntEnum

import numpy as np

from ..compiling import subroutine
from ..geometry import Vector


class Purpose(IntEnum):
    START = 1
    VEHICLE = 2
    WIND = 3
    GUST = 4
    SENSOR = 5
    DELAY = 6
    LOSS = 7


@subroutine
def derive(key: int, index: int) -> int:
    """Another key, unrelated to that for any other index."""
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@subroutine
def stream(key: int, purpose: Purpose, step: int, drone: int) -> int:
    return derive(derive(derive(key, purpose.value), step), drone)


@subroutine
def uniform(key: int, index: int) -> float:
    """Evenly in [0, 1)."""
    return (derive(key, index) & (2**53 - 1)) / 2.0**53


@subroutine
def normal_pair(key: int, index: int) -> tuple[float, float]:
    """Two independent standard normal numbers, by Marsaglia's polar method."""
    pair, attempt = derive(key, index), 0
    while True:
        x, y = 2 * uniform(pair, attempt) - 1, 2 * uniform(pair, attempt + 1) - 1
        square = x * x + y * y
        if 0 < square < 1:
            factor = math.sqrt(-2 * math.log(square) / square)
            return factor * x, factor * y
        attempt += 2


@subroutine
def normal_vectors(key: int, index: int) -> tuple[Vector, Vector]:
    a, b, c = normal_pair(key, 3 * index), normal_pair(key, 3 * index + 1), normal_pair(key, 3 * index + 2)
    return (a[0], a[1], b[0]), (b[1], c[0], c[1])
