"""Draw docs/images/learning.png: a test flight at four moments of the training in `examples/ppo.py`.

    python studies/learning_picture.py

It takes as long as that training. The test scenario is one of the paper's nine, which the training never flies.
"""

import copy
import itertools
import runpy
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import ffmpcc_agents
import ffmpcc_env

ROOT = Path(__file__).parents[1]
SCENARIO, STEPS, WORLDS = "sine_triangle_line_triangle", 28_000_000, 256
MOMENTS = (0, 0.06, 0.15)  # as fractions of the training. Its end is the fourth.
COLOURS = "#0072B2", "#E69F00", "#009E73"


def train_with_snapshots() -> list[tuple[float, torch.nn.Module]]:
    """Run the example's training, and return the seconds spent and a copy of the actor at each moment."""
    train = runpy.run_path(str(ROOT / "examples" / "ppo.py"))["train"]
    example, counter, snapshots = train.__globals__, itertools.count(), []
    collect, updates = example["collect"], STEPS // (example["ROLLOUT"] * example["REPEAT"] * WORLDS * 3)

    def collect_and_keep(worlds, actor, critic, noise):
        if next(counter) in [round(moment * updates) for moment in MOMENTS]:
            snapshots.append((time.process_time(), copy.deepcopy(actor)))
        return collect(worlds, actor, critic, noise)

    example["collect"] = collect_and_keep
    actor = train(STEPS, WORLDS, seed=0)
    snapshots.append((time.process_time(), actor))
    return [(clock - snapshots[0][0], each) for clock, each in snapshots]


def draw(snapshots: list[tuple[float, torch.nn.Module]]) -> Figure:
    """Draw each actor's flight from above, over the lanes."""
    scenario = ffmpcc_env.load_scenario(SCENARIO).replace(rules={"time_limit": 60})
    lanes = scenario.course.places(np.linspace(0, scenario.course.length, 800))
    figure = Figure((10, 2.1), layout="constrained")
    for axis, (seconds, actor) in zip(figure.subplots(1, len(snapshots)), snapshots, strict=True):
        flight = ffmpcc_agents.fly(ffmpcc_agents.from_flat(actor, flat="path", control="acceleration"), scenario)
        axis.plot(lanes[..., 0], lanes[..., 1], color="0.85", linewidth=0.8)
        for drone, colour in enumerate(COLOURS):
            axis.plot(*flight.state[:, drone, :2].T, color=colour, linewidth=1.3)
            axis.plot(*flight.state[-1, drone, :2], "o", color=colour, markersize=4)
        metrics = flight.metrics
        result = metrics["outcome"].replace("_", " ")
        if metrics["success"]:
            result = f"arrives in {metrics['completion_time']:.0f} s, SFTE {metrics['sfte']:.2f} m"
        trained = f"after {seconds:.0f} s of training" if seconds else "random weights"
        axis.set_title(f"{trained}\n{result}", fontsize=10)
        axis.set_aspect("equal")
        axis.set_axis_off()
    return figure


if __name__ == "__main__":
    torch.set_num_threads(1)
    draw(train_with_snapshots()).savefig(ROOT / "docs" / "images" / "learning.png", dpi=150)
