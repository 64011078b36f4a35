"""Learning curves: how the training flights went, with their exploration, between one point and the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ffmpcc_env.internal import Array
from ffmpcc_env.internal.drawing import colour, new_figure

from .learner import Flight

MOST_POINTS = 2000
TITLES = {"cost": "cost (score {score})", "arrived": "arrived (fraction)", "sfte": "SFTE (m)"}


def curve_point(
    steps: int, processor_seconds: float | None, flights: list[Flight], names: Sequence[str]
) -> dict[str, Any]:
    means = {name: round(float(np.mean([each[name] for each in flights])), 4) for name in names}
    seconds = processor_seconds and round(processor_seconds, 2)
    return {"steps": steps, "flights": len(flights), **means, "processor_seconds": seconds}


def smoothed(steps: Array, flights: Array, values: Array) -> Array:
    """The mean of the flights within a tenth of the run about each point, and within less at its start."""
    reach = np.minimum(steps / 3, steps.max(initial=0) / 20)
    first, after = np.searchsorted(steps, steps - reach), np.searchsorted(steps, steps + reach, "right")
    sums, counts = (np.concatenate([[0], np.cumsum(each)]) for each in (flights * values, flights))
    return np.asarray((sums[after] - sums[first]) / (counts[after] - counts[first]))


def plot_curve(curve: list[dict[str, float]], names: Sequence[str], score: object) -> Figure:
    """A dot for each point, and a line through them."""
    figure, axes = new_figure(1, len(names), (3.0 * len(names), 2.6))
    for axis, name in zip(axes.flat, names, strict=True):
        points = [(point["steps"], point["flights"], point[name]) for point in curve if name in point]
        steps, flights, values = np.reshape(points, (-1, 3)).T
        axis.plot(steps / 1e6, values, ".", markersize=2, color="0.7")
        axis.plot(steps / 1e6, smoothed(steps, flights, values), color=colour(0))
        axis.set(xlabel="steps (millions)", ylabel=TITLES.get(name, name).format(score=score))
    return figure
