"""Formatting the leaderboard as tables and sentences, and writing its Markdown, CSV and JSON files."""

import json
import math
from pathlib import Path
from typing import Any

from ffmpcc_env.files.storage import write_text
from ffmpcc_env.files.tables import Table, format_number, to_csv

from ...baselines.named import SHIPPED
from ..results import METRIC_COLUMNS, arrived_cell, metric_cells
from ..statistics import Row
from .entries import BASELINE, FORMAT_VERSION, TRAINING, EntryRecord, bypasses_radio
from .parts import PARTS
from .standings import Standings

PAGE, DATA = "leaderboard.md", "leaderboard.json"
HEADER = {"format": "ffmpcc leaderboard", "version": FORMAT_VERSION}
METHOD = (
    "Means ± 95% intervals over seeds from 0. Time, SFTE and MAPDE are over the flights that arrived, and have a dash "
    f"if a scenario has none; the cost is over all. The last two columns are paired with {BASELINE}'s flights of the "
    "same scenario and seed, the time where both arrived."
)
CENTRALISED = (
    "These entries bypass the radio: a drone's action changed when only other drones' observations did. They solve an "
    "easier problem, so they are ranked apart."
)
VERDICTS = {
    "beats": f"beats {BASELINE} in",
    "ties": f"cannot be told from {BASELINE} in",
    "loses": f"loses to {BASELINE} in",
    None: f"shares too few seeds with {BASELINE} to be compared in",
}
LACKING: dict[str | None, str] = {"rotorpy": "RotorPy is not installed.", "px4": "PX4 is not set up."}

Section = tuple[str, Table]  # a heading and its table


def _ranked(standings: Standings) -> list[str]:
    """Return the policies' labels, ordered by their cost in the first leaderboard part that each has flown."""
    return list(dict.fromkeys(row["policy"] for row in standings.rows))


def _marked_label(row: Row) -> str:
    """Return the policy's label, with a mark if it is centralised."""
    return f"{row['policy']} (centralised)" if row["centralised"] else str(row["policy"])


def _join_names(names: list[str]) -> str:
    """Join names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _ranking_check(standings: Standings, name: str) -> str | None:
    """Return a sentence on whether the part `name` ranks the entries as the part that it checks does, if it has one."""
    other = PARTS[name].checks
    here, there = ([row["policy"] for row in standings.rows if row["part"] == part] for part in (name, other))
    here, there = [each for each in here if each in there], [each for each in there if each in here]
    if len(here) < 2:
        return None
    if here == there:
        return f"The ranking of {other} holds in {name}."
    return f"The ranking of {other} ({', '.join(there)}) does not hold in {name} ({', '.join(here)})."


def _control_cell(record: EntryRecord) -> str:
    """Return the entry's control mode, with any parts in which it flies another or cannot fly."""
    others = record.get("other_controls", {}).items()
    exceptions = [f"{mode} in {part}" if mode else f"cannot fly {part}" for part, mode in others]
    return "; ".join([record["control"] or "its first", *exceptions])


def _overview(standings: Standings) -> list[Section]:
    """Return the overview table of the decentralised entries, and one of the centralised entries if there are any."""

    def cell(row: Row | None) -> str:
        if row is None:
            return format_number(None)
        share = f" ({100 * row['arrived'] // row['flights']}%)" if row["arrived"] < row["flights"] else ""
        return format_number(row["cost"], 2 if row["cost"] < 10 else 1) + share

    rows = {(row["policy"], row["part"]): row for row in standings.rows}
    parts = list(dict.fromkeys(row["part"] for row in standings.rows))
    cells: dict[bool, list[list[str]]] = {False: [], True: []}
    for label in _ranked(standings):
        cells[bypasses_radio(standings.entries[label])].append(
            [label, *(cell(rows.get((label, part))) for part in parts)]
        )
    notes = [
        f"The mean cost (score {standings.rows[0]['score']}); lower is better. In brackets, the flights that arrived, "
        "unless all did."
    ]
    if left_out := [name for name in PARTS if name not in parts]:
        notes.append(f"Not flown: {_join_names(left_out)}.")
        notes += dict.fromkeys(LACKING[PARTS[name].simulator] for name in left_out if not PARTS[name].is_installed)
    notes += [sentence for name in parts if (sentence := _ranking_check(standings, name))]
    if uneven := [name for name in parts if len({row["seeds"] for row in standings.rows if row["part"] == name}) > 1]:
        notes.append(f"In {_join_names(uneven)}, not all have flown the same seeds, so compare the paired figures.")
    notes += [f"Unfinished: {count} flights of {label} are left out." for label, count in standings.missing.items()]
    sections = [("Overview", Table(["policy", *parts], cells[False], " ".join(notes)))]
    return sections + [("Centralised", Table(["policy", *parts], cells[True], CENTRALISED))] * bool(cells[True])


def _radio_cell(record: EntryRecord) -> str:
    """Return the cell for the column "decentralised", from the entry's test results in each leaderboard part."""
    found = {
        answer: [part for part in PARTS if record["centralised"].get(part, "") is answer] for answer in (True, False)
    }
    if found[True]:
        return f"no, as seen in {_join_names(found[True])}"
    untested = [part for part in PARTS if record["centralised"].get(part, "") is None]
    return "not tested" if not found[False] else f"yes; not tested in {_join_names(untested)}" if untested else "yes"


def _entries_table(standings: Standings) -> Table:
    """Return the table of each entry's control mode, settings and centralisation test."""
    cells = []
    for label in _ranked(standings):
        record = standings.entries[label]
        settings = ",".join(f"{name}={value:g}" for name, value in record["settings"].items())
        cells.append([label, _control_cell(record), settings or "none", _radio_cell(record)])
    caption = (
        "Each entry flies every part with one control mode and one set of settings, which were chosen on other seeds."
        if any(record["tuned"] for record in standings.entries.values())
        else "Each entry flies in its first control mode, with its default settings."
    )
    if any(record.get("other_controls") for record in standings.entries.values()):
        caption += " Where a simulator does not take that mode, the entry flies in its first mode that it does take."
    return Table(["policy", "control", "changes to its defaults", "decentralised"], cells, caption)


def _sentences(rows: list[Row]) -> list[str]:
    """Return sentences that say in which leaderboard parts one policy beats, ties with or loses to the baseline."""
    found = {each: [row["part"] for row in rows if row["verdict"] == each] for each in VERDICTS}
    clauses = [f"{words} {_join_names(found[each])}" for each, words in VERDICTS.items() if found[each]]
    if not found["beats"] and len(found[None]) < len(rows):
        clauses.insert(0, f"beats {BASELINE} nowhere")
    return [f"{_marked_label(rows[0])} {clause}." for clause in clauses]


def verdicts(standings: Standings) -> list[str]:
    """Return the sentences that compare each learned policy and each user's policy with the baseline."""
    judged = [label for label in _ranked(standings) if label not in SHIPPED]
    rows = {label: [row for row in standings.rows if row["policy"] == label] for label in judged}
    return [sentence for label in judged for sentence in _sentences(rows[label])]


def _compute_rows(standings: Standings) -> list[Row]:
    """Return a row for each entry with its computing time per step and its training effort."""
    rows = []
    for label in _ranked(standings):
        record = standings.entries[label]
        step = record.get("step") or {}
        row: Row = {"policy": label, "centralised": bypasses_radio(record)}
        row |= {f"step_{name}": step.get(name) for name in ("seconds", "over_baseline", "batched")}
        ratio = step.get("over_baseline")
        row["step_baseline_seconds"] = step["seconds"] / ratio if ratio else None
        rows.append(row | {f"training_{name}": record["training"].get(name) for name in TRAINING})
    return rows


def _compute_table(rows: list[Row]) -> Table:
    """Format the rows of `_compute_rows` as a table."""

    def scaled(value: float | None, factor: float, digits: int = 0) -> str:
        return format_number(None if value is None else value * factor, digits)

    cells = [
        [
            _marked_label(row),
            scaled(row["step_seconds"], 1e6, 1) + " (one team, no batch)" * (row["step_batched"] is False),
            scaled(row["step_baseline_seconds"], 1e6, 1),
            format_number(row["step_over_baseline"], 3),
            scaled(row["training_seconds"], 1 / 60),
            scaled(row["training_processor_seconds"], 1 / 60),
            format_number(row["training_threads"], 0),
        ]
        for row in rows
    ]
    caption = (
        "A step is one drone's, in processor time, in a batch of 189 drones on the nine under paper conditions. Each "
        f"policy takes turns with {BASELINE}, whose time in those turns stands beside its own. The training is as the "
        "weights file gives it, on the machine that made the file."
    )
    step = ["step (µs)", f"{BASELINE}'s beside it (µs)", "ratio"]
    training = ["training (min)", "processor time (min)", "threads"]
    return Table(["policy", *step, *training], cells, caption)


def _part_table(name: str, rows: list[Row]) -> Table:
    """Return the detailed table of the leaderboard part `name`, such as "harsh", with a row for each policy."""
    cells = [
        [
            _marked_label(row),
            arrived_cell(row),
            f"{math.floor(100 * row['success_low'] + 1e-9)} to {math.ceil(100 * row['success_high'] - 1e-9)}",
            *metric_cells(row),
            format_number(row["time_ratio"], 3, row["time_ratio_ci"]),
            format_number(row["cost_difference"], 2, row["cost_difference_ci"], "+"),
        ]
        for row in rows
    ]
    seeds = {row["policy"]: row["seeds"] for row in rows}
    usual = max(seeds.values(), key=list(seeds.values()).count)
    others = "".join(f"; {count} for {label}" for label, count in seeds.items() if count != usual)
    paired = [f"time over {BASELINE}'s", f"cost less {BASELINE}'s"]
    header = ["policy", "arrived", "interval (%)", *(title for title, _ in METRIC_COLUMNS.values()), *paired]
    return Table(header, cells, f"{PARTS[name].about} Seeds: {usual}{others}.")


def summary_of(standings: Standings) -> list[Section]:
    """Return the summary as (heading, table) pairs, which the command prints and with which the page begins."""
    sections = [*_overview(standings), ("Entries", _entries_table(standings))]
    if sentences := verdicts(standings):
        caption = (
            "By the cost, seed by seed. Two cannot be told apart where the 95% interval of their difference holds "
            "zero, which is easy with few seeds. Between equal policies, one comparison in twenty finds a difference."
        )
        sections.append((f"Against {BASELINE}", Table(["verdict"], [[each] for each in sentences], caption)))
    sections.append(("Compute", _compute_table(_compute_rows(standings))))
    if standings.errors:
        sections.append(("Errors", Table(["policy", "the first that it raised"], list(standings.errors.items()))))
    return sections


def save_page(standings: Standings, root: Path) -> None:
    """Write the leaderboard's page and data files to `root`, replacing the earlier ones."""
    text = ["# Leaderboard\n", *(f"## {title}\n\n{table.markdown()}" for title, table in summary_of(standings))]
    text.append(f"## Each part\n\n{METHOD}\n")
    for name in dict.fromkeys(row["part"] for row in standings.rows):
        table = _part_table(name, [row for row in standings.rows if row["part"] == name])
        text.append(f"### {name}\n\n{table.markdown()}")
    data: dict[str, Any] = {**HEADER, "versions": standings.versions, "baseline": BASELINE, "rows": standings.rows}
    data |= {"compute": _compute_rows(standings), "verdicts": verdicts(standings), "missing": standings.missing}
    shown = ("tuned", "control", "settings", "centralised")
    data["entries"] = {label: {key: record[key] for key in shown} for label, record in standings.entries.items()}
    files = {
        PAGE: "\n".join(text),
        "leaderboard.csv": to_csv(standings.rows),
        "compute.csv": to_csv(data["compute"]),
        DATA: json.dumps(data, indent=1),
    }
    for name, content in files.items():
        write_text(root / name, content, overwrite=True)
