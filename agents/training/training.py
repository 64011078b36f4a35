"""Training a tuner or a controller with PPO, in a folder from which it resumes."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from ffmpcc_env.internal import SCORE_VERSION, to_csv, versions, write_text
from ffmpcc_env.internal.drawing import save_figure

from ..benchmark.progress import progress_bar
from ..learned.conversion import network_of
from ..learned.wrappers import description_of
from .checkpoint import load_checkpoint, save_checkpoint
from .curves import curve_point, plot_curve
from .imitation import imitate
from .recipes import RECIPES, Recipe
from .workspace import workspace

CHECKPOINT = "checkpoint.npz"


class _Coach(BaseCallback):
    """Between two rollouts: sets the exploration, notes how flights went, and writes a checkpoint."""

    def __init__(self, recipe: Recipe, state: dict[str, Any], path: Path, show: Callable[[float], None]) -> None:
        super().__init__()
        self._recipe, self._state, self._path, self._show = recipe, state, path, show
        self._flights: list[dict[str, Any]] = []
        self._clock = time.perf_counter()

    def _on_step(self) -> bool:
        for row in np.flatnonzero(self.locals["dones"]):
            info = self.locals["infos"][row]
            metrics = info["metrics"]
            if metrics["outcome"] != "flying":  # a twin that was cut short
                self._flights.append({"arrived": metrics["success"], "sfte": metrics["sfte"], "cost": metrics["cost"]})
        return True

    def _on_rollout_start(self) -> None:
        self._checkpoint()
        recipe, policy = self._recipe, self.model.policy
        done = self.model.num_timesteps / recipe.steps
        first, last = recipe.exploration
        policy.get_parameter("log_std").requires_grad_(False).fill_(math.log(first + (last - first) * done))
        actor_learns = done >= recipe.critic_first or recipe.steps * recipe.critic_first < self.model.n_envs
        for name, parameter in policy.named_parameters():
            if "policy_net" in name or "action_net" in name:
                parameter.requires_grad_(actor_learns)

    def _on_training_end(self) -> None:
        self._checkpoint()

    def _checkpoint(self) -> None:
        now, state = time.perf_counter(), self._state
        state["steps"] = self.model.num_timesteps
        state["seconds"] += now - self._clock
        self._clock = now
        if self._flights:
            point = curve_point(state["steps"], self._flights, self._recipe.curves)
            state["curve"].append(point)
            for name in self._recipe.curves:
                self.logger.record(f"flights/{name}", point[name])
            self._flights = []
        save_checkpoint(self.model.policy, self._path, state)
        self._show(state["steps"])


def _learner(recipe: Recipe, seed: int) -> PPO:
    return recipe.make_learner(
        recipe.scenarios,
        seed,
        learning_rate=lambda left: recipe.learning_rate * (0.1 + 0.9 * max(left, 0)),
        batch_size=recipe.ppo["n_steps"] * recipe.scenarios * recipe.drones // recipe.minibatches,
        policy_kwargs={"net_arch": list(recipe.layers), "activation_fn": torch.nn.ReLU},
        device="cpu",
        **recipe.ppo,
    )


def _change_score(state: dict[str, Any]) -> None:
    """A training that was begun under score 1 goes on under today's. Its curve keeps the two in columns apart."""
    if state.get("score", 1) != SCORE_VERSION:
        print(f"This training began under score 1, and goes on under score {SCORE_VERSION}.", file=sys.stderr)
        state["score"] = SCORE_VERSION
        state["curve"] = [
            {"cost (score 1)" if name == "cost" else name: value for name, value in point.items()}
            for point in state["curve"]
        ]


def train(
    task: str, folder: Path, seed: int, steps: int | None, scenarios: int | None, threads: int | None
) -> dict[str, Any]:
    """Writes `policy.npz`, the learning curve, TensorBoard logs and a checkpoint after each update."""
    start, usual = time.perf_counter(), RECIPES[task]
    flags = {"seed": seed, "steps": steps, "scenarios": scenarios, "threads": threads}
    command = f"ffmpcc train {task}" + "".join(f" --{flag} {n}" for flag, n in flags.items() if n is not None)
    recipe = replace(usual, steps=steps or usual.steps, scenarios=scenarios or usual.scenarios)
    settings = {"task": task, "seed": seed, "steps": recipe.steps, "scenarios": recipe.scenarios}
    with workspace(folder, "training", settings):
        if threads:
            torch.set_num_threads(threads)
        model = _learner(recipe, seed)
        model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        state: dict[str, Any] = {"steps": 0, "seconds": 0.0, "curve": [], "score": SCORE_VERSION}
        if (folder / CHECKPOINT).exists():
            state = load_checkpoint(model.policy, folder / CHECKPOINT)
            model.set_random_seed((seed + state["steps"]) % 2**32)  # the flights that were under way start anew
        elif recipe.imitated:
            imitate(model.policy, math.ceil(recipe.imitated * recipe.scenarios), seed)
        model.num_timesteps = state["steps"]
        if state["steps"] < recipe.steps:
            state["seconds"] += time.perf_counter() - start
            _change_score(state)
            with progress_bar("Training", recipe.steps) as show:
                coach = _Coach(recipe, state, folder / CHECKPOINT, show)
                model.learn(recipe.steps - state["steps"], coach, reset_num_timesteps=False)
        model.logger.close()

        origin = {"command": command, "seed": seed, "steps": state["steps"], "seconds": round(state["seconds"])}
        origin |= {"score": state.get("score", 1), "versions": versions()}
        network_of(model, description_of(model) | origin).save(folder / "policy.npz", overwrite=True)
        write_text(folder / "curve.csv", to_csv(state["curve"]), overwrite=True)
        save_figure(plot_curve(state["curve"], recipe.curves, origin["score"]), folder / "curve", overwrite=True)
    return origin
