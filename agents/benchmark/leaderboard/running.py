"""Running the leaderboard: entering policies, testing them for centralisation, flying them and timing them."""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ffmpcc_env.files.storage import check_format, write_text
from ffmpcc_env.simulators.registry import accepted_mode, make_simulator

from ...flying.registry import policy_names
from ..batches import batches_of, run_batch
from ..planning import plan_trials, policy_entries
from ..store import MANIFEST, Store, claim_folder, read_json
from ..trials import PolicyEntry, Trial
from ..workers import ParallelMap, progress_bar, worker_pool
from .centralisation import is_centralised
from .entries import (
    BASELINE,
    FORMAT_VERSION,
    EntryRecord,
    add_entries,
    bypasses_radio,
    control_in,
    folder_of,
    save_entry,
)
from .page import DATA, HEADER, save_page
from .parts import Part, parts_of
from .standings import Standings, load_standings
from .timing import time_step
from .tuning import best_control, control_modes_of, searched_choice, with_settings

Plan = dict[tuple[str, str], list[Trial]]  # the trials of each (policy label, part name)


def _modes_in(part: Part, entry: PolicyEntry) -> list[str] | None:
    """Return the entry's control modes that the part's simulator accepts, or None if it accepts every mode."""
    simulator = None if part.simulator is None else make_simulator(part.simulator)
    if simulator is None or "rotors" in simulator.control_modes:
        return None
    return [mode for mode in control_modes_of(entry) if accepted_mode(simulator, mode) is not None]


def _plan(entries: list[PolicyEntry], named: Sequence[str], parts: dict[str, Part], seeds: int | None) -> Plan:
    """Return the trials of each entry in each leaderboard part, by (policy label, part name).

    `named` holds the labels that the user asked for. If the baseline is not among them, it flies at most the part's
    default number of seeds. An entry is left out of a part whose simulator accepts none of its control modes.
    """
    plan: Plan = {(each.label, name): [] for each in entries for name in parts if _modes_in(parts[name], each) != []}
    for name, part in parts.items():
        where: Any = {"suite": part.flown, "vehicle": part.vehicle, "simulator": part.simulator}
        able = [each for each in entries if (each.label, name) in plan]
        for trial in plan_trials(able, None, part.conditions, seeds or part.seeds, None, None, **where):
            if trial.entry.label in named or trial.seed < part.seeds:
                plan[trial.entry.label, name].append(trial)
    return plan


def _test_for_centralisation(plan: Plan, records: dict[str, EntryRecord], root: Path, run: ParallelMap) -> None:
    """Run `is_centralised` on each entry's first trial in each untested leaderboard part, and save the results."""
    waiting = [(label, name) for label, name in plan if name not in records[label]["centralised"]]
    with progress_bar("Testing the use of the radio" if waiting else None, len(waiting)) as show:
        for done, (index, found) in enumerate(run(is_centralised, [plan[key][0] for key in waiting]), 1):
            label, name = waiting[index]
            records[label]["centralised"][name] = found
            save_entry(root, records[label])
            show(done)


def _fly(plan: Plan, records: dict[str, EntryRecord], root: Path, run: ParallelMap) -> None:
    """Fly the planned trials that are not yet stored, in batches, and store their results."""
    stores: dict[str, Store] = {}  # by a trial's key
    for (label, name), trials in plan.items():
        store, keys = Store(folder_of(root, label) / name), [trial.key for trial in trials]
        listed = store.manifest()["trials"] if (store.folder / MANIFEST).exists() else []
        if not set(keys) <= set(listed):  # an existing manifest that lists more seeds than this run is kept
            with store.opened_for(trials, None):
                pass
        stores |= dict.fromkeys(keys, store)
    waiting = [trial for trials in plan.values() for trial in trials if stores[trial.key].get(trial.key) is None]
    # A centralised policy is not batched, because it would mix the observations of different flights too.
    batches = batches_of(waiting, alone={label for label, record in records.items() if bypasses_radio(record)})
    done = len(stores) - len(waiting)
    with progress_bar("Flying", len(stores)) as show:
        show(done)
        for index, rows in run(run_batch, batches):
            for trial, row in zip(batches[index], rows, strict=True):
                stores[trial.key].put(trial.key, row)
            show(done := done + len(rows))


def fly_leaderboard(
    policies: Sequence[str],
    suites: Sequence[str],
    seeds: int | None,
    root: Path,
    workers: int | None,
    *,
    tuned: bool = True,
) -> Standings:
    """Fly the requested trials that the folder `root` lacks, write the page, and return the standings of all entries.

    Empty `policies` or `suites` mean all of them, and `seeds=None` means each part's default. The baseline is always
    entered. If `tuned` is false, every policy flies with its default settings and in its first control mode.
    """
    named = list(policies) or policy_names()
    given = policy_entries(named if BASELINE in named else [BASELINE, *named])
    searched = {each.label: choice for each in given if tuned and (choice := searched_choice(each))}
    entries = {
        each.label: with_settings(each, searched[each.label].settings) if each.label in searched else each
        for each in given
    }
    parts = parts_of(suites)
    plan = _plan(list(entries.values()), named, parts, seeds)
    with worker_pool(workers, None) as run, claim_folder(root, DATA):
        if (root / DATA).exists():
            check_format(read_json(root / DATA), "leaderboard", FORMAT_VERSION, root / DATA)
        else:
            write_text(root / DATA, json.dumps(HEADER))

        def choose_control(entry: PolicyEntry) -> str:
            return best_control(entry, run) if tuned else control_modes_of(entry)[0]

        records = add_entries(root, list(entries.values()), tuned, searched, choose_control)
        for label, name in itertools.product(entries, parts):
            modes = _modes_in(parts[name], entries[label])
            if modes is not None and records[label]["control"] not in modes:
                records[label].setdefault("other_controls", {})[name] = next(iter(modes), None)
                save_entry(root, records[label])
        plan = {
            (label, name): [dataclasses.replace(trial, control=control_in(records[label], name)) for trial in trials]
            for (label, name), trials in plan.items()
        }
        _test_for_centralisation(plan, records, root, run)
        _fly(plan, records, root, run)
        for label, record in records.items():
            if "step" not in record:
                sides = [(entries[each], records[each]["control"]) for each in (label, BASELINE)]
                save_entry(root, record | {"step": time_step(*sides)})
        standings = load_standings(root)
        save_page(standings, root)
    return standings
