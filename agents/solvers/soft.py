"""Soft limits, which never make a problem infeasible, and hold exactly unless that costs more than a penalty.

Each bound gets a slack s ≥ 0 with a cost that is linear in s, which is an exact penalty. The slack is one more input.
The last stage has no input, so for a limit on the state alone the slack is carried into a state of the next stage.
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

# The cost, at each stage, of violating a limit by a distance of 1 in the variables. Far outside a limit, a solver may
# fail with the first penalty, and then the next is tried.
PENALTIES = (1e5, 1e4, 1e3, 1e2)
SLACK_COST = 30.0  # the cost of a slack of 1. It only scales the slack, and a larger value takes more iterations.
SLACK_DAMPING = 1e-4
MAX_DISTANCE = 100.0  # caps the distance from a limit, which would be infinite where the limit's gradient vanishes


def with_soft_limits(problem: Problem, limits: Sequence[Limit]) -> Problem:
    """Return the problem with these limits added as soft limits. Solve it with `SoftSolver`.

    The added states and inputs come last, and must start at zero. The last constant is the penalty. Each margin
    is divided by the length of its gradient, so the units in which a limit is written make no difference.
    """
    penalty, carried, sources, slacks, rows = SX.sym("penalty"), [], [], [], []
    for margin in (margin for limit in limits for margin in limit.margins()):
        slacks.append(slack := SX.sym("slack"))
        if not ca.depends_on(margin, problem.input):
            sources.append(slack)
            carried.append(slack := SX.sym("carried"))
        unit = ca.sqrt(ca.sumsqr(ca.gradient(margin, problem.variables)) + (margin / MAX_DISTANCE) ** 2 + 1e-30)
        rows.append(Limit(0.0, margin + unit * (SLACK_COST / penalty) * slack, None, unit))
    if not slacks:
        return problem
    nx, damping = problem.state.numel(), (SX(problem.damping) * SX.ones(problem.variables.numel())).nonzeros()
    return dataclasses.replace(
        problem,
        state=ca.vertcat(problem.state, *carried),
        input=ca.vertcat(problem.input, *slacks),
        constants=ca.vertcat(problem.constants, penalty),
        next_state=ca.vertcat(problem.next_state, *sources),
        linear_cost=problem.linear_cost + SLACK_COST * sum(slacks),
        limits=[*problem.limits, Limit(0.0, ca.vertcat(*slacks), None), *rows],
        damping=ca.vertcat(*damping[:nx], *[0.0] * len(carried), *damping[nx:], *[SLACK_DAMPING] * len(slacks)),
    )


class SoftSolver:
    """Wraps the solver of a problem from `with_soft_limits`, so that batches hold neither slacks nor penalty."""

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self._solver, self._sizes = solver, problem.sizes

    def solve(self, batch: Batch) -> Result:
        result = self._solve(batch, PENALTIES[0])
        for penalty in PENALTIES[1:]:
            result = retry_failed(batch, result, functools.partial(self._solve, penalty=penalty))
        return result

    def _solve(self, batch: Batch, penalty: float) -> Result:
        guesses = batch.states, batch.inputs
        constants = np.concatenate([batch.constants, np.full((*batch.constants.shape[:-1], 1), penalty)], axis=-1)
        states, inputs = padded = self._padded(*guesses)
        result = self._solver.solve(Batch(states, inputs, batch.parameters, constants))
        for longer, guess in zip(padded, guesses, strict=True):
            guess[:] = longer[..., : guess.shape[2]]

        if (pull_back := result.pull_back) is None:
            return result
        return result._replace(pull_back=lambda states, inputs: pull_back(*self._padded(states, inputs)))

    def _padded(self, *arrays: Array) -> list[Array]:
        """Return the states and the inputs, with zeros appended for the slacks."""
        padded = [np.zeros((*each.shape[:2], size)) for each, size in zip(arrays, self._sizes, strict=False)]
        for longer, each in zip(padded, arrays, strict=True):
            longer[..., : each.shape[2]] = each
        return padded
