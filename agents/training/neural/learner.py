"""The learner of `ffmpcc train neural`: fly a short rollout, differentiate its loss, and take one step of Adam."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...learned.network import NetworkSet
from ..learner import TrainingSettings, UpdateResult
from ..scenarios import FIRST_SEED
from .losses import flight_loss, plan_loss
from .networks import Networks
from .replay import replay
from .rollout import WorldGroup, collect_rollout
from .scenarios import draw_scenarios


class GroupKind(NamedTuple):
    """One kind of training world. Each kind has a vector environment of its own."""

    team: int  # the number of drones
    among_obstacles: bool
    fraction: float  # of all the worlds


GROUP_KINDS = (GroupKind(3, False, 0.46), GroupKind(8, False, 0.07), GroupKind(4, True, 0.35), GroupKind(7, True, 0.12))
STEPS_PER_SCENARIO = 40_000  # one scenario is drawn for about this many steps of the training
WARM_UP = 0.1  # the fraction of the training during which the rollouts and the penalty for near misses grow
FIRST_ROLLOUT, FULL_ROLLOUT = 24, 72  # control steps in a rollout: at the start, and after the warm-up
LEARNING_RATE = 2.5e-3  # at the start. It falls to a hundredth of this.


class NeuralLearner:
    """The `Learner` that trains `neural` from random weights by truncated backpropagation through time."""

    def __init__(self, settings: TrainingSettings) -> None:
        self._settings, self._networks = settings, Networks()
        self.module: torch.nn.Module = self._networks
        self.optimiser: torch.optim.Optimizer = torch.optim.Adam(
            self.module.parameters(), LEARNING_RATE, betas=(0.85, 0.99)
        )
        self.scalars: dict[str, float] = {}

    def start(self, steps: int) -> None:
        """Draw the scenarios of each of `GROUP_KINDS`, and begin its flights. `steps` counts those trained so far."""
        settings, weights, self._groups = self._settings, self._weights(), []
        for index, kind in enumerate(GROUP_KINDS):
            worlds = math.ceil(kind.fraction * settings.scenarios)
            count = max(worlds + 1, min(round(kind.fraction * settings.steps / STEPS_PER_SCENARIO), 10 * worlds))
            first_seed = FIRST_SEED * (settings.seed + 1) + FIRST_SEED // len(GROUP_KINDS) * index
            scenarios = draw_scenarios(first_seed, count, kind.team, kind.among_obstacles)
            self._groups.append(WorldGroup(scenarios, worlds, weights, first_seed + steps))

    def update(self, fraction_done: float) -> UpdateResult:
        """Fly one rollout with the present weights, and take one optimiser step, unless the gradient is not finite."""
        warmed, weights = min(1.0, fraction_done / WARM_UP), self._weights()
        for group in self._groups:
            group.policy.weights = weights
        steps, flights = collect_rollout(self._groups, round(FIRST_ROLLOUT + warmed * (FULL_ROLLOUT - FIRST_ROLLOUT)))
        rollout = replay(self._networks, steps)
        losses = {
            "flight": flight_loss(rollout, [group.shape for group in self._groups], warmed**2),
            "plan": plan_loss(self._networks, rollout, steps),
        }
        self.scalars = {f"loss/{name}": loss.item() for name, loss in losses.items()}
        self.optimiser.zero_grad()
        torch.autograd.backward(list(losses.values()))
        self.optimiser.param_groups[0]["lr"] = LEARNING_RATE * (0.01 + (1 - fraction_done) ** 1.5)
        norms = [torch.nn.utils.clip_grad_norm_(part.parameters(), 1.0) for part in self._networks.parts.values()]
        if all(map(math.isfinite, norms)):
            self.optimiser.step()
        return UpdateResult(rollout.tau.numel(), flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the networks as a weights file, with `origin` as its metadata of the training."""
        self._weights(**origin).save(path, overwrite=True)

    def _weights(self, **about: Any) -> NetworkSet:
        return NetworkSet(self._networks.to_numpy(), {"task": "neural", **about})
