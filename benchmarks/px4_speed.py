"""Time the start and the flight of three drones with PX4 in the loop. FFMPCC_PX4 must name a PX4 SITL build.

python benchmarks/px4_speed.py
"""

import time

import ffmpcc_agents

SCENARIO, FLIGHTS = "sine_triangle", 3


def main():
    for seed in range(FLIGHTS):
        before = time.perf_counter()
        flight = ffmpcc_agents.fly("ffmpcc", SCENARIO, simulator="px4", seed=seed)
        flying = flight.metrics["wall_time"]
        print(
            f"{flight.metrics['outcome']}: {flight.time[-1] / flying:.2f} times real time, and "
            f"{time.perf_counter() - before - flying:.1f} s to start and stop"
        )


if __name__ == "__main__":
    main()
