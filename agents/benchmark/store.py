"""A benchmark's folder: a manifest that lists its trials, and a JSON file for each trial that has ended."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.core.ragged import unique_by_identity
from ffmpcc_env.files.cache import locked, print_once
from ffmpcc_env.files.storage import check_format, package_versions, write_text
from ffmpcc_env.scenario.loading import scenario_to_dict

from .trials import Trial

FORMAT_VERSION = 2  # trials in version 1 have no `score` key, and all use score 1
MANIFEST = "benchmark.json"


def read_json(path: Path) -> Any:
    """Read a JSON file. Raise InputError if it is missing or not valid."""
    try:
        return json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from None


@contextmanager
def claim_folder(folder: Path, marker: str) -> Iterator[None]:
    """Create an output folder if necessary, and lock it against other runs for the duration of the block.

    The folder must be new or empty, or contain the file `marker`, which shows that the same kind of run made it.
    """
    if folder.is_file() or (
        folder.exists()
        and not (folder / marker).exists()
        and any(not path.name.startswith(".") for path in folder.iterdir())
    ):
        raise InputError(f"{folder} already exists, and holds something else. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            reason = held.enter_context(locked(folder / ".lock"))
        except TimeoutError:
            raise InputError(f"{folder}: another run is using this folder.") from None
        if reason:
            print_once(f"The output folder cannot be locked ({reason}). Make sure that no other run uses it.")
        yield


class Store:
    """Reads and writes a benchmark's folder. Each trial's result is stored under its `Trial.key`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def manifest(self) -> dict[str, Any]:
        """Read and validate the manifest. Its `trials` entry lists the keys of all planned trials."""
        if not (self.folder / MANIFEST).is_file():
            raise InputError(f"{self.folder}: is not a benchmark's folder, as it has no {MANIFEST}.")
        manifest = read_json(self.folder / MANIFEST)
        check_format(manifest, "benchmark", FORMAT_VERSION, self.folder / MANIFEST)
        if not isinstance(manifest.get("trials"), list) or not all(str(key).isalnum() for key in manifest["trials"]):
            raise InputError(f"{self.folder / MANIFEST}: is damaged, as it has no list of trials.")
        return dict(manifest)

    @contextmanager
    def opened_for(self, trials: list[Trial], sweep: str | None) -> Iterator[None]:
        """Lock the folder and write the manifest of `trials`. `sweep` is the name of the swept parameters, or None.

        The folder may already hold some of these trials. If it holds any others, InputError is raised.
        """
        with claim_folder(self.folder, MANIFEST):
            keys = [trial.key for trial in trials]
            if (self.folder / MANIFEST).exists():
                old = self.manifest()
                if not set(old["trials"]) <= set(keys) or old.get("sweep") != sweep:
                    cause = (
                        "other settings"
                        if old.get("code") == trials[0].code
                        else "another version of ffmpcc or its libraries"
                    )
                    raise InputError(
                        f"{self.folder}: holds trials made with {cause}, which are never mixed with new ones. "
                        "Choose another folder. (Adding seeds, scenarios, conditions or policies is fine.)"
                    )
            manifest = {
                "format": "ffmpcc benchmark",
                "version": FORMAT_VERSION,
                "versions": package_versions(),
                "code": trials[0].code,
                "sweep": sweep,
                "control": trials[0].control,
                "policies": {trial.entry.label: trial.entry.identity for trial in trials},
                "scenarios": [
                    scenario_to_dict(each) for each in unique_by_identity([trial.scenario for trial in trials])[0]
                ],
                "trials": keys,
            }
            if simulator_spec := trials[0].simulator_spec:
                manifest |= {
                    "simulator": simulator_spec.name,
                    "versions": {**package_versions(), **simulator_spec.versions},
                }
            write_text(self.folder / MANIFEST, json.dumps(manifest), overwrite=True)
            yield

    def _path(self, key: str) -> Path:
        return self.folder / "trials" / f"{key}.json"

    def get(self, key: str) -> dict[str, Any] | None:
        """Return a trial's stored result, or None if it has not been flown."""
        if not self._path(key).exists():
            return None
        row = read_json(self._path(key))
        if not isinstance(row, dict) or not {
            "policy",
            "scenario",
            "conditions",
            "sweep",
            "seed",
            "success",
            "outcome",
        } <= set(row):
            raise InputError(f"{self._path(key)}: is damaged. Delete it, and that trial is flown again.")
        return row

    def put(self, key: str, row: dict[str, Any]) -> None:
        """Store a trial's result."""
        write_text(self._path(key), json.dumps(row))
