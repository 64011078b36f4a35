"""One stage of the quadratic program for the step z = (δx, δu) from a guess:

    minimise ½ zᵀ H z + gᵀ z    subject to    δx⁺ = J z + b,    G z + d ≥ 0

with δx = 0 at the first stage.
"""

from typing import NamedTuple

import casadi as ca
from casadi import SX

from ..problem import Problem
from .codegen import Block, Memory

FAR = 1e3  # the margin d of a limit at a stage where it does not apply


class Terms(NamedTuple):
    """The matrices and vectors of one stage of the QP, named as in the module's docstring."""

    H: SX
    g: SX
    J: SX
    b: SX
    G: SX
    d: SX


def _store_entries(memory: Memory, value: SX, assignments: list[tuple[SX, SX]]) -> SX:
    """Give each non-constant entry of `value` a place in the stage's row, and append the assignment that fills it.

    Returns the matrix as later sweeps read it, with symbols in place of those entries.
    """
    entries = value.nonzeros()
    for index, entry in enumerate(entries):
        if not entry.is_constant():
            entries[index] = memory.stage()
            assignments.append((entries[index], entry))
    return SX(value.sparsity(), ca.vertcat(SX(0, 1), *entries))


class StageQp:
    """The symbols of one stage of the QP, and the blocks that compute them from the guess.

    Attributes:
        formulas: the terms as expressions of the guess, the parameters and the constants.
        stored: the terms as they stand in memory after the blocks `store_jacobian` (for J) and `store_values` have run.
    """

    def __init__(self, problem: Problem, memory: Memory) -> None:
        self.nx, self.nu = nx, nu = problem.sizes[:2]
        # The caller fills these. `has_state` is 0 at the first stage (a fixed state), and `has_input` at the last.
        self.guess, self.parameters, self.constants, self.next_guess, self.has_state, self.has_input = (
            memory.stage(size, double=True) for size in (nx + nu, *problem.sizes[2:], nx, 1, 1)
        )
        self.formulas = H, g, J, b, G, d = self._formulas(problem)
        # Small differences of large positions need doubles. J has none, and is most of the work.
        values: list[tuple[SX, SX]] = []
        jacobian_entries: list[tuple[SX, SX]] = []
        H = ca.triu2symm(_store_entries(memory, ca.triu(H), values))
        g, b, G, d = (_store_entries(memory, term, values) for term in (g, b, G, d))
        self.stored = Terms(H, g, _store_entries(memory, J, jacobian_entries), b, G, d)
        # J is stored by columns, as it is read, but computed by rows, because a row's entries share their work.
        rows = [row for row, entry in zip(J.row(), J.nonzeros(), strict=True) if not entry.is_constant()]
        jacobian_entries = [jacobian_entries[index] for index in sorted(range(len(rows)), key=rows.__getitem__)]
        self.store_values, self.store_jacobian = Block(values, double=True), Block(jacobian_entries)

    def _formulas(self, problem: Problem) -> Terms:
        """Differentiate the problem at the guess. Each finite bound of a limit becomes one row of G and d."""
        margins, applies = [], []
        for (low, value, high), flag in (
            (problem.state_limits, self.has_state),
            (problem.input_limits, self.has_input),
        ):
            for row in range(value.numel()):
                for bound, sign in ((low[row], 1), (high[row], -1)):
                    if not (bound.is_constant() and abs(float(bound)) == ca.inf):
                        margins.append(sign * (value[row] - bound))
                        applies.append(flag)
        margin, variables = ca.vertcat(SX(0, 1), *margins), problem.variables
        jacobian_entries = ca.jacobian(
            problem.next_state, variables, {"allow_forward": False}
        )  # row by row is less work
        parts = [problem.hessian, ca.gradient(problem.cost, variables), jacobian_entries]
        rows, nonlinear = ca.jacobian(margin, variables), (problem.state_margins, problem.input_margins)
        parts += [problem.next_state, rows, margin, *nonlinear[0], *nonlinear[1]]
        at_guess = ca.Function("stage", problem.arguments, parts)
        H, g, J, next_state, G, d, *linearised = at_guess(
            self.guess[: self.nx], self.guess[self.nx :], self.parameters, self.constants
        )
        # The last stage keeps a dummy input, cut off from the cost, so that one routine serves every stage.
        real = ca.diag(ca.vertcat(SX.ones(self.nx), self.has_input * SX.ones(self.nu)))
        H = real @ H @ real + ca.diagcat(SX(self.nx, self.nx), (1 - self.has_input) * SX.eye(self.nu))
        d = ca.if_else(ca.vertcat(SX(0, 1), *applies), d, FAR)
        for value, jacobian, flag in ((*linearised[:2], self.has_state), (*linearised[2:], self.has_input)):
            if value.numel():
                G, d = (
                    ca.vertcat(G, ca.if_else(flag, jacobian, SX(*jacobian.shape))),
                    ca.vertcat(d, ca.if_else(flag, value, FAR)),
                )
        return Terms(H, ca.densify(real @ g), J, self.has_input * (next_state - self.next_guess), G, d)
