"""Scaling of the default rules and conditions to the size of a scenario's vehicles. Stated values are never scaled."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ..files.settings import Settings, normalise_keys
from ..vehicle.parameters import PAPER_SPAN, Vehicle, size_factor

# The lengths and speeds that are scaled down for a small vehicle. They are not scaled up for a large one, whose sensors
# are no worse.
SCALED_KEYS = {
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

SettingsT = TypeVar("SettingsT", bound=Settings)


def as_stated(given: Any) -> Any:
    """Copy the rules or the conditions as the user gave them, in a form to which `merge` can apply changes."""
    return {"base": given} if isinstance(given, str) else _folded(given)


def _folded(given: Any) -> Any:
    """Copy a nested table, with its keys normalised by `normalise_keys`."""
    if isinstance(given, Mapping):
        return {key: _folded(value) for key, value in normalise_keys(given).items()}
    return given if isinstance(given, Settings) else copy.copy(given)


def scale_factors(part: str, vehicles: Sequence[Vehicle]) -> dict[str, float]:
    """Return the scale factors for the `part` "rules" or "conditions", by dotted key. Factors of 1 are left out."""
    found = dict.fromkeys(SCALED_KEYS[part], size_factor(vehicles))
    if part == "rules":
        found["collision_distance"] = max(each.span for each in vehicles) / PAPER_SPAN
    return {key: factor for key, factor in found.items() if factor != 1}


def scale_defaults(settings: SettingsT, stated: Any, by_key: Mapping[str, float]) -> SettingsT:
    """Return the settings with the factors `by_key` applied, except to values that are `stated`.

    `by_key` maps dotted keys, such as "noise.position", to factors. `stated` is the nested table that the user gave.
    If the user gave a `Settings` object instead of a table, all of its values count as stated.
    """
    if not by_key or isinstance(stated, Settings):
        return settings
    changes: dict[str, Any] = {}
    for key, factor in by_key.items():
        name, _, rest = key.partition(".")
        value = changes.get(name, getattr(settings, name))
        if rest:
            changes[name] = scale_defaults(value, stated.get(name, {}), {rest: factor})
        elif name not in stated:
            changes[name] = float(f"{factor * value:.6g}")
    return settings.replace(**changes)
