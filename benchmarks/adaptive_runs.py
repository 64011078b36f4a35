"""The trainings, searches and test flights behind `docs/adaptive.md`, on one thread.

Each is kept in `results/adaptive-study`, so a script goes on after a kill. Delete that folder after a change of code.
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

FOLDER = Path("results/adaptive-study")
SNAPSHOTS = (0.08, 0.2, 0.5, 1.0)  # parts of a training, after which its weights are kept
SEARCHES: dict[str, Callable[[], list[Scenario]]] = {  # as many as `ffmpcc tune` flies, and the last are its own
    "harsh": lambda: [training_scenario(0, index, "harsh") for index in range(24)],
    "forest": lambda: [training_scenario(0, index, "paper", 50) for index in range(24)],
    "paper and field": lambda: training_scenarios(24, 0),
}
KEYS = ("success", "cost", "sfte", "completion_time", "path_error_mean", "min_clearance")

Flights = list[list[dict[str, Any]]]  # for each seed, those of each scenario


def _load(path: Path) -> Any:
    return json.loads(path.read_text()) if path.exists() else None


def _store(path: Path, value: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, json.dumps(value), overwrite=True)


def trained(task: str, seed: int = 0, steps: int | None = None) -> list[tuple[float, Path]]:
    """The processor time and the weights at each of the `SNAPSHOTS`."""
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


def searched(kind: str) -> list[tuple[float, dict[str, float]]]:
    """The processor time and the best gains after each round of `tune`, until it has had as much as seed 0."""
    budget, folder = trained("adaptive")[-1][0], FOLDER / f"tune {kind}"
    rounds, scenarios = _load(index := folder / "rounds.json") or [], None
    while not rounds or rounds[-1][0] < budget:
        start, scenarios = time.process_time(), scenarios or SEARCHES[kind]()
        tune(PolicyEntry.parse("ffmpcc"), scenarios, CANDIDATES_PER_BATCH * (len(rounds) + 1), 0, folder, 1, None)
        seconds = (rounds[-1][0] if rounds else 0.0) + time.process_time() - start
        rounds.append((seconds, load_gains(folder / "gains.yaml")))
        _store(index, rounds)
    return [(seconds, gains) for seconds, gains in rounds]


def nine(conditions: Any) -> Callable[[int], list[Scenario]]:
    scenarios = [load_scenario(name, conditions) for name in PAPER_SCENARIOS]
    return lambda seed: scenarios


def forest(area: float, conditions: str = "paper") -> Callable[[int], list[Scenario]]:
    return lambda seed: [forest_course(area, seed).replace(conditions=conditions)]


def flown(
    label: str,
    policy: Callable[[], Any],
    scenarios: Callable[[int], list[Scenario]],
    seeds: int,
    fly: Callable[[Any, Sequence[Scenario], Sequence[int]], Sequence[Any]] = fly_many,
) -> Flights:
    """The first seeds' flights. Those that are kept under this label are not flown again."""
    flights: Flights = _load(path := FOLDER / "flights" / f"{label}.json") or []
    if len(flights) < seeds:
        jobs = [(scenario, seed) for seed in range(len(flights), seeds) for scenario in scenarios(seed)]
        results = fly(policy(), [scenario for scenario, _ in jobs], [seed for _, seed in jobs])
        flights += [[] for _ in range(len(flights), seeds)]
        for (_, seed), metrics in zip(jobs, results, strict=True):
            flights[seed].append({key: metrics[key] for key in KEYS})
        _store(path, flights)
    return flights[:seeds]


def costs(flights: Flights) -> Any:
    """Each seed's mean."""
    return np.array([np.mean([each["cost"] for each in seed]) for seed in flights])


def failures(flights: Flights) -> str:
    failed = sum(not each["success"] for row in flights for each in row)
    return f" ({failed} failed)" * bool(failed)


def cost(flights: Flights) -> str:
    """With its 95% interval over seeds, and any failures."""
    mean, width = mean_interval(costs(flights))
    return f"{mean:.2f} ± {width:.2f}" + failures(flights)


def change(flights: Flights, reference: Flights) -> str:
    """Of the cost, seed by seed."""
    before = costs(reference[: len(flights)])
    mean, width = mean_interval(100 * (costs(flights) - before) / before.mean())
    return f"{mean:+.1f} ± {width:.1f}%"
