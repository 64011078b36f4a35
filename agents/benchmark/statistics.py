"""Statistics of a benchmark: means over seeds, paired differences between policies, and 95% confidence intervals.

A `Row` is a dictionary of labels and metrics, for one trial or for one line of a summary table.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .sweeps import NOT_SWEPT
from .trials import TIME_BINS, label_key

Row = dict[str, Any]
ALL = "(all)"  # the scenario label of a row that holds the mean over all scenarios
OPTIONAL_LABELS = ("vehicle", "simulator", "forces")  # labels that a trial has only if the user gave that argument
SETTING = (*OPTIONAL_LABELS, "conditions", "sweep")  # two policies are compared only where these labels are equal
MEANS = ("completion_time", "sfte", "mapde", "path_error_mean", "cost", "shape_error")
MINIMA = ("min_separation", "min_clearance")  # metrics that are summarised by their minimum


def mean_interval(values: Sequence[float]) -> tuple[float | None, float | None]:
    """Return the mean, and the half-width of its 95% interval by Student's t. With too few values they are None."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (float(values[0]) if values else None), None
    return float(np.mean(values)), float(
        stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values))
    )


def seed_interval(by_scenario: Sequence[dict[int, float]]) -> tuple[float | None, float | None]:
    """Return the mean of the scenarios' means, and the half-width of its 95% interval.

    `by_scenario` holds each scenario's values by seed. A seed draws the same wind and vehicles in every scenario, so
    the scenarios are not independent. If all have the same seeds, each seed's mean over the scenarios is one sample.
    """
    if all(values.keys() == by_scenario[0].keys() for values in by_scenario):
        return mean_interval([float(np.mean([values[seed] for values in by_scenario])) for seed in by_scenario[0]])
    each = [mean_interval(list(values.values())) for values in by_scenario]
    means, widths = ([value for value in column if value is not None] for column in zip(*each, strict=True))
    # With different seeds, use the mean of the half-widths, which is valid for any correlation between scenarios.
    return (float(np.mean(means)) if len(means) == len(each) else None), (
        float(np.mean(widths)) if len(widths) == len(each) else None
    )


def wilson_interval(successes: int, count: int) -> tuple[float, float]:
    """Return the lower and upper ends of the 95% Wilson score interval of a success rate."""
    z, rate = 1.959964, successes / count
    centre, spread = rate + z**2 / (2 * count), z * math.sqrt(rate * (1 - rate) / count + z**2 / (4 * count**2))
    return max(0.0, (centre - spread) / (1 + z**2 / count)), min(1.0, (centre + spread) / (1 + z**2 / count))


def percentile(histogram: Counter[str], percent: float) -> float | None:
    """Return a percentile (s) of a histogram of solve times with logarithmic bins, or None if it is empty."""
    passed = 0
    for index in sorted(histogram, key=int):
        passed += histogram[index]
        if passed >= percent / 100 * histogram.total():
            return float(10 ** (int(index) / TIME_BINS))
    return None


def _key(row: Row, keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(label_key(row.get(key)) for key in keys)


def _grouped(trials: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    """Group trials by their values of the labels `keys`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for trial in trials:
        groups.setdefault(_key(trial, keys), []).append(trial)
    return groups


def count_repeats(trials: list[Row]) -> int:
    """Return the number of trials that have the same labels and seed as an earlier trial."""
    return len(trials) - len(_grouped(trials, *SETTING, "policy", "scenario", "seed"))


def _table_rows(trials: list[Row]) -> list[tuple[Row, list[list[Row]]]]:
    """Return, for each row of the summary table, its labels and its trials grouped by scenario."""
    cells = []
    for group in _grouped(trials, *SETTING, "policy").values():
        scenarios = list(_grouped(group, "scenario").values())
        labels = {
            key: group[0][key]
            for key in ("policy", "scenario", "conditions", *OPTIONAL_LABELS, "sweep")
            if key in group[0]
        }
        cells += [({**labels, "scenario": each[0]["scenario"]}, [each]) for each in scenarios]
        if len(scenarios) > 1:
            cells.append(({**labels, "scenario": ALL}, scenarios))
    return cells


def _values_by_seed(trials: list[Row], name: str) -> dict[int, float]:
    """Return a metric by seed.

    A failed flight counts only for `cost`, because its other metrics cover only part of the course.
    """
    return {
        trial["seed"]: trial[name]
        for trial in trials
        if trial.get(name) is not None and (trial["success"] or name == "cost")
    }


def _mean(trials: list[Row], name: str) -> float | None:
    values = [trial[name] for trial in trials if trial.get(name) is not None]
    return float(np.mean(values)) if values else None


def summarise(trials: list[Row]) -> list[Row]:
    """Return the rows of the summary table, which `Results.summary` describes."""
    rows = []
    for labels, scenarios in _table_rows(trials):
        flights = [trial for each in scenarios for trial in each]
        failures = Counter(trial["outcome"] for trial in flights if not trial["success"])
        arrived = len(flights) - failures.total()
        row = {**labels, "flights": len(flights), "arrived": arrived, "success_rate": arrived / len(flights)}
        row["success_low"], row["success_high"] = wilson_interval(arrived, len(flights))
        row["failures"] = ", ".join(f"{count} {outcome}" for outcome, count in sorted(failures.items()))
        for name in MEANS:
            row[name], row[f"{name}_ci"] = seed_interval([_values_by_seed(each, name) for each in scenarios])
        for name in MINIMA:
            row[name] = min((trial[name] for trial in flights if trial.get(name) is not None), default=None)
        counts = [trial["solver_failures"] for trial in flights if trial.get("solver_failures") is not None]
        row["solver_failures"] = sum(counts) if counts else None
        times: Counter[str] = sum((Counter(trial.get("solve_time_histogram", {})) for trial in flights), Counter())
        row |= {f"solve_time_p{percent}": percentile(times, percent) for percent in (50, 95, 99)}
        rows.append(row | {name: _mean(flights, name) for name in ("compute_time", "bytes_broadcast")})
    return rows


def overall_rows(summary: list[Row]) -> list[Row]:
    """Return one row for each policy and `SETTING`: the mean over the scenarios, or the row of the only scenario."""
    return list({_key(row, ("policy", *SETTING)): row for row in summary}.values())


def repeat_unswept(rows: list[Row]) -> list[Row]:
    """Repeat the rows of a policy that lacks a swept parameter at each value of it, so that they can be compared."""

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
    """Return the paired differences, each policy minus `baseline`, over the seeds for which both have the metric."""
    trials = repeat_unswept(trials)
    base = _grouped((trial for trial in trials if trial["policy"] == baseline), *SETTING, "scenario")
    rows = []
    for labels, scenarios in _table_rows([trial for trial in trials if trial["policy"] != baseline]):
        others = [base.get(_key(each[0], (*SETTING, "scenario")), []) for each in scenarios]
        row = {**labels, "baseline": baseline}
        for name in MEANS:
            pairs = [
                (_values_by_seed(own, name), _values_by_seed(other, name))
                for own, other in zip(scenarios, others, strict=True)
            ]
            differences = [{seed: own[seed] - other[seed] for seed in own if seed in other} for own, other in pairs]
            row[name], row[f"{name}_ci"] = seed_interval(differences)
            if name == "completion_time":
                row["pairs"] = sum(map(len, differences))
        rows.append(row)
    return rows


def ratio_interval(own: list[Row], other: list[Row], name: str) -> tuple[float | None, float | None]:
    """Return the ratio of two policies' means of the metric `name`, and its 95% half-width by the delta method.

    `own` and `other` are their trials, and only seeds for which both have the metric are used. Both results are None if
    some scenario has no such seed.
    """
    others = _grouped(other, "scenario")
    sides = [
        (_values_by_seed(each, name), _values_by_seed(others.get(key, []), name))
        for key, each in _grouped(own, "scenario").items()
    ]
    pairs = [{seed: (a[seed], b[seed]) for seed in a if seed in b} for a, b in sides]
    if not all(pairs):
        return None, None
    numerator, denominator = np.mean([np.mean(list(each.values()), axis=0) for each in pairs], axis=0).tolist()
    ratio = numerator / denominator
    return ratio, seed_interval(
        [{seed: (a - ratio * b) / denominator for seed, (a, b) in each.items()} for each in pairs]
    )[1]
