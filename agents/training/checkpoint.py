"""A learner's weights and optimiser as arrays. Stable-Baselines3's own files are pickles, which can run code."""

from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy

from ffmpcc_env import InputError
from ffmpcc_env.internal import load_archive, save_archive

FORMAT_VERSION = 1


def save_checkpoint(policy: BasePolicy, path: Path, state: dict[str, Any]) -> None:
    arrays = {f"policy.{name}": values.numpy() for name, values in policy.state_dict().items()}
    for index, moments in policy.optimizer.state_dict()["state"].items():
        arrays |= {f"adam.{index}.{name}": values.numpy() for name, values in moments.items()}
    save_archive(path, "checkpoint", FORMAT_VERSION, {"state": state}, arrays, overwrite=True)


def load_checkpoint(policy: BasePolicy, path: Path) -> dict[str, Any]:
    """Restores the policy, and returns the `state` that was saved with it."""
    header, arrays = load_archive(path, "checkpoint", FORMAT_VERSION)
    try:
        policy.load_state_dict({name: torch.tensor(arrays[f"policy.{name}"]) for name in policy.state_dict()})
    except (KeyError, RuntimeError):
        raise InputError(f"{path}: holds another network than this training's. Choose another folder.") from None
    optimiser = policy.optimizer.state_dict()
    for key, values in arrays.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            optimiser["state"].setdefault(int(index), {})[name] = torch.tensor(values)
    policy.optimizer.load_state_dict(optimiser)
    return dict(header["state"])
