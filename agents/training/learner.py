"""The interface between the training loop and a training method, and the pieces that several methods share.

A "step" is one control step of one drone, so one step of a world with three drones counts as three.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ..learned.network import Mlp

FlightSummary = dict[str, float]  # of one training flight: "arrived" (0 or 1), "sfte" (m), and the score's "cost"


class TrainingSettings(NamedTuple):
    """The settings of one training, with its recipe's defaults filled in."""

    seed: int
    steps: int  # in the whole training
    scenarios: int  # how many are flown side by side
    threads: int


class UpdateResult(NamedTuple):
    """What one update of a learner has flown."""

    steps: int
    flights: list[FlightSummary]  # those that ended during the update


class Learner(Protocol):
    """A training method, as the training loop sees it.

    A checkpoint holds the state of `module` and of `optimiser`, and nothing else. A learner may also have a dictionary
    `scalars` of numbers, such as its losses, which the loop writes to TensorBoard.
    """

    module: torch.nn.Module
    optimiser: torch.optim.Optimizer

    def start(self, steps: int) -> None:
        """Begin new flights. `steps` is 0 in a new training, or else the steps of the checkpoint that was loaded."""

    def update(self, fraction_done: float) -> UpdateResult:
        """Fly for a short time, and learn from that. `fraction_done` goes from 0 to 1 over the whole training."""

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the present weights as a file for `--policy`. `origin` describes the training, and goes in the file."""


@dataclass(frozen=True)
class Recipe:
    """A task of `ffmpcc train`: how to make its learner, and its defaults."""

    learner: Callable[[TrainingSettings], Learner]
    steps: int
    quick_steps: int  # for `--quick`, which takes under five minutes on one core
    scenarios: int
    curves: tuple[str, ...]  # the keys of a `FlightSummary` that the learning curve shows
    earlier_steps: tuple[int, int] | None = None  # the `steps` and `quick_steps` of earlier releases, if they differ


def summarise_flight(metrics: Mapping[str, Any]) -> FlightSummary:
    """Return the summary of a flight that has ended, from its metrics."""
    return {"arrived": float(metrics["success"]), "sfte": metrics["sfte"], "cost": metrics["cost"]}


def ended_flights(infos: Mapping[str, Any]) -> list[FlightSummary]:
    """Return the summaries of the flights that ended in one step of a vector environment, from that step's infos."""
    return [
        summarise_flight({name: infos["metrics"][name][world] for name in ("success", "sfte", "cost")})
        for world in np.flatnonzero(infos.get("_metrics", []))
    ]


def make_torch_mlp(sizes: Sequence[int]) -> torch.nn.Sequential:
    """Return a trainable MLP with hard-swish activations. `sizes` are its inputs, hidden widths and outputs."""
    layers: list[torch.nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [torch.nn.Linear(inputs, outputs), torch.nn.Hardswish()]
    return torch.nn.Sequential(*layers[:-1])


def to_numpy_mlp(network: torch.nn.Module) -> Mlp:
    """Return a copy of a network from `make_torch_mlp` that runs without torch."""
    layers = [layer for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    return Mlp.with_hard_swish(
        [layer.weight.detach().numpy().T.copy() for layer in layers],
        [layer.bias.detach().numpy().copy() for layer in layers],
    )
