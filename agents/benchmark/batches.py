"""Trials flown side by side. They have the figures of `run_trial`, without those of time and of the radio."""

from collections.abc import Container
from typing import Any

from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from ..flying.flight import fly_many
from ..policy.batch import BatchPolicy
from .trials import PolicyEntry, Trial, checked_simulator, run_trial

# Drones in a batch, which then takes some ten seconds. A kill loses no more, and the workers end together.
DRONES, DRONES_IN_A_SIMULATOR = 400, 18


def flies_batches(entry: PolicyEntry) -> bool:
    """Whether a policy can fly many flights at once. A batch calls `decide`, so it would skip a user's own `act`."""
    try:
        policy = entry.make()
        return isinstance(policy, BatchPolicy) and policy.act.__module__.startswith("ffmpcc_agents.")
    except (Exception, SystemExit):  # its trials will say what it raised
        return False


def batches_of(trials: list[Trial], alone: Container[str] = ()) -> list[list[Trial]]:
    """Put each trial in one batch. It is alone there if its policy flies no batches, or is labelled in `alone`."""
    entrants = {id(trial.entry): trial.entry for trial in trials}
    able = {key: entry.label not in alone and flies_batches(entry) for key, entry in entrants.items()}
    groups: dict[Any, list[Trial]] = {}
    for trial in trials:
        setting = id(trial.entry), id(trial.venue), trial.control, trial.control_rate, trial.conditions
        groups.setdefault((*setting, trial.scenario.formation.team_size), []).append(trial)
    batches = []
    for (entry, *_, team), group in groups.items():
        size = max(1, (DRONES_IN_A_SIMULATOR if group[0].venue else DRONES) // team) if able[entry] else 1
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    return batches


def run_batch(trials: list[Trial]) -> list[dict[str, Any]]:
    """A row for each trial. If the policy raises, they are flown one by one, so that only those at fault fail."""
    first = trials[0]
    if len(trials) > 1:
        simulator = checked_simulator(first)
        scenarios, seeds = [trial.scenario for trial in trials], [trial.seed for trial in trials]
        try:
            policy = first.entry.make()
            flights = fly_many(policy, scenarios, seeds, first.control, first.control_rate, simulator)
        except (Exception, SystemExit):
            pass
        else:
            return [
                {**trial.labels, **each, "score": SCORE_VERSION} for trial, each in zip(trials, flights, strict=True)
            ]
    return [run_trial(trial) for trial in trials]
