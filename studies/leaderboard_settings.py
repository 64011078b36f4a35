"""Search the control mode and the settings of each policy on the leaderboard, all with the same budget.

    python studies/leaderboard_settings.py [POLICY]... [--checkpoints results/leaderboard-settings] [--workers N]

The results for the policies that ship go into agents/benchmark/leaderboard/settings.yaml. Any other is only printed.
The same command resumes. docs/leaderboard.md describes the method.
"""

import argparse
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from filelock import FileLock

import ffmpcc_agents
from ffmpcc_agents.baselines.geometric.policy import UNUSED_GAINS
from ffmpcc_agents.benchmark.fingerprints import fingerprint
from ffmpcc_agents.benchmark.leaderboard import tuning
from ffmpcc_agents.benchmark.leaderboard.parts import PARTS
from ffmpcc_agents.benchmark.leaderboard.tuning import Configuration
from ffmpcc_agents.benchmark.trials import PolicyEntry
from ffmpcc_agents.benchmark.workers import ParallelMap, worker_pool
from ffmpcc_env.files.safe_yaml import dump_yaml, parse_yaml
from ffmpcc_env.files.storage import read_text, write_text

CANDIDATES = 48  # that each policy may fly on the screening flights
FIRST_STEP, LAST_STEP = 2.0, 1.05  # factors by which a setting is changed
LEAST_GAIN = 0.001  # the fraction by which a change must lower the objective
FINAL_SEED, FINAL_FLIGHTS, FINAL_FLIGHTS_IN_ROTORPY = 11_016, 18, 3

# The options that are searched beside the gains. The safety margins are not among them, nor are the options that would
# turn one policy into another.
OPTIONS = (
    "thrust_share",
    "waypoint_spacing",
    "max_progress_acceleration",
    "tilt_gain",
    "rate_gain",
    "velocity_gain",
    "position_gain",
)
LIMITS = {"thrust_share": (0.01, 1.0), "waypoint_spacing": (1.0, math.inf)}  # closer waypoints take too long to plan


def default_settings(entry: PolicyEntry) -> dict[str, float]:
    """Return the settings that a search starts from. A gain of zero switches its term off, and is not searched."""
    policy = entry.make()
    options = {} if entry.is_made else dict(getattr(policy, "options", {}))
    gains = {name: gain for name, gain in getattr(policy, "gains", {}).items() if gain}
    return {name: options[name] for name in OPTIONS if name in options} | gains


def in_mode(control: str, settings: Mapping[str, float]) -> Configuration:
    """Return a configuration for one control mode, without the settings that this mode does not use."""
    return Configuration(
        control, {name: value for name, value in settings.items() if name not in UNUSED_GAINS[control]}
    )


def coordinate_search(
    evaluate: Callable[[Configuration], float], modes: Sequence[str], defaults: Mapping[str, float]
) -> tuple[list[Configuration], int]:
    """Return the best settings in the best mode and in the next best, and the number of candidates that were flown.

    Each round tries every mode, and then multiplies or divides each setting for as long as that helps. A setting that
    did not move takes smaller steps from then on.
    """
    values: dict[str, float] = {}

    def value(choice: Configuration) -> float:
        key = fingerprint(choice)
        if key not in values and len(values) < CANDIDATES:
            values[key] = evaluate(choice)
        return values.get(key, math.inf)

    settings: dict[str, float] = {}
    steps, ranked = dict.fromkeys(defaults, FIRST_STEP), list(modes)
    while True:
        ranked.sort(key=lambda mode: value(in_mode(mode, settings)))
        control = ranked[0]
        names = [name for name in in_mode(control, defaults).settings if steps[name] >= LAST_STEP]
        if not names or len(values) >= CANDIDATES:
            return [in_mode(mode, settings) for mode in ranked[:2]], len(values)
        for name in names:
            start = settings
            for factor in (1 / steps[name], steps[name]):
                while True:
                    moved = float(f"{settings.get(name, defaults[name]) * factor:.3g}")
                    trial = settings | {name: float(np.clip(moved, *LIMITS.get(name, (0, math.inf))))}
                    if value(in_mode(control, trial)) >= (1 - LEAST_GAIN) * value(in_mode(control, settings)):
                        break
                    settings = trial
                if settings is not start:
                    break
            else:
                steps[name] = math.sqrt(steps[name])


def final_flights() -> tuning.Flights:
    """Return the final stage's flights: more than the screening has, on other seeds, in each part's own simulator."""
    return {
        name: tuning.sample_of(
            part,
            FINAL_FLIGHTS_IN_ROTORPY if part.simulator else FINAL_FLIGHTS,
            FINAL_SEED + FINAL_FLIGHTS * index,
            simulator=True,
        )
        for index, (name, part) in enumerate(PARTS.items())
        if not part.checks
    }


def search(entry: PolicyEntry, checkpoints: Path, run: ParallelMap) -> dict[str, object]:
    """Search on the screening flights, and then choose between the results and the defaults on the final flights."""
    stages = {"screening": tuning.screening_flights(), "final": final_flights()}
    keys = {stage: [trial.key for part in flights.values() for trial in part] for stage, flights in stages.items()}

    def evaluate(choice: Configuration, stage: str = "screening") -> float:
        file = checkpoints / f"{fingerprint([entry.identity, choice, keys[stage]])}.json"
        if not file.exists():
            changed = tuning.with_settings(entry, choice.settings)
            write_text(file, json.dumps(tuning.mean_costs(changed, choice.control, stages[stage], run)))
        objective = tuning.objective(json.loads(read_text(file)))
        print(f"{entry.label} {stage} {objective:.3f} {choice.control} {dict(choice.settings)}", flush=True)
        return objective

    modes = tuning.control_modes_of(entry)
    found, candidates = coordinate_search(evaluate, modes, default_settings(entry))
    best = min([*(Configuration(each.control, {}) for each in found), *found], key=lambda each: evaluate(each, "final"))
    return {
        "control": best.control,
        "settings": dict(best.settings),
        "candidates": candidates,
        "objective": round(evaluate(best, "final"), 2),
        "objective_of_defaults": round(evaluate(Configuration(modes[0], {}), "final"), 2),
    }


def save_result(name: str, result: dict[str, object], checkpoints: Path) -> None:
    """Write one policy's result into the settings file. Searches of other policies may run at the same time."""
    with FileLock(checkpoints / ".lock"):
        table = parse_yaml(read_text(tuning.SETTINGS_FILE)) | {name: result}
        ordered = {each: table[each] for each in ffmpcc_agents.policy_names() if each in table}
        header = "# Written by studies/leaderboard_settings.py.\n"
        write_text(tuning.SETTINGS_FILE, header + dump_yaml(ordered), overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("policies", nargs="*", default=ffmpcc_agents.policy_names())
    parser.add_argument("--checkpoints", type=Path, default=Path("results/leaderboard-settings"))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with worker_pool(arguments.workers, None) as run:
        for name in arguments.policies:
            result = search(PolicyEntry.parse(name), arguments.checkpoints, run)
            print(name, result)
            if name in ffmpcc_agents.policy_names():
                save_result(name, result, arguments.checkpoints)


if __name__ == "__main__":
    main()
