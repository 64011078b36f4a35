"""Support for `torch.utils.checkpoint`, which saves memory by running a function again during the backward pass.

A call of the layer advances the policy by one step, so it must not be repeated. Inside a checkpoint its result is
therefore recorded, and the recomputation looks that result up.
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
    """Return whether torch is running a backward pass."""
    return bool(torch._C._current_graph_task_id() != -1)


def in_checkpoint() -> bool:
    """Return whether `torch.utils.checkpoint` is among the callers. PyTorch has no flag that covers both its modes."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "torch.utils.checkpoint":
        frame = frame.f_back
    return frame is not None


def is_recomputing() -> bool:
    """Return whether a checkpoint is running its function for the second time."""
    return in_backward() and in_checkpoint()


def _recomputation_id() -> tuple[int, int]:
    """Identify the present recomputation by its backward pass, and by the node of the graph that asked for it."""
    return torch._C._current_graph_task_id(), torch._C._current_autograd_node()._sequence_nr()


class LatestResult:
    """A descriptor for the attributes that the layer sets at each step: `last_step` and `failed`.

    A recomputation sets and reads a separate value. So it sees the result of its own step, and does not overwrite the
    result of the layer's latest step.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._recomputed_name = name, f"_recomputed_{name}"

    def __get__(self, layer: Any, owner: type) -> Any:
        if layer is None:
            return None
        if not is_recomputing():
            return vars(layer).get(self._name)
        recomputation, value = vars(layer).get(self._recomputed_name, (None, None))
        if recomputation != _recomputation_id():
            raise InputError(
                f"a checkpointed function reads layer.{self._name} of a step outside it, which may have changed before "
                f"the recomputation. Give layer.{self._name} to checkpoint as an argument."
            )
        return value

    def __set__(self, layer: Any, value: Any) -> None:
        if is_recomputing():
            vars(layer)[self._recomputed_name] = _recomputation_id(), value
        else:
            vars(layer)[self._name] = value


@dataclasses.dataclass
class _Call:
    """The record of one call of the layer."""

    outcome: Outcome
    ambiguous: bool  # whether another call had the same observations and inputs, but a different result
    recomputed: bool = False  # whether it has been looked up, after which the next record may drop it


def _states(observations: Mapping[str, Any]) -> Any:
    """Return the array that identifies these observations: the states of a batch, or the first agent's state."""
    return observations["state"] if "state" in observations else next(iter(observations.values()))["state"]


def _digest(observations: Mapping[str, Any], values: Array) -> bytes:
    """Return a hash of a call's observed states and of its inputs."""
    return hashlib.sha256(np.asarray(_states(observations)).tobytes() + values.tobytes()).digest()


def batch_shape(observations: Mapping[str, Any]) -> tuple[int, ...]:
    """Return (worlds, drones) for a vector environment's observations, or (drones,) for observations by agent."""
    return tuple(np.shape(observations["state"])[:-1]) if "state" in observations else (len(observations),)


class RecordedCalls:
    """The results of the calls that were made inside a checkpoint.

    A result is kept for as long as the array of its observed states exists, and the checkpoint keeps that array alive.
    """

    def __init__(self) -> None:
        self._calls: dict[int, dict[bytes, _Call]] = {}  # by the id of the states, and then by `_digest`

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy or a pickle start empty, since no checkpoint will recompute with a copy of the layer."""
        return RecordedCalls, ()

    def record(self, observations: Mapping[str, Any], values: Array, outcome: Outcome) -> None:
        """Keep a call's result, without the solver's memory. `values` are the call's inputs."""
        states, key = _states(observations), _digest(observations, values)
        if isinstance(states, list | tuple):  # these allow no weak reference, so the record could never be freed
            return
        if id(states) not in self._calls:
            weakref.finalize(states, self._calls.pop, id(states))
        calls = self._calls.get(id(states), {})
        same = calls.get(key)
        ambiguous = same is not None and (same.ambiguous or same.outcome.steps.tobytes() != outcome.steps.tobytes())
        waiting = {other: call for other, call in calls.items() if not call.recomputed}
        self._calls[id(states)] = waiting | {key: _Call(outcome._replace(pull_back=None), ambiguous)}

    def recall(self, observations: Mapping[str, Any], values: Array) -> Outcome:
        """Return the recorded result of the call with these observations and inputs."""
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
