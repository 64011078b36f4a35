"""One stage of the quadratic program for the step z = (δx, δu) from a guess:

    minimise ½ zᵀ H z + gᵀ z    subject to    δx⁺ = J z + b,    G z + d ≥ 0

with δx = 0 at the first stage.
"""

from typing import NamedTuple

import casadi as ca
from casadi import SX

from ..problem import Problem
from .codegen import Block, Kernel, Memory

FAR = 1e3  # d of a limit that does not apply at a stage


class Terms(NamedTuple):
    H: SX
    g: SX
    J: SX
    b: SX
    G: SX
    d: SX


def _keep(memory: Memory, value: SX, assignments: list[tuple[SX, SX]]) -> SX:
    """`value` as later sweeps read it: its constant entries as they are, and the others from the stage's row."""
    entries = value.nonzeros()
    for index, entry in enumerate(entries):
        if not entry.is_constant():
            entries[index] = memory.stage()
            assignments.append((entries[index], entry))
    return SX(value.sparsity(), ca.vertcat(SX(0, 1), *entries))


class StageQp:
    """
    Attributes:
        formulas: the terms as expressions of what is given.
        kept: the terms as they stand in memory, once `linearise` has run.
    """

    def __init__(self, problem: Problem, memory: Memory) -> None:
        self.nx, self.nu = nx, nu = problem.sizes[:2]
        # What the caller gives. `has_state` is 0 at the first stage, whose state is fixed; `has_input` at the last.
        self.guess, self.parameters, self.constants, self.next_guess, self.has_state, self.has_input = (
            memory.stage(size, double=True) for size in (nx + nu, *problem.sizes[2:], nx, 1, 1)
        )
        self.formulas = H, g, J, b, G, d = self._formulas(problem)
        # Small differences of large positions need doubles. J has none, and is most of the work.
        values: list[tuple[SX, SX]] = []
        slopes: list[tuple[SX, SX]] = []
        H = ca.triu2symm(_keep(memory, ca.triu(H), values))
        g, b, G, d = (_keep(memory, term, values) for term in (g, b, G, d))
        self.kept = Terms(H, g, _keep(memory, J, slopes), b, G, d)
        # It is stored by columns, as it is read, and computed by rows, whose entries share their work.
        rows = [row for row, entry in zip(J.row(), J.nonzeros(), strict=True) if not entry.is_constant()]
        slopes = [slopes[index] for index in sorted(range(len(rows)), key=rows.__getitem__)]
        self.linearise: Kernel = [Block(values, double=True), Block(slopes)]

    def _formulas(self, problem: Problem) -> Terms:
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
        slopes = ca.jacobian(problem.next_state, variables, {"allow_forward": False})  # row by row is less work
        parts = [problem.hessian, ca.gradient(problem.cost, variables), slopes]
        rows, curved = ca.jacobian(margin, variables), (problem.state_margins, problem.input_margins)
        parts += [problem.next_state, rows, margin, *curved[0], *curved[1]]
        at_guess = ca.Function("stage", problem.arguments, parts)
        H, g, J, following, G, d, *linearised = at_guess(
            self.guess[: self.nx], self.guess[self.nx :], self.parameters, self.constants
        )
        # The last stage keeps a dummy input, cut off from the cost, so that one kernel serves every stage.
        real = ca.diag(ca.vertcat(SX.ones(self.nx), self.has_input * SX.ones(self.nu)))
        H = real @ H @ real + ca.diagcat(SX(self.nx, self.nx), (1 - self.has_input) * SX.eye(self.nu))
        d = ca.if_else(ca.vertcat(SX(0, 1), *applies), d, FAR)
        for value, jacobian, flag in ((*linearised[:2], self.has_state), (*linearised[2:], self.has_input)):
            if value.numel():
                G, d = (
                    ca.vertcat(G, ca.if_else(flag, jacobian, SX(*jacobian.shape))),
                    ca.vertcat(d, ca.if_else(flag, value, FAR)),
                )
        return Terms(H, ca.densify(real @ g), J, self.has_input * (following - self.next_guess), G, d)
