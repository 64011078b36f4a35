"""The settings of the two trainings, apart from the environments and from the loop that runs them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ffmpcc_env import vector_env

from .curriculum import training_scenarios
from .environments import OwnView, gain_tuning_env


@dataclass(frozen=True)
class Recipe:
    make_env: Callable[[int, int], Any]  # from the number of worlds and the seed
    worlds: int
    steps: int  # of one drone, as the learner counts them
    team_reward: bool
    layers: tuple[int, ...]
    exploration: tuple[float, float]  # the σ of the actions at the start and at the end
    learning_rate: float  # at the start; it falls to a tenth
    critic_first: float  # the part of the steps in which only the value function learns
    imitation_flights: int
    ppo: Mapping[str, Any]


def _tuner_env(worlds: int, seed: int) -> Any:
    # The benchmark's cost, linearised about flights at three quarters of the speed cap.
    weights = {"progress": 1 / 21, "formation": 6.0, "time": 0.3, "lane": 0, "spin": 0, "arrival": 0, "failure": 5}
    return gain_tuning_env(training_scenarios(worlds, seed), api="vector", hold=10, reward_weights=weights)


def _controller_env(worlds: int, seed: int) -> Any:
    # A reward for staying in the air keeps an early end from looking like a way to stop the penalties.
    weights = {"progress": 0.07, "formation": 1.0, "lane": 0.6, "time": -1.5, "spin": 0.004, "arrival": 3, "failure": 2}
    scenarios = training_scenarios(worlds, seed, ("paper", "paper", "paper", "field"))
    return vector_env(scenarios, control="rates", flat=OwnView(), reward_weights=weights)


RECIPES = {
    "tuner": Recipe(
        make_env=_tuner_env,
        worlds=96,
        steps=600_000,
        team_reward=True,
        layers=(64, 64),
        exploration=(0.25, 0.1),
        learning_rate=6e-4,
        critic_first=0.03,
        imitation_flights=0,
        ppo={"n_steps": 16, "n_epochs": 6, "gamma": 0.9, "gae_lambda": 0.8},
    ),
    "controller": Recipe(
        make_env=_controller_env,
        worlds=256,
        steps=14_000_000,
        team_reward=False,
        layers=(128, 128),
        exploration=(0.25, 0.08),
        learning_rate=7e-4,
        critic_first=0.015,
        imitation_flights=256,
        ppo={"n_steps": 32, "n_epochs": 4, "gamma": 0.98, "gae_lambda": 0.92, "max_grad_norm": 1.0},
    ),
}
