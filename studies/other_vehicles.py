"""FF-MPCC with its defaults on named and random vehicles: hard generated courses for 3 to 8 drones, under `harsh`.

    python studies/other_vehicles.py FOLDER [--vehicles hummingbird random] [--first 3000] [--flights 1000]

Each finished batch is appended to a file in FOLDER, and a second run goes on from there. Use a new folder after a
change to the controller. Nothing was tuned on the default seeds; develop on seeds from 50,000.
"""

import argparse
import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env import Scenario, Vehicle
from ffmpcc_env.files.tables import Table

VEHICLES = ("paper", "x500", "hummingbird", "random")
CONTROLS = ("rotors", "rates")
TEAMS = range(3, 9)
BATCH = 84  # flights between two checkpoints


def random_vehicle(seed: int) -> Vehicle:
    """Draw a vehicle. Its usual inertia and drag are the default vehicle's, scaled to its mass and arm length."""
    rng, usual = np.random.default_rng(seed), Vehicle()

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    mass, arm_length, thrust_to_weight = log_uniform(0.5, 3.0), rng.uniform(0.15, 0.25), log_uniform(1.8, 12.0)
    heavier, longer = mass / usual.mass, arm_length / usual.arm_length
    thrust = thrust_to_weight * heavier * usual.weight
    return Vehicle(
        mass=mass,
        arm_length=arm_length,
        span=longer * usual.span,
        inertia=tuple(rng.uniform(1.0, 4.0) * heavier * longer**2 * np.array(usual.inertia)),
        drag=tuple(log_uniform(0.5, 2.0) * heavier * np.array(usual.drag)),
        torque_coefficient=rng.uniform(0.01, 0.025),
        motor_time_constant=rng.uniform(0.01, 0.07),
        min_rotor_thrust=heavier * usual.min_rotor_thrust,
        max_rotor_thrust=thrust / 4,
        max_collective_thrust=thrust,
    )


def scenario_of(vehicle: str, seed: int) -> Scenario:
    """Return the scenario of one flight. Consecutive seeds go through the team sizes."""
    course = ffmpcc_env.generate_scenario(seed, "hard", TEAMS[seed % len(TEAMS)])
    return course.replace(conditions="harsh", vehicle=random_vehicle(seed) if vehicle == "random" else vehicle)


def control_of(seed: int) -> str:
    """Return the control mode of one flight. Each team size flies both in turn."""
    return CONTROLS[(seed + seed // len(TEAMS)) % len(CONTROLS)]


def measure(policy: str, vehicle: str, control: str, seeds: Sequence[int], folder: Path) -> list[dict[str, Any]]:
    """Return the metrics of each seed's flight, and fly only those that `folder` does not hold yet."""
    checkpoint = folder / f"{policy}-{vehicle}-{control}.jsonl"
    lines = checkpoint.read_text().splitlines() if checkpoint.exists() else []
    flown = {each["seed"]: each for each in map(json.loads, lines)}
    missing = sorted(set(seeds) - set(flown), key=lambda seed: (seed % len(TEAMS), seed))
    pilot = ffmpcc_agents.make(policy, threads=1)
    for first in range(0, len(missing), BATCH):
        batch = missing[first : first + BATCH]
        flights = fly_many(pilot, [scenario_of(vehicle, seed) for seed in batch], batch, control)
        flown |= {seed: {"seed": seed, **metrics} for seed, metrics in zip(batch, flights, strict=True)}
        with checkpoint.open("a") as file:
            file.write("".join(json.dumps(flown[seed]) + "\n" for seed in batch))
    return [flown[seed] for seed in seeds]


def summary(flights: Sequence[dict[str, Any]]) -> list[str]:
    """Return the cells of one row. The time, the SFTE and the path error are those of the flights that arrived."""
    arrived = [each for each in flights if each["success"]]
    time, sfte = (np.mean([each[name] for each in arrived]) for name in ("completion_time", "sfte"))
    farthest = max((each["path_error_max"] for each in arrived), default=math.nan)
    failures = Counter(each["outcome"] for each in flights if not each["success"])
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in failures.items())
    return [f"{len(arrived)}/{len(flights)}", f"{time:.2f}", f"{sfte:.3f}", f"{farthest:.2f}", outcomes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where the checkpoints are kept")
    parser.add_argument("--policy", default="ffmpcc", help="the name of an MPC policy")
    parser.add_argument("--vehicles", nargs="+", default=VEHICLES, help='names of vehicles, or "random"')
    parser.add_argument("--first", type=int, default=3000, help="the first seed")
    parser.add_argument("--flights", type=int, default=1000, help="for each vehicle, half in each control mode")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for vehicle in given.vehicles:
        for control in CONTROLS:
            seeds = [seed for seed in range(given.first, given.first + given.flights) if control_of(seed) == control]
            rows.append([vehicle, control, *summary(measure(given.policy, vehicle, control, seeds, given.folder))])
    print(
        Table(
            ["vehicle", "control", "arrived", "time (s)", "SFTE (m)", "greatest path error (m)", "failures"], rows
        ).markdown()
    )


if __name__ == "__main__":
    main()
