"""A learner's weights and optimiser as arrays. Torch's own files are pickles, which can run code."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ffmpcc_env import InputError
from ffmpcc_env.internal import load_archive, save_archive

from .learner import Learner

FORMAT_VERSION = 1

State = dict[str, Any]  # the loop's: steps, times and the curve


class Checkpoint(NamedTuple):
    state: State
    arrays: dict[str, Any]


def take_checkpoint(learner: Learner, state: State) -> Checkpoint:
    """A copy, which later updates leave alone."""
    tensors = {f"policy.{name}": values for name, values in learner.module.state_dict().items()}
    for index, moments in learner.optimiser.state_dict()["state"].items():
        tensors |= {f"adam.{index}.{name}": values for name, values in moments.items()}
    arrays = {name: values.numpy().copy() for name, values in tensors.items()}
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise InputError(
            f"the training has diverged: after {state['steps']:,} steps it holds NaN or infinity. The same command "
            "goes on from the update before. If it diverges again, choose another --seed and --out."
        )
    return Checkpoint(state | {"curve": list(state["curve"])}, arrays)


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    save_archive(path, "checkpoint", FORMAT_VERSION, {"state": checkpoint.state}, checkpoint.arrays, overwrite=True)


def load_checkpoint(learner: Learner, path: Path) -> State:
    """Restores the learner, and returns the state that was saved with it."""
    header, arrays = load_archive(path, "checkpoint", FORMAT_VERSION)
    module = learner.module
    try:
        module.load_state_dict({name: torch.tensor(arrays[f"policy.{name}"]) for name in module.state_dict()})
    except (KeyError, RuntimeError):
        raise InputError(f"{path}: holds another network than this training's. Choose another folder.") from None
    optimiser = learner.optimiser.state_dict()
    for key, values in arrays.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            optimiser["state"].setdefault(int(index), {})[name] = torch.tensor(values)
    learner.optimiser.load_state_dict(optimiser)
    return dict(header["state"])
