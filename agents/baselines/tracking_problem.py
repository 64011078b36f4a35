"""The optimal control problem of the baseline: track a trajectory in time, with the same model and limits."""

import casadi as ca
from casadi import SX

from ffmpcc_env.internal import POSITION, RATES, VELOCITY

from ..mpc.gains import TRACKING_GAINS
from ..mpc.layout import STAGES, STEP, THRUSTS, TRACKING_CONSTANTS, TRACKING_STAGE
from ..mpc.model import STATE_DAMPING, THRUST_RATE_DAMPING, quadrotor, runge_kutta, vehicle_limits
from ..solvers.problem import Problem, Square, symbols


def tracking_problem(step: SX | float = STEP) -> Problem:
    x, thrust_rates = SX.sym("x", THRUSTS.stop), SX.sym("u", 4)
    parameters, stage = symbols(TRACKING_STAGE)
    constants, given = symbols(TRACKING_CONSTANTS)
    gain = dict(zip(TRACKING_GAINS, ca.vertsplit(given.gains), strict=True))
    return Problem(
        stages=STAGES,
        state=x,
        input=thrust_rates,
        parameters=parameters,
        constants=constants,
        next_state=runge_kutta(lambda x: quadrotor(x, thrust_rates, given), x, step),
        squares=[
            Square(gain["position"], x[POSITION] - stage.position),
            Square(gain["velocity"], x[VELOCITY] - stage.velocity),
            Square(gain["body_rate"], x[RATES]),
            Square(gain["thrust_rate"], thrust_rates),
        ],
        linear_cost=SX(0),
        limits=vehicle_limits(x, thrust_rates, stage, given),
        damping=(*STATE_DAMPING, *THRUST_RATE_DAMPING),
    )
