"""Fitting the rules and conditions that a scenario does not state to the size of its vehicles."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ..files.settings import Settings, normalise_keys
from ..vehicle.parameters import PAPER_SPAN, Vehicle, size_factor

# The lengths and speeds that shrink with a small vehicle. They do not grow with a large one: its sensors are no worse.
SHRINKING = {
    "rules": ("corridor", "arrival_radius"),
    "conditions": (
        "start_offset",
        "noise.position",
        "noise.velocity",
        "drift.position",
        "drift.velocity",
        "air.wind",
        "air.gust",
    ),
}

Table = TypeVar("Table", bound=Settings)


def as_stated(given: Any) -> Any:
    """A copy of the rules or the conditions as they were given, in the form that `merge` can lay changes over."""
    return {"base": given} if isinstance(given, str) else _folded(given)


def _folded(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {key: _folded(value) for key, value in normalise_keys(given).items()}
    return given if isinstance(given, Settings) else copy.copy(given)


def factors(part: str, vehicles: Sequence[Vehicle]) -> dict[str, float]:
    """For "rules" or "conditions", the factor on each default that does not suit the team, by its dotted key."""
    found = dict.fromkeys(SHRINKING[part], size_factor(vehicles))
    if part == "rules":
        found["collision_distance"] = max(each.span for each in vehicles) / PAPER_SPAN
    return {key: factor for key, factor in found.items() if factor != 1}


def fitted(settings: Table, stated: Any, by_key: Mapping[str, float]) -> Table:
    """The settings with each factor applied, except to what is `stated`. An object states all its values."""
    if not by_key or isinstance(stated, Settings):
        return settings
    changes: dict[str, Any] = {}
    for key, factor in by_key.items():
        name, _, rest = key.partition(".")
        value = changes.get(name, getattr(settings, name))
        if rest:
            changes[name] = fitted(value, stated.get(name, {}), {rest: factor})
        elif name not in stated:
            changes[name] = float(f"{factor * value:.6g}")
    return settings.replace(**changes)
