"""Flying many trials at once in one batched world.

The metrics equal those of `run_trial`, but a batch does not measure computing time or radio traffic.
"""

from collections.abc import Container
from typing import Any

from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from ..flying.flight import fly_many
from ..policy.batch import BatchPolicy
from .trials import PolicyEntry, Trial, checked_simulator, run_trial

# The number of drones in a batch, in our physics and in an external simulator. A batch of this size takes about ten
# seconds, so an interrupted run loses little, and the workers finish at about the same time.
DRONES, DRONES_IN_A_SIMULATOR = 400, 18


def can_fly_batches(entry: PolicyEntry) -> bool:
    """Return whether the entry's policy can fly many flights at once.

    A batch calls `decide`, so a subclass that overrides `act` must not be batched: its `act` would be skipped.
    """
    try:
        policy = entry.make()
        return isinstance(policy, BatchPolicy) and policy.act.__module__.startswith("ffmpcc_agents.")
    except (Exception, SystemExit):  # the error is reported when its trials are flown
        return False


def batches_of(trials: list[Trial], alone: Container[str] = ()) -> list[list[Trial]]:
    """Group the trials into batches that share a policy, a simulator, control settings, conditions and a team size.

    A trial gets a batch to itself if its policy cannot be batched, or if the policy's label is in `alone`. So does
    one in a simulator whose flights do not repeat exactly, because flying a batch again could then hide an error.
    """
    entries = {id(trial.entry): trial.entry for trial in trials}
    can_batch = {key: entry.label not in alone and can_fly_batches(entry) for key, entry in entries.items()}
    groups: dict[Any, list[Trial]] = {}
    for trial in trials:
        setting = id(trial.entry), id(trial.simulator_spec), trial.control, trial.control_rate, trial.conditions
        groups.setdefault((*setting, trial.scenario.formation.team_size), []).append(trial)
    batches = []
    for (entry, *_, team), group in groups.items():
        spec = group[0].simulator_spec
        together = can_batch[entry] and (spec is None or spec.repeats)
        size = max(1, (DRONES_IN_A_SIMULATOR if spec else DRONES) // team) if together else 1
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    return batches


def run_batch(trials: list[Trial]) -> list[dict[str, Any]]:
    """Fly a batch, and return a result row for each trial.

    If the policy raises, the trials are flown again one by one, so that only those that cause the error fail.
    """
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
