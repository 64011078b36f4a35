"""Online system identification: a drone's latency, motor lag, inertia and rate loop, estimated from its gyroscope.

An extended Kalman filter runs the model of `actuation.py` on the drone's own controls, and corrects it by the measured
body rates. Such a filter finds the latency only if it starts near it. So several filters, called hypotheses, start from
different latencies. The most likely one is used, and the others are dropped once they have fallen far behind. The
manoeuvre at take-off settles this within a few steps.
"""

import math

import numpy as np

from ffmpcc_env.compiler import Array, scratch, subroutine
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
    BIAS,
    EFFECTIVENESS,
    GAIN,
    LATENCY,
    MAX_LATENCY,
    MOTOR_LAG,
    RATE,
    RATE_DRAG,
    RATE_LOOP,
    ROTOR_ACCELERATION,
    SIZE,
    angular_acceleration,
    effectiveness,
    mean_control,
    rate_loop_command,
    scaled_gains,
    thrusts_for,
    unmet_yaw_acceleration,
)
from .covariance import DYNAMIC, measurement_update, transpose_dynamic_rows

GYRO_NOISE = 0.04  # rad/s
# For each entry of a `model`: its standard deviation before take-off, and that of its change in one second.
INITIAL_DEVIATION, PROCESS_NOISE = np.array(
    [
        *[(GYRO_NOISE, 0.05)] * 3,  # RATE
        *[(0.5, 3.0), (0.5, 3.0), (0.2, 1.0)],  # ROTOR_ACCELERATION
        *[(0.5, 0.5), (0.5, 0.5), (0.2, 0.2)],  # BIAS
        (0.01, 0.0003),  # LATENCY
        (1.0, 0.5),  # RATE_DRAG
        (0.25, 0.01),  # MOTOR_LAG
        *[(0.15, 0.1)] * 3,  # EFFECTIVENESS
        *[(0.4, 0.03), (0.7, 0.03)],  # GAIN
        *[(0.5, 0.03), (0.7, 0.03)],  # DERIVATIVE_GAIN
    ]
).T.copy()
MODEL_ERROR = 0.1  # the model's error in one step, as a fraction of the change that it predicts
MAX_LOGARITHM = 2.0  # the bound on each entry that is the logarithm of a factor
MAX_RATE_DRAG = 20.0  # 1/s
OUTLIER = 3.0  # standard deviations, beyond which a measurement gets less weight

LATENCY_GUESSES = np.arange(8) * 0.025  # s: one filter starts from each
PREFER_SHORT = 40.0  # the log-likelihood that a guess loses at the start, for each second of latency
DROP_BELOW = 25.0  # a filter is dropped once its log-likelihood is this far below the best one's
SAME_LATENCY = 0.003  # s: it is also dropped once its latency is this near to the best one's

# The model is linearised by finite differences, with all its runs in one table. Column k is the run in which entry k
# of the model is perturbed, and the last column is the unperturbed run. The innermost loops go along the rows of the
# table, so they compile to vector instructions.
DIFFERENCE_STEP = 1e-3
UNPERTURBED, COLUMNS = SIZE, SIZE + 1
# The first `SIZE` rows are the entries of the model, with factors in place of their logarithms. These follow:
ACCELERATION = SIZE  # (3,) the total angular acceleration
COMMAND = SIZE + 3  # (4,) the control, and then the rotor thrusts that it commands
END_RESPONSE = SIZE + 7  # the fraction of a step in the command that the motors have followed after one substep
MEAN_RESPONSE = SIZE + 8  # the mean of that fraction over the substep
ROWS = SIZE + 9


class Hypothesis(Record):
    """The state of one extended Kalman filter."""

    mean: Array = field("rad/s, rad/s², s, 1/s, 1", SIZE)  # a `model`, as `actuation.py` lays it out
    # Only the lower triangle is kept, by rows. A drone's eight filters would otherwise take half of its memory.
    covariance: Floats = field("the mean's, squared", SIZE * (SIZE + 1) // 2)
    log_likelihood: float = field("1")  # relative to the best filter's; minus infinity once it is dropped


HYPOTHESIS = dtype_of(Hypothesis)


def initial_hypotheses(latency: float | None, with_parameters: bool, mode: int) -> Records[Hypothesis]:
    """Return the initial filters, one for each latency that is tried. Entries that are not estimated have no variance.

    A `latency` of None is estimated. Without `with_parameters`, the other parameters keep their nominal values.
    """
    deviation = np.array(INITIAL_DEVIATION)
    # With a rate loop, the gyroscope cannot tell the motor lag from the loop's gains, so only the gains are estimated.
    deviation[MOTOR_LAG if mode == Control.RATES else slice(GAIN, SIZE)] = 0
    deviation[BIAS:LATENCY] *= with_parameters
    deviation[RATE_DRAG:] *= with_parameters
    deviation[LATENCY] *= latency is None
    guesses = LATENCY_GUESSES if latency is None else np.array([latency])
    hypotheses = np.zeros(len(guesses), HYPOTHESIS)
    hypotheses["mean"][:, LATENCY], hypotheses["covariance"] = guesses, np.diag(deviation**2)[np.tril_indices(SIZE)]
    hypotheses["log_likelihood"] = -PREFER_SHORT * (guesses - guesses[0])
    return hypotheses


@subroutine
def reset_hypotheses(hypotheses: Records[Hypothesis], priors: Records[Hypothesis], rates: Vector) -> None:
    """Start a drone's filters again from the `priors`, at the measured body rates."""
    for index in range(len(hypotheses)):
        hypotheses[index] = priors[index]
        put(hypotheses[index].mean, RATE, rates)


@subroutine
def identify(
    hypotheses: Records[Hypothesis],
    history: Array,
    nominal: VehicleRecord,
    mode: int,
    period: float,
    rates: Vector,
    thrust_limit: float,
) -> int:
    """Update the filters with the measured body rates. Return the index of the most likely one, or -1 if none is left.

    `history` has the drone's last controls, the latest first. `thrust_limit` is the limit on the collective thrust (N).
    """
    # The filters that are left come first, so that the memory of the others is never read.
    best, best_likelihood, count = -1, -math.inf, 0
    while count < len(hypotheses) and hypotheses[min(count, len(hypotheses) - 1)].log_likelihood > -math.inf:
        _update(hypotheses[count], history, nominal, mode, period, rates, thrust_limit)
        if hypotheses[count].log_likelihood > best_likelihood:
            best, best_likelihood = count, hypotheses[count].log_likelihood
        count += 1
    best_latency, new_best, kept = hypotheses[max(best, 0)].mean[LATENCY], -1, 0
    for index in range(count):
        likelihood = hypotheses[index].log_likelihood - best_likelihood
        hypotheses[index].log_likelihood = -math.inf
        is_duplicate = index != best and abs(hypotheses[index].mean[LATENCY] - best_latency) < SAME_LATENCY
        if likelihood > -DROP_BELOW and not is_duplicate:
            if kept < index:
                hypotheses[kept] = hypotheses[index]
            hypotheses[kept].log_likelihood = likelihood
            new_best, kept = kept if index == best else new_best, kept + 1
    return new_best


@subroutine
def _update(
    hypothesis: Hypothesis,
    history: Array,
    nominal: VehicleRecord,
    mode: int,
    period: float,
    rates: Vector,
    thrust_limit: float,
) -> None:
    """Take one prediction step and one correction step of an extended Kalman filter."""
    mean, covariance = hypothesis.mean, scratch(SIZE, SIZE)
    runs, jacobian = scratch(ROWS, COLUMNS), scratch(SIZE, DYNAMIC)
    for i in range(SIZE):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = hypothesis.covariance[i * (i + 1) // 2 + j]
    # Predict.
    _simulate_runs(runs, mean, history, nominal, mode, period, thrust_limit)
    for entry in range(SIZE):
        factor = 1 / DIFFERENCE_STEP if covariance[entry, entry] > 0 else 0.0
        put(jacobian[entry], RATE, scale(subtract(_read(runs, RATE, entry), _read(runs, RATE, UNPERTURBED)), factor))
        put(
            jacobian[entry],
            ROTOR_ACCELERATION,
            scale(
                subtract(_read(runs, ROTOR_ACCELERATION, entry), _read(runs, ROTOR_ACCELERATION, UNPERTURBED)), factor
            ),
        )
    _propagate_covariance(covariance, jacobian)
    if mode == RATE_LOOP:  # Flight controllers differ in how they share out saturated rotors, so yaw is less certain.
        unmet = unmet_yaw_acceleration(mean, history, nominal, period, thrust_limit)
        covariance[ROTOR_ACCELERATION + 2, ROTOR_ACCELERATION + 2] += (
            unmet * unmet * period / max(nominal.motor_time_constant, period)
        )
    for entry in range(SIZE):
        if covariance[entry, entry] > 0:
            covariance[entry, entry] += PROCESS_NOISE[entry] * PROCESS_NOISE[entry] * period
    for entry in range(DYNAMIC):
        error, mean[entry] = MODEL_ERROR * (runs[entry, UNPERTURBED] - mean[entry]), runs[entry, UNPERTURBED]
        covariance[entry, entry] += error * error
    # Correct.
    if math.isfinite(norm(rates)):
        hypothesis.log_likelihood += measurement_update(mean, covariance, RATE, rates, GYRO_NOISE, OUTLIER)
    for i in range(SIZE):
        for j in range(i + 1):
            hypothesis.covariance[i * (i + 1) // 2 + j] = covariance[i, j]
    mean[LATENCY] = clip(mean[LATENCY], 0.0, MAX_LATENCY)
    mean[RATE_DRAG] = clip(mean[RATE_DRAG], -MAX_RATE_DRAG, MAX_RATE_DRAG)
    for entry in range(MOTOR_LAG, SIZE):
        mean[entry] = clip(mean[entry], -MAX_LOGARITHM, MAX_LOGARITHM)


@subroutine
def _propagate_covariance(covariance: Array, jacobian: Array) -> None:
    """Apply P ← F P Fᵀ.

    `jacobian` is the first `DYNAMIC` columns of Fᵀ, and the other columns are those of the identity.
    """
    for side in range(2):
        for row in range(DYNAMIC if side else SIZE):
            rates = from_rotors = ZERO
            for entry in range(SIZE):
                rates = add_scaled(rates, vector(jacobian[entry], RATE), covariance[row, entry])
                from_rotors = add_scaled(
                    from_rotors, vector(jacobian[entry], ROTOR_ACCELERATION), covariance[row, entry]
                )
            put(covariance[row], RATE, rates)
            put(covariance[row], ROTOR_ACCELERATION, from_rotors)
        if not side:
            transpose_dynamic_rows(covariance)


@subroutine
def apply_identified(model: Array, vehicle: VehicleRecord) -> None:
    """Give `vehicle`, a copy of the nominal one, the motor lag and the inertia of the filter state `model`."""
    vehicle.motor_time_constant *= math.exp(model[MOTOR_LAG])
    put(vehicle.inertia, 0, hadamard(vector(vehicle.inertia), reciprocal(effectiveness(model))))


@subroutine
def corrected_thrusts(model: Array, nominal: VehicleRecord, thrusts: Vector4) -> Vector4:
    """Return the predicted rotor thrusts, corrected so that their torque is the one that the filter has estimated."""
    missed = thrusts_for(nominal, subtract(vector(model, ROTOR_ACCELERATION), angular_acceleration(nominal, thrusts)))
    return limit_thrusts(nominal, add_scaled4(thrusts, missed, 1.0), math.inf)


# The runs of the model, for the finite differences.


@subroutine
def _simulate_runs(
    runs: Array, model: Array, history: Array, nominal: VehicleRecord, mode: int, period: float, thrust_limit: float
) -> None:
    """Simulate every run for one control period, and leave its `RATE` and `ROTOR_ACCELERATION` in the table `runs`.

    A run is one column of that table: the filter state `model` with one entry perturbed, or with none.
    """
    step, inertia = period / substeps_of(period), vector(nominal.inertia)
    _start_runs(runs, model, nominal, step)
    for substep in range(substeps_of(period)):
        unperturbed = mean_control(history, runs[LATENCY, UNPERTURBED] + period - substep * step, step, period)
        later = mean_control(history, runs[LATENCY, LATENCY] + period - substep * step, step, period)
        for column in range(COLUMNS):
            _write4(runs, COMMAND, column, unperturbed)
        _write4(runs, COMMAND, LATENCY, later)
        if mode == RATE_LOOP:
            for column in range(COLUMNS):
                gains = scaled_gains(nominal, _read4(runs, GAIN, column))
                control = _read4(runs, COMMAND, column)
                rates, acceleration = _read(runs, RATE, column), _read(runs, ACCELERATION, column)
                _write4(
                    runs, COMMAND, column, rate_loop_command(nominal, gains, control, rates, acceleration, thrust_limit)
                )
        for column in range(COLUMNS):
            rates, from_rotors = _read(runs, RATE, column), _read(runs, ROTOR_ACCELERATION, column)
            commanded = angular_acceleration(
                nominal, limit_thrusts(nominal, _read4(runs, COMMAND, column), thrust_limit)
            )
            acceleration = _total_acceleration(
                runs, column, inertia, rates, lerp(from_rotors, commanded, runs[MEAN_RESPONSE, column])
            )
            _write(runs, RATE, column, add_scaled(rates, acceleration, step))
            _write(runs, ROTOR_ACCELERATION, column, lerp(from_rotors, commanded, runs[END_RESPONSE, column]))
            _write(runs, ACCELERATION, column, acceleration)


@subroutine
def _start_runs(runs: Array, model: Array, nominal: VehicleRecord, step: float) -> None:
    """Fill `runs` with the filter state `model` and its perturbations, for substeps of `step` seconds."""
    for entry in range(SIZE):
        value = model[entry] if entry < MOTOR_LAG else math.exp(model[entry])
        for column in range(COLUMNS):
            runs[entry, column] = value
        runs[entry, entry] = value + DIFFERENCE_STEP if entry < MOTOR_LAG else value * math.exp(DIFFERENCE_STEP)
    unperturbed = _lag_response(nominal.motor_time_constant * runs[MOTOR_LAG, UNPERTURBED], step)
    inertia = vector(nominal.inertia)
    for column in range(COLUMNS):
        runs[END_RESPONSE, column], runs[MEAN_RESPONSE, column] = unperturbed
        rates, from_rotors = _read(runs, RATE, column), _read(runs, ROTOR_ACCELERATION, column)
        _write(runs, ACCELERATION, column, _total_acceleration(runs, column, inertia, rates, from_rotors))
    runs[END_RESPONSE, MOTOR_LAG], runs[MEAN_RESPONSE, MOTOR_LAG] = _lag_response(
        nominal.motor_time_constant * runs[MOTOR_LAG, MOTOR_LAG], step
    )


@subroutine
def _total_acceleration(
    runs: Array, column: int, nominal_inertia: Vector, rates: Vector, from_rotors: Vector
) -> Vector:
    """Return the angular acceleration (rad/s²) for the perturbed filter state in one `column` of `runs`.

    Its inertia is the nominal one, divided by its `EFFECTIVENESS`. `from_rotors` is its `ROTOR_ACCELERATION`.
    """
    factors = _read(runs, EFFECTIVENESS, column)
    momentum = hadamard(hadamard(nominal_inertia, reciprocal(factors)), rates)
    gyroscopic = hadamard(reciprocal(nominal_inertia), cross(rates, momentum))
    outside = add_scaled(_read(runs, BIAS, column), rates, -runs[RATE_DRAG, column])
    return add(hadamard(factors, subtract(from_rotors, gyroscopic)), outside)


@subroutine
def _lag_response(lag: float, step: float) -> tuple[float, float]:
    """Return the step response of a first-order lag after `step` seconds, and its mean over that time."""
    at_end = 1 - math.exp(-step / lag) if lag > 0 else 1.0
    return at_end, 1 - at_end * lag / step


@subroutine
def _read(runs: Array, row: int, column: int) -> Vector:
    return runs[row, column], runs[row + 1, column], runs[row + 2, column]


@subroutine
def _write(runs: Array, row: int, column: int, values: Vector) -> None:
    runs[row, column], runs[row + 1, column], runs[row + 2, column] = values


@subroutine
def _read4(runs: Array, row: int, column: int) -> Vector4:
    return runs[row, column], runs[row + 1, column], runs[row + 2, column], runs[row + 3, column]


@subroutine
def _write4(runs: Array, row: int, column: int, values: Vector4) -> None:
    runs[row, column], runs[row + 1, column], runs[row + 2, column], runs[row + 3, column] = values
