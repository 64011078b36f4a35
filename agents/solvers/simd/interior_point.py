"""Mehrotra's interior-point method for an optimal control QP, with a Riccati recursion for each Newton step.

The QP is for the step z = (δx, δu) from a guess. At each stage:

    minimise ½ zᵀ H z + gᵀ z    subject to    δx⁺ = J z + b,    G z + d = s,    s ≥ 0

with δx = 0 at the first stage, and λ the multipliers of s ≥ 0. Eliminating s and λ from a Newton step leaves an
unconstrained problem of the same form with the Hessian H + Gᵀ diag(λ/s) G, which the Riccati recursion solves.

Each method below returns the assignments for one stage of one sweep along the horizon, or for what happens between
two sweeps. `solver._iterate` calls them in order.
"""

import math

import casadi as ca
from casadi import SX

from ..problem import Problem
from .codegen import Assignments, Memory

START_COMPLEMENTARITY = 0.1  # every s λ at the start
START_SLACK = 0.03  # the least s at the start
BLOCKED = 0.05  # a predictor that goes less of the way than this is blocked
RETREAT = 300.0  # the corrector then aims s λ at this multiple of its mean
TRUSTED = 2.0  # the second-order term counts in full if the predictor went at least 1 / this of the way


def _largest(values: SX, so_far: SX) -> SX:
    return ca.fmax(so_far, ca.mmax(ca.vertcat(0, values)))


def _solve_lower(factor: SX, right: SX) -> SX:
    """L⁻¹ right, for a Cholesky factor L whose diagonal is stored inverted."""
    rows: list[SX] = []
    for i in range(factor.size1()):
        row = right[i, :]
        for j in range(i):
            row = row - factor[i, j] * rows[j]
        rows.append(row * factor[i, i])
    return ca.vertcat(*rows)


def _solve_upper(factor: SX, right: SX) -> SX:
    """L⁻ᵀ right."""
    backwards = list(reversed(range(factor.size1())))
    return _solve_lower(factor.T[backwards, backwards], right[backwards, :])[backwards, :]


def _cholesky(matrix: SX) -> SX:
    factor = SX(ca.Sparsity.lower(matrix.size1()))
    for j in range(matrix.size1()):
        for i in range(j, matrix.size1()):
            rest = matrix[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = 1 / ca.sqrt(rest) if i == j else rest * factor[j, j]
    return factor


def _keep(memory: Memory, value: SX, assignments: list[tuple[SX, SX]]) -> SX:
    """`value` as later sweeps read it: its constant entries as they are, and the others from the stage's row."""
    entries = value.nonzeros()
    for index, entry in enumerate(entries):
        if not entry.is_constant():
            entries[index] = memory.stage()
            assignments.append((entries[index], entry))
    return SX(value.sparsity(), ca.vertcat(SX(0, 1), *entries))


class InteriorPoint:
    def __init__(self, problem: Problem) -> None:
        self.memory = memory = Memory()
        self.nx, self.nu = nx, nu = problem.state.numel(), problem.input.numel()

        # What the solver fills in. `has_state` is 0 at the first stage, whose state is given; `has_input` at the last.
        self.guess, self.next_guess = memory.stage(nx + nu), memory.stage(nx)
        self.parameters = memory.stage(problem.parameters.numel())
        self.constants = memory.shared(problem.constants.numel())
        self.has_state, self.has_input, self.tolerance = memory.stage(), memory.stage(), memory.shared()
        self.share = memory.shared()  # 1 over the number of rows of G in all stages

        self._linearisation: list[tuple[SX, SX]] = []
        self._new_qp = self._quadratic_program(problem)
        hessian, *rest = self._new_qp
        self.H = ca.triu2symm(_keep(memory, ca.triu(hessian), self._linearisation))
        self.g, self.J, self.b, self.G, self.d = (_keep(memory, part, self._linearisation) for part in rest)
        rows = self.d.numel()

        # The iterate, and the Newton step from it.
        self.z, self.slack, self.multiplier = memory.stage(nx + nu), memory.stage(rows), memory.stage(rows)
        self.z_step, self.slack_step, self.multiplier_step = (memory.stage(size) for size in (nx + nu, rows, rows))
        self.inverse_slack, self.target = memory.stage(rows), memory.stage(rows)
        # The Riccati recursion's result: δu = -L⁻ᵀ (coupling δx + feedforward).
        self.factor = memory.stage(ca.Sparsity.lower(nu))
        self.coupling, self.feedforward = memory.stage(ca.Sparsity.dense(nu, nx)), memory.stage(nu)
        # What one stage hands to the next: the value function ½ δxᵀ P δx + pᵀ δx backwards, the state forwards.
        self.P, self.p, self.state = memory.shared(ca.Sparsity.upper(nx)), memory.shared(nx), memory.shared(nx)
        # Of the whole problem. The constraints are linear, so each step of length α leaves 1 - α of their residuals:
        # `remaining` is what is left of them, and `infeasibility` was the largest at the start.
        self.active, self.iterations, self.residual = memory.shared(), memory.shared(), memory.shared()
        self.remaining, self.infeasibility, self.gap, self.centre = (memory.shared() for _ in range(4))
        self.length, self.overshoot, self.curvature = (memory.shared() for _ in range(3))

    def _quadratic_program(self, problem: Problem) -> list[SX]:
        """H, g, J, b, G and d at the guess."""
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
        parts = [problem.hessian, ca.gradient(problem.cost, variables), ca.jacobian(problem.next_state, variables)]
        rows, curved = ca.jacobian(margin, variables), (problem.state_margins, problem.input_margins)
        parts += [problem.next_state, rows, margin, *curved[0], *curved[1]]
        at_guess = ca.Function("stage", problem.arguments, parts)
        H, g, J, following, G, d, *linearised = at_guess(
            self.guess[: self.nx], self.guess[self.nx :], self.parameters, self.constants
        )
        # The last stage keeps a dummy input, cut off from the cost, so that one kernel serves every stage.
        real = ca.diag(ca.vertcat(SX.ones(self.nx), self.has_input * SX.ones(self.nu)))
        H = real @ H @ real + ca.diagcat(SX(self.nx, self.nx), (1 - self.has_input) * SX.eye(self.nu))
        d = ca.if_else(ca.vertcat(SX(0, 1), *applies), d, 1e3)
        for value, jacobian, flag in ((*linearised[:2], self.has_state), (*linearised[2:], self.has_input)):
            if value.numel():
                G, d = (
                    ca.vertcat(G, ca.if_else(flag, jacobian, SX(*jacobian.shape))),
                    ca.vertcat(d, ca.if_else(flag, value, 1e3)),
                )
        return [H, ca.densify(real @ g), J, self.has_input * (following - self.next_guess), G, d]

    def _cleared(self, *symbols: SX) -> list[tuple[SX, SX]]:
        return [(symbol, SX.zeros(symbol.sparsity())) for symbol in symbols]

    def begin(self) -> Assignments:
        cleared = self._cleared(self.p, self.iterations, self.infeasibility, self.length, self.gap, self.residual)
        return [(self.active, SX(1)), (self.remaining, SX(1)), *cleared]

    def linearise(self) -> Assignments:
        """Build the QP, and start from z = 0 with every s λ alike."""
        _, _, _, b, _, d = self._new_qp
        slack = ca.fmax(d, START_SLACK)
        return [
            *self._linearisation,
            (self.slack, slack),
            (self.multiplier, START_COMPLEMENTARITY / slack),
            (self.infeasibility, _largest(ca.fabs(ca.vertcat(b, d - slack)), self.infeasibility)),
            *self._cleared(self.z, self.z_step, self.slack_step, self.multiplier_step),
        ]

    def update(self) -> Assignments:
        """Backwards: take the step, unless the problem is finished, and measure stationarity and complementarity.

        The multipliers of the dynamics are those that make the state's part of stationarity hold exactly.
        """
        pairs = ((self.z, self.z_step), (self.slack, self.slack_step), (self.multiplier, self.multiplier_step))
        z, slack, multiplier = (now + ca.if_else(self.active, self.length * step, 0) for now, step in pairs)
        gradient = self.H @ z + self.g - self.G.T @ multiplier + self.J.T @ self.p
        return [
            (self.z, z),
            (self.slack, slack),
            (self.multiplier, multiplier),
            (self.inverse_slack, 1 / slack),
            (self.p, gradient[: self.nx]),
            (self.gap, self.gap + ca.dot(slack, multiplier)),
            (self.residual, _largest(ca.vertcat(ca.fabs(gradient[self.nx :]), slack * multiplier), self.residual)),
        ]

    def check(self) -> Assignments:
        """A problem is finished when every residual is within the tolerance, or is NaN."""
        residual = ca.fmax(self.remaining * self.infeasibility, self.residual)
        residual = ca.if_else(ca.fabs(self.gap + ca.sum1(self.p)) < ca.inf, residual, math.nan)
        active = self.active * (residual > self.tolerance)
        cleared = self._cleared(self.P, self.p, self.state, self.overshoot, self.curvature)
        return [(self.residual, residual), (self.active, active), (self.iterations, self.iterations + active), *cleared]

    def _slack_residual(self) -> SX:
        return self.G @ self.z + self.d - self.slack

    def _eliminate_input(self, gradient: SX, factor: SX, coupling: SX) -> tuple[SX, SX]:
        feedforward = _solve_lower(factor, gradient[self.nx :])
        return feedforward, gradient[: self.nx] - coupling.T @ feedforward

    def factorise(self) -> Assignments:
        """Backwards: the Riccati recursion, for the predictor, which aims at s λ = 0."""
        nx, P, weight = self.nx, ca.triu2symm(self.P), self.multiplier * self.inverse_slack
        hessian = self.H + self.G.T @ ca.diag(weight) @ self.G + self._congruence(P)
        gradient = self.H @ self.z + self.g + self.G.T @ (weight * self._slack_residual())
        gradient += self.J.T @ (self.p + self.remaining * (P @ self.b))
        factor = _cholesky(hessian[nx:, nx:])
        coupling = _solve_lower(factor, hessian[nx:, :nx])
        feedforward, p = self._eliminate_input(gradient, factor, coupling)
        P = hessian[:nx, :nx] - coupling.T @ coupling
        return [
            (self.factor, factor),
            (self.coupling, coupling),
            (self.feedforward, feedforward),
            (self.p, p),
            (self.P, ca.triu(P)),
        ]

    def _congruence(self, P: SX) -> SX:
        """Jᵀ P J. Each entry is a sum over the sparser of its two columns of J, so much of P J is never needed."""
        order = sorted(range(self.J.size2()), key=lambda column: self.J[:, column].nnz())
        back = [order.index(column) for column in range(len(order))]
        J = self.J[:, order]
        return ca.triu2symm(ca.triu(J.T @ (P @ J)))[back, back]

    def _forward(self, target: SX) -> tuple[SX, SX, SX, list[tuple[SX, SX]]]:
        """The Newton step at this stage towards s λ = target, and how far a full one overshoots s, λ ≥ 0."""
        z_step = ca.vertcat(self.state, -_solve_upper(self.factor, self.coupling @ self.state + self.feedforward))
        slack_step = self.G @ z_step + self._slack_residual()
        multiplier_step = (target - self.multiplier * slack_step) * self.inverse_slack - self.multiplier
        relative = ca.vertcat(slack_step * self.inverse_slack, multiplier_step / self.multiplier)
        onward = [
            (self.overshoot, _largest(-relative, self.overshoot)),
            (self.state, self.J @ z_step + self.remaining * self.b),
        ]
        return z_step, slack_step, multiplier_step, onward

    def predict(self) -> Assignments:
        """Forwards: the predictor, of which only the second-order term Δs Δλ is kept."""
        _, slack_step, multiplier_step, onward = self._forward(SX(self.d.numel(), 1))
        second_order = slack_step * multiplier_step
        return [*onward, (self.target, -second_order), (self.curvature, self.curvature + ca.sum1(second_order))]

    def aim(self) -> Assignments:
        """The farther the predictor could go, the nearer to zero the corrector aims s λ.

        After a short predictor its second-order term is not to be trusted, and taken whole it can make the method
        cycle. The start suits a guess that is nearly right. If the first predictors are blocked almost at once, it
        was too near the limits, and the corrector aims away from them instead.
        """
        length = 1 / ca.fmax(self.overshoot, 1)
        shrinkage = 1 - length + length**2 * self.curvature / (self.gap + 1e-300)
        mean = self.gap * self.share
        blocked = (length < BLOCKED) * (self.remaining > 0.5)
        centre = ca.fmax((shrinkage**3 + RETREAT * blocked) * mean, self.tolerance / 100)
        return [
            (self.centre, centre),
            (self.length, ca.fmin(1, TRUSTED * length)),
            *self._cleared(self.p, self.state, self.overshoot),
        ]

    def correct(self) -> Assignments:
        """Backwards: add the corrector's right-hand side, with the same factors."""
        target = self.length * self.target + self.centre
        gradient = self.J.T @ self.p - self.G.T @ (target * self.inverse_slack)
        feedforward, p = self._eliminate_input(gradient, self.factor, self.coupling)
        return [(self.target, target), (self.feedforward, self.feedforward + feedforward), (self.p, p)]

    def step(self) -> Assignments:
        """Forwards: the corrected step."""
        z_step, slack_step, multiplier_step, onward = self._forward(self.target)
        return [(self.z_step, z_step), (self.slack_step, slack_step), (self.multiplier_step, multiplier_step), *onward]

    def limit(self) -> Assignments:
        """Go nearly as far as s, λ ≥ 0 allows: the nearer to a full step, the more nearly."""
        longest = 1 / ca.fmax(self.overshoot, 1)
        length = longest * (0.99 + 0.009999 * longest)
        remaining = ca.if_else(self.active, (1 - length) * self.remaining, self.remaining)
        return [(self.length, length), (self.remaining, remaining), *self._cleared(self.p, self.gap, self.residual)]
