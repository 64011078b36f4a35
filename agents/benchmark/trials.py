"""A trial is one flight of one policy on one scenario with one seed. This module defines trials and flies them."""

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
from ..flying.overrides import parse_assignments
from ..flying.registry import InstanceFactory, PolicyName, find, make
from ..solvers.interface import SolverUnavailable
from .fingerprints import code_fingerprint, fingerprint, identity_of

TIME_BINS = 50  # bins per decade in the histograms of solve times


def label_key(value: Any) -> str:
    """Return a string by which to compare labels. It survives storing as JSON, which turns tuples into lists."""
    try:
        return json.dumps(value, default=repr, ensure_ascii=False)
    except TypeError:  # a dictionary with keys that JSON does not allow
        return repr(value)


def _copy_if_possible(option: Any) -> Any:
    """Return a deep copy, as a worker process would receive. An object that cannot be copied is returned as it is."""
    try:
        return copy.deepcopy(option)
    except (TypeError, RuntimeError, copy.Error):
        return option


def _resolve_extend(extend: Any) -> Any:
    """Return the option `extend`, a function that adds to the MPC's problem. A "module:function" string is imported."""
    if isinstance(extend, str) and (":" not in extend or extend.endswith(".npz")):
        raise InputError(f"extend={extend}: name the function as module:function, such as mine:gentle.")
    return find(extend) if isinstance(extend, str) else extend


@dataclass(frozen=True)
class PolicyEntry:
    """An entry in a benchmark or leaderboard: a policy, its options, and its label in the tables."""

    label: str
    policy: PolicyName
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "PolicyEntry":
        """Parse "name" or "name,option=value,...", which also becomes the label. A gain may be given like an option."""
        name, *pairs = text.split(",")
        entry = cls(text, name.strip())
        for option, value in parse_assignments(pairs, "ffmpcc,estimator=false").items():
            entry = entry.with_value(option, value)
        return entry

    @functools.cached_property
    def gain_names(self) -> tuple[str, ...]:
        """The names of the policy's MPC gains, ending with any that `extend` adds. It is empty for other policies."""
        if isinstance(factory := find(self.policy), InstanceFactory):
            return tuple(factory.policy.gains) if hasattr(factory.policy, "default_gains") else ()
        own = tuple(getattr(factory, "default_gains", ()))
        if not own or self.options.get("extend") is None:
            return own
        # This solver needs no compiling.
        return tuple(make(self.policy, extend=self.options["extend"], solver="casadi").gains)

    def with_value(self, name: str, value: Any) -> "PolicyEntry":
        """Return a copy of the entry with one gain or option changed.

        A gains file is read, and "module:function" is imported, at once. Their content is then part of the fingerprint.
        """
        from ..mpc.gains import load_gains

        if isinstance(factory := find(self.policy), InstanceFactory):
            return self._with_instance_gain(factory, name, value)
        if name == "extend" and self.gain_names:
            entry = PolicyEntry(self.label, self.policy, {**self.options, name: _resolve_extend(value)})
            # Its gains that were given before `extend`.
            for early in [each for each in self.options if each in entry.gain_names]:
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

    def _with_instance_gain(self, factory: InstanceFactory, name: str, value: Any) -> "PolicyEntry":
        """Change a gain of a policy that was given as an object, on a copy. Its options cannot be changed."""
        from ..mpc.gains import with_changes

        if not self.gain_names or name not in ("gains", *self.gain_names):
            raise InputError(
                f"{self.label} is a policy that is already made, and takes no options, so its {name} cannot be "
                "changed. Give its name or its class in place of the object."
            )
        policy = copy.deepcopy(factory.policy)
        policy.gains = with_changes(policy.gains, value if name == "gains" else {name: value})
        return PolicyEntry(self.label, InstanceFactory(policy, vars(factory).get("__module__")))

    @property
    def is_made(self) -> bool:
        """Whether the policy was given as an object, rather than as a name, a class or a function."""
        return isinstance(find(self.policy), InstanceFactory)

    def make(self) -> Any:
        """Create the policy for one trial.

        An MPC policy gets one thread, because trials run in parallel. The options are copied, so that a trial cannot
        affect later ones by changing them.
        """
        options = {name: _copy_if_possible(value) for name, value in self.options.items()}
        return make(self.policy, **({"threads": 1} if self.gain_names and not self.is_made else {}) | options)

    @functools.cached_property
    def identity(self) -> Any:
        """JSON-compatible data that identifies the policy's code and options."""
        return identity_of([self.policy, find(self.policy), self.options])


@dataclass(frozen=True)
class SimulatorSpec:
    """An external simulator in which trials are flown, in a form that can be sent to worker processes."""

    given: SimulatorLike  # a class, a function or an object
    name: str
    real_time: bool
    versions: Mapping[str, str]
    repeats: bool = True  # whether the same seed gives exactly the same flight

    @classmethod
    def of(cls, given: SimulatorLike) -> "SimulatorSpec":
        """Create the simulator once to read its properties. A real-time simulator is kept for all trials."""
        found = find_simulator(given)
        simulator = make_simulator(found)
        return cls(
            simulator if simulator.real_time else found,
            simulator.name,
            simulator.real_time,
            simulator_versions(simulator),
            getattr(simulator, "repeats", True),
        )

    def make(self) -> Simulator:
        """Return a new simulator, so that trials share no state. Only a real-time simulator is reused."""
        return make_simulator(self.given if self.real_time else _copy_if_possible(self.given))

    @property
    def code(self) -> Any:
        """The simulator's class, or the function that creates it."""
        return type(self.given) if isinstance(self.given, Simulator) else self.given

    @functools.cached_property
    def identity(self) -> Any:
        """JSON-compatible data that identifies the simulator and its versions.

        A simulator object that is reused instead of copied changes during flights, so only its class identifies it.
        """
        is_copied = not self.real_time and _copy_if_possible(self.given) is not self.given
        return identity_of([self.given if is_copied else self.code, dict(self.versions)])


@dataclass(frozen=True)
class Trial:
    """Everything that is needed to fly one flight of a benchmark."""

    entry: PolicyEntry
    scenario: Scenario
    conditions: str  # the label of the scenario's conditions
    sweep: Any  # the swept value, a dictionary of values if there are several axes, or None
    control: str | None
    seed: int
    code: str  # the `code_fingerprint` of the process that planned it, which workers must match
    control_rate: float  # Hz
    vehicle: str | None = None  # the label of the vehicle, if one replaces the scenario's
    simulator_spec: SimulatorSpec | None = None
    forces: Forces | None = None

    @property
    def labels(self) -> dict[str, Any]:
        """The entries that identify this trial in its result row."""
        names = {"policy": self.entry.label, "scenario": self.scenario.name, "conditions": self.conditions}
        names |= {"vehicle": self.vehicle} if self.vehicle else {}
        names |= {"simulator": self.simulator_spec.name} if self.simulator_spec else {}
        if self.forces is not None:
            names["forces"] = getattr(self.forces, "__name__", type(self.forces).__name__)
        return {**names, "sweep": self.sweep, "seed": self.seed, "control_rate": self.control_rate}

    @functools.cached_property
    def key(self) -> str:
        """A hash of everything that the result depends on. The result is stored under this name."""
        parts = [self.labels, self.entry.identity, scenario_key(self.scenario), self.control, self.code]
        parts += [self.simulator_spec.identity] if self.simulator_spec else []
        parts += [] if self.forces is None else [identity_of(self.forces)]
        try:
            return fingerprint(parts)
        except TypeError:
            raise InputError(
                f"the swept value {self.sweep!r} cannot be stored. Sweep plain data, or give no `out`."
            ) from None


@functools.lru_cache(maxsize=64)
def scenario_key(scenario: Scenario) -> str:
    """Return a hash of all the scenario's settings."""
    return fingerprint(scenario_to_dict(scenario))


def checked_simulator(trial: Trial) -> Simulator | None:
    """Return the trial's external simulator, or None. Raise InputError if this worker differs from the planner.

    It differs if it has another version of ffmpcc, of a library or of the simulator, or cannot import the policy.
    """
    if trial.code != code_fingerprint():
        raise InputError(
            "a worker has another version of ffmpcc or of its libraries. Install the same ones everywhere."
        )
    find(trial.entry.policy)  # a failed import is the worker's fault, and must not count as a failed flight
    simulator = trial.simulator_spec.make() if trial.simulator_spec else None
    if trial.simulator_spec and simulator and simulator_versions(simulator) != trial.simulator_spec.versions:
        raise InputError(
            f"a worker has another version of {trial.simulator_spec.name}. Install the same one everywhere."
        )
    return simulator


def run_trial(trial: Trial) -> dict[str, Any]:
    """Fly a trial and return its labels and metrics. If the policy raises an exception, the outcome is "error"."""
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
            forces=_copy_if_possible(trial.forces),
        )
    except SolverUnavailable:
        raise
    except (Exception, SystemExit) as error:
        if any(frame.f_code is ForceHook.__call__.__code__ for frame, _ in traceback.walk_tb(error.__traceback__)):
            raise  # an error in the user's `forces` function must not count against the policy
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"
        row = {"success": False, "outcome": "error", "error": reason[:1000], "cost": FAILURE_COST + UNFLOWN_COST}
    else:
        row = {**recording.metrics, **_resource_use(recording)}
    return {**trial.labels, **row, "score": SCORE_VERSION}


def _resource_use(recording: Recording) -> dict[str, Any]:
    """Return the flight's radio traffic (bytes), median computing time per drone and step (s), and solve times."""
    return {
        "bytes_broadcast": int(np.nansum(recording.channels["bytes_sent"])),
        "compute_time": float(np.nanmedian(recording.channels["compute_time"])),
        "solve_time_histogram": _histogram(recording.channels.get("solve_time", np.empty(0))),
    }


def _histogram(seconds: Array) -> dict[str, int]:
    """Count times in logarithmic bins, by bin number. Histograms can be added up over trials, unlike percentiles."""
    bins = np.round(TIME_BINS * np.log10(seconds[seconds > 0])).astype(int)
    return {str(index): count for index, count in Counter(bins.tolist()).items()}
