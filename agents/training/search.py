"""Constant gains by black-box search."""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optuna
from matplotlib.figure import Figure
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from ffmpcc_env import InputError, Scenario
from ffmpcc_env.core.schema import Metrics
from ffmpcc_env.drawing.figures import new_figure, save_figure
from ffmpcc_env.drawing.scene import colour
from ffmpcc_env.world.parameters import shortest_time

from ..benchmark.fingerprints import fingerprint, identity_of
from ..benchmark.trials import PolicyEntry, scenario_key
from ..benchmark.workers import progress_bar, worker_pool
from ..flying.flight import fly_many
from ..mpc.gains import MAX_GAIN, save_gains
from ..mpc.runtime.tuning import GAIN_RANGE
from .run_folder import open_run_folder

CANDIDATES_PER_BATCH = (
    8  # candidates proposed together. It is fixed, so the result does not depend on the number of workers.
)


class Candidate(NamedTuple):
    entry: PolicyEntry
    scenarios: list[Scenario]
    seed: int
    score: int


class _NoLock:
    """The folder has a lock that ends with the process. Optuna's own would outlive a kill."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


def _cost(metrics: Metrics, scenario: Scenario, score: int) -> float:
    """A search that was begun under score 1 goes on under it, so that its trials can be compared."""
    if score != 1:
        return metrics["cost"]
    if metrics["completion_time"] is None:
        return 30.0
    return min(metrics["completion_time"] / shortest_time(scenario) + (metrics["sfte"] or 0.0) / 0.1, 30.0)


def _evaluate(candidate: Candidate) -> dict[str, Any]:
    """Every candidate flies the same scenarios with the same seeds."""
    entry, scenarios, seed, score = candidate
    flights = fly_many(entry.make(), scenarios, range(seed * len(scenarios), (seed + 1) * len(scenarios)))
    arrived = [each for each in flights if each["success"]]
    return {
        "cost": float(np.mean([_cost(*pair, score) for pair in zip(flights, scenarios, strict=True)])),
        "failures": len(flights) - len(arrived),
        "time": float(np.mean([each["completion_time"] or 0.0 for each in arrived])) if arrived else None,
        "sfte": float(np.mean([each["sfte"] or 0.0 for each in arrived])) if arrived else None,
    }


def _propose(done: list[Any], ranges: dict[str, Any], base: dict[str, float], seed: int) -> list[dict[str, float]]:
    """The next round, from the whole rounds so far alone. The first holds the policy's own gains and some near them."""
    if not done:
        steps = np.random.default_rng(seed).normal(0, 0.25, (CANDIDATES_PER_BATCH, len(ranges))).clip(-1, 1)
        steps[0] = 0
        return [
            {
                name: min(base[name] * GAIN_RANGE**step, MAX_GAIN)
                for name, step in zip(ranges, row.tolist(), strict=True)
            }
            for row in steps
        ]
    sampler_seed = int(np.random.SeedSequence([seed, len(done)]).generate_state(1)[0])
    sampler = optuna.samplers.TPESampler(
        seed=sampler_seed, n_startup_trials=CANDIDATES_PER_BATCH, multivariate=True, constant_liar=True
    )
    study = optuna.create_study(sampler=sampler)
    study.add_trials(done)
    return [study.ask(ranges).params for _ in range(CANDIDATES_PER_BATCH)]


def tune(
    entry: PolicyEntry,
    scenarios: list[Scenario],
    trials: int,
    seed: int,
    folder: Path,
    workers: int | None,
    cluster: str | None,
) -> Any:
    """Search within a factor of ten of the policy's gains. Writes the study, the best gains and the front."""
    if not entry.gain_names:
        raise InputError(f"{entry.label} has no gains to tune. Choose an MPC policy, such as ffmpcc.")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    base = entry.make().gains
    ranges: dict[str, Any] = {
        name: optuna.distributions.FloatDistribution(gain / GAIN_RANGE, min(gain * GAIN_RANGE, MAX_GAIN), log=True)
        for name, gain in base.items()
        if gain
    }
    settings = {
        "policy": entry.label,
        "gains": base,
        "seed": seed,
        "scenario set": fingerprint(list(map(scenario_key, scenarios))),
    }
    if entry.options.get("extend") is not None:  # an edited function is another search
        settings["extend"] = fingerprint(identity_of(entry.options["extend"]))
    with (
        open_run_folder(folder, "search", settings) as score,
        worker_pool(workers, cluster) as run,
        progress_bar("Tuning", trials) as show,
    ):
        storage = JournalStorage(JournalFileBackend(str(folder / "study.journal"), _NoLock()))  # type: ignore[arg-type]
        study = optuna.create_study(storage=storage, study_name="gains", load_if_exists=True)
        while len(done := study.trials) < trials:
            show(len(done))
            start, whole = time.perf_counter(), len(done) // CANDIDATES_PER_BATCH * CANDIDATES_PER_BATCH
            proposals = _propose(done[:whole], ranges, base, seed)[len(done) - whole : trials - whole]
            jobs = [Candidate(entry.with_value("gains", gains), scenarios, seed, score) for gains in proposals]
            results = dict(run(_evaluate, jobs))
            seconds = (time.perf_counter() - start) / len(jobs)
            for index, gains in enumerate(proposals):
                figures = results[index] | {"seconds": seconds}
                study.add_trial(
                    optuna.trial.create_trial(
                        params=gains, distributions=ranges, value=figures["cost"], user_attrs=figures
                    )
                )
        show(trials)
        best, done = study.best_trial, study.trials
        origin = {
            "policy": entry.label,
            "seed": seed,
            "trials": len(done),
            "scenarios": len(scenarios),
            "score": score,
            "cost": best.value,
        }
        origin |= {"cost_before": done[0].value, "seconds": round(sum(trial.user_attrs["seconds"] for trial in done))}
        save_gains(folder / "gains.yaml", base | best.params, origin, overwrite=True)
        save_figure(plot_front([trial.user_attrs for trial in done]), folder / "front", overwrite=True)
    return origin


def pareto_front(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The points that no other beats on both counts, from left to right."""
    front: list[tuple[float, float]] = []
    for point in sorted(points):
        if point[1] < (front[-1][1] if front else math.inf):
            front.append(point)
    return front


def plot_front(results: list[dict[str, Any]]) -> Figure:
    figure, axes = new_figure(1, 1, (6.0, 4.0))
    axis, points = axes[0, 0], [(each["time"], each["sfte"]) for each in results if not each["failures"]]
    axis.scatter(
        *np.reshape(points, (-1, 2)).T, s=10, color="0.7", label=f"no failure ({len(points)} of {len(results)})"
    )
    axis.plot(*np.reshape(pareto_front(points), (-1, 2)).T, "o-", markersize=4, color=colour(0), label="front")
    for index, (label, result) in enumerate(
        {"starting gains": results[0], "least cost": min(results, key=lambda each: each["cost"])}.items()
    ):
        axis.plot(
            result["time"], result["sfte"], "s*"[index], markersize=8 + 5 * index, color=colour(index + 1), label=label
        )
    axis.set(xlabel="mean completion time (s)", ylabel="mean SFTE (m)")
    axis.legend(frameon=False)
    return figure
