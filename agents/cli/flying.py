"""The commands `ffmpcc run` and `ffmpcc setup-acados`."""

import contextlib
import ctypes
import dataclasses
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ffmpcc_env import load_scenario
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.files.tables import printable
from ffmpcc_env.simulators.registry import make_simulator

from ..benchmark.workers import progress_bar
from ..flying.flight import fly
from ..flying.outputs import check_free, keeping_logs, metrics_table, save_flight
from ..flying.overrides import parse_overrides, with_vehicle
from ..flying.registry import make
from .options import (
    CONDITIONS_HELP,
    POLICY_HELP,
    Control,
    ControlRate,
    Gain,
    Gains,
    Overwrite,
    Seed,
    Simulator,
    Solver,
    Vehicle,
    parse_policies,
)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Redirect standard output to standard error, including output from C code.

    This keeps standard output for the result. A user's policy may print, and acados prints when a solve fails.
    """
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def run(
    scenario: Annotated[str, Argument(help="A name from `ffmpcc scenarios`, or a scenario file.")],
    policy: Annotated[str, Option(metavar="NAME", help=POLICY_HELP)] = "ffmpcc",
    solver: Solver = None,
    conditions: Annotated[
        str | None, Option(metavar="NAME", help=f"{CONDITIONS_HELP} By default the scenario's own.")
    ] = None,
    vehicle: Vehicle = None,
    simulator: Simulator = None,
    control: Control = None,
    control_rate: ControlRate = CONTROL_RATE,
    seed: Seed = 0,
    gain: Gain = None,
    gains: Gains = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the recording, plots and report in this folder.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, Option("--json", help="Print the metrics as one JSON object, and nothing else.")] = False,
) -> None:
    """Fly one scenario and print its metrics.

    The exit status is 0 if the team arrives, 1 if it does not, and 2 for invalid input.
    """
    loaded = load_scenario(with_vehicle(load_scenario(scenario), vehicle), parse_overrides(conditions))
    if out:
        check_free(out, overwrite)
    with _output_to_stderr():
        (entry,) = parse_policies([policy], solver, gain, gains)
        instance = make(entry.policy, **entry.options)
        physics = None if simulator is None else make_simulator(simulator)
        with (
            keeping_logs(physics, out, overwrite),
            progress_bar(None if as_json else printable(loaded.name), 1.0) as show,
        ):
            flown = fly(
                instance,
                loaded,
                simulator=physics,
                control=control,
                control_rate=control_rate,
                seed=seed,
                on_step=show,
            )
            recording = dataclasses.replace(flown, policy=policy)
            if recording.metrics["success"]:
                show(1.0)
    if out:
        from ..report.flights import flights_page

        save_flight(recording, out, instance, flights_page([recording]), overwrite=overwrite)
    if as_json:
        print(json.dumps(recording.metrics))
    else:
        print(metrics_table(recording).text() + (f"Saved in {out}" if out else ""))
    raise Exit(0 if recording.metrics["success"] else 1)


def setup_acados(
    wheel: Annotated[
        Path | None, Option(metavar="FILE", help="Use this copy of the required wheel instead of downloading it.")
    ] = None,
) -> None:
    """Download and set up the optional acados solver.

    No other command downloads anything.
    """
    from ..mpc.additions.problem import full_problem
    from ..solvers import make_solver
    from ..solvers.acados.installation import set_up

    installation = set_up(wheel)
    print(f"Using {installation.origin}.", flush=True)
    make_solver("acados", full_problem())
    print("acados is ready: fly with --solver acados.")
