"""A flight's folder, as `ffmpcc run --out` writes it."""

import json
from pathlib import Path

from ffmpcc_env import InputError, Recording
from ffmpcc_env.internal import CONTROL_PERIOD, FILE_NAME, dump_yaml, scenario_table, write_text

FORMAT_VERSION = 1
FILES = (
    FILE_NAME,
    "trajectory.csv",
    "metrics.json",
    "run.json",
    "scenario.yaml",
    "flight.png",
    "flight.pdf",
    "report.html",
)


def check_free(folder: Path, overwrite: bool) -> None:
    """Raise now, so that no flight is flown only to be lost."""
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} cannot be a folder: a file stands in its way.")
    if not overwrite and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder, or add --overwrite.")


def save_flight(recording: Recording, folder: Path, policy: object, report: str, *, overwrite: bool = False) -> None:
    from ffmpcc_env.internal.drawing import save_figure

    check_free(folder, overwrite)
    run = {
        "format": "ffmpcc run",
        "version": FORMAT_VERSION,
        **{name: getattr(recording, name) for name in ("policy", "control", "seed", "versions")},
        "options": getattr(policy, "describe", dict)(),
    }
    control = f"{recording.control} control"
    if recording.control_period != CONTROL_PERIOD:
        run["control_rate"] = 1 / recording.control_period
        control += f" at {run['control_rate']:g} Hz"
    if recording.simulator is not None:
        run["simulator"] = recording.simulator
        control += f" in the simulator {json.dumps(recording.simulator)}"
    if recording.forces is not None:
        run["forces"] = True
        control += f", with external forces that only {FILE_NAME} and trajectory.csv hold"
    versions = ", ".join(f"{name} {version}" for name, version in recording.versions.items())
    heading = f"# Flown with seed {recording.seed} in {control}, by {versions}. See run.json.\n"
    recording.save(folder / FILE_NAME, overwrite=overwrite)
    recording.to_csv(folder / "trajectory.csv", overwrite=overwrite)
    write_text(folder / "metrics.json", json.dumps(recording.metrics, indent=1), overwrite=overwrite)
    write_text(folder / "run.json", json.dumps(run, indent=1), overwrite=overwrite)
    write_text(folder / "scenario.yaml", heading + dump_yaml(scenario_table(recording.scenario)), overwrite=overwrite)
    save_figure(recording.plot(), folder / "flight", overwrite=overwrite)
    write_text(folder / "report.html", report, overwrite=overwrite)
