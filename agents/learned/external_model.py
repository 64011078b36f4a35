"""A user's network from any framework as a policy: the implementation of `from_flat`.

The network is called as it is, without conversion. This module imports no framework. It recognises torch's objects only
if the user has imported torch already.
"""

import contextlib
import copy
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.schema import agent_name
from ffmpcc_env.envs.flat import OBSTACLES_SIZE, Floats
from ffmpcc_env.envs.path_view import PATH_SIZE
from ffmpcc_env.world.radio.learned import MessageFormat

from ..policy.batch import BatchPolicy
from ..policy.observations import ObservationBatch
from .compatibility import PATH_SIZES, check_view, select_inputs, warn_if_rate_differs, with_messages

PREDICT_SIGNATURE = "predict(observation, state, episode_start)"  # that of Stable-Baselines3's models


def _is_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _is_torch_module(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def is_network(value: Any) -> bool:
    """Return whether a value is a torch module or has a `predict` method, and so needs `from_flat` to become a policy.

    A plain function gives False, because it may equally be a function that makes a policy.
    """
    return not isinstance(value, type) and (_is_torch_module(value) or hasattr(value, "predict"))


def _predict_parameters(network: Any) -> set[str]:
    """Return the parameter names of the network's `predict` method, or an empty set if it has none."""
    try:
        return set(inspect.signature(network.predict).parameters)
    except (AttributeError, TypeError, ValueError):
        return set()


@contextlib.contextmanager
def _evaluation_mode(network: Any) -> Iterator[None]:
    """Switch off torch's gradients and dropout. Each module's mode is restored afterwards, for further training."""
    torch = sys.modules.get("torch")
    training = [each for each in network.modules() if each.training] if _is_torch_module(network) else []
    for module in training:
        module.training = False
    try:
        with torch.no_grad() if torch else contextlib.nullcontext():
            yield
    finally:
        for module in training:
            module.training = True


def _as_input(network: Any, observations: Floats) -> Any:
    """Return the observations as a tensor of a torch module's dtype and device, or unchanged for any other network."""
    if not _is_torch_module(network):
        return observations
    tensor = sys.modules["torch"].from_numpy(observations)
    parameter = next((each for each in network.parameters() if each.is_floating_point()), None)
    return tensor if parameter is None else tensor.to(parameter)


def _first_layer_inputs(network: Any) -> int | None:
    """Return the number of inputs of a torch module's first linear layer, or None for any other network."""
    layers = network.modules() if _is_torch_module(network) else ()
    return next((layer.in_features for layer in layers if isinstance(layer, sys.modules["torch"].nn.Linear)), None)


def _as_actions(output: Any, rows: int, message_size: int) -> Array:
    """Return a network's output as a (rows, 4 + message_size) float64 array, or raise an error that says why not."""
    if _is_tensor(output):
        output = output.detach().cpu().double().numpy()
    if isinstance(output, tuple):
        raise InputError(
            f"the network returned a tuple of {len(output)}, and not the actions alone. Wrap it in a function that "
            f"picks them out. If it has a memory, give from_flat an object with {PREDICT_SIGNATURE}."
        )
    try:
        actions = np.asarray(output)
    except (TypeError, ValueError, RuntimeError):
        actions = np.asarray(None)
    if actions.dtype.kind not in "fiu":
        raise InputError(f"the network returned a {type(output).__name__} that is not an array of real numbers.")
    if actions.shape != (rows, size := 4 + message_size):
        hint = " If these are means and standard deviations, return the means." * (actions.shape == (rows, 2 * size))
        if actions.ndim == 2 and actions.shape[1] > 4:
            hint += f" If it was trained with messages, give from_flat message_size={actions.shape[1] - 4}."
        raise InputError(
            f"the network returned shape {actions.shape} for {rows} observations. Return ({rows}, {size}): a flat "
            f"action for each.{hint}"
        )
    return np.ascontiguousarray(actions, float)


class FlatPolicy(BatchPolicy):
    """The policy that `from_flat` returns. It passes flat observations to a network, and flies the network's actions.

    It broadcasts no plan, so the radio sends a constant-velocity plan in its place.

    A recurrent network is called for one drone at a time, with a hidden state for each drone. The hidden states cannot
    be batched here, because their layout is unknown and the set of drones that act may differ from step to step.
    """

    def __init__(self, network: Any, control: str, control_rate: float, path: bool, messages: MessageFormat) -> None:
        parameters = _predict_parameters(network)
        self._has_predict = {"state", "episode_start"} <= parameters
        if isinstance(network, type) or not (self._has_predict or callable(network)):
            what = f"the class {network.__name__}" if isinstance(network, type) else f"a {type(network).__name__}"
            raise InputError(
                "from_flat takes a function or a torch module from flat observations to flat actions, or an object "
                f"with {PREDICT_SIGNATURE}, but this is {what}."
            )
        self._predict_options = {"deterministic": True} if "deterministic" in parameters else {}
        self.network, self.control_modes, self.training_rate = network, (control,), control_rate
        self._is_path, (self.message_size, self.message_only) = path, messages

    def __deepcopy__(self, memo: dict[int, Any]) -> "FlatPolicy":
        """Copy everything but the network, which holds no state of a flight. Torch cannot copy every module."""
        memo[id(self)] = clone = copy.copy(self)
        memo.setdefault(id(self.network), self.network)
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def describe(self) -> dict[str, Any]:
        """Return the network's name, and its training's control mode, control rate (Hz), view and messages."""
        name = getattr(self.network, "__name__", type(self.network).__name__)
        about = {"network": name, "control": self.control_modes[0], "control_rate": self.training_rate}
        about |= MessageFormat(self.message_size, self.message_only).arguments
        return about | ({"flat": "path"} if self._is_path else {})

    def settings(self) -> dict[str, Any]:
        """Return what the actions depend on, from which a benchmark computes this policy's fingerprint.

        The fingerprint of a module-level function covers only its source file. So the global arrays, tensors and torch
        modules that the function reads are added, since these may hold weights that were loaded from elsewhere.
        """
        used_globals = inspect.getclosurevars(self.network).globals if inspect.isfunction(self.network) else {}
        weights = {
            name: value
            for name, value in used_globals.items()
            if isinstance(value, np.ndarray) or _is_tensor(value) or _is_torch_module(value)
        }
        return self.describe() | {"network": getattr(self.network, "ffmpcc_identity", self.network), "read": weights}

    def _start(self, rows: int) -> None:
        self._hidden_states: list[Any] = [None] * rows
        self._is_recurrent = False  # until `predict` returns a hidden state
        self._inputs = _first_layer_inputs(self.network)
        warn_if_rate_differs(self, self._period)

    def decide(self, batch: ObservationBatch) -> tuple[Array, Array | None]:
        """Return the (rows, 4) controls that the network chooses, each followed by any message, and no plans."""
        flat = self.flat_batch(batch, self._is_path)
        observations = flat.observations
        if self.message_size:
            observations = with_messages(flat, getattr(self.network, "ffmpcc_inputs", self._inputs))
        elif self._is_path and self._inputs in PATH_SIZES:
            observations = select_inputs(observations, self._inputs)
        try:
            with _evaluation_mode(self.network):
                if self._has_predict:
                    actions = self._predict(batch.rows, observations, batch.own["time"] == 0)
                else:
                    output = self.network(_as_input(self.network, observations))
                    actions = _as_actions(output, len(observations), self.message_size)
        except Exception as error:
            if not isinstance(error, InputError):  # the usual cause is an observation of another size
                if not self.message_size:
                    check_view(self._inputs or 0, self._is_path)
                error.add_note(self._note_on_size(observations.shape[1]))
            raise
        if not np.isfinite(actions).all():
            first = int(np.flatnonzero(~np.isfinite(actions).all(axis=1))[0])
            raise InputError(
                f"the network returned NaN or infinity for {agent_name(int(batch.rows[first]) % self._team)} at "
                f"{batch.own['time'][first]:.2f} s. If its training has diverged, take an earlier checkpoint."
            )
        return flat.to_controls(actions), None

    def _note_on_size(self, size: int) -> str:
        """Return a note for an error of the network, which explains why it was given `size` observations."""
        views = (
            "They are those of flat='path'. If it was trained with flat=True, tell from_flat so."
            if self._is_path
            else "Their number depends on the team: fly it with as many neighbours as it was trained with. If it was "
            f"trained with flat='path', which has {PATH_SIZE}, tell from_flat so."
        )
        return (
            f"The network was given {size} flat observations for each drone. {views} The last {OBSTACLES_SIZE} are for "
            "obstacles, in a scenario that has any, if only a forest of density 0. Any learned messages follow them. "
            f"from_flat was given {MessageFormat(self.message_size, self.message_only)}, which must be as in training."
        )

    def _predict(self, rows: Indices, observations: Floats, starts: Mask) -> Array:
        """Return the flat actions from the network's `predict`, which is called for each drone if it is recurrent.

        `starts` marks the drones that are at the first step of a flight.
        """
        if not self._is_recurrent:
            actions, state = self._call_predict(observations, None, starts)
            if state is None:
                return actions
            self._is_recurrent = True
        actions = np.empty((len(rows), 4 + self.message_size))
        for index, row in enumerate(rows):
            one, state = slice(index, index + 1), None if starts[index] else self._hidden_states[row]
            actions[one], self._hidden_states[row] = self._call_predict(observations[one], state, starts[one])
        return actions

    def _call_predict(self, observations: Floats, state: Any, starts: Mask) -> tuple[Array, Any]:
        """Call `predict` once, and return the checked actions and the next hidden state."""
        result = self.network.predict(observations, state=state, episode_start=starts, **self._predict_options)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError(f"predict must return the pair (actions, state), but returned a {type(result).__name__}.")
        return _as_actions(result[0], len(observations), self.message_size), result[1]
