"""Parsing a name with overrides, such as "paper,sensing_delay=0.04", for conditions, vehicles and policy options."""

import re
from collections.abc import Mapping
from typing import Any

from ffmpcc_env import InputError, Scenario, Vehicle
from ffmpcc_env.files.safe_yaml import parse_yaml

VehicleLike = str | Mapping[str, Any] | Vehicle


def parse_assignments(pairs: list[str], example: str) -> dict[str, Any]:
    """Parse NAME=VALUE strings into a dictionary, reading each value as YAML. `example` is shown in the error."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not (name and equals and value):
            raise InputError(f"'{pair}' is not NAME=VALUE, as in {example}.")
        values[name] = parse_yaml(value)
    return values


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Expand dotted keys into nested dictionaries: `{"radio.loss": 0.5}` becomes `{"radio": {"loss": 0.5}}`."""
    table: dict[str, Any] = {}
    inner: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        head, dot, rest = name.partition(".")
        if dot:
            inner.setdefault(head, {})[rest] = value
        else:
            table[head] = value
    if both := sorted(table.keys() & inner.keys()):
        raise InputError(f"{both[0]} is given both whole and by its keys. Keep one.")
    return table | {head: nested(each) for head, each in inner.items()}


def parse_overrides(given: Any, example: str = "paper,sensing_delay=0.04") -> Any:
    """Parse "name,key=value,..." into `{"base": name, key: value, ...}`. The name is optional.

    A plain name, or anything that is not a string, is returned unchanged.
    """
    if not (isinstance(given, str) and re.search("[,=]", given)):
        return given
    parts = re.split(r",(?![^\[\]]*\])", given)  # split at commas outside square brackets
    base = {} if "=" in parts[0] else {"base": parts.pop(0)}
    return base | nested(parse_assignments(parts, example))


def with_vehicle(scenario: Scenario, vehicle: VehicleLike | None) -> Scenario:
    """Return the scenario with its vehicles changed.

    A name, a `Vehicle` or a dictionary with a `base` replaces every drone's vehicle. Any other dictionary changes only
    the given fields of each drone's vehicle.
    """
    if vehicle is None:
        return scenario
    vehicle = parse_overrides(vehicle, "crazyflie,mass=0.035")
    if scenario.vehicles and isinstance(vehicle, Mapping) and "base" not in vehicle:
        return scenario.replace(vehicles=[each.replace(**vehicle) for each in scenario.vehicles])
    return scenario.replace(vehicle=vehicle, vehicles=None)
