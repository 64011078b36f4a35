"""The optimal control problem of FF-MPCC, written once for every solver."""

import casadi as ca
from casadi import SX

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import dtype_of, field
from ffmpcc_env.core.schema import POSITION, RATES

from ...solvers.problem import Limit, Problem, Square, record_symbols
from ..gains import CONTOURING_GAINS
from ..model import (
    PROGRESS,
    PROGRESS_ACCELERATION,
    PROGRESS_SPEED,
    STAGES,
    STATE_DAMPING,
    STEP,
    THRUST_RATE_DAMPING,
    THRUST_RATES,
    Model,
    StageLimits,
    quadrotor,
    runge_kutta,
    vehicle_limits,
)

PROGRESS_DAMPING = (0.9, 0.01, 0.01)  # on θ, where the lane is linearised, and on its speed and acceleration


def split_error(error: SX, tangent: SX) -> tuple[SX, SX]:
    """Split a position error into lag (along the unit tangent) and contour (across it), in metres."""
    lag = ca.dot(tangent, error)
    return lag, error - lag * tangent


def full_problem(step: SX | float = STEP) -> Problem:
    x, u = SX.sym("x", PROGRESS_SPEED + 1), SX.sym("u", THRUST_RATES.stop)
    parameters, stage = record_symbols(FULL_STAGE)
    constants, given = record_symbols(FULL_CONSTANTS)
    gain = dict(zip(CONTOURING_GAINS, ca.vertsplit(given.gains), strict=True))

    def derivative(x: SX) -> SX:
        return ca.vertcat(quadrotor(x, u[THRUST_RATES], given), x[PROGRESS_SPEED], u[PROGRESS_ACCELERATION])

    # The lane, linearised at the progress that the last plan predicts for this stage.
    reference = stage.point + stage.tangent * (x[PROGRESS] - stage.progress)
    lag, contour = split_error(x[POSITION] - reference, stage.tangent)
    # How far the drone is on the wrong side of the planes that keep it from its nearest neighbours and obstacles.
    intrusion = ca.fmax(0, stage.clear_offsets - ca.reshape(stage.clear_normals, 3, PLANES).T @ x[POSITION])

    return Problem(
        stages=STAGES,
        state=x,
        input=u,
        parameters=parameters,
        constants=constants,
        next_state=runge_kutta(derivative, x, step),
        squares=[
            Square(gain["lag"], lag),
            Square(gain["contour"], contour),
            Square(gain["formation"] * stage.formation_share, x[POSITION] - stage.target),
            Square(gain["body_rate"] * (1 + given.extra_body_rate), x[RATES]),
            Square(gain["progress_acceleration"], u[PROGRESS_ACCELERATION]),
            Square(gain["thrust_rate"], u[THRUST_RATES]),
            Square(given.collision_weight, intrusion),
        ],
        linear_cost=-gain["progress"] * x[PROGRESS_SPEED],
        limits=[
            *vehicle_limits(x, u[THRUST_RATES], stage, given),
            Limit(0.0, x[PROGRESS_SPEED], stage.max_progress_speed),
            Limit(-given.max_progress_acceleration, u[PROGRESS_ACCELERATION], given.max_progress_acceleration),
            Limit(None, x[PROGRESS], given.max_progress),
        ],
        damping=(*STATE_DAMPING, *PROGRESS_DAMPING, *THRUST_RATE_DAMPING),
        quantities={
            "progress": x[PROGRESS],
            "progress_speed": x[PROGRESS_SPEED],
            "progress_acceleration": u[PROGRESS_ACCELERATION],
            "lag_error": lag,
            "contour_error": contour,
        },
    )


AVOIDED = 2  # neighbours kept clear of at each stage


PLANES = AVOIDED + 2  # and obstacles


class FullStage(StageLimits):
    """FF-MPCC's parameters at one stage."""

    point: Array = field("m", 3)  # of the lane, where it is linearised
    tangent: Array = field("1", 3)
    progress: float = field("m")  # at that point
    target: Array = field("m", 3)  # the paper's λ
    formation_share: float = field("1")  # of the formation gain
    max_progress_speed: float = field("m/s")
    clear_normals: Array = field("1", 3 * PLANES)  # of the planes that keep it from its neighbours, then from obstacles
    clear_offsets: Array = field("m", PLANES)


FULL_STAGE = dtype_of(FullStage)


class FullConstants(Model):
    """FF-MPCC's parameters for the whole horizon."""

    gains: Array = field("1 over each term's", 7)
    collision_weight: float = field("1/m²")
    max_progress: float = field("m")
    max_progress_acceleration: float = field("m/s²")
    extra_body_rate: float = field("1")  # times the gain, added to it for a vehicle that turns slowly


FULL_CONSTANTS = dtype_of(FullConstants)
