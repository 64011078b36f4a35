"""The commands `ffmpcc tune` and `ffmpcc train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ffmpcc_env import load_scenario

from ..integrations.adapters import require_rl_extra
from .benchmarking import resumable
from .options import Cluster, Gain, Gains, Solver, Workers, parse_policies

Seed = Annotated[
    int, Option(min=0, max=2**31 - 1, metavar="N", help="The seed of the generated scenarios and of the optimisation.")
]
TUNING_SCENARIOS = 24
TASK_HELP = (
    "What to train. neural: a network that flies without a solver, trained by gradients through the dynamics. "
    "mappo: a network that flies by itself, trained from random weights by PPO with a centralised critic. "
    "adaptive: a linear map that sets FF-MPCC's gains for each stage, its safety margins and its detours, trained on "
    "antithetic pairs of flights. tuner: a network that schedules FF-MPCC's gains, trained by PPO. "
    "controller: a network that flies by itself, trained by imitation and then PPO."
)


def tune(
    scenarios: Annotated[
        list[str] | None,
        Argument(help="Scenario names or files. By default 24 generated ones, in paper and field conditions."),
    ] = None,
    policy: Annotated[str, Option(metavar="NAME", help="The MPC policy whose gains are tuned.")] = "ffmpcc",
    trials: Annotated[int, Option(min=1, metavar="N", help="The number of sets of gains to try.")] = 200,
    seed: Seed = 0,
    solver: Solver = None,
    gain: Gain = None,
    gains: Gains = None,
    out: Annotated[Path, Option(metavar="DIR", help="The output folder.")] = Path("results/tune"),
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Search for the constant MPC gains that give the best score.

    Repeat the command to resume it, or raise --trials to continue the search.
    """
    require_rl_extra("optuna")
    from ..training import search
    from ..training.scenarios import training_scenarios

    flown = [load_scenario(name) for name in scenarios] if scenarios else training_scenarios(TUNING_SCENARIOS, seed)
    with resumable(out):
        origin = search.tune(
            parse_policies([policy], solver, gain, gains)[0], flown, trials, seed, out, workers, cluster
        )
    change = f"from {origin['cost_before']:.3f} to {origin['cost']:.3f}"
    print(f"The cost (score {origin['score']}) went {change} in {origin['trials']} trials.")
    print(f"Fly with --gains {out / 'gains.yaml'}; the front is in {out / 'front.png'}.")


def train(
    task: Annotated[str, Argument(help=TASK_HELP)],
    steps: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Training steps, counted per drone. By default as for the shipped policy."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Train briefly, for under five minutes on one core.")] = False,
    scenarios: Annotated[
        int | None, Option(min=1, max=10_000, metavar="N", help="The number of generated scenarios flown in parallel.")
    ] = None,
    seed: Seed = 0,
    threads: Annotated[
        int | None, Option(min=1, metavar="N", help="The number of threads. By default one for each core.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The output folder. By default results/TASK.")] = None,
) -> None:
    """Train a policy on generated scenarios.

    Repeat the command to resume it.
    """
    require_rl_extra("torch", "tensorboard")
    from ..training import loop

    folder = out or Path("results", task)
    with resumable(folder):
        origin = loop.train(task, folder, seed, steps, scenarios, threads, quick=quick)
    print(
        f"Trained for {origin['steps']:,} steps in {origin['seconds']} s. Fly it with --policy {folder / 'policy.npz'}"
    )
