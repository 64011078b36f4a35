"""Measure the effect of each addition to the paper's controller, on the flights where it is meant to matter.

    python studies/ablation.py

Each row changes one option. Gains favour the options that they were tuned with, so each addition is both removed from
`ffmpcc` and added to `ffmpcc_paper`. Means are over the flights that arrived both before and after the change. If no
flight arrived on one side, they are over those that arrived on the other.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ffmpcc_agents
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.policy.batch import BatchPolicy
from ffmpcc_agents.policy.observations import ObservationBatch
from ffmpcc_env import generate_scenario, load_scenario
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP, POSITION, VELOCITY
from ffmpcc_env.files.tables import Table, format_number

TIME_LIMIT = 40  # seconds: over twice what any of these flights needs
POLICIES = ("ffmpcc", "ffmpcc_paper")
FIGURES = {"completion_time": 2, "sfte": 3, "mapde": 3}
ONE_PLAN_DROPPED = "the nine, no plan from drone_1"

# The scenarios, the conditions, the seeds for each scenario, and what is changed, one at a time.
STUDIES: dict[str, tuple[Sequence[Any], str, int, list[str]]] = {
    "the nine, paper": (PAPER_SCENARIOS, "paper", 3, ["heading", "formation_fade", "clearance"]),
    "the nine, field": (PAPER_SCENARIOS, "field", 3, ["estimator", "team_progress"]),
    ONE_PLAN_DROPPED: (PAPER_SCENARIOS, "paper", 1, ["infer_plans"]),
    "20 hard generated": (
        [generate_scenario(seed, "hard", 4) for seed in range(20)],
        "paper",
        1,
        ["team_progress", "least_thrust"],
    ),
    "sine_blackout": (["sine_blackout"], "paper", 20, ["discount_stale"]),
    "sine_slow_member": (["sine_slow_member"], "paper", 20, ["formation"]),
    "swap": (["swap"], "paper", 20, ["clearance"]),
    "circle_swarm": (["circle_swarm"], "paper", 1, ["team_pace"]),
}


class OnePlanDropped(BatchPolicy):
    """Wraps a policy so that drone_1 sends a constant-velocity plan, as the radio does for a drone with no plan."""

    def __init__(self, policy: Any) -> None:
        self._policy = policy

    def _start(self, rows: int) -> None:
        self._policy.reset(self._briefings)

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array]:
        (controls, plans), dropped = self._policy.decide(seen), seen.rows % self._team == 1
        state = seen.own["state"][dropped, None]
        plans[dropped] = state[..., POSITION] + state[..., VELOCITY] * PLAN_STEP * np.arange(PLAN_POINTS)[:, None]
        return controls, plans


def change_of(policy: str, name: str) -> tuple[str, dict[str, Any]]:
    """Return the label and the options of one change: an option as the other policy has it, or no formation gain."""
    if name == "formation":
        return "formation gain 0", {"gains": {name: 0}}
    value = getattr(ffmpcc_agents.make(POLICIES[1 - POLICIES.index(policy)]).options, name)
    return f"{name}={value}", {name: value}


def flights_of(study: str, name: str, options: dict[str, Any]) -> list[Any]:
    """Fly one entry of `STUDIES` with the named policy, and return the metrics of each flight."""
    names, conditions, seeds, _ = STUDIES[study]
    scenarios = [load_scenario(each, conditions).replace(rules={"time_limit": TIME_LIMIT}) for each in names]
    policy = ffmpcc_agents.make(name, **options)
    policy = OnePlanDropped(policy) if study == ONE_PLAN_DROPPED else policy
    return fly_many(policy, scenarios * seeds, np.repeat(range(seeds), len(names)).tolist())


def comparison_cells(before: list[Any], after: list[Any]) -> list[str]:
    """Return the cells of one row, each as "before → after"."""

    def cells(flights: list[Any], others: list[Any]) -> list[str]:
        arrived = np.array([each["success"] for each in flights])
        others_arrived = np.array([each["success"] for each in others])
        counted = np.flatnonzero(arrived & others_arrived if others_arrived.any() else arrived)
        return [
            f"{arrived.sum()}/{len(flights)}",
            *(
                format_number(
                    float(np.mean([flights[index][name] for index in counted])) if len(counted) else None, digits
                )
                for name, digits in FIGURES.items()
            ),
            format_number(min(each["min_separation"] for each in flights), 2),
        ]

    return [f"{old} → {new}" for old, new in zip(cells(before, after), cells(after, before), strict=True)]


def main() -> None:
    for policy in POLICIES:
        rows = []
        for study, (*_, names) in STUDIES.items():
            before = flights_of(study, policy, {})
            for label, options in (change_of(policy, name) for name in names):
                rows.append([study, label, *comparison_cells(before, flights_of(study, policy, options))])
        header = ["flights", "change", "arrived", "time (s)", "SFTE (m)", "MAPDE (m)", "least separation (m)"]
        print(Table(header, rows, f"{policy}, before and after each change.").markdown())


if __name__ == "__main__":
    main()
