"""The method compiled for one problem, one precision and one width of vector, with the memory that it works in."""

import contextlib
import functools
import json
import math
import threading
import time
import weakref
from collections import deque
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.compiler.kernel_cache import compiler_fingerprint
from ffmpcc_env.core.threads import available_cores
from ffmpcc_env.files.sources import source_hash

from ..cache import cached_build
from ..interface import MAX_ITERATIONS, Batch, Gradient, Result, Status, check_shapes, retry_failed
from ..problem import Problem
from . import sweeps
from .adjoint import Adjoint
from .codegen import Kernel, Library, compile_kernels
from .instructions import BYTES
from .interior_point import InteriorPoint
from .sweeps import PLACES, Workspace
from .target import FLUSHING, host

EPSILON = {"float": 1e-6, "double": 1e-9}  # of `InteriorPoint`
SOLVING = (
    *("begin", "linearise", "update", "check", "factorise_last", "factorise"),
    *("predict", "aim", "correct", "step", "limit", "verify"),
)
DIFFERENTIATING = ("refactorise_last", "refactorise", "respond", "differentiate")
_FILLED_OR_READ = (*(PLACES.names or ()), "has_state", "has_input", "barrier", "share")


class Compiled(NamedTuple):
    library: Library
    layout: dict[str, Any]


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, as vector loads need."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def kernels_of(
    problem: Problem, number: str, wanted: tuple[int, ...]
) -> tuple[dict[str, Kernel], InteriorPoint, dict[str, SX]]:
    """Those that solve, or if a gradient is `wanted` those that find it; the method; and the symbols by name."""
    method = InteriorPoint(problem, EPSILON[number])
    symbols = {name: value for name, value in (vars(method.qp) | vars(method)).items() if isinstance(value, SX)}
    if not wanted:
        return {name: getattr(method, name)() for name in SOLVING}, method, symbols
    adjoint = Adjoint(method, wanted)
    return (
        {name: getattr(adjoint, name)() for name in DIFFERENTIATING},
        method,
        symbols | {"gradient": adjoint.gradient},
    )


@functools.lru_cache(maxsize=64)
def _compiled(problem: Problem, number: str, width: int, wanted: tuple[int, ...]) -> Compiled:
    """One stage is compiled, so the code serves any number of them."""

    def build() -> dict[str, bytes]:
        kernels, method, symbols = kernels_of(problem, number, wanted)
        code = compile_kernels(kernels, method.memory, width, number)
        offsets = {name: method.memory.offset(symbols[name]) for name in _FILLED_OR_READ if name in symbols}
        layout = {"sizes": method.memory.sizes, "offsets": offsets, "rows": method.d.numel()}
        return {"kernels.o": code, "layout.json": json.dumps(layout).encode()}

    content = [
        problem.fingerprint,
        source_hash(__name__),
        repr((number, width, wanted)),
        *host(),
        compiler_fingerprint(),
    ]
    files = cached_build("simd", [*content, ca.__version__], build).files
    return Compiled(Library(files["kernels.o"]), json.loads(files["layout.json"]))


class Program:
    """Several threads may call `solve` at once: each gets a workspace of its own, and none holds Python's lock."""

    def __init__(
        self, problem: Problem, number: str, width: int, wanted: tuple[int, ...], tolerance: float, barrier: float
    ) -> None:
        self._problem, self._number, self._width, self._wanted = problem, number, width, wanted
        self._tolerance, self._barrier = tolerance, barrier
        self._code = [_compiled(problem, number, width, each) for each in dict.fromkeys([(), wanted])]
        self._layout = self._code[-1].layout
        places = dict(self._layout["offsets"])
        for code, names in zip(self._code, ((*SOLVING, "swap_mode"), DIFFERENTIATING), strict=False):
            places |= {name: code.library.address(name) for name in names}
        self._places = np.array([tuple(places.get(name, 0) for name in PLACES.names or ())], PLACES)[0]
        self._open: dict[int, tuple[tuple[Any, ...], list[threading.Lock]]] = {}  # the batches being solved
        self._idle: deque[Workspace] = deque(maxlen=available_cores())
        self._thread = threading.local()

    def solve(self, batch: Batch, most_iterations: int) -> Result:
        start, count = time.perf_counter(), len(batch.states)
        constants = batch.constants if batch.constants.ndim == 3 else batch.constants[:, None]
        status, iterations = np.empty(count, np.int64), np.empty(count, np.int64)
        given, pull_back = (*batch[:3], constants, status, iterations, most_iterations, np.zeros(1, np.int64)), None
        if self._wanted:
            space = self._kept_workspace(-(-count // self._width))
            sweeps.solve(*given, self._places, tuple(space))
            pull_back = functools.partial(self._pull_back, space, status != Status.SOLVED.value)
            weakref.finalize(pull_back, self._idle.append, space)
        elif count <= self._width:
            sweeps.solve(*given, self._places, self._own_workspace())
        else:
            self._solve_together(given, self._own_workspace())
        return Result(status, iterations, time.perf_counter() - start, pull_back)

    def _solve_together(self, own: tuple[Any, ...], space: tuple[Any, ...]) -> None:
        """Problems differ in their iterations, so a thread that has finished its batch helps with the others'."""
        helpers: list[threading.Lock] = []
        memory: list[Any] = [self._places, space]
        self._open[id(own)] = own, helpers
        try:
            sweeps.solve(*own, *memory)
        finally:
            del self._open[id(own)]
        for other, its_helpers in list(self._open.values()):
            with (busy := threading.Lock()):
                its_helpers.append(busy)
                sweeps.solve(*other, *memory)
        for busy in helpers:
            with busy:
                pass

    def _pull_back(self, space: Workspace, unsolved: Mask, states: Array, inputs: Array) -> Gradient:
        count, stages, sizes = len(unsolved), self._problem.stages, self._problem.sizes
        states = np.ascontiguousarray(states, float).reshape(count, stages + 1, sizes[0])
        inputs = np.ascontiguousarray(inputs, float).reshape(count, stages, sizes[1])
        values = np.empty((count, stages + 1, len(self._wanted)))
        sweeps.pull_back(states, inputs, self._places, space, values)
        failed = unsolved | ~np.isfinite(values.sum(axis=(1, 2)))
        values[failed] = 0
        return Gradient(values, failed)

    def _own_workspace(self) -> tuple[Any, ...]:
        """This thread's, which its core may still have in its cache."""
        if not hasattr(self._thread, "space"):
            self._thread.space = tuple(self._workspace(1))
        return self._thread.space  # type: ignore[no-any-return]

    def _kept_workspace(self, vectors: int) -> Workspace:
        """One that a gradient no longer needs, if it fits. New memory is slow at first."""
        with contextlib.suppress(IndexError):
            if len((space := self._idle.pop()).stages) == vectors:
                return space
        return self._workspace(vectors)

    def _workspace(self, vectors: int) -> Workspace:
        sizes, at, points = self._layout["sizes"], self._layout["offsets"], self._problem.stages + 1
        words = self._width * BYTES[self._number] // 8
        space = Workspace(
            aligned_zeros(vectors, points, sizes["stage"] * words),
            aligned_zeros(sizes["shared"] * words),
            aligned_zeros(vectors, points, sizes["stage_doubles"], self._width),
            aligned_zeros(sizes["shared_doubles"], self._width),
            aligned_zeros(points, sizes["scratch"] * words),
            np.array([FLUSHING], np.int32),
        )
        space.stage_doubles[:, 1:, at["has_state"]] = space.stage_doubles[:, :-1, at["has_input"]] = 1
        shared = space.shared_doubles
        shared[at["tolerance"]], shared[at["barrier"]] = self._tolerance, self._barrier
        shared[at["share"]] = 1 / max(1, self._layout["rows"] * points)
        return space


# Choosing the precision and the width of vector for a batch.

FLOAT_ITERATIONS = 20  # after which floats are given up
NARROW = 4  # lanes: so few problems are solved sooner in a vector that is no wider. Every width gives the same bits.


class SimdSolver:
    """It compiles each program when it first needs it. Several threads may call `solve` at once.

    Args:
        problem: what to solve.
        tolerance: on each residual, which is measured in doubles whatever the precision.
        single: whether to compute in floats, of which twice as many fit a register. A problem that they cannot solve
            is then solved in doubles.
        barrier: the product of each limit's margin and its multiplier at the solution. Above 0 it smooths the limits.
        gradient_by: entries of the problem's state, parameters and constants. Each result then has a `pull_back` for
            the gradient by them, which holds on to the memory that the batch was solved in.
        width: how many problems to a vector. By default as many as fit a register.
    """

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        *,
        single: bool = False,
        barrier: float = 0.0,
        gradient_by: SX | None = None,
        width: int | None = None,
    ) -> None:
        self._problem, self._single, self._targets = problem, single, (tolerance, barrier)
        self._widths = {"float": width or 2 * host().width, "double": width or host().width}
        self._narrow = width or NARROW
        self._wanted = () if gradient_by is None else problem.indices_of(gradient_by)
        self._programs: dict[tuple[str, int], Program] = {}

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._problem.stages, self._problem.sizes, staged_constants=True)
        if not self._single:
            return self._in_doubles(batch)
        width = min(self._widths["float"], self._narrow) if len(batch.states) <= self._narrow else self._widths["float"]
        result = self._program("float", width).solve(batch, FLOAT_ITERATIONS)
        return retry_failed(batch, result, self._in_doubles) if np.count_nonzero(result.status) else result

    def _in_doubles(self, batch: Batch) -> Result:
        return self._program("double", self._widths["double"]).solve(batch, MAX_ITERATIONS)

    def _program(self, number: str, width: int) -> Program:
        if (number, width) not in self._programs:
            self._programs[number, width] = Program(self._problem, number, width, self._wanted, *self._targets)
        return self._programs[number, width]
