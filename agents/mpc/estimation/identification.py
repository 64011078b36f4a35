"""The model of `rotation`, run over one control period for a response and for that response with each entry nudged.

The runs are the columns of a table. The innermost loops go along its rows, so they compile to vector instructions.
"""

import math

import numpy as np

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.compiler.simd import scratch
from ffmpcc_env.core.geometry import (
    ZERO,
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    clip,
    cross,
    hadamard,
    lerp,
    norm,
    put,
    reciprocal,
    scale,
    subtract,
    vector,
)
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.envs.flat import Floats
from ffmpcc_env.vehicle.dynamics import limit_thrusts, substeps_of
from ffmpcc_env.vehicle.onboard import Control
from ffmpcc_env.vehicle.parameters import VehicleRecord

from .actuation import (
    AUTHORITY,
    BIAS,
    GAIN,
    LAG,
    LATENCY,
    MAX_LATENCY,
    PUSH,
    RATE,
    RATE_LOOP,
    SIZE,
    SPIN_DRAG,
    angular_acceleration,
    authority,
    given_at,
    loop_command,
    scaled_gains,
    thrusts_for,
    unmet_yaw,
)
from .covariance import MOVING, measure, turn_over

PROBE = 1e-3  # the step of the differences that linearise the model

# Column k has entry k nudged, and the last has none. The rows are the entries of a response, with factors in place of
# logarithms; then the angular acceleration; the command; and the part of the gap to it that the motors close in a
# step, at its end and on average.
PLAIN, COLUMNS = SIZE, SIZE + 1
TURNING, COMMAND, GONE, MEAN_GONE, ROWS = SIZE, SIZE + 3, SIZE + 7, SIZE + 8, SIZE + 9


@subroutine
def read(table: Array, row: int, column: int) -> Vector:
    return table[row, column], table[row + 1, column], table[row + 2, column]


@subroutine
def _write(table: Array, row: int, column: int, values: Vector) -> None:
    table[row, column], table[row + 1, column], table[row + 2, column] = values


@subroutine
def _read_four(table: Array, row: int, column: int) -> Vector4:
    return table[row, column], table[row + 1, column], table[row + 2, column], table[row + 3, column]


@subroutine
def _write_four(table: Array, row: int, column: int, values: Vector4) -> None:
    table[row, column], table[row + 1, column], table[row + 2, column], table[row + 3, column] = values


@subroutine
def _closing(lag: float, step: float) -> tuple[float, float]:
    gone = 1 - math.exp(-step / lag) if lag > 0 else 1.0
    return gone, 1 - gone * lag / step


@subroutine
def _turning(table: Array, column: int, nominal_inertia: Vector, rates: Vector, push: Vector) -> Vector:
    """The angular acceleration. The body's own inertia is the nominal one over the factors."""
    factors = read(table, AUTHORITY, column)
    momentum = hadamard(hadamard(nominal_inertia, reciprocal(factors)), rates)
    gyroscopic = hadamard(reciprocal(nominal_inertia), cross(rates, momentum))
    outside = add_scaled(read(table, BIAS, column), rates, -table[SPIN_DRAG, column])
    return add(hadamard(factors, subtract(push, gyroscopic)), outside)


@subroutine
def _fill(table: Array, response: Array, nominal: VehicleRecord, step: float) -> None:
    for entry in range(SIZE):
        value = response[entry] if entry < LAG else math.exp(response[entry])
        for column in range(COLUMNS):
            table[entry, column] = value
        table[entry, entry] = value + PROBE if entry < LAG else value * math.exp(PROBE)
    usual, inertia = _closing(nominal.motor_time_constant * table[LAG, PLAIN], step), vector(nominal.inertia)
    for column in range(COLUMNS):
        table[GONE, column], table[MEAN_GONE, column] = usual
        rates, push = read(table, RATE, column), read(table, PUSH, column)
        _write(table, TURNING, column, _turning(table, column, inertia, rates, push))
    table[GONE, LAG], table[MEAN_GONE, LAG] = _closing(nominal.motor_time_constant * table[LAG, LAG], step)


@subroutine
def advance(
    table: Array, response: Array, history: Array, nominal: VehicleRecord, mode: int, period: float, limit: float
) -> None:
    """Leave in the table each run's rates and push after the period. `limit` is on the collective thrust."""
    step, inertia = period / substeps_of(period), vector(nominal.inertia)
    _fill(table, response, nominal, step)
    for substep in range(substeps_of(period)):
        usual = given_at(history, table[LATENCY, PLAIN] + period - substep * step, step, period)
        later = given_at(history, table[LATENCY, LATENCY] + period - substep * step, step, period)
        for column in range(COLUMNS):
            _write_four(table, COMMAND, column, usual)
        _write_four(table, COMMAND, LATENCY, later)
        if mode == RATE_LOOP:
            for column in range(COLUMNS):
                gains, control = (
                    scaled_gains(nominal, _read_four(table, GAIN, column)),
                    _read_four(table, COMMAND, column),
                )
                rates, turning = read(table, RATE, column), read(table, TURNING, column)
                _write_four(table, COMMAND, column, loop_command(nominal, gains, control, rates, turning, limit))
        for column in range(COLUMNS):
            rates, push = read(table, RATE, column), read(table, PUSH, column)
            aim = angular_acceleration(nominal, limit_thrusts(nominal, _read_four(table, COMMAND, column), limit))
            turning = _turning(table, column, inertia, rates, lerp(push, aim, table[MEAN_GONE, column]))
            _write(table, RATE, column, add_scaled(rates, turning, step))
            _write(table, PUSH, column, lerp(push, aim, table[GONE, column]))
            _write(table, TURNING, column, turning)


# How a drone really answers its controls: its latency, its motors and its rate loop, found from its gyroscope.
#
# An extended Kalman filter runs the model of `rotation` on the drone's own controls, and corrects the model by the
# body rates that are observed. A filter finds a latency only from nearby, so several start side by side, each from
# another. The likeliest is believed, and the rest are dropped once they have lost. Take-off settles that in a few steps.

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


def initial_hypotheses(latency: float | None, learning: bool, mode: int) -> Records[Hypothesis]:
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
    runs, slopes = scratch(ROWS, COLUMNS), scratch(SIZE, MOVING)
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
    put(body.inertia, 0, hadamard(vector(body.inertia), reciprocal(authority(response))))


@subroutine
def corrected_thrusts(response: Array, nominal: VehicleRecord, thrusts: Vector4) -> Vector4:
    """The model's rotor thrusts, with the torques that the gyroscope has shown."""
    missed = thrusts_for(nominal, subtract(vector(response, PUSH), angular_acceleration(nominal, thrusts)))
    return limit_thrusts(nominal, add_scaled4(thrusts, missed, 1.0), math.inf)
