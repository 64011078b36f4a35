"""Trained networks as policies."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.flat import to_actions, to_control
from ffmpcc_env.files.storage import PathLike, load_archive
from ffmpcc_env.world.parameters import period_of

from ..baselines.named import MPC_NAMES, shipped
from ..policy.batch import BatchPolicy
from ..policy.observations import ObservationBatch
from .compatibility import select_inputs, warn_if_rate_differs
from .network import FORMAT_VERSION, Actor, NetworkSet

# For each task of a version 2 file, the module that has its `SIZES` and `policy_of(weights, **options)`.
MODULES = {"adaptive": ".adaptive.policy", "neural": ".neural.policy"}


def _rate_of(network: Actor) -> float:
    rate = network.about.get("control_rate", CONTROL_RATE)
    period_of(rate)
    return float(rate)


class NetworkPolicy(BatchPolicy):
    """From the flat observation to the control. It broadcasts no plan, so the radio sends a constant-velocity one."""

    def __init__(self, network: Actor) -> None:
        if network.sizes[1] != 4:
            raise InputError(f"a control has 4 entries, but this network has {network.sizes[1]} outputs.")
        self.network, self.control_modes = network, (str(network.about.get("control")),)

    @property
    def training_rate(self) -> float:
        return _rate_of(self.network)

    def _start(self, rows: int) -> None:
        warn_if_rate_differs(self, self._period)

    def describe(self) -> dict[str, Any]:
        return self.network.about

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array | None]:
        actions = self.network(select_inputs(self.flat(seen), self.network.sizes[0]))
        return to_control(actions[:, None], self._ranges.reshape(-1, 1)[seen.rows])[:, 0], None


class ResidualPolicy(NetworkPolicy):
    """Another policy's control, with the network's action added."""

    def __init__(self, network: Actor, base: BatchPolicy) -> None:
        super().__init__(network)
        self._base = base

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._base.reset(self._current)

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array | None]:
        (controls, plans), ranges = self._base.decide(self._base.follow(seen)), self._ranges.reshape(-1, 1)[seen.rows]
        proposed = to_actions(controls[:, None], ranges).clip(-1, 1)
        flat = select_inputs(self.flat(seen), self.network.sizes[0], more=4)
        observations = np.concatenate([flat, proposed[:, 0]], axis=1, dtype=np.float32)
        residuals = float(self.network.about.get("scale", 0)) * self.network(observations)
        return add_residual(controls[:, None], proposed, residuals[:, None], ranges)[:, 0], plans


class NetworkTuner:
    """A tuner for all the drones at once. It sets the gains every `hold` steps, as it did in training."""

    def __init__(self, network: Actor) -> None:
        self.schedule, self.hold = network, max(1, int(network.about.get("hold", 1)))
        self.training_rate = _rate_of(network)


def policy_of(network: Actor, **options: Any) -> Any:
    """`options` go to the policy underneath, if there is one."""
    about = network.about
    if about["task"] == "controller":
        if options:
            raise InputError(f"a network that flies by itself takes no options, but was given {list(options)}.")
        return NetworkPolicy(network)
    # Only a shipped policy may be named: any other name would have a file choose what code to import.
    if about.get("base") not in MPC_NAMES:
        raise InputError(
            "a tuner or a residual can be stored only if it was trained on one of these, given by name: "
            f"{', '.join(MPC_NAMES)}."
        )
    if about["task"] == "residual":
        return ResidualPolicy(network, shipped(about["base"])(**options))
    from ..mpc.gains import with_changes
    from ..mpc.runtime.tuning import FEATURES

    if "tuner" in options:
        raise InputError("this policy's network is its tuner. To fly another, give tuner= to ffmpcc itself.")
    base = shipped(about["base"])
    trained = base(gains=about.get("gains")).gains
    if network.sizes != (FEATURES, len(trained)):
        raise InputError(
            f"a tuner has {FEATURES} inputs and {len(trained)} outputs, but this network has {network.sizes}."
        )
    # With `extend` there are more gains than the network sets.
    gains = with_changes(base(**options | {"gains": trained}).gains, options.pop("gains", None))
    return base(gains=gains, tuner=NetworkTuner(network), **options)


def load_weights(path: PathLike) -> Actor | NetworkSet:
    """Of either version. Only the module of the file's own task is imported."""
    header, _ = load_archive(path, "weights", FORMAT_VERSION)
    if header["version"] == 1:
        return Actor.load(path)
    task = header["about"].get("task") if isinstance(header.get("about"), dict) else None
    return NetworkSet.load(path, {name: _module(name).SIZES for name in MODULES if name == task})


def _module(task: str) -> Any:
    return importlib.import_module(MODULES[task], __package__)


def load_policy(path: PathLike, **options: Any) -> Any:
    weights = load_weights(path)
    if isinstance(weights, Actor):
        return policy_of(weights, **options)
    return _module(weights.about["task"]).policy_of(weights, **options)


class StoredPolicyFactory:
    """Makes the policy in a weights file. To the benchmark it looks like the class of the policy underneath."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        policy = self()
        self.default_gains, self.option_names = (
            getattr(policy, "default_gains", {}),
            getattr(policy, "option_names", ()),
        )

    def __call__(self, **options: Any) -> Any:
        return load_policy(self.path, **options)


def add_residual(controls: Array, proposed: Array, residuals: Array, ranges: Any) -> Array:
    """A residual of zero leaves a control as it is, to the last bit."""
    return np.where(residuals == 0, controls, to_control(proposed + residuals, ranges))
