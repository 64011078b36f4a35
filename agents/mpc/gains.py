"""The weights of the cost terms, for each 0.05 s of the horizon, and the files that hold them."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.safe_yaml import dump_yaml, parse_yaml
from ffmpcc_env.files.storage import PathLike, check_format, read_text, write_text

CONTOURING_GAINS = {
    "lag": 240.0,
    "contour": 125.0,
    "formation": 580.0,
    "progress": 1.2,
    "body_rate": 0.08,
    "progress_acceleration": 0.0045,
    "thrust_rate": 0.0002,
}
# With no `formation_fade`, a formation gain far above this one holds the team to its old plans.
PAPER_GAINS = {
    "lag": 50.0,
    "contour": 400.0,
    "formation": 35.0,
    "progress": 1.75,
    "body_rate": 0.035,
    "progress_acceleration": 0.0015,
    "thrust_rate": 0.0001,
}
TRACKING_GAINS = {"position": 32.0, "velocity": 4.4, "body_rate": 0.017, "thrust_rate": 0.0001}
MAX_GAIN = 1e6
FORMAT_VERSION = 1


def with_changes(defaults: Mapping[str, float], changes: Mapping[str, Any] | PathLike | None) -> dict[str, float]:
    """The defaults, with some replaced from a table or a gains file."""
    if isinstance(changes, str | os.PathLike):
        changes = load_gains(changes)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"gains must be a table by name or the path of a gains file, not a {type(changes).__name__}.")
    gains = dict(defaults)
    for name, value in (changes or {}).items():
        if name not in defaults:
            raise unknown_name("gain", name, defaults)
        try:
            gains[name] = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            gains[name] = math.nan
        if not 0 <= gains[name] <= MAX_GAIN:
            raise InputError(f"the gain '{name}' must be a number from 0 to {MAX_GAIN:g}, but is {value!r}.")
    return gains


def load_gains(path: PathLike) -> dict[str, Any]:
    try:
        table = parse_yaml(read_text(Path(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    check_format(table, "gains", FORMAT_VERSION, path)
    if not isinstance(table.get("gains"), dict):
        raise InputError(f"{path}: has no table of `gains`.")
    return dict(table["gains"])


def save_gains(
    path: PathLike, gains: Mapping[str, float], origin: Mapping[str, Any], *, overwrite: bool = False
) -> None:
    table = {"format": "ffmpcc gains", "version": FORMAT_VERSION, "gains": dict(gains), "origin": dict(origin)}
    write_text(path, dump_yaml(table), overwrite=overwrite)
