"""A drone's guess at how its measured position has drifted.

Over a few seconds, the integral of the measured velocity strays less than a drifting position does. So a part of what
has lately come between the two is drift. The drift that was there at take-off cannot be seen.
"""

import math

from ffmpcc_env.compiler import Array, Indices, kernel
from ffmpcc_env.core.geometry import ZERO, add, add_scaled, lerp, norm, put, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import OwnObservation
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of

QUICK, SLOW = 0.3, 5.0  # s: the gap's mean over the first is free of noise, and that over the second is its base
FARTHEST = 0.05  # metres that a position is moved at most, for it may be the velocity that is wrong


class Reckoning(Record):
    """One drone's dead reckoning."""

    flown: Array = field("m", 3)  # the integral of the measured velocity
    velocity: Array = field("m/s", 3)
    quick: Array = field("m", 3)  # two means of the measured position less `flown`
    slow: Array = field("m", 3)
    time: float = field("s")
    samples: int = field("steps")


RECKONING = dtype_of(Reckoning)


@kernel
def remove_drift(
    rows: Indices, own: Records[OwnObservation], reckonings: Records[Reckoning], shares: Array, period: float
) -> None:
    """Move each observed position. After a step that was missed or is not finite, the reckoning starts again."""
    for index in range(len(rows)):
        seen, kept = own[index], reckonings[rows[index]]
        position, velocity = position_of(seen.state), velocity_of(seen.state)
        if not math.isfinite(norm(position) + norm(velocity)):
            continue
        if not abs(seen.time - kept.time - period) < period / 2 or kept.samples == 0:
            kept.samples = 0
            for part in (kept.flown, kept.quick, kept.slow):
                put(part, 0, ZERO)
        else:
            put(kept.flown, 0, add_scaled(vector(kept.flown), add(vector(kept.velocity), velocity), period / 2))
        put(kept.velocity, 0, velocity)
        kept.time, kept.samples = seen.time, kept.samples + 1
        gap, young = subtract(position, vector(kept.flown)), kept.samples * period <= QUICK
        quick = lerp(vector(kept.quick), gap, 1 / kept.samples if young else period / QUICK)
        put(kept.quick, 0, quick)
        put(kept.slow, 0, quick if young else lerp(vector(kept.slow), gap, period / SLOW))
        drift = subtract(quick, vector(kept.slow))
        if not young:
            put(seen.state, 0, add_scaled(position, drift, -min(shares[index], FARTHEST / (norm(drift) + 1e-12))))
