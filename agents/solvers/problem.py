"""An optimal control problem in CasADi, and the parts of the quadratic program (QP) that approximates it at a guess.

"Cost" in this package always means the objective that the solver minimises. A "guess" is the initial trajectory of
states and inputs at which the solver linearises.
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array

from .interface import Batch


class Square(NamedTuple):
    """A least-squares term of the objective: weight ‖residual‖². The weight must not depend on the state or input."""

    weight: SX | float
    residual: SX


class Limit(NamedTuple):
    """An inequality constraint: low ≤ value ≤ high, for an expression `value` of the state and the input.

    A bound of None is no bound. A limit that is not linear in the state alone or in the input alone is linearised at
    the solver's initial trajectory. Its rows are then divided by `unit`, evaluated there, which changes only the
    meaning of the solver's tolerance.
    """

    low: SX | float | None
    value: SX
    high: SX | float | None
    unit: SX | float = 1.0

    def margins(self) -> list[SX]:
        """Return the limit as expressions that must not be negative, one for each finite bound of each row."""
        found = []
        for bound, sign in ((self.low, 1), (self.high, -1)):
            if bound is not None:
                for value, edge in zip(
                    *map(ca.vertsplit, (self.value, SX.ones(self.value.numel()) * bound)), strict=True
                ):
                    if not (edge.is_constant() and float(edge) == -sign * ca.inf):
                        found.append(sign * (value - edge))
        return found


class Rows(NamedTuple):
    """Linear limits, stacked: low ≤ value ≤ high in each row. A missing bound is infinite.

    `value` is a column of expressions that are linear in one stage's state, or in its input.
    """

    low: SX
    value: SX
    high: SX


class Margins(NamedTuple):
    """Nonlinear limits, linearised at a guess: value + jacobian @ step ≥ 0, for a step in (state, input).

    `value` is a column of expressions of the state and the input, each of which is not negative where its limit holds.
    """

    value: SX
    jacobian: SX


def record_symbols(layout: np.dtype[np.void]) -> tuple[SX, Any]:
    """Create a CasADi symbol for each number in a record of floats. Return them as one vector, and by field name."""
    fields = {name: SX.sym(name, layout[name].itemsize // 8) for name in layout.names or ()}
    return ca.vertcat(*fields.values()), SimpleNamespace(**fields)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the stage cost over stages 0 to `stages`, subject to the dynamics and the limits.

    The dynamics are `next_state`, and the stage cost is `linear_cost` plus the `squares`. All are expressions of the
    symbols `state`, `input`, `parameters` and `constants`. The parameters differ from stage to stage and the constants
    do not. The values of both are given at run time.

    The first state is given, so limits on the state alone start at stage 1. The last stage has no input: its cost is
    evaluated at an input of zero, and limits that involve the input end before it.

    `damping` is the Levenberg-Marquardt term on the diagonal of the Gauss-Newton Hessian: one number, or one for each
    state and input. It shortens the steps and does not move the optimum.
    """

    stages: int
    state: SX
    input: SX
    parameters: SX
    constants: SX
    next_state: SX
    squares: Sequence[Square]
    linear_cost: SX
    limits: Sequence[Limit]
    damping: float | Sequence[float] | SX
    quantities: Mapping[str, SX] = field(default_factory=dict)  # named expressions for extensions; no solver reads them

    @property
    def arguments(self) -> list[SX]:
        return [self.state, self.input, self.parameters, self.constants]

    @property
    def variables(self) -> SX:
        """The decision variables of one stage: the state, followed by the input."""
        return ca.vertcat(self.state, self.input)

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of the state, the input, the parameters and the constants."""
        return tuple(argument.numel() for argument in self.arguments)

    @functools.cached_property
    def cost(self) -> SX:
        """The objective of one stage."""
        return self.linear_cost + sum(weight * ca.sumsqr(residual) for weight, residual in self.squares)

    @functools.cached_property
    def hessian(self) -> SX:
        """The damped Gauss-Newton Hessian of the stage cost, with respect to (state, input)."""
        hessian = ca.diag(SX(self.damping) * SX.ones(self.variables.numel()))
        for weight, residual in self.squares:
            jacobian = ca.jacobian(residual, self.variables)
            hessian += 2 * weight * (jacobian.T @ jacobian)
        return hessian

    @functools.cached_property
    def state_limits(self) -> Rows:
        """The limits that are linear in the state alone."""
        return self._rows(self.state)

    @functools.cached_property
    def input_limits(self) -> Rows:
        """The limits that are linear in the input alone."""
        return self._rows(self.input)

    @functools.cached_property
    def state_margins(self) -> Margins:
        """The linearised form of the limits that do not involve the input, and are not in `state_limits`."""
        return self._margins(with_input=False)

    @functools.cached_property
    def input_margins(self) -> Margins:
        """The linearised form of the limits that involve the input, and are not in `input_limits`."""
        return self._margins(with_input=True)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of one stage's expressions, which names the compiled code. The number of stages is not in it."""
        outputs = [self.next_state, self.linear_cost, SX(self.damping)]
        outputs += [SX(part) for square in self.squares for part in square]
        outputs += [*self.state_limits, *self.input_limits, *self.state_margins, *self.input_margins]
        return hashlib.sha256(ca.Function("problem", self.arguments, outputs).serialize().encode()).hexdigest()[:20]

    def indices_of(self, symbols: SX) -> tuple[int, ...]:
        """Return the index of each symbol in the concatenation of the state, the parameters and the constants."""
        known = [entry.element_hash() for entry in ca.vertcat(self.state, self.parameters, self.constants).nonzeros()]
        return tuple(known.index(entry.element_hash()) for entry in symbols.nonzeros())

    def costs(self, batch: Batch) -> Array:
        """Return the objective of each trajectory in a batch, summed over its stages."""
        count, points = len(batch.states), self.stages + 1
        inputs = np.pad(batch.inputs, ((0, 0), (0, 1), (0, 0)))
        stages = [array.reshape(count * points, -1).T for array in (batch.states, inputs, batch.parameters)]
        each = self._stage_cost.map(count * points)(*stages, np.repeat(batch.constants, points, axis=0).T)
        return np.asarray(each.full().reshape(count, points).sum(axis=1))

    @functools.cached_property
    def _stage_cost(self) -> ca.Function:
        return ca.Function("cost", self.arguments, [self.cost])

    def _is_linear(self, limit: Limit) -> bool:
        """Return whether a limit is linear in the state alone or in the input alone, and has fixed bounds."""
        bounds = ca.vertcat(SX(0, 1), *(bound for bound in (limit.low, limit.high) if bound is not None))
        on_both = ca.depends_on(limit.value, self.state) and ca.depends_on(limit.value, self.input)
        moving = ca.depends_on(bounds, self.variables)
        return not (on_both or moving) and bool(ca.jacobian(limit.value, self.variables).is_constant())

    def _margins(self, with_input: bool) -> Margins:
        values, jacobians = [SX(0, 1)], [SX(0, self.variables.numel())]
        for limit in self.limits:
            for margin in [] if self._is_linear(limit) else limit.margins():
                if ca.depends_on(margin, self.input) == with_input:
                    values.append(margin / limit.unit)
                    jacobians.append(ca.jacobian(margin, self.variables) / limit.unit)
        return Margins(ca.vertcat(*values), ca.vertcat(*jacobians))

    def _rows(self, variable: SX) -> Rows:
        rows = []
        for low, value, high, _ in filter(self._is_linear, self.limits):
            if ca.depends_on(value, variable):
                ones = SX.ones(value.numel())
                lowest, highest = -ca.inf if low is None else low, ca.inf if high is None else high
                rows.append((ones * lowest, value, ones * highest))
        return Rows(*(ca.vertcat(SX(0, 1), *(row[part] for row in rows)) for part in range(3)))


def split_rows(rows: SX, variable: SX) -> tuple[list[int], list[int], Any]:
    """Find the box constraints among linear `rows`, which are those that bound a single entry of `variable`.

    Returns their row indices, the index of the entry that each bounds, and the coefficient matrix of all the rows.
    """
    matrix = ca.evalf(ca.jacobian(rows, variable)).full().reshape(rows.numel(), variable.numel())
    simple = [row for row in range(len(matrix)) if np.count_nonzero(matrix[row]) == 1 and matrix[row].sum() == 1]
    columns = {int(matrix[row].argmax()): row for row in simple}
    return list(columns.values()), list(columns), matrix


def general_rows(rows: SX, variable: SX) -> list[int]:
    """Return the indices of the linear rows that are not box constraints."""
    boxes = split_rows(rows, variable)[0]
    return [row for row in range(rows.numel()) if row not in boxes]
