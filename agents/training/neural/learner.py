"""The learner of `ffmpcc train neural`: fly a short rollout, differentiate its loss, and take one step of SOAP."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...learned.network import NetworkSet
from ..learner import TrainingSettings, UpdateResult
from ..scenarios import FIRST_SEED
from ..soap import Soap
from .losses import flight_loss, plan_loss
from .networks import Networks
from .rollout import WorldGroup, fly_rollout
from .scenarios import draw_scenarios


class GroupKind(NamedTuple):
    """One kind of training world. Each kind has a vector environment of its own."""

    team: int  # the number of drones
    among_obstacles: bool
    fraction: float  # of all the worlds


GROUP_KINDS = (GroupKind(3, False, 0.46), GroupKind(8, False, 0.07), GroupKind(4, True, 0.35), GroupKind(7, True, 0.12))
# The groups that fly in each update, in turn. Small updates learn more from each step, and each of these has both open
# courses and forests.
TURNS = ((0, 3), (1, 2))
STEPS_PER_SCENARIO = 15_000  # one scenario is drawn for about this many steps of the training
WARM_UP = 0.1  # the fraction of the training during which the penalty for near misses grows
FIRST_ROLLOUT, FULL_ROLLOUT = 16, 72  # control steps in a rollout: at the start, and after `GROWTH_STEPS`
GROWTH_STEPS = 450_000  # of the training, or half of a shorter training
# The learning rate at the start, from which it falls to a hundredth. In a training of more than `SHORT_TRAINING` steps
# it is lower, by the fourth root of their ratio.
LEARNING_RATE, SHORT_TRAINING = 0.02, 700_000
BETAS = (0.8, 0.97)


class NeuralLearner:
    """The `Learner` that trains `neural` from random weights by truncated backpropagation through time."""

    def __init__(self, settings: TrainingSettings) -> None:
        self._settings, self._networks = settings, Networks()
        self.module: torch.nn.Module = self._networks
        self._first_rate = LEARNING_RATE * min(1.0, SHORT_TRAINING / settings.steps) ** 0.25
        self.optimiser: torch.optim.Optimizer = Soap(self.module, self._first_rate, BETAS)
        self.scalars: dict[str, float] = {}
        self._turns = itertools.cycle(TURNS)

    def start(self, steps: int) -> None:
        """Draw the scenarios of each of `GROUP_KINDS`, and begin its flights. `steps` counts those trained so far."""
        settings, self._groups = self._settings, []
        for index, kind in enumerate(GROUP_KINDS):
            worlds = math.ceil(kind.fraction * settings.scenarios)
            count = max(worlds + 1, min(round(kind.fraction * settings.steps / STEPS_PER_SCENARIO), 10 * worlds))
            first_seed = FIRST_SEED * (settings.seed + 1) + FIRST_SEED // len(GROUP_KINDS) * index
            scenarios = draw_scenarios(first_seed, count, kind.team, kind.among_obstacles)
            self._groups.append(WorldGroup(scenarios, worlds, first_seed + steps))

    def update(self, fraction_done: float) -> UpdateResult:
        """Fly one rollout with the present weights, and take one optimiser step, unless the gradient is not finite."""
        warmed = min(1.0, fraction_done / WARM_UP)
        grown = min(1.0, fraction_done * max(2, self._settings.steps / GROWTH_STEPS))
        steps = round(FIRST_ROLLOUT + grown * (FULL_ROLLOUT - FIRST_ROLLOUT))
        groups = [self._groups[index] for index in next(self._turns)]
        rollout, flights = fly_rollout(self._networks, groups, steps)
        losses = {
            "flight": flight_loss(rollout, [group.shape for group in groups], warmed**2),
            "plan": plan_loss(self._networks, rollout),
        }
        self.scalars = {f"loss/{name}": loss.item() for name, loss in losses.items()}
        self.optimiser.zero_grad()
        torch.autograd.backward(list(losses.values()))
        self.optimiser.param_groups[0]["lr"] = self._first_rate * (0.01 + (1 - fraction_done) ** 1.5)
        norms = [torch.nn.utils.clip_grad_norm_(part.parameters(), 1.0) for part in self._networks.parts.values()]
        if all(map(math.isfinite, norms)):
            self.optimiser.step()
        return UpdateResult(rollout.tau.numel(), flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the networks as a weights file, with `origin` as its metadata of the training."""
        NetworkSet(self._networks.to_numpy(), {"task": "neural", **origin}).save(path, overwrite=True)
