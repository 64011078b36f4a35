"""The problem that is given to the solver: a policy's own problem, for any horizon and with a user's extension."""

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

Builder = Callable[[SX | float], Problem]  # returns a policy's own problem, for a given time between stages


class Formulation(NamedTuple):
    """A policy's problem in the two forms that are needed.

    A general problem has more run-time values after the policy's own. Its constants gain the stage time, the factor by
    which the controller scales the vehicle's forces, and the user's gains. Its parameters gain a factor on the reward
    for progress, a factor on the damping of progress, and the user's parameters.
    """

    plain: Problem  # without the user's limits
    solved: Problem  # with them, as soft limits with slack variables
    is_general: bool


def _quantities(problem: Problem, scale: SX | float) -> dict[str, SX]:
    """Return the expressions that an `extend` function may use, by name.

    Forces are divided by `scale`, to real newtons.
    """
    x = problem.state
    body = {"position": x[POSITION], "attitude": x[ATTITUDE], "velocity": x[VELOCITY], "rates": x[RATES]}
    return body | {"thrusts": x[THRUSTS] / scale, "thrust_rates": problem.input[-4:] / scale} | dict(problem.quantities)


@functools.cache
def quantity_sizes(build: Builder) -> dict[str, int]:
    """Return the number of entries of each quantity that an `extend` function may use."""
    return {name: value.numel() for name, value in _quantities(build(STEP), 1.0).items()}


@functools.lru_cache(maxsize=32)
def formulate(build: Builder, stages: int, default_step: bool, extension: str | None) -> Formulation:
    """Return the formulation for a horizon of `stages`, with the serialised `Extension.function` if there is one.

    With the default stage time, at most the default number of stages and no extension, the stage time is compiled in,
    which is faster. All other horizons share one general problem, and so one compiled solver. `default_step` says
    whether the stage time is the default, and `build` returns the policy's own problem for a stage time.
    """
    if default_step and stages <= STAGES and extension is None:
        problem = dataclasses.replace(build(STEP), stages=stages)
        return Formulation(problem, problem, False)
    step, scale, reward_factor, damping_factor = (SX.sym(name) for name in ("step", "scale", "reward", "damped"))
    problem = build(step)
    parameters, residuals, margins = SX(0, 1), [], SX(0, 1)
    if extension is not None:
        function = ca.Function.deserialize(extension)
        parameters = SX.sym("parameter", function.numel_in(function.n_in() - 1))
        *residuals, margins = function.call([*_quantities(problem, scale).values(), parameters])
    gains = SX.sym("gain", len(residuals))
    damping = SX(problem.damping)
    for entry in range(THRUSTS.stop, damping.numel() - 4):  # θ, v_θ and Δv_θ, if the problem has them
        damping[entry] *= damping_factor
    plain = dataclasses.replace(
        problem,
        stages=stages,
        parameters=ca.vertcat(problem.parameters, reward_factor, damping_factor, parameters),
        damping=damping,
        linear_cost=reward_factor * problem.linear_cost,
        constants=ca.vertcat(problem.constants, step, scale, gains),
        squares=[*problem.squares, *(Square(gains[index], each) for index, each in enumerate(residuals))],
    )
    return Formulation(
        plain, with_soft_limits(plain, [Limit(0.0, margin, None) for margin in margins.nonzeros()]), True
    )
