"""A stretch of recorded flights as a function of the weights.

Every value is the one that was flown, with the environment's own physics, noise and radio and the policy's own
estimator. Only the gradient comes from a model. So each quantity here is a recorded value plus a `change`: a tensor of
zeros that knows how it would vary with the weights.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...learned.neural.encounters import REACTION, carried
from ...learned.neural.inputs import NEIGHBOUR_INPUTS, THREAT_INPUTS, columns
from ...learned.neural.memory import SHORT_LANE
from ...learned.neural.networks import ERRORS, OWN
from . import dynamics
from .networks import Networks
from .rollout import Step

MESSAGE, THREAT = columns(NEIGHBOUR_INPUTS), columns(THREAT_INPUTS)
MOTION = ("offset", "velocity", "axis", "tilting", "turning")  # the model's vectors; any position serves it
DISCOUNT = 0.985  # of the gradient, for each step that it goes back
# The norm of a drone's gradient by its state, beyond which its whole team's is shortened. Where a flight has gone wrong
# the gradient can grow by ten orders within a stretch. A limit that near misses reach makes the training drift.
STEEPEST = 2500.0
WEIGHTS = torch.tensor([*3 * [0.1], *3 * [0.4], *3 * [2.0], *3 * [20.0], *3 * [400.0], 4.0, 0.1, 0.4, 4.0])  # in it
VEER = torch.zeros(4, 4)  # the change of `pilot`'s outputs, seen from the recorded frame, as its own frame turns
VEER[0, 1], VEER[1, 0] = 1, -1


class State(NamedTuple):
    """The change of what each drone carries from one step to the next."""

    vectors: Tensor  # (drones, 5, 3), as in `MOTION`
    thrust: Tensor  # (drones, 1)
    pace: Tensor  # (drones, 3): τ and its two derivatives


class Replay(NamedTuple):
    own: Tensor  # (steps, drones, inputs)
    tau: Tensor  # (steps, drones)
    threats: Tensor  # (threats of all steps, inputs)
    planner_inputs: Tensor  # (steps, drones, inputs), with no gradient


def change(tensor: Tensor) -> Tensor:
    return tensor - tensor.detach()


def _shortened(worlds: Tensor, longest: float, gradient: Tensor) -> Tensor:
    """By one factor for a team, or the large parts that cancel between its drones would no longer do so."""
    lengths = torch.linalg.vector_norm(gradient * WEIGHTS, dim=1)
    steepest = torch.full_like(lengths, longest).scatter_reduce(0, worlds, lengths, "amax")
    return gradient * (longest / steepest[worlds, None])


def _turns(before: Tensor, after: Tensor) -> Tensor:
    """The (..., 3, 3) matrices that take row vectors from the frame of one direction to that of another."""
    cosine = (before * after).sum(-1)
    sine, zero = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0], torch.zeros_like(cosine)
    return torch.stack([cosine, -sine, zero, sine, cosine, zero, zero, zero, zero + 1], -1).view(*zero.shape, 3, 3)


def _messages(step: Step, errors: Tensor) -> Tensor:
    """`errors` are the (drones, 2, 4) changes of each offset and τ, and of their rates.

    A sender's plan is taken to come true, so the gradient does not know the radio's delay.
    """
    mine, slopes = errors.index_select(0, step.receivers), step.messages[:, None, MESSAGE["slope"]]
    apart, ahead = (errors.index_select(0, step.senders) - mine).split([3, 1], 2)
    apart = torch.addcmul(apart, slopes, ahead)
    leads = torch.linalg.vecdot(apart + mine[..., :3], slopes / (slopes.square().sum(-1, keepdim=True) + SHORT_LANE))
    return step.messages + pad(torch.cat([leads, apart.flatten(1)], 1), (0, step.messages.shape[1] - 8))


def _threat_slopes(threats: Tensor) -> Tensor:
    """The (threats, 11, inputs) derivatives by the offset, τ, their rates, and the axis."""
    normal, time, speed = (threats[:, THREAT[name]] for name in ("normal", "time", "speed"))
    (kept, slipped), slopes = carried(time), torch.zeros(len(threats), 11, threats.shape[1])
    gap, when, receding, leaning, pace = (
        THREAT[name].start for name in ("gap", "time", "receding", "leaning", "speed")
    )
    slopes[:, 0:3, gap], slopes[:, 4:7, gap] = kept * normal, slipped * normal
    slopes[:, 3:4, when], slopes[:, 7:8, when] = -(time > 0).float() / speed, -time / speed
    slopes[:, 4:7, receding], slopes[:, 8:11, leaning], slopes[:, 7, pace] = normal, normal, 1
    urgency, span = threats[:, THREAT["urgency"]], time + REACTION
    slopes[..., THREAT["nearness"].start] = -slopes[..., when] * REACTION / span**2
    slopes[..., THREAT["urgency"].start] = (
        -slopes[..., gap] * (urgency > 0) / span**2 - slopes[..., when] * 2 * urgency / span
    )
    return slopes


def _own_changes(step: Step, state: State, vehicles: dynamics.Vehicles) -> tuple[Tensor, Tensor, Tensor]:
    """The change of the own inputs, that of their frame's heading, and the air's push in the recorded frame."""
    velocity, axis = step.own[:, OWN["velocity"]] + state.vectors[:, 1], step.own[:, OWN["axis"]] + state.vectors[:, 2]
    drag, thrust = dynamics.drag(vehicles, velocity, axis), step.own[:, OWN["thrust"]] + state.thrust
    pushed = change(torch.cat([-drag, thrust * axis - drag], 1))  # the air's part of the acceleration, and all of it
    changes = torch.cat([state.vectors.flatten(1), state.vectors[:, 1], pushed, state.thrust], 1)  # as in `OwnInputs`
    changes = pad(changes, (0, step.pace_slopes.shape[2] - changes.shape[1]))
    own, veer = (changes + (state.pace[..., None] * step.pace_slopes).sum(1)).split([step.own.shape[1], 1], 1)
    return own, veer, step.own[:, OWN["air"]] + pushed[:, :3]


def _state_of(changes: Tensor) -> State:
    vectors, thrust, pace = changes.split([15, 1, 3], 1)
    return State(vectors.unflatten(1, (5, 3)), thrust, pace)


def replay(networks: Networks, steps: Sequence[Step]) -> Replay:
    """Run the networks again on what they read in flight, and carry each step's effect on to the next."""
    recorded, directions = torch.stack([step.own for step in steps]), torch.stack([step.direction for step in steps])
    motions = torch.stack([recorded[..., OWN[name]] for name in MOTION], 2)
    all_vehicles, turns = dynamics.vehicles_of(recorded), _turns(directions, directions.roll(-1, 0))
    going_on = DISCOUNT * ~torch.stack([step.started | step.held for step in steps]).roll(-1, 0)[..., None]
    threat_slopes = _threat_slopes(torch.cat([step.threats for step in steps])).split([len(s.threats) for s in steps])
    longest = STEEPEST / recorded.shape[:2].numel()  # the loss is a mean over steps and drones
    state, results = _state_of(torch.zeros(recorded.shape[1], len(WEIGHTS))), []
    for time, step in enumerate(steps):
        vehicles = dynamics.Vehicles(*(each[time] for each in all_vehicles))
        changes, veer, air = _own_changes(step, state, vehicles)
        errors = torch.cat([changes[:, ERRORS].unflatten(1, (2, 3)), state.pace[:, :2, None]], 2)
        causes = torch.cat([errors.flatten(1), state.vectors[:, 2]], 1).index_select(0, step.threatened)
        own, threats = step.own + changes, step.threats + (causes[..., None] * threat_slopes[time]).sum(1)
        pace, pilot, planner_inputs = networks(step, own, _messages(step, errors), threats)
        results.append(Replay(own, step.tau + state.pace[:, 0], threats, planner_inputs))

        pilot = torch.addcmul(pilot, veer, pilot.detach() @ VEER)
        vectors, thrust = dynamics.advance(vehicles, motions[time] + state.vectors, own[:, OWN["thrust"]], air, pilot)
        after = [(vectors @ turns[time]).flatten(1), thrust, dynamics.advance_pace(vehicles, state.pace, pace)]
        changed = change(torch.cat(after, 1)) * going_on[time]
        changed.register_hook(functools.partial(_shortened, step.worlds, longest))
        state = _state_of(changed)
    owns, taus, all_threats, inputs = zip(*results, strict=True)
    return Replay(torch.stack(owns), torch.stack(taus), torch.cat(all_threats), torch.stack(inputs))
