"""Fly FF-MPCC with its default gains on 1,000 hard generated scenarios of 2 to 12 drones, under `harsh` conditions.

    python studies/generated_harsh.py

Each is flown in `rotors` and in `rates` control. Nothing was tuned on these seeds.
"""

import numpy as np

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env.files.tables import Table

SEEDS = range(1000, 2000)


def main() -> None:
    scenarios, rows = [ffmpcc_env.generate_scenario(seed, "hard").replace(conditions="harsh") for seed in SEEDS], []
    for control in ("rotors", "rates"):
        flights = fly_many(ffmpcc_agents.make("ffmpcc"), scenarios, SEEDS, control)
        arrived = [each for each in flights if each["success"]]
        time, sfte = (np.mean([each[name] for each in arrived]) for name in ("completion_time", "sfte"))
        closest = min(each["min_separation"] for each in flights)
        rows.append([control, f"{len(arrived)}/{len(flights)}", f"{time:.2f}", f"{sfte:.3f}", f"{closest:.2f}"])
    print(Table(["control", "arrived", "time (s)", "SFTE (m)", "least separation (m)"], rows).markdown())


if __name__ == "__main__":
    main()
