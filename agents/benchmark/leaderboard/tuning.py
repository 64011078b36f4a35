"""Choosing the control mode and the settings with which a policy enters the leaderboard.

For the shipped policies, `studies/leaderboard_settings.py` searches for both and writes them to `settings.yaml`. Any
other policy keeps its settings, and its control mode is chosen on a few screening flights when it enters.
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
SCREENING_FLIGHTS = 3  # the number of screening flights in each part
NOT_SCREENED = ("forest_5",)  # with so few flights, arriving in this part is mostly luck

Flights = dict[str, list[Trial]]  # by part


class Configuration(NamedTuple):
    """A control mode, and the gains and options that differ from the policy's defaults."""

    control: str
    settings: Mapping[str, float]


def searched_choice(entry: PolicyEntry) -> Configuration | None:
    """Return a shipped policy's tuned configuration from `settings.yaml`, or None for any other policy.

    Settings that the entry gives explicitly are left out, so that the user's values are kept.
    """
    row = parse_yaml(read_text(SETTINGS_FILE)).get(entry.policy)
    if row is None:
        return None
    own = {*entry.options, *(entry.options.get("gains") or {})}
    return Configuration(row["control"], {name: value for name, value in row["settings"].items() if name not in own})


def with_settings(entry: PolicyEntry, settings: Mapping[str, Any]) -> PolicyEntry:
    """Return a copy of the entry with these gains and options changed."""
    for name, value in settings.items():
        entry = entry.with_value(name, value)
    return entry


def sample_of(part: Part, count: int, first_seed: int, offset: int = 0, *, simulator: bool = False) -> list[Trial]:
    """Plan `count` trials spread over the scenarios of a leaderboard part, with seeds from `first_seed` on.

    `offset` is the index of the first scenario. The trials have a placeholder policy, which `mean_costs` replaces. They
    use the built-in physics instead of the part's external simulator, unless `simulator` is true.
    """
    seeds = range(first_seed, first_seed + count)
    where: Any = {"suite": part.flown, "vehicle": part.vehicle, "simulator": part.simulator if simulator else None}
    trials = plan_trials("geometric", None, part.conditions, seeds, None, None, **where)
    scenarios = len(trials) // count
    stride = max(1, scenarios // count)
    return [trials[(offset + stride * flight) % scenarios * count + flight] for flight in range(count)]


def screening_flights() -> Flights:
    """Return a few trials for each leaderboard part, on tuning seeds, for comparing control modes and settings."""
    return {
        name: sample_of(part, SCREENING_FLIGHTS, FIRST_TUNING_SEED + SCREENING_FLIGHTS * index, index)
        for index, (name, part) in enumerate(PARTS.items())
        if name not in NOT_SCREENED and not part.checks
    }


def mean_costs(entry: PolicyEntry, control: str, flights: Flights, run: ParallelMap) -> dict[str, float]:
    """Fly `flights` with this entry and control mode, and return the mean cost (the score) in each leaderboard part."""
    parts, trials = {}, []
    for name, planned in flights.items():
        for trial in planned:  # one conditions label for all lets different parts share a batch
            trials.append(dataclasses.replace(trial, entry=entry, control=control, conditions="tuning"))
            parts[id(trials[-1])] = name
    batches = batches_of(trials)
    costs: dict[str, list[float]] = {name: [] for name in flights}
    for index, rows in sorted(run(run_batch, batches)):
        for trial, row in zip(batches[index], rows, strict=True):
            costs[parts[id(trial)]].append(row["cost"])
    return {name: float(np.mean(each)) for name, each in costs.items()}


def objective(costs: Mapping[str, float]) -> float:
    """Return the geometric mean of the leaderboard parts' costs, so that a 10% improvement counts equally in each."""
    return float(np.exp(np.mean(np.log(list(costs.values())))))


def control_modes_of(entry: PolicyEntry) -> Sequence[str]:
    """Return the control modes that the policy supports, with its default first."""
    try:
        return tuple(getattr(entry.make(), "control_modes", ("rotors",)))
    except (Exception, SystemExit):  # the error is reported when its trials are flown
        return ("rotors",)


def best_control(entry: PolicyEntry, run: ParallelMap) -> str:
    """Return the control mode with the lowest `objective` on the screening flights. A tie goes to the earlier mode."""
    modes = control_modes_of(entry)
    if len(modes) == 1:
        return modes[0]
    flights = screening_flights()
    return min(modes, key=lambda mode: objective(mean_costs(entry, mode, flights, run)))
