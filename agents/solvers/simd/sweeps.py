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

NO_PROBLEM = -1  # in place of a problem's index, for a SIMD lane that is idle
# The lanes are refilled once at most one in this many is unfinished. A refill takes about as long as an iteration.
LANES_PER_STRAGGLER = 4


class Layout(Record):
    """The address of each routine, and the offset in its row of each symbol that the kernels here write or read."""

    swap_mode: int = field("address")
    initialise: int = field("address")
    linearise: int = field("address")
    linearise_dynamics: int = field("address")
    update: int = field("address")
    check_convergence: int = field("address")
    factorise_last: int = field("address")
    factorise: int = field("address")
    cost_to_go: int = field("address")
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
    max_iterations: int = field("offset")
    fresh: int = field("offset")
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
    lanes: Indices  # (2, lanes): room for the index of a problem in each lane, twice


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
def _iterate(layout: Layout, space: Workspace, vector: int, stragglers: int) -> None:
    """Iterate on the QPs in one SIMD vector until at most `stragglers` of them are unfinished.

    A problem that has finished stays unchanged while the others go on. One that is not `fresh` goes on from where the
    last call left it: linearising it again gives the same QP.
    """
    last = space.stages.shape[1] - 1
    _sweep(layout.initialise, space, vector, 0, 0)
    _sweep(layout.linearise, space, vector, 0, last)
    _sweep(layout.linearise_dynamics, space, vector, 0, last - 1)
    active = math.inf
    while active > stragglers:
        _sweep(layout.factorise_last, space, vector, last, last)
        for stage in range(last - 1, -1, -1):
            _sweep(layout.factorise, space, vector, stage, stage)
            if stage:  # nothing reads the first stage's cost-to-go
                _sweep(layout.cost_to_go, space, vector, stage, stage)
        _sweep(layout.predictor_step, space, vector, 0, last)
        _sweep(layout.choose_centring, space, vector, 0, 0)
        _sweep(layout.corrector_gradient, space, vector, last, 0)
        _sweep(layout.corrector_step, space, vector, 0, last)
        _sweep(layout.choose_step_length, space, vector, 0, 0)
        _sweep(layout.update, space, vector, last, 0)
        _sweep(layout.check_convergence, space, vector, 0, 0)
        active = 0.0
        for lane in range(space.shared_doubles.shape[1]):
            active += space.shared_doubles[layout.active, lane]
    _sweep(layout.verify, space, vector, last, 0)


@subroutine
def _scatter(rows: Array, offset: int, values: Array, problems: Indices) -> None:
    """Copy each SIMD lane's problem from `values` into `rows`, from the symbol `offset` on.

    `values` is (problems, stages, entries), and `rows` is (stages, symbols, lanes). `problems` has each lane's index
    into `values`. An idle lane gets the first problem. Two lanes are copied at once, which is faster.
    """
    for stage in range(values.shape[1]):
        row = rows[stage, offset:]
        for pair in range(len(problems) // 2):
            even, odd = np.uintp(2 * pair), np.uintp(2 * pair + 1)
            first, second = values[max(problems[even], 0), stage], values[max(problems[odd], 0), stage]
            for entry in range(len(first)):
                row[entry, even], row[entry, odd] = first[entry], second[entry]


@subroutine
def _gather(rows: Array, offset: int, values: Array, problems: Indices, first_stage: int) -> None:
    """Copy in the other direction than `_scatter` does, from `first_stage` on, and not from idle lanes."""
    for stage in range(first_stage, values.shape[1]):
        row = rows[stage, offset:]
        for lane in range(len(problems)):
            if problems[lane] != NO_PROBLEM:
                found = values[problems[lane], stage]
                for entry in range(len(found)):
                    found[entry] = row[entry, np.uintp(lane)]


@subroutine
def _copy(target: Array, place: int, source: Array, offset: int, symbols: int) -> None:
    """Copy `symbols` consecutive symbols, in all lanes, from `offset` in one row to `place` in another."""
    into, values = target[place:].flat, source[offset:].flat
    for entry in range(symbols * target.shape[1]):
        into[entry] = values[entry]


@kernel
@optimize("loops")
def solve(
    states: Array,
    inputs: Array,
    parameters: Array,
    constants: Array,
    order: Indices,
    status: Indices,
    iterations: Indices,
    max_iterations: int,
    next_problem: Indices,
    layout: Layout,
    memory: tuple[Any, ...],
) -> None:
    """Solve each problem's QP, and add the step to its initial trajectory in `states` and `inputs`.

    The problems are started in the given `order`. Once nearly all of those in the SIMD vector have finished, their
    lanes are refilled. But if the workspace has room for several vectors, each problem keeps a place of its own, as
    `pull_back` needs. Threads can share a batch: `next_problem` is their common count of the problems started.
    """
    space = Workspace(*memory)  # passed as a plain tuple, because Numba is slow to type a named one
    nx, scalars, width = states.shape[2], space.shared_doubles, space.shared_doubles.shape[1]
    problems, solved, vector = space.lanes[0], space.lanes[1], 0  # each lane's problem, and the same if it is solved
    while True:
        busy = 0
        for lane in range(width):
            is_free = not scalars[layout.active, lane]
            if is_free:
                turn = fetch_and_increment(next_problem, 0)
                problems[lane] = order[turn] if turn < len(order) else NO_PROBLEM
            scalars[layout.fresh, lane] = is_free and problems[lane] != NO_PROBLEM
            scalars[layout.max_iterations, lane] = max_iterations
            busy += problems[lane] != NO_PROBLEM
        if not busy:
            return
        rows = space.stage_doubles[vector]
        _scatter(rows, layout.guess, states, problems)
        _scatter(rows, layout.guess + nx, inputs, problems)
        _scatter(rows, layout.parameters, parameters, problems)
        _scatter(rows, layout.constants, constants, problems)
        for stage in range(1, len(rows)):
            _copy(rows[stage - 1], layout.next_guess, rows[stage], layout.guess, nx)
            if constants.shape[1] == 1:
                _copy(rows[stage], layout.constants, rows[0], layout.constants, constants.shape[2])
        refill = len(space.stages) == 1 and next_problem[0] < len(states)
        _swap_mode(layout, space)
        _iterate(layout, space, vector, width // LANES_PER_STRAGGLER if refill else 0)
        _swap_mode(layout, space)
        for lane in range(width):
            problem, solved[lane] = problems[lane], NO_PROBLEM
            if problem != NO_PROBLEM and not scalars[layout.active, lane]:
                iterations[problem] = scalars[layout.iterations, lane]
                if not math.isfinite(scalars[layout.input_sum, lane]):
                    status[problem] = Status.NOT_FINITE.value
                elif scalars[layout.error, lane] <= scalars[layout.tolerance, lane]:
                    status[problem], solved[lane] = Status.SOLVED.value, problem
                else:
                    status[problem] = Status.NOT_CONVERGED.value
        _gather(rows, layout.solution, states, solved, 1)
        _gather(rows, layout.solution + nx, inputs, solved, 0)
        vector = min(vector + 1, len(space.stages) - 1)


@kernel
def pull_back(states: Array, inputs: Array, layout: Layout, space: Workspace, gradient: Array) -> None:
    """Compute a loss's `gradient` with respect to θ at each stage, from its gradients with respect to the solution.

    `states` and `inputs` hold those gradients, and `space` must be as `solve` left it. `adjoint.py` defines θ.
    """
    results, problems = space.shared_doubles[layout.gradient :], space.lanes[0]
    _swap_mode(layout, space)
    for vector in range(len(space.stages)):
        first, rows = vector * len(problems), space.stage_doubles[vector]
        for lane in range(len(problems)):
            problems[lane] = first + lane if first + lane < len(states) else NO_PROBLEM
        _scatter(rows, layout.solution, states, problems)
        _scatter(rows, layout.solution + states.shape[2], inputs, problems)
        last = len(rows) - 1
        _sweep(layout.refactorise_last, space, vector, last, last)
        _sweep(layout.refactorise, space, vector, last - 1, 0)
        _sweep(layout.adjoint_step, space, vector, 0, last)
        for stage in range(last, -1, -1):
            _sweep(layout.differentiate, space, vector, stage, stage)
            for lane in range(min(len(problems), len(states) - first)):
                for entry in range(gradient.shape[2]):
                    gradient[first + lane, stage, entry] = results[entry, np.uintp(lane)]
    _swap_mode(layout, space)
