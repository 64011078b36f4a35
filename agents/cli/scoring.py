"""`ffmpcc score`."""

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


def _text(metavar: str, meaning: str) -> Any:
    return Option(metavar=metavar, help=meaning)


def score(
    scenario: Annotated[str, Argument(help="What was flown: a name from `ffmpcc scenarios`, or a scenario file.")],
    logs: Annotated[list[Path], Argument(help="One file with all the drones, or a file for each drone.")],
    columns: Annotated[str | None, _text("A,B,...", "Name or pick the columns, such as t,drone,x,y,z.")] = None,
    decimal: Annotated[str | None, _text("MARK", "The decimal mark, where the numbers do not show it.")] = None,
    drones: Annotated[str | None, _text("A,B,...", "The ids or files' names, in the order of the lanes.")] = None,
    time_unit: Annotated[str | None, _text("UNIT", "s, ms, us or ns. By default it is found.")] = None,
    clock_offsets: Annotated[str | None, _text("S,S,...", "Seconds to add to each drone's times.")] = None,
    frame: Annotated[str | None, _text("NAME", "wgs84, or where x, y and z point: enu, ned, nwu and so on.")] = None,
    scale: Annotated[float, _text("FACTOR", "Metres for each unit of the log.")] = 1.0,
    origin: Annotated[
        list[str] | None,
        _text("E,N,U", "The course's zero in the log, in metres or as LAT,LON,HEIGHT. Once, or for each drone."),
    ] = None,
    yaw: Annotated[float, _text("RAD", "Turn the log about the course's zero, anticlockwise.")] = 0.0,
    as_is: Annotated[bool, Option("--as-is", help="Score it though a mistake would explain it better.")] = False,
    seed: Annotated[int | None, _text("N", "The flight's seed, which draws the scenario's forest.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save the flight, its figure and its report here.")] = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, Option("--json", help="Print the metrics as one JSON object, and nothing else.")] = False,
) -> None:
    """Score a flight that was made elsewhere, from its logs."""
    if out:
        if own := [log for log in logs if log.resolve() in [(out / name).resolve() for name in FILES]]:
            raise InputError(f"--out would replace the log {own[0]}. Choose another folder.")
        check_free(out, overwrite)
    options: dict[str, Any] = {"columns": _listed(columns), "decimal": decimal, "drones": _listed(drones)}
    options |= {"time_unit": time_unit, "clock_offsets": _listed(clock_offsets), "frame": frame, "scale": scale}
    options |= {"origin": [_listed(each) for each in origin] if origin else None, "yaw": yaw, "as_is": as_is}
    options |= {} if seed is None else {"seed": seed}
    recording, notes, doubts = score_log_with_notes(scenario, logs, **options)
    if out:
        about = {"logs": list(map(str, logs)), "options": options, "notes": notes, "warnings": doubts}
        _save(recording, out, about, overwrite)
    for doubt in doubts:
        print(f"Warning: {printable(doubt)}", file=sys.stderr)
    if as_json:
        print(json.dumps(recording.metrics))
    else:
        table = metrics_table(recording)
        known = Table(table.header, [row for row in table.rows if any(map(str.isalnum, row[1]))])
        print(*map(printable, notes), "", known.text() + (f"Saved in {out}" if out else ""), sep="\n")
    raise Exit(0 if recording.metrics["success"] else 1)


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.split(",")]


def _save(recording: Recording, folder: Path, about: dict[str, Any], overwrite: bool) -> None:
    """The files of `ffmpcc run --out`, but with no seed, control or policy."""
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
