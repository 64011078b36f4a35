"""The control mode and the settings with which a policy enters the leaderboard, and the flights that choose them.

`benchmarks/leaderboard_settings.py` searches both for the policies that ship, and writes `settings.yaml`. Any other
policy keeps its settings, and its control mode is chosen when it enters.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.files.safe_yaml import parse_yaml
from ffmpcc_env.files.storage import read_text

from ..batches import batches_of, run_batch
from ..planning import plan_trials
from ..trials import PolicyEntry, Trial
from ..workers import ParallelMap
from .parts import PARTS, Part

SETTINGS_FILE = Path(__file__).with_name("settings.yaml")
FIRST_TUNING_SEED = 10_002  # a multiple of 3, so that three generated courses in a row have teams of one size
SCREENING_FLIGHTS = 3  # in each part
NOT_SCREENED = ("forest_5",)  # in so few flights, whether a policy arrives there is mostly chance

Flights = dict[str, list[Trial]]  # by part


class Configuration(NamedTuple):
    """A control mode, and the gains and options that differ from the policy's defaults."""

    control: str
    settings: Mapping[str, float]


def searched_choice(entry: PolicyEntry) -> Configuration | None:
    """What the search found, if the policy is one that ships. A setting that the entrant gives itself is left out."""
    row = parse_yaml(read_text(SETTINGS_FILE)).get(entry.policy)
    if row is None:
        return None
    own = {*entry.options, *(entry.options.get("gains") or {})}
    return Configuration(row["control"], {name: value for name, value in row["settings"].items() if name not in own})


def with_settings(entry: PolicyEntry, settings: Mapping[str, Any]) -> PolicyEntry:
    """The entrant with these gains and options changed."""
    for name, value in settings.items():
        entry = entry.with_value(name, value)
    return entry


def sample_of(part: Part, count: int, first_seed: int, offset: int = 0, *, simulator: bool = False) -> list[Trial]:
    """Some flights of a part, spread over its scenarios, each with a seed of its own.

    They are planned for a placeholder policy. Without `simulator`, our physics stands in for the part's simulator.
    """
    seeds = range(first_seed, first_seed + count)
    where: Any = {"suite": part.flown, "vehicle": part.vehicle, "simulator": part.simulator if simulator else None}
    trials = plan_trials("geometric", None, part.conditions, seeds, None, None, **where)
    scenarios = len(trials) // count
    stride = max(1, scenarios // count)
    return [trials[(offset + stride * flight) % scenarios * count + flight] for flight in range(count)]


def screening_flights() -> Flights:
    """The few flights on tuning seeds by which control modes and settings are compared."""
    return {
        name: sample_of(part, SCREENING_FLIGHTS, FIRST_TUNING_SEED + SCREENING_FLIGHTS * index, index)
        for index, (name, part) in enumerate(PARTS.items())
        if name not in NOT_SCREENED
    }


def mean_costs(entry: PolicyEntry, control: str, flights: Flights, run: ParallelMap) -> dict[str, float]:
    """Fly the flights, and return the mean cost in each part."""
    parts, trials = {}, []
    for name, planned in flights.items():
        for trial in planned:  # one label for all the conditions lets the parts share batches
            trials.append(dataclasses.replace(trial, entry=entry, control=control, conditions="tuning"))
            parts[id(trials[-1])] = name
    batches = batches_of(trials)
    costs: dict[str, list[float]] = {name: [] for name in flights}
    for index, rows in sorted(run(run_batch, batches)):
        for trial, row in zip(batches[index], rows, strict=True):
            costs[parts[id(trial)]].append(row["cost"])
    return {name: float(np.mean(each)) for name, each in costs.items()}


def objective(costs: Mapping[str, float]) -> float:
    """The geometric mean of the parts' costs, in which a gain of 10% is worth the same in every part."""
    return float(np.exp(np.mean(np.log(list(costs.values())))))


def control_modes_of(entry: PolicyEntry) -> Sequence[str]:
    """The modes that a policy can fly in, with its default first."""
    try:
        return tuple(getattr(entry.make(), "control_modes", ("rotors",)))
    except (Exception, SystemExit):  # its trials will say what it raised
        return ("rotors",)


def best_control(entry: PolicyEntry, run: ParallelMap) -> str:
    """The mode with the least objective on the screening flights. Of equals, it is the earliest."""
    modes = control_modes_of(entry)
    if len(modes) == 1:
        return modes[0]
    flights = screening_flights()
    return min(modes, key=lambda mode: objective(mean_costs(entry, mode, flights, run)))
