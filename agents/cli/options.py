"""The options that several commands share."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ffmpcc_env import InputError
from ffmpcc_env.simulators.registry import SIMULATORS
from ffmpcc_env.vehicle.parameters import NAMED_VEHICLES

from ..benchmark.trials import PolicyEntry
from ..flying.overrides import assignments
from ..flying.registry import policy_names

POLICY_HELP = f"{', '.join(policy_names())}; NAME,OPTION=VALUE,...; a .npz of weights; or your own as module:Name."
CONDITIONS_HELP = "ideal, paper, field or harsh; changes may follow or stand alone, as in paper,sensing_delay=0.04."

Vehicle = Annotated[
    str | None,
    Option(metavar="NAME", help=f"{', '.join(NAMED_VEHICLES)}; NAME,KEY=VALUE,... By default the scenario's."),
]
Simulator = Annotated[
    str | None,
    Option(
        metavar="NAME", help=f"Other physics in place of ours: {', '.join(SIMULATORS)}, or your own as module:Name."
    ),
]
Solver = Annotated[str | None, Option(metavar="NAME", help="simd (the default), acados or casadi.")]
Control = Annotated[
    str | None, Option(metavar="MODE", help="rotors, rates or velocity. By default the policy's choice.")
]
Gain = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Change one gain, also one that extend= adds. May be repeated.")
]
Gains = Annotated[Path | None, Option(metavar="FILE", help="A gains file, as `ffmpcc tune` writes it.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same flight.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that are there already.")]
Workers = Annotated[int | None, Option(min=1, metavar="N", help="Processes. By default one for each core.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]


def entrants(policies: list[str], solver: str | None, gain: list[str] | None, gains: Path | None) -> list[PolicyEntry]:
    """Each solver or gain goes to the policies that have it, and at least one must."""
    from ffmpcc_env.files.errors import unknown_name

    from ..mpc.gains import load_gains

    chosen = [PolicyEntry.parse(text) for text in policies]
    changes: dict[str, Any] = (load_gains(gains) if gains else {}) | assignments(gain or [], "--gain formation=100")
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
