"""The command-line options that several commands share."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ffmpcc_env import InputError
from ffmpcc_env.simulators.registry import SIMULATORS
from ffmpcc_env.vehicle.parameters import NAMED_VEHICLES

from ..benchmark.trials import PolicyEntry
from ..flying.overrides import parse_assignments
from ..flying.registry import policy_names

POLICY_HELP = (
    f"The policy to fly: {', '.join(policy_names())}; a .npz file of weights; or your own as module:Name. "
    "Options may follow the name, as in ffmpcc,estimator=false."
)
CONDITIONS_HELP = (
    "The wind, noise, radio and delays: ideal, paper, field or harsh. Changes may follow the name or stand alone, as "
    "in paper,sensing_delay=0.04."
)

Vehicle = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"The vehicle for all drones: {', '.join(NAMED_VEHICLES)}. Changes may follow the name, as in "
        "crazyflie,mass=0.035. By default the scenario's own.",
    ),
]
Simulator = Annotated[
    str | None,
    Option(metavar="NAME", help=f"Fly in an external simulator: {', '.join(SIMULATORS)}, or your own as module:Name."),
]
Solver = Annotated[str | None, Option(metavar="NAME", help="The MPC solver: simd (the default), acados or casadi.")]
Control = Annotated[
    str | None,
    Option(metavar="MODE", help="The control mode: rotors, rates, velocity or acceleration. By default the policy's."),
]
ControlRate = Annotated[float, Option(metavar="HZ", help="How often the policy acts, from 10 to 200 Hz.")]
Gain = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="Set one MPC gain, which may be one added by extend=. May be repeated."),
]
Gains = Annotated[Path | None, Option(metavar="FILE", help="Read MPC gains from a file written by `ffmpcc tune`.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The random seed. The same seed gives the same flight.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing files.")]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="The number of worker processes. By default one for each core.")
]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler address.")]


def parse_policies(
    policies: list[str], solver: str | None, gain: list[str] | None, gains: Path | None
) -> list[PolicyEntry]:
    """Return an entry for each `--policy`, with `--solver`, `--gain` and `--gains` applied.

    A solver or gain is applied to the policies that have it. If none has it, InputError is raised.
    """
    from ffmpcc_env.files.errors import unknown_name

    from ..mpc.gains import load_gains

    chosen = [PolicyEntry.parse(text) for text in policies]
    changes: dict[str, Any] = (load_gains(gains) if gains else {}) | parse_assignments(
        gain or [], "--gain formation=100"
    )
    names = dict.fromkeys(name for entry in chosen for name in entry.gain_names)
    if (solver or changes) and not names:
        raise InputError(f"--solver and --gain are for the MPC policies, and not for {', '.join(policies)}.")
    for name, value in changes.items():
        if name not in names:
            raise unknown_name("gain", name, names)
        chosen = [each.with_value(name, value) if name in each.gain_names else each for each in chosen]
    for each in chosen:
        if solver and each.gain_names and each.is_made:
            warnings.warn(f"--solver is ignored for {each.label}, which is already made.", stacklevel=2)
    return [
        each.with_value("solver", solver)
        if solver and each.gain_names and not each.is_made and "solver" not in each.options
        else each
        for each in chosen
    ]
