"""Making the policy that a weights file describes.

The file's "task" says what its networks do:

- "controller": an `Actor` flies the drone from the flat observation, as in `mappo` and `ppo`.
- "residual": an `Actor`'s action is added to the control of an MPC policy.
- "tuner": an `Actor` sets the gains of an MPC policy, as in `ffmpcc_learned`.
- "neural" and "adaptive": a `NetworkSet` for the sub-package of that name.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.files.storage import PathLike, load_archive
from ffmpcc_env.world.parameters import period_of
from ffmpcc_env.world.radio.learned import MessageFormat

from ..baselines.named import MPC_NAMES, shipped
from ..policy.batch import BatchPolicy
from ..policy.observations import ObservationBatch
from .compatibility import check_size_with_messages, select_inputs, warn_if_rate_differs, with_messages
from .network import FORMAT_VERSION, SET_VERSION, Actor, NetworkSet

# For each task of a `NetworkSet`, the module that defines `SIZES` and `policy_of(weights, **options)` for it.
TASK_MODULES = {"adaptive": ".adaptive.policy", "neural": ".neural.policy"}


TALKING_ON_A_BASE = (
    "a tuner or a residual that was trained with a message_size cannot be made a policy, because the policy underneath "
    "sends no such message. Evaluate it in its own environment, or train it without messages."
)


def _training_rate(actor: Actor) -> float:
    """Return the control rate (Hz) of an actor's training. A file without one was trained at the default rate."""
    rate = actor.about.get("control_rate", CONTROL_RATE)
    period_of(rate)  # refuses a rate that is not valid
    return float(rate)


class NetworkPolicy(BatchPolicy):
    """A policy in which an actor maps each drone's flat observation to its flat action.

    It broadcasts no plan, so the radio sends a constant-velocity plan in its place.
    """

    def __init__(self, actor: Actor) -> None:
        size, only = MessageFormat.checked(actor.about.get("message_size"), actor.about.get("message_only", False))
        if actor.sizes[1] != 4 + size:
            message = f" and its message {size}" if size else ""
            raise InputError(f"a control has 4 entries{message}, but this network has {actor.sizes[1]} outputs.")
        if size:
            self.message_size, self.message_only = size, only
        self.network, self.control_modes = actor, (str(actor.about.get("control")),)

    @property
    def _is_path(self) -> bool:
        """Whether the actor was trained with `flat="path"`, and not with `flat=True`."""
        return self.network.about.get("flat") == "path"

    @property
    def training_rate(self) -> float:
        """The control rate (Hz) at which the actor was trained."""
        return _training_rate(self.network)

    def _start(self, rows: int) -> None:
        warn_if_rate_differs(self, self._period)

    def describe(self) -> dict[str, Any]:
        """Return what the weights file says about the training."""
        return self.network.about

    def decide(self, batch: ObservationBatch) -> tuple[Array, Array | None]:
        """Return the (rows, 4) controls that the actor chooses, each followed by any message, and no plans."""
        flat, inputs = self.flat_batch(batch, self._is_path), self.network.sizes[0]
        if self.message_size:
            observations = check_size_with_messages(with_messages(flat, inputs), inputs)
        else:
            observations = select_inputs(flat.observations, inputs)
        return flat.to_controls(self.network(observations)), None


def add_residual(controls: Array, actions: Array, residuals: Array, to_controls: Callable[[Array], Array]) -> Array:
    """Return `controls` with `residuals` added on the scale of the flat action. `actions` are `controls` on that scale.

    `to_controls` converts actions to controls. An entry that the residuals do not move stays exactly as it is, without
    the rounding of the conversion there and back.
    """
    changed = to_controls(actions + residuals)
    return np.where(changed == to_controls(actions), controls, changed) if residuals.any() else controls


class ResidualPolicy(NetworkPolicy):
    """A base policy with an actor's scaled action added to its control, as in `residual_env`."""

    def __init__(self, actor: Actor, base: BatchPolicy) -> None:
        super().__init__(actor)
        self._base = base

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._base.reset(self._current)

    def decide(self, batch: ObservationBatch) -> tuple[Array, Array | None]:
        """Return the corrected (rows, 4) controls, and the base policy's plans."""
        controls, plans = self._base.decide(self._base.follow(batch))
        flat = self.flat_batch(batch, self._is_path)
        proposed = flat.to_actions(controls).clip(-1, 1)
        inputs = select_inputs(flat.observations, self.network.sizes[0], more=4)
        observations = np.concatenate([inputs, proposed], axis=1, dtype=np.float32)
        residuals = float(self.network.about.get("scale", 0)) * self.network(observations)
        return add_residual(controls, proposed, residuals, flat.to_controls), plans


class NetworkTuner:
    """An actor as the `tuner` option of an MPC policy.

    Attributes:
        schedule: maps the tuner's features of many drones to their gain actions, in one call.
        hold: the number of control steps for which gains are kept, as in training.
        training_rate: the control rate (Hz) at which the actor was trained.
    """

    def __init__(self, actor: Actor) -> None:
        self.schedule, self.hold = actor, max(1, int(actor.about.get("hold", 1)))
        self.training_rate = _training_rate(actor)


def policy_of(actor: Actor, **options: Any) -> Any:
    """Return the policy in which an actor is the controller, a gain tuner or a residual, as its `about["task"]` says.

    `options` go to the base policy of a tuner or a residual.
    """
    about = actor.about
    if about["task"] == "controller":
        if options:
            raise InputError(f"a network that flies by itself takes no options, but was given {list(options)}.")
        return NetworkPolicy(actor)
    if about.get("message_size"):
        raise InputError(TALKING_ON_A_BASE)
    # Only a shipped policy may be named, because any other name would let a file choose what code is imported.
    if about.get("base") not in MPC_NAMES:
        raise InputError(
            "a tuner or a residual can be stored only if it was trained on one of these, given by name: "
            f"{', '.join(MPC_NAMES)}."
        )
    if about["task"] == "residual":
        return ResidualPolicy(actor, shipped(about["base"])(**options))
    return _tuned_policy(actor, options)


def _tuned_policy(actor: Actor, options: dict[str, Any]) -> Any:
    """Return the MPC policy whose gains an actor tunes. It starts from the gains that the actor was trained around."""
    from ..mpc.gains import with_changes
    from ..mpc.runtime.tuning import FEATURES

    if "tuner" in options:
        raise InputError("this policy's network is its tuner. To fly another, give tuner= to ffmpcc itself.")
    base = shipped(actor.about["base"])
    trained_gains = base(gains=actor.about.get("gains")).gains
    if actor.sizes != (FEATURES, len(trained_gains)):
        raise InputError(
            f"a tuner has {FEATURES} inputs and {len(trained_gains)} outputs, but this network has {actor.sizes}."
        )
    # The option `extend` may add gains that the actor does not set. The user's changes apply to all of them.
    all_gains = base(**options | {"gains": trained_gains}).gains
    gains = with_changes(all_gains, options.get("gains"))
    return base(**options | {"gains": gains, "tuner": NetworkTuner(actor)})


def _task_module(task: str) -> Any:
    return importlib.import_module(TASK_MODULES[task], __package__)


def load_weights(path: PathLike) -> Actor | NetworkSet:
    """Read a weights file of any version. Only the module of the file's own task is imported."""
    header, _ = load_archive(path, "weights", FORMAT_VERSION)
    if header["version"] != SET_VERSION:
        return Actor.load(path)
    task = header["about"].get("task") if isinstance(header.get("about"), dict) else None
    return NetworkSet.load(path, {name: _task_module(name).SIZES for name in TASK_MODULES if name == task})


def load_policy(path: PathLike, **options: Any) -> Any:
    """Read a weights file, and return its policy with these options."""
    weights = load_weights(path)
    if isinstance(weights, Actor):
        return policy_of(weights, **options)
    return _task_module(weights.about["task"]).policy_of(weights, **options)


class StoredPolicyFactory:
    """A callable that makes the policy in a weights file, and so takes the place of a policy's class.

    It has the `default_gains` and `option_names` of that policy, which the benchmark reads from a class.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        policy = self()
        self.default_gains = getattr(policy, "default_gains", {})
        self.option_names = getattr(policy, "option_names", ())

    def __call__(self, **options: Any) -> Any:
        return load_policy(self.path, **options)
