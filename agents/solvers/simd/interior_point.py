"""Mehrotra's interior-point method for the QP of `stage_qp`, with a Riccati recursion for each Newton step.

The limits get slacks, G z + d = s ≥ 0, with the multipliers λ. The solution has s λ = μ in each row, where the barrier
μ is 0 unless the limits are to be smooth. Eliminating s and λ from a Newton step leaves a QP without limits, whose
Hessian is H + Gᵀ diag(λ/s) G.

At an active limit λ/s grows without bound, and would drown H in rounding errors. So the step relaxes each limit by
ε Δλ, which turns λ/s into λ/(s + ε λ). That changes the path to the solution, and not the solution, where Δλ = 0.

Each method below returns the routine for one stage of one sweep along the horizon, or for what happens between two
sweeps. `sweeps._iterate` calls them in order.
"""

import math

import casadi as ca
from casadi import SX

from ..problem import Problem
from .codegen import Assignments, Block, Memory, Routine, cleared
from .riccati import Riccati
from .stage_qp import StageQp

START_COMPLEMENTARITY = 0.05  # every s λ at the start
START_SLACK = 0.02  # the smallest s at the start. It is larger where the guess violates the limit.
BLOCKED_LENGTH = 0.05  # a predictor step that is shorter than this fraction counts as blocked
BLOCKED_CENTRING = 300.0  # the corrector then targets this multiple of the mean of s λ
SECOND_ORDER_GAIN = 2.0  # the second-order term is scaled by this times the predictor's step length, up to 1
CYCLING_ITERATIONS = 20  # iterations, after which a short predictor gets no second-order term at all


def _largest(values: SX, so_far: SX) -> SX:
    """Return the running maximum of `so_far`, the entries of `values`, and 0."""
    return ca.fmax(so_far, ca.mmax(ca.vertcat(0, values)))


def _nan_unless_finite(value: SX, witness: SX) -> SX:
    """Return `value`, or NaN if the sum `witness` is not finite. A maximum can lose a NaN, but a sum cannot."""
    return ca.if_else(ca.fabs(witness) < ca.inf, value, math.nan)


class InteriorPoint:
    """The method's variables in memory, and its routines. `epsilon` is the ε of the module's docstring."""

    def __init__(self, problem: Problem, epsilon: float = 0.0) -> None:
        self.memory = memory = Memory()
        self.epsilon = epsilon
        self.qp = StageQp(problem, memory)
        self.H, self.g, self.J, self.b, self.G, self.d = self.qp.stored
        self.nx, size, rows = self.qp.nx, self.g.numel(), self.d.numel()

        # The iterate, and the Newton step from it.
        self.z, self.slack, self.multiplier = memory.stage(size), memory.stage(rows), memory.stage(rows)
        self.z_step, self.slack_step, self.multiplier_step = (memory.scratch(each) for each in (size, rows, rows))
        self.inverse_slack, self.target = memory.stage(rows), memory.scratch(rows)
        self.riccati, self._gradient = Riccati(memory, self.J), memory.shared(size)
        # Scalars of the whole problem. The constraints are linear, so a step of length α leaves 1 - α of their
        # residuals. `residual_left` is the fraction that is left, and `infeasibility` was the largest at the start.
        self.residual_left, self.infeasibility, self.residual, self.gap = (memory.shared() for _ in range(4))
        self.centring, self.length, self.overshoot, self.second_order_sum = (memory.shared() for _ in range(4))
        # The caller sets these. `inverse_count` is 1 over the number of rows of G in all stages.
        self.tolerance, self.barrier, self.inverse_count = (memory.shared(double=True) for _ in range(3))
        # The caller reads these. `input_sum` is the sum of all the problem's data, which reveals a NaN or an infinity.
        self.active, self.iterations, self.error, self.input_sum = (memory.shared(double=True) for _ in range(4))
        self.solution = memory.stage(size, double=True)
        # `verify` passes these from stage to stage.
        self._costate, self._next_state = (memory.shared(self.nx, double=True) for _ in range(2))

    @property
    def weight(self) -> SX:
        """The regularised λ/s of each limit."""
        return self.multiplier * self.inverse_slack

    @property
    def barrier_hessian(self) -> SX:
        """The Hessian of a Newton step: H + Gᵀ diag(λ/s) G."""
        return self.H + self.G.T @ ca.diag(self.weight) @ self.G

    def initialise(self) -> Routine:
        """Reset the scalars for a new problem."""
        sums = self.riccati.p, self.iterations, self.infeasibility, self.length, self.gap, self.residual
        checks = self.input_sum, self.error, self._costate, self._next_state
        return [Block([(self.active, SX(1)), (self.residual_left, SX(1)), *cleared(*sums, *checks)])]

    def linearise(self) -> Routine:
        """Forward sweep: build the QP, and start from z = 0 with the same s λ in every row."""
        slack = ca.fmax(self.d, START_SLACK - ca.fmin(self.d, 0) / 2)
        start = [
            (self.slack, slack),
            (self.multiplier, (START_COMPLEMENTARITY + self.barrier) / slack),
            (self.infeasibility, _largest(ca.fabs(ca.vertcat(self.b, self.d - slack)), self.infeasibility)),
            *cleared(self.z, self.z_step, self.slack_step, self.multiplier_step),
        ]
        given = ca.vertcat(self.input_sum, self.qp.guess, self.qp.parameters, self.qp.constants)
        return [Block([(self.input_sum, ca.sum1(given))], double=True), *self.qp.linearise, Block(start)]

    def stationarity(self, costate: SX) -> SX:
        """Return the gradient of the Lagrangian at one stage, given the next stage's costate.

        The costates (the multipliers of the dynamics) are chosen so that stationarity in the state holds exactly. So
        the first `nx` rows are this stage's costate, and only the other rows are a residual.
        """
        return self.H @ self.z + self.g - self.G.T @ self.multiplier + self.J.T @ costate

    def update(self) -> Routine:
        """Backward sweep: take the step, unless finished, and measure stationarity and complementarity."""
        pairs = ((self.z, self.z_step), (self.slack, self.slack_step), (self.multiplier, self.multiplier_step))
        moved = [(now, now + ca.if_else(self.active, self.length * step, 0)) for now, step in pairs]
        gradient, excess = self.stationarity(self.riccati.p), ca.fabs(self.slack * self.multiplier - self.barrier)
        relaxed = self.epsilon * _largest(ca.fabs(self.multiplier_step), SX(0))
        measured = [
            (self.inverse_slack, 1 / (self.slack + self.epsilon * self.multiplier)),
            (self.riccati.p, gradient[: self.nx]),
            (self.gap, self.gap + ca.sum1(excess)),
            (self.residual, _largest(ca.vertcat(ca.fabs(gradient[self.nx :]), excess, relaxed), self.residual)),
        ]
        return [Block(moved), Block(measured)]

    def check_convergence(self) -> Routine:
        """Mark a problem as finished if every residual is within the tolerance, or if one is NaN."""
        residual = ca.fmax(self.residual_left * self.infeasibility, self.residual)
        active = self.active * (_nan_unless_finite(residual, self.gap + ca.sum1(self.riccati.p)) > self.tolerance)
        sums = cleared(self.riccati.p, self.riccati.state, self.overshoot, self.second_order_sum)
        return [Block([(self.active, active), (self.iterations, self.iterations + active), *sums])]

    def _slack_residual(self) -> SX:
        return self.G @ self.z + self.d - self.slack

    def _predictor_gradient(self) -> SX:
        """Return the gradient of the predictor's Newton QP at one stage, without the cost-to-go."""
        relaxed = self._slack_residual() - self.epsilon * self.multiplier
        return self.H @ self.z + self.g + self.G.T @ ((self.multiplier * relaxed - self.barrier) * self.inverse_slack)

    def factorise_last(self) -> Routine:
        """Start the Riccati recursion at the last stage."""
        riccati = self.riccati
        return [*riccati.factorise_last(self.barrier_hessian), Block(riccati.eliminate(self._predictor_gradient()))]

    def factorise(self) -> Routine:
        """Backward sweep: continue the Riccati recursion for the predictor, which targets s λ = μ."""
        riccati = self.riccati
        return [
            Block([(riccati.p, riccati.p + self.residual_left * (riccati.P @ self.b))]),
            Block([(self._gradient, self._predictor_gradient() + self.J.T @ riccati.p)]),
            *riccati.factorise(self.barrier_hessian),
            Block(riccati.eliminate(self._gradient)),
        ]

    def _forward(self, target: SX) -> tuple[SX, SX, Assignments]:
        """Return Δs and Δλ of the Newton step towards s λ = target, and the assignment that updates `overshoot`.

        `overshoot` is the largest relative decrease of any s or λ. Its inverse is the longest step that keeps s, λ ≥ 0.
        """
        moved = self.G @ self.z_step + self._slack_residual()
        multiplier_step = (target - self.multiplier * (self.slack + moved)) * self.inverse_slack
        slack_step = moved + self.epsilon * multiplier_step
        relative = ca.vertcat(slack_step / self.slack, multiplier_step / self.multiplier)
        return slack_step, multiplier_step, [(self.overshoot, _largest(-relative, self.overshoot))]

    def _roll_out(self) -> Routine:
        """Compute this stage's Δz, and propagate the state to the next stage."""
        next_state = self.J @ self.z_step + self.residual_left * self.b
        return [Block([(self.z_step, self.riccati.solution())]), Block([(self.riccati.state, next_state)])]

    def predictor_step(self) -> Routine:
        """Forward sweep: compute the predictor step, and keep only its second-order term Δs Δλ."""
        slack_step, multiplier_step, overshoot = self._forward(self.barrier)
        second_order = slack_step * multiplier_step
        stored = [(self.target, -second_order), (self.second_order_sum, self.second_order_sum + ca.sum1(second_order))]
        return [*self._roll_out(), Block([*overshoot, *stored])]

    def choose_centring(self) -> Routine:
        """Choose the corrector's target for s λ. The longer the predictor's step can be, the nearer the target is to μ.

        After a short predictor step the second-order term is unreliable, and using all of it can make the method cycle.
        So the term gets a weight, which `length` holds until the next step length is chosen.

        The starting point suits a guess that is nearly right. If the first predictor steps are blocked almost at once,
        then it was too near the limits, and the corrector moves away from them instead.
        """
        length = 1 / ca.fmax(self.overshoot, 1)
        shrinkage = 1 - length + length**2 * self.second_order_sum / (self.gap + 1e-30)
        mean = self.gap * self.inverse_count
        blocked = (length < BLOCKED_LENGTH) * (self.residual_left > 0.5)
        cycling = (self.iterations > CYCLING_ITERATIONS) * (length < 0.9)
        centring = ca.fmax(
            (ca.if_else(cycling, 0.3, shrinkage**3) + BLOCKED_CENTRING * blocked) * mean, self.tolerance / 100
        )
        sums = cleared(self.riccati.p, self.riccati.state, self.overshoot)
        return [
            Block(
                [
                    (self.centring, centring),
                    (self.length, (1 - cycling) * ca.fmin(1, SECOND_ORDER_GAIN * length)),
                    *sums,
                ]
            )
        ]

    def corrector_gradient(self) -> Routine:
        """Backward sweep: add the corrector's right-hand side, using the predictor's factors.

        With a barrier, no target for s λ lies far below μ, because the steps back from there become ever shorter.
        """
        lowest = ca.if_else(self.barrier > 0, -self.barrier / 2, -ca.inf)
        change = ca.fmax(lowest, self.length * self.target + self.centring)
        gradient = self.J.T @ self.riccati.p - self.G.T @ (change * self.inverse_slack)
        return [
            Block([(self._gradient, gradient), (self.target, change + self.barrier)]),
            Block(self.riccati.eliminate(self._gradient, add=True)),
        ]

    def corrector_step(self) -> Routine:
        """Forward sweep: compute the corrected step."""
        slack_step, multiplier_step, overshoot = self._forward(self.target)
        stored = [(self.slack_step, slack_step), (self.multiplier_step, multiplier_step)]
        return [*self._roll_out(), Block([*stored, *overshoot])]

    def choose_step_length(self) -> Routine:
        """Take 99% of the longest step that keeps s, λ ≥ 0, or nearly 100% if that is close to a full step."""
        longest = 1 / ca.fmax(self.overshoot, 1)
        length = longest * (0.99 + 0.009999 * longest)
        residual_left = ca.if_else(self.active, (1 - length) * self.residual_left, self.residual_left)
        sums = cleared(self.riccati.p, self.gap, self.residual)
        return [Block([(self.length, length), (self.residual_left, residual_left), *sums])]

    def verify(self) -> Routine:
        """Backward sweep, in doubles: measure every residual again, and store the solution (guess plus step)."""
        gradient = self.stationarity(self._costate)
        residuals = ca.vertcat(
            gradient[self.nx :],
            self.qp.has_input * (self.J @ self.z + self.b - self._next_state),
            self._slack_residual() / ca.fmax(self.slack, 1),  # a far limit's margin is known only roughly
            self.slack * self.multiplier - self.barrier,
        )
        error = _nan_unless_finite(_largest(ca.fabs(residuals), self.error), self.error + ca.sum1(residuals))
        carried = [(self._costate, gradient[: self.nx]), (self._next_state, self.z[: self.nx])]
        return [Block([(self.error, error), *carried, (self.solution, self.qp.guess + self.z)], double=True)]
