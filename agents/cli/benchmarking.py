"""The commands `ffmpcc bench`, `ffmpcc leaderboard` and `ffmpcc reproduce`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ffmpcc_env import InputError
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.files.safe_yaml import parse_yaml

from ..benchmark.fingerprints import fingerprint
from ..benchmark.leaderboard.parts import PARTS
from ..benchmark.planning import plan_trials
from ..benchmark.running import run_trials
from ..benchmark.suites import SUITES
from ..benchmark.sweeps import name_of
from .options import (
    CONDITIONS_HELP,
    POLICY_HELP,
    Cluster,
    Control,
    ControlRate,
    Gain,
    Gains,
    Simulator,
    Solver,
    Vehicle,
    Workers,
    parse_policies,
)


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """On Ctrl-C, tell the user that the run in `folder` can be resumed, and exit with status 130."""
    try:
        yield
    except KeyboardInterrupt:
        print(f"Stopped. What has ended is in {folder}, and the same command goes on from there.", file=sys.stderr)
        raise Exit(130) from None


def _sweep(texts: list[str]) -> dict[str, list[Any]]:
    """Parse the `--sweep NAME=A,B,...` options into a list of values for each name."""
    axes = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not (name and values):
            raise InputError(f"--sweep takes NAME=VALUE,VALUE,..., as in radio.loss=0,0.3,0.6, but got '{text}'.")
        if name in axes:
            raise InputError(f"--sweep names {name} twice. Give all its values at once, with commas between them.")
        axes[name] = parse_yaml(f"[{values}]")
    return axes


def bench(
    scenarios: Annotated[
        list[str] | None, Argument(help="Scenario names or files. By default the paper's nine scenarios.")
    ] = None,
    policy: Annotated[list[str] | None, Option(metavar="NAME", help=f"{POLICY_HELP} May be repeated.")] = None,
    conditions: Annotated[list[str] | None, Option(metavar="NAME", help=f"{CONDITIONS_HELP} May be repeated.")] = None,
    suite: Annotated[
        str | None, Option(metavar="NAME", help=f"A named set of scenarios to fly instead: {', '.join(SUITES)}.")
    ] = None,
    vehicle: Vehicle = None,
    simulator: Simulator = None,
    seeds: Annotated[
        int, Option(min=1, max=100_000, metavar="N", help="Fly each combination with seeds 0 to N - 1.")
    ] = 20,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=A,B,...",
            help="Vary a gain, option, condition or vehicle field over these values, as in radio.loss=0,0.3,0.6. "
            "Repeat the option to fly every combination.",
        ),
    ] = None,
    solver: Solver = None,
    control: Control = None,
    control_rate: ControlRate = CONTROL_RATE,
    gain: Gain = None,
    gains: Gains = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The output folder. By default results/bench-HASH, by a hash of the settings."),
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Compare policies over scenarios, conditions and seeds.

    Every combination is flown, and the results are printed and saved as tables. Repeat the command to resume it.
    """
    swept = _sweep(sweep or [])
    trials = plan_trials(
        parse_policies(policy or ["ffmpcc"], solver, gain, gains),
        scenarios or None,
        conditions or None,
        seeds,
        control,
        swept,
        control_rate,
        suite=suite,
        vehicle=vehicle,
        simulator=simulator,
    )
    folder = out or Path("results", f"bench-{fingerprint([trial.key for trial in trials])[:10]}")
    with resumable(folder):
        results = run_trials(trials, name_of(swept), folder, workers, cluster, "Flying")
    print(f"{results}Saved in {folder}")


def leaderboard(
    policy: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"{POLICY_HELP} May be repeated. By default all shipped policies."),
    ] = None,
    suite: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help=f"The suite to fly: {', '.join(dict.fromkeys(part.suite for part in PARTS.values()))}; or one part "
            "of a suite, such as forest_50. May be repeated. By default all are flown.",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        Option(
            min=1, max=100_000, metavar="N", help="Fly seeds 0 to N - 1. By default the number depends on the part."
        ),
    ] = None,
    defaults: Annotated[
        bool,
        Option("--defaults", help="Fly every policy with its default settings and in its first control mode, untuned."),
    ] = False,
    out: Annotated[Path, Option(metavar="DIR", help="The output folder.")] = Path("results/leaderboard"),
    workers: Workers = None,
) -> None:
    """Rank policies on all the suites, against ffmpcc.

    Repeat the command to resume it. Run it with other policies, suites or seeds to add them to the same folder.
    """
    from ..benchmark.leaderboard.page import PAGE, summary_of
    from ..benchmark.leaderboard.running import fly_leaderboard

    with resumable(out):
        standings = fly_leaderboard(policy or [], suite or [], seeds, out, workers, tuned=not defaults)
    print("\n".join(table.text() for _, table in summary_of(standings)) + f"Every figure is in {out / PAGE}")


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="The output folder.")] = Path("results/paper"),
    seeds: Annotated[
        int, Option(min=1, max=100_000, metavar="N", help="The number of flights for each row of Table I.")
    ] = 20,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Repeat the paper's evaluation, with its tables and figures.

    Repeat the command to resume it.
    """
    from ..benchmark.paper import reproduce_paper

    with resumable(out):
        tables = reproduce_paper(out, seeds, workers, cluster)
    print("\n".join(table.text() for table in tables) + f"Tables and figures are in {out}; start at README.md.")
