"""The kernels that call the generated routines along the horizon, for one vector of problems after another.

A sweep is one pass over the stages, forwards or backwards.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ffmpcc_env.compiler import JIT_DISABLED, Array, Indices, fetch_and_increment, kernel, optimize, subroutine
from ffmpcc_env.core.records import Record, dtype_of, field

from ..interface import Status


class Layout(Record):
    """The address of each routine, and the offset in its row of each symbol that the kernels here write or read."""

    swap_mode: int = field("address")
    initialise: int = field("address")
    linearise: int = field("address")
    update: int = field("address")
    check_convergence: int = field("address")
    factorise_last: int = field("address")
    factorise: int = field("address")
    predictor_step: int = field("address")
    choose_centring: int = field("address")
    corrector_gradient: int = field("address")
    corrector_step: int = field("address")
    choose_step_length: int = field("address")
    verify: int = field("address")
    refactorise_last: int = field("address")
    refactorise: int = field("address")
    adjoint_step: int = field("address")
    differentiate: int = field("address")
    guess: int = field("offset")
    parameters: int = field("offset")
    constants: int = field("offset")
    next_guess: int = field("offset")
    solution: int = field("offset")
    tolerance: int = field("offset")
    active: int = field("offset")
    iterations: int = field("offset")
    error: int = field("offset")
    input_sum: int = field("offset")
    gradient: int = field("offset")


LAYOUT = dtype_of(Layout)


class Workspace(NamedTuple):
    """The rows of `codegen.Memory`. Those in the working precision are treated as raw 8-byte words here."""

    stages: Array  # (vectors, stages + 1, words)
    shared: Array  # (words,)
    stage_doubles: Array  # (vectors, stages + 1, symbols, lanes)
    shared_doubles: Array  # (symbols, lanes)
    scratch: Array  # (stages + 1, words)
    mode: Array  # the floating-point control word for `Target.swap_mode`


def _typed_call(typing_context: Any, address: Any, rows: Any) -> Any:
    """Define the Numba intrinsic behind `_call`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [builder.extract_value(arguments[1], row) for row in range(len(rows))]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return types.void(address, rows), generate


def _plain_call(address: int, rows: tuple[int, ...]) -> None:
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(rows))(int(address))(*rows)


# Call the generated function at `address`, with the addresses `rows` as its arguments.
_call: Callable[[int, tuple[int, ...]], None] = _plain_call if JIT_DISABLED else intrinsic(_typed_call)


@subroutine
def _swap_mode(layout: Layout, space: Workspace) -> None:
    """Switch flushing of subnormal numbers on, or back to what it was."""
    _call(layout.swap_mode, (space.mode.ctypes.data,))


@subroutine
def _sweep(address: int, space: Workspace, vector: int, first: int, last: int) -> None:
    """Call a routine on each stage from `first` to `last`, inclusive, forwards or backwards.

    `address` is the routine's machine code, and `vector` is the index in `space` of one SIMD vector of problems.
    """
    stage, direction = first, 1 if first < last else -1
    while stage != last + direction:
        own, doubles = space.stages[vector, stage].ctypes.data, space.stage_doubles[vector, stage].ctypes.data
        scratch = space.scratch[stage].ctypes.data
        _call(address, (own, space.shared.ctypes.data, doubles, space.shared_doubles.ctypes.data, scratch))
        stage += direction


@subroutine
def _iterate(layout: Layout, space: Workspace, vector: int, max_iterations: int) -> None:
    """Solve the QPs in one SIMD vector. A problem that has converged stays unchanged while the others go on."""
    last = space.stages.shape[1] - 1
    _sweep(layout.initialise, space, vector, 0, 0)
    _sweep(layout.linearise, space, vector, 0, last)
    for iteration in range(max_iterations + 1):
        _sweep(layout.update, space, vector, last, 0)
        _sweep(layout.check_convergence, space, vector, 0, 0)
        active = 0.0
        for lane in range(space.shared_doubles.shape[1]):
            active += space.shared_doubles[layout.active, lane]
        if iteration == max_iterations or active == 0:
            break
        _sweep(layout.factorise_last, space, vector, last, last)
        _sweep(layout.factorise, space, vector, last - 1, 0)
        _sweep(layout.predictor_step, space, vector, 0, last)
        _sweep(layout.choose_centring, space, vector, 0, 0)
        _sweep(layout.corrector_gradient, space, vector, last, 0)
        _sweep(layout.corrector_step, space, vector, 0, last)
        _sweep(layout.choose_step_length, space, vector, 0, 0)
    _sweep(layout.verify, space, vector, last, 0)


@subroutine
def _scatter(rows: Array, offset: int, values: Array) -> None:
    """Copy the first problems of `values` into `rows`, one into each SIMD lane, from the symbol `offset` on.

    `values` is (problems, stages, entries), and `rows` is (stages, symbols, lanes). The last problem fills any lanes
    that are left.
    """
    for stage in range(len(rows)):
        row = rows[stage, offset:]
        for lane in range(rows.shape[2]):
            given = values[min(lane, len(values) - 1), stage]
            for entry in range(len(given)):
                row[entry, np.uintp(lane)] = given[entry]


@subroutine
def _copy(target: Array, place: int, source: Array, offset: int, symbols: int) -> None:
    """Copy `symbols` consecutive symbols, in all lanes, from `offset` in one row to `place` in another."""
    into, values = target[place:].flat, source[offset:].flat
    for entry in range(symbols * target.shape[1]):
        into[entry] = values[entry]


@subroutine
def _gather(row: Array, lane: int, values: Array) -> None:
    """Copy the first entries of one SIMD lane of `row`, which is (symbols, lanes), into `values`."""
    for entry in range(len(values)):
        values[entry] = row[entry, np.uintp(lane)]


@kernel
@optimize("loops")
def solve(
    states: Array,
    inputs: Array,
    parameters: Array,
    constants: Array,
    status: Indices,
    iterations: Indices,
    max_iterations: int,
    next_vector: Indices,
    layout: Layout,
    memory: tuple[Any, ...],
) -> None:
    """Solve each problem's QP, and add the step to its initial trajectory in `states` and `inputs`.

    If the workspace has room for all vectors, each keeps its own part, as `pull_back` needs. Threads can share a batch:
    `next_vector` is their common counter of the vectors that have been started.
    """
    space = Workspace(*memory)  # passed as a plain tuple, because Numba is slow to type a named one
    nx, results, width = states.shape[2], space.shared_doubles, space.shared_doubles.shape[1]
    while True:
        first = fetch_and_increment(next_vector, 0) * width
        if first >= len(states):
            return
        vector = min(first // width, len(space.stages) - 1)
        rows = space.stage_doubles[vector]
        _scatter(rows, layout.guess, states[first:])
        _scatter(rows[:-1], layout.guess + nx, inputs[first:])
        _scatter(rows, layout.parameters, parameters[first:])
        _scatter(rows[: constants.shape[1]], layout.constants, constants[first:])
        for stage in range(1, len(rows)):
            _copy(rows[stage - 1], layout.next_guess, rows[stage], layout.guess, nx)
            if constants.shape[1] == 1:
                _copy(rows[stage], layout.constants, rows[0], layout.constants, constants.shape[2])
        _swap_mode(layout, space)
        _iterate(layout, space, vector, max_iterations)
        _swap_mode(layout, space)
        for lane in range(min(width, len(states) - first)):
            problem = first + lane
            iterations[problem] = results[layout.iterations, lane]
            if not math.isfinite(results[layout.input_sum, lane]):
                status[problem] = Status.NOT_FINITE.value
            elif results[layout.error, lane] <= results[layout.tolerance, lane]:
                status[problem] = Status.SOLVED.value
                for stage in range(len(rows) - 1):
                    _gather(rows[stage + 1, layout.solution :], lane, states[problem, stage + 1])
                    _gather(rows[stage, layout.solution + nx :], lane, inputs[problem, stage])
            else:
                status[problem] = Status.NOT_CONVERGED.value


@kernel
def pull_back(states: Array, inputs: Array, layout: Layout, space: Workspace, gradient: Array) -> None:
    """Compute a loss's `gradient` with respect to θ at each stage, from its gradients with respect to the solution.

    `states` and `inputs` hold those gradients, and `space` must be as `solve` left it. `adjoint.py` defines θ.
    """
    results, width = space.shared_doubles[layout.gradient :], space.shared_doubles.shape[1]
    _swap_mode(layout, space)
    for vector in range(len(space.stages)):
        first, rows = vector * width, space.stage_doubles[vector]
        _scatter(rows, layout.solution, states[first:])
        _scatter(rows[:-1], layout.solution + states.shape[2], inputs[first:])
        last = len(rows) - 1
        _sweep(layout.refactorise_last, space, vector, last, last)
        _sweep(layout.refactorise, space, vector, last - 1, 0)
        _sweep(layout.adjoint_step, space, vector, 0, last)
        for stage in range(last, -1, -1):
            _sweep(layout.differentiate, space, vector, stage, stage)
            for lane in range(min(width, len(states) - first)):
                _gather(results, lane, gradient[first + lane, stage])
    _swap_mode(layout, space)
