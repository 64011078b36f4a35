"""Finding, loading and saving scenarios."""

import functools
import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..files.errors import InputError, unknown_name
from ..files.safe_yaml import dump_yaml, parse_yaml
from ..files.settings import describe_error, merge, normalise_keys, version_2_keys
from ..files.storage import MAX_FILE_BYTES, PathLike, read_text, write_text
from ..obstacles.solids import MAX_OBSTACLES
from .conditions import ConditionsLike
from .scenario import Scenario, layout_of

ScenarioLike = PathLike | Scenario

PATH_SUFFIXES = (".csv", ".tsv", ".tum", ".gpx", ".plan", ".waypoints")  # files that hold only a path


@functools.cache
def _shipped() -> dict[str, Path]:
    """Return the files of the built-in scenarios, by name."""
    folder = Path(str(resources.files("ffmpcc_scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def scenario_names() -> list[str]:
    """Return the names of the built-in scenarios. Any of them can be passed to `load_scenario`."""
    return list(_shipped())


def shipped_without_obstacles() -> list[Scenario]:
    """Return the built-in scenarios without their obstacles. That is enough to list them, and compiles no kernel."""
    bare = {"obstacles": (), "formation": {"adapt": False}}
    return [Scenario(name=name, **merge(parse_yaml(read_text(path)), bare)) for name, path in _shipped().items()]


def load_scenario(scenario: ScenarioLike, conditions: ConditionsLike | None = None) -> Scenario:
    """Return a `Scenario`, given the name of a built-in one, the path of a YAML file, or a `Scenario`.

    Args:
        scenario: a name from `scenario_names()`, the path of a YAML file, or a `Scenario`.
        conditions: other conditions to fly in. A preset's name, or a table with a `base`, replaces the scenario's own
            conditions. A table without a `base` changes only the values that it gives. By default the scenario keeps
            its own.
    """
    if isinstance(scenario, str) and scenario in _shipped():
        scenario = _load_shipped(scenario)
    elif isinstance(scenario, str | os.PathLike):
        path = Path(scenario)
        if isinstance(scenario, str) and not (path.suffix or len(path.parts) > 1 or path.is_file()):
            raise InputError(f"{unknown_name('scenario', scenario, _shipped())} Or give the path of a scenario file.")
        scenario = _load_file(path)
    elif not isinstance(scenario, Scenario):
        hint = " Make one with Scenario(**table)." if isinstance(scenario, Mapping) else ""
        raise InputError(f"a scenario is a name, a path or a Scenario, but this is a {type(scenario).__name__}.{hint}")
    return scenario if conditions is None else scenario.replace(conditions=conditions)


@functools.cache
def _load_shipped(name: str) -> Scenario:
    return _load_file(_shipped()[name])


def _read(path: Path) -> str:
    """Read a scenario file. A file that lists obstacles may be four times as large as the usual limit."""
    text = read_text(path, max_bytes=4 * MAX_FILE_BYTES)
    return text if len(text) <= MAX_FILE_BYTES or re.search(r"(?im)^obstacles:", text) else read_text(path)


def _load_file(path: Path) -> Scenario:
    """Parse and validate a scenario file. Any error names the file."""
    try:
        table = parse_yaml(_read(path), ("obstacles", MAX_OBSTACLES))
        if not isinstance(table, Mapping):
            raise InputError("is not a scenario: that is a YAML table with the keys `path` and `formation`.")
        scenario = Scenario.model_validate(
            {"name": path.stem[:200], **normalise_keys(table)}, context={"folder": path.parent}
        )
        _ = scenario.course, layout_of(scenario)  # build them here, so that their errors name the file too
    except (ValidationError, InputError) as error:
        if path.suffix.lower() in PATH_SUFFIXES and path.is_file():
            raise InputError(
                f"{path}: is a path file, not a scenario. Write one with `ffmpcc new`, and give it "
                f"`path: {{type: file, file: {path.name}}}`."
            ) from None
        raise InputError(f"{path}: {describe_error(error) if isinstance(error, ValidationError) else error}") from None
    return scenario


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """Convert a scenario to plain data that refers to no other file.

    Every default of format version 1 is written out. Keys of later versions are written only if they are used, so that
    older releases can read the result.
    """
    table = scenario.model_dump(mode="json", exclude_none=True)
    table["path"]["altitude"] = scenario.path.altitude
    for (*parents, key), used in version_2_keys(scenario):
        if not used:
            inner: Any = table
            for parent in parents:
                inner = inner[parent]
            inner.pop(key, None)
    if scenario.conditions.air.downwash_model == "drag":  # the key does not exist before version 3
        del table["conditions"]["air"]["downwash_model"]
    if scenario.vehicles:
        del table["vehicle"]
    return table


def save_scenario(scenario: ScenarioLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scenario to a self-contained YAML file, which includes any waypoints that came from another file.

    Args:
        scenario: the name of a built-in scenario, the path of a scenario file, or a `Scenario`.
        path: the YAML file to write.
        overwrite: whether to replace an existing file. Default: False.
    """
    write_text(path, dump_yaml(scenario_to_dict(load_scenario(scenario))), overwrite=overwrite)
