"""Plots of a benchmark's summary."""

import numpy as np
from matplotlib.figure import Figure

from ffmpcc_env.drawing.figures import MARKERS, escape_label, new_figure
from ffmpcc_env.drawing.scene import colour

from .statistics import ALL, OPTIONAL_LABELS, Row, overall_rows, repeat_unswept
from .sweeps import NOT_SWEPT, SEPARATOR, point_of

AXES = {
    "completion_time": "completion time (s)",
    "sfte": "SFTE (m)",
    "mapde": "MAPDE (m)",
    "success_rate": "arrived (fraction)",
}
UNITS = {
    **dict.fromkeys(("radio.delay", "air.gust_time", "actuation_delay", "sensing_delay", "latency"), "s"),
    **dict.fromkeys(("noise.position", "start_offset", "clearance"), "m"),
    **dict.fromkeys(("noise.velocity", "air.wind", "air.gust"), "m/s"),
    **{"radio.rate": "Hz", "radio.loss": "fraction", "noise.attitude": "rad", "noise.rates": "rad/s"},
}


def _series(rows: list[Row]) -> dict[str, list[Row]]:
    """Group summary rows by their label in the legend."""
    several = len({row["conditions"] for row in rows}) > 1
    series: dict[str, list[Row]] = {}
    for row in rows:
        names = [row["policy"], *([row["conditions"]] if several else []), *filter(None, map(row.get, OPTIONAL_LABELS))]
        series.setdefault(escape_label(", ".join(names)), []).append(row)
    return series


def _column(rows: list[Row], name: str) -> np.typing.NDArray[np.float64]:
    """Return one key of every row as an array, with NaN for None."""
    return np.array([row.get(name) for row in rows], float)


def _along_first_axis(row: Row, sweep: str) -> Row:
    """Return the row with only the first swept parameter as its "sweep", and the others appended to its policy label.

    The argument `sweep` has the names of the swept parameters, joined by commas.
    """
    (axis, value), *others = point_of(row["sweep"], sweep).items()
    names = [row["policy"] + (f" (has no {axis})" if value == NOT_SWEPT else "")]
    names += [f"{name}={each}" for name, each in others if each != NOT_SWEPT]
    return row | {"policy": ", ".join(names), "sweep": value}


def plot_sweep(summary: list[Row], sweep: str) -> Figure:
    """Plot completion time, SFTE, MAPDE and success rate against the first swept parameter, with 95% intervals.

    `sweep` has the names of the swept parameters, joined by commas.
    """
    rows = repeat_unswept([_along_first_axis(row, sweep) for row in overall_rows(summary)])
    swept = sweep.partition(SEPARATOR)[0]
    values = list({repr(row["sweep"]): row["sweep"] for row in rows}.values())
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    figure, axes = new_figure(2, 2, (7.0, 5.0), sharex=True)
    for axis, (name, title) in zip(axes.flat, AXES.items(), strict=True):
        for index, (label, series) in enumerate(_series(rows).items()):
            series = sorted(series, key=lambda row: row["sweep"]) if numeric else series
            x = [row["sweep"] if numeric else escape_label(row["sweep"]) for row in series]
            y, spread = _column(series, name), _column(series, f"{name}_ci")
            if name == "success_rate":
                spread = np.abs([_column(series, "success_low") - y, _column(series, "success_high") - y])
            axis.errorbar(
                x,
                y,
                np.nan_to_num(spread),
                label=label,
                color=colour(index),
                marker=MARKERS[index % len(MARKERS)],
                markersize=4,
                capsize=2,
            )
        axis.set_ylabel(title)
    positive = [value for value in values if numeric and value > 0]
    if positive and max(positive) > 30 * min(positive):
        axes[0, 0].set_xscale("symlog", linthresh=10 ** np.floor(np.log10(min(positive))), linscale=0.7)
    for axis in axes[1]:
        axis.set_xlabel(escape_label(swept) + (f" ({UNITS[swept]})" if swept in UNITS else ""))
    axes[1, 1].set_ylim(-0.05, 1.05)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_trade_off(summary: list[Row]) -> Figure:
    """Plot SFTE against completion time, with one point for each policy and setting, and 95% intervals."""
    rows = overall_rows(summary)
    figure, axes = new_figure(1, 1, (7.0, 4.0))
    axis = axes[0, 0]
    for index, (label, (row,)) in enumerate(_series(rows).items()):
        x, y, across, up = (
            _column([row], name) for name in ("completion_time", "sfte", "completion_time_ci", "sfte_ci")
        )
        label = f"{label} ({row['arrived']}/{row['flights']} arrived)"
        axis.errorbar(
            x,
            y,
            np.nan_to_num(up),
            np.nan_to_num(across),
            label=label,
            color=colour(index),
            marker=MARKERS[index % len(MARKERS)],
            capsize=2,
            linestyle="",
        )
    if any(row["sfte"] and row["completion_time"] for row in rows):
        axis.set_yscale("log")
    mean = "mean " if any(row["scenario"] == ALL for row in rows) else ""
    axis.set(xlabel=mean + AXES["completion_time"], ylabel=mean + AXES["sfte"])
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure
