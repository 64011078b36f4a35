"""A simple differentiable model of one control step, in the path frame.

Only the model's derivatives are used, because the environment gives the values. The thrust and the angular acceleration
follow their commands with first-order lags, drag is linear, and there is no yaw. Forces are divided by the mass.

The tensors are small, so the time goes into the number of operations. That is why fused ones are used:
`addcmul(a, b, c, value=k)` is a + k·b·c, `add(a, b, alpha=k)` is a + k·b, and `lerp(a, b, w)` is a + w·(b − a).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot

from ...learned.neural import commands
from ...learned.neural.inputs import OWN_COLUMNS
from ...learned.neural.memory import TAU_TIME_CONSTANT

PERIOD = 0.02  # s: the control period
HOVER_FORCE = torch.tensor([0.0, 0.0, 9.81])  # m/s²: what cancels gravity


class ModelParameters(NamedTuple):
    """What a step of the model depends on beside the state. Each has the shape (..., drones, 1)."""

    drag: Tensor  # 1/s, in every direction
    extra_axial_drag: Tensor  # 1/s, along the thrust axis in addition
    min_thrust: Tensor  # m/s²
    thrust_limit: Tensor  # m/s²
    inverse_square_rate: Tensor  # s²: of the top tilt rate
    thrust_response: Tensor  # the fraction of the way to its command that the thrust moves in one step
    torque_response: Tensor  # the same for the angular acceleration
    torque_mean: Tensor  # the fraction of that change which the angular acceleration has made, on average over the step
    rate_gain: Tensor  # 1/s: from the error of the tilt rate to the angular acceleration
    tau_acceleration_unit: Tensor  # m/s²: what an output of 1 from `pace` stands for


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the dot products along the last axis, which is kept with length 1."""
    product: Tensor = vecdot(a, b)
    return product[..., None]


def model_parameters(own: Tensor) -> ModelParameters:
    """Read the model's parameters from recorded `OwnInputs`."""

    def read(name: str) -> Tensor:
        return own[..., OWN_COLUMNS[name]]

    level_drag, axial_drag = read("drag").split(1, -1)
    # The length of a step, in time constants of each lag.
    motor_step, torque_step = (PERIOD / read(name).clamp(min=1e-3) for name in ("motor_lag", "torque_lag"))
    torque_response = 1 - torch.exp(-torque_step)
    inflow = _dot(read("velocity"), read("thrust_axis")).clamp(min=0)
    return ModelParameters(
        drag=level_drag,
        extra_axial_drag=axial_drag - level_drag,
        min_thrust=commands.MIN_THRUST + commands.INFLOW_FACTOR * axial_drag * inflow,
        thrust_limit=read("thrust_limit"),
        inverse_square_rate=(commands.MAX_RATE_FACTOR * read("max_rate")) ** -2,
        thrust_response=1 - torch.exp(-motor_step),
        torque_response=torque_response,
        torque_mean=1 / torque_response - 1 / torque_step,
        rate_gain=1 / read("rate_lag"),
        tau_acceleration_unit=commands.TAU_ACCELERATION_UNIT * read("max_acceleration"),
    )


def drag(parameters: ModelParameters, velocity: Tensor, axis: Tensor) -> Tensor:
    """Return the deceleration by drag (m/s²) of drones with this velocity and thrust axis."""
    return torch.addcmul(parameters.drag * velocity, parameters.extra_axial_drag * _dot(axis, velocity), axis)


def _thrust_and_tilt_rate(
    parameters: ModelParameters, outputs: Tensor, axis: Tensor, air: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the commanded thrust (m/s²) and tilt rate (rad/s) for the `pilot` network's outputs, as in `commands`.

    `axis` is the thrust axis, and `air` is the acceleration from drag and wind. Both are (drones, 3).
    """
    acceleration, extra_thrust = outputs.split([3, 1], 1)
    force = torch.add(HOVER_FORCE - air, acceleration, alpha=commands.ACCELERATION_UNIT)
    thrust = torch.add(_dot(force, axis), extra_thrust, alpha=commands.THRUST_UNIT)
    thrust = commands.smooth_max(thrust, parameters.min_thrust)
    turn = commands.TILT_GAIN * cross(axis, force)
    # One square root both normalises the force and saturates the rate.
    square = torch.addcmul(
        _dot(force, force) + commands.MIN_THRUST**2, _dot(turn, turn), parameters.inverse_square_rate
    )
    return -commands.smooth_max(-thrust, -parameters.thrust_limit), turn * square.rsqrt()


def step_drones(
    parameters: ModelParameters, motion: Tensor, thrust: Tensor, air: Tensor, outputs: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the next `motion` and `thrust`, by the trapezoidal rule.

    Args:
        parameters: of this step.
        motion: (drones, 5, 3): the position, velocity, thrust axis, tilt rate and tilt acceleration.
        thrust: (drones, 1), in m/s².
        air: (drones, 3): the acceleration from drag and wind.
        outputs: (drones, 4): those of the `pilot` network.
    """
    position, velocity, axis, rate, angular = motion.unbind(1)
    thrust_command, rate_command = _thrust_and_tilt_rate(parameters, outputs, axis, air)
    angular_command = parameters.rate_gain * (rate_command - torch.add(rate, angular, alpha=PERIOD / 2))
    next_angular = torch.lerp(angular, angular_command, parameters.torque_response)
    next_rate = torch.add(rate, torch.lerp(angular, next_angular, parameters.torque_mean), alpha=PERIOD)
    next_axis = torch.add(axis, cross(rate + next_rate, axis), alpha=PERIOD / 2)
    next_thrust = torch.lerp(thrust, thrust_command, parameters.thrust_response)
    acceleration = torch.addcmul(air - HOVER_FORCE, thrust + next_thrust, axis + next_axis, value=0.25)
    next_velocity = torch.add(velocity, acceleration, alpha=PERIOD)
    next_position = torch.add(position, velocity + next_velocity, alpha=PERIOD / 2)
    return torch.stack([next_position, next_velocity, next_axis, next_rate, next_angular], 1), next_thrust


# The reference point is a linear system with the row vector (τ, its speed, its acceleration) as its state.
_TAU_RESPONSE = 1 - math.exp(-PERIOD / TAU_TIME_CONSTANT)
_BY_ACCELERATION = torch.tensor([PERIOD**2 / 2, PERIOD, 1])  # the next state's derivative by the step's acceleration
_TRANSITION = torch.stack(
    [torch.tensor([1.0, 0, 0]), torch.tensor([PERIOD, 1, 0]), (1 - _TAU_RESPONSE) * _BY_ACCELERATION]
)


def step_reference(parameters: ModelParameters, reference: Tensor, outputs: Tensor) -> Tensor:
    """Return the next (drones, 3) τ, speed and acceleration of the reference points, given `pace`'s outputs."""
    from_command = outputs[:, :1] * (parameters.tau_acceleration_unit * _TAU_RESPONSE * _BY_ACCELERATION)
    return torch.addmm(from_command, reference, _TRANSITION)
