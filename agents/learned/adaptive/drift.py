"""Correcting the drift of a drone's measured position by dead reckoning.

Over a few seconds, the integral of the measured velocity is more accurate than a drifting position. The residual, which
is the measured position minus that integral, is band-pass filtered, and a fraction of the result is treated as drift.
Drift that was already present at take-off cannot be detected.
"""

import math

from ffmpcc_env.compiler import Array, Indices, kernel
from ffmpcc_env.core.geometry import ZERO, add, add_scaled, lerp, norm, put, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import OwnObservation
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of

# The band-pass filter is the difference of two moving averages of the residual, with these time constants.
FAST_TIME = 0.3  # s: long enough to remove the noise
SLOW_TIME = 5.0  # s: after about this long, a residual is forgotten
MAX_CORRECTION = 0.05  # m, because it may be the velocity that is wrong


class DeadReckoning(Record):
    """The state of one drone's drift filter. Vectors are in the world frame."""

    displacement: Array = field("m", 3)  # the integral of the measured velocity
    velocity: Array = field("m/s", 3)  # measured at the last step
    fast_mean: Array = field("m", 3)  # of the residual
    slow_mean: Array = field("m", 3)  # of the residual
    time: float = field("s")  # of the last step
    samples: int = field("steps")  # since the filter started


DEAD_RECKONING = dtype_of(DeadReckoning)


@kernel
def remove_drift(
    rows: Indices, own: Records[OwnObservation], filters: Records[DeadReckoning], gains: Array, period: float
) -> None:
    """Update the drift filters of the drones in `rows`, and correct the positions in `own` in place.

    `own` and `gains` have an entry for each of `rows`. A gain is the fraction of the filtered residual that is treated
    as drift. After a step that was missed or is not finite, a filter starts again.
    """
    for index in range(len(rows)):
        observation, state = own[index], filters[rows[index]]
        position, velocity = position_of(observation.state), velocity_of(observation.state)
        if not math.isfinite(norm(position) + norm(velocity)):
            continue
        if not abs(observation.time - state.time - period) < period / 2 or state.samples == 0:
            state.samples = 0
            for part in (state.displacement, state.fast_mean, state.slow_mean):
                put(part, 0, ZERO)
        else:
            velocity_sum = add(vector(state.velocity), velocity)  # for the trapezoidal rule
            put(state.displacement, 0, add_scaled(vector(state.displacement), velocity_sum, period / 2))
        put(state.velocity, 0, velocity)
        state.time, state.samples = observation.time, state.samples + 1

        residual = subtract(position, vector(state.displacement))
        warming_up = state.samples * period <= FAST_TIME  # until then, both means are the plain mean so far
        fast = lerp(vector(state.fast_mean), residual, 1 / state.samples if warming_up else period / FAST_TIME)
        put(state.fast_mean, 0, fast)
        put(state.slow_mean, 0, fast if warming_up else lerp(vector(state.slow_mean), residual, period / SLOW_TIME))
        drift = subtract(fast, vector(state.slow_mean))
        if not warming_up:
            gain = min(gains[index], MAX_CORRECTION / (norm(drift) + 1e-12))
            put(observation.state, 0, add_scaled(position, drift, -gain))
