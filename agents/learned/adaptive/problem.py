"""FF-MPCC's problem with gains for each stage. They are parameters, so every solver takes them."""

import dataclasses

import casadi as ca
from casadi import SX

from ffmpcc_env.internal import Array, dtype_of, field

from ...mpc.contouring_problem import contouring_problem
from ...mpc.gains import CONTOURING_GAINS
from ...mpc.layout import STEP, ContouringStage
from ...solvers.problem import Problem, Square

GAINS = len(CONTOURING_GAINS)


class ScaledStage(ContouringStage):
    """FF-MPCC's parameters at one stage, and a factor on each gain."""

    factors: Array = field("1", GAINS)


SCALED_STAGE = dtype_of(ScaledStage)


def scaled_problem(step: SX | float = STEP) -> Problem:
    plain, factors = contouring_problem(step), SX.sym("factors", GAINS)
    gains = ca.vertcat(*(each for each in plain.constants.nonzeros() if each.name().startswith("gains_")))

    def scaled(term: SX | float) -> SX:
        return ca.substitute(SX(term), gains, gains * factors)

    return dataclasses.replace(
        plain,
        parameters=ca.vertcat(plain.parameters, factors),
        squares=[Square(scaled(weight), residual) for weight, residual in plain.squares],
        linear_cost=scaled(plain.linear_cost),
    )
