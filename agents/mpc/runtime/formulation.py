"""The problem that a policy solves: its own, over any horizon, with what a user has added."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
from casadi import SX

from ffmpcc_env.core.schema import ATTITUDE, POSITION, RATES, VELOCITY

from ...solvers.problem import Limit, Problem, Square
from ...solvers.soft import with_soft_limits
from ..model import STAGES, STEP, THRUSTS

Builder = Callable[[SX | float], Problem]  # a policy's own problem, for a stage time


class Formulation(NamedTuple):
    """A widened problem has more constants after the policy's own: the stage time, the controller's newtons for each
    real one, and the user's gains. It has more parameters too: a factor on the reward for progress, one on the
    damping of progress, and the user's."""

    plain: Problem  # without the user's limits
    solved: Problem  # with them, and their slacks
    widened: bool


def _quantities(problem: Problem, scale: SX | float) -> dict[str, SX]:
    x = problem.state
    body = {"position": x[POSITION], "attitude": x[ATTITUDE], "velocity": x[VELOCITY], "rates": x[RATES]}
    return body | {"thrusts": x[THRUSTS] / scale, "thrust_rates": problem.input[-4:] / scale} | dict(problem.quantities)


@functools.cache
def quantity_sizes(build: Builder) -> dict[str, int]:
    return {name: value.numel() for name, value in _quantities(build(STEP), 1.0).items()}


@functools.lru_cache(maxsize=32)
def formulate(build: Builder, stages: int, default_step: bool, extension: str | None) -> Formulation:
    """Up to the default horizon, the default stage time is compiled in, which is faster. All others share a problem."""
    if default_step and stages <= STAGES and extension is None:
        problem = dataclasses.replace(build(STEP), stages=stages)
        return Formulation(problem, problem, False)
    step, scale, reward, damped = (SX.sym(name) for name in ("step", "scale", "reward", "damped"))
    problem = build(step)
    parameters, residuals, margins = SX(0, 1), [], SX(0, 1)
    if extension is not None:
        function = ca.Function.deserialize(extension)
        parameters = SX.sym("parameter", function.numel_in(function.n_in() - 1))
        *residuals, margins = function.call([*_quantities(problem, scale).values(), parameters])
    gains = SX.sym("gain", len(residuals))
    damping = SX(problem.damping)
    for entry in range(THRUSTS.stop, damping.numel() - 4):  # progress, its speed and its acceleration, if it has them
        damping[entry] *= damped
    plain = dataclasses.replace(
        problem,
        stages=stages,
        parameters=ca.vertcat(problem.parameters, reward, damped, parameters),
        damping=damping,
        linear_cost=reward * problem.linear_cost,
        constants=ca.vertcat(problem.constants, step, scale, gains),
        squares=[*problem.squares, *(Square(gains[index], each) for index, each in enumerate(residuals))],
    )
    return Formulation(
        plain, with_soft_limits(plain, [Limit(0.0, margin, None) for margin in margins.nonzeros()]), True
    )
