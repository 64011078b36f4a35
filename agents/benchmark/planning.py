"""From what a user asks for to the list of trials."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ffmpcc_env import InputError, Scenario, load_scenario
from ffmpcc_env.internal import (
    CONTROL_RATE,
    Conditions,
    ConditionsLike,
    ScenarioLike,
    World,
    checked_seed,
    period_of,
    unknown,
)

from ..flying.registry import Copies, find, is_policy, policy_names, refuse_network
from ..learned.rates import warn_of_rate
from ..policy.stepping import default_control
from .identity import code_fingerprint
from .trials import Entrant, Trial

PAPER_SCENARIOS = tuple(
    f"{path}_{formation}"
    for path in ("line", "spiral", "sine")
    for formation in ("triangle", "triangle_line", "triangle_line_triangle")
)
OWN_CONDITIONS = "own"  # the label of a scenario's own conditions, unless they are a preset


def entrants_of(policies: Any) -> list[Entrant]:
    """From a policy, a list of them, or a table of them by label. Each is a name, a class, or (either, options)."""
    if isinstance(policies, Mapping):
        return [dataclasses.replace(_entrant(policy), label=str(label)) for label, policy in policies.items()]
    return [_entrant(policy) for policy in (policies if isinstance(policies, list | tuple) else [policies])]


def _entrant(policy: Any) -> Entrant:
    if isinstance(policy, Entrant):
        return policy
    if isinstance(policy, str):
        return Entrant.parse(policy)
    if isinstance(policy, tuple) and len(policy) == 2 and isinstance(policy[1], Mapping):
        entrant = _entrant(policy[0])
        for name, value in policy[1].items():
            entrant = entrant.with_value(name, value)
        return entrant
    if is_policy(policy):
        return Entrant(type(policy).__name__, Copies(policy))
    refuse_network(policy, f"the {type(policy).__name__}")
    if callable(policy):
        return Entrant(getattr(policy, "__name__", "policy"), policy)
    raise InputError(
        f"a policy is a name, a class or an object with reset() and act(), but this is a {type(policy).__name__}."
    )


def _conditions_by_label(conditions: Any) -> dict[str | None, ConditionsLike | None]:
    if conditions is None:
        return {None: None}
    if isinstance(conditions, Mapping):
        if {"base", *Conditions.model_fields} & set(conditions):
            return {"custom": conditions}
        return {str(label): each for label, each in conditions.items()}
    names = [conditions] if isinstance(conditions, str) else list(conditions)
    if not all(isinstance(name, str) for name in names):
        raise InputError("give conditions as names, or by label, as in {'lossy': {'radio': {'loss': 0.5}}}.")
    return {name: name for name in names}


def _own_label(scenario: Scenario) -> str:
    same = (
        name for name in ("paper", "field", "ideal") if load_scenario(scenario, name).conditions == scenario.conditions
    )
    return next(same, OWN_CONDITIONS)


def _nested(name: str, value: Any) -> dict[str, Any]:
    head, dot, rest = name.partition(".")
    return {head: _nested(rest, value) if dot else value}


def _refuse_repeats(kind: str, names: Iterable[Any]) -> None:
    counts = Counter(map(repr, names))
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
    sweep: tuple[str, Sequence[Any]] | None,
    control_rate: float = CONTROL_RATE,
) -> list[Trial]:
    """Every combination. What is wrong with the request is raised here, and not recorded as failed flights."""
    entrants, period = entrants_of(policies), period_of(control_rate)
    named = [scenarios] if isinstance(scenarios, str | os.PathLike | Scenario) else scenarios
    loaded = [load_scenario(scenario) for scenario in (PAPER_SCENARIOS if named is None else named)]
    seed_list = [checked_seed(seed) for seed in (range(seeds) if isinstance(seeds, int) else seeds)]
    swept, values = sweep or ("", [None])
    for kind, names in (
        ("policy", [each.label for each in entrants]),
        ("scenario", [each.name for each in loaded]),
        ("seed", seed_list),
        ("sweep value", values),
    ):
        _refuse_repeats(kind, names)
    of_conditions = swept.partition(".")[0] in Conditions.model_fields
    takers = _takers(swept, entrants) if sweep and not of_conditions else []

    trials: list[Trial] = []
    for label, chosen in _conditions_by_label(conditions).items():
        for value in values:
            flown = [load_scenario(scenario, chosen) for scenario in loaded]
            if of_conditions:
                flown = [load_scenario(scenario, _nested(swept, value)) for scenario in flown]
            for entrant in entrants:
                entrant = entrant.with_value(swept, value) if entrant in takers else entrant
                _check(entrant, control, period)
                for original, scenario in zip(loaded, flown, strict=True):
                    name = label or _own_label(original)
                    trials += [
                        Trial(entrant, scenario, name, value, control, seed, code_fingerprint(), float(control_rate))
                        for seed in seed_list
                    ]
    for scenario in loaded:
        World([scenario], control or "rotors", control_rate=control_rate)
    return trials


def _takers(name: str, entrants: list[Entrant]) -> list[Entrant]:
    """The entrants that a swept gain or option applies to. The others fly unchanged beside them."""
    choices = {
        entrant.label: [*entrant.gain_names, *getattr(find(entrant.policy), "option_names", ())] for entrant in entrants
    }
    takers = [entrant for entrant in entrants if name in choices[entrant.label] or name in entrant.options]
    if not takers:
        known = [choice for each in choices.values() for choice in each]
        raise unknown("gain, option or condition", name, dict.fromkeys([*known, *Conditions.model_fields]))
    return takers


def _check(entrant: Entrant, control: str | None, period: float) -> None:
    """A user's own code is first run in its trials, where it may raise."""
    if isinstance(entrant.policy, str) and (entrant.policy in policy_names() or entrant.policy.endswith(".npz")):
        policy = entrant.make()
        warn_of_rate(policy, period)
        modes = getattr(policy, "control_modes", None)
        if modes and (control or default_control(policy)) not in modes:
            raise InputError(f"{entrant.label} flies in {' or '.join(modes)} control, not in {control} control.")
    elif isinstance(factory := find(entrant.policy), Copies):
        warn_of_rate(factory.policy, period)
