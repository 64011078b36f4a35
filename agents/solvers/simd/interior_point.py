"""Mehrotra's interior-point method for the QP of `stage_qp`, with a Riccati recursion for each Newton step.

The limits get slacks, G z + d = s ≥ 0, with the multipliers λ. The solution has s λ = μ in each row, where the barrier
μ is 0 unless the limits are to be smooth. Eliminating s and λ from a Newton step leaves a QP without limits, whose
Hessian is H + Gᵀ diag(λ/s) G.

At an active limit λ/s grows without bound, and would drown H in rounding errors. There the step lets the limit yield by
ε Δλ, which turns λ/s into λ/(s + ε λ). That changes the way to the solution, and not the solution, where Δλ = 0.

Each method below returns the kernel for one stage of one sweep along the horizon, or for what happens between two
sweeps. `sweeps._iterate` calls them in order.
"""

import math

import casadi as ca
from casadi import SX

from ..problem import Problem
from .codegen import Assignments, Block, Kernel, Memory, cleared
from .riccati import Riccati
from .stage_qp import StageQp

START_COMPLEMENTARITY = 0.05  # every s λ at the start
START_SLACK = 0.02  # the least s at the start; more where the guess is outside the limit
BLOCKED = 0.05  # a predictor that goes less of the way than this is blocked
RETREAT = 300.0  # the corrector then aims s λ at this multiple of its mean
TRUSTED = 2.0  # the second-order term counts in full if the predictor went at least 1 / this of the way
CYCLING = 20  # iterations, after which a short predictor gets no second-order term at all


def _largest(values: SX, so_far: SX) -> SX:
    return ca.fmax(so_far, ca.mmax(ca.vertcat(0, values)))


def _unless_broken(value: SX, witness: SX) -> SX:
    """NaN if `witness` is not finite. A maximum can lose a NaN, and a sum cannot."""
    return ca.if_else(ca.fabs(witness) < ca.inf, value, math.nan)


class InteriorPoint:
    def __init__(self, problem: Problem, epsilon: float = 0.0) -> None:
        self.memory = memory = Memory()
        self.epsilon = epsilon
        self.qp = StageQp(problem, memory)
        self.H, self.g, self.J, self.b, self.G, self.d = self.qp.kept
        self.nx, size, rows = self.qp.nx, self.g.numel(), self.d.numel()

        # The iterate, and the Newton step from it.
        self.z, self.slack, self.multiplier = memory.stage(size), memory.stage(rows), memory.stage(rows)
        self.z_step, self.slack_step, self.multiplier_step = (memory.scratch(each) for each in (size, rows, rows))
        self.inverse_slack, self.target = memory.stage(rows), memory.scratch(rows)
        self.riccati, self._gradient = Riccati(memory, self.J), memory.shared(size)
        # Of the whole problem. The constraints are linear, so each step of length α leaves 1 - α of their residuals:
        # `remaining` is what is left of them, and `infeasibility` was the largest at the start.
        self.remaining, self.infeasibility, self.residual, self.gap = (memory.shared() for _ in range(4))
        self.centre, self.length, self.overshoot, self.curvature = (memory.shared() for _ in range(4))
        # What the caller gives. `share` is 1 over the number of rows of G in all stages.
        self.tolerance, self.barrier, self.share = (memory.shared(double=True) for _ in range(3))
        # What it reads, and what `verify` hands from stage to stage. `total` is finite if all that it gave is.
        self.active, self.iterations, self.error, self.total = (memory.shared(double=True) for _ in range(4))
        self.solution = memory.stage(size, double=True)
        self._costate, self._following = (memory.shared(self.nx, double=True) for _ in range(2))

    @property
    def weight(self) -> SX:
        return self.multiplier * self.inverse_slack

    @property
    def barrier_hessian(self) -> SX:
        return self.H + self.G.T @ ca.diag(self.weight) @ self.G

    def begin(self) -> Kernel:
        sums = self.riccati.p, self.iterations, self.infeasibility, self.length, self.gap, self.residual
        checks = self.total, self.error, self._costate, self._following
        return [Block([(self.active, SX(1)), (self.remaining, SX(1)), *cleared(*sums, *checks)])]

    def linearise(self) -> Kernel:
        """Build the QP, and start from z = 0 with every s λ alike."""
        slack = ca.fmax(self.d, START_SLACK - ca.fmin(self.d, 0) / 2)
        start = [
            (self.slack, slack),
            (self.multiplier, (START_COMPLEMENTARITY + self.barrier) / slack),
            (self.infeasibility, _largest(ca.fabs(ca.vertcat(self.b, self.d - slack)), self.infeasibility)),
            *cleared(self.z, self.z_step, self.slack_step, self.multiplier_step),
        ]
        given = ca.vertcat(self.total, self.qp.guess, self.qp.parameters, self.qp.constants)
        return [Block([(self.total, ca.sum1(given))], double=True), *self.qp.linearise, Block(start)]

    def stationarity(self, costate: SX) -> SX:
        """The Lagrangian's gradient. The multipliers of the dynamics are those that make its first `nx` rows hold
        exactly: those rows are this stage's costate, from the next one's."""
        return self.H @ self.z + self.g - self.G.T @ self.multiplier + self.J.T @ costate

    def update(self) -> Kernel:
        """Backwards: take the step, unless the problem is finished, and measure stationarity and complementarity."""
        pairs = ((self.z, self.z_step), (self.slack, self.slack_step), (self.multiplier, self.multiplier_step))
        moved = [(now, now + ca.if_else(self.active, self.length * step, 0)) for now, step in pairs]
        gradient, excess = self.stationarity(self.riccati.p), ca.fabs(self.slack * self.multiplier - self.barrier)
        yielded = self.epsilon * _largest(ca.fabs(self.multiplier_step), SX(0))
        measured = [
            (self.inverse_slack, 1 / (self.slack + self.epsilon * self.multiplier)),
            (self.riccati.p, gradient[: self.nx]),
            (self.gap, self.gap + ca.sum1(excess)),
            (self.residual, _largest(ca.vertcat(ca.fabs(gradient[self.nx :]), excess, yielded), self.residual)),
        ]
        return [Block(moved), Block(measured)]

    def check(self) -> Kernel:
        """A problem is finished when every residual is within the tolerance, or is NaN."""
        residual = ca.fmax(self.remaining * self.infeasibility, self.residual)
        active = self.active * (_unless_broken(residual, self.gap + ca.sum1(self.riccati.p)) > self.tolerance)
        sums = cleared(self.riccati.p, self.riccati.state, self.overshoot, self.curvature)
        return [Block([(self.active, active), (self.iterations, self.iterations + active), *sums])]

    def _slack_residual(self) -> SX:
        return self.G @ self.z + self.d - self.slack

    def _predictor_gradient(self) -> SX:
        """Of one stage by itself."""
        yielded = self._slack_residual() - self.epsilon * self.multiplier
        return self.H @ self.z + self.g + self.G.T @ ((self.multiplier * yielded - self.barrier) * self.inverse_slack)

    def factorise_last(self) -> Kernel:
        riccati = self.riccati
        return [*riccati.factorise_last(self.barrier_hessian), Block(riccati.eliminate(self._predictor_gradient()))]

    def factorise(self) -> Kernel:
        """Backwards from `factorise_last`: the Riccati recursion, for the predictor, which aims at s λ = μ."""
        riccati = self.riccati
        return [
            Block([(riccati.p, riccati.p + self.remaining * (riccati.P @ self.b))]),
            Block([(self._gradient, self._predictor_gradient() + self.J.T @ riccati.p)]),
            *riccati.factorise(self.barrier_hessian),
            Block(riccati.eliminate(self._gradient)),
        ]

    def _forward(self, target: SX) -> tuple[SX, SX, Assignments]:
        """The rest of the Newton step towards s λ = target, and how far a full one overshoots s, λ ≥ 0."""
        moved = self.G @ self.z_step + self._slack_residual()
        multiplier_step = (target - self.multiplier * (self.slack + moved)) * self.inverse_slack
        slack_step = moved + self.epsilon * multiplier_step
        relative = ca.vertcat(slack_step / self.slack, multiplier_step / self.multiplier)
        return slack_step, multiplier_step, [(self.overshoot, _largest(-relative, self.overshoot))]

    def _roll_out(self) -> Kernel:
        following = self.J @ self.z_step + self.remaining * self.b
        return [Block([(self.z_step, self.riccati.solution())]), Block([(self.riccati.state, following)])]

    def predict(self) -> Kernel:
        """Forwards: the predictor, of which only the second-order term Δs Δλ is kept."""
        slack_step, multiplier_step, overshoot = self._forward(self.barrier)
        second_order = slack_step * multiplier_step
        kept = [(self.target, -second_order), (self.curvature, self.curvature + ca.sum1(second_order))]
        return [*self._roll_out(), Block([*overshoot, *kept])]

    def aim(self) -> Kernel:
        """The farther the predictor could go, the nearer to μ the corrector aims s λ.

        After a short predictor its second-order term is not to be trusted, and taken whole it can make the method
        cycle. The start suits a guess that is nearly right. If the first predictors are blocked almost at once, it
        was too near the limits, and the corrector aims away from them instead.
        """
        length = 1 / ca.fmax(self.overshoot, 1)
        shrinkage = 1 - length + length**2 * self.curvature / (self.gap + 1e-30)
        mean = self.gap * self.share
        blocked = (length < BLOCKED) * (self.remaining > 0.5)
        cycling = (self.iterations > CYCLING) * (length < 0.9)
        centre = ca.fmax((ca.if_else(cycling, 0.3, shrinkage**3) + RETREAT * blocked) * mean, self.tolerance / 100)
        sums = cleared(self.riccati.p, self.riccati.state, self.overshoot)
        return [Block([(self.centre, centre), (self.length, (1 - cycling) * ca.fmin(1, TRUSTED * length)), *sums])]

    def correct(self) -> Kernel:
        """Backwards: add the corrector's right-hand side, with the same factors.

        With a barrier it aims no s λ far below μ, from where the way back is in ever shorter steps.
        """
        lowest = ca.if_else(self.barrier > 0, -self.barrier / 2, -ca.inf)
        change = ca.fmax(lowest, self.length * self.target + self.centre)
        gradient = self.J.T @ self.riccati.p - self.G.T @ (change * self.inverse_slack)
        return [
            Block([(self._gradient, gradient), (self.target, change + self.barrier)]),
            Block(self.riccati.eliminate(self._gradient, add=True)),
        ]

    def step(self) -> Kernel:
        """Forwards: the corrected step."""
        slack_step, multiplier_step, overshoot = self._forward(self.target)
        kept = [(self.slack_step, slack_step), (self.multiplier_step, multiplier_step)]
        return [*self._roll_out(), Block([*kept, *overshoot])]

    def limit(self) -> Kernel:
        """Go nearly as far as s, λ ≥ 0 allows: the nearer to a full step, the more nearly."""
        longest = 1 / ca.fmax(self.overshoot, 1)
        length = longest * (0.99 + 0.009999 * longest)
        remaining = ca.if_else(self.active, (1 - length) * self.remaining, self.remaining)
        sums = cleared(self.riccati.p, self.gap, self.residual)
        return [Block([(self.length, length), (self.remaining, remaining), *sums])]

    def verify(self) -> Kernel:
        """Backwards, in doubles: measure every residual afresh, and add the step to the guess."""
        gradient = self.stationarity(self._costate)
        residuals = ca.vertcat(
            gradient[self.nx :],
            self.qp.has_input * (self.J @ self.z + self.b - self._following),
            self._slack_residual() / ca.fmax(self.slack, 1),  # a far limit's margin is known only roughly
            self.slack * self.multiplier - self.barrier,
        )
        error = _unless_broken(_largest(ca.fabs(residuals), self.error), self.error + ca.sum1(residuals))
        handed_on = [(self._costate, gradient[: self.nx]), (self._following, self.z[: self.nx])]
        return [Block([(self.error, error), *handed_on, (self.solution, self.qp.guess + self.z)], double=True)]
