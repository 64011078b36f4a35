"""Fly FF-MPCC with its default gains on 500 generated scenarios of 2 to 12 drones, a third of each difficulty.

    python studies/generated_paper.py [FIRST_SEED [COUNT]]

The conditions are `paper`. Seeds below 10,000 are kept for testing: no tuning or training uses them. While you develop
a change, give a higher first seed.
"""

import sys
from collections import Counter

import numpy as np

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env.files.tables import Table

DIFFICULTIES = ("easy", "medium", "hard")


def main(first: int = 0, count: int = 500) -> None:
    seeds = range(first, first + count)
    scenarios = [ffmpcc_env.generate_scenario(seed, DIFFICULTIES[seed % 3]) for seed in seeds]
    flights = dict(
        zip((each.name for each in scenarios), fly_many(ffmpcc_agents.make("ffmpcc"), scenarios, seeds), strict=True)
    )
    rows = []
    for difficulty in DIFFICULTIES:
        some = [metrics for name, metrics in flights.items() if name.startswith(difficulty)]
        outcomes = ", ".join(
            f"{count} {outcome}" for outcome, count in Counter(each["outcome"] for each in some).items()
        )
        errors = [f"{np.mean([each[name] for each in some if each['success']]):.3f}" for name in ("sfte", "mapde")]
        rows.append([difficulty, outcomes, *errors, f"{min(each['min_separation'] for each in some):.2f}"])
    failed = ", ".join(name for name, metrics in flights.items() if not metrics["success"]) or "none"
    print(
        Table(
            ["difficulty", "outcomes", "SFTE (m)", "MAPDE (m)", "least separation (m)"], rows, f"Failed: {failed}."
        ).markdown()
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
