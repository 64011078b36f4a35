"""A simple model of one step, in the path's frame. Only its derivatives are used: the environment gives the values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot

from ...learned.neural import commands
from ...learned.neural.memory import PACE_LAG
from ...learned.neural.networks import OWN

PERIOD = 0.02  # seconds
UP = torch.tensor([0.0, 0.0, 9.81])  # m/s²: what holds a drone up


class Vehicles(NamedTuple):
    """What a step depends on beside the state, as (..., drones, 1) columns."""

    level_drag: Tensor  # 1/s
    axial_drag: Tensor  # 1/s, beyond that
    least_thrust: Tensor  # m/s²
    thrust_limit: Tensor  # m/s²
    rate_limit: Tensor  # s²: the inverse square of the top rate
    thrust_answer: Tensor  # the part of the way to its command that the thrust goes in a step
    loop_answer: Tensor  # the same for the angular acceleration
    loop_mean: Tensor  # and the part of that change which it has made, as a mean over the step
    loop_gain: Tensor  # 1/s
    pace_unit: Tensor  # m/s²


def vehicles_of(own: Tensor) -> Vehicles:
    level, axial = own[..., OWN["drag"]].split(1, -1)
    motor, loop = (PERIOD / own[..., OWN[name]].clamp(min=1e-3) for name in ("motor_lag", "loop_lag"))
    answer = 1 - torch.exp(-loop)
    inflow = _dot(own[..., OWN["velocity"]], own[..., OWN["axis"]]).clamp(min=0)
    return Vehicles(
        *(level, axial - level, commands.LEAST_THRUST + commands.INFLOW * axial * inflow),
        *(own[..., OWN["thrust_limit"]], (commands.TOP_RATE * own[..., OWN["max_rate"]]) ** -2),
        *(1 - torch.exp(-motor), answer, 1 / answer - 1 / loop, 1 / own[..., OWN["loop_time"]]),
        commands.PACE_UNIT * own[..., OWN["spare"]],
    )


def _dot(a: Tensor, b: Tensor) -> Tensor:
    product: Tensor = vecdot(a, b)
    return product[..., None]


def drag(vehicles: Vehicles, velocity: Tensor, axis: Tensor) -> Tensor:
    return torch.addcmul(vehicles.level_drag * velocity, vehicles.axial_drag * _dot(axis, velocity), axis)


def command(vehicles: Vehicles, outputs: Tensor, axis: Tensor, air: Tensor) -> tuple[Tensor, Tensor]:
    """The thrust and the angular velocity that the policy makes of `pilot`'s outputs."""
    wanted, more = outputs.split([3, 1], 1)
    force = torch.add(UP - air, wanted, alpha=commands.ACCELERATION_UNIT)
    thrust = commands.softly_above(
        torch.add(_dot(force, axis), more, alpha=commands.THRUST_UNIT), vehicles.least_thrust
    )
    across = commands.TILT_GAIN * cross(axis, force)
    square = torch.addcmul(_dot(force, force) + commands.LEAST_THRUST**2, _dot(across, across), vehicles.rate_limit)
    return -commands.softly_above(-thrust, -vehicles.thrust_limit), across * square.rsqrt()


def advance(vehicles: Vehicles, vectors: Tensor, thrust: Tensor, air: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The next `vectors` and thrust. The vectors are (drones, 5, 3): position, velocity, axis, tilting and turning."""
    position, velocity, axis, tilting, turning = vectors.unbind(1)
    wanted_thrust, wanted_tilting = command(vehicles, outputs, axis, air)
    wanted_turning = vehicles.loop_gain * (wanted_tilting - torch.add(tilting, turning, alpha=PERIOD / 2))
    next_turning = torch.lerp(turning, wanted_turning, vehicles.loop_answer)
    next_tilting = torch.add(tilting, torch.lerp(turning, next_turning, vehicles.loop_mean), alpha=PERIOD)
    next_axis = torch.add(axis, cross(tilting + next_tilting, axis), alpha=PERIOD / 2)
    next_thrust = torch.lerp(thrust, wanted_thrust, vehicles.thrust_answer)
    acceleration = torch.addcmul(air - UP, thrust + next_thrust, axis + next_axis, value=0.25)
    next_velocity = torch.add(velocity, acceleration, alpha=PERIOD)
    next_position = torch.add(position, velocity + next_velocity, alpha=PERIOD / 2)
    return torch.stack([next_position, next_velocity, next_axis, next_tilting, next_turning], 1), next_thrust


_ANSWER = 1 - math.exp(-PERIOD / PACE_LAG)
_CHANGE = torch.tensor([PERIOD**2 / 2, PERIOD, 1])  # of τ, its speed and its acceleration, by the step's acceleration
_CARRY = torch.stack([torch.tensor([1.0, 0, 0]), torch.tensor([PERIOD, 1, 0]), (1 - _ANSWER) * _CHANGE])


def advance_pace(vehicles: Vehicles, pace: Tensor, outputs: Tensor) -> Tensor:
    """The next (drones, 3) τ, speed and acceleration of the point that each drone follows."""
    return torch.addmm(outputs[:, :1] * (vehicles.pace_unit * _ANSWER * _CHANGE), pace, _CARRY)
