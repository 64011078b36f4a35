"""The option `estimator` in the model: two forces that the Kalman filter estimates and the paper's model lacks.

They are drag that grows with the rotors' speed, and a constant disturbance, which is mostly the wind. The estimated
mass, inertia and linear drag need no term of their own, because they replace the nominal values.
"""

from types import SimpleNamespace
from typing import Any

import casadi as ca
from casadi import SX

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import put, scale, vector
from ffmpcc_env.core.records import Record, field
from ffmpcc_env.core.schema import VELOCITY

from ..estimation.actuation import HOVER_THRUST
from ..estimation.estimator import EstimatorState
from ..estimation.motion_filter import DISTURBANCE, MIN_LOAD, rotor_drag_factor
from ..model import THRUSTS, quadrotor


class EstimatedForces(Record):
    """The constants that a problem needs for `corrected_quadrotor`."""

    rotor_drag: Array = field("N s/m", 3)  # the extra drag coefficients at twice the rotor speed of hovering
    disturbance: Array = field("m/s²", 3)  # in the world frame


def corrected_quadrotor(x: SX, thrust_rates: SX, vehicle: Any, forces: Any) -> SX:
    """Return the time derivative of the state, as `quadrotor` does, with the `EstimatedForces` added.

    `vehicle` and `forces` hold CasADi symbols for the fields of `VehicleConstants` and of `EstimatedForces`.
    """
    rotor_speed = ca.sqrt(ca.fmax(ca.sum1(x[THRUSTS]) * (1 / HOVER_THRUST), MIN_LOAD))  # relative to hovering
    drag = vehicle.drag + forces.rotor_drag * (rotor_speed - 1)
    derivative = quadrotor(x, thrust_rates, SimpleNamespace(**vars(vehicle) | {"drag": drag}))
    derivative[VELOCITY] += forces.disturbance
    return derivative


@subroutine
def set_estimated_forces(constants: EstimatedForces, estimates: EstimatorState, row: int) -> None:
    """Copy the forces from the Kalman filter of the drone `row` into the constants of its MPC problem."""
    nominal, motion = estimates.nominals[row], estimates.filters[row]
    factor = rotor_drag_factor(motion) * estimates.bodies[row].mass / nominal.mass
    put(constants.rotor_drag, 0, scale(vector(nominal.drag), factor))
    put(constants.disturbance, 0, vector(motion.mean, DISTURBANCE))
