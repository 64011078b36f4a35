"""A policy's options, conditions and vehicles as one word of text: a name, and then changes to it."""

import re
from collections.abc import Mapping
from typing import Any

from ffmpcc_env import InputError, Scenario, Vehicle
from ffmpcc_env.files.safe_yaml import parse_yaml

VehicleLike = str | Mapping[str, Any] | Vehicle


def assignments(pairs: list[str], example: str) -> dict[str, Any]:
    """NAME=VALUE pairs, with the values read as YAML reads them."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not (name and equals and value):
            raise InputError(f"'{pair}' is not NAME=VALUE, as in {example}.")
        values[name] = parse_yaml(value)
    return values


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """A table of tables, from keys with dots."""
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
    """The table that "name,key=value,..." stands for. With no name it has no `base`. All else stays as it is."""
    if not (isinstance(given, str) and re.search("[,=]", given)):
        return given
    parts = re.split(r",(?![^\[\]]*\])", given)  # not within a list
    base = {} if "=" in parts[0] else {"base": parts.pop(0)}
    return base | nested(assignments(parts, example))


def with_vehicle(scenario: Scenario, vehicle: VehicleLike | None) -> Scenario:
    """A name, or a table with a `base`, replaces every drone's vehicle. Any other table is laid over each."""
    if vehicle is None:
        return scenario
    vehicle = parse_overrides(vehicle, "crazyflie,mass=0.035")
    if scenario.vehicles and isinstance(vehicle, Mapping) and "base" not in vehicle:
        return scenario.replace(vehicles=[each.replace(**vehicle) for each in scenario.vehicles])
    return scenario.replace(vehicle=vehicle, vehicles=None)
