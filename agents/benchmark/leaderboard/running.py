"""Flying the leaderboard."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ffmpcc_env.files.storage import check_format, write_text

from ...flying.registry import policy_names
from ..batches import batches_of, run_batch
from ..planning import entrants_of, plan_trials
from ..store import MANIFEST, Store, claim_folder, read_json
from ..trials import PolicyEntry, Trial
from ..workers import ParallelMap, progress_bar, worker_pool
from .centralisation import is_centralised
from .entries import BASELINE, FORMAT_VERSION, Entry, bypasses_radio, enter, folder_of, save_entry
from .page import DATA, HEADER, save_page
from .parts import Part, parts_of
from .standings import Standings, load_standings
from .timing import time_step
from .tuning import best_control, control_modes_of, searched_choice, with_settings

Plan = dict[tuple[str, str], list[Trial]]  # by policy and part


def _plan(entrants: list[PolicyEntry], named: Sequence[str], parts: dict[str, Part], seeds: int | None) -> Plan:
    """A baseline that was not asked for flies no more than its usual seeds."""
    plan: Plan = {(each.label, name): [] for each in entrants for name in parts}
    for name, part in parts.items():
        where: Any = {"suite": part.flown, "vehicle": part.vehicle, "simulator": part.simulator}
        for trial in plan_trials(entrants, None, part.conditions, seeds or part.seeds, None, None, **where):
            if trial.entry.label in named or trial.seed < part.seeds:
                plan[trial.entry.label, name].append(trial)
    return plan


def _test_for_centralisation(plan: Plan, entries: dict[str, Entry], root: Path, run: ParallelMap) -> None:
    """Run the experiment on the first flight of each part that an entry has not been tested in."""
    waiting = [(label, name) for label, name in plan if name not in entries[label]["centralised"]]
    with progress_bar("Testing the use of the radio" if waiting else None, len(waiting)) as show:
        for done, (index, found) in enumerate(run(is_centralised, [plan[key][0] for key in waiting]), 1):
            label, name = waiting[index]
            entries[label]["centralised"][name] = found
            save_entry(root, entries[label])
            show(done)


def _fly(plan: Plan, entries: dict[str, Entry], root: Path, run: ParallelMap) -> None:
    stores: dict[str, Store] = {}  # by a trial's key
    for (label, name), trials in plan.items():
        store, keys = Store(folder_of(root, label) / name), [trial.key for trial in trials]
        listed = store.manifest()["trials"] if (store.folder / MANIFEST).exists() else []
        if not set(keys) <= set(listed):  # more seeds than are asked for now may stay
            with store.opened_for(trials, None):
                pass
        stores |= dict.fromkeys(keys, store)
    waiting = [trial for trials in plan.values() for trial in trials if stores[trial.key].get(trial.key) is None]
    # In a batch, a policy that mixes its drones' observations would mix those of different flights too.
    batches = batches_of(waiting, alone={label for label, record in entries.items() if bypasses_radio(record)})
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
    """Add to a folder what it lacks of this request, and tabulate all that it then holds.

    Unless `tuned`, every policy flies with its default settings and in its first control mode.
    """
    named = list(policies) or policy_names()
    given = entrants_of(named if BASELINE in named else [BASELINE, *named])
    searched = {each.label: choice for each in given if tuned and (choice := searched_choice(each))}
    entrants = {
        each.label: with_settings(each, searched[each.label].settings) if each.label in searched else each
        for each in given
    }
    plan = _plan(list(entrants.values()), named, parts_of(suites), seeds)
    with worker_pool(workers, None) as run, claim_folder(root, DATA):
        if (root / DATA).exists():
            check_format(read_json(root / DATA), "leaderboard", FORMAT_VERSION, root / DATA)
        else:
            write_text(root / DATA, json.dumps(HEADER))

        def choose_control(entry: PolicyEntry) -> str:
            return best_control(entry, run) if tuned else control_modes_of(entry)[0]

        entries = enter(root, list(entrants.values()), tuned, searched, choose_control)
        plan = {
            (label, name): [dataclasses.replace(trial, control=entries[label]["control"]) for trial in trials]
            for (label, name), trials in plan.items()
        }
        _test_for_centralisation(plan, entries, root, run)
        _fly(plan, entries, root, run)
        for label, record in entries.items():
            if "step" not in record:
                sides = [(entrants[each], entries[each]["control"]) for each in (label, BASELINE)]
                save_entry(root, record | {"step": time_step(*sides)})
        standings = load_standings(root)
        save_page(standings, root)
    return standings
