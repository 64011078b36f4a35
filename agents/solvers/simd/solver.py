"""The `simd` solver's entry point, and the compiled programs behind it, one for each precision and vector width."""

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

from ffmpcc_env.compiler import Array, Mask, compiler_fingerprint
from ffmpcc_env.core.threads import available_cores
from ffmpcc_env.files.sources import source_hash

from ..cache import cached_build
from ..interface import MAX_ITERATIONS, Batch, Gradient, Result, Status, check_shapes, retry_failed
from ..problem import Problem
from . import sweeps
from .adjoint import Adjoint
from .codegen import Library, Routine, compile_routines
from .instructions import BYTES
from .interior_point import InteriorPoint
from .sweeps import LAYOUT, Workspace
from .target import FLUSH_TO_ZERO, host

FLOAT_ITERATIONS = 20  # a problem that needs more in floats is solved again in doubles
NARROW_WIDTH = 4  # lanes. A batch this small is faster in a vector of this width. Every width gives the same bits.
EPSILON = {"float": 1e-6, "double": 1e-9}  # the regularisation ε of `InteriorPoint`
SOLVE_ROUTINES = (
    *("initialise", "linearise", "linearise_dynamics", "factorise_last", "factorise", "cost_to_go"),
    *("predictor_step", "choose_centring", "corrector_gradient", "corrector_step", "choose_step_length"),
    *("update", "check_convergence", "verify"),
)
ADJOINT_ROUTINES = ("refactorise_last", "refactorise", "adjoint_step", "differentiate")
_EXPOSED_SYMBOLS = (*(LAYOUT.names or ()), "has_state", "has_input", "barrier", "inverse_count")


class SimdSolver:
    """Solves several problems at once in vector registers. Several threads may call `solve` at the same time.

    Each program is compiled when it is first needed.

    Args:
        problem: the problem to solve.
        tolerance: the limit on each residual of the QP, which is measured in doubles whatever the precision.
        single: whether to compute in floats, of which twice as many fit a register. A problem that does not converge
            in floats is then solved in doubles.
        barrier: the product of each limit's margin and its multiplier at the solution. Above 0 it smooths the limits.
        gradient_by: entries of the problem's state, parameters and constants. Each result then has a `pull_back` for
            the gradient with respect to them, which keeps alive the memory that the batch was solved in.
        width: the number of problems in a vector. By default as many as fit a register.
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
        self._problem, self._single, self._settings = problem, single, (tolerance, barrier)
        self._widths = {"float": width or 2 * host().width, "double": width or host().width}
        self._narrow = width or NARROW_WIDTH
        self._gradient_indices = () if gradient_by is None else problem.indices_of(gradient_by)
        self._programs: dict[tuple[str, int], Program] = {}

    def solve(self, batch: Batch, expected_iterations: Array | None = None) -> Result:
        """Solve a batch as `Solver.solve` does. An estimate of each problem's iterations changes only the speed."""
        check_shapes(batch, self._problem.stages, self._problem.sizes, staged_constants=True)
        if not self._single:
            return self._in_doubles(batch, expected_iterations)
        width = min(self._widths["float"], self._narrow) if len(batch.states) <= self._narrow else self._widths["float"]
        result = self._program("float", width).solve(batch, FLOAT_ITERATIONS, expected_iterations)
        return retry_failed(batch, result, self._in_doubles) if np.count_nonzero(result.status) else result

    def _in_doubles(self, batch: Batch, expected_iterations: Array | None = None) -> Result:
        return self._program("double", self._widths["double"]).solve(batch, MAX_ITERATIONS, expected_iterations)

    def _program(self, precision: str, width: int) -> "Program":
        if (precision, width) not in self._programs:
            self._programs[precision, width] = Program(
                self._problem, precision, width, self._gradient_indices, *self._settings
            )
        return self._programs[precision, width]


class Compiled(NamedTuple):
    """Loaded routines, and the layout of the memory that they work in."""

    library: Library
    layout: dict[str, Any]  # the sizes of the rows of memory, the offsets of symbols, and the limits per stage


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, as vector loads require."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def build_routines(
    problem: Problem, precision: str, gradient_indices: tuple[int, ...]
) -> tuple[dict[str, Routine], InteriorPoint, dict[str, SX]]:
    """Return the routines by name, the method that they belong to, and its symbols by name.

    With `gradient_indices`, which come from `Problem.indices_of`, the routines are those of the adjoint. Without, they
    are those that solve.
    """
    method = InteriorPoint(problem, EPSILON[precision])
    symbols = {name: value for name, value in (vars(method.qp) | vars(method)).items() if isinstance(value, SX)}
    if not gradient_indices:
        return {name: getattr(method, name)() for name in SOLVE_ROUTINES}, method, symbols
    adjoint = Adjoint(method, gradient_indices)
    return (
        {name: getattr(adjoint, name)() for name in ADJOINT_ROUTINES},
        method,
        symbols | {"gradient": adjoint.gradient},
    )


@functools.lru_cache(maxsize=64)
def _compiled(problem: Problem, precision: str, width: int, gradient_indices: tuple[int, ...]) -> Compiled:
    """Compile the routines, or load them from the cache. They are for one stage, so they serve any horizon."""

    def build() -> dict[str, bytes]:
        routines, method, symbols = build_routines(problem, precision, gradient_indices)
        code = compile_routines(routines, method.memory, width, precision)
        offsets = {name: method.memory.offset(symbols[name]) for name in _EXPOSED_SYMBOLS if name in symbols}
        layout = {"sizes": method.memory.sizes, "offsets": offsets, "rows": method.d.numel()}
        return {"kernels.o": code, "layout.json": json.dumps(layout).encode()}

    content = [
        problem.fingerprint,
        source_hash(__name__),
        repr((precision, width, gradient_indices)),
        *host(),
        compiler_fingerprint(),
    ]
    files = cached_build("simd", [*content, ca.__version__], build).files
    return Compiled(Library(files["kernels.o"]), json.loads(files["layout.json"]))


class Program:
    """The method compiled for one problem, one precision ("float" or "double") and one vector width.

    Several threads may call `solve` at once. Each has a workspace of its own, and none holds the GIL.
    """

    def __init__(
        self,
        problem: Problem,
        precision: str,
        width: int,
        gradient_indices: tuple[int, ...],
        tolerance: float,
        barrier: float,
    ) -> None:
        self._problem, self._precision, self._width, self._gradient_indices = (
            problem,
            precision,
            width,
            gradient_indices,
        )
        self._tolerance, self._barrier = tolerance, barrier
        self._code = [_compiled(problem, precision, width, each) for each in dict.fromkeys([(), gradient_indices])]
        self._layout = self._code[-1].layout
        places = dict(self._layout["offsets"])
        for code, names in zip(self._code, ((*SOLVE_ROUTINES, "swap_mode"), ADJOINT_ROUTINES), strict=False):
            places |= {name: code.library.address(name) for name in names}
        self._layout_record = np.array([tuple(places.get(name, 0) for name in LAYOUT.names or ())], LAYOUT)[0]
        # The batches being solved, each with a lock for every other thread that helps with it.
        self._running: dict[int, tuple[tuple[Any, ...], list[threading.Lock]]] = {}
        self._free_workspaces: deque[Workspace] = deque(maxlen=available_cores())
        self._thread = threading.local()

    def solve(self, batch: Batch, max_iterations: int, expected_iterations: Array | None = None) -> Result:
        start, count = time.perf_counter(), len(batch.states)
        constants = batch.constants if batch.constants.ndim == 3 else batch.constants[:, None]
        status, iterations = np.empty(count, np.int64), np.empty(count, np.int64)
        if expected_iterations is None or self._gradient_indices:  # `pull_back` finds a problem by its index
            order = np.arange(count)
        else:
            # Similar problems share a vector, so that few lanes wait. The longest go first, so that the end is short.
            order = np.argsort(-expected_iterations.reshape(count), kind="stable")
        given = *batch[:3], constants, order, status, iterations, max_iterations, np.zeros(1, np.int64)
        pull_back = None
        if self._gradient_indices:
            space = self._reusable_workspace(-(-count // self._width))
            sweeps.solve(*given, self._layout_record, tuple(space))
            pull_back = functools.partial(self._pull_back, space, status != Status.SOLVED.value)
            weakref.finalize(pull_back, self._free_workspaces.append, space)
        elif count <= self._width:
            sweeps.solve(*given, self._layout_record, self._thread_workspace())
        else:
            self._solve_with_work_stealing(given, self._thread_workspace())
        return Result(status, iterations, time.perf_counter() - start, pull_back)

    def _solve_with_work_stealing(self, own: tuple[Any, ...], space: tuple[Any, ...]) -> None:
        """Solve this thread's batch, and then help with those of other threads. Problems differ in their iterations.

        `own` has the arguments of `sweeps.solve` that describe this thread's batch, and `space` is its workspace.
        Returns only when every thread that helps with this batch has finished.
        """
        helpers: list[threading.Lock] = []
        memory: list[Any] = [self._layout_record, space]
        self._running[id(own)] = own, helpers
        try:
            sweeps.solve(*own, *memory)
        finally:
            del self._running[id(own)]
        for other, other_helpers in list(self._running.values()):
            with (busy := threading.Lock()):
                other_helpers.append(busy)
                sweeps.solve(*other, *memory)
        for busy in helpers:
            with busy:
                pass

    def _pull_back(self, space: Workspace, unsolved: Mask, states: Array, inputs: Array) -> Gradient:
        """Compute `Result.pull_back` for the batch that was solved in `space`.

        `states` and `inputs` are the loss's gradients with respect to the solved states and inputs.
        """
        count, stages, sizes = len(unsolved), self._problem.stages, self._problem.sizes
        states = np.ascontiguousarray(states, float).reshape(count, stages + 1, sizes[0])
        inputs = np.ascontiguousarray(inputs, float).reshape(count, stages, sizes[1])
        values = np.empty((count, stages + 1, len(self._gradient_indices)))
        sweeps.pull_back(states, inputs, self._layout_record, space, values)
        failed = unsolved | ~np.isfinite(values.sum(axis=(1, 2)))
        values[failed] = 0
        return Gradient(values, failed)

    def _thread_workspace(self) -> tuple[Any, ...]:
        """Return this thread's workspace, which may still be in its core's cache."""
        if not hasattr(self._thread, "space"):
            self._thread.space = tuple(self._workspace(1))
        return self._thread.space  # type: ignore[no-any-return]

    def _reusable_workspace(self, vectors: int) -> Workspace:
        """Return a workspace that an earlier gradient has released, if it fits, as new memory is slow at first."""
        with contextlib.suppress(IndexError):
            if len((space := self._free_workspaces.pop()).stages) == vectors:
                return space
        return self._workspace(vectors)

    def _workspace(self, vectors: int) -> Workspace:
        """Allocate the memory for this many vectors of problems, and fill in the settings that never change."""
        sizes, offsets, points = self._layout["sizes"], self._layout["offsets"], self._problem.stages + 1
        words = self._width * BYTES[self._precision] // 8
        space = Workspace(
            aligned_zeros(vectors, points, sizes["stage"] * words),
            aligned_zeros(sizes["shared"] * words),
            aligned_zeros(vectors, points, sizes["stage_doubles"], self._width),
            aligned_zeros(sizes["shared_doubles"], self._width),
            aligned_zeros(points, sizes["scratch"] * words),
            np.array([FLUSH_TO_ZERO], np.int32),
            np.zeros((2, self._width), np.int64),
        )
        space.stage_doubles[:, 1:, offsets["has_state"]] = space.stage_doubles[:, :-1, offsets["has_input"]] = 1
        shared = space.shared_doubles
        shared[offsets["tolerance"]], shared[offsets["barrier"]] = self._tolerance, self._barrier
        shared[offsets["inverse_count"]] = 1 / max(1, self._layout["rows"] * points)
        return space
