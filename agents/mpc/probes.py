"""The model of `rotation`, run over one control period for a response and for that response with each entry nudged.

The runs are the columns of a table. The innermost loops go along its rows, so they compile to vector instructions.
"""

import math

from ffmpcc_env.internal import (
    Array,
    Four,
    Vector,
    VehicleRecord,
    add,
    add_scaled,
    cross,
    inverse,
    lerp,
    limit_thrusts,
    subroutine,
    substeps_of,
    subtract,
    times,
    vector,
)

from .controls import given_at
from .rotation import (
    AUTHORITY,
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
    loop_command,
    scaled_gains,
)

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
def _read_four(table: Array, row: int, column: int) -> Four:
    return table[row, column], table[row + 1, column], table[row + 2, column], table[row + 3, column]


@subroutine
def _write_four(table: Array, row: int, column: int, values: Four) -> None:
    table[row, column], table[row + 1, column], table[row + 2, column], table[row + 3, column] = values


@subroutine
def _closing(lag: float, step: float) -> tuple[float, float]:
    gone = 1 - math.exp(-step / lag) if lag > 0 else 1.0
    return gone, 1 - gone * lag / step


@subroutine
def _turning(table: Array, column: int, nominal_inertia: Vector, rates: Vector, push: Vector) -> Vector:
    """The angular acceleration. The body's own inertia is the nominal one over the factors."""
    factors = read(table, AUTHORITY, column)
    momentum = times(times(nominal_inertia, inverse(factors)), rates)
    gyroscopic = times(inverse(nominal_inertia), cross(rates, momentum))
    outside = add_scaled(read(table, BIAS, column), rates, -table[SPIN_DRAG, column])
    return add(times(factors, subtract(push, gyroscopic)), outside)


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
