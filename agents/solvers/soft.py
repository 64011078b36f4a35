"""Soft limits: kept exactly while that costs less than a price, and never the cause of an infeasible problem.

Each bound gets a slack s ≥ 0 with a cost that is linear in it, which is an exact penalty. The slack is one more input.
The last stage has no input, so for a limit on the state alone the slack passes into a state of the next stage.
"""

import dataclasses
import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array

from .interface import Batch, Result, Solver, retry_failed
from .problem import Limit, Problem

# At each stage, of being outside a limit by a distance of 1 in the variables. Far outside, a solver may fail at the
# first price, and the next is tried.
PRICES = (1e5, 1e4, 1e3, 1e2)
SLACK_COST = 30.0  # of a slack of 1. It sets only the scale of the slack, and a larger one takes more iterations.
SLACK_DAMPING = 1e-4
FARTHEST = 100.0  # the most that a distance counts as, for where a limit's gradient vanishes


def with_soft_limits(problem: Problem, limits: Sequence[Limit]) -> Problem:
    """The problem with these limits too. Its further states and inputs come last, and their guess must be zero.

    Its last constant is the price. A margin is divided by the length of its gradient, so it makes no difference in
    what units a limit is written.
    """
    price, carried, sources, slacks, rows = SX.sym("price"), [], [], [], []
    for margin in (margin for limit in limits for margin in limit.margins()):
        slacks.append(slack := SX.sym("slack"))
        if not ca.depends_on(margin, problem.input):
            sources.append(slack)
            carried.append(slack := SX.sym("carried"))
        unit = ca.sqrt(ca.sumsqr(ca.gradient(margin, problem.variables)) + (margin / FARTHEST) ** 2 + 1e-30)
        rows.append(Limit(0.0, margin + unit * (SLACK_COST / price) * slack, None, unit))
    if not slacks:
        return problem
    nx, damping = problem.state.numel(), (SX(problem.damping) * SX.ones(problem.variables.numel())).nonzeros()
    return dataclasses.replace(
        problem,
        state=ca.vertcat(problem.state, *carried),
        input=ca.vertcat(problem.input, *slacks),
        constants=ca.vertcat(problem.constants, price),
        next_state=ca.vertcat(problem.next_state, *sources),
        linear_cost=problem.linear_cost + SLACK_COST * sum(slacks),
        limits=[*problem.limits, Limit(0.0, ca.vertcat(*slacks), None), *rows],
        damping=ca.vertcat(*damping[:nx], *[0.0] * len(carried), *damping[nx:], *[SLACK_DAMPING] * len(slacks)),
    )


class SoftSolver:
    """A solver of a softened problem, for batches that know nothing of its slacks."""

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self._solver, self._sizes = solver, problem.sizes

    def solve(self, batch: Batch) -> Result:
        result = self._solve(batch, PRICES[0])
        for price in PRICES[1:]:
            result = retry_failed(batch, result, functools.partial(self._solve, price=price))
        return result

    def _solve(self, batch: Batch, price: float) -> Result:
        guesses = batch.states, batch.inputs
        constants = np.concatenate([batch.constants, np.full((*batch.constants.shape[:-1], 1), price)], axis=-1)
        states, inputs = padded = self._padded(*guesses)
        result = self._solver.solve(Batch(states, inputs, batch.parameters, constants))
        for wide, guess in zip(padded, guesses, strict=True):
            guess[:] = wide[..., : guess.shape[2]]

        if (pull_back := result.pull_back) is None:
            return result
        return result._replace(pull_back=lambda states, inputs: pull_back(*self._padded(states, inputs)))

    def _padded(self, *narrow: Array) -> list[Array]:
        """The states and the inputs, with zeros for the slacks."""
        padded = [np.zeros((*each.shape[:2], size)) for each, size in zip(narrow, self._sizes, strict=False)]
        for wide, each in zip(padded, narrow, strict=True):
            wide[..., : each.shape[2]] = each
        return padded
