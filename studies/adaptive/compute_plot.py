"""Draw the plot of `docs/adaptive.md`: the score against the processor time of training, for four ways to tune FF-MPCC.

    python studies/adaptive/compute_plot.py

It shares its stored runs with `tables.py`, takes about 15 minutes more on one core, and resumes.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gradient_tuners import fly_layer, trained_tuners
from matplotlib.ticker import NullFormatter, ScalarFormatter
from runs import cached_flights, paper_scenarios, print_table, search_rounds, seed_costs, training_snapshots

from ffmpcc_agents import make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env.drawing.figures import MARKERS, new_figure
from ffmpcc_env.drawing.scene import colour

CONDITIONS, SEEDS, PPO_STEPS = ("paper", "field"), 3, 480_000
IMAGE = Path(__file__).parents[2] / "docs" / "images" / "adaptive-compute.png"

Snapshots = list[tuple[float, Callable[[], Any]]]


def policy_snapshots(task: str, steps: int | None = None) -> Snapshots:
    """Return the processor time (s) at each snapshot of a training, with a function that makes its policy."""
    return [
        (seconds, functools.partial(make, str(path), threads=1)) for seconds, path in training_snapshots(task, 0, steps)
    ]


def mean_costs(label: str, policy: Callable[[], Any], fly: Any = fly_many) -> list[float]:
    """Return a policy's mean cost on the paper's nine scenarios, under each of the `CONDITIONS`."""
    return [
        seed_costs(cached_flights(f"{label}, {name}", policy, paper_scenarios(name), SEEDS, fly)).mean()
        for name in CONDITIONS
    ]


def main() -> None:
    rounds = search_rounds("paper and field")
    chosen = [rounds[index] for index in sorted({0, len(rounds) // 4, len(rounds) // 2, len(rounds) - 1})]
    methods: dict[str, tuple[Snapshots, Any]] = {
        "gains by gradients": (trained_tuners(["gains"], CONDITIONS), fly_layer),
        "gains by PPO": (policy_snapshots("tuner", PPO_STEPS), fly_many),
        "constant gains by tune": (
            [(at, functools.partial(make, "ffmpcc", threads=1, gains=gains)) for at, gains in chosen],
            fly_many,
        ),
        "ffmpcc_adaptive by twins": (policy_snapshots("adaptive"), fly_many),
    }
    (figure, axes), rows = new_figure(1, 2, (8.0, 3.6)), []
    for index, (method, (snapshots, fly)) in enumerate(methods.items()):
        points = [(at, *mean_costs(f"{method} {place}", policy, fly)) for place, (at, policy) in enumerate(snapshots)]
        rows += [[method, f"{at:.0f}", *(f"{each:.2f}" for each in values)] for at, *values in points]
        times, *columns = zip(*points, strict=True)
        for axis, values in zip(axes.flat, columns, strict=True):
            axis.plot(times, values, marker=MARKERS[index], markersize=4, color=colour(index), label=method)
    for name, style in (("ffmpcc", "-"), ("ffmpcc_learned", "--")):
        values = mean_costs(name, functools.partial(make, name, threads=1))
        rows.append([name, "", *(f"{each:.2f}" for each in values)])
        for axis, value in zip(axes.flat, values, strict=True):
            axis.axhline(value, color="0.5", linestyle=style, linewidth=1, label=name, zorder=0)
    for axis, name in zip(axes.flat, CONDITIONS, strict=True):
        axis.set(xscale="log", xticks=[10, 30, 100, 300], xlabel="processor time (s)", ylabel=f"cost under {name}")
        axis.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(IMAGE, dpi=150)
    print_table(["", "processor time (s)", *CONDITIONS], rows)


if __name__ == "__main__":
    main()
