"""A recorded rollout as a differentiable function of the networks' weights.

Every value is the one that was flown, with the environment's own physics, noise and radio, and the policy's own
estimator. Only the gradient comes from the model in `dynamics`. This is a straight-through estimator: each quantity is
its recorded value plus a *variation*, a tensor whose value is zero and whose gradient is the model's.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...learned.neural.encounters import TIME_OFFSET, error_persistence
from ...learned.neural.inputs import ENCOUNTER_COLUMNS, NEIGHBOUR_COLUMNS, OWN_COLUMNS
from ...learned.neural.memory import SLOPE_DAMPING
from ...learned.neural.networks import ERROR_COLUMNS
from . import dynamics
from .networks import Networks
from .rollout import Step

# The own inputs that make up the model's `motion`. The error serves as the position, since only its variation is used.
MOTION_FIELDS = ("position_error", "velocity", "thrust_axis", "tilt_rate", "tilt_acceleration")
VELOCITY, THRUST_AXIS = MOTION_FIELDS.index("velocity"), MOTION_FIELDS.index("thrust_axis")

DISCOUNT = 0.985  # the factor on the gradient for each step that it goes back in time

# Where a flight has gone wrong, the gradient can grow by ten orders of magnitude within a rollout. So at every step the
# gradient by each drone's state is clipped to this norm. A limit so low that near misses reach it makes training drift.
MAX_GRADIENT_NORM = 2500.0
# The weight of each entry of the state in that norm, in the order of `StateVariation`.
STATE_SCALES = torch.tensor([*3 * [0.1], *3 * [0.4], *3 * [2.0], *3 * [20.0], *3 * [400.0], 4.0, 0.1, 0.4, 4.0])

# `outputs @ YAW_DERIVATIVE` is the derivative of `pilot`'s outputs, seen in a fixed frame, by its own frame's heading.
YAW_DERIVATIVE = torch.zeros(4, 4)
YAW_DERIVATIVE[0, 1], YAW_DERIVATIVE[1, 0] = 1, -1


class StateVariation(NamedTuple):
    """The variation of the state that each drone carries from one step to the next, in the recorded path frame.

    A variation is a tensor of zeros that has the gradient of the quantity.
    """

    motion: Tensor  # (drones, 5, 3), in the order of `MOTION_FIELDS`
    thrust: Tensor  # (drones, 1)
    reference: Tensor  # (drones, 3): τ, its speed and its acceleration

    @classmethod
    def from_rows(cls, rows: Tensor) -> "StateVariation":
        """Split a (drones, 19) tensor into the fields."""
        motion, thrust, reference = rows.split([15, 1, 3], 1)
        return cls(motion.unflatten(1, (5, 3)), thrust, reference)


class Replay(NamedTuple):
    """The recorded values of a rollout, with gradients by the weights."""

    own: Tensor  # (steps, drones, columns) `OwnInputs`
    tau: Tensor  # (steps, drones)
    encounters: Tensor  # (encounters of all the steps, columns) `EncounterInputs`
    planner_inputs: Tensor  # (steps, drones, inputs), without a gradient


def variation(tensor: Tensor) -> Tensor:
    """Return zeros that have the gradient of `tensor`."""
    return tensor - tensor.detach()


def _clip_by_team(team_start: Tensor, max_norm: float, gradient: Tensor) -> Tensor:
    """Scale down the (drones, 19) gradient of each team in which any drone's exceeds `max_norm`.

    The whole team gets one factor. Otherwise the large terms that cancel between its drones would no longer do so.
    `team_start` has, for each drone, the index of the first drone in its team.
    """
    norms = torch.linalg.vector_norm(gradient * STATE_SCALES, dim=1)
    team_norms = torch.full_like(norms, max_norm).scatter_reduce(0, team_start, norms, "amax")
    return gradient * (max_norm / team_norms[team_start, None])


def _frame_rotations(before: Tensor, after: Tensor) -> Tensor:
    """Return the (..., 3, 3) matrices that take row vectors from the path frame `before` to the path frame `after`.

    Each frame is given by its x axis, as a (..., 2) cosine and sine.
    """
    cosine = (before * after).sum(-1)
    sine, zero = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0], torch.zeros_like(cosine)
    return torch.stack([cosine, -sine, zero, sine, cosine, zero, zero, zero, zero + 1], -1).view(*zero.shape, 3, 3)


def _own_variation(
    step: Step, state: StateVariation, parameters: dynamics.ModelParameters
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the variation of the own inputs, that of the path frame's heading, and the acceleration from the air.

    The last is the recorded value plus its variation, in the recorded path frame.
    """
    velocity = step.own[:, OWN_COLUMNS["velocity"]] + state.motion[:, VELOCITY]
    axis = step.own[:, OWN_COLUMNS["thrust_axis"]] + state.motion[:, THRUST_AXIS]
    drag, thrust = dynamics.drag(parameters, velocity, axis), step.own[:, OWN_COLUMNS["thrust"]] + state.thrust
    accelerations = variation(torch.cat([-drag, thrust * axis - drag], 1))  # from the air alone, and in total
    # The fields of `OwnInputs` up to `thrust`. At a fixed reference point, the velocity error varies as the velocity.
    direct = torch.cat([state.motion.flatten(1), state.motion[:, VELOCITY], accelerations, state.thrust], 1)
    direct = pad(direct, (0, step.reference_jacobian.shape[2] - direct.shape[1]))
    through_reference = (state.reference[..., None] * step.reference_jacobian).sum(1)
    own, heading = (direct + through_reference).split([step.own.shape[1], 1], 1)
    return own, heading, step.own[:, OWN_COLUMNS["air_acceleration"]] + accelerations[:, :3]


def _messages(step: Step, errors: Tensor) -> Tensor:
    """Return the recorded `NeighbourInputs` plus their variation.

    `errors` is the (drones, 2, 4) variation of each drone's (position error, τ) and of (velocity error, speed of τ).
    A sender's plan is assumed to come true, so the gradient ignores the radio's delay.
    """
    receiver, slopes = errors.index_select(0, step.receivers), step.messages[:, None, NEIGHBOUR_COLUMNS["slope"]]
    relative, tau_difference = (errors.index_select(0, step.senders) - receiver).split([3, 1], 2)
    relative = torch.addcmul(relative, slopes, tau_difference)  # the sender's errors are taken at the receiver's τ
    inverse_slopes = slopes / (slopes.square().sum(-1, keepdim=True) + SLOPE_DAMPING)
    leads = torch.linalg.vecdot(relative + receiver[..., :3], inverse_slopes)
    varying = torch.cat([leads, relative.flatten(1)], 1)  # the fields before `slope`
    return step.messages + pad(varying, (0, step.messages.shape[1] - varying.shape[1]))


def _encounter_jacobians(encounters: Tensor) -> Tensor:
    """Return the (encounters, 11, columns) derivatives of `EncounterInputs` by the drone's state.

    The 11 variables are the position error, τ, the velocity error, the speed of τ, and the thrust axis.
    """
    position, tau, velocity, tau_speed, axis = slice(0, 3), 3, slice(4, 7), 7, slice(8, 11)
    column = {name: at.start for name, at in ENCOUNTER_COLUMNS.items()}
    normal, time, speed, urgency = (
        encounters[:, ENCOUNTER_COLUMNS[name]] for name in ("normal", "time", "speed", "urgency")
    )
    position_factor, velocity_factor = error_persistence(time)
    jacobians = torch.zeros(len(encounters), 11, encounters.shape[1])
    jacobians[:, position, column["gap"]] = position_factor * normal
    jacobians[:, velocity, column["gap"]] = velocity_factor * normal
    jacobians[:, tau, column["time"]] = (-(time > 0).float() / speed)[:, 0]
    jacobians[:, tau_speed, column["time"]] = (-time / speed)[:, 0]
    jacobians[:, velocity, column["normal_velocity"]] = normal
    jacobians[:, axis, column["normal_tilt"]] = normal
    jacobians[:, tau_speed, column["speed"]] = 1
    # The imminence and the urgency are functions of the gap and the time.
    of_gap, of_time, time_left = jacobians[..., column["gap"]], jacobians[..., column["time"]], time + TIME_OFFSET
    jacobians[..., column["imminence"]] = -of_time * TIME_OFFSET / time_left**2
    jacobians[..., column["urgency"]] = -of_gap * (urgency > 0) / time_left**2 - of_time * 2 * urgency / time_left
    return jacobians


def replay(networks: Networks, steps: Sequence[Step]) -> Replay:
    """Run the networks again on what they read in flight, and carry each step's effect on to the next by the model."""
    recorded, directions = torch.stack([step.own for step in steps]), torch.stack([step.direction for step in steps])
    motions = torch.stack([recorded[..., OWN_COLUMNS[name]] for name in MOTION_FIELDS], 2)
    all_parameters = dynamics.model_parameters(recorded)
    to_next_frame = _frame_rotations(directions, directions.roll(-1, 0))
    # No gradient passes into a step that starts a new flight, or in which the reference point was pulled back.
    discounts = DISCOUNT * ~torch.stack([step.started | step.pulled_back for step in steps]).roll(-1, 0)[..., None]
    jacobians = _encounter_jacobians(torch.cat([step.encounters for step in steps]))
    jacobians_by_step = jacobians.split([len(step.encounters) for step in steps])
    max_norm = MAX_GRADIENT_NORM / recorded.shape[:2].numel()  # the loss is a mean over steps and drones

    state, results = StateVariation.from_rows(torch.zeros(recorded.shape[1], len(STATE_SCALES))), []
    for time, step in enumerate(steps):
        # From the state to the networks' inputs and outputs.
        parameters = dynamics.ModelParameters(*(each[time] for each in all_parameters))
        own_variation, heading, air = _own_variation(step, state, parameters)
        errors = torch.cat([own_variation[:, ERROR_COLUMNS].unflatten(1, (2, 3)), state.reference[:, :2, None]], 2)
        variables = torch.cat([errors.flatten(1), state.motion[:, THRUST_AXIS]], 1)
        variables = variables.index_select(0, step.encounter_drones)
        own = step.own + own_variation
        encounters = step.encounters + (variables[..., None] * jacobians_by_step[time]).sum(1)
        pace, pilot, planner_inputs = networks(step, own, _messages(step, errors), encounters)
        results.append(Replay(own, step.tau + state.reference[:, 0], encounters, planner_inputs))

        # From the outputs to the next state.
        pilot = torch.addcmul(pilot, heading, pilot.detach() @ YAW_DERIVATIVE)
        motion, thrust = motions[time] + state.motion, own[:, OWN_COLUMNS["thrust"]]
        motion, thrust = dynamics.step_drones(parameters, motion, thrust, air, pilot)
        motion = (motion @ to_next_frame[time]).flatten(1)
        reference = dynamics.step_reference(parameters, state.reference, pace)
        rows = variation(torch.cat([motion, thrust, reference], 1)) * discounts[time]
        rows.register_hook(functools.partial(_clip_by_team, step.team_start, max_norm))
        state = StateVariation.from_rows(rows)
    owns, taus, all_encounters, inputs = zip(*results, strict=True)
    return Replay(torch.stack(owns), torch.stack(taus), torch.cat(all_encounters), torch.stack(inputs))
