"""Flying the policy in several vector environments, and recording what its networks read at each step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import Scenario, vector_env

from ...learned.network import NetworkSet
from ...learned.neural.policy import Neural
from ..learner import FlightSummary, ended_flights

# In some worlds, Ornstein-Uhlenbeck noise is added to each drone's command for τ. The drones then disagree on τ, as
# teammates with another policy would, and learn to come back into step.
NOISY_FRACTION = 0.3  # of the worlds
NOISE_DEVIATION = 0.15  # as a fraction of `max_acceleration`
NOISE_TIME = 1.0  # s: the correlation time


class Step(NamedTuple):
    """One recorded control step of every `WorldGroup`. The drones of all their worlds are numbered consecutively."""

    # A row for each drone.
    own: Tensor  # `OwnInputs`
    reference_jacobian: Tensor  # the derivatives of `own` by τ, its speed and its acceleration
    tau: Tensor
    direction: Tensor  # the x axis of the path frame, as a cosine and a sine
    started: Tensor  # whether this is the first step of a flight
    pulled_back: Tensor  # whether the reference point was pulled back to the drone, which the model leaves out
    team_start: Tensor  # the number of the first drone in this drone's team
    # A row for each message.
    messages: Tensor  # `NeighbourInputs`
    receivers: Tensor
    senders: Tensor
    message_weights: Tensor
    # A row for each encounter.
    encounters: Tensor  # `EncounterInputs`
    encounter_drones: Tensor


class WorldGroup:
    """A vector environment whose worlds have one size of team, with the policy that flies in it."""

    def __init__(self, scenarios: Sequence[Scenario], worlds: int, weights: NetworkSet, seed: int) -> None:
        self.env, self.policy = vector_env(scenarios, worlds, control="rates"), Neural(weights)
        self.observations, _ = self.env.reset(seed=seed)
        self.policy.reset(self.env.briefings)
        self.shape: tuple[int, int] = self.observations["time"].shape  # (worlds, drones)
        self._rng, self._noise = np.random.default_rng(seed), np.zeros(self.shape)

    def step(self, first_drone: int, flights: list[FlightSummary]) -> dict[str, np.ndarray]:
        """Fly one step, and return this group's part of each field of `Step`. Flights that end are added to `flights`.

        `first_drone` is the number of drones in the groups before this one.
        """
        policy, started, team = self.policy, self.observations["time"].ravel() == 0, self.shape[1]
        self.observations, *_, infos = self.env.step(policy.act(self.observations))
        flights += ended_flights(infos)
        self._add_noise()
        memories, (own, neighbours, encounters) = policy.memories, policy.last_inputs
        team_start = first_drone + np.arange(len(own)) // team * team
        return {
            "own": own,
            "reference_jacobian": policy.reference_jacobian(),
            "tau": memories["tau"].copy(),
            "direction": memories["direction"].copy(),
            "started": started,
            "pulled_back": memories["pulled_back"] > 0,
            "team_start": team_start,
            "messages": neighbours.inputs,
            "receivers": first_drone + neighbours.receivers,
            "senders": team_start[neighbours.receivers] + neighbours.senders,
            "message_weights": neighbours.weights,
            "encounters": encounters.inputs,
            "encounter_drones": first_drone + encounters.drones,
        }

    def _add_noise(self) -> None:
        """Advance the noise by one step, and add it to the commands for τ."""
        decay = np.exp(-self.env.briefings[0].control_period / NOISE_TIME)
        noise = self._noise[: int(NOISY_FRACTION * len(self._noise))]
        noise[...] = decay * noise + np.sqrt(1 - decay**2) * self._rng.normal(0, NOISE_DEVIATION, noise.shape)
        self.policy.memories["tau_command"] += self.policy.memories["max_acceleration"] * self._noise.ravel()


def collect_rollout(groups: Sequence[WorldGroup], steps: int) -> tuple[list[Step], list[FlightSummary]]:
    """Continue the flights of all the groups for some steps. Return those steps, and the flights that ended."""
    flights: list[FlightSummary] = []
    first_drones = np.cumsum([0, *(np.prod(group.shape) for group in groups)])
    # One group flies all its steps before the next, so that its worlds stay in the processor's cache.
    by_group = [
        [group.step(first, flights) for _ in range(steps)] for group, first in zip(groups, first_drones, strict=False)
    ]
    return [_concatenate(parts) for parts in zip(*by_group, strict=True)], flights


def _concatenate(parts: Sequence[dict[str, np.ndarray]]) -> Step:
    """Join the groups' parts of one step, with real numbers in float32."""
    tensors = [torch.from_numpy(np.concatenate([each[name] for each in parts])) for name in Step._fields]
    return Step(*(each.float() if each.is_floating_point() else each for each in tensors))
