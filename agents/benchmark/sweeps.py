"""Parameter sweeps: the grid of values, and how each value changes a scenario or a policy.

An "axis" is one swept parameter, and a "point" is one combination of values, one for each axis.
"""

import inspect
import itertools
import operator
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmpcc_env import InputError, Scenario, Vehicle, load_scenario
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.scenario.conditions import Conditions, ConditionsLike

from ..flying.overrides import nested, with_vehicle
from ..flying.registry import InstanceFactory, find
from .trials import PolicyEntry

NOT_SWEPT = "(not swept)"  # the sweep value in the rows of a policy that lacks the swept gain or option
SEPARATOR = ","  # between the names of several axes

SweepLike = tuple[str, Sequence[Any]] | Mapping[str, Sequence[Any]]
Point = dict[str, Any]  # a value for each axis


def axes_of(sweep: SweepLike | None) -> dict[str, list[Any]]:
    """Return the values of each swept parameter by name, from a `(name, values)` pair or a dictionary."""
    if not sweep:
        return {}
    is_pair = isinstance(sweep, tuple | list) and len(sweep) == 2
    if not (is_pair or isinstance(sweep, Mapping)):
        raise InputError('a sweep is a name with its values, as in ("radio.loss", [0, 0.5]), or a table of them.')
    axes = {}
    for name, values in sweep.items() if isinstance(sweep, Mapping) else [sweep]:
        if not isinstance(name, str) or SEPARATOR in name:
            raise InputError(f"{name!r} cannot be swept. Give one name for each axis, as in {{'lag': [100, 200]}}.")
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"the sweep of {name} needs a list of values, but has {values!r}.")
        axes[name] = [each.tolist() if isinstance(each, np.generic | np.ndarray) else each for each in values]
    return axes


def name_of(sweep: SweepLike | None) -> str | None:
    """Return the sweep's name in the results: the names of its axes, joined by commas. Without a sweep it is None."""
    return SEPARATOR.join(sweep) or None if isinstance(sweep, Mapping) else sweep[0] if sweep else None


def point_of(label: Any, name: str | None) -> Point:
    """Return each swept parameter's value by name, given a result row's "sweep" (`label`) and the sweep's `name`."""
    return {} if not name else dict(label) if SEPARATOR in name else {name: label}


def _is_condition(name: str) -> bool:
    return name.partition(".")[0] in Conditions.model_fields


def _settings_of(entry: PolicyEntry) -> list[str]:
    """Return the names of the gains and options that the entry's policy is known to accept."""
    factory = find(entry.policy)
    if isinstance(factory, InstanceFactory):
        return [*entry.gain_names, *getattr(factory.policy, "option_names", ())]
    try:
        parameters = list(inspect.signature(factory).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return [*entry.gain_names, *getattr(factory, "option_names", ()), *named, *entry.options]


@dataclass(frozen=True)
class Grid:
    """A sweep's axes (swept parameters), by what they change. One in neither of the last two attributes is a condition.

    Attributes:
        axes: The values of each axis, by the name that the user gave.
        vehicle_fields: For each axis that changes the vehicle, the field's name, or "" if the values are whole
            vehicles.
        policy_axes: For each axis that changes a gain or option, the labels of the policies that have it.
    """

    axes: dict[str, list[Any]]
    vehicle_fields: dict[str, str]
    policy_axes: dict[str, set[str]]

    @classmethod
    def of(cls, sweep: SweepLike | None, entries: Sequence[PolicyEntry]) -> "Grid":
        """Build the grid. Each axis name is tried as a condition, then as a gain or option, then as a vehicle field.

        A vehicle field needs its prefix, as in "vehicle.max_speed", so that it is never confused with a policy's
        option.
        """
        grid = cls(axes_of(sweep), {}, {})
        names = [name for name in grid.axes if not _is_condition(name)]
        settings = {each.label: _settings_of(each) for each in entries} if names else {}
        # "gains" goes first, so that a single gain overrides the whole set.
        for name in sorted(names, key=lambda name: name != "gains"):
            prefix, _, field = name.partition(".")
            if labels := {label for label, known in settings.items() if name in known}:
                grid.policy_axes[name] = labels
            elif prefix == "vehicle" and field in ("", *Vehicle.model_fields):
                grid.vehicle_fields[name] = field
            elif name in Vehicle.model_fields:
                raise InputError(f"no policy has a gain or an option {name}. For the vehicle's, sweep vehicle.{name}.")
            else:
                fields = (f"vehicle.{each}" for each in Vehicle.model_fields)
                known = dict.fromkeys([*itertools.chain(*settings.values()), *Conditions.model_fields, *fields])
                raise unknown_name("gain, option, condition or vehicle field", name, known)
        for name, labels in grid.policy_axes.items():
            if others := [label for label in settings if label not in labels]:
                warnings.warn(
                    f"the sweep of {name} does not apply to {', '.join(others)}, which has no such gain or option. It "
                    f"flies unchanged, and its rows say {NOT_SWEPT}.",
                    stacklevel=4,
                )
        return grid

    def points(self) -> list[Point]:
        """Return every combination of values, with the last axis changing fastest. No axes give one empty point."""
        return [dict(zip(self.axes, values, strict=True)) for values in itertools.product(*self.axes.values())]

    def warn_of_replaced(self, labels: Iterable[str]) -> None:
        """Warn about each label, such as "ffmpcc,lag=100", that sets a value which the sweep overrides."""
        for label, name in itertools.product(labels, self.axes):
            stated = [part.partition("=")[0].strip() for part in label.split(",") if "=" in part]
            if self.vehicle_fields.get(name, name) in stated:
                warnings.warn(f"the sweep of {name} replaces the value that is given in '{label}'.", stacklevel=4)

    def scenario_at(self, point: Point, scenario: Scenario, conditions: ConditionsLike | None) -> Scenario:
        """Return the scenario at a grid point: with its swept vehicle, then `conditions`, then its swept conditions."""
        changes = {field: point[name] for name, field in self.vehicle_fields.items()}
        if "" in changes:
            scenario = with_vehicle(scenario, changes.pop(""))
        scenario = load_scenario(with_vehicle(scenario, changes or None), conditions)
        swept = {name: value for name, value in point.items() if _is_condition(name)}
        return load_scenario(scenario, nested(swept)) if swept else scenario

    def entry_at(self, point: Point, entry: PolicyEntry) -> tuple[PolicyEntry, Any] | None:
        """Return the entry with the point's gains and options applied, and the `sweep` label of its rows.

        If an axis does not apply to the policy, the policy flies only at that axis's first value, and the result is
        None at the other values.
        """
        label = dict(point)
        for name, labels in self.policy_axes.items():
            if entry.label in labels:
                entry = entry.with_value(name, point[name])
            elif point[name] is self.axes[name][0]:
                label[name] = NOT_SWEPT
            else:
                return None
        return entry, label if len(label) > 1 else next(iter(label.values()), None)

    def check_not_overridden(self, asked: Scenario, flown: Scenario, simulator: str) -> None:
        """Raise InputError if adapting the scenario to a simulator, from `asked` to `flown`, changed a swept value."""
        values: list[Any]
        for name in self.axes:
            if field := self.vehicle_fields.get(name):
                values = [
                    [getattr(vehicle, field) for vehicle in each.vehicles or [each.vehicle]] for each in (asked, flown)
                ]
            elif _is_condition(name):
                values = [operator.attrgetter(name.lower())(each.conditions) for each in (asked, flown)]
            else:
                continue
            if values[0] != values[1]:
                raise InputError(
                    f"the simulator {simulator} cannot fly these values of {name}, so they cannot be swept."
                )
