"""The settings of the two trainings, apart from the environments and from the loop that runs them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from stable_baselines3 import PPO

from ffmpcc_env import vector_env

from ..flying.environments import gain_tuning_env
from ..learned.sb3 import DroneVecEnv
from ..learned.views import OwnView
from . import twins
from .curriculum import TEAM, training_scenarios


@dataclass(frozen=True)
class Recipe:
    make_learner: Callable[..., PPO]  # from the number of scenarios, the seed, and PPO's settings
    scenarios: int
    drones: int  # that fly each scenario
    steps: int  # of one drone, as the learner counts them
    layers: tuple[int, ...]
    exploration: tuple[float, float]  # the σ of the actions at the start and at the end
    learning_rate: float  # at the start; it falls to a tenth
    critic_first: float  # the part of the steps in which only the value function learns
    imitated: float  # the part of the scenarios that FF-MPCC first flies as an example
    minibatches: int
    ppo: Mapping[str, Any]
    curves: tuple[str, ...]


def _tuner(count: int, seed: int, **settings: Any) -> PPO:
    # Flights under field are noisier, so it takes more of them to learn as much.
    drawn = training_scenarios(count, seed, ("field", "paper", "field", "paper", "field"))
    scenarios = [each for each in drawn for _ in range(2)]
    env = gain_tuning_env(scenarios, api="vector", hold=10, reward_weights="score")
    return twins.twin_learner(env, seed=seed, **settings)


def _controller(count: int, seed: int, **settings: Any) -> PPO:
    scenarios = training_scenarios(count, seed, ("paper", "paper", "paper", "field"))
    # A tenth of the score keeps the critic's targets small, and three times the weight on the course speeds the start.
    weights = {"base": "score", "cost": 0.1, "course": 6}
    env = vector_env(scenarios, control="rates", flat=OwnView(), reward_weights=weights)
    return PPO("MlpPolicy", DroneVecEnv(env, team_reward=False), seed=seed, **settings)


RECIPES = {
    "tuner": Recipe(
        make_learner=_tuner,
        scenarios=100,
        drones=2 * TEAM,
        steps=1_100_000,
        layers=(32,),
        exploration=(0.25, 0.15),
        learning_rate=2e-3,
        critic_first=0.0,
        imitated=0.0,
        minibatches=6,
        ppo={"n_steps": 24, "n_epochs": 2, "gamma": 0.88, "clip_range": 0.4},
        curves=("cost", "sfte"),
    ),
    "controller": Recipe(
        make_learner=_controller,
        scenarios=512,
        drones=TEAM,
        steps=50_000_000,
        layers=(128, 128),
        exploration=(0.25, 0.06),
        learning_rate=4e-4,
        critic_first=0.005,
        imitated=0.5,
        minibatches=18,
        ppo={"n_steps": 24, "n_epochs": 3, "gamma": 0.985, "gae_lambda": 0.92, "max_grad_norm": 1.0},
        curves=("cost", "arrived", "sfte"),
    ),
}
