"""Fly FF-MPCC at other control rates and horizons, and beside teammates that send no plan.

    python studies/rates_and_teams.py

The flights are the paper's nine scenarios under `paper` conditions.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_env.files.tables import Table

RATES = [  # the control rate, the stages, the stage time and the control mode
    *((rate, 20, 0.05, "rotors") for rate in (50, 10, 25, 100, 200)),
    *((50, stages, time, "rotors") for stages, time in ((15, 0.05), (40, 0.05), (30, 0.04))),
    *((10, stages, time, "rates") for stages, time in ((20, 0.05), (10, 0.1))),
]


def summary(flights: Sequence[Any]) -> list[str]:
    """Return the cells of one row: the arrivals, and the mean time and SFTE of the flights that arrived."""
    arrived = [each for each in flights if each["success"]]
    time, error = (np.mean([each[name] for each in arrived] or [np.nan]) for name in ("completion_time", "sfte"))
    return [f"{len(arrived)}/{len(flights)}", f"{time:.2f}", f"{error:.3f}"]


def fly_at_rate(rate: int, stages: int, stage_time: float, control: str) -> list[Any]:
    """Return the metrics of the nine scenarios at seeds 0 to 2, for one control rate and horizon."""
    env = ffmpcc_env.vector_env(PAPER_SCENARIOS, 27, control_rate=rate, control=control)
    policy, flights = ffmpcc_agents.make("ffmpcc", stages=stages, stage_time=stage_time), {}
    observations = env.reset(seed=[world // 9 for world in range(27)])[0]
    policy.reset(env.briefings)
    while len(flights) < 27:
        observations, _, terminated, truncated, _ = env.step(policy.act(observations))
        flights = {world: env.metrics(world) for world in np.flatnonzero(terminated | truncated).tolist()} | flights
    return list(flights.values())


def fly_mixed_team(silent: Sequence[int] = (), teammate: str | None = None) -> list[Any]:
    """Return the metrics of the nine scenarios at seed 0, for a team in which some drones send no plan.

    The `silent` drones leave the plan out of their actions. `teammate` names another policy, which flies drone_1.
    """
    flights = []
    for scenario in PAPER_SCENARIOS:
        env = ffmpcc_env.parallel_env(scenario, control="rates" if teammate else "rotors")
        policies = [ffmpcc_agents.make(name) for name in ("ffmpcc", teammate) if name]
        observations = env.reset(seed=0)[0]
        for policy in policies:
            policy.reset(env.briefing)
        while env.agents:
            actions = policies[1].act({"drone_1": observations.pop("drone_1")}) if teammate else {}
            actions |= policies[0].act(observations)
            for drone in silent:
                del actions[f"drone_{drone}"]["plan"]
            observations = env.step(actions)[0]
        flights.append(env.metrics())
    return flights


def main() -> None:
    figures = ["arrived", "time (s)", "SFTE (m)"]
    rows = [[f"{each[0]}", f"{each[1]} × {each[2]}", each[3], *summary(fly_at_rate(*each))] for each in RATES]
    print(Table(["control rate (Hz)", "stages × stage_time (s)", "control", *figures], rows).markdown())
    teams = {
        "all plans sent": fly_mixed_team(),
        "one drone's plan left out, each in turn": [flight for drone in range(3) for flight in fly_mixed_team([drone])],
        "those of drone_0 and drone_1": fly_mixed_team([0, 1]),
        "all three": fly_mixed_team([0, 1, 2]),
        **{
            f"{name} as drone_1, in rates control": fly_mixed_team(teammate=name)
            for name in ("neural", "ppo", "geometric")
        },
    }
    print(Table(["beside ffmpcc", *figures], [[name, *summary(flights)] for name, flights in teams.items()]).markdown())


if __name__ == "__main__":
    main()
