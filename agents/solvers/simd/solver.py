"""Choosing the precision and the width of vector for a batch."""

import numpy as np
from casadi import SX

from ..interface import MAX_ITERATIONS, Batch, Result, check_shapes
from ..problem import Problem
from ..retry import solved_again
from .program import Program
from .target import host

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
        self._wanted = () if gradient_by is None else problem.places_of(gradient_by)
        self._programs: dict[tuple[str, int], Program] = {}

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._problem.stages, self._problem.sizes, staged_constants=True)
        if not self._single:
            return self._in_doubles(batch)
        width = min(self._widths["float"], self._narrow) if len(batch.states) <= self._narrow else self._widths["float"]
        result = self._program("float", width).solve(batch, FLOAT_ITERATIONS)
        return solved_again(batch, result, self._in_doubles) if np.count_nonzero(result.status) else result

    def _in_doubles(self, batch: Batch) -> Result:
        return self._program("double", self._widths["double"]).solve(batch, MAX_ITERATIONS)

    def _program(self, number: str, width: int) -> Program:
        if (number, width) not in self._programs:
            self._programs[number, width] = Program(self._problem, number, width, self._wanted, *self._targets)
        return self._programs[number, width]
