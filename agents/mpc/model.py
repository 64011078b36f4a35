"""The paper's quadrotor model in CasADi: its state and input, its dynamics and its limits.

Positions and velocities are in the world frame, body rates are in the body frame, and quaternions are wxyz, from body
to world. The functions here take `vehicle` and `stage` as CasADi symbols with the fields of the two records below.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
from casadi import SX

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import Record, field
from ffmpcc_env.core.schema import ATTITUDE, GRAVITY, PLAN_POINTS, PLAN_STEP, RATES, STATE_SIZE, VELOCITY

from ..solvers.problem import Limit

# The default horizon matches the plan that the radio carries.
STAGES = PLAN_POINTS - 1  # the paper's N
STEP = PLAN_STEP  # s, the paper's Δt. The gains are for stages of this length.
PLAN_TIME = (PLAN_POINTS - 1) * PLAN_STEP  # s, the duration of a broadcast plan

# The state (equation 6) is x = (p, q, v, ω, f, θ, v_θ). Its first 13 entries are the environment's state.
THRUSTS = slice(STATE_SIZE, STATE_SIZE + 4)  # f: the four rotor thrusts (N)
FIRST_THRUST = THRUSTS.start
PROGRESS = THRUSTS.stop  # θ: the arc length along the drone's lane (m)
PROGRESS_SPEED = PROGRESS + 1  # v_θ (m/s)

# The input (equation 7) is u = (Δv_θ, Δf).
PROGRESS_ACCELERATION = 0  # Δv_θ (m/s²)
THRUST_RATES = slice(1, 5)  # Δf (N/s)

# Levenberg-Marquardt damping of (p, q, v, ω, f) and of the thrust rates. It is large for the attitude, in which the
# model is far from linear. It is small for the thrust rates, where it would slow the response to a disturbance.
STATE_DAMPING = (*[0.01] * 3, *[50.0] * 4, *[0.01] * 3, *[0.5] * 3, *[0.25] * 4)
THRUST_RATE_DAMPING = (0.0005,) * 4


class VehicleConstants(Record):
    """The vehicle's parameters in the controller's model, with its mass and forces scaled to the default vehicle's."""

    mass: float = field("kg")  # m
    arm_length: float = field("m")  # l
    inertia: Array = field("kg m²", 3)  # the diagonal of J
    torque_coefficient: float = field("m")  # κ
    drag: Array = field("N s/m", 3)  # k_v, in the body frame
    min_rotor_thrust: float = field("N")
    max_rotor_thrust: float = field("N")
    max_thrust_rate: float = field("N/s")


class StageLimits(Record):
    """The vehicle's limits that may differ from stage to stage."""

    max_rates: Array = field("rad/s", 3)
    min_collective_thrust: float = field("N")
    max_collective_thrust: float = field("N")


def rotation(q: SX) -> SX:
    """Return R(q), the rotation matrix from the body frame to the world frame, for a unit quaternion."""
    w, x, y, z = ca.vertsplit(q)
    return ca.blockcat(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def body_torque(f: SX, vehicle: Any) -> SX:
    """Return the torque (N m, body frame) of the four rotor thrusts `f`: equation 2."""
    lever = vehicle.arm_length / 2**0.5
    return ca.vertcat(
        lever * (f[0] - f[1] - f[2] + f[3]),
        lever * (-f[0] - f[1] + f[2] + f[3]),
        vehicle.torque_coefficient * (f[0] - f[1] + f[2] - f[3]),
    )


def quadrotor(x: SX, thrust_rates: SX, vehicle: Any) -> SX:
    """Return the time derivative of (p, q, v, ω, f): equation 1, and the first line of equation 8."""
    q, v, rates, f = x[ATTITUDE], x[VELOCITY], x[RATES], x[THRUSTS]
    to_world, half_rates = rotation(q), rates / 2
    force = ca.vertcat(0, 0, ca.sum1(f)) - vehicle.drag * (to_world.T @ v)  # f_T + f_D, in the body frame
    return ca.vertcat(
        v,
        ca.vertcat(-ca.dot(q[1:], half_rates), q[0] * half_rates + ca.cross(q[1:], half_rates)),
        to_world @ (force * (1 / vehicle.mass)) + ca.vertcat(0, 0, -GRAVITY),
        (1 / vehicle.inertia) * (body_torque(f, vehicle) - ca.cross(rates, vehicle.inertia * rates)),
        thrust_rates,
    )


def vehicle_limits(x: SX, thrust_rates: SX, stage: Any, vehicle: Any) -> list[Limit]:
    """Return the constraints on the body rates, the thrusts and the thrust rates.

    `stage` and `vehicle` hold CasADi symbols for the fields of `StageLimits` and of `VehicleConstants`.
    """
    return [
        Limit(-stage.max_rates, x[RATES], stage.max_rates),  # (9d)
        Limit(vehicle.min_rotor_thrust, x[THRUSTS], vehicle.max_rotor_thrust),  # (9e)
        Limit(stage.min_collective_thrust, ca.sum1(x[THRUSTS]), stage.max_collective_thrust),  # the paper's 48 N cap
        Limit(-vehicle.max_thrust_rate, thrust_rates, vehicle.max_thrust_rate),  # (9h)
    ]


def runge_kutta(derivative: Callable[[SX], SX], x: SX, step: SX | float) -> SX:
    """Return the state `step` seconds after `x`, by one step of the classical fourth-order Runge-Kutta method.

    `derivative` maps a state to its time derivative.
    """
    k1 = derivative(x)
    k2 = derivative(x + step / 2 * k1)
    k3 = derivative(x + step / 2 * k2)
    k4 = derivative(x + step * k3)
    return x + step / 6 * (k1 + 2 * (k2 + k3) + k4)
