"""A fast cosine and sine. Setting up a problem needs several at every stage, and those of `math` are slow there."""

import math

import numpy as np

from ffmpcc_env.compiler import subroutine

SECTORS = 256  # of a full turn. It must be a power of two.
CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(SECTORS) * math.tau / SECTORS])


@subroutine
def cos_sin(angle: float) -> tuple[float, float]:
    """Return the cosine and the sine of a finite angle (rad), with an error of about 1e-15 for each full turn.

    The nearest angle in a table is rotated by the remainder, for which a short Taylor series is enough.
    """
    nearest = np.rint(angle * (SECTORS / math.tau))
    remainder, sector = angle - nearest * (math.tau / SECTORS), int(nearest) & (SECTORS - 1)
    square = remainder * remainder
    cosine = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
    sine = remainder - remainder * square * (1 / 6 - square * (1 / 120))
    x, y = CIRCLE[sector, 0], CIRCLE[sector, 1]
    return x * cosine - y * sine, y * cosine + x * sine
