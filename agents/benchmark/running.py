"""`bench`: runs a benchmark in parallel, and resumes it from its folder."""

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
    """Fly every policy through every scenario under each set of conditions, using the same seeds for all.

    The flights run in parallel. If a policy raises an exception, that flight is recorded as failed and the others
    continue.

    Args:
        policies: One policy, a list of policies, or a dictionary from labels to policies. Each policy is a name that
            `make` accepts, a name with options such as `"ffmpcc,estimator=false"`, a class, a policy object, or a pair
            of a name or class and a dictionary of its options.
        scenarios: A shipped scenario's name, a scenario file or a `Scenario`, or a list of them. By default the paper's
            nine scenarios are flown.
        suite: A named set of scenarios and conditions to fly instead of `scenarios`: "paper", "field", "harsh",
            "indoor" or "clutter".
        conditions: The wind, noise, radio and delays to fly under: a preset's name ("ideal", "paper", "field" or
            "harsh"), a list of names, or a dictionary from labels to conditions. Changes may follow a name, as in
            "paper,sensing_delay=0.04". By default the conditions of the suite or of each scenario are used.
        vehicle: The vehicle for all drones: a name, a `Vehicle`, or changes as in "crazyflie,mass=0.035". By default
            each scenario's own vehicles are used.
        simulator: An external simulator to use instead of the built-in physics: "rotorpy", "crazyflow", "px4", or a
            `Simulator` object or class.
        seeds: A number n, which means the seeds 0 to n - 1, or the seeds themselves. Each seed gives one flight for
            each combination of policy, scenario and conditions.
        control: The control mode: "rotors", "rates", "velocity" or "acceleration". By default each policy uses its
            preferred mode.
        control_rate: How often the policies act (Hz), from 10 to 200.
        forces: A function that applies external forces, as in `fly`. It receives the `Truth` before every step, and
            returns the forces as a (drones, 3) array (N, world frame).
        sweep: A parameter to vary and its values, such as `("radio.loss", [0, 0.5])`. The parameter is a policy's gain
            or option, a condition, or a field of the vehicle. With a dictionary such as `{"formation": [35, 580],
            "vehicle.mass": [1.2, 1.5]}`, every combination is flown.
        out: A folder in which each trial is stored as soon as it ends, and the tables at the end. Repeating the call
            resumes an interrupted benchmark. By default nothing is stored.
        workers: The number of worker processes. By default there is one for each core.
        cluster: The address of a Dask scheduler, to run on a cluster instead of on this machine.
        progress: Whether to show a progress bar.

    Returns:
        The `Results`, with the metrics of every flight. Print them to see the summary tables.

    Raises:
        InputError: If an argument is not valid, or if `out` holds trials that were made with other settings.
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
    """Fly the trials that are not yet stored in the folder `out`, and return the results of all of them.

    `sweep` is the sweep's name, and `title` is the text of the progress bar, or None for no bar.
    """
    store = None if out is None else Store(Path(out))
    code = [find(trial.entry.policy) for trial in trials]
    code += [] if trials[0].forces is None else [trials[0].forces]
    if simulator_spec := trials[0].simulator_spec:
        code.append(simulator_spec.code)
        if simulator_spec.real_time and (cluster or (workers or 1) > 1):
            raise InputError(
                f"{simulator_spec.name} flies in real time, one flight after another. Give no workers or cluster."
            )
        workers = 1 if simulator_spec.real_time else workers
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
            results.save(store.folder, overwrite=True)  # this can only replace tables of a subset of these trials
    return results
