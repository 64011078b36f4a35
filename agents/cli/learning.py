"""`ffmpcc tune` and `ffmpcc train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ffmpcc_env import load_scenario

from ..integrations.adapters import require_rl_extra
from .benchmarking import resumable
from .options import Cluster, Gain, Gains, Solver, Workers, entrants

Seed = Annotated[int, Option(min=0, max=2**31 - 1, metavar="N", help="Of the scenarios and of the search.")]
TUNING_SCENARIOS = 24
TASK_HELP = (
    "neural: flies with no solver, by gradients through the dynamics. "
    "adaptive: FF-MPCC with learned gains for each stage, reserves and swerves, by twin flights. "
    "tuner: schedules FF-MPCC's gains, by PPO. controller: flies by itself, by imitation and PPO."
)


def tune(
    scenarios: Annotated[
        list[str] | None, Argument(help="Names or files. By default 24 generated ones, under paper and field.")
    ] = None,
    policy: Annotated[str, Option(metavar="NAME", help="An MPC policy.")] = "ffmpcc",
    trials: Annotated[int, Option(min=1, metavar="N", help="Sets of gains to try.")] = 200,
    seed: Seed = 0,
    solver: Solver = None,
    gain: Gain = None,
    gains: Gains = None,
    out: Annotated[Path, Option(metavar="DIR")] = Path("results/tune"),
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Search for the constant gains of least cost. The same command resumes, and more trials go on from there."""
    require_rl_extra("optuna")
    from ..training import search
    from ..training.scenarios import training_scenarios

    flown = [load_scenario(name) for name in scenarios] if scenarios else training_scenarios(TUNING_SCENARIOS, seed)
    with resumable(out):
        origin = search.tune(entrants([policy], solver, gain, gains)[0], flown, trials, seed, out, workers, cluster)
    change = f"from {origin['cost_before']:.3f} to {origin['cost']:.3f}"
    print(f"The cost (score {origin['score']}) went {change} in {origin['trials']} trials.")
    print(f"Fly with --gains {out / 'gains.yaml'}; the front is in {out / 'front.png'}.")


def train(
    task: Annotated[str, Argument(help=TASK_HELP)],
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Steps of one drone. By default as for the shipped one.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="A short loop, of under five minutes on one core.")] = False,
    scenarios: Annotated[
        int | None, Option(min=1, max=10_000, metavar="N", help="Generated scenarios, flown side by side.")
    ] = None,
    seed: Seed = 0,
    threads: Annotated[int | None, Option(min=1, metavar="N", help="By default one for each core.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default results/TASK.")] = None,
) -> None:
    """Train a policy on generated scenarios. The same command resumes."""
    require_rl_extra("torch", "tensorboard")
    from ..training import loop

    folder = out or Path("results", task)
    with resumable(folder):
        origin = loop.train(task, folder, seed, steps, scenarios, threads, quick=quick)
    print(
        f"Trained for {origin['steps']:,} steps in {origin['seconds']} s. Fly it with --policy {folder / 'policy.npz'}"
    )
