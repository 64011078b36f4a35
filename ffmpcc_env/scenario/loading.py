"""Finding, loading and writing scenarios."""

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

PATH_SUFFIXES = (".csv", ".tsv", ".tum", ".gpx", ".plan", ".waypoints")


@functools.cache
def _shipped() -> dict[str, Path]:
    folder = Path(str(resources.files("ffmpcc_scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def scenario_names() -> list[str]:
    """The names of the scenarios that ship."""
    return list(_shipped())


def shipped_without_obstacles() -> list[Scenario]:
    """The scenarios that ship, without their obstacles: enough for a list, and made without compiling anything."""
    bare = {"obstacles": (), "formation": {"adapt": False}}
    return [Scenario(name=name, **merge(parse_yaml(read_text(path)), bare)) for name, path in _shipped().items()]


def load_scenario(scenario: ScenarioLike, conditions: ConditionsLike | None = None) -> Scenario:
    """A scenario from its name, its file, or itself.

    Args:
        scenario: a name from `scenario_names()`, the path of a YAML file, or a `Scenario`.
        conditions: they replace the scenario's own if they are a name or have a `base`; any other table is laid over
            them. By default the scenario keeps its own.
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
    """Only a list of obstacles may make a file larger than any other."""
    text = read_text(path, most=4 * MAX_FILE_BYTES)
    return text if len(text) <= MAX_FILE_BYTES or re.search(r"(?im)^obstacles:", text) else read_text(path)


def _load_file(path: Path) -> Scenario:
    try:
        table = parse_yaml(_read(path), ("obstacles", MAX_OBSTACLES))
        if not isinstance(table, Mapping):
            raise InputError("is not a scenario: that is a YAML table with the keys `path` and `formation`.")
        scenario = Scenario.model_validate(
            {"name": path.stem[:200], **normalise_keys(table)}, context={"folder": path.parent}
        )
        _ = scenario.course, layout_of(scenario)  # what cannot be built is this file's error too
    except (ValidationError, InputError) as error:
        if path.suffix.lower() in PATH_SUFFIXES and path.is_file():
            raise InputError(
                f"{path}: is a path file, not a scenario. Write one with `ffmpcc new`, and give it "
                f"`path: {{type: file, file: {path.name}}}`."
            ) from None
        raise InputError(f"{path}: {describe_error(error) if isinstance(error, ValidationError) else error}") from None
    return scenario


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """A scenario as plain data, with no reference to another file and every default of version 1 written out."""
    table = scenario.model_dump(mode="json", exclude_none=True)
    table["path"]["altitude"] = scenario.path.altitude
    for (*parents, key), used in version_2_keys(scenario):
        if not used:
            inner: Any = table
            for parent in parents:
                inner = inner[parent]
            inner.pop(key, None)
    if scenario.conditions.air.downwash_model == "drag":  # as in every file before version 3
        del table["conditions"]["air"]["downwash_model"]
    if scenario.vehicles:
        del table["vehicle"]
    return table


def save_scenario(scenario: ScenarioLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scenario file that stands alone.

    Args:
        scenario: a name, a path or a `Scenario`.
        path: the YAML file to write.
        overwrite: replace a file that is there; False by default.
    """
    write_text(path, dump_yaml(scenario_to_dict(load_scenario(scenario))), overwrite=overwrite)
