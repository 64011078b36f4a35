"""The training of `mappo`: multi-agent PPO with a centralised critic (Yu et al., 2022), from random weights.

All the drones share one actor, which sees its drone's `flat="path"` observation and commands an acceleration. The
critic sees the team's true state, and is needed only in training. `examples/ppo.py` is a simpler form of this method.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ffmpcc_env import training_scenarios, vector_env
from ffmpcc_env.envs.path_view import PATH_PARTS

from ..learned.network import Actor, Mlp
from .learner import FlightSummary, TrainingSettings, UpdateResult, ended_flights
from .soap import Soap

TASK = {"flat": "path", "control": "acceleration"}
# A failure must cost more than the errors of any recovery, or a drone that is far off would learn to give up.
REWARD_WEIGHTS = {"base": "learning", "failure": 15.0}
SCENARIOS_PER_WORLD = 4
CONDITIONS = ("paper", "paper", "paper", "field")  # the scenarios take these in turn
WIDTH = 64  # of the two hidden layers of each network

# Most of the training acts at half the control rate. A step then costs about the same, covers twice the flight time,
# and has a larger effect to learn from. The rest is at the default rate, at which the policy flies.
COARSE_RATE, FINE_RATE, COARSE_SHARE = 25, 50, 0.85
ROLLOUT, BATCH = 16, 2048  # steps between two updates, and samples in one step of the optimiser
DISCOUNT_TIME, GAE_TIME = 0.9, 0.25  # s: the time constants of the discount and of GAE's λ
CLIP = 0.2
HUBER = 5.0  # the error of a value above which its loss is linear. A lower one would hide the rare failures.
BETAS, EIGENVECTOR_PERIOD = (0.9, 0.985), 40  # of the optimiser

# The schedules, from the start of the training to its end. Errors count less at first, because a team that is punished
# hard for them learns to crawl before it learns to fly fast and accurately.
LEARNING_RATE = 3e-3  # falls linearly to 0
NOISE = (0.15, 0.03)  # the standard deviation of the exploration noise, which falls exponentially
ERROR_FACTOR = (0.7, 1.9)  # on the terms "formation" and "lane" of the reward weights "learning"; rises linearly

MOTION = slice(0, PATH_PARTS["yaw_rate"].stop)  # the entries that describe a drone's own motion
ERRORS = slice(0, PATH_PARTS["slip"].stop)  # those of them that are its errors from its place


class Samples(NamedTuple):
    """The experience of one rollout, with a row for each step of each drone."""

    observations: Tensor
    critic_inputs: Tensor
    actions: Tensor
    log_probabilities: Tensor  # of the actions, under the policy that chose them
    advantages: Tensor
    returns: Tensor


def _network(inputs: int, outputs: int, last_gain: float) -> nn.Sequential:
    """Return an MLP with orthogonal initial weights. A small `last_gain` makes its first outputs nearly zero."""
    layers = nn.Linear(inputs, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, outputs)
    for layer, gain in zip(layers, (1.0, 1.0, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.ReLU(inplace=True), layers[1], nn.ReLU(inplace=True), layers[2])


def _log_probability(actions: Tensor, means: Tensor, noise: float) -> Tensor:
    """Return the log density of Gaussian actions, up to a constant that cancels in PPO's ratio."""
    return -0.5 * ((actions - means) / noise).square().sum(dim=-1)


def generalised_advantages(
    rewards: Tensor, values: Tensor, terminated: Tensor, ended: Tensor, discount: float, smoothing: float
) -> Tensor:
    """Return the generalised advantage estimates (GAE) of a rollout. `smoothing` is GAE's λ.

    The first axis of each tensor is the step, and `values` has one step more, for the state after the last. A flight
    that has `ended` but not `terminated` was cut off, so the value of its last state counts.
    """
    advantages = rewards + discount * values[1:] * ~terminated - values[:-1]
    for step in reversed(range(len(rewards) - 1)):
        advantages[step] += discount * smoothing * advantages[step + 1] * ~ended[step]
    return advantages


class MappoLearner:
    """The `Learner` of `ffmpcc train mappo`."""

    def __init__(self, settings: TrainingSettings) -> None:
        self._settings = settings
        scenarios = training_scenarios(SCENARIOS_PER_WORLD * settings.scenarios, seed=settings.seed)
        self._scenarios = [
            each.replace(conditions=CONDITIONS[index % len(CONDITIONS)]) for index, each in enumerate(scenarios)
        ]
        self._steps = 0
        self._start_flights(COARSE_RATE)
        self._actor = _network(self._observations.shape[-1], 4, last_gain=0.01)
        self._critic = _network(self._critic_inputs().shape[-1], 1, last_gain=0.1)
        self.module: nn.Module = nn.ModuleDict({"actor": self._actor, "critic": self._critic})
        self.optimiser: torch.optim.Optimizer = Soap(self.module, LEARNING_RATE, BETAS, EIGENVECTOR_PERIOD)

    def start(self, steps: int) -> None:
        """Begin new flights. A resumed training does not repeat the flights or the noise of its beginning."""
        self._steps = steps
        if steps:
            torch.manual_seed(self._settings.seed + steps)
            self._start_flights(self._rate)

    def update(self, fraction_done: float) -> UpdateResult:
        """Fly one rollout, and go through its samples once."""
        if (rate := COARSE_RATE if fraction_done < COARSE_SHARE else FINE_RATE) != self._rate:
            self._start_flights(rate)
        noise = NOISE[0] * (NOISE[1] / NOISE[0]) ** fraction_done
        self.optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - fraction_done)
        samples, flights = self._collect(noise, float(np.interp(fraction_done, (0, 1), ERROR_FACTOR)))
        self._optimise(samples, noise)
        steps = ROLLOUT * math.prod(self._observations.shape[:2])
        self._steps += steps
        return UpdateResult(steps, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the actor as a weights file."""
        layers = [each for each in self._actor if isinstance(each, nn.Linear)]
        weights = [each.weight.detach().numpy().T for each in layers]
        mlp = Mlp(weights, [each.bias.detach().numpy() for each in layers], ["relu", "relu", "none"])
        inputs = mlp.sizes[0]
        actor = Actor(mlp, np.zeros(inputs), np.ones(inputs), 1e9, {"task": "controller", **TASK, **origin})
        actor.save(path, overwrite=True)

    def _start_flights(self, rate: int) -> None:
        """Make the environment for a control rate (Hz), and reset it."""
        settings, self._rate = self._settings, rate
        options: dict[str, Any] = {"reward_weights": REWARD_WEIGHTS, "control_rate": rate, "threads": settings.threads}
        self._env = vector_env(self._scenarios, settings.scenarios, **options | TASK)
        self._observations = torch.from_numpy(self._env.reset(seed=(settings.seed << 40) + self._steps)[0])
        self._ended = torch.zeros(settings.scenarios, 1, dtype=torch.bool)

    def _critic_inputs(self) -> Tensor:
        """Return each drone's input to the critic: its part of the true state, and the team's mean motion.

        The errors that the drone observes are added, because its next actions depend on them.
        """
        state = torch.from_numpy(self._env.state()).unflatten(1, (self._observations.shape[1], -1))
        team = state[..., MOTION].mean(dim=1, keepdim=True).expand(-1, state.shape[1], -1)
        return torch.cat([state, team, self._observations[..., ERRORS]], dim=-1)

    @torch.no_grad()
    def _collect(self, noise: float, error_factor: float) -> tuple[Samples, list[FlightSummary]]:
        """Fly one rollout with exploration noise. Return its samples, and the flights that ended in it."""
        steps, flights = [], []
        for _ in range(ROLLOUT):
            before = self._observations, self._critic_inputs(), ~self._ended[:, 0]
            means = self._actor(self._observations)
            actions = means + noise * torch.randn_like(means)
            observations, _, terminated, truncated, infos = self._env.step(actions.numpy())
            errors = infos["reward_terms"]["formation"] + infos["reward_terms"]["lane"]
            rewards = torch.from_numpy(infos["rewards"] + (error_factor - 1) * errors).float()
            self._observations = torch.from_numpy(observations)
            self._ended = torch.from_numpy(terminated | truncated)[:, None]
            after = rewards, torch.from_numpy(terminated)[:, None], self._ended
            steps.append((*before, actions, _log_probability(actions, means, noise), *after))
            flights += ended_flights(infos)
        seen, inputs, flying, actions, log_probabilities, rewards, terminations, ends = map(
            torch.stack, zip(*steps, strict=True)
        )
        values = torch.cat([self._critic(inputs), self._critic(self._critic_inputs())[None]]).squeeze(-1)
        discount, smoothing = (math.exp(-1 / (self._rate * time)) for time in (DISCOUNT_TIME, GAE_TIME))
        advantages = generalised_advantages(rewards, values, terminations, ends, discount, smoothing)
        columns = seen, inputs, actions, log_probabilities, advantages, advantages + values[:-1]
        rows = flying.flatten().nonzero()[:, 0]  # a world's step after its flight's end only resets it
        return Samples(*(each.flatten(0, 1).index_select(0, rows).flatten(0, 1) for each in columns)), flights

    def _optimise(self, samples: Samples, noise: float) -> None:
        """Go through the samples in random order, with PPO's clipped objective and a regression of the returns."""
        advantages, count = samples.advantages, len(samples.actions)
        samples = samples._replace(advantages=(advantages - advantages.mean()) / advantages.std())
        for rows in torch.randperm(count).chunk(max(1, round(count / BATCH))):
            batch = Samples(*(column.index_select(0, rows) for column in samples))
            means = self._actor(batch.observations)
            ratios = (_log_probability(batch.actions, means, noise) - batch.log_probabilities).exp()
            objective = torch.min(ratios * batch.advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * batch.advantages)
            value_loss = nn.functional.huber_loss(
                self._critic(batch.critic_inputs).squeeze(-1), batch.returns, delta=HUBER
            )
            # An action beyond its range is clipped, so no advantage would lead a mean back from there.
            excess = (means.abs() - 1).relu().square().sum(dim=-1).mean()
            self.optimiser.zero_grad()
            torch.autograd.backward(value_loss + excess - objective.mean())
            self.optimiser.step()
