"""The entries of a leaderboard on disk.

Each policy has a sub-folder of `policies/`. It holds `entry.json`, and a benchmark's folder for each part flown.
"""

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

FORMAT_VERSION = 2  # version 2 adds each entry's control mode, its settings, and the centralisation test
BASELINE = "ffmpcc"
POLICIES, ENTRY = "policies", "entry.json"
# The keys that are copied from a weights file's `about`.
TRAINING = ("steps", "seconds", "processor_seconds", "threads")

# The content of entry.json. It has `policy` (the label), `identity` and `code` (fingerprints), `training`, `tuned`,
# `control` and `settings`. `centralised` holds the result of `is_centralised` for each part tested so far, and `step`
# is added with the result of `time_step`. `other_controls`, if there, has the control mode for each part whose
# simulator does not accept `control`, or None if the entry cannot fly that part.
EntryRecord = dict[str, Any]


def bypasses_radio(record: EntryRecord) -> bool:
    """Return whether a test in any leaderboard part found that the entry's drones share information without radio."""
    return any(record["centralised"].values())


def control_in(record: EntryRecord, part: str) -> str | None:
    """Return the control mode in which the entry flies a leaderboard part."""
    mode: str | None = record.get("other_controls", {}).get(part, record["control"])
    return mode


def folder_of(root: Path, label: str) -> Path:
    """Return the folder of the entry with this label.

    A label may contain any character, and some file systems ignore letter case. So a label that is not a short
    lower-case name is simplified, and gets a hash as a suffix.
    """
    plain = re.sub(r"[^a-z0-9_]+", "_", label.lower())[-40:]
    return root / POLICIES / (label if plain == label else f"{plain}-{fingerprint(label)[:8]}")


def load_entries(root: Path) -> dict[str, EntryRecord]:
    """Load and validate the records of all entries, by label."""
    entries = {}
    for path in sorted(root.glob(f"{POLICIES}/*/{ENTRY}")):
        record = read_json(path)
        check_format(record, "leaderboard entry", FORMAT_VERSION, path)
        # Version 1 used default settings and the first control mode, with no centralisation test.
        if record["version"] == 1:
            record |= {"tuned": False, "control": None, "settings": {}, "centralised": {}}
        if not {"policy", "identity", "code", "training", "tuned", "control", "settings", "centralised"} <= set(record):
            raise InputError(f"{path}: is damaged. Delete its folder, and that policy is flown again.")
        if path.parent != folder_of(root, str(record["policy"])):
            raise InputError(f"{path.parent}: has been renamed. Call it {folder_of(root, str(record['policy'])).name}.")
        entries[record["policy"]] = record
    return entries


def save_entry(root: Path, record: EntryRecord) -> None:
    """Write an entry's record to its `entry.json`."""
    write_text(folder_of(root, record["policy"]) / ENTRY, json.dumps(record, indent=1), overwrite=True)


def _training_of(entry: PolicyEntry) -> dict[str, float]:
    """Return the steps, times (s) and threads of training that the policy's weights file states, or else {}."""
    factory = find(entry.policy)
    about = load_weights(factory.path).about if isinstance(factory, StoredPolicyFactory) else {}
    return {name: about[name] for name in TRAINING if isinstance(about.get(name), int | float)}


def add_entries(
    root: Path,
    policies: list[PolicyEntry],
    tuned: bool,
    searched: Mapping[str, Configuration],
    choose_control: Callable[[PolicyEntry], str],
) -> dict[str, EntryRecord]:
    """Add the policies that are new to the leaderboard, and return the records of all the given policies by label.

    `searched` holds the tuned configurations by label. For any other new policy, `choose_control` picks the control
    mode. `tuned` is false for a leaderboard that is flown with `--defaults`. If the folder `root` was made with other
    code or settings, InputError is raised before anything is written.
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
    for each in policies:
        if (old := stored.get(each.label)) is None:
            continue
        control = searched[each.label].control if each.label in searched else old["control"]
        if (old["identity"], old["control"]) != (fingerprint(each.identity), control):
            raise InputError(
                f"{each.label} has changed since it was flown. Delete {folder_of(root, each.label)} to fly it anew "
                "beside the others, or choose another folder."
            )
    for each in policies:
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
    return {each.label: stored[each.label] for each in policies}
