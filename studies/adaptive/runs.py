"""The trainings, gain searches and test flights behind `docs/adaptive.md`, each on one thread.

Every result is stored in `results/adaptive-study`, so an interrupted script resumes. Delete that folder after a change
to the code. In this study, "cost" always means the score of a flight.
"""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_agents.benchmark.statistics import mean_interval
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS, forest_course
from ffmpcc_agents.benchmark.trials import PolicyEntry
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.mpc.gains import load_gains
from ffmpcc_agents.training.adaptive import training_scenario
from ffmpcc_agents.training.loop import train
from ffmpcc_agents.training.recipes import RECIPES
from ffmpcc_agents.training.scenarios import training_scenarios
from ffmpcc_agents.training.search import CANDIDATES_PER_BATCH, tune
from ffmpcc_env import Scenario, load_scenario
from ffmpcc_env.files.storage import write_text
from ffmpcc_env.files.tables import Table

FOLDER = Path("results/adaptive-study")
SNAPSHOTS = (0.08, 0.2, 0.5, 1.0)  # fractions of a training after which its weights are kept
SEARCHES: dict[str, Callable[[], list[Scenario]]] = {  # 24 each, as in `ffmpcc tune`, whose own are the last
    "harsh": lambda: [training_scenario(0, index, "harsh") for index in range(24)],
    "forest": lambda: [training_scenario(0, index, "paper", 50) for index in range(24)],
    "paper and field": lambda: training_scenarios(24, 0),
}
KEYS = ("success", "cost", "sfte", "completion_time", "path_error_mean", "min_clearance")

Flights = list[list[dict[str, Any]]]  # the metrics, by seed and then by scenario


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> None:
    print(Table(header, rows, caption).markdown(), flush=True)


def _load(path: Path) -> Any:
    return json.loads(path.read_text()) if path.exists() else None


def _store(path: Path, value: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, json.dumps(value), overwrite=True)


def training_snapshots(task: str, seed: int = 0, steps: int | None = None) -> list[tuple[float, Path]]:
    """Train unless that is done, and return the processor time (s) and the weights file at each of the `SNAPSHOTS`."""
    folder, total = FOLDER / f"{task} {seed}", steps or RECIPES[task].steps
    times = _load(index := folder / "snapshots.json") or []

    def snapshot(learner: Any, state: dict[str, Any]) -> None:
        while len(times) < len(SNAPSHOTS) and state["steps"] >= SNAPSHOTS[len(times)] * total:
            learner.save(folder / f"snapshot {len(times)}.npz", {})
            times.append(state["processor_seconds"])
            _store(index, times)

    if not (folder / "policy.npz").exists():
        train(task, folder, seed, steps, threads=1, on_update=snapshot)
    return [(seconds, folder / f"snapshot {place}.npz") for place, seconds in enumerate(times)]


def search_rounds(kind: str) -> list[tuple[float, dict[str, float]]]:
    """Run `tune` on one of the `SEARCHES`, and return the processor time (s) and the best gains after each round.

    The search ends when it has had as much processor time as the training of `ffmpcc_adaptive` with seed 0.
    """
    budget, folder = training_snapshots("adaptive")[-1][0], FOLDER / f"tune {kind}"
    rounds, scenarios = _load(index := folder / "rounds.json") or [], None
    while not rounds or rounds[-1][0] < budget:
        start, scenarios = time.process_time(), scenarios or SEARCHES[kind]()
        tune(PolicyEntry.parse("ffmpcc"), scenarios, CANDIDATES_PER_BATCH * (len(rounds) + 1), 0, folder, 1, None)
        seconds = (rounds[-1][0] if rounds else 0.0) + time.process_time() - start
        rounds.append((seconds, load_gains(folder / "gains.yaml")))
        _store(index, rounds)
    return [(seconds, gains) for seconds, gains in rounds]


def paper_scenarios(conditions: Any) -> Callable[[int], list[Scenario]]:
    """Return a function from a seed to the paper's nine scenarios under these conditions."""
    scenarios = [load_scenario(name, conditions) for name in PAPER_SCENARIOS]
    return lambda seed: scenarios


def forest_scenarios(area: float, conditions: str = "paper") -> Callable[[int], list[Scenario]]:
    """Return a function from a seed to a generated course through a forest of one trunk in `area` square metres."""
    return lambda seed: [forest_course(area, seed).replace(conditions=conditions)]


def cached_flights(
    label: str,
    policy: Callable[[], Any],
    scenarios: Callable[[int], list[Scenario]],
    seeds: int,
    fly: Callable[[Any, Sequence[Scenario], Sequence[int]], Sequence[Any]] = fly_many,
) -> Flights:
    """Return the flights of the first `seeds` seeds. Those that are stored under `label` are not flown again."""
    flights: Flights = _load(path := FOLDER / "flights" / f"{label}.json") or []
    if len(flights) < seeds:
        jobs = [(scenario, seed) for seed in range(len(flights), seeds) for scenario in scenarios(seed)]
        results = fly(policy(), [scenario for scenario, _ in jobs], [seed for _, seed in jobs])
        flights += [[] for _ in range(len(flights), seeds)]
        for (_, seed), metrics in zip(jobs, results, strict=True):
            flights[seed].append({key: metrics[key] for key in KEYS})
        _store(path, flights)
    return flights[:seeds]


def seed_costs(flights: Flights) -> Any:
    """Return the mean cost of each seed."""
    return np.array([np.mean([each["cost"] for each in seed]) for seed in flights])


def format_failures(flights: Flights) -> str:
    """Return " (N failed)", or an empty string if every flight arrived."""
    failed = sum(not each["success"] for row in flights for each in row)
    return f" ({failed} failed)" * bool(failed)


def format_cost(flights: Flights) -> str:
    """Return the mean cost as text, with its 95% interval over the seeds and the number of failures."""
    mean, width = mean_interval(seed_costs(flights))
    return f"{mean:.2f} ± {width:.2f}" + format_failures(flights)


def format_change(flights: Flights, reference: Flights) -> str:
    """Return the change in cost from `reference` as text: a percentage and its 95% interval, paired by seed."""
    before = seed_costs(reference[: len(flights)])
    mean, width = mean_interval(100 * (seed_costs(flights) - before) / before.mean())
    return f"{mean:+.1f} ± {width:.1f}%"
