"""The folder of a run that can be killed and resumed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.files.storage import check_format, package_versions, write_text
from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from ..benchmark.store import claim_folder, read_json

FORMAT_VERSION = 2  # version 1 does not name its score, which is score 1
SETTINGS = "settings.json"


@contextmanager
def open_run_folder(folder: Path, kind: str, settings: dict[str, Any]) -> Iterator[int]:
    """Claim a new folder, or one that was begun with the same settings. Yields the score that it began under."""
    with claim_folder(folder, SETTINGS):
        path, settings = folder / SETTINGS, json.loads(json.dumps(settings))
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
