"""The gains, which are the weights of the seven terms of the MPC objective (9a), and the files that hold them.

The paper gives no values. Ours are for each 0.05 s of the horizon.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.safe_yaml import dump_yaml, parse_yaml
from ffmpcc_env.files.storage import PathLike, check_format, read_text, write_text

# The defaults of `ffmpcc`. They were tuned with the additions on.
CONTOURING_GAINS = {
    "lag": 240.0,  # Q_l
    "contour": 125.0,  # Q_c
    "formation": 580.0,  # Q_f
    "progress": 1.2,  # μ
    "body_rate": 0.08,  # Q_ω
    "progress_acceleration": 0.0045,  # R_Δv
    "thrust_rate": 0.0002,  # R_Δf
}
# The defaults of `ffmpcc_paper`. With no `formation_fade`, a far higher formation gain holds the team to its old plans.
PAPER_GAINS = {
    "lag": 50.0,
    "contour": 400.0,
    "formation": 35.0,
    "progress": 1.75,
    "body_rate": 0.035,
    "progress_acceleration": 0.0015,
    "thrust_rate": 0.0001,
}
MAX_GAIN = 1e6
FORMAT_VERSION = 1  # of a gains file


def with_changes(defaults: Mapping[str, float], changes: Mapping[str, Any] | PathLike | None) -> dict[str, float]:
    """Return the default gains with some replaced, from a dictionary or from the path of a gains file.

    Raises `InputError` for an unknown name, or for a value that is not a number from 0 to `MAX_GAIN`.
    """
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
    """Return the gains in a YAML file by name. `with_changes` checks their names and their values."""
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
    """Write a gains file. `origin` says how the gains were found, and is stored with them."""
    table = {"format": "ffmpcc gains", "version": FORMAT_VERSION, "gains": dict(gains), "origin": dict(origin)}
    write_text(path, dump_yaml(table), overwrite=overwrite)
