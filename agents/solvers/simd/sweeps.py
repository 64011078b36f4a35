"""Running the compiled stages along the horizon, on one vector of problems after another."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ffmpcc_env.compiler import JIT_DISABLED, Array, Indices, fetch_and_increment, kernel, subroutine
from ffmpcc_env.core.records import Record, dtype_of, field

from ..interface import Status


class Places(Record):
    """The address of each kernel, and where the symbols stand that are filled in or read here."""

    swap_mode: int = field("address")
    begin: int = field("address")
    linearise: int = field("address")
    update: int = field("address")
    check: int = field("address")
    factorise_last: int = field("address")
    factorise: int = field("address")
    predict: int = field("address")
    aim: int = field("address")
    correct: int = field("address")
    step: int = field("address")
    limit: int = field("address")
    verify: int = field("address")
    refactorise_last: int = field("address")
    refactorise: int = field("address")
    respond: int = field("address")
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
    total: int = field("offset")
    gradient: int = field("offset")


PLACES = dtype_of(Places)


class Workspace(NamedTuple):
    """The rows of `codegen.Memory`. Those in the working precision are only bytes here."""

    stages: Array  # (vectors, stages + 1, words)
    shared: Array  # (words,)
    stage_doubles: Array  # (vectors, stages + 1, symbols, lanes)
    shared_doubles: Array  # (symbols, lanes)
    scratch: Array  # (stages + 1, words)
    mode: Array  # for `Target.swap_mode`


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
def _swap_mode(at: Places, space: Workspace) -> None:
    _call(at.swap_mode, (space.mode.ctypes.data,))


@subroutine
def _sweep(address: int, space: Workspace, vector: int, first: int, last: int) -> None:
    """Run a kernel on each stage from the first to the last, forwards or backwards."""
    stage, direction = first, 1 if first < last else -1
    while stage != last + direction:
        own, doubles = space.stages[vector, stage].ctypes.data, space.stage_doubles[vector, stage].ctypes.data
        scratch = space.scratch[stage].ctypes.data
        _call(address, (own, space.shared.ctypes.data, doubles, space.shared_doubles.ctypes.data, scratch))
        stage += direction


@subroutine
def _iterate(at: Places, space: Workspace, vector: int, most: int) -> None:
    """Solve the QPs of one vector. A problem that is finished stays as it is while the others go on."""
    last = space.stages.shape[1] - 1
    _sweep(at.begin, space, vector, 0, 0)
    _sweep(at.linearise, space, vector, 0, last)
    for iteration in range(most + 1):
        _sweep(at.update, space, vector, last, 0)
        _sweep(at.check, space, vector, 0, 0)
        active = 0.0
        for lane in range(space.shared_doubles.shape[1]):
            active += space.shared_doubles[at.active, lane]
        if iteration == most or active == 0:
            break
        _sweep(at.factorise_last, space, vector, last, last)
        _sweep(at.factorise, space, vector, last - 1, 0)
        _sweep(at.predict, space, vector, 0, last)
        _sweep(at.aim, space, vector, 0, 0)
        _sweep(at.correct, space, vector, last, 0)
        _sweep(at.step, space, vector, 0, last)
        _sweep(at.limit, space, vector, 0, 0)
    _sweep(at.verify, space, vector, last, 0)


@subroutine
def _scatter(rows: Array, offset: int, values: Array) -> None:
    """Give each lane the values of one of the first problems. The last problem fills the lanes that are left."""
    for stage in range(len(rows)):
        row = rows[stage, offset:]
        for lane in range(rows.shape[2]):
            given = values[min(lane, len(values) - 1), stage]
            for entry in range(len(given)):
                row[entry, np.uintp(lane)] = given[entry]


@subroutine
def _copy(target: Array, place: int, source: Array, offset: int, symbols: int) -> None:
    into, values = target[place:].flat, source[offset:].flat
    for entry in range(symbols * target.shape[1]):
        into[entry] = values[entry]


@subroutine
def _gather(row: Array, lane: int, values: Array) -> None:
    for entry in range(len(values)):
        values[entry] = row[entry, np.uintp(lane)]


@kernel
def solve(
    states: Array,
    inputs: Array,
    parameters: Array,
    constants: Array,
    status: Indices,
    iterations: Indices,
    most: int,
    taken: Indices,
    at: Places,
    memory: tuple[Any, ...],
) -> None:
    """Add its step to each guess. If the workspace has room, each vector is left in its own.

    Threads can share a batch: `taken` counts the vectors that any of them has begun.
    """
    space = Workspace(*memory)  # Numba is slow to find the type of a named tuple
    nx, found, width = states.shape[2], space.shared_doubles, space.shared_doubles.shape[1]
    while True:
        first = fetch_and_increment(taken, 0) * width
        if first >= len(states):
            return
        vector = min(first // width, len(space.stages) - 1)
        rows = space.stage_doubles[vector]
        _scatter(rows, at.guess, states[first:])
        _scatter(rows[:-1], at.guess + nx, inputs[first:])
        _scatter(rows, at.parameters, parameters[first:])
        _scatter(rows[: constants.shape[1]], at.constants, constants[first:])
        for stage in range(1, len(rows)):
            _copy(rows[stage - 1], at.next_guess, rows[stage], at.guess, nx)
            if constants.shape[1] == 1:
                _copy(rows[stage], at.constants, rows[0], at.constants, constants.shape[2])
        _swap_mode(at, space)
        _iterate(at, space, vector, most)
        _swap_mode(at, space)
        for lane in range(min(width, len(states) - first)):
            problem = first + lane
            iterations[problem] = found[at.iterations, lane]
            if not math.isfinite(found[at.total, lane]):
                status[problem] = Status.NOT_FINITE.value
            elif found[at.error, lane] <= found[at.tolerance, lane]:
                status[problem] = Status.SOLVED.value
                for stage in range(len(rows) - 1):
                    _gather(rows[stage + 1, at.solution :], lane, states[problem, stage + 1])
                    _gather(rows[stage, at.solution + nx :], lane, inputs[problem, stage])
            else:
                status[problem] = Status.NOT_CONVERGED.value


@kernel
def pull_back(states: Array, inputs: Array, at: Places, space: Workspace, gradient: Array) -> None:
    """From a loss's gradient by the `states` and `inputs` that `solve` gave, to that by θ at each stage."""
    found, width = space.shared_doubles[at.gradient :], space.shared_doubles.shape[1]
    _swap_mode(at, space)
    for vector in range(len(space.stages)):
        first, rows = vector * width, space.stage_doubles[vector]
        _scatter(rows, at.solution, states[first:])
        _scatter(rows[:-1], at.solution + states.shape[2], inputs[first:])
        last = len(rows) - 1
        _sweep(at.refactorise_last, space, vector, last, last)
        _sweep(at.refactorise, space, vector, last - 1, 0)
        _sweep(at.respond, space, vector, 0, last)
        for stage in range(last, -1, -1):
            _sweep(at.differentiate, space, vector, stage, stage)
            for lane in range(min(width, len(states) - first)):
                _gather(found, lane, gradient[first + lane, stage])
    _swap_mode(at, space)
