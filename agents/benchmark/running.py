"""Running a benchmark."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.actions import Forces
from ffmpcc_env.files.storage import PathLike
from ffmpcc_env.scenario.loading import ScenarioLike
from ffmpcc_env.simulators.registry import SimulatorLike

from ..flying.overrides import VehicleLike
from ..flying.registry import find
from .planning import plan_trials
from .results import Results
from .store import Store
from .sweeps import SweepLike, name_of
from .trials import Trial, run_trial
from .workers import progress_bar, worker_pool


def bench(
    policies: Any = "ffmpcc",
    scenarios: ScenarioLike | Sequence[ScenarioLike] | None = None,
    *,
    suite: str | None = None,
    conditions: Any = None,
    vehicle: VehicleLike | None = None,
    simulator: SimulatorLike | None = None,
    seeds: int | Iterable[int] = 20,
    control: str | None = None,
    control_rate: float = CONTROL_RATE,
    forces: Forces | None = None,
    sweep: SweepLike | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Results:
    """Fly every policy through every scenario, under each of the conditions, with the same seeds.

    Args:
        policies: one, a list, or a table by label. Each is a name (`"ffmpcc"`, `"ffmpcc,estimator=false"`,
            `"module:name"`), a class, a policy, or a pair of a name or class and its options. By default "ffmpcc".
        scenarios: a name, a file or a `Scenario`, or a list of them. By default the paper's nine.
        suite: a named set of scenarios and conditions, in place of `scenarios`: "paper", "field", "harsh", "indoor"
            or "clutter".
            By default none.
        conditions: a name, a list of names, or a table by label. Changes may follow a name, as in
            "paper,sensing_delay=0.04". By default the suite's, or each scenario's own.
        vehicle: every drone's: a name, a `Vehicle`, or changes as for `conditions`. By default each scenario's own.
        simulator: other physics in place of ours: "rotorpy", "crazyflow", or a `Simulator` or its class. By default
            ours.
        seeds: how many, from 0, or which; 20 by default.
        control: "rotors", "rates" or "velocity". By default each policy's own choice.
        control_rate: actions a second (Hz), from 10 to 200; 50 by default.
        forces: a function that gets the `Truth` before every step, and returns the (drones, 3) forces (N, world
            frame), as for `fly`. By default there is none.
        sweep: a gain, an option, a condition or a field of the vehicle, and its values: `("radio.loss", [0, 0.5])`.
            A table gives several axes, and every combination is flown: `{"formation": [35, 580], "vehicle.mass":
            [1.2, 1.5]}`. By default none.
        out: a folder that keeps each trial as it ends, and then the tables. The same call resumes. By default
            nothing is stored.
        workers: processes; by default one for each core.
        cluster: the address of a Dask scheduler to run on instead. By default none.
        progress: show a progress bar; True by default.
    """
    trials = plan_trials(
        policies,
        scenarios,
        conditions,
        seeds,
        control,
        sweep,
        control_rate,
        suite=suite,
        vehicle=vehicle,
        simulator=simulator,
        forces=forces,
    )
    return run_trials(trials, name_of(sweep), out, workers, cluster, "Flying" if progress else None)


def run_trials(
    trials: list[Trial],
    sweep: str | None,
    out: PathLike | None,
    workers: int | None,
    cluster: str | None,
    title: str | None,
) -> Results:
    store = None if out is None else Store(Path(out))
    code = [find(trial.entry.policy) for trial in trials]
    code += [] if trials[0].forces is None else [trials[0].forces]
    if venue := trials[0].venue:
        code.append(venue.code)
        if venue.real_time and (cluster or (workers or 1) > 1):
            raise InputError(f"{venue.name} flies in real time, one flight after another. Give no workers or cluster.")
        workers = 1 if venue.real_time else workers
    with (
        worker_pool(workers, cluster, {id(each): each for each in code}.values()) as run,
        store.opened_for(trials, sweep) if store else nullcontext(),
    ):
        rows = {index: row for index, trial in enumerate(trials) if store and (row := store.get(trial.key))}
        waiting = [index for index in range(len(trials)) if index not in rows]
        with progress_bar(title, len(trials)) as show:
            show(len(rows))
            for place, row in run(run_trial, [trials[index] for index in waiting]):
                rows[waiting[place]] = row
                if store:
                    store.put(trials[waiting[place]].key, row)
                show(len(rows))
        results = Results([rows[index] for index in range(len(trials))], sweep)
        if store:
            results.save(store.folder, overwrite=True)  # the tables of a smaller set of the same trials, at most
    return results
