"""A trial is one flight of one entrant. Here is what defines it, and how it is flown."""

import copy
import functools
import json
import traceback
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_env import InputError, Recording, Scenario, Simulator
from ffmpcc_env.compiler import Array
from ffmpcc_env.envs.actions import ForceHook, Forces
from ffmpcc_env.scenario.loading import scenario_to_dict
from ffmpcc_env.simulators.registry import SimulatorLike, find_simulator, make_simulator, simulator_versions
from ffmpcc_env.world.evaluation.score import FAILURE_COST, SCORE_VERSION, UNFLOWN_COST

from ..flying.flight import fly
from ..flying.overrides import assignments
from ..flying.registry import Copies, PolicyName, find, make
from ..solvers.interface import SolverUnavailable
from .fingerprints import code_fingerprint, fingerprint, identity_of

TIME_BINS = 50  # for each factor of ten, in the histograms of solve times


def label_key(value: Any) -> str:
    """Text that is equal for equal labels, whether they are fresh or were read from a file, where a tuple is a list."""
    try:
        return json.dumps(value, default=repr, ensure_ascii=False)
    except TypeError:  # a table whose keys are not text
        return repr(value)


def _fresh(option: Any) -> Any:
    """A copy, as a worker process would get. What cannot be copied cannot be sent to one either, and stays."""
    try:
        return copy.deepcopy(option)
    except (TypeError, RuntimeError, copy.Error):
        return option


def _hook(extend: Any) -> Any:
    if isinstance(extend, str) and (":" not in extend or extend.endswith(".npz")):
        raise InputError(f"extend={extend}: name the function as module:function, such as mine:gentle.")
    return find(extend) if isinstance(extend, str) else extend


@dataclass(frozen=True)
class PolicyEntry:
    """A policy with its options, under the label that tables show."""

    label: str
    policy: PolicyName
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "PolicyEntry":
        """From "name" or "name,option=value,...". A gain may stand as an option."""
        name, *pairs = text.split(",")
        entry = cls(text, name.strip())
        for option, value in assignments(pairs, "ffmpcc,estimator=false").items():
            entry = entry.with_value(option, value)
        return entry

    @functools.cached_property
    def gain_names(self) -> tuple[str, ...]:
        """Empty unless it is an MPC agent. Those that its `extend` adds come last."""
        if isinstance(factory := find(self.policy), Copies):
            return tuple(factory.policy.gains) if hasattr(factory.policy, "default_gains") else ()
        own = tuple(getattr(factory, "default_gains", ()))
        if not own or self.options.get("extend") is None:
            return own
        return tuple(make(self.policy, extend=self.options["extend"], solver="casadi").gains)  # it compiles nothing

    def with_value(self, name: str, value: Any) -> "PolicyEntry":
        """With a gain or an option changed.

        A gains file is read now and "module:function" is imported, so that their content is part of the entrant.
        """
        from ..mpc.gains import load_gains

        if isinstance(factory := find(self.policy), Copies):
            return self._made_with(factory, name, value)
        if name == "extend" and self.gain_names:
            entry = PolicyEntry(self.label, self.policy, {**self.options, name: _hook(value)})
            for early in [each for each in self.options if each in entry.gain_names]:  # named before `extend` was
                rest = {key: each for key, each in entry.options.items() if key != early}
                entry = PolicyEntry(self.label, self.policy, rest).with_value(early, self.options[early])
            return entry
        if name in self.gain_names:
            name, value = "gains", {name: value}
        if name == "gains" and self.gain_names and value is not None:
            value = {
                **(self.options.get("gains") or {}),
                **(value if isinstance(value, Mapping) else load_gains(str(value))),
            }
        return PolicyEntry(self.label, self.policy, {**self.options, name: value})

    def _made_with(self, factory: Copies, name: str, value: Any) -> "PolicyEntry":
        """A policy that was given as an object is copied. Its gains can still be changed, but its options cannot."""
        from ..mpc.gains import with_changes

        if not self.gain_names or name not in ("gains", *self.gain_names):
            raise InputError(
                f"{self.label} is a policy that is already made, and takes no options, so its {name} cannot be "
                "changed. Give its name or its class in place of the object."
            )
        policy = copy.deepcopy(factory.policy)
        policy.gains = with_changes(policy.gains, value if name == "gains" else {name: value})
        return PolicyEntry(self.label, Copies(policy, vars(factory).get("__module__")))

    @property
    def is_made(self) -> bool:
        """Whether the policy was given as an object, and not as a name, a class or a function."""
        return isinstance(find(self.policy), Copies)

    def make(self) -> Any:
        """Trials run side by side, so each keeps to one thread, and none sees what another left in an option."""
        options = {name: _fresh(value) for name, value in self.options.items()}
        return make(self.policy, **({"threads": 1} if self.gain_names and not self.is_made else {}) | options)

    @functools.cached_property
    def identity(self) -> Any:
        return identity_of([self.policy, find(self.policy), self.options])


@dataclass(frozen=True)
class Venue:
    """The simulator in which trials are flown."""

    given: SimulatorLike  # a class, a function or an object
    name: str
    real_time: bool
    versions: Mapping[str, str]

    @classmethod
    def of(cls, given: SimulatorLike) -> "Venue":
        found = find_simulator(given)
        simulator = make_simulator(found)
        return cls(
            simulator if simulator.real_time else found,
            simulator.name,
            simulator.real_time,
            simulator_versions(simulator),
        )

    def make(self) -> Simulator:
        """No trial sees what another left in a simulator, unless there can be only one."""
        return make_simulator(self.given if self.real_time else _fresh(self.given))

    @property
    def code(self) -> Any:
        """Its class, or the function that makes it."""
        return type(self.given) if isinstance(self.given, Simulator) else self.given

    @functools.cached_property
    def identity(self) -> Any:
        """One that is flown itself changes as it flies, so it is known by its class."""
        is_copied = not self.real_time and _fresh(self.given) is not self.given
        return identity_of([self.given if is_copied else self.code, dict(self.versions)])


@dataclass(frozen=True)
class Trial:
    entry: PolicyEntry
    scenario: Scenario
    conditions: str  # the label of the scenario's conditions
    sweep: Any  # the value of what is swept, a table of values if there are several axes, or None
    control: str | None
    seed: int
    code: str  # the fingerprint of the code that is to fly it
    control_rate: float  # Hz
    vehicle: str | None = None  # the label of one that replaces the scenario's
    venue: Venue | None = None
    forces: Forces | None = None

    @property
    def labels(self) -> dict[str, Any]:
        names = {"policy": self.entry.label, "scenario": self.scenario.name, "conditions": self.conditions}
        names |= {"vehicle": self.vehicle} if self.vehicle else {}
        names |= {"simulator": self.venue.name} if self.venue else {}
        if self.forces is not None:
            names["forces"] = getattr(self.forces, "__name__", type(self.forces).__name__)
        return {**names, "sweep": self.sweep, "seed": self.seed, "control_rate": self.control_rate}

    @functools.cached_property
    def key(self) -> str:
        """A hash of everything that the result depends on."""
        parts = [self.labels, self.entry.identity, scenario_key(self.scenario), self.control, self.code]
        parts += [self.venue.identity] if self.venue else []
        parts += [] if self.forces is None else [identity_of(self.forces)]
        try:
            return fingerprint(parts)
        except TypeError:
            raise InputError(
                f"the swept value {self.sweep!r} cannot be stored. Sweep plain data, or give no `out`."
            ) from None


@functools.lru_cache(maxsize=64)
def scenario_key(scenario: Scenario) -> str:
    return fingerprint(scenario_to_dict(scenario))


def checked_simulator(trial: Trial) -> Simulator | None:
    """The trial's, if it has one. Raises unless this process can fly the trial as it was planned."""
    if trial.code != code_fingerprint():
        raise InputError(
            "a worker has another version of ffmpcc or of its libraries. Install the same ones everywhere."
        )
    find(trial.entry.policy)  # a worker that cannot import the policy says nothing about the policy
    simulator = trial.venue.make() if trial.venue else None
    if trial.venue and simulator and simulator_versions(simulator) != trial.venue.versions:
        raise InputError(f"a worker has another version of {trial.venue.name}. Install the same one everywhere.")
    return simulator


def run_trial(trial: Trial) -> dict[str, Any]:
    """The trial's row. If the policy raises, that is its outcome."""
    simulator = checked_simulator(trial)
    try:
        policy = trial.entry.make()
        recording = fly(
            policy,
            trial.scenario,
            simulator=simulator,
            control=trial.control,
            seed=trial.seed,
            control_rate=trial.control_rate,
            forces=_fresh(trial.forces),
        )
    except SolverUnavailable:
        raise
    except (Exception, SystemExit) as error:
        if any(frame.f_code is ForceHook.__call__.__code__ for frame, _ in traceback.walk_tb(error.__traceback__)):
            raise  # a fault of the user's forces must not count against the policy
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"
        row = {"success": False, "outcome": "error", "error": reason[:1000], "cost": FAILURE_COST + UNFLOWN_COST}
    else:
        row = {**recording.metrics, **_effort(recording)}
    return {**trial.labels, **row, "score": SCORE_VERSION}


def _effort(recording: Recording) -> dict[str, Any]:
    return {
        "bytes_broadcast": int(np.nansum(recording.channels["bytes_sent"])),
        "compute_time": float(np.nanmedian(recording.channels["compute_time"])),
        "solve_time_histogram": _histogram(recording.channels.get("solve_time", np.empty(0))),
    }


def _histogram(seconds: Array) -> dict[str, int]:
    """Counts in logarithmic bins, which can be pooled over trials where percentiles could not."""
    bins = np.round(TIME_BINS * np.log10(seconds[seconds > 0])).astype(int)
    return {str(index): count for index, count in Counter(bins.tolist()).items()}
