"""A leaderboard's folder. Each policy has one within it, with a benchmark's folder for each part that it has flown."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.files.storage import check_format, write_text

from ...flying.registry import find
from ...learned.policies import StoredPolicyFactory, load_weights
from ..fingerprints import code_fingerprint, fingerprint
from ..store import read_json
from ..trials import PolicyEntry
from .tuning import Configuration

FORMAT_VERSION = 2  # adds each entry's control mode and settings, and the test for centralisation
BASELINE = "ffmpcc"
POLICIES, ENTRY = "policies", "entry.json"
TRAINING = ("steps", "seconds", "processor_seconds", "threads")  # of a weights file's `about`

# An entry has `policy`, `identity`, `code`, `training`, `tuned`, `control` and `settings`. `centralised` holds the
# experiment's answer for each part that it has been run in, and `step` is added once that has been timed.
Entry = dict[str, Any]


def bypasses_radio(record: Entry) -> bool:
    """Whether the entry was found to be centralised in any part."""
    return any(record["centralised"].values())


def folder_of(root: Path, label: str) -> Path:
    """A label may hold anything, and a file system may take no heed of letter case."""
    plain = re.sub(r"[^a-z0-9_]+", "_", label.lower())[-40:]
    return root / POLICIES / (label if plain == label else f"{plain}-{fingerprint(label)[:8]}")


def load_entries(root: Path) -> dict[str, Entry]:
    """By label."""
    entries = {}
    for path in sorted(root.glob(f"{POLICIES}/*/{ENTRY}")):
        record = read_json(path)
        check_format(record, "leaderboard entry", FORMAT_VERSION, path)
        if record["version"] == 1:  # it flew with its defaults, in its first mode, and was not tested
            record |= {"tuned": False, "control": None, "settings": {}, "centralised": {}}
        if not {"policy", "identity", "code", "training", "tuned", "control", "settings", "centralised"} <= set(record):
            raise InputError(f"{path}: is damaged. Delete its folder, and that policy is flown again.")
        if path.parent != folder_of(root, str(record["policy"])):
            raise InputError(f"{path.parent}: has been renamed. Call it {folder_of(root, str(record['policy'])).name}.")
        entries[record["policy"]] = record
    return entries


def save_entry(root: Path, record: Entry) -> None:
    write_text(folder_of(root, record["policy"]) / ENTRY, json.dumps(record, indent=1), overwrite=True)


def _training_of(entry: PolicyEntry) -> dict[str, float]:
    factory = find(entry.policy)
    about = load_weights(factory.path).about if isinstance(factory, StoredPolicyFactory) else {}
    return {name: about[name] for name in TRAINING if isinstance(about.get(name), int | float)}


def enter(
    root: Path,
    entrants: list[PolicyEntry],
    tuned: bool,
    searched: Mapping[str, Configuration],
    choose_control: Callable[[PolicyEntry], str],
) -> dict[str, Entry]:
    """The entries of these policies, which join those that are there. A refusal changes nothing.

    `searched` holds what the search found, by label. For any other new policy, `choose_control` gives the mode.
    """
    stored = load_entries(root)
    if any(record["code"] != code_fingerprint() for record in stored.values()):
        raise InputError(
            f"{root}: holds flights made with another version of ffmpcc or its libraries, which are never mixed with "
            "new ones. Choose another folder."
        )
    if any(record["tuned"] != tuned for record in stored.values()):
        raise InputError(
            f"{root}: was flown {'with' if tuned else 'without'} --defaults, and all its entries are treated alike. "
            f"{'Add' if tuned else 'Leave out'} --defaults, or choose another folder."
        )
    for each in entrants:
        if (old := stored.get(each.label)) is None:
            continue
        control = searched[each.label].control if each.label in searched else old["control"]
        if (old["identity"], old["control"]) != (fingerprint(each.identity), control):
            raise InputError(
                f"{each.label} has changed since it was flown. Delete {folder_of(root, each.label)} to fly it anew "
                "beside the others, or choose another folder."
            )
    for each in entrants:
        if each.label not in stored:
            choice = searched.get(each.label) or Configuration(choose_control(each), {})
            stored[each.label] = {
                "format": "ffmpcc leaderboard entry",
                "version": FORMAT_VERSION,
                "policy": each.label,
                "identity": fingerprint(each.identity),
                "code": code_fingerprint(),
                "training": _training_of(each),
                "tuned": tuned,
                "control": choice.control,
                "settings": dict(choice.settings),
                "centralised": {},
            }
            save_entry(root, stored[each.label])
    return {each.label: stored[each.label] for each in entrants}
