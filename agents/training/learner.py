"""What the training loop needs of a method."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ..learned.network import Mlp

FlightSummary = dict[str, float]  # "arrived", "sfte" and "cost"


class TrainingSettings(NamedTuple):
    """One training, with its recipe's defaults filled in."""

    seed: int
    steps: int  # of one drone, in all
    scenarios: int  # that are flown side by side
    threads: int


class UpdateResult(NamedTuple):
    steps: int  # of one drone
    flights: list[FlightSummary]  # that ended


class Learner(Protocol):
    """A checkpoint holds the state of `module` and of `optimiser`, and nothing else.

    It may have a dictionary `scalars`, such as its losses, for TensorBoard.
    """

    module: torch.nn.Module
    optimiser: torch.optim.Optimizer

    def start(self, steps: int) -> None:
        """Begin new flights, after this many steps of training: 0, or those of the checkpoint that was loaded."""

    def update(self, done: float) -> UpdateResult:
        """Fly a little and learn from it. `done` is the fraction of the training that lies behind."""

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the weights as they are, for `--policy`. `origin` says how they were made."""


@dataclass(frozen=True)
class Recipe:
    learner: Callable[[TrainingSettings], Learner]
    steps: int
    quick_steps: int  # for `--quick`: under five minutes on one core
    scenarios: int
    curves: tuple[str, ...]  # keys of a `FlightSummary`


def ended_flights(infos: Mapping[str, Any]) -> list[FlightSummary]:
    """From the infos of a vector environment's step."""
    metrics: Any = infos.get("metrics")
    return [
        {"arrived": float(metrics["success"][each]), "sfte": metrics["sfte"][each], "cost": metrics["cost"][each]}
        for each in np.flatnonzero(infos.get("_metrics", []))
    ]


def make_torch_mlp(sizes: Sequence[int]) -> torch.nn.Sequential:
    """A `Mlp` that learns, with layers from the number of its inputs to that of its outputs."""
    layers = [(torch.nn.Linear(*pair), torch.nn.Hardswish()) for pair in itertools.pairwise(sizes)]
    return torch.nn.Sequential(*list(itertools.chain(*layers))[:-1])


def to_numpy_mlp(network: torch.nn.Module) -> Mlp:
    layers = [layer for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    return Mlp(
        [layer.weight.detach().numpy().T.copy() for layer in layers],
        [layer.bias.detach().numpy().copy() for layer in layers],
    )
