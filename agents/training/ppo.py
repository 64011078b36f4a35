"""Stable-Baselines3's PPO as a `Learner`, with the settings of the tasks `tuner` and `controller`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import KVWriter, Logger

from ffmpcc_env import vector_env

from ..flying.registry import make
from ..learned.conversion import network_of
from ..learned.sb3 import DroneVecEnv
from ..learned.views import GainView, OwnView
from ..learned.wrappers import description_of
from . import twins
from .curriculum import TEAM, training_scenarios
from .imitation import imitate
from .learner import Flight, Round, Run


@dataclass(frozen=True)
class Method:
    make_model: Callable[..., PPO]  # from the `Run` and PPO's settings
    drones: int  # that fly each scenario
    layers: tuple[int, ...]
    exploration: tuple[float, float]  # the σ of the actions at the start and at the end
    learning_rate: float  # at the start; it falls to a tenth
    critic_first: float  # the part of the steps in which only the value function learns
    imitated: float  # the part of the scenarios that FF-MPCC first flies as an example
    minibatches: int
    ppo: Mapping[str, Any]


def _tuner(run: Run, **settings: Any) -> PPO:
    # Flights under field are noisier, so it takes more of them to learn as much.
    drawn = training_scenarios(run.scenarios, run.seed, ("field", "paper", "field", "paper", "field"))
    scenarios = [each for each in drawn for _ in range(2)]
    view = GainView(make("ffmpcc", threads=run.threads), "ffmpcc", hold=10)
    env = vector_env(scenarios, control="rotors", flat=view, reward_weights="score")
    return twins.twin_learner(env, seed=run.seed, **settings)


def _controller(run: Run, **settings: Any) -> PPO:
    scenarios = training_scenarios(run.scenarios, run.seed, ("paper", "paper", "paper", "field"))
    # A tenth of the score keeps the critic's targets small, and three times the weight on the course speeds the start.
    weights = {"base": "score", "cost": 0.1, "course": 6}
    env = vector_env(scenarios, control="rates", flat=OwnView(), reward_weights=weights)
    return PPO("MlpPolicy", DroneVecEnv(env, team_reward=False), seed=run.seed, **settings)


TUNER = Method(
    make_model=_tuner,
    drones=2 * TEAM,
    layers=(32,),
    exploration=(0.25, 0.15),
    learning_rate=2e-3,
    critic_first=0.0,
    imitated=0.0,
    minibatches=6,
    ppo={"n_steps": 24, "n_epochs": 2, "gamma": 0.88, "clip_range": 0.4},
)
CONTROLLER = Method(
    make_model=_controller,
    drones=TEAM,
    layers=(128, 128),
    exploration=(0.25, 0.06),
    learning_rate=4e-4,
    critic_first=0.005,
    imitated=0.5,
    minibatches=18,
    ppo={"n_steps": 24, "n_epochs": 3, "gamma": 0.985, "gae_lambda": 0.92, "max_grad_norm": 1.0},
)


class _Scalars(KVWriter):
    """Keeps what PPO would write to TensorBoard."""

    def __init__(self, kept: dict[str, float]) -> None:
        self._kept = kept

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        self._kept |= {name: value for name, value in key_values.items() if "tensorboard" not in key_excluded[name]}


class PpoLearner:
    """An update is one rollout, and PPO's epochs on it."""

    def __init__(self, method: Method, run: Run) -> None:
        self._method, self._run, self._left = method, run, 1.0
        self._rollout = method.ppo["n_steps"] * run.scenarios * method.drones
        self._model = method.make_model(
            run,
            learning_rate=lambda _: method.learning_rate * (0.1 + 0.9 * self._left),
            batch_size=self._rollout // method.minibatches,
            policy_kwargs={"net_arch": list(method.layers), "activation_fn": torch.nn.ReLU},
            device="cpu",
            **method.ppo,
        )
        self.module: torch.nn.Module = self._model.policy
        self.optimiser = self._model.policy.optimizer
        self.scalars: dict[str, float] = {}
        self._model.set_logger(Logger(None, [_Scalars(self.scalars)]))

    def start(self, steps: int) -> None:
        self._model.num_timesteps = steps
        if steps:
            self._model.set_random_seed((self._run.seed + steps) % 2**32)
        elif self._method.imitated:
            imitate(
                self.module, math.ceil(self._method.imitated * self._run.scenarios), self._run.seed, self._run.threads
            )

    def update(self, done: float) -> Round:
        method, model, steps = self._method, self._model, self._run.steps
        first, last = method.exploration
        self.module.get_parameter("log_std").requires_grad_(False).fill_(math.log(first + (last - first) * done))
        actor_learns = done >= method.critic_first or steps * method.critic_first < model.n_envs
        for name, parameter in self.module.named_parameters():
            if "policy_net" in name or "action_net" in name:
                parameter.requires_grad_(actor_learns)
        self._left = max(1 - (model.num_timesteps + self._rollout) / steps, 0)
        flights: list[Flight] = []

        def note_flights(step: dict[str, Any], _: object) -> bool:
            for world in np.flatnonzero(step["dones"][::TEAM]):
                metrics = step["infos"][world * TEAM]["metrics"]
                if metrics["outcome"] != "flying":  # a twin that was cut short
                    flights.append({"arrived": metrics["success"], "sfte": metrics["sfte"], "cost": metrics["cost"]})
            return True

        model.learn(self._rollout, note_flights, reset_num_timesteps=False)
        return Round(self._rollout, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        network_of(self._model, description_of(self._model) | dict(origin)).save(path, overwrite=True)
