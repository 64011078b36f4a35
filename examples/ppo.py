"""Proximal policy optimisation (PPO) in one file: from random weights to a team that flies the paper's scenarios.

All the drones share one actor and one critic, and each drone's experience counts as a sample of its own. The training
flies generated scenarios only. The policy is then tested beside FF-MPCC, by default on the paper's nine.
"""

import argparse
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import ffmpcc_agents
import ffmpcc_env

TASK = {"flat": "path", "control": "acceleration"}
REPEAT = 2  # control steps for which an action is held in training. One step of 0.02 s has too little effect to judge.
ROLLOUT = 16  # actions of each drone between two updates
BATCH = 1024  # samples in one step of the optimiser. Each sample is used once, because new ones are cheap.
LEARNING_RATE = 1e-3  # at the start. It falls linearly to 0.
DISCOUNT, GAE_LAMBDA, CLIP = 0.95, 0.85, 0.2
FIRST_NOISE, LAST_NOISE = 0.15, 0.035  # the standard deviation of the exploration noise, which falls exponentially


class Samples(NamedTuple):
    """The experience of one rollout, with a row for each action of each drone."""

    observations: Tensor
    actions: Tensor
    log_probabilities: Tensor  # of the actions, under the policy that chose them
    advantages: Tensor
    returns: Tensor


def make_network(inputs: int, outputs: int, last_gain: float) -> nn.Sequential:
    """Return a network with two hidden layers. A small `last_gain` makes its first outputs nearly zero."""
    network = nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))
    for layer, gain in zip(network[::2], (1.0, 1.0, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return network


def log_probability(actions: Tensor, means: Tensor, noise: float) -> Tensor:
    """Return the log density of Gaussian actions, up to a constant that cancels in PPO's ratio."""
    return -0.5 * ((actions - means) / noise).square().sum(dim=-1)


class Worlds:
    """The training's worlds, stepped `REPEAT` control steps at a time. Arrays begin with the axes (worlds, drones)."""

    def __init__(self, count: int, seed: int) -> None:
        scenarios = ffmpcc_env.training_scenarios(2 * count, seed=seed)
        self.env = ffmpcc_env.vector_env(scenarios, count, reward_weights="learning", **TASK)
        self.observations = torch.from_numpy(self.env.reset(seed=seed)[0])
        self.ended = torch.zeros(count, 1, dtype=torch.bool)
        self.costs: list[float] = []  # the scores of the flights that have ended

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each drone's reward, and whether each flight has terminated, and has ended in any way."""
        rewards, terminated, ended = 0.0, False, np.zeros(len(actions), bool)
        for _ in range(REPEAT):
            observations, _, terminations, truncations, infos = self.env.step(actions.numpy())
            rewards += infos["rewards"] * ~ended[:, None]  # a world resets on the step after its flight's end
            terminated, ended = terminated | terminations, ended | terminations | truncations
            if "metrics" in infos:
                self.costs += list(infos["metrics"]["cost"][infos["_metrics"]])
        self.observations, self.ended = torch.from_numpy(observations), torch.from_numpy(ended)[:, None]
        return torch.from_numpy(rewards).float(), torch.from_numpy(terminated)[:, None], self.ended


@torch.no_grad()
def collect(worlds: Worlds, actor: nn.Module, critic: nn.Module, noise: float) -> Samples:
    """Fly one rollout with exploration noise, and estimate each action's advantage by GAE."""
    steps = []
    for _ in range(ROLLOUT):
        observations, flying = worlds.observations, ~worlds.ended[:, 0]
        means = actor(observations)
        actions = means + noise * torch.randn_like(means)
        steps.append((observations, actions, log_probability(actions, means, noise), flying, *worlds.step(actions)))
    observations, actions, log_probabilities, flying, rewards, terminated, ended = map(
        torch.stack, zip(*steps, strict=True)
    )

    values = critic(torch.cat([observations, worlds.observations[None]])).squeeze(-1)
    advantages = rewards + DISCOUNT * values[1:] * ~terminated - values[:-1]  # the temporal-difference errors at first
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += DISCOUNT * GAE_LAMBDA * advantages[step + 1] * ~ended[step]
    columns = observations, actions, log_probabilities, advantages, advantages + values[:-1]
    return Samples(*(column[flying].flatten(0, 1) for column in columns))  # without the steps that only reset a world


def update(samples: Samples, actor: nn.Module, critic: nn.Module, noise: float, optimiser: torch.optim.Adam) -> None:
    """Go through the samples once in random order, with PPO's clipped objective and a regression of the returns."""
    samples = samples._replace(advantages=(samples.advantages - samples.advantages.mean()) / samples.advantages.std())
    count = len(samples.actions)
    for rows in torch.randperm(count).chunk(max(1, round(count / BATCH))):
        batch = Samples(*(column.index_select(0, rows) for column in samples))
        ratios = (log_probability(batch.actions, actor(batch.observations), noise) - batch.log_probabilities).exp()
        objective = torch.min(ratios * batch.advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * batch.advantages).mean()
        value_loss = nn.functional.smooth_l1_loss(critic(batch.observations).squeeze(-1), batch.returns)
        optimiser.zero_grad()
        (value_loss - objective).backward()
        optimiser.step()


def train(steps: int, world_count: int, seed: int) -> nn.Module:
    """Train for about this many control steps, counted over all drones, and return the actor."""
    torch.manual_seed(seed)
    worlds = Worlds(world_count, seed)
    _, drones, inputs = worlds.observations.shape
    actor, critic = make_network(inputs, 4, last_gain=0.01), make_network(inputs, 1, last_gain=0.1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], eps=1e-5, fused=True)
    steps_per_update = ROLLOUT * REPEAT * world_count * drones
    updates = max(1, steps // steps_per_update)
    for number in range(updates):
        done = number / updates
        noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** done
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
        update(collect(worlds, actor, critic, noise), actor, critic, noise, optimiser)
        if number % 100 == 99 and worlds.costs:
            costs, worlds.costs = np.array(worlds.costs), []
            report = f"{np.mean(costs < 100):.0%} arrive, median cost {np.median(costs):.1f}"  # a failure costs 100
            print(f"{(number + 1) * steps_per_update / 1e6:.0f} million steps: {report}", flush=True)
    return actor


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help="the names or files to test on; by default the paper's nine")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the training")
    parser.add_argument("--steps", type=int, default=28_000_000, help="the length of the training, over all drones")
    parser.add_argument("--worlds", type=int, default=256, help="how many teams fly side by side")
    parser.add_argument("--seeds", type=int, default=20, help="how often each policy flies each test scenario")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    policy = ffmpcc_agents.from_flat(train(arguments.steps, arguments.worlds, arguments.seed), **TASK)
    policies = {"ffmpcc": "ffmpcc", "ppo": policy}
    results = ffmpcc_agents.bench(policies, arguments.scenarios or None, seeds=arguments.seeds, workers=1)
    print(results)
