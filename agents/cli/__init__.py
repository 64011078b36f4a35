"""The `ffmpcc` command. Its exit status is 0 for success, 1 for a failed flight, and 2 for invalid input."""

import atexit
import gc
import sys
from importlib import metadata
from typing import Annotated

import typer

from ffmpcc_env import InputError
from ffmpcc_env.files.tables import spell_out_on_standard_streams

from ..solvers.interface import SolverUnavailable
from . import benchmarking, flying, learning, reporting, scenarios, scoring

app = typer.Typer(
    help="Fast quadrotor formation flight: fly, benchmark, learn.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    flying.run,
    scoring.score,
    reporting.report,
    reporting.video,
    scenarios.scenarios,
    scenarios.new,
    scenarios.check,
    benchmarking.bench,
    benchmarking.leaderboard,
    benchmarking.reproduce,
    learning.tune,
    learning.train,
    flying.setup_acados,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ffmpcc {metadata.version('ffmpcc')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, or with those of this process. Input errors are printed without a traceback."""
    spell_out_on_standard_streams()
    if arguments is None:
        # Importing Numba creates many long-lived objects. Garbage collection over them would take a sixth of a short
        # run's time, so it is made rare.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="ffmpcc")
    except (InputError, SolverUnavailable, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
