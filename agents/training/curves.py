"""Learning curves: how the training flights went, with their exploration, between one update and the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ffmpcc_env.internal.drawing import colour, new_figure

from .curriculum import TEAM

TITLES = {"cost": "cost (score {score})", "arrived": "arrived (fraction)", "sfte": "SFTE (m)"}


def curve_point(steps: int, flights: list[dict[str, Any]], names: Sequence[str]) -> dict[str, float]:
    """`flights` has an entry for each drone of each flight that ended."""
    means = {name: round(float(np.mean([each[name] for each in flights])), 4) for name in names}
    return {"steps": steps, "flights": len(flights) // TEAM, **means}


def plot_curve(curve: list[dict[str, float]], names: Sequence[str], score: object) -> Figure:
    """A dot for each update. The line is the mean over a tenth of the run, and over less at its start."""
    figure, axes = new_figure(1, len(names), (3.0 * len(names), 2.6))
    for axis, name in zip(axes.flat, names, strict=True):
        points = [(point["steps"], point["flights"], point[name]) for point in curve if name in point]
        steps, flights, values = np.reshape(points, (-1, 3)).T
        near = (np.abs(steps[:, None] - steps) <= np.minimum(steps[:, None] / 3, steps.max(initial=0) / 20)) * flights
        axis.plot(steps / 1e6, values, ".", markersize=2, color="0.7")
        axis.plot(steps / 1e6, near @ values / near.sum(axis=1), color=colour(0))
        axis.set(xlabel="steps (millions)", ylabel=TITLES[name].format(score=score))
    return figure
