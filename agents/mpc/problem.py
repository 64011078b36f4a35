"""The optimal control problem of FF-MPCC (equations 3 to 9), written once in CasADi for every solver.

The course and the neighbours enter only through run-time parameters, which `controller.py` fills in at each step. So
one compiled solver serves every course and every team.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
from casadi import SX

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import dtype_of, field
from ffmpcc_env.core.schema import POSITION, RATES

from ..solvers.problem import Limit, Problem, Square, record_symbols
from .gains import CONTOURING_GAINS
from .model import (
    PROGRESS,
    PROGRESS_ACCELERATION,
    PROGRESS_SPEED,
    STAGES,
    STATE_DAMPING,
    STEP,
    THRUST_RATE_DAMPING,
    THRUST_RATES,
    StageLimits,
    VehicleConstants,
    quadrotor,
    runge_kutta,
    vehicle_limits,
)

# Levenberg-Marquardt damping of θ, v_θ and Δv_θ. It is largest for θ, because the lane is linearised in θ.
PROGRESS_DAMPING = (0.9, 0.01, 0.01)


class ContouringStage(StageLimits):
    """The parameters of the problem at one stage. Vectors are in the world frame."""

    point: Array = field("m", 3)  # p_r(θ): the point of the lane at `progress`
    tangent: Array = field("1", 3)  # t(θ): the unit tangent there
    progress: float = field("m")  # the θ at which the lane is linearised
    target: Array = field("m", 3)  # λ: the formation target
    formation_share: float = field("1")  # a factor on the formation gain, which is 0 where there is no target
    max_progress_speed: float = field("m/s")


class ContouringConstants(VehicleConstants):
    """The parameters of the problem that hold for the whole horizon."""

    gains: Array = field("1 over each term's", len(CONTOURING_GAINS))  # in the order of `CONTOURING_GAINS`
    max_progress: float = field("m")
    max_progress_acceleration: float = field("m/s²")


CONTOURING_STAGE, CONTOURING_CONSTANTS = dtype_of(ContouringStage), dtype_of(ContouringConstants)


def split_error(error: SX, tangent: SX) -> tuple[SX, SX]:
    """Split a position error into lag (along the unit tangent) and contour (across it), in metres: equations 3, 4."""
    lag = ca.dot(tangent, error)
    return lag, error - lag * tangent


def contouring_problem(step: SX | float = STEP, dynamics: Callable[[SX, SX, Any], SX] = quadrotor) -> Problem:
    """Return the problem of equation 9, with stages of `step` seconds. Every `Problem` fixes its first state (9b).

    `dynamics` maps the state, the thrust rates and the constants to the time derivative of (p, q, v, ω, f).
    """
    x, u = SX.sym("x", PROGRESS_SPEED + 1), SX.sym("u", THRUST_RATES.stop)  # (6), (7)
    stage_symbols, stage = record_symbols(CONTOURING_STAGE)
    constant_symbols, constants = record_symbols(CONTOURING_CONSTANTS)
    gain = dict(zip(CONTOURING_GAINS, ca.vertsplit(constants.gains), strict=True))

    def derivative(x: SX) -> SX:  # (1), (8)
        return ca.vertcat(dynamics(x, u[THRUST_RATES], constants), x[PROGRESS_SPEED], u[PROGRESS_ACCELERATION])

    # p_r(θ), linearised at the progress that the last plan predicts for this stage.
    reference = stage.point + stage.tangent * (x[PROGRESS] - stage.progress)
    lag_error, contour_error = split_error(x[POSITION] - reference, stage.tangent)  # (3), (4)
    formation_error = x[POSITION] - stage.target  # (5)
    max_acceleration = constants.max_progress_acceleration

    return Problem(
        stages=STAGES,
        state=x,
        input=u,
        parameters=stage_symbols,
        constants=constant_symbols,
        squares=[  # six of the seven terms of (9a), each as weight × ‖residual‖²
            Square(gain["lag"], lag_error),  # Q_l
            Square(gain["contour"], contour_error),  # Q_c
            Square(gain["formation"] * stage.formation_share, formation_error),  # Q_f
            Square(gain["body_rate"], x[RATES]),  # Q_ω
            Square(gain["progress_acceleration"], u[PROGRESS_ACCELERATION]),  # R_Δv
            Square(gain["thrust_rate"], u[THRUST_RATES]),  # R_Δf
        ],
        linear_cost=-gain["progress"] * x[PROGRESS_SPEED],  # the seventh term, -μ v_θ
        next_state=runge_kutta(derivative, x, step),  # (9c)
        limits=[
            *vehicle_limits(x, u[THRUST_RATES], stage, constants),  # (9d), (9e), (9h)
            Limit(0.0, x[PROGRESS_SPEED], stage.max_progress_speed),  # (9f)
            Limit(-max_acceleration, u[PROGRESS_ACCELERATION], max_acceleration),  # (9g)
            Limit(None, x[PROGRESS], constants.max_progress),  # the end of the lane
        ],
        damping=(*STATE_DAMPING, *PROGRESS_DAMPING, *THRUST_RATE_DAMPING),
        quantities={  # for a user's own cost terms and limits
            "progress": x[PROGRESS],
            "progress_speed": x[PROGRESS_SPEED],
            "progress_acceleration": u[PROGRESS_ACCELERATION],
            "lag_error": lag_error,
            "contour_error": contour_error,
        },
    )
