"""The outputs of one flight: the table of its metrics, and the folder that `ffmpcc run --out` writes."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_env import InputError, Recording, Simulator
from ffmpcc_env.core.schema import CONTROL_PERIOD, POSITION
from ffmpcc_env.files.safe_yaml import dump_yaml
from ffmpcc_env.files.storage import atomic_write, write_text
from ffmpcc_env.files.tables import Table, format_number
from ffmpcc_env.recording.recording import RECORDING_FILE
from ffmpcc_env.scenario.loading import scenario_to_dict

# For each metric: its title, the factor that converts it to the title's unit, and its number of decimals.
_SHOWN = {
    "completion_time": ("completion time (s)", 1, 2),
    "sfte": ("SFTE (m)", 1, 3),
    "mapde": ("MAPDE (m)", 1, 3),
    "shape_error": ("shape error", 1, 5),
    "path_error_mean": ("distance from lane, mean (m)", 1, 3),
    "path_error_max": ("distance from lane, most (m)", 1, 3),
    "min_separation": ("least separation (m)", 1, 2),
    "min_clearance": ("least clearance (m)", 1, 2),
    "max_speed": ("top speed (m/s)", 1, 1),
    "cost": ("cost (score 2)", 1, 2),
    "solver_failures": ("solver failures", 1, 0),
    "solve_time": ("solve time, one drone (ms)", 1000, 2),
    "wall_time": ("wall time (s)", 1, 2),
}


def metrics_table(recording: Recording) -> Table:
    """Return a flight's outcome and metrics as a table of two columns."""
    metrics: Any = recording.metrics
    rows = [
        [title, format_number(None if metrics.get(name) is None else factor * metrics[name], digits)]
        for name, (title, factor, digits) in _SHOWN.items()
    ]
    rows += _estimate_rows(recording)
    outcome = metrics["outcome"] + (f" (in {recording.simulator})" if recording.simulator else "")
    outcome += "" if recording.forces is None else ", with external forces"
    return Table([recording.scenario.name, recording.policy], [["outcome", outcome], *rows])


def _estimate_rows(recording: Recording) -> list[list[str]]:
    """Return the rows that compare the drones' own estimates with the truth, or none if they had no estimates."""
    if recording.estimate is None:
        return []
    errors = np.linalg.norm((recording.estimate - recording.state)[..., POSITION], axis=-1)
    return [
        ["error of the estimated position, mean (m)", format_number(errors.mean(), 3)],
        ["error of the estimated position, most (m)", format_number(errors.max(), 3)],
    ]


FORMAT_VERSION = 1  # of run.json
FILES = (
    RECORDING_FILE,
    "trajectory.csv",
    "metrics.json",
    "run.json",
    "scenario.yaml",
    "flight.png",
    "flight.pdf",
    "report.html",
)
LOGS_FOLDER = "px4"


def check_free(folder: Path, overwrite: bool) -> None:
    """Raise InputError if a flight cannot be saved in `folder`. Call this before flying, so that no flight is lost."""
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} cannot be a folder: a file stands in its way.")
    if not overwrite and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder, or add --overwrite.")


@contextlib.contextmanager
def keeping_logs(simulator: Simulator | None, folder: Path | None, overwrite: bool) -> Iterator[None]:
    """Save the PX4 logs of the flight that is made in this block in `folder`, even if that flight raises.

    It does nothing without a folder, in any other simulator, or if the user has named a folder for the logs.
    """
    px4: Any = simulator
    if folder is None or not getattr(simulator, "writes_logs", False) or px4.logs is not None:
        yield
        return
    if (target := folder / LOGS_FOLDER).exists() and not (overwrite and target.is_dir()):
        raise InputError(f"{folder} already holds {LOGS_FOLDER}. Choose another folder, or add --overwrite.")
    with tempfile.TemporaryDirectory() as scratch:
        px4.logs = Path(scratch)
        try:
            yield
        finally:
            written = sorted(Path(scratch).glob("*/*"))
            # The logs of an earlier, larger team must not be scored with these.
            for earlier in [*target.glob("drone_*.ulg"), *target.glob("drone_*.txt")] if written else ():
                earlier.unlink()
            for file in written:
                with atomic_write(target / file.name) as draft:
                    shutil.move(file, draft)


def save_flight(recording: Recording, folder: Path, policy: object, report: str, *, overwrite: bool = False) -> None:
    """Write all of `FILES` to `folder`. `policy` is the object that flew, and `report` is the HTML of the report."""
    from ffmpcc_env.drawing.figures import save_figure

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
        control += f", with external forces that only {RECORDING_FILE} and trajectory.csv hold"
    versions = ", ".join(f"{name} {version}" for name, version in recording.versions.items())
    heading = f"# Flown with seed {recording.seed} in {control}, by {versions}. See run.json.\n"
    recording.save(folder / RECORDING_FILE, overwrite=overwrite)
    recording.to_csv(folder / "trajectory.csv", overwrite=overwrite)
    write_text(folder / "metrics.json", json.dumps(recording.metrics, indent=1), overwrite=overwrite)
    write_text(folder / "run.json", json.dumps(run, indent=1), overwrite=overwrite)
    write_text(folder / "scenario.yaml", heading + dump_yaml(scenario_to_dict(recording.scenario)), overwrite=overwrite)
    save_figure(recording.plot(), folder / "flight", overwrite=overwrite)
    write_text(folder / "report.html", report, overwrite=overwrite)
