"""Flying the policy in several differentiable environments, so that the flight is a function of the networks' weights.

One step of the graph is

    states -> inputs -> networks -> actions -> next states.

The environment differentiates the vehicles, and torch the networks. The policy's compiled code computes the inputs and
the controls, from its noisy estimates as in any flight. `_Inputs` and `_Controls` attach their derivatives by the true
states. A drone's state includes its reference point, and its action includes the command for that point.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import Scenario

from ...flying.differentiable import differentiable_env
from ...learned.network import NetworkSet
from ...learned.neural.commands import TAU_ACCELERATION_UNIT
from ...learned.neural.derivatives import REFERENCE_SIZE, TAU, Jacobians, backpropagate_inputs
from ...learned.neural.encounters import Encounters
from ...learned.neural.features import Neighbours
from ...learned.neural.inputs import OWN_COLUMNS
from ...learned.neural.memory import TAU_TIME_CONSTANT
from ...learned.neural.networks import NetworkInputs, NetworkOutputs
from ...learned.neural.policy import Neural
from ..learner import FlightSummary, ended_flights
from .networks import Networks

PERIOD = 0.02  # s: the control period
DISCOUNT = 0.985  # the factor on the gradient for each step that it goes back in time

# Where a flight has gone wrong, the gradient can grow by ten orders of magnitude within a rollout. So at every step the
# gradient by each drone's action is clipped to this norm. A limit that most near misses reach makes training drift.
MAX_GRADIENT_NORM = 2500.0
# The weights in that norm: of the thrust, the roll, pitch and yaw rates (rad/s), and the command for τ (m/s²).
ACTION_SCALES = torch.tensor([0, 100, 100, 0, 30], dtype=torch.float64)

# In some worlds, Ornstein-Uhlenbeck noise is added to each drone's command for τ. The drones then disagree on τ, as
# teammates with another policy would, and learn to come back into step.
NOISY_FRACTION = 0.3  # of the worlds
NOISE_DEVIATION = 0.15  # as a fraction of `max_acceleration`
NOISE_TIME = 1.0  # s: the correlation time

# The reference point is a linear system with the row vector (τ, its speed, its acceleration) as its state.
_TAU_RESPONSE = 1 - math.exp(-PERIOD / TAU_TIME_CONSTANT)
_BY_ACCELERATION = np.array([PERIOD**2 / 2, PERIOD, 1])  # the next state's derivative by the step's acceleration
_TRANSITION = torch.tensor(np.array([[1, 0, 0], [PERIOD, 1, 0], (1 - _TAU_RESPONSE) * _BY_ACCELERATION]))
_BY_COMMAND = torch.tensor(_TAU_RESPONSE * _BY_ACCELERATION)


class Rollout(NamedTuple):
    """What was flown in every `WorldGroup`. The drones of all their worlds are numbered consecutively."""

    # With gradients by the weights.
    own: Tensor  # (steps, drones, columns) `OwnInputs`
    tau: Tensor  # (steps, drones)
    encounters: Tensor  # (encounters of all the steps, columns) `EncounterInputs`
    # Without.
    planner_inputs: Tensor  # (steps, drones, inputs)
    direction: Tensor  # (steps, drones, 2): the x axis of the path frame, as a cosine and a sine
    started: Tensor  # (steps, drones): whether this is the first step of a flight


def _to_numpy(observations: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: each.detach().numpy() if isinstance(each, Tensor) else _to_numpy(each)
        for key, each in observations.items()
    }


class WorldGroup:
    """A differentiable environment whose worlds have one size of team, with the policy that flies in it.

    Its scenarios must have no actuation delay. The policy predicts the state in which its control will take effect, and
    only without that delay is this the environment's present state, to which the gradient is attached.
    """

    def __init__(self, scenarios: Sequence[Scenario], worlds: int, seed: int) -> None:
        if any(each.conditions.actuation_delay for each in scenarios):
            raise ValueError("a scenario has an actuation delay. Move it with `scenarios.with_sensing_delay_only`.")
        self.env = differentiable_env(scenarios, worlds, control="rates", gradient_decay=DISCOUNT)
        self.observations = _to_numpy(self.env.reset(seed=seed)[0])
        self.policy = Neural(NetworkSet({}, {}))  # it needs no weights, because the networks run in torch
        self.policy.reset(self.env.briefings)
        self.shape: tuple[int, int] = self.observations["time"].shape  # (worlds, drones)
        self.size = math.prod(self.shape)
        self._rng, self._noise = np.random.default_rng(seed), np.zeros(self.shape)

    def network_inputs(self) -> NetworkInputs:
        """Let the policy read the present observations, and return what its networks get."""
        batch, _ = self.policy.read(self.observations)
        assert batch is not None
        return self.policy.network_inputs(batch)

    def commands(self, outputs: NetworkOutputs, jacobians: Jacobians) -> tuple[np.ndarray, np.ndarray]:
        """Return the controls and the plans for the networks' outputs, and fill in the step's `jacobians`."""
        self.policy.differentiate(outputs.pilot, jacobians)
        commands = self.policy.commands(np.arange(self.size), outputs)
        decay, noise = math.exp(-PERIOD / NOISE_TIME), self._noise[: int(NOISY_FRACTION * len(self._noise))]
        noise[...] = decay * noise + math.sqrt(1 - decay**2) * self._rng.normal(0, NOISE_DEVIATION, noise.shape)
        self.policy.memories["tau_command"] += self.policy.memories["max_acceleration"] * self._noise.ravel()
        return commands

    def step(self, controls: Tensor, plans: np.ndarray) -> list[FlightSummary]:
        """Step the environment, and return the flights that ended."""
        actions = {"control": controls.view(*self.shape, 4), "plan": plans.reshape(*self.shape, -1, 3)}
        observations, *_, infos = self.env.step(actions)
        self.observations = _to_numpy(observations)
        return ended_flights(infos)


class _Inputs(torch.autograd.Function):
    """One step's own inputs, messages and encounters, as a function of the drones' states."""

    @staticmethod
    def forward(context: Any, states: Tensor, inputs: NetworkInputs, jacobians: Jacobians) -> tuple[Tensor, ...]:
        context.step = inputs, jacobians
        rows = inputs.own, inputs.neighbours.inputs, inputs.encounters.inputs
        return tuple(torch.from_numpy(each.astype(np.float32)) for each in rows)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        (inputs, jacobians), (own, messages, encounters) = context.step, (each.numpy() for each in gradients)
        return torch.from_numpy(backpropagate_inputs(inputs, jacobians, own, messages, encounters)), None, None


class _Controls(torch.autograd.Function):
    """One step's controls, as a function of the drones' states and of the outputs of `pilot`."""

    @staticmethod
    def forward(context: Any, states: Tensor, pilot: Tensor, controls: np.ndarray, jacobians: Jacobians) -> Tensor:
        context.jacobian, context.sizes = jacobians.control, [states.shape[1], pilot.shape[1]]
        return torch.from_numpy(controls)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        both = np.einsum("dvc,dc->dv", context.jacobian, gradients[0].numpy().astype(np.float32))
        return *torch.from_numpy(both).split(context.sizes, 1), None, None


class _TeamClipping:
    """Clips each team's gradient at every step of a backward pass, by hooks on the actions and on the states.

    The whole team gets one factor. Otherwise the large terms that cancel between its drones would no longer do so.
    The gradient that the environment carries from step to step cannot be scaled from outside. But it is linear, so it
    is enough to multiply what comes out of it by the product of the factors so far, and to divide what goes in.
    """

    def __init__(self, teams: Tensor, max_norm: float) -> None:
        self._teams, self._max_norm = teams, max_norm  # `teams` has the same number for the drones of one team
        self._factors = torch.ones(len(teams), 1, dtype=torch.float64)

    def clip_by_actions(self, gradient: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(gradient * self._factors * ACTION_SCALES, dim=1)
        team_norms = torch.full_like(norms, self._max_norm).scatter_reduce(0, self._teams, norms, "amax")
        self._factors = self._factors * (self._max_norm / team_norms[self._teams, None])
        return gradient * self._factors

    def restore_by_states(self, gradient: Tensor) -> Tensor:
        return gradient / self._factors


def _join(parts: Sequence[NetworkInputs], drones: Sequence[slice], teams: np.ndarray) -> NetworkInputs:
    """Join the groups' inputs. `drones` has each group's drones, and `teams` the first drone of each drone's team."""
    own, neighbours, encounters = zip(*parts, strict=True)
    receivers = np.concatenate([each.receivers + at.start for each, at in zip(neighbours, drones, strict=True)])
    messages, _, senders, weights = map(np.concatenate, zip(*neighbours, strict=True))
    owners = np.concatenate([each.drones + at.start for each, at in zip(encounters, drones, strict=True)])
    return NetworkInputs(
        np.concatenate(own),
        Neighbours(messages, receivers, teams[receivers] + senders, weights),
        Encounters(np.concatenate([each.inputs for each in encounters]), owners),
    )


def fly_rollout(networks: Networks, groups: Sequence[WorldGroup], steps: int) -> tuple[Rollout, list[FlightSummary]]:
    """Continue the flights of all the groups for some steps. Return those steps, and the flights that ended.

    The graph starts here, so an earlier rollout of these groups can no longer be differentiated.
    """
    sizes = [group.size for group in groups]
    drones = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    teams = np.concatenate(
        [
            at.start + np.arange(each.size) // each.shape[1] * each.shape[1]
            for each, at in zip(groups, drones, strict=True)
        ]
    )
    clipping = _TeamClipping(torch.from_numpy(teams), MAX_GRADIENT_NORM / (steps * len(teams)))  # the loss is a mean
    for group in groups:
        group.env.detach()

    def remembered(field: str) -> Tensor:
        return torch.from_numpy(np.concatenate([group.policy.memories[field] for group in groups]))

    # Only the gradient of `reference` is used. The policy's memory has the values.
    reference, results, flights = torch.zeros(len(teams), REFERENCE_SIZE, dtype=torch.float64), [], []
    all_jacobians = Jacobians.empty(steps, len(teams))  # large blocks of memory take far fewer page faults
    for jacobians in map(Jacobians._make, zip(*all_jacobians, strict=True)):
        # From the states to the networks' outputs.
        inputs = _join([group.network_inputs() for group in groups], drones, teams)
        started = torch.from_numpy(np.concatenate([group.observations["time"].ravel() == 0 for group in groups]))
        reference = reference * (~started & (remembered("pulled_back") == 0))[:, None]  # these were put elsewhere
        vehicles = torch.cat([torch.cat([each.env.states, each.env.thrusts], 2).flatten(0, 1) for each in groups])
        states = torch.cat([vehicles, reference], 1)
        if states.requires_grad:
            states.register_hook(clipping.restore_by_states)
        own, messages, encounters = _Inputs.apply(states, inputs, jacobians)  # type: ignore[no-untyped-call]
        pace, pilot, planner_inputs = networks(inputs, own, messages, encounters)
        with torch.no_grad():
            outputs = [each.numpy(force=True) for each in (pace, pilot, networks.parts["planner"](planner_inputs))]
        tau = remembered("tau") + (states[:, TAU] - states[:, TAU].detach())
        results.append(Rollout(own, tau.float(), encounters, planner_inputs, remembered("direction").float(), started))

        # From those to the next states.
        commands = [
            group.commands(
                NetworkOutputs(*(each[at] for each in outputs)), Jacobians(*(each[at] for each in jacobians))
            )
            for group, at in zip(groups, drones, strict=True)
        ]
        controls = _Controls.apply(states, pilot, np.concatenate([each for each, _ in commands]), jacobians)  # type: ignore[no-untyped-call]
        unit = TAU_ACCELERATION_UNIT * torch.from_numpy(inputs.own[:, OWN_COLUMNS["max_acceleration"]])
        actions = torch.cat([controls, unit * pace[:, :1]], 1)
        if actions.requires_grad:
            actions.register_hook(clipping.clip_by_actions)
        for group, control, (_, plans) in zip(groups, actions[:, :4].split(sizes), commands, strict=True):
            flights += group.step(control, plans)
        reference = DISCOUNT * torch.addmm(actions[:, 4:] * _BY_COMMAND, reference, _TRANSITION)

    joined = (
        torch.cat(each) if name == "encounters" else torch.stack(each)
        for name, each in zip(Rollout._fields, zip(*results, strict=True), strict=True)
    )
    return Rollout(*joined), flights
