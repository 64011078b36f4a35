"""What the MPC layer needs under `torch.utils.checkpoint`, which runs a function again during the backward pass.

A call steps the policy, so it cannot be repeated. Its result is recorded, and a recomputation looks that up.
"""

import dataclasses
import hashlib
import inspect
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array

from ...mpc.gradients.step import Outcome


def in_backward() -> bool:
    return bool(torch._C._current_graph_task_id() != -1)


def in_checkpoint() -> bool:
    """Return whether `torch.utils.checkpoint` is among the callers. PyTorch has no flag that covers both its modes."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "torch.utils.checkpoint":
        frame = frame.f_back
    return frame is not None


def is_recomputing() -> bool:
    return in_backward() and in_checkpoint()


def _recomputation() -> tuple[int, int]:
    """Return what tells this recomputation from others: the backward pass, and the node that asked for it."""
    return torch._C._current_graph_task_id(), torch._C._current_autograd_node()._sequence_nr()


class LatestResult:
    """An attribute that the layer sets at each step. A recomputation sets and reads a value of its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._recomputed = name, f"_recomputed_{name}"

    def __get__(self, layer: Any, owner: type) -> Any:
        if layer is None:
            return None
        if not is_recomputing():
            return vars(layer).get(self._name)
        recomputation, value = vars(layer).get(self._recomputed, (None, None))
        if recomputation != _recomputation():
            raise InputError(
                f"a checkpointed function reads layer.{self._name} of a step outside it, which may have changed before "
                f"the recomputation. Give layer.{self._name} to checkpoint as an argument."
            )
        return value

    def __set__(self, layer: Any, value: Any) -> None:
        if is_recomputing():
            vars(layer)[self._recomputed] = _recomputation(), value
        else:
            vars(layer)[self._name] = value


@dataclasses.dataclass
class _Call:
    outcome: Outcome
    ambiguous: bool  # whether another call had the same observations and inputs, and another result
    recomputed: bool = False


def _states(observations: Mapping[str, Any]) -> Any:
    """Return the array that stands for these observations: the states, or the first agent's."""
    return observations["state"] if "state" in observations else next(iter(observations.values()))["state"]


def _digest(observations: Mapping[str, Any], values: Array) -> bytes:
    return hashlib.sha256(np.asarray(_states(observations)).tobytes() + values.tobytes()).digest()


def batch_shape(observations: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(np.shape(observations["state"])[:-1]) if "state" in observations else (len(observations),)


class RecordedCalls:
    """The calls made inside a checkpoint. Each is kept as long as its observations, which the checkpoint holds."""

    def __init__(self) -> None:
        self._calls: dict[int, dict[bytes, _Call]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the layer has no checkpoints to recompute."""
        return RecordedCalls, ()

    def record(self, observations: Mapping[str, Any], values: Array, outcome: Outcome) -> None:
        states, key = _states(observations), _digest(observations, values)
        if isinstance(states, list | tuple):  # which take no weak reference
            return
        if id(states) not in self._calls:
            weakref.finalize(states, self._calls.pop, id(states))
        calls = self._calls.get(id(states), {})
        same = calls.get(key)
        ambiguous = same is not None and (same.ambiguous or same.outcome.steps.tobytes() != outcome.steps.tobytes())
        waiting = {other: call for other, call in calls.items() if not call.recomputed}
        self._calls[id(states)] = waiting | {key: _Call(outcome._replace(pull_back=None), ambiguous)}

    def recall(self, observations: Mapping[str, Any], values: Array) -> Outcome:
        call = self._calls.get(id(_states(observations)), {}).get(_digest(observations, values))
        if call is None:
            raise InputError(
                "the layer was called during a backward pass, but not with the observations and inputs of a call "
                "inside torch.utils.checkpoint. Give the observations to checkpoint as an argument, as arrays, and "
                "step the environment outside it."
            )
        if call.ambiguous:
            raise InputError(
                "the layer took two different steps from the same observations and inputs, so a checkpoint cannot tell "
                "which to recompute. Call the layer outside the checkpoint, and checkpoint layer.replay instead."
            )
        call.recomputed = True
        return call.outcome
