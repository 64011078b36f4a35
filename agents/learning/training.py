"""Training a tuner or a controller with PPO, in a folder from which it resumes."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from ffmpcc_env.archive import load_archive, save_archive, versions
from ffmpcc_env.drawing.style import colour, new_figure, save_figure
from ffmpcc_env.storage import write_text
from ffmpcc_env.tables import to_csv

from ..progress import progress_bar
from .imitation import imitate
from .recipes import RECIPES, Recipe
from .sb3 import DroneVecEnv, network_of
from .workspace import workspace

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.npz"
MINIBATCHES = 8
CURVES = {"return": "return", "arrived": "arrived (fraction)", "sfte": "SFTE (m)"}


def _save_checkpoint(model: PPO, path: Path, state: dict[str, Any]) -> None:
    """As arrays. Stable-Baselines3's own files are pickles, which run code when they are loaded."""
    arrays = {f"policy.{name}": values.numpy() for name, values in model.policy.state_dict().items()}
    for index, moments in model.policy.optimizer.state_dict()["state"].items():
        arrays |= {f"adam.{index}.{name}": values.numpy() for name, values in moments.items()}
    save_archive(path, "checkpoint", FORMAT_VERSION, {"state": state}, arrays, overwrite=True)


def _load_checkpoint(model: PPO, path: Path) -> dict[str, Any]:
    header, arrays = load_archive(path, "checkpoint", FORMAT_VERSION)
    model.policy.load_state_dict({name: torch.tensor(arrays[f"policy.{name}"]) for name in model.policy.state_dict()})
    optimiser = model.policy.optimizer.state_dict()
    for key, values in arrays.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            optimiser["state"].setdefault(int(index), {})[name] = torch.tensor(values)
    model.policy.optimizer.load_state_dict(optimiser)
    return dict(header["state"])


class _Coach(BaseCallback):
    """Between two rollouts: sets the exploration, notes how flights went, and writes a checkpoint."""

    def __init__(self, recipe: Recipe, state: dict[str, Any], path: Path, show: Callable[[float], None]) -> None:
        super().__init__()
        self._recipe, self._state, self._path, self._show = recipe, state, path, show
        self._flights: list[dict[str, Any]] = []
        self._clock = time.perf_counter()

    def _on_step(self) -> bool:
        self._flights += [self.locals["infos"][row] for row in np.flatnonzero(self.locals["dones"])]
        return True

    def _on_rollout_start(self) -> None:
        self._checkpoint()
        recipe, policy = self._recipe, self.model.policy
        done = self.model.num_timesteps / recipe.steps
        first, last = recipe.exploration
        policy.get_parameter("log_std").requires_grad_(False).fill_(math.log(first + (last - first) * done))
        for name, parameter in policy.named_parameters():
            if "policy_net" in name or "action_net" in name:
                parameter.requires_grad_(
                    done >= recipe.critic_first or recipe.steps * recipe.critic_first < self.model.n_envs
                )

    def _on_training_end(self) -> None:
        self._checkpoint()

    def _checkpoint(self) -> None:
        now, state, flights = time.perf_counter(), self._state, self._flights
        state["steps"], state["seconds"], self._clock = (
            self.model.num_timesteps,
            state["seconds"] + now - self._clock,
            now,
        )
        if flights:
            point = {
                "steps": state["steps"],
                "flights": len(flights) // 3,
                "return": np.mean([each["episode"]["r"] for each in flights]),
            }
            point |= {
                name: np.mean([each["metrics"][key] for each in flights])
                for name, key in (("arrived", "success"), ("sfte", "sfte"))
            }
            state["curve"].append({name: round(float(value), 4) for name, value in point.items()})
            self.logger.record("rollout/sfte", point["sfte"])
            self._flights = []
        assert isinstance(self.model, PPO)
        _save_checkpoint(self.model, self._path, state)
        self._show(state["steps"])


def train(
    task: str, folder: Path, seed: int, steps: int | None, worlds: int | None, threads: int | None
) -> dict[str, Any]:
    """Writes `policy.npz`, the learning curve, TensorBoard logs and a checkpoint after each update."""
    start, recipe = time.perf_counter(), RECIPES[task]
    command = f"ffmpcc train {task} --seed {seed}" + "".join(
        f" --{name} {value}" for name, value in (("steps", steps), ("worlds", worlds)) if value
    )
    worlds = worlds or recipe.worlds
    recipe = dataclasses.replace(
        recipe,
        steps=steps or recipe.steps,
        worlds=worlds,
        imitation_flights=math.ceil(recipe.imitation_flights * worlds / recipe.worlds),
    )
    with workspace(folder, "training", {"task": task, "seed": seed, "steps": recipe.steps, "worlds": worlds}):
        if threads:
            torch.set_num_threads(threads)
        env = DroneVecEnv(recipe.make_env(worlds, seed), recipe.team_reward)
        model = PPO(
            "MlpPolicy",
            env,
            learning_rate=lambda left: recipe.learning_rate * (0.1 + 0.9 * max(left, 0)),
            batch_size=recipe.ppo["n_steps"] * env.num_envs // MINIBATCHES,
            policy_kwargs={"net_arch": list(recipe.layers)},
            seed=seed,
            device="cpu",
            **recipe.ppo,
        )
        model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        state: dict[str, Any] = {"steps": 0, "seconds": 0.0, "curve": []}
        if (folder / CHECKPOINT).exists():
            state = _load_checkpoint(model, folder / CHECKPOINT)
            model.set_random_seed((seed + state["steps"]) % 2**32)  # the flights that were under way start anew
        elif recipe.imitation_flights:
            imitate(model.policy, recipe.imitation_flights, seed)
        model.num_timesteps = state["steps"]
        if state["steps"] < recipe.steps:
            state["seconds"] += time.perf_counter() - start
            with progress_bar("Training", recipe.steps) as show:
                model.learn(
                    recipe.steps - state["steps"],
                    _Coach(recipe, state, folder / CHECKPOINT, show),
                    reset_num_timesteps=False,
                )
        model.logger.close()

        origin = {
            "command": command,
            "seed": seed,
            "steps": state["steps"],
            "seconds": round(state["seconds"]),
            "versions": versions(),
        }
        network_of(model, env.about | origin).save(folder / "policy.npz", overwrite=True)
        write_text(folder / "curve.csv", to_csv(state["curve"]), overwrite=True)
        save_figure(plot_curve(state["curve"]), folder / "curve", overwrite=True)
    return origin


def plot_curve(curve: list[dict[str, float]]) -> Figure:
    """Of the training flights, with their exploration. The line is the mean over a tenth of the run."""
    figure, axes = new_figure(1, len(CURVES), (9.0, 2.6))
    steps, flights = (np.array([point[name] for point in curve]) for name in ("steps", "flights"))
    near = (np.abs(steps[:, None] - steps) <= steps.max(initial=0) / 20) * flights
    for axis, (name, title) in zip(axes.flat, CURVES.items(), strict=True):
        values = np.array([point[name] for point in curve])
        axis.plot(steps / 1e6, values, ".", markersize=2, color="0.7")
        axis.plot(steps / 1e6, near @ values / near.sum(axis=1), color=colour(0))
        axis.set(xlabel="steps (millions)", ylabel=title)
    return figure
