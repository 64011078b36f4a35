"""`ffmpcc bench`, `ffmpcc leaderboard` and `ffmpcc reproduce`."""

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
from .flying import ControlRate
from .options import (
    CONDITIONS_HELP,
    POLICY_HELP,
    Cluster,
    Control,
    Gain,
    Gains,
    Simulator,
    Solver,
    Vehicle,
    Workers,
    entrants,
)


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"Stopped. What has ended is in {folder}, and the same command goes on from there.", file=sys.stderr)
        raise Exit(130) from None


def _sweep(texts: list[str]) -> dict[str, list[Any]]:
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
    scenarios: Annotated[list[str] | None, Argument(help="Names or files. By default the paper's nine.")] = None,
    policy: Annotated[list[str] | None, Option(metavar="NAME", help=f"{POLICY_HELP} May be repeated.")] = None,
    conditions: Annotated[list[str] | None, Option(metavar="NAME", help=f"{CONDITIONS_HELP} May be repeated.")] = None,
    suite: Annotated[
        str | None, Option(metavar="NAME", help=f"A named set, in place of scenarios: {', '.join(SUITES)}.")
    ] = None,
    vehicle: Vehicle = None,
    simulator: Simulator = None,
    seeds: Annotated[int, Option(min=1, max=100_000, metavar="N", help="Seeds 0 to N - 1.")] = 20,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=A,B,...",
            help="A gain, an option, a condition or a field of the vehicle, and its values. Repeat it for a grid.",
        ),
    ] = None,
    solver: Solver = None,
    control: Control = None,
    control_rate: ControlRate = CONTROL_RATE,
    gain: Gain = None,
    gains: Gains = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default results/bench-HASH, named for the settings.")
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Fly policies × scenarios × conditions × seeds, and tabulate. The same command resumes."""
    swept = _sweep(sweep or [])
    trials = plan_trials(
        entrants(policy or ["ffmpcc"], solver, gain, gains),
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
        list[str] | None, Option(metavar="NAME", help=f"{POLICY_HELP} May be repeated. By default all that ship.")
    ] = None,
    suite: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help=f"{', '.join(dict.fromkeys(part.suite for part in PARTS.values()))}; or one part, such as forest_50. "
            "May be repeated. By default all.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, max=100_000, metavar="N", help="Seeds 0 to N - 1. By default each part has its own.")
    ] = None,
    defaults: Annotated[
        bool,
        Option("--defaults", help="Fly every policy with its default settings and in its first control mode, untuned."),
    ] = False,
    out: Annotated[Path, Option(metavar="DIR")] = Path("results/leaderboard"),
    workers: Workers = None,
) -> None:
    """Rank policies over all the suites, beside ffmpcc. The same command resumes, and another adds to the folder."""
    from ..benchmark.leaderboard.page import PAGE, summary_of
    from ..benchmark.leaderboard.running import fly_leaderboard

    with resumable(out):
        standings = fly_leaderboard(policy or [], suite or [], seeds, out, workers, tuned=not defaults)
    print("\n".join(table.text() for _, table in summary_of(standings)) + f"Every figure is in {out / PAGE}")


def reproduce(
    out: Annotated[Path, Option(metavar="DIR")] = Path("results/paper"),
    seeds: Annotated[int, Option(min=1, max=100_000, metavar="N", help="Trials for each row of Table I.")] = 20,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Repeat the paper's evaluation. The same command resumes."""
    from ..benchmark.paper import reproduce_paper

    with resumable(out):
        tables = reproduce_paper(out, seeds, workers, cluster)
    print("\n".join(table.text() for table in tables) + f"Tables and figures are in {out}; start at README.md.")
