"""Counter-based random numbers: each is a hash (SplitMix64) of the flight, its purpose, the step and an index.

    key = stream(flight.key, Purpose.GUST, flight.step, drone)
    x, y = normal(key, 0), normal(key, 1)

There is no generator whose state advances. So a world draws the same numbers alone or in any batch, and a copy
continues as the original does. Switching one effect on does not change the numbers of the others, which keeps
comparisons on the same seeds paired.
"""

import hashlib
import math
from enum import IntEnum

import numpy as np

from ..compiler import Array, int_scratch, subroutine
from .geometry import Vector, add_scaled, scale, vector2


class Purpose(IntEnum):
    """What a stream of random numbers is used for. Changing one of these values changes the flight of every seed."""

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
    """Return a new key from a key and an index. Different indices give statistically independent keys."""
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@subroutine
def flight_key(seed: int, episode: int) -> int:
    """Return the key from which all the random numbers of one flight are derived."""
    return derive(derive(seed, 0), episode)


@subroutine
def stream(key: int, purpose: Purpose, step: int, drone: int) -> int:
    """Return the key for one purpose, step and drone. `uniform` and `normal` draw numbers from it by index."""
    return derive(derive(derive(key, purpose.value), step), drone)


def scenario_draw(seed: int, episode: int) -> int:
    """Return a random integer for choosing a flight's scenario, which happens before the flight has its key."""
    return int.from_bytes(hashlib.blake2b(f"{seed} {episode}".encode(), digest_size=8).digest(), "little")


@subroutine
def uniform(key: int, index: int) -> float:
    """Return the random number at `index` in the `stream` with this key, uniformly distributed in [0, 1)."""
    return (derive(key, index) & (2**53 - 1)) / 2.0**53


def _ziggurat(layers: int, edge: float) -> tuple[Array, Array]:
    """Return the widths and heights of the ziggurat's layers, which have equal areas under exp(-x²/2).

    The lowest layer includes the tail beyond x = `edge`.
    """
    height = math.exp(-(edge**2) / 2)
    area = edge * height + math.sqrt(math.pi / 2) * math.erfc(edge / math.sqrt(2))
    widths = [area / height, edge]
    while len(widths) < layers:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    table = np.array([*widths, 0.0])
    return table, np.exp(-(table**2) / 2)


LAYERS, EDGE = 256, 3.6541528853610088  # EDGE is where the tail begins for this number of layers
WIDTHS, HEIGHTS = _ziggurat(LAYERS, EDGE)
# For each layer: the factor that scales a signed 53-bit integer to its width, and the width of the layer above.
SPANS = np.column_stack([WIDTHS[:-1] / 2**52, WIDTHS[1:]])


@subroutine
def _candidate(bits: int) -> tuple[float, bool]:
    """Turn 64 random bits into an x in a layer of the ziggurat. Return x, and whether it is accepted at once."""
    per_unit, covered = vector2(SPANS[bits & (LAYERS - 1)])
    x = (bits >> 11) * per_unit
    return x, abs(x) < covered  # where the layer above covers x, the point is surely under the curve


@subroutine
def _tail(bits: int) -> float:
    """Return a sample of the normal distribution beyond `EDGE`, by Marsaglia's rejection method."""
    beyond, accepted = 0.0, False
    while not accepted:
        beyond = -math.log(1 - uniform(bits, 0)) / EDGE
        accepted, bits = -2 * math.log(1 - uniform(bits, 1)) > beyond**2, derive(bits, 2)
    return EDGE + beyond


@subroutine
def normal(key: int, index: int) -> float:
    """Return the standard normal number at `index` in the `stream` with this key, by Marsaglia and Tsang's ziggurat.

    99% of the draws take only one hash and one multiplication.
    """
    return _normal_from(derive(key, index))


@subroutine
def _normal_from(bits: int) -> float:
    """Turn 64 random bits into a standard normal number. A rejected candidate is replaced by hashing the bits again."""
    x, accepted = _candidate(bits)
    while not accepted:
        layer = bits & (LAYERS - 1)
        if layer == 0:
            x, accepted = math.copysign(_tail(bits), x), True
        elif HEIGHTS[layer] + uniform(bits, 0) * (HEIGHTS[layer + 1] - HEIGHTS[layer]) < math.exp(-(x**2) / 2):
            accepted = True
        else:
            bits = derive(bits, 1)
            x, accepted = _candidate(bits)
    return x


def fill_normal(key: int, draws: Array) -> None:
    """Fill `draws` with `normal(key, 0)`, `normal(key, 1)` and so on. Only `vectorize`d code can call this.

    A loop compiles much faster than one call of `normal` for each number. There are two loops because the processor
    overlaps more iterations of two short loops than of one long loop.
    """
    bits = int_scratch(len(draws))
    for index in range(len(draws)):
        bits[index] = derive(key, index)
    for index in range(len(draws)):
        draws[index] = _normal_from(bits[index])


@subroutine
def normal_vector(key: int, index: int) -> Vector:
    """Return three standard normal numbers: those with the indices from `3 * index` on."""
    return normal(key, 3 * index), normal(key, 3 * index + 1), normal(key, 3 * index + 2)


@subroutine
def ornstein_uhlenbeck_step(value: Vector, noise: Vector, deviation: float, decay: float) -> Vector:
    """Advance an Ornstein-Uhlenbeck process (exponentially correlated noise) by one step.

    `noise` is standard normal, `deviation` is the stationary standard deviation, and `decay` is exp(-step / correlation
    time). With a `decay` of 0, the result is a fresh sample of the stationary distribution.
    """
    return add_scaled(scale(value, decay), noise, deviation * math.sqrt(1 - decay**2))
