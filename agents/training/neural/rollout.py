"""Flying the policy in several vector environments at once, and keeping what its networks read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import Scenario, vector_env

from ...learned.network import NetworkSet
from ...learned.neural.policy import NeuralPolicy
from ..learner import FlightSummary, ended_flights

RESTLESS_SHARE = 0.3  # of the worlds, whose drones are made to disagree on the pace, as teammates of another kind would
RESTLESSNESS, RESTLESS_TIME = 0.15, 1.0  # of the spare acceleration, and seconds


class Step(NamedTuple):
    """A row for each drone, message and threat of all the environments. Indices count their drones end to end."""

    own: Tensor
    pace_slopes: Tensor
    tau: Tensor
    direction: Tensor
    started: Tensor  # whether this is the first step of a flight
    held: Tensor  # whether the point that it follows had to be drawn back to it, which the model does not know
    worlds: Tensor  # the first drone of each one's team
    messages: Tensor
    receivers: Tensor
    senders: Tensor
    shares: Tensor
    threats: Tensor
    threatened: Tensor


class Group:
    """Worlds with one size of team, and the policy that flies them."""

    def __init__(self, scenarios: Sequence[Scenario], worlds: int, weights: NetworkSet, seed: int) -> None:
        self.env, self.policy = vector_env(scenarios, worlds, control="rates"), NeuralPolicy(weights)
        self.observations, _ = self.env.reset(seed=seed)
        self.policy.reset(self.env.briefings)
        self.shape: tuple[int, int] = self.observations["time"].shape
        self._random, self._unrest = np.random.default_rng(seed), np.zeros(self.shape)

    def step(self, first_row: int, flights: list[FlightSummary]) -> dict[str, np.ndarray]:
        """The parts of a `Step`. Flights that end are added to `flights`."""
        policy, started, team = self.policy, self.observations["time"].ravel() == 0, self.shape[1]
        self.observations, *_, infos = self.env.step(policy.act(self.observations))
        flights += ended_flights(infos)
        self._disturb_paces()
        pilots, (own, heard, threats) = policy.pilots, policy.senses
        worlds = first_row + np.arange(len(own)) // team * team
        return {
            "own": own,
            "pace_slopes": policy.pace_slopes(),
            "tau": pilots["tau"].copy(),
            "direction": pilots["direction"].copy(),
            "started": started,
            "held": pilots["held"] > 0,
            "worlds": worlds,
            "messages": heard.inputs,
            "receivers": first_row + heard.owners,
            "senders": worlds[heard.owners] + heard.senders,
            "shares": heard.shares,
            "threats": threats.inputs,
            "threatened": first_row + threats.owners,
        }

    def _disturb_paces(self) -> None:
        kept = np.exp(-self.env.briefings[0].control_period / RESTLESS_TIME)
        restless = self._unrest[: int(RESTLESS_SHARE * len(self._unrest))]
        restless[...] = kept * restless + np.sqrt(1 - kept**2) * self._random.normal(0, RESTLESSNESS, restless.shape)
        self.policy.pilots["wish"] += self.policy.pilots["spare"] * self._unrest.ravel()


def fly_on(groups: Sequence[Group], steps: int) -> tuple[list[Step], list[FlightSummary]]:
    flights: list[FlightSummary] = []
    firsts = np.cumsum([0, *(np.prod(each.shape) for each in groups)])
    # One group at a time, so that its worlds stay in the processor's cache.
    flown = [[each.step(first, flights) for _ in range(steps)] for each, first in zip(groups, firsts, strict=False)]
    return [_joined(parts) for parts in zip(*flown, strict=True)], flights


def _joined(parts: Sequence[dict[str, np.ndarray]]) -> Step:
    tensors = [torch.from_numpy(np.concatenate([each[name] for each in parts])) for name in Step._fields]
    return Step(*(each.float() if each.is_floating_point() else each for each in tensors))
