"""Measure how much of the `harsh` aerodynamics a linear drag cannot explain, beside the same figure for real flights.

    python studies/calibrate_harsh.py

FF-MPCC flies the paper's nine scenarios under `paper` conditions plus the aerodynamics, in still air as the real
flights were. Gravity and the rotors' thrust in still air are subtracted from the acceleration. On each body axis, a
drag that is linear in the velocity is fitted to the rest by least squares. How well the team flies plays no part.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.policy.batch import observe_batch, step_with
from ffmpcc_env.core.schema import ATTITUDE, GRAVITY, VELOCITY
from ffmpcc_env.files.tables import Table
from ffmpcc_env.scenario.conditions import PRESETS
from ffmpcc_env.world.world import World

SEEDS = range(100, 104)
REAL_DRAG, REAL_RESIDUAL = (0.32, 0.35, 0.66), (0.69, 0.55, 1.17)  # 1/s and m/s², on 175 s of the NeuroBEM flights
VEHICLE = ffmpcc_env.Vehicle()


def samples(aerodynamics: dict[str, Any], seeds: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the velocity (m/s) and the unexplained acceleration (m/s²) in the body frame, for each drone and step."""
    scenarios = [ffmpcc_env.load_scenario(name, {"aerodynamics": aerodynamics}) for name in PAPER_SCENARIOS]
    world, policy = World(scenarios * len(seeds), "rotors"), ffmpcc_agents.make("ffmpcc")
    world.reset(seeds=[seed for seed in seeds for _ in scenarios])
    policy.reset(world.briefings)
    steps = []
    while (flying := world.flying).any():
        before, seen = world.drones[flying], observe_batch(world)
        step_with(world, seen, *policy.decide(seen))
        steps.append([before.ravel(), world.drones[flying].ravel()])
    ends = np.concatenate(steps, axis=1)
    turns = [Rotation.from_quat(np.roll(end["state"][:, ATTITUDE], -1, axis=1)) for end in ends]
    velocities = ends["state"][..., VELOCITY]
    acceleration = (velocities[1] - velocities[0]) / world.period + [0, 0, GRAVITY]
    for turn, end in zip(turns, ends, strict=True):
        acceleration -= turn.apply([0, 0, 1]) * end["thrusts"].sum(axis=1, keepdims=True) / (2 * VEHICLE.mass)
    to_body = (turns[0] * Rotation.from_rotvec((turns[0].inv() * turns[1]).as_rotvec() / 2)).inv()
    return to_body.apply(velocities.mean(axis=0)), to_body.apply(acceleration)


def fit(aerodynamics: dict[str, Any], seeds: Sequence[int] = SEEDS) -> tuple[np.ndarray, np.ndarray]:
    """Return the best linear drag (1/s) and the RMS of its residual (m/s²), on each body axis."""
    velocity, acceleration = samples(aerodynamics, seeds)
    drag = -(velocity * acceleration).sum(axis=0) / (velocity**2).sum(axis=0)
    return drag, np.sqrt(((acceleration + drag * velocity) ** 2).mean(axis=0))


def main() -> None:
    harsh = PRESETS["harsh"]["aerodynamics"]
    results = {
        "real flights": (REAL_DRAG, REAL_RESIDUAL),
        "linear drag": fit({}),
        "harsh, without buffeting": fit(harsh | {"buffeting": (0, 0, 0)}),
        "harsh": fit(harsh),
    }
    rows = [[name, *(", ".join(f"{x:.3f}" for x in part) for part in parts)] for name, parts in results.items()]
    nominal = ", ".join(f"{each / VEHICLE.mass:.3f}" for each in VEHICLE.drag)
    print(
        Table(
            ["", "best linear drag (1/s)", "unexplained (m/s², RMS)"], rows, f"The vehicle's own drag is {nominal} /s."
        ).markdown()
    )


if __name__ == "__main__":
    main()
