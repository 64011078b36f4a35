"""The command `ffmpcc score`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ffmpcc_env import InputError, Recording
from ffmpcc_env.files.safe_yaml import dump_yaml
from ffmpcc_env.files.storage import write_text
from ffmpcc_env.files.tables import Table, printable
from ffmpcc_env.logs.scoring import score_log_with_notes
from ffmpcc_env.recording.recording import RECORDING_FILE
from ffmpcc_env.scenario.loading import scenario_to_dict

from ..flying.outputs import FILES, check_free, metrics_table
from .options import Overwrite

FORMAT_VERSION = 1


def _option(metavar: str, meaning: str) -> Any:
    return Option(metavar=metavar, help=meaning)


def score(
    scenario: Annotated[str, Argument(help="The scenario flown: a name from `ffmpcc scenarios`, or a file.")],
    logs: Annotated[list[Path], Argument(help="One file with all the drones, or a file for each drone.")],
    columns: Annotated[str | None, _option("A,B,...", "Select or name the columns, as in t,drone,x,y,z.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, '.' or ','. By default it is detected.")] = None,
    drones: Annotated[str | None, _option("A,B,...", "The drone ids or file names, in the order of the lanes.")] = None,
    time_unit: Annotated[
        str | None, _option("UNIT", "The unit of the time stamps: s, ms, us or ns. By default it is detected.")
    ] = None,
    clock_offsets: Annotated[str | None, _option("S,S,...", "Seconds to add to each drone's times.")] = None,
    frame: Annotated[
        str | None, _option("NAME", "The directions of x, y and z, such as enu, ned or nwu; or wgs84 for degrees.")
    ] = None,
    scale: Annotated[float, _option("FACTOR", "The length of one unit of the log, in metres.")] = 1.0,
    origin: Annotated[
        list[str] | None,
        _option(
            "E,N,U",
            "The position of the course's origin in the log, in metres or as LAT,LON,HEIGHT. Give it once, or once "
            "for each drone.",
        ),
    ] = None,
    yaw: Annotated[float, _option("RAD", "Rotate the log anticlockwise about the course's origin.")] = 0.0,
    as_is: Annotated[
        bool, Option("--as-is", help="Score the log even if its frame, unit, origin or scenario seems wrong.")
    ] = False,
    seed: Annotated[int | None, _option("N", "The flight's seed, needed to place the trees of a forest.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the recording, plots and report in this folder.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, Option("--json", help="Print the metrics as one JSON object, and nothing else.")] = False,
) -> None:
    """Compute the metrics of a flight from its logs.

    The logs may come from real drones or from another simulator.
    """
    if out:
        if own := [log for log in logs if log.resolve() in [(out / name).resolve() for name in FILES]]:
            raise InputError(f"--out would replace the log {own[0]}. Choose another folder.")
        check_free(out, overwrite)
    options: dict[str, Any] = {"columns": _split_commas(columns), "decimal": decimal, "drones": _split_commas(drones)}
    options |= {"time_unit": time_unit, "clock_offsets": _split_commas(clock_offsets), "frame": frame, "scale": scale}
    options |= {"origin": [_split_commas(each) for each in origin] if origin else None, "yaw": yaw, "as_is": as_is}
    options |= {} if seed is None else {"seed": seed}
    recording, notes, caveats = score_log_with_notes(scenario, logs, **options)
    if out:
        about = {"logs": list(map(str, logs)), "options": options, "notes": notes, "warnings": caveats}
        _save(recording, out, about, overwrite)
    for caveat in caveats:
        print(f"Warning: {printable(caveat)}", file=sys.stderr)
    if as_json:
        print(json.dumps(recording.metrics))
    else:
        table = metrics_table(recording)
        known = Table(table.header, [row for row in table.rows if any(map(str.isalnum, row[1]))])
        print(*map(printable, notes), "", known.text() + (f"Saved in {out}" if out else ""), sep="\n")
    raise Exit(0 if recording.metrics["success"] else 1)


def _split_commas(text: str | None) -> list[str] | None:
    """Split a comma-separated option into a list."""
    return None if text is None else [part.strip() for part in text.split(",")]


def _save(recording: Recording, folder: Path, about: dict[str, Any], overwrite: bool) -> None:
    """Write the same files as `ffmpcc run --out`, but with `about` in `run.json` instead of a policy and a seed.

    `about` has the names of the logs, the options for reading them, and the notes and warnings from scoring.
    """
    from ffmpcc_env.drawing.figures import save_figure

    from ..report.flights import flights_page

    run = {"format": "ffmpcc score", "version": FORMAT_VERSION, **about, "versions": recording.versions}
    texts = {
        "metrics.json": json.dumps(recording.metrics, indent=1),
        "run.json": json.dumps(run, indent=1),
        "scenario.yaml": dump_yaml(scenario_to_dict(recording.scenario)),
        "report.html": flights_page([recording]),
    }
    recording.save(folder / RECORDING_FILE, overwrite=overwrite)
    recording.to_csv(folder / "trajectory.csv", overwrite=overwrite)
    save_figure(recording.plot(), folder / "flight", overwrite=overwrite)
    for name, text in texts.items():
        write_text(folder / name, text, overwrite=overwrite)
