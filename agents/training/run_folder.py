"""The folder of a training or a search, from which the run can be resumed after it was killed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.files.storage import check_format, package_versions, write_text
from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from ..benchmark.store import claim_folder, read_json

FORMAT_VERSION = 2  # a folder of version 1 does not name the version of its score, which is 1
SETTINGS_FILE = "settings.json"


@contextmanager
def open_run_folder(folder: Path, kind: str, settings: dict[str, Any]) -> Iterator[int]:
    """Lock a run's folder, and yield the version of the score with which the run began.

    A new folder gets a file with the `settings`. An existing one is refused unless it is of the same `kind`,
    "training" or "search", and has the same settings.
    """
    with claim_folder(folder, SETTINGS_FILE):
        path = folder / SETTINGS_FILE
        settings = json.loads(json.dumps(settings))  # as they would be read back: a tuple becomes a list
        if path.exists():
            stored = read_json(path)
            check_format(stored, kind, FORMAT_VERSION, path)
            if changed := [name for name in settings if stored.get(name) != settings[name]]:
                raise InputError(
                    f"{folder}: was begun with another {changed[0]} ({stored.get(changed[0])}). Choose another folder."
                )
        else:
            header = {"format": f"ffmpcc {kind}", "version": FORMAT_VERSION, "versions": package_versions()}
            stored = header | {"score": SCORE_VERSION} | settings
            write_text(path, json.dumps(stored, indent=1))
        yield stored.get("score", 1)
