"""A network of any framework as a policy. It is called as it is, and nothing here imports a framework."""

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
from ffmpcc_env.envs.flat import OBSTACLES_SIZE, Floats, to_control

from ..policy.batch import BatchPolicy
from ..policy.observations import ObservationBatch
from .compatibility import warn_if_rate_differs

PREDICT = "predict(observation, state, episode_start)"


def _is_torch(value: Any, kind: str) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor if kind == "tensor" else torch.nn.Module)


def is_network(value: Any) -> bool:
    """Whether it is plainly something for `from_flat`. A function does not show what it is."""
    return not isinstance(value, type) and (_is_torch(value, "module") or hasattr(value, "predict"))


def _predict_parameters(network: Any) -> set[str]:
    try:
        return set(inspect.signature(network.predict).parameters)
    except (AttributeError, TypeError, ValueError):
        return set()


@contextlib.contextmanager
def _evaluating(network: Any) -> Iterator[None]:
    """Without gradients or dropout. A module is left in the mode that it was in, as its training may go on."""
    torch = sys.modules.get("torch")
    training = [each for each in network.modules() if each.training] if _is_torch(network, "module") else []
    for module in training:
        module.training = False
    try:
        with torch.no_grad() if torch else contextlib.nullcontext():
            yield
    finally:
        for module in training:
            module.training = True


def _as_input(network: Any, observations: Floats) -> Any:
    if not _is_torch(network, "module"):
        return observations
    tensor = sys.modules["torch"].from_numpy(observations)
    like = next((each for each in network.parameters() if each.is_floating_point()), None)
    return tensor if like is None else tensor.to(like)


def _as_actions(output: Any, rows: int) -> Array:
    if _is_torch(output, "tensor"):
        output = output.detach().cpu().double().numpy()
    if isinstance(output, tuple):
        raise InputError(
            f"the network returned a tuple of {len(output)}, and not the actions alone. Wrap it in a function that "
            f"picks them out. If it has a memory, give from_flat an object with {PREDICT}."
        )
    try:
        actions = np.asarray(output)
    except (TypeError, ValueError, RuntimeError):
        actions = np.asarray(None)
    if actions.dtype.kind not in "fiu":
        raise InputError(f"the network returned a {type(output).__name__} that is not an array of real numbers.")
    if actions.shape != (rows, 4):
        hint = " If these are means and standard deviations, return the means." if actions.shape == (rows, 8) else ""
        raise InputError(
            f"the network returned shape {actions.shape} for {rows} observations. Return ({rows}, 4): a flat action "
            f"for each.{hint}"
        )
    return np.ascontiguousarray(actions, float)


class FlatPolicy(BatchPolicy):
    """What `from_flat` returns. It broadcasts no plan, so the radio sends a constant-velocity one.

    Only the network knows how its memory is laid out, and the drones that are asked for differ from step to step. So
    a network with a memory is called for one drone at a time.
    """

    def __init__(self, network: Any, control: str, control_rate: float) -> None:
        parameters = _predict_parameters(network)
        self._predicts = {"state", "episode_start"} <= parameters
        if isinstance(network, type) or not (self._predicts or callable(network)):
            what = f"the class {network.__name__}" if isinstance(network, type) else f"a {type(network).__name__}"
            raise InputError(
                "from_flat takes a function or a torch module from flat observations to flat actions, or an object "
                f"with {PREDICT}, but this is {what}."
            )
        self._options = {"deterministic": True} if "deterministic" in parameters else {}
        self.network, self.control_modes, self.training_rate = network, (control,), control_rate

    def __deepcopy__(self, memo: dict[int, Any]) -> "FlatPolicy":
        """Copies share the network, which remembers nothing itself. Torch cannot copy every module."""
        memo[id(self)] = twin = copy.copy(self)
        memo.setdefault(id(self.network), self.network)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def describe(self) -> dict[str, Any]:
        name = getattr(self.network, "__name__", type(self.network).__name__)
        return {"network": name, "control": self.control_modes[0], "control_rate": self.training_rate}

    def settings(self) -> dict[str, Any]:
        """A function from a module is known by its file, which does not hold the weights that it has loaded."""
        read = inspect.getclosurevars(self.network).globals if inspect.isfunction(self.network) else {}
        weights = {
            name: value
            for name, value in read.items()
            if isinstance(value, np.ndarray) or _is_torch(value, "tensor") or _is_torch(value, "module")
        }
        return self.describe() | {"network": getattr(self.network, "ffmpcc_identity", self.network), "read": weights}

    def _start(self, rows: int) -> None:
        self._memories: list[Any] = [None] * rows
        self._remembers = False
        warn_if_rate_differs(self, self._period)

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array | None]:
        observations = self.flat(seen)
        try:
            with _evaluating(self.network):
                if self._predicts:
                    actions = self._predict(seen.rows, observations, seen.own["time"] == 0)
                else:
                    actions = _as_actions(self.network(_as_input(self.network, observations)), len(observations))
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(
                    f"The network was given {observations.shape[1]} flat observations for each drone. Their number "
                    "depends on the team: fly it with as many neighbours as it was trained with. The last "
                    f"{OBSTACLES_SIZE} are for obstacles, in a scenario that has any, if only a forest of density 0."
                )
            raise
        if not np.isfinite(actions).all():
            first = int(np.flatnonzero(~np.isfinite(actions).all(axis=1))[0])
            raise InputError(
                f"the network returned NaN or infinity for {agent_name(int(seen.rows[first]) % self._team)} at "
                f"{seen.own['time'][first]:.2f} s. If its training has diverged, take an earlier checkpoint."
            )
        return to_control(actions[:, None], self._ranges.reshape(-1, 1)[seen.rows])[:, 0], None

    def _predict(self, rows: Indices, observations: Floats, starts: Mask) -> Array:
        if not self._remembers:
            actions, memory = self._ask(observations, None, starts)
            if memory is None:
                return actions
            self._remembers = True
        actions = np.empty((len(rows), 4))
        for index, row in enumerate(rows):
            one, memory = slice(index, index + 1), None if starts[index] else self._memories[row]
            actions[one], self._memories[row] = self._ask(observations[one], memory, starts[one])
        return actions

    def _ask(self, observations: Floats, memory: Any, starts: Mask) -> tuple[Array, Any]:
        answer = self.network.predict(observations, state=memory, episode_start=starts, **self._options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError(f"predict must return the pair (actions, state), but returned a {type(answer).__name__}.")
        return _as_actions(answer[0], len(observations)), answer[1]
