"""The paper's problem with the terms that our additions need. A term has no effect while its parameters are 0."""

import dataclasses
import functools
from typing import Any

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import dtype_of, field
from ffmpcc_env.core.schema import POSITION, RATES

from ...solvers.problem import Problem, Square, record_symbols
from ..model import STEP
from ..problem import CONTOURING_CONSTANTS, CONTOURING_STAGE, ContouringConstants, ContouringStage, contouring_problem
from .estimated_forces import EstimatedForces, corrected_quadrotor

NEIGHBOUR_PLANES = 2  # separating planes at each stage, for the nearest neighbours
PLANES = NEIGHBOUR_PLANES + 2  # in all: two more are for the nearest obstacles


class FullStage(ContouringStage):
    """The paper's parameters at one stage, and the separating planes. A position p is clear if normalᵀ p ≥ offset."""

    plane_normals: Array = field("1", 3 * PLANES)  # in the world frame, the neighbours' first
    plane_offsets: Array = field("m", PLANES)


class FullConstants(EstimatedForces, ContouringConstants):
    """The paper's parameters for the whole horizon, followed by those of the additions."""

    collision_weight: float = field("1/m²")  # on the squared distance by which a position crosses a plane
    extra_body_rate: float = field("1")  # the `body_rate` gain is multiplied by 1 plus this


FULL_STAGE, FULL_CONSTANTS = dtype_of(FullStage), dtype_of(FullConstants)


def full_problem(step: SX | float = STEP) -> Problem:
    """Return the paper's problem with the estimated forces, a factor on the body-rate gain and a collision penalty."""
    stage_symbols, stage = _added_symbols(FULL_STAGE, CONTOURING_STAGE)
    constant_symbols, constants = _added_symbols(FULL_CONSTANTS, CONTOURING_CONSTANTS)
    paper = contouring_problem(step, functools.partial(corrected_quadrotor, forces=constants))
    position, rates = paper.state[POSITION], paper.state[RATES]

    squares = [
        Square(weight * (1 + constants.extra_body_rate) if ca.depends_on(residual, rates) else weight, residual)
        for weight, residual in paper.squares
    ]
    intrusion = ca.fmax(0, stage.plane_offsets - ca.reshape(stage.plane_normals, 3, PLANES).T @ position)
    return dataclasses.replace(
        paper,
        parameters=ca.vertcat(paper.parameters, stage_symbols),
        constants=ca.vertcat(paper.constants, constant_symbols),
        squares=[*squares, Square(constants.collision_weight, intrusion)],
    )


def _added_symbols(layout: np.dtype[np.void], base: np.dtype[np.void]) -> tuple[SX, Any]:
    """Return symbols for the fields that `layout` has after those of `base`: as one vector, and by name."""
    return record_symbols(np.dtype([(name, layout[name]) for name in (layout.names or ())[len(base.names or ()) :]]))
