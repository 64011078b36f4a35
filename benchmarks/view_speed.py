"""Compare the speed of a vector step with `flat="path"` and with `flat=True`.

    python benchmarks/view_speed.py

Both get the same random thrusts and body rates, so they fly the same flights, which keep ending and resetting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import describe_machine, interleaved_medians, one_core, print_table, seconds

import ffmpcc_env

STEPS = 100


def timer(scenarios: Any, worlds: int, flat: bool | str) -> Callable[[], float]:
    """Return a function that measures the seconds for one step of these worlds."""
    env = ffmpcc_env.vector_env(scenarios, worlds, control="rates", flat=flat)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (STEPS, *env.action_space.shape))

    def fly() -> None:
        for each in actions:
            env.step(each)

    return lambda: seconds(fly) / STEPS


@one_core()
def main() -> None:
    cases = {
        "1,024 worlds of `sine_triangle`": ("sine_triangle", 1024),
        "1,024 worlds of `sine_triangle_line_triangle`": ("sine_triangle_line_triangle", 1024),
        "256 worlds that draw from `training_scenarios()`": (ffmpcc_env.training_scenarios(), 256),
        "256 worlds of `tower_cube`, with 8 drones": ("tower_cube", 256),
        "256 worlds of `forest`": ("forest", 256),
    }
    rows = []
    for name, case in cases.items():
        body, path = interleaved_medians({"body": timer(*case, True), "path": timer(*case, "path")}, 9).values()
        rows.append([name, f"{1 / body:,.0f}", f"{1 / path:,.0f}", f"{body / path:.2f}×"])
    print_table(["what", "`flat=True` (steps a second)", '`flat="path"`', "ratio"], rows, describe_machine())


if __name__ == "__main__":
    main()
