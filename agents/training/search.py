"""`ffmpcc tune`: a black-box search for constant gains, by Optuna's tree-structured Parzen estimator (TPE).

In this module, "cost" is the score's cost of a flight, and not the objective of the MPC.
"""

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

# Candidates are proposed in batches of a fixed size, so that the result does not depend on the number of workers.
CANDIDATES_PER_BATCH = 8
SCORE_1_FAILURE = 30.0  # the cost of a failed flight in version 1 of the score, and the most that any flight costs


class Candidate(NamedTuple):
    """One job for a worker: a policy with proposed gains, and the flights to evaluate it on."""

    entry: PolicyEntry
    scenarios: list[Scenario]
    seed: int
    score_version: int


class _NoLock:
    """Stands in for Optuna's lock file, which a killed process would leave behind. The run's folder has a lock."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


def _cost(metrics: Metrics, scenario: Scenario, score_version: int) -> float:
    """Return a flight's cost. A search that began with score 1 keeps that score, so that its trials are comparable."""
    if score_version != 1:
        return metrics["cost"]
    if metrics["completion_time"] is None:
        return SCORE_1_FAILURE
    cost = metrics["completion_time"] / shortest_time(scenario) + (metrics["sfte"] or 0.0) / 0.1
    return min(cost, SCORE_1_FAILURE)


def _evaluate(candidate: Candidate) -> dict[str, Any]:
    """Fly a candidate. Return its mean cost, its number of failures, and the mean time and SFTE of its arrivals.

    Every candidate flies the same scenarios with the same seeds.
    """
    entry, scenarios, seed, score_version = candidate
    flights = fly_many(entry.make(), scenarios, range(seed * len(scenarios), (seed + 1) * len(scenarios)))
    arrived = [each for each in flights if each["success"]]
    return {
        "cost": float(np.mean([_cost(*pair, score_version) for pair in zip(flights, scenarios, strict=True)])),
        "failures": len(flights) - len(arrived),
        "time": float(np.mean([each["completion_time"] or 0.0 for each in arrived])) if arrived else None,
        "sfte": float(np.mean([each["sfte"] or 0.0 for each in arrived])) if arrived else None,
    }


def _propose(done: list[Any], ranges: dict[str, Any], base: dict[str, float], seed: int) -> list[dict[str, float]]:
    """Return the gains of the next batch of candidates.

    `done` holds the trials of the complete batches so far. The proposal depends on no later trial, so a search that is
    resumed continues as it would have. The first batch has the policy's own gains, `base`, and random ones near them.
    `ranges` has Optuna's distribution for each gain that is searched.
    """
    if not done:
        exponents = np.random.default_rng(seed).normal(0, 0.25, (CANDIDATES_PER_BATCH, len(ranges))).clip(-1, 1)
        exponents[0] = 0
        return [
            {
                name: min(base[name] * GAIN_RANGE**exponent, MAX_GAIN)
                for name, exponent in zip(ranges, row.tolist(), strict=True)
            }
            for row in exponents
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
    """Search for the gains with the least mean cost, each within a factor of ten of the policy's own.

    A gain of zero stays zero. The `folder` gets Optuna's journal, `gains.yaml` with the best gains, and a plot of the
    Pareto front. `trials` is the number of candidates to try. The result is the dictionary that `gains.yaml` also
    holds, with the best mean score as "cost", and that of the policy's own gains as "cost_before".
    """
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
    if entry.options.get("extend") is not None:  # a search cannot be resumed after that function was edited
        settings["extend"] = fingerprint(identity_of(entry.options["extend"]))
    with (
        open_run_folder(folder, "search", settings) as score_version,
        worker_pool(workers, cluster) as run,
        progress_bar("Tuning", trials) as show,
    ):
        storage = JournalStorage(JournalFileBackend(str(folder / "study.journal"), _NoLock()))  # type: ignore[arg-type]
        study = optuna.create_study(storage=storage, study_name="gains", load_if_exists=True)
        while len(done := study.trials) < trials:
            show(len(done))
            start = time.perf_counter()
            # If the last batch is incomplete, it is proposed again, and only its missing candidates are flown.
            complete = len(done) // CANDIDATES_PER_BATCH * CANDIDATES_PER_BATCH
            proposals = _propose(done[:complete], ranges, base, seed)[len(done) - complete : trials - complete]
            jobs = [Candidate(entry.with_value("gains", gains), scenarios, seed, score_version) for gains in proposals]
            results = dict(run(_evaluate, jobs))
            seconds = (time.perf_counter() - start) / len(jobs)
            for index, gains in enumerate(proposals):
                summary = results[index] | {"seconds": seconds}
                study.add_trial(
                    optuna.trial.create_trial(
                        params=gains, distributions=ranges, value=summary["cost"], user_attrs=summary
                    )
                )
        show(trials)
        best, done = study.best_trial, study.trials
        origin = {
            "policy": entry.label,
            "seed": seed,
            "trials": len(done),
            "scenarios": len(scenarios),
            "score": score_version,
            "cost": best.value,
        }
        origin |= {"cost_before": done[0].value, "seconds": round(sum(trial.user_attrs["seconds"] for trial in done))}
        save_gains(folder / "gains.yaml", base | best.params, origin, overwrite=True)
        save_figure(plot_front([trial.user_attrs for trial in done]), folder / "front", overwrite=True)
    return origin


def pareto_front(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return the points that no other point beats in both coordinates, sorted by the first. Lower is better."""
    front: list[tuple[float, float]] = []
    for point in sorted(points):
        if point[1] < (front[-1][1] if front else math.inf):
            front.append(point)
    return front


def plot_front(results: list[dict[str, Any]]) -> Figure:
    """Plot the SFTE against the completion time for the candidates that never failed, with their Pareto front.

    `results` has each candidate's dictionary from `_evaluate`, beginning with that of the starting gains.
    """
    figure, axes = new_figure(1, 1, (6.0, 4.0))
    axis, points = axes[0, 0], [(each["time"], each["sfte"]) for each in results if not each["failures"]]
    axis.scatter(
        *np.reshape(points, (-1, 2)).T, s=10, color="0.7", label=f"no failure ({len(points)} of {len(results)})"
    )
    axis.plot(*np.reshape(pareto_front(points), (-1, 2)).T, "o-", markersize=4, color=colour(0), label="front")
    marked = {"starting gains": results[0], "least cost": min(results, key=lambda each: each["cost"])}
    for index, (label, result) in enumerate(marked.items()):
        axis.plot(
            result["time"], result["sfte"], "s*"[index], markersize=8 + 5 * index, color=colour(index + 1), label=label
        )
    axis.set(xlabel="mean completion time (s)", ylabel="mean SFTE (m)")
    axis.legend(frameon=False)
    return figure
