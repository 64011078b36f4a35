"""Random numbers as pure functions of (flight, purpose, step, index), by the SplitMix64 hash.

There is no generator to advance. So a world draws the same numbers alone or in any batch, a copy continues as the
original does, and switching one effect on leaves the others' draws as they were, which keeps seeds paired.
"""

import hashlib
import math
from enum import IntEnum

import numpy as np

from ..compiler import Array, subroutine
from ..compiler.simd import int_scratch
from .geometry import Vector, add_scaled, scale, vector2


class Purpose(IntEnum):
    START = 1
    VEHICLE = 2
    WIND = 3
    GUST = 4
    SENSOR = 5
    DELAY = 6
    LOSS = 7
    LATENCY = 8
    DRIFT = 9
    CLOCK = 10
    CONGESTION = 11
    SHARED_GUST = 12
    BUFFET = 13
    FOREST = 14
    OBSTACLE = 15


@subroutine
def derive(key: int, index: int) -> int:
    """Another key, unrelated to that for any other index."""
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@subroutine
def flight_key(seed: int, episode: int) -> int:
    return derive(derive(seed, 0), episode)


@subroutine
def stream(key: int, purpose: Purpose, step: int, drone: int) -> int:
    return derive(derive(derive(key, purpose.value), step), drone)


def scenario_draw(seed: int, episode: int) -> int:
    """A whole number for choosing a flight's scenario, before there is a flight to hold a key."""
    return int.from_bytes(hashlib.blake2b(f"{seed} {episode}".encode(), digest_size=8).digest(), "little")


@subroutine
def uniform(key: int, index: int) -> float:
    """Evenly in [0, 1)."""
    return (derive(key, index) & (2**53 - 1)) / 2.0**53


def _ziggurat(layers: int, edge: float) -> tuple[Array, Array]:
    """The widths and the heights of layers of equal area under exp(-x²/2). The lowest includes the tail."""
    height = math.exp(-(edge**2) / 2)
    area = edge * height + math.sqrt(math.pi / 2) * math.erfc(edge / math.sqrt(2))
    widths = [area / height, edge]
    while len(widths) < layers:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    table = np.array([*widths, 0.0])
    return table, np.exp(-(table**2) / 2)


LAYERS, EDGE = 256, 3.6541528853610088
WIDTHS, HEIGHTS = _ziggurat(LAYERS, EDGE)
SPANS = np.column_stack([WIDTHS[:-1] / 2**52, WIDTHS[1:]])  # of a layer for each unit of a draw, and of the one above


@subroutine
def _candidate(bits: int) -> tuple[float, bool]:
    """A point of one layer, and whether the layer above covers it, which puts it under the curve."""
    per_unit, covered = vector2(SPANS[bits & (LAYERS - 1)])
    x = (bits >> 11) * per_unit
    return x, abs(x) < covered


@subroutine
def _tail(bits: int) -> float:
    beyond, settled = 0.0, False
    while not settled:
        beyond = -math.log(1 - uniform(bits, 0)) / EDGE
        settled, bits = -2 * math.log(1 - uniform(bits, 1)) > beyond**2, derive(bits, 2)
    return EDGE + beyond


@subroutine
def normal(key: int, index: int) -> float:
    """A standard normal number, by Marsaglia and Tsang's ziggurat. 99% of draws take one hash and one product."""
    return _normal_from(derive(key, index))


@subroutine
def _normal_from(bits: int) -> float:
    x, settled = _candidate(bits)
    while not settled:
        layer = bits & (LAYERS - 1)
        if layer == 0:
            x, settled = math.copysign(_tail(bits), x), True
        elif HEIGHTS[layer] + uniform(bits, 0) * (HEIGHTS[layer + 1] - HEIGHTS[layer]) < math.exp(-(x**2) / 2):
            settled = True
        else:
            bits = derive(bits, 1)
            x, settled = _candidate(bits)
    return x


def fill_normal(key: int, draws: Array) -> None:
    """The first numbers of a key, in code that runs side by side.

    A loop compiles much faster than a call of `normal` for each, and the processor overlaps more rounds of two short
    loops than of one long one.
    """
    bits = int_scratch(len(draws))
    for index in range(len(draws)):
        bits[index] = derive(key, index)
    for index in range(len(draws)):
        draws[index] = _normal_from(bits[index])


@subroutine
def normal_vector(key: int, index: int) -> Vector:
    return normal(key, 3 * index), normal(key, 3 * index + 1), normal(key, 3 * index + 2)


@subroutine
def ornstein_uhlenbeck_step(value: Vector, kick: Vector, deviation: float, memory: float) -> Vector:
    """One step of an Ornstein-Uhlenbeck process, from a standard normal `kick`. `memory` is exp(-step / time)."""
    return add_scaled(scale(value, memory), kick, deviation * math.sqrt(1 - memory**2))
