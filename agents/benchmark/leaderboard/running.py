"""Flying the leaderboard."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ffmpcc_env.internal import check_format, write_text

from ...flying.registry import policy_names
from ..batches import batches_of, run_batch
from ..planning import entrants_of, plan_trials
from ..progress import progress_bar
from ..store import MANIFEST, Store, claimed, read_json
from ..trials import Entrant, Trial
from ..workers import Map, workers_for
from .entries import BASELINE, FORMAT_VERSION, enter, folder_of, save_entry
from .page import DATA, HEADER, save_page
from .parts import Part, parts_of
from .standings import Standings, standings_in
from .timing import time_step

Plan = dict[tuple[str, str], list[Trial]]  # by policy and part


def _plan(entrants: list[Entrant], named: Sequence[str], parts: dict[str, Part], seeds: int | None) -> Plan:
    """A baseline that was not asked for flies no more than its usual seeds."""
    plan: Plan = {(each.label, name): [] for each in entrants for name in parts}
    for name, part in parts.items():
        where: Any = {"suite": part.flown, "vehicle": part.vehicle, "simulator": part.simulator}
        for trial in plan_trials(entrants, None, part.conditions, seeds or part.seeds, None, None, **where):
            if trial.entrant.label in named or trial.seed < part.seeds:
                plan[trial.entrant.label, name].append(trial)
    return plan


def _fly(plan: Plan, root: Path, run: Map) -> None:
    stores: dict[str, Store] = {}  # by a trial's key
    for (label, name), trials in plan.items():
        store, keys = Store(folder_of(root, label) / name), [trial.key for trial in trials]
        listed = store.manifest()["trials"] if (store.folder / MANIFEST).exists() else []
        if not set(keys) <= set(listed):  # more seeds than are asked for now may stay
            with store.opened_for(trials, None):
                pass
        stores |= dict.fromkeys(keys, store)
    waiting = [trial for trials in plan.values() for trial in trials if stores[trial.key].get(trial.key) is None]
    batches, done = batches_of(waiting), len(stores) - len(waiting)
    with progress_bar("Flying", len(stores)) as show:
        show(done)
        for index, rows in run(run_batch, batches):
            for trial, row in zip(batches[index], rows, strict=True):
                stores[trial.key].put(trial.key, row)
            show(done := done + len(rows))


def fly_leaderboard(
    policies: Sequence[str], suites: Sequence[str], seeds: int | None, root: Path, workers: int | None
) -> Standings:
    """Add to a folder what it lacks of this request, and tabulate all that it then holds."""
    named = list(policies) or policy_names()
    entrants = entrants_of(named if BASELINE in named else [BASELINE, *named])
    plan = _plan(entrants, named, parts_of(suites), seeds)
    with workers_for(workers, None) as run, claimed(root, DATA):
        if (root / DATA).exists():
            check_format(read_json(root / DATA), "leaderboard", FORMAT_VERSION, root / DATA)
        else:
            write_text(root / DATA, json.dumps(HEADER))
        entries = enter(root, entrants)
        _fly(plan, root, run)
        for each in entrants:
            if "step" not in entries[each.label]:
                save_entry(root, entries[each.label] | {"step": time_step(each, Entrant.parse(BASELINE))})
        standings = standings_in(root)
        save_page(standings, root)
    return standings
