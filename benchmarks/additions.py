"""What each addition to the paper's controller buys: FF-MPCC with one switched off, where it is meant to matter."""

import numpy as np
from measuring import show

import ffmpcc_agents
from ffmpcc_agents.benchmark.planning import PAPER_SCENARIOS
from ffmpcc_agents.flight import fly_many
from ffmpcc_env import generate_scenario, load_scenario
from ffmpcc_env.tables import number

TIME_LIMIT = 40  # seconds: over twice what any of these flights needs

NONE = {
    "estimator": False,
    "discount_stale": False,
    "team_progress": False,
    "team_pace": False,
    "formation_fade": 0,
    "least_thrust": 0,
    "clearance": 0,
    "heading": "front",
}
# The scenarios, the conditions, the seeds for each scenario, and what is switched off.
STUDIES = {
    "the nine, paper": (
        PAPER_SCENARIOS,
        "paper",
        3,
        [{"heading": "front"}, {"formation_fade": 0}, {"clearance": 0}, NONE],
    ),
    "the nine, field": (PAPER_SCENARIOS, "field", 3, [{"estimator": False}, {"team_progress": False}]),
    "20 hard generated": (
        [generate_scenario(seed, "hard", 4) for seed in range(20)],
        "paper",
        1,
        [{"team_progress": False}, {"least_thrust": 0}],
    ),
    "sine_blackout": (["sine_blackout"], "paper", 20, [{"discount_stale": False}]),
    "sine_slow_member": (["sine_slow_member"], "paper", 20, [{"gains": {"formation": 0}}]),
    "swap": (["swap"], "paper", 20, [{"clearance": 0}]),
    "circle_swarm": (["circle_swarm"], "paper", 1, [{"team_pace": False}]),
}


def main() -> None:
    rows = []
    for study, (names, conditions, seeds, changes) in STUDIES.items():
        scenarios = [load_scenario(name, conditions).replace(rules={"time_limit": TIME_LIMIT}) for name in names]
        for options in ({}, *changes):
            flights = fly_many(
                ffmpcc_agents.make("ffmpcc", **options), scenarios * seeds, np.repeat(range(seeds), len(names))
            )
            arrived = [each for each in flights if each["success"]]
            means = [
                number(np.mean([each[name] for each in arrived]) if arrived else None, digits)
                for name, digits in (("completion_time", 2), ("sfte", 3), ("mapde", 3))
            ]
            label = (
                "all off"
                if options is NONE
                else ", ".join(f"{name}={value}" for name, value in options.items()) or "default"
            )
            rows.append(
                [
                    study,
                    label,
                    f"{len(arrived)}/{len(flights)}",
                    *means,
                    number(min(each["min_separation"] for each in flights), 2),
                ]
            )
    show(["flights", "options", "arrived", "time (s)", "SFTE (m)", "MAPDE (m)", "least separation (m)"], rows)


if __name__ == "__main__":
    main()
