"""`ffmpcc train neural`: fly a stretch, differentiate its cost through the dynamics, and take a step."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ...learned.network import NetworkSet
from ..learner import TrainingSettings, UpdateResult
from ..scenarios import FIRST_SEED
from .losses import flight_loss, plan_loss
from .networks import Networks
from .replay import replay
from .rollout import Group, fly_on
from .scenarios import draw_scenarios

# The drones in a team, whether they fly among obstacles, and their share of the worlds.
GROUPS = ((3, False, 0.46), (8, False, 0.07), (4, True, 0.35), (7, True, 0.12))
STEPS_A_COURSE = 40_000  # of the training, for each scenario that is drawn
STRETCH = (24, 72)  # steps that a gradient reaches back: at the start, and from `GROWN` on
GROWN = 0.1  # of the training. Until then near misses count for less, too.
LEARNING_RATE = 2.5e-3  # at first; it falls to a hundredth


class NeuralLearner:
    def __init__(self, run: TrainingSettings) -> None:
        self._run, self._networks = run, Networks()
        self.module: torch.nn.Module = self._networks
        self.optimiser: torch.optim.Optimizer = torch.optim.Adam(
            self.module.parameters(), LEARNING_RATE, betas=(0.85, 0.99)
        )
        self.scalars: dict[str, float] = {}

    def start(self, steps: int) -> None:
        run, weights, self._groups = self._run, self._weights(), []
        for index, (team, among_obstacles, share) in enumerate(GROUPS):
            worlds = math.ceil(share * run.scenarios)
            count = max(worlds + 1, min(round(share * run.steps / STEPS_A_COURSE), 10 * worlds))
            first = FIRST_SEED * (run.seed + 1) + FIRST_SEED // len(GROUPS) * index
            scenarios = draw_scenarios(first, count, team, among_obstacles)
            self._groups.append(Group(scenarios, worlds, weights, first + steps))

    def update(self, done: float) -> UpdateResult:
        grown, weights = min(1.0, done / GROWN), self._weights()
        for group in self._groups:
            group.policy.weights = weights
        steps, flights = fly_on(self._groups, round(STRETCH[0] + grown * (STRETCH[1] - STRETCH[0])))
        flown = replay(self._networks, steps)
        losses = {
            "flight": flight_loss(flown, [each.shape for each in self._groups], grown**2),
            "plan": plan_loss(self._networks, flown, steps),
        }
        self.scalars = {f"loss/{name}": loss.item() for name, loss in losses.items()}
        self.optimiser.zero_grad()
        torch.autograd.backward(list(losses.values()))
        self.optimiser.param_groups[0]["lr"] = LEARNING_RATE * (0.01 + (1 - done) ** 1.5)
        norms = [torch.nn.utils.clip_grad_norm_(part.parameters(), 1.0) for part in self._networks.parts.values()]
        if all(map(math.isfinite, norms)):
            self.optimiser.step()
        return UpdateResult(flown.tau.numel(), flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        self._weights(**origin).save(path, overwrite=True)

    def _weights(self, **about: Any) -> NetworkSet:
        return NetworkSet(self._networks.arrays(), {"task": "neural", **about})
