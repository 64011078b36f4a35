"""Running the compiled stages along the horizon, on one vector of problems after another."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ffmpcc_env.internal import Array, Indices, Mask, Record, dtype_of, field, kernel, subroutine

from ..interface import Status


class Places(Record):
    """The address of each kernel, and where the symbols stand that are filled in or read here."""

    swap_mode: int = field("address")
    begin: int = field("address")
    linearise: int = field("address")
    update: int = field("address")
    check: int = field("address")
    factorise: int = field("address")
    predict: int = field("address")
    aim: int = field("address")
    correct: int = field("address")
    step: int = field("address")
    limit: int = field("address")
    verify: int = field("address")
    restart: int = field("address")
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
    mode: Array  # for `Target.swap_mode`


@intrinsic  # type: ignore[untyped-decorator]
def _call(typing_context: Any, address: Any, rows: Any) -> Any:
    """Call the kernel at an address on a tuple of addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [builder.extract_value(arguments[1], row) for row in range(len(rows))]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return types.void(address, rows), generate


@subroutine
def _at_stage(address: int, space: Workspace, vector: int, stage: int) -> None:
    own, doubles = space.stages[vector, stage].ctypes.data, space.stage_doubles[vector, stage].ctypes.data
    _call(address, (own, space.shared.ctypes.data, doubles, space.shared_doubles.ctypes.data))


@subroutine
def _swap_mode(at: Places, space: Workspace) -> None:
    _call(at.swap_mode, (space.mode.ctypes.data,))


@subroutine
def _forwards(address: int, space: Workspace, vector: int) -> None:
    for stage in range(space.stages.shape[1]):
        _at_stage(address, space, vector, stage)


@subroutine
def _backwards(address: int, space: Workspace, vector: int) -> None:
    for stage in range(space.stages.shape[1] - 1, -1, -1):
        _at_stage(address, space, vector, stage)


@subroutine
def _iterate(at: Places, space: Workspace, vector: int, most: int) -> None:
    """Solve the QPs of one vector. A problem that is finished stays as it is while the others go on."""
    _at_stage(at.begin, space, vector, 0)
    _forwards(at.linearise, space, vector)
    for iteration in range(most + 1):
        _backwards(at.update, space, vector)
        _at_stage(at.check, space, vector, 0)
        active = 0.0
        for lane in range(space.shared_doubles.shape[1]):
            active += space.shared_doubles[at.active, lane]
        if iteration == most or active == 0:
            break
        _backwards(at.factorise, space, vector)
        _forwards(at.predict, space, vector)
        _at_stage(at.aim, space, vector, 0)
        _backwards(at.correct, space, vector)
        _forwards(at.step, space, vector)
        _at_stage(at.limit, space, vector, 0)
    _backwards(at.verify, space, vector)


@subroutine
def _scatter(rows: Array, offset: int, values: Array, first_stage: int) -> None:
    """Give each lane the values of one of the first problems. The last problem and the last stage fill what is left."""
    for stage in range(len(rows)):
        row = rows[stage, offset:]
        for lane in range(rows.shape[2]):
            given = values[min(lane, len(values) - 1), min(first_stage + stage, values.shape[1] - 1)]
            for entry in range(len(given)):
                row[entry, np.uintp(lane)] = given[entry]


@subroutine
def _gather(row: Array, lane: int, values: Array) -> float:
    """Read one problem's values from its lane, and return their sum."""
    total = 0.0
    for entry in range(len(values)):
        values[entry] = row[entry, np.uintp(lane)]
        total += values[entry]
    return total


@kernel
def solve(
    states: Array,
    inputs: Array,
    parameters: Array,
    constants: Array,
    at: Places,
    space: Workspace,
    most: int,
    status: Indices,
    iterations: Indices,
) -> None:
    """Add its step to each guess. If the workspace has room, each vector is left in its own."""
    nx, found, width = states.shape[2], space.shared_doubles, space.shared_doubles.shape[1]
    for first in range(0, len(states), width):
        vector = min(first // width, len(space.stages) - 1)
        rows = space.stage_doubles[vector]
        _scatter(rows, at.guess, states[first:], 0)
        _scatter(rows[:-1], at.guess + nx, inputs[first:], 0)
        _scatter(rows, at.parameters, parameters[first:], 0)
        _scatter(rows, at.constants, constants[first:], 0)
        _scatter(rows, at.next_guess, states[first:], 1)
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
def pull_back(states: Array, inputs: Array, at: Places, space: Workspace, gradient: Array, failed: Mask) -> None:
    """From a loss's gradient by the `states` and `inputs` that `solve` gave, to its (problems, stages + 1, θ) gradient.

    A problem whose gradient is not finite is marked as `failed`.
    """
    found, width = space.shared_doubles[at.gradient :], space.shared_doubles.shape[1]
    _swap_mode(at, space)
    for vector in range(len(space.stages)):
        first, rows = vector * width, space.stage_doubles[vector]
        _scatter(rows, at.solution, states[first:], 0)
        _scatter(rows, at.solution + states.shape[2], inputs[first:], 0)
        _at_stage(at.restart, space, vector, 0)
        _backwards(at.refactorise, space, vector)
        _forwards(at.respond, space, vector)
        for stage in range(len(rows) - 1, -1, -1):
            _at_stage(at.differentiate, space, vector, stage)
            for lane in range(min(width, len(states) - first)):
                failed[first + lane] |= not math.isfinite(_gather(found, lane, gradient[first + lane, stage]))
    _swap_mode(at, space)
