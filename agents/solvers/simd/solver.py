"""Running the interior-point kernels on a batch, one vector of problems at a time."""

import functools
import json
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ffmpcc_env.internal import Array, Indices, compiler, kernel, source_hash, subroutine

from ..cache import cached_build
from ..interface import MAX_ITERATIONS, Batch, Result, Status, check_shapes
from ..problem import Problem
from .codegen import Library, compile_kernels
from .interior_point import InteriorPoint
from .target import host


class Kernels(NamedTuple):
    """The address of each of `InteriorPoint`'s kernels."""

    begin: int
    linearise: int
    update: int
    check: int
    factorise: int
    predict: int
    aim: int
    correct: int
    step: int
    limit: int


class Offsets(NamedTuple):
    """Where those of `InteriorPoint`'s symbols stand that are filled in or read here."""

    guess: int
    next_guess: int
    parameters: int
    has_state: int
    has_input: int
    z: int
    constants: int
    tolerance: int
    share: int
    active: int
    iterations: int
    residual: int


@intrinsic  # type: ignore[untyped-decorator]
def _call(typing_context: Any, address: Any, stage: Any, shared: Any) -> Any:
    """Call the kernel at an address on two arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = [context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (1, 2)]
        function = ir.FunctionType(ir.VoidType(), [row.type for row in rows])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), rows)

    return types.void(address, stage, shared), generate


@subroutine
def _forwards(address: int, stages: Array, shared: Array) -> None:
    for stage in range(len(stages)):
        _call(address, stages[stage], shared)


@subroutine
def _backwards(address: int, stages: Array, shared: Array) -> None:
    for stage in range(len(stages) - 1, -1, -1):
        _call(address, stages[stage], shared)


@subroutine
def _iterate(run: Kernels, stages: Array, shared: Array, active: Array) -> None:
    """Solve the QPs of one vector. A problem that is finished stays as it is while the others go on."""
    _call(run.begin, shared, shared)
    _forwards(run.linearise, stages, shared)
    for iteration in range(MAX_ITERATIONS + 1):
        _backwards(run.update, stages, shared)
        _call(run.check, shared, shared)
        if iteration == MAX_ITERATIONS or active.sum() == 0:
            return
        _backwards(run.factorise, stages, shared)
        _forwards(run.predict, stages, shared)
        _call(run.aim, shared, shared)
        _backwards(run.correct, stages, shared)
        _forwards(run.step, stages, shared)
        _call(run.limit, shared, shared)


@subroutine
def _scatter(row: Array, first: int, lane: int, values: Array) -> float:
    """Write one problem's values into its lane, and return their sum."""
    total = 0.0
    for entry in range(len(values)):
        row[first + entry, lane] = values[entry]
        total += values[entry]
    return total


@subroutine
def _load(batch: Batch, problem: int, at: Offsets, stages: Array, shared: Array, lane: int) -> bool:
    """Returns whether the problem is finite."""
    last, nx = len(stages) - 1, batch.states.shape[2]
    total = _scatter(shared, at.constants, lane, batch.constants[problem])
    for k in range(last + 1):
        total += _scatter(stages[k], at.guess, lane, batch.states[problem, k])
        total += _scatter(stages[k], at.parameters, lane, batch.parameters[problem, k])
        if k < last:
            total += _scatter(stages[k], at.guess + nx, lane, batch.inputs[problem, k])
            _scatter(stages[k], at.next_guess, lane, batch.states[problem, k + 1])
    return math.isfinite(total)


@subroutine
def _add_step(batch: Batch, problem: int, at: Offsets, stages: Array, lane: int) -> None:
    nx = batch.states.shape[2]
    for k in range(len(stages) - 1):
        for entry in range(nx):
            batch.states[problem, k + 1, entry] += stages[k + 1, at.z + entry, lane]
        for entry in range(batch.inputs.shape[2]):
            batch.inputs[problem, k, entry] += stages[k, at.z + nx + entry, lane]


@kernel
def _solve(
    batch: Batch, run: Kernels, at: Offsets, stages: Array, shared: Array, status: Indices, iterations: Indices
) -> None:
    count, width = len(status), shared.shape[1]
    for first in range(0, count, width):
        for lane in range(width):
            problem = min(first + lane, count - 1)  # spare lanes repeat the last problem
            finite = _load(batch, problem, at, stages, shared, lane)
            status[problem] = Status.SOLVED.value if finite else Status.NOT_FINITE.value
        _iterate(run, stages, shared, shared[at.active])
        for lane in range(min(width, count - first)):
            problem, residual = first + lane, shared[at.residual, lane]
            iterations[problem] = shared[at.iterations, lane]
            if status[problem] == Status.SOLVED and residual <= shared[at.tolerance, lane]:
                _add_step(batch, problem, at, stages, lane)
            elif status[problem] == Status.SOLVED:
                status[problem] = Status.NOT_CONVERGED.value


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, as vector loads need."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


@functools.lru_cache(maxsize=32)
def _compiled(problem: Problem, width: int) -> tuple[Library, dict[str, Any]]:
    """One stage is compiled, so the code serves any number of them."""

    def build(folder: Path) -> None:
        method = InteriorPoint(problem)
        kernels = {name: getattr(method, name)() for name in Kernels._fields}
        (folder / "kernels.o").write_bytes(compile_kernels(kernels, method.memory, width))
        offsets = {name: method.memory.offset(getattr(method, name)) for name in Offsets._fields}
        layout = {"sizes": method.memory.sizes, "offsets": offsets, "rows": method.d.numel()}
        (folder / "layout.json").write_bytes(json.dumps(layout).encode())

    content = [problem.fingerprint, source_hash(__name__), str(width), *host(), compiler(), ca.__version__]
    folder = cached_build("simd", content, build)
    return Library((folder / "kernels.o").read_bytes()), json.loads((folder / "layout.json").read_bytes())


class SimdSolver:
    """Several threads may call `solve` at once: each gets a workspace of its own, and none holds Python's lock."""

    def __init__(self, problem: Problem, tolerance: float, width: int | None = None) -> None:
        self._stages, self._sizes = problem.stages, problem.sizes
        self._tolerance, self._width = tolerance, width or host().width
        self._library, self._layout = _compiled(problem, self._width)
        self._kernels = Kernels(*(self._library.address(name) for name in Kernels._fields))
        self._offsets = Offsets(**self._layout["offsets"])
        self._idle: list[tuple[Array, Array]] = []  # workspaces that no thread is using

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._stages, self._sizes)
        status, iterations = np.zeros((2, len(batch.states)), np.int64)
        start, workspace = time.perf_counter(), self._workspace()
        _solve(batch, self._kernels, self._offsets, *workspace, status, iterations)
        self._idle.append(workspace)
        return Result(status, iterations, time.perf_counter() - start)

    def _workspace(self) -> tuple[Array, Array]:
        try:
            return self._idle.pop()
        except IndexError:
            sizes, at = self._layout["sizes"], self._offsets
            stages = aligned_zeros(self._stages + 1, sizes["stage"], self._width)
            shared = aligned_zeros(sizes["shared"], self._width)
            stages[1:, at.has_state], stages[:-1, at.has_input], shared[at.tolerance] = 1, 1, self._tolerance
            shared[at.share] = 1 / max(1, self._layout["rows"] * len(stages))
            return stages, shared
