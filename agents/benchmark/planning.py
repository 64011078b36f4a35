"""Expanding the arguments of `bench` into a validated list of trials."""

import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ffmpcc_env import InputError, Scenario, Simulator, load_scenario
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.actions import ForceHook, Forces
from ffmpcc_env.scenario.conditions import Conditions, ConditionsLike
from ffmpcc_env.scenario.loading import ScenarioLike
from ffmpcc_env.simulators.bridge import make_bridge
from ffmpcc_env.simulators.registry import SimulatorLike
from ffmpcc_env.world.parameters import checked_seed, period_of
from ffmpcc_env.world.world import World

from ..flying.flight import choose_control_mode
from ..flying.overrides import VehicleLike, parse_overrides, with_vehicle
from ..flying.registry import InstanceFactory, find, is_policy, policy_names, refuse_network
from ..learned.compatibility import warn_if_rate_differs
from .fingerprints import code_fingerprint
from .suites import PAPER_SCENARIOS, Suite, suite_named
from .sweeps import Grid, SweepLike
from .trials import PolicyEntry, SimulatorSpec, Trial, label_key

OWN_CONDITIONS = "own"  # the label of a scenario's own conditions when they match no preset


def policy_entries(policies: Any) -> list[PolicyEntry]:
    """Return an entry for each policy in the `policies` argument of `bench`: one policy, a list, or a dictionary."""
    if isinstance(policies, Mapping):
        return [dataclasses.replace(_policy_entry(policy), label=str(label)) for label, policy in policies.items()]
    return [_policy_entry(policy) for policy in (policies if isinstance(policies, list | tuple) else [policies])]


def _policy_entry(policy: Any) -> PolicyEntry:
    """Return the entry for one policy: a name, a class or function, a policy object, or a pair with options."""
    if isinstance(policy, PolicyEntry):
        return policy
    if isinstance(policy, str):
        return PolicyEntry.parse(policy)
    if isinstance(policy, tuple) and len(policy) == 2 and isinstance(policy[1], Mapping):
        entry = _policy_entry(policy[0])
        for name, value in policy[1].items():
            entry = entry.with_value(name, value)
        return entry
    if is_policy(policy):
        return PolicyEntry(type(policy).__name__, InstanceFactory(policy))
    refuse_network(policy, f"the {type(policy).__name__}")
    if callable(policy):
        return PolicyEntry(getattr(policy, "__name__", "policy"), policy)
    raise InputError(
        f"a policy is a name, a class or an object with reset() and act(), but this is a {type(policy).__name__}."
    )


def _conditions_by_label(conditions: Any) -> dict[str | None, ConditionsLike | None]:
    """Return the `conditions` argument of `bench` as a dictionary by label. None means each scenario's own."""
    if conditions is None:
        return {None: None}
    if isinstance(conditions, Mapping):
        if {"base", *Conditions.model_fields} & set(conditions):
            return {"custom": conditions}
        return {str(label): parse_overrides(each) for label, each in conditions.items()}
    names = [conditions] if isinstance(conditions, str) else list(conditions)
    if not all(isinstance(name, str) for name in names):
        raise InputError("give conditions as names, or by label, as in {'lossy': {'radio': {'loss': 0.5}}}.")
    return {name: parse_overrides(name) for name in names}


def _own_label(scenario: Scenario) -> str:
    """Return the name of the preset that equals the scenario's conditions, or `OWN_CONDITIONS` if none does."""
    same = (
        name
        for name in ("paper", "field", "harsh", "ideal")
        if load_scenario(scenario, name).conditions == scenario.conditions
    )
    return next(same, OWN_CONDITIONS)


def _scenario_rows(scenarios: Any, suite: str | Suite | None, seeds: list[int]) -> list[list[Scenario]]:
    """Return the scenarios as `[table row][seed]`. They differ between seeds only in a suite's generated rows."""
    if suite is not None:
        if scenarios is not None:
            raise InputError(f"the suite {suite} has its own scenarios. Give a suite or scenarios, not both.")
        return suite_named(suite).rows(seeds)
    named = [scenarios] if isinstance(scenarios, str | os.PathLike | Scenario) else scenarios
    return [[load_scenario(scenario)] * len(seeds) for scenario in (PAPER_SCENARIOS if named is None else named)]


def _within_suite(suite: str | Suite | None, by_label: dict[str | None, Any]) -> dict[str | None, Any]:
    """Return the conditions in `by_label` as changes to the suite's. Raise InputError if they name another preset."""
    base = None if suite is None else suite_named(suite).conditions
    if base is None:
        return by_label
    tables = {label: {"base": each} if isinstance(each, str) else each or {} for label, each in by_label.items()}
    if not all(isinstance(each, Mapping) and each.get("base", base) == base for each in tables.values()):
        raise InputError(
            f"the suite {suite} is flown under {base} conditions. Give only changes to them, such as "
            "sensing_delay=0.04, or name scenarios in place of the suite."
        )
    return {
        label if "base" in each else ",".join(filter(None, (base, label))): {"base": base, **each}
        for label, each in tables.items()
    }


def _refuse_repeats(kind: str, names: Iterable[Any]) -> None:
    """Raise InputError if `names` is empty or has a duplicate. `kind` is their noun in the message, such as "seed"."""
    counts = Counter(map(label_key, names))
    if not counts:
        raise InputError(f"there is nothing to fly: give at least one {kind}.")
    name, count = counts.most_common(1)[0]
    if count > 1:
        raise InputError(f"the {kind} {name} is given {count} times, and its trials could not be told apart.")


def plan_trials(
    policies: Any,
    scenarios: ScenarioLike | Sequence[ScenarioLike] | None,
    conditions: Any,
    seeds: int | Iterable[int],
    control: str | None,
    sweep: SweepLike | None,
    control_rate: float = CONTROL_RATE,
    *,
    suite: str | Suite | None = None,
    vehicle: VehicleLike | None = None,
    simulator: SimulatorLike | None = None,
    forces: Forces | None = None,
) -> list[Trial]:
    """Return a trial for every combination of conditions, sweep point, policy, scenario and seed.

    The arguments are those of `bench`. Mistakes in them raise InputError here, so that they are not recorded as failed
    flights later.
    """
    entries, period = policy_entries(policies), period_of(control_rate)
    seed_list = [checked_seed(seed) for seed in (range(seeds) if isinstance(seeds, int) else seeds)]
    _refuse_repeats("seed", seed_list)
    rows = _scenario_rows(scenarios, suite, seed_list)
    _refuse_repeats("policy", [each.label for each in entries])
    _refuse_repeats("scenario", [row[0].name for row in rows])
    grid, by_label = Grid.of(sweep, entries), _within_suite(suite, _conditions_by_label(conditions))
    for values in grid.axes.values():
        _refuse_repeats("sweep value", values)
    if vehicle is not None and "vehicle" in grid.vehicle_fields:
        raise InputError("the vehicle is both given and swept. Keep one, or sweep a field, such as vehicle.mass.")
    named = [*(each.label for each in entries), *by_label, vehicle]
    grid.warn_of_replaced(each for each in named if isinstance(each, str))
    if forces is not None:
        ForceHook(forces, batched=False)  # raises if `forces` is not a function

    simulator_spec = None if simulator is None else SimulatorSpec.of(simulator)
    physics = simulator_spec.make() if simulator_spec else None
    # Every simulator supports velocity control.
    bridge = make_bridge(physics, control or "velocity", pushed=forces is not None)
    vehicle_label = vehicle if isinstance(vehicle, str | None) else "custom"
    trial = functools.partial(
        Trial,
        control=control,
        code=code_fingerprint(),
        control_rate=float(control_rate),
        vehicle=vehicle_label,
        simulator_spec=simulator_spec,
        forces=forces,
    )
    originals = {id(scenario): scenario for row in rows for scenario in row}
    with_vehicles = {key: with_vehicle(scenario, vehicle) for key, scenario in originals.items()}

    trials: list[Trial] = []
    for label, chosen in by_label.items():
        labels = {key: label or _own_label(scenario) for key, scenario in with_vehicles.items()}
        for point in grid.points():
            flown = {key: grid.scenario_at(point, scenario, chosen) for key, scenario in with_vehicles.items()}
            if bridge:
                for key, asked in list(flown.items()):
                    flown[key] = bridge.adapt(asked)
                    grid.check_not_overridden(asked, flown[key], bridge.name)
            # Building a world checks that each vehicle can be flown in this control mode and at this rate.
            for scenario in flown.values() if grid.vehicle_fields else ():
                World([scenario], control or "rotors", control_rate=control_rate)
            for entry, value in filter(None, (grid.entry_at(point, each) for each in entries)):
                _check_policy(entry, control, period, physics)
                trials += [
                    trial(entry, flown[key], labels[key], value, seed=seed)
                    for row in rows
                    for key, seed in zip(map(id, row), seed_list, strict=True)
                ]
    for scenario in () if grid.vehicle_fields else with_vehicles.values():
        World([scenario], control or "rotors", control_rate=control_rate)
    return trials


def _check_policy(entry: PolicyEntry, control: str | None, period: float, simulator: Simulator | None) -> None:
    """Create a shipped or trained policy once, to check its options, control mode and control rate.

    A user's own code is not run here. It first runs in its trials, where an exception counts as a failed flight.
    """
    if isinstance(entry.policy, str) and (entry.policy in policy_names() or entry.policy.endswith(".npz")):
        policy = entry.make()
        warn_if_rate_differs(policy, period)
        modes = getattr(policy, "control_modes", None)
        make_bridge(simulator, control or choose_control_mode(simulator, policy))
        if modes and control and control not in modes:
            raise InputError(f"{entry.label} flies in {' or '.join(modes)} control, not in {control} control.")
    elif isinstance(factory := find(entry.policy), InstanceFactory):
        warn_if_rate_differs(factory.policy, period)
