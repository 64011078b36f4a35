"""The horizon, the augmented state, and the run-time parameters of the optimal control problems."""

from collections.abc import Callable
from typing import Any

import casadi as ca
from casadi import SX

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import Record, dtype_of, field
from ffmpcc_env.core.schema import ATTITUDE, GRAVITY, PLAN_POINTS, PLAN_STEP, RATES, STATE_SIZE, VELOCITY

from ..solvers.problem import Limit
from .estimation.actuation import HOVER_THRUST, LEAST_LOAD

# The default horizon is the plan that the radio carries. The gains are for stages of this length.
STAGES = PLAN_POINTS - 1
STEP = PLAN_STEP
PLAN_TIME = (PLAN_POINTS - 1) * PLAN_STEP

# The state: the 13 of the rigid body, then these. The tracking problem ends after the thrusts.
THRUSTS = slice(STATE_SIZE, STATE_SIZE + 4)
FIRST_THRUST, PROGRESS, PROGRESS_SPEED = THRUSTS.start, THRUSTS.stop, THRUSTS.stop + 1
# The input: progress acceleration, then the four thrust rates.
PROGRESS_ACCELERATION, THRUST_RATES = 0, slice(1, 5)


class Member(Record):
    """This drone, or a neighbour that it has heard."""

    id: int = field("drone")
    trust: float = field("1")
    progress: float = field("m")


MEMBER = dtype_of(Member)


class Model(Record):
    """The vehicle as the controller believes it to be, scaled to the benchmark's mass."""

    mass: float = field("kg")
    arm_length: float = field("m")
    inertia: Array = field("kg m²", 3)
    torque_coefficient: float = field("m")
    drag: Array = field("N s/m", 3)
    rotor_drag: Array = field("N s/m", 3)  # more, if the rotors turn twice as fast as in a hover
    disturbance: Array = field("m/s²", 3)  # in the world frame
    min_rotor_thrust: float = field("N")
    max_rotor_thrust: float = field("N")
    max_thrust_rate: float = field("N/s")


class StageLimits(Record):
    """The limits that change along the horizon."""

    max_rates: Array = field("rad/s", 3)
    min_collective_thrust: float = field("N")
    max_collective_thrust: float = field("N")


class TrackingStage(StageLimits):
    """The baseline's reference at one stage."""

    position: Array = field("m", 3)
    velocity: Array = field("m/s", 3)


TRACKING_STAGE = dtype_of(TrackingStage)


class TrackingConstants(Model):
    """The baseline's parameters for the whole horizon."""

    gains: Array = field("1 over each term's", 4)


TRACKING_CONSTANTS = dtype_of(TrackingConstants)


# The paper's quadrotor in CasADi: the rigid body and its four rotor thrusts.

# Levenberg-Marquardt terms on (p, q, v, ω, f) and on the thrust rates. The attitude's is large, because that is
# where the model is far from linear; the thrust rates' is small, because it would slow the answer to a disturbance.
STATE_DAMPING = (*[0.01] * 3, *[50.0] * 4, *[0.01] * 3, *[0.5] * 3, *[0.25] * 4)
THRUST_RATE_DAMPING = (0.0005,) * 4


def rotation(q: SX) -> SX:
    """R(q), from body to world, for a unit quaternion wxyz."""
    w, x, y, z = ca.vertsplit(q)
    return ca.blockcat(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def body_torque(f: SX, vehicle: Any) -> SX:
    lever = vehicle.arm_length / 2**0.5
    return ca.vertcat(
        lever * (f[0] - f[1] - f[2] + f[3]),
        lever * (-f[0] - f[1] + f[2] + f[3]),
        vehicle.torque_coefficient * (f[0] - f[1] + f[2] - f[3]),
    )


def quadrotor(x: SX, thrust_rates: SX, vehicle: Any) -> SX:
    """The derivative of (p, q, v, ω, f). `rotor_drag` and `disturbance` are the estimator's, and not the paper's."""
    q, v, rates, f = x[ATTITUDE], x[VELOCITY], x[RATES], x[THRUSTS]
    to_world, half = rotation(q), rates / 2
    drag = vehicle.drag + vehicle.rotor_drag * (ca.sqrt(ca.fmax(ca.sum1(f) * (1 / HOVER_THRUST), LEAST_LOAD)) - 1)
    force = ca.vertcat(0, 0, ca.sum1(f)) - drag * (to_world.T @ v)
    return ca.vertcat(
        v,
        ca.vertcat(-ca.dot(q[1:], half), q[0] * half + ca.cross(q[1:], half)),
        to_world @ (force * (1 / vehicle.mass)) + ca.vertcat(0, 0, -GRAVITY) + vehicle.disturbance,
        (1 / vehicle.inertia) * (body_torque(f, vehicle) - ca.cross(rates, vehicle.inertia * rates)),
        thrust_rates,
    )


def vehicle_limits(x: SX, thrust_rates: SX, stage: Any, vehicle: Any) -> list[Limit]:
    return [
        Limit(-stage.max_rates, x[RATES], stage.max_rates),
        Limit(vehicle.min_rotor_thrust, x[THRUSTS], vehicle.max_rotor_thrust),
        Limit(stage.min_collective_thrust, ca.sum1(x[THRUSTS]), stage.max_collective_thrust),
        Limit(-vehicle.max_thrust_rate, thrust_rates, vehicle.max_thrust_rate),
    ]


def runge_kutta(derivative: Callable[[SX], SX], x: SX, step: SX | float) -> SX:
    k1 = derivative(x)
    k2 = derivative(x + step / 2 * k1)
    k3 = derivative(x + step / 2 * k2)
    k4 = derivative(x + step * k3)
    return x + step / 6 * (k1 + 2 * (k2 + k3) + k4)
