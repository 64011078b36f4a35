"""Means with 95% intervals over seeds, and differences between policies on the same seeds."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .sweeps import NOT_SWEPT
from .trials import TIME_BINS, label_key

Row = dict[str, Any]
ALL = "(all)"  # the scenario of a row that is the mean over the scenarios
PLACES = ("vehicle", "simulator", "forces")  # labels that a trial has only if they were chosen
SETTING = (*PLACES, "conditions", "sweep")  # what policies must share in order to be compared
MEANS = ("completion_time", "sfte", "mapde", "path_error_mean", "cost", "shape_error")
LEAST = ("min_separation", "min_clearance")  # over all the flights of a row


def mean_interval(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The mean, and the half-width of its interval by Student's t."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (float(values[0]) if values else None), None
    return float(np.mean(values)), float(
        stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values))
    )


def seed_interval(by_scenario: Sequence[dict[int, float]]) -> tuple[float | None, float | None]:
    """The mean of the scenarios' means, and its half-width.

    A seed draws the same wind and vehicles in every scenario, so scenarios are not independent. Where all have the
    same seeds, each seed's mean over them is one sample.
    """
    if all(values.keys() == by_scenario[0].keys() for values in by_scenario):
        return mean_interval([float(np.mean([values[seed] for values in by_scenario])) for seed in by_scenario[0]])
    each = [mean_interval(list(values.values())) for values in by_scenario]
    means, widths = ([value for value in column if value is not None] for column in zip(*each, strict=True))
    # Otherwise the mean of the half-widths, which holds however the scenarios are correlated.
    return (float(np.mean(means)) if len(means) == len(each) else None), (
        float(np.mean(widths)) if len(widths) == len(each) else None
    )


def wilson_interval(successes: int, count: int) -> tuple[float, float]:
    z, rate = 1.959964, successes / count
    centre, spread = rate + z**2 / (2 * count), z * math.sqrt(rate * (1 - rate) / count + z**2 / (4 * count**2))
    return max(0.0, (centre - spread) / (1 + z**2 / count)), min(1.0, (centre + spread) / (1 + z**2 / count))


def percentile(histogram: Counter[str], percent: float) -> float | None:
    passed = 0
    for index in sorted(histogram, key=int):
        passed += histogram[index]
        if passed >= percent / 100 * histogram.total():
            return float(10 ** (int(index) / TIME_BINS))
    return None


def _key(row: Row, keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(label_key(row.get(key)) for key in keys)


def _grouped(trials: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for trial in trials:
        groups.setdefault(_key(trial, keys), []).append(trial)
    return groups


def count_repeats(trials: list[Row]) -> int:
    """The number of trials that no label or seed tells from an earlier one."""
    return len(trials) - len(_grouped(trials, *SETTING, "policy", "scenario", "seed"))


def _cells(trials: list[Row]) -> list[tuple[Row, list[list[Row]]]]:
    """The labels of each row of a table, and its trials by scenario."""
    cells = []
    for group in _grouped(trials, *SETTING, "policy").values():
        scenarios = list(_grouped(group, "scenario").values())
        labels = {
            key: group[0][key] for key in ("policy", "scenario", "conditions", *PLACES, "sweep") if key in group[0]
        }
        cells += [({**labels, "scenario": each[0]["scenario"]}, [each]) for each in scenarios]
        if len(scenarios) > 1:
            cells.append(({**labels, "scenario": ALL}, scenarios))
    return cells


def _values(trials: list[Row], name: str) -> dict[int, float]:
    """By seed. A failed flight has a cost, but its other figures are those of a part of the course."""
    return {
        trial["seed"]: trial[name]
        for trial in trials
        if trial.get(name) is not None and (trial["success"] or name == "cost")
    }


def _mean(trials: list[Row], name: str) -> float | None:
    values = [trial[name] for trial in trials if trial.get(name) is not None]
    return float(np.mean(values)) if values else None


def summarise(trials: list[Row]) -> list[Row]:
    rows = []
    for labels, scenarios in _cells(trials):
        flights = [trial for each in scenarios for trial in each]
        failures = Counter(trial["outcome"] for trial in flights if not trial["success"])
        arrived = len(flights) - failures.total()
        row = {**labels, "flights": len(flights), "arrived": arrived, "success_rate": arrived / len(flights)}
        row["success_low"], row["success_high"] = wilson_interval(arrived, len(flights))
        row["failures"] = ", ".join(f"{count} {outcome}" for outcome, count in sorted(failures.items()))
        for name in MEANS:
            row[name], row[f"{name}_ci"] = seed_interval([_values(each, name) for each in scenarios])
        for name in LEAST:
            row[name] = min((trial[name] for trial in flights if trial.get(name) is not None), default=None)
        counts = [trial["solver_failures"] for trial in flights if trial.get("solver_failures") is not None]
        row["solver_failures"] = sum(counts) if counts else None
        times: Counter[str] = sum((Counter(trial.get("solve_time_histogram", {})) for trial in flights), Counter())
        row |= {f"solve_time_p{percent}": percentile(times, percent) for percent in (50, 95, 99)}
        rows.append(row | {name: _mean(flights, name) for name in ("compute_time", "bytes_broadcast")})
    return rows


def overall_rows(summary: list[Row]) -> list[Row]:
    """The rows that are means over the scenarios, or those of the only scenario."""
    return list({_key(row, ("policy", *SETTING)): row for row in summary}.values())


def repeat_unswept(rows: list[Row]) -> list[Row]:
    """Repeat each row of a policy that an axis does not apply to, once for every value of that axis."""

    def values(labels: Iterable[Any], own: Any) -> list[Any]:
        swept = {label_key(each): each for each in labels if each != NOT_SWEPT} if own == NOT_SWEPT else {}
        return list(swept.values()) or [own]

    labels = list({label_key(row["sweep"]): row["sweep"] for row in rows}.values())
    tables, repeated = [each for each in labels if isinstance(each, dict)], []
    for row in rows:
        if isinstance(own := row["sweep"], dict):
            axes = [values((each[name] for each in tables if name in each), own[name]) for name in own]
            repeated += [row | {"sweep": dict(zip(own, point, strict=True))} for point in itertools.product(*axes)]
        else:
            repeated += [row | {"sweep": value} for value in values(labels, own)]
    return repeated


def compare(trials: list[Row], baseline: str) -> list[Row]:
    """Each other policy minus the baseline, over the seeds on which both have the figure."""
    trials = repeat_unswept(trials)
    base = _grouped((trial for trial in trials if trial["policy"] == baseline), *SETTING, "scenario")
    rows = []
    for labels, scenarios in _cells([trial for trial in trials if trial["policy"] != baseline]):
        others = [base.get(_key(each[0], (*SETTING, "scenario")), []) for each in scenarios]
        row = {**labels, "baseline": baseline}
        for name in MEANS:
            pairs = [(_values(own, name), _values(other, name)) for own, other in zip(scenarios, others, strict=True)]
            differences = [{seed: own[seed] - other[seed] for seed in own if seed in other} for own, other in pairs]
            row[name], row[f"{name}_ci"] = seed_interval(differences)
            if name == "completion_time":
                row["pairs"] = sum(map(len, differences))
        rows.append(row)
    return rows


def ratio_interval(own: list[Row], other: list[Row], name: str) -> tuple[float | None, float | None]:
    """One policy's mean over another's, where both have the figure, and its half-width by the delta method."""
    others = _grouped(other, "scenario")
    sides = [
        (_values(each, name), _values(others.get(key, []), name)) for key, each in _grouped(own, "scenario").items()
    ]
    pairs = [{seed: (a[seed], b[seed]) for seed in a if seed in b} for a, b in sides]
    if not all(pairs):
        return None, None
    above, below = np.mean([np.mean(list(each.values()), axis=0) for each in pairs], axis=0).tolist()
    ratio = above / below
    return ratio, seed_interval([{seed: (a - ratio * b) / below for seed, (a, b) in each.items()} for each in pairs])[1]
