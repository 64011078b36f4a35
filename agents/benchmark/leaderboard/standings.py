"""Computing the leaderboard's statistics from the trials stored in its folder."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from ffmpcc_env import InputError

from ..fingerprints import fingerprint
from ..statistics import Row, compare, overall_rows, ratio_interval, summarise
from ..store import MANIFEST, Store
from .entries import BASELINE, EntryRecord, bypasses_radio, control_in, folder_of, load_entries
from .parts import PARTS

METRICS = ("completion_time", "sfte", "mapde", "cost")
COUNTS = ("flights", "arrived", "success_rate", "success_low", "success_high", "failures")
COMPARED = ("paired_flights", "time_ratio", "time_ratio_ci", "cost_difference", "cost_difference_ci", "verdict")


class Standings(NamedTuple):
    """All the data that the leaderboard's page shows."""

    entries: dict[str, EntryRecord]
    rows: list[Row]  # one for each part and policy, sorted by part and then by cost, with centralised entries last
    missing: dict[str, int]  # for each policy, the number of planned trials that are not counted yet
    errors: dict[str, str]  # for each policy, the first exception that it raised
    versions: dict[str, str]


def verdict(difference: float | None, interval: float | None) -> str | None:
    """Return "beats", "ties" or "loses" from the mean cost minus the baseline's, and its 95% half-width.

    The result is None if there are too few seeds for an interval.
    """
    if difference is None or interval is None:
        return None
    return "beats" if difference + interval < 0 else "loses" if difference - interval > 0 else "ties"


def _complete_seeds(trials: list[Row], scenarios: int) -> list[Row]:
    """Return the trials of the seeds that were flown in all the scenarios, of which there are `scenarios`.

    An interrupted run may have flown a seed only in the easy scenarios, which would bias the mean.
    """
    counts = Counter(trial["seed"] for trial in trials)
    return [trial for trial in trials if counts[trial["seed"]] == scenarios]


def _row(trials: list[Row], baseline: list[Row]) -> Row:
    """Summarise one policy's trials in one leaderboard part, and compare them with `baseline`'s of the same seeds."""
    (summary,), seeds = overall_rows(summarise(trials)), {trial["seed"] for trial in trials}
    row = {"policy": summary["policy"], "seeds": len(seeds)} | {name: summary[name] for name in COUNTS}
    row |= {key: summary[key] for name in METRICS for key in (name, f"{name}_ci")}
    shared = [trial for trial in baseline if trial["seed"] in seeds]
    compared: tuple[Any, ...] = (None,) * len(COMPARED)
    if shared and row["policy"] != BASELINE:
        (paired,) = overall_rows(compare(trials + shared, BASELINE))
        cost = paired["cost"], paired["cost_ci"]
        compared = (len(shared), *ratio_interval(trials, shared, "completion_time"), *cost, verdict(*cost))
    return row | dict(zip(COMPARED, compared, strict=True)) | {"score": trials[0]["score"]}


def load_standings(root: Path) -> Standings:
    """Load all the entries and trials in a leaderboard's folder, and compute the standings."""
    standings = Standings(load_entries(root), [], {}, {}, {})
    for name, part in PARTS.items():
        flown, made_with = {}, set()
        for label in standings.entries:
            store = Store(folder_of(root, label) / name)
            if not (store.folder / MANIFEST).exists():
                continue
            manifest = store.manifest()
            made_with.add(fingerprint([manifest["code"], manifest["versions"]]))
            standings.versions.update(manifest["versions"])
            ended = [row for key in manifest["trials"] if (row := store.get(key))]
            flown[label] = _complete_seeds(ended, len(part.flown.scenarios) + len(part.flown.generated))
            if missing := len(manifest["trials"]) - len(flown[label]):
                standings.missing[label] = standings.missing.get(label, 0) + missing
            for trial in ended:
                if trial.get("error"):
                    standings.errors.setdefault(label, trial["error"])
        if len(made_with) > 1:
            raise InputError(f"{root}: {name} was flown with several versions of the code. Choose another folder.")
        rows: list[Row] = [
            {"part": name} | _row(trials, flown.get(BASELINE, [])) for trials in flown.values() if trials
        ]
        for row in rows:
            record = standings.entries[row["policy"]]
            row |= {"control": control_in(record, name), "centralised": bypasses_radio(record)}
        standings.rows.extend(sorted(rows, key=lambda row: (row["centralised"], row["cost"])))
    return standings
