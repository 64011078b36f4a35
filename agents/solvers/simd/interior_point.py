"""Mehrotra's interior-point method for the QP of `stage_qp`, with a Riccati recursion for each Newton step.

The limits get slacks, G z + d = s ≥ 0, with the multipliers λ. The solution has s λ = μ in each row, where the barrier
μ is 0 unless the limits are to be smooth. Eliminating s and λ from a Newton step leaves a QP without limits, whose
Hessian is H + Gᵀ diag(λ/s) G.

At an active limit λ/s grows without bound, and would drown H in rounding errors. So the step relaxes each limit by
ε Δλ, which turns λ/s into λ/(s + ε λ). That changes the path to the solution, and not the solution, where Δλ = 0.

Each method below returns the routine for one stage of one sweep along the horizon, or for what happens between two
sweeps. `sweeps._iterate` calls them in order.
"""

import functools
import math
from collections.abc import Callable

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
ROWS_AT_ONCE = 4  # limits in one block


def _largest(values: SX, so_far: SX) -> SX:
    """Return the running maximum of `so_far`, the entries of `values`, and 0."""
    return ca.fmax(so_far, ca.mmax(ca.vertcat(0, values)))


def _total(values: SX) -> SX:
    """Return the sum of a vector, added in pairs so that the additions do not all wait for each other."""
    half = values.numel() // 2
    return _total(values[:half]) + _total(values[half:]) if half > 2 else ca.sum1(values)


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
        self.inverse_slack = memory.stage(rows)
        self.target = self.slack_step  # for s λ. It is needed only until the corrector has found Δs.
        self.riccati, self._gradient = Riccati(memory, self.J), memory.shared(size)
        # Scalars of the whole problem. The constraints are linear, so a step of length α leaves 1 - α of their
        # residuals. `residual_left` is the fraction that is left, and `infeasibility` was the largest at the start.
        self.residual_left, self.infeasibility, self.residual, self.gap = (memory.shared() for _ in range(4))
        self.centring, self.length, self.overshoot, self.second_order_sum = (memory.shared() for _ in range(4))
        # The caller sets these. `inverse_count` is 1 over the number of rows of G in all stages. `fresh` is 1 for a
        # problem that is yet to start, and 0 for one that is to go on from its iterate.
        self.tolerance, self.barrier, self.inverse_count = (memory.shared(double=True) for _ in range(3))
        self.max_iterations, self.fresh = memory.shared(double=True), memory.shared(double=True)
        # The caller reads these. `input_sum` is the sum of all the problem's data, which reveals a NaN or an infinity.
        self.active, self.iterations, self.error, self.input_sum = (memory.shared(double=True) for _ in range(4))
        self.solution = memory.stage(size, double=True)
        self._fresh, self._active = memory.shared(), memory.shared()  # `fresh` and `active` in the working precision
        # `verify` passes these from stage to stage.
        self._costate, self._next_state = (memory.shared(self.nx, double=True) for _ in range(2))
        self._double_z, self._double_gradient = (memory.shared(size, double=True) for _ in range(2))

    @property
    def weight(self) -> SX:
        """The regularised λ/s of each limit."""
        return self.multiplier * self.inverse_slack

    @property
    def barrier_hessian(self) -> SX:
        """The Hessian of a Newton step: H + Gᵀ diag(λ/s) G."""
        return self.H + self.G.T @ ca.diag(self.weight) @ self.G

    def _if_fresh(self, assignments: Assignments) -> Assignments:
        """Restrict assignments to the problems that are yet to start."""
        return [(symbol, ca.if_else(self._fresh, value, symbol)) for symbol, value in assignments]

    def initialise(self) -> Routine:
        """Start the scalars of the fresh problems, and reset the sums that `linearise` and `verify` build."""
        start = [(self.active, SX(1)), (self.residual_left, SX(1)), *cleared(self.iterations)]
        start.append((self.gap, START_COMPLEMENTARITY / self.inverse_count))
        sums = cleared(self.infeasibility, self.input_sum, self.error, self._costate, self._next_state)
        return [
            Block([(self._fresh, self.fresh), *sums]),
            Block(self._if_fresh(start)),
            Block([(self._active, self.active), *self._cleared_for_step()]),
        ]

    def _cleared_for_step(self) -> Assignments:
        """Reset what the sweeps of a Newton step pass from stage to stage."""
        return cleared(self.riccati.p, self.riccati.state, self.overshoot, self.second_order_sum)

    def linearise(self) -> Routine:
        """Forward sweep: build the QP but for J, and start a fresh problem from z = 0 with equal s λ in all rows."""
        slack = ca.fmax(self.d, START_SLACK - ca.fmin(self.d, 0) / 2)
        infeasibility = _largest(ca.fabs(ca.vertcat(self.b, self.d - slack)), self.infeasibility)
        given = ca.vertcat(self.input_sum, self.qp.guess, self.qp.parameters, self.qp.constants)
        return [
            Block([(self.input_sum, _total(given))], double=True),
            self.qp.store_values,
            Block([(self.infeasibility, infeasibility)]),
            Block(self._if_fresh([(self.slack, slack), *cleared(self.z)])),
            Block(self._if_fresh([(self.multiplier, (START_COMPLEMENTARITY + self.barrier) / self.slack)])),
            Block([self._inverted_slack()]),
        ]

    def linearise_dynamics(self) -> Routine:
        """Forward sweep: compute J. The last stage has no dynamics, and its J stays zero."""
        return [self.qp.store_jacobian]

    def _inverted_slack(self) -> tuple[SX, SX]:
        return self.inverse_slack, 1 / (self.slack + self.epsilon * self.multiplier)

    def stationarity(self, z: SX, costate: SX) -> SX:
        """Return the gradient of the Lagrangian at one stage, given the next stage's costate.

        The costates (the multipliers of the dynamics) are chosen so that stationarity in the state holds exactly. So
        the first `nx` rows are this stage's costate, and only the other rows are a residual.
        """
        return self.H @ z + self.g - self.G.T @ self.multiplier + self.J.T @ costate

    def update(self) -> Routine:
        """Backward sweep: take the step, unless finished, and measure stationarity and complementarity."""
        pairs = ((self.z, self.z_step), (self.slack, self.slack_step), (self.multiplier, self.multiplier_step))
        moved = [(now, now + self.length * ca.if_else(self._active, step, 0)) for now, step in pairs]
        gradient = self.stationarity(self.z, self.riccati.p)
        stationarity = _largest(ca.fabs(gradient[self.nx :]), self.residual)
        blocks = [Block(moved), Block([self._inverted_slack()])]
        for rows in self._row_groups(2):
            excess = ca.fabs(self.slack[rows] * self.multiplier[rows] - self.barrier)
            relaxed = self.epsilon * ca.mmax(ca.fabs(self.multiplier_step[rows]))
            residual = ca.mmax(ca.vertcat(excess, relaxed, self.residual))
            blocks.append(Block([(self.gap, self.gap + _total(excess)), (self.residual, residual)]))
        return [*blocks, Block([(self.riccati.p, gradient[: self.nx]), (self.residual, stationarity)])]

    def check_convergence(self) -> Routine:
        """Finish a problem if every residual is within the tolerance, if one is NaN, or after `max_iterations`."""
        residual = ca.fmax(self.residual_left * self.infeasibility, self.residual)
        unsolved = _nan_unless_finite(residual, self.gap + ca.sum1(self.riccati.p)) > self.tolerance
        active = self.active * unsolved * (self.iterations < self.max_iterations)
        return [Block([(self.active, active), (self._active, active), *self._cleared_for_step()])]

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

    @functools.cached_property
    def _recursion(self) -> tuple[Routine, Routine]:
        return self.riccati.factorise(self.barrier_hessian, self._predictor_gradient(), self.residual_left * self.b)

    def factorise(self) -> Routine:
        """Backward sweep: continue the Riccati recursion for the predictor, which targets s λ = μ."""
        return self._recursion[0]

    def cost_to_go(self) -> Routine:
        """In the same sweep, after `factorise`: compute the cost-to-go for the stage before."""
        return self._recursion[1]

    def _forward(self, z_step: SX, target: SX, keep: Callable[[slice, SX, SX], Assignments]) -> Routine:
        """Compute this stage's part of the Newton step towards s λ = `target`, and pass the state to the next stage.

        Δz goes into `z_step`. `keep` takes some rows with their Δs and Δλ, and returns what to store of them.
        `overshoot` is the largest relative decrease of any s or λ. Its inverse is the longest step that keeps s, λ ≥ 0.
        """
        moved = self.G @ z_step + self._slack_residual()
        multiplier_step = (target - self.multiplier * (self.slack + moved)) * self.inverse_slack
        slack_step = moved + self.epsilon * multiplier_step
        blocks = [
            Block([(z_step, self.riccati.solution())]),
            Block([(self.riccati.state, self.J @ z_step + self.residual_left * self.b)]),
        ]
        for rows in self._row_groups():
            relative = ca.fmin(slack_step[rows] / self.slack[rows], multiplier_step[rows] / self.multiplier[rows])
            overshoot = ca.fmax(self.overshoot, -ca.mmin(relative))
            blocks.append(Block([*keep(rows, slack_step[rows], multiplier_step[rows]), (self.overshoot, overshoot)]))
        return blocks

    def _row_groups(self, scale: int = 1) -> list[slice]:
        """Split the rows of the limits into groups whose intermediate results fit into the registers."""
        count, size = self.d.numel(), scale * ROWS_AT_ONCE
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def predictor_step(self) -> Routine:
        """Forward sweep: compute the predictor step, and keep only its second-order term Δs Δλ, in `target`."""

        def keep(rows: slice, slack_step: SX, multiplier_step: SX) -> Assignments:
            term = slack_step * multiplier_step
            return [(self.target[rows], term), (self.second_order_sum, self.second_order_sum + ca.sum1(term))]

        return self._forward(self._gradient, self.barrier, keep)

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
        cycling = (self.iterations >= CYCLING_ITERATIONS) * (length < 0.9)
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
        change = ca.fmax(lowest, self.centring - self.length * self.target)
        gradient = self.J.T @ self.riccati.p - self.G.T @ (change * self.inverse_slack)
        return [
            Block([(self._gradient, gradient), (self.target, change + self.barrier)]),
            Block(self.riccati.eliminate(self._gradient, add=True)),
        ]

    def corrector_step(self) -> Routine:
        """Forward sweep: compute the corrected step."""

        def keep(rows: slice, slack_step: SX, multiplier_step: SX) -> Assignments:
            return [(self.multiplier_step[rows], multiplier_step), (self.slack_step[rows], slack_step)]

        return self._forward(self.z_step, self.target, keep)

    def choose_step_length(self) -> Routine:
        """Take 99% of the longest step that keeps s, λ ≥ 0, or nearly 100% if that is close to a full step."""
        longest = 1 / ca.fmax(self.overshoot, 1)
        length = ca.if_else(self.active, longest * (0.99 + 0.009999 * longest), 0)
        residual_left = (1 - length) * self.residual_left
        sums = cleared(self.riccati.p, self.gap, self.residual)
        counted = self.iterations, self.iterations + self.active
        return [Block([(self.length, length), (self.residual_left, residual_left), counted, *sums])]

    def verify(self) -> Routine:
        """Backward sweep, in doubles: measure every residual again, and store the solution (guess plus step)."""
        nx, z, gradient = self.nx, self._double_z, self._double_gradient

        def measure(*parts: SX) -> tuple[SX, SX]:
            residuals = ca.vertcat(*parts)
            largest = _largest(ca.fabs(residuals), self.error)
            return self.error, _nan_unless_finite(largest, self.error + ca.sum1(residuals))

        limits = (self.G @ z + self.d - self.slack) / ca.fmax(self.slack, 1)  # a far margin is known only roughly
        complementarity = self.slack * self.multiplier - self.barrier
        blocks = [
            [(z, self.z), (self.solution, self.qp.guess + self.z)],
            [(gradient, self.stationarity(z, self._costate))],
            [(self._next_state, self.qp.has_input * (self.J @ z + self.b - self._next_state))],
            [measure(gradient[nx:], self._next_state)],
            *([measure(limits[rows], complementarity[rows])] for rows in self._row_groups()),
            [(self._costate, gradient[:nx]), (self._next_state, z[:nx])],
        ]
        return [Block(each, double=True) for each in blocks]
