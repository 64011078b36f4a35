"""Measure the path error under an external force, with and without giving that force to `mpc_layer`.

    python studies/known_force.py

It prints a row for each profile of the force over time. The columns are `ideal`, `field` and `harsh` conditions, each
first without and then with the force given.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import ffmpcc_agents
import ffmpcc_env

SCENARIOS = ["line_triangle", "sine_triangle", "spiral_triangle"]
FORCE = np.array([0, 4.0, -3.0])  # N
PROFILES = {
    "constant": np.ones_like,
    "switched": lambda time: time % 2 >= 1,
    "sine": lambda time: np.sin(2 * np.pi * time),
}


def path_error(conditions: str, profile: Callable[[Any], Any], given: bool) -> float:
    """Return the mean distance from the lane (m), over one flight of each scenario."""

    def forces(truth: Any) -> Any:
        return np.broadcast_to(profile(truth.time)[:, None, None] * FORCE, truth.wind.shape)

    env, errors = ffmpcc_env.vector_env(SCENARIOS, conditions=conditions, forces=forces), {}
    layer, (observations, _) = ffmpcc_agents.mpc_layer(threads=1), env.reset(seed=0)
    layer.reset(env.briefings)
    while len(errors) < len(SCENARIOS):
        controls, plans = layer(observations, force=torch.tensor(forces(env.truth())) if given else None)
        observations, _, terminated, truncated, _ = env.step({"control": controls.numpy(), "plan": plans.numpy()})
        for world in np.flatnonzero(terminated | truncated):
            errors.setdefault(world, env.metrics(world)["path_error_mean"])
    return float(np.mean(list(errors.values())))


if __name__ == "__main__":
    for name, profile in PROFILES.items():
        cases = [(conditions, given) for conditions in ("ideal", "field", "harsh") for given in (False, True)]
        print(f"| {name} |", *(f"{path_error(conditions, profile, given):.3f} |" for conditions, given in cases))
