"""How a drone really answers its controls: its latency, its motors and its rate loop, found from its gyroscope.

An extended Kalman filter runs the model of `rotation` on the drone's own controls, and corrects the model by the
body rates that are observed. A filter finds a latency only from nearby, so several start side by side, each from
another. The likeliest is believed, and the rest are dropped once they have lost. Take-off settles that in a few steps.
"""

import math

import numpy as np

from ffmpcc_env.internal import (
    ZERO,
    Array,
    Control,
    Floats,
    Four,
    Record,
    Records,
    Vector,
    VehicleRecord,
    add_scaled,
    add_scaled_four,
    clip,
    dtype_of,
    field,
    inverse,
    limit_thrusts,
    norm,
    put,
    scale,
    scratch,
    subroutine,
    subtract,
    times,
    vector,
)

from . import probes
from .controls import MAX_LATENCY
from .covariance import MOVING, measure, turn_over
from .probes import PLAIN, PROBE, advance, read
from .rotation import (
    BIAS,
    GAIN,
    LAG,
    LATENCY,
    PUSH,
    RATE,
    RATE_LOOP,
    SIZE,
    SPIN_DRAG,
    angular_acceleration,
    authority,
    thrusts_for,
    unmet_yaw,
)

GYRO_NOISE = 0.04  # rad/s
# For the entries of a response: the standard deviation before take-off, and by how much each may drift in a second.
START_SPREAD, DRIFT = np.array(
    [
        *[(GYRO_NOISE, 0.05)] * 3,
        *[(0.5, 3.0), (0.5, 3.0), (0.2, 1.0)],
        *[(0.5, 0.5), (0.5, 0.5), (0.2, 0.2)],
        *[(0.01, 0.0003), (1.0, 0.5), (0.25, 0.01)],
        *[(0.15, 0.1)] * 3,
        *[(0.4, 0.03), (0.7, 0.03), (0.5, 0.03), (0.7, 0.03)],
    ]
).T.copy()
ROUGHNESS = 0.1  # the model's error in a step, as a part of the change that it predicts
FARTHEST = 2.0  # of any logarithm
MOST_SPIN_DRAG = 20.0  # 1/s
OUTLIER = 3.0  # standard deviations, beyond which a measurement counts for less

FIRST_GUESSES = np.arange(8) * 0.025  # of the latency (s)
PREFER_SHORT = 40.0  # of the log-likelihood, for each second of latency
LOST = 25.0  # of the log-likelihood, behind the best
ALIKE = 0.003  # seconds of latency within which two filters are one


class Hypothesis(Record):
    """One filter."""

    mean: Array = field("rad/s, rad/s², s, 1/s, 1", SIZE)
    # The lower triangle by rows. Each drone has eight filters, which would otherwise be half of its memory.
    covariance: Floats = field("the mean's, squared", SIZE * (SIZE + 1) // 2)
    evidence: float = field("1")  # its log-likelihood less the best one's; minus infinity once it is dropped


HYPOTHESIS = dtype_of(Hypothesis)


def first_hypotheses(latency: float | None, learning: bool, mode: int) -> Records[Hypothesis]:
    """What is believed before take-off. What is given, or is not to be learned, has no variance."""
    spread = np.array(START_SPREAD)
    # Under a rate loop the gyroscope cannot tell slower motors from higher gains, and the gains stand for both.
    spread[LAG if mode == Control.RATES else slice(GAIN, SIZE)] = 0
    spread[BIAS:LATENCY] *= learning
    spread[SPIN_DRAG:] *= learning
    spread[LATENCY] *= latency is None
    guesses = FIRST_GUESSES if latency is None else np.array([latency])
    hypotheses = np.zeros(len(guesses), HYPOTHESIS)
    hypotheses["mean"][:, LATENCY], hypotheses["covariance"] = guesses, np.diag(spread**2)[np.tril_indices(SIZE)]
    hypotheses["evidence"] = -PREFER_SHORT * (guesses - guesses[0])
    return hypotheses


@subroutine
def _spread(covariance: Array, slopes: Array) -> None:
    """P ← F P Fᵀ, where Fᵀ has the columns `slopes` for what moves, and is the identity for the rest."""
    for side in range(2):
        for row in range(MOVING if side else SIZE):
            rates = push = ZERO
            for entry in range(SIZE):
                rates = add_scaled(rates, vector(slopes[entry], RATE), covariance[row, entry])
                push = add_scaled(push, vector(slopes[entry], PUSH), covariance[row, entry])
            put(covariance[row], RATE, rates)
            put(covariance[row], PUSH, push)
        if not side:
            turn_over(covariance)


@subroutine
def _update(
    filtered: Hypothesis,
    history: Array,
    nominal: VehicleRecord,
    mode: int,
    period: float,
    rates: Vector,
    limit: float,
) -> None:
    mean, covariance = filtered.mean, scratch(SIZE, SIZE)
    runs, slopes = scratch(probes.ROWS, probes.COLUMNS), scratch(SIZE, MOVING)
    for i in range(SIZE):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = filtered.covariance[i * (i + 1) // 2 + j]
    advance(runs, mean, history, nominal, mode, period, limit)
    for entry in range(SIZE):
        factor = 1 / PROBE if covariance[entry, entry] > 0 else 0.0
        put(slopes[entry], RATE, scale(subtract(read(runs, RATE, entry), read(runs, RATE, PLAIN)), factor))
        put(slopes[entry], PUSH, scale(subtract(read(runs, PUSH, entry), read(runs, PUSH, PLAIN)), factor))
    _spread(covariance, slopes)
    if mode == RATE_LOOP:
        unmet = unmet_yaw(mean, history, nominal, period, limit)
        covariance[PUSH + 2, PUSH + 2] += unmet * unmet * period / max(nominal.motor_time_constant, period)
    for entry in range(SIZE):
        if covariance[entry, entry] > 0:
            covariance[entry, entry] += DRIFT[entry] * DRIFT[entry] * period
    for entry in range(MOVING):
        error, mean[entry] = ROUGHNESS * (runs[entry, PLAIN] - mean[entry]), runs[entry, PLAIN]
        covariance[entry, entry] += error * error
    if math.isfinite(norm(rates)):
        filtered.evidence += measure(mean, covariance, RATE, rates, GYRO_NOISE, OUTLIER)
    for i in range(SIZE):
        for j in range(i + 1):
            filtered.covariance[i * (i + 1) // 2 + j] = covariance[i, j]
    mean[LATENCY] = clip(mean[LATENCY], 0.0, MAX_LATENCY)
    mean[SPIN_DRAG] = clip(mean[SPIN_DRAG], -MOST_SPIN_DRAG, MOST_SPIN_DRAG)
    for entry in range(LAG, SIZE):
        mean[entry] = clip(mean[entry], -FARTHEST, FARTHEST)


@subroutine
def start_identifying(hypotheses: Records[Hypothesis], first: Records[Hypothesis], rates: Vector) -> None:
    for index in range(len(hypotheses)):
        hypotheses[index] = first[index]
        put(hypotheses[index].mean, RATE, rates)


@subroutine
def identify(
    hypotheses: Records[Hypothesis],
    history: Array,
    nominal: VehicleRecord,
    mode: int,
    period: float,
    rates: Vector,
    limit: float,
) -> int:
    """Bring the filters up to the observed rates, and return the likeliest, or -1 if none is left.

    `limit` is that on the collective thrust.
    """
    best, most = -1, -math.inf
    for index in range(len(hypotheses)):
        if hypotheses[index].evidence > -math.inf:
            _update(hypotheses[index], history, nominal, mode, period, rates, limit)
            if hypotheses[index].evidence > most:
                best, most = index, hypotheses[index].evidence
    for index in range(len(hypotheses)):
        each = hypotheses[index]
        each.evidence -= most
        alike = index != best and abs(each.mean[LATENCY] - hypotheses[max(best, 0)].mean[LATENCY]) < ALIKE
        if alike or not each.evidence > -LOST:
            each.evidence = -math.inf
    return best


@subroutine
def apply_response(response: Array, body: VehicleRecord) -> None:
    """Give a copy of the nominal vehicle the motor lag and the inertia that were found."""
    body.motor_time_constant *= math.exp(response[LAG])
    put(body.inertia, 0, times(vector(body.inertia), inverse(authority(response))))


@subroutine
def corrected_thrusts(response: Array, nominal: VehicleRecord, thrusts: Four) -> Four:
    """The model's rotor thrusts, with the torques that the gyroscope has shown."""
    missed = thrusts_for(nominal, subtract(vector(response, PUSH), angular_acceleration(nominal, thrusts)))
    return limit_thrusts(nominal, add_scaled_four(thrusts, missed, 1.0), math.inf)
