"""Compare the speed of the environments with that of Crazyflow and PyFlyt.

    python benchmarks/environment_speed.py

Each of the two is installed from PyPI into a virtual environment of its own, and runs its script in `peers/`.
"""

import subprocess
import venv
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import describe_machine, interleaved_medians, one_core, print_table, seconds

import ffmpcc_env
from ffmpcc_env.files.storage import cache_directory
from ffmpcc_env.vehicle.dynamics import substeps_of
from ffmpcc_env.world.physics.motion import move
from ffmpcc_env.world.world import World

WORLDS, CRAZYFLOW_SUBSTEPS = 1024, 10


def start_peer(requirement: str, script: str) -> Callable[[str], float]:
    """Install another simulator and start its script. Return a function that asks the script for one timing (s).

    The script is idle between requests.
    """
    folder = cache_directory() / "peers" / requirement.replace("==", "-")
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", requirement], check=True)
        (folder / "installed").touch()
    command = [folder / "bin/python", Path(__file__).parent / "peers" / script]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(what: str) -> float:
        print(what, file=process.stdin, flush=True)
        return next(float(line.split()[1]) for line in process.stdout if line.startswith("seconds"))

    return ask


def physics_step() -> float:
    """Return the seconds for one RK4 step of one drone, with motor lag and limits, under rotor commands."""
    world = World([ffmpcc_env.load_scenario("sine_triangle")] * WORLDS, "rotors")
    world.reset(seeds=range(WORLDS))
    controls = np.random.default_rng(0).uniform(2.9, 3.0, (WORLDS, 3, 4))
    arguments = (np.arange(WORLDS), world.period, world.flights, world.nominals, world.ranges, 0, controls)
    arguments += (np.empty((0, 0, 3)), world.bodies, world.drones, world.control_history)
    return seconds(lambda: [move(*arguments) for _ in range(100)]) / (
        100 * controls[..., 0].size * substeps_of(world.period)
    )


def vector_step(worlds: int = WORLDS, steps: int = 200) -> float:
    """Return the seconds for one flat vector step. The actions are random, so worlds keep ending and resetting."""
    env = ffmpcc_env.vector_env("sine_triangle", worlds, control="rates", flat=True)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, worlds, 3, 4)).astype(np.float32)

    def fly() -> None:
        for step in range(steps):
            env.step(actions[step % 8])

    return seconds(fly) / steps


def parallel_step(flat: bool) -> float:
    """Return the seconds for one step of the PettingZoo environment, with three hovering drones."""
    env = ffmpcc_env.parallel_env("sine_triangle", control="rates", flat=flat)
    env.reset(seed=0)
    hover = (
        np.zeros(4, np.float32)
        if flat
        else {"control": np.array([env.briefing.vehicle.weight, 0, 0, 0]), "plan": np.zeros((21, 3))}
    )

    def fly() -> None:
        for _ in range(2000):
            env.step(dict.fromkeys(env.agents, hover))

    return seconds(fly) / 2000


def main() -> None:
    with one_core():
        crazyflow, pyflyt = (
            start_peer("crazyflow==0.4.0", "crazyflow_steps.py"),
            start_peer("PyFlyt==0.29.0", "pyflyt_steps.py"),
        )
        time = interleaved_medians(
            {
                "their physics": lambda: crazyflow("rk4") / (WORLDS * 3 * CRAZYFLOW_SUBSTEPS),
                "physics": physics_step,
                "their vector": lambda: crazyflow("attitude"),
                "vector": vector_step,
                "their parallel": lambda: pyflyt("hover"),
                "dict": lambda: parallel_step(False),
                "flat": lambda: parallel_step(True),
            }
        )
    pairs = {
        "RK4 drone-steps, 1,024 worlds of 3, against Crazyflow's RK4": ("physics", "their physics"),
        "flat vector steps, 1,024 worlds of 3, against Crazyflow's 50 Hz step": ("vector", "their vector"),
        "PettingZoo steps, 3 drones, Dict with plans, against PyFlyt's hover": ("dict", "their parallel"),
        "the same, flat": ("flat", "their parallel"),
    }
    rows = [
        [what, f"{1 / time[ours]:,.0f}", f"{1 / time[other]:,.0f}", f"{time[other] / time[ours]:.1f}×"]
        for what, (ours, other) in pairs.items()
    ]
    print_table(["what", "ours (a second)", "against", "ratio"], rows, describe_machine())


if __name__ == "__main__":
    main()
