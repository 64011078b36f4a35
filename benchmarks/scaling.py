"""Measure how time and memory grow with worlds, resets, drones and path length, and time the command's start-up.

    python benchmarks/scaling.py

It needs `ffmpcc setup-acados`.
"""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from environment_speed import vector_step
from timing import (
    describe_machine,
    interleaved_medians,
    interleaved_rounds,
    median_ratio,
    one_core,
    print_table,
    seconds,
)

import ffmpcc_agents
import ffmpcc_env

RUN = [str(Path(sys.executable).with_name("ffmpcc")), "run", "line_triangle"]


def run_process(command: list[str], environment: dict[str, str] | None = None) -> tuple[str, float]:
    """Run a command in a new process, and return its output and its peak memory (MB)."""
    options: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True, "cwd": Path(__file__).parent}
    process = subprocess.Popen(command, env=os.environ | (environment or {}), **options)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return printed, usage.ru_maxrss / 1024


def run_python(code: str) -> tuple[str, float]:
    return run_process([sys.executable, "-c", code])


def step_time(drones: int, length: float, limit: int | None, threads: int) -> float:
    """Return the seconds for one step of FF-MPCC and the world, over the first 4 s of a grid's flight on a sine."""
    scenario = ffmpcc_env.Scenario(
        path={"type": "sine", "length": length, "amplitude": 10, "wavelength": 100},
        formation={"drones": drones, "keyframes": [{"shape": "grid", "spacing": 3}]},
        neighbours={"limit": limit},
    )
    env, policy = ffmpcc_env.parallel_env(scenario), ffmpcc_agents.make("ffmpcc", threads=threads)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)

    def fly(observations: Any) -> None:
        for _ in range(200):
            observations = env.step(policy.act(observations))[0]

    return seconds(lambda: fly(observations)) / 200


def main() -> None:
    """Print both tables. Child processes are measured first, as their peak memory starts at this process's size."""
    rows = []
    for worlds in (1024, 10240):
        _, memory = run_python(f"from environment_speed import vector_step; vector_step({worlds})")
        rows.append([f"flat vector step, {worlds:,} worlds", "", f"{memory:.0f}"])
    for resets in (100, 10_000):
        code = (
            f"import ffmpcc_env as f\nenv = f.vector_env(num_envs=8, flat=True)\nfor _ in range({resets}): env.reset()"
        )
        rows.append([f"{resets:,} resets of 8 worlds", "", f"{run_python(code)[1]:.0f}"])
    run = functools.partial(run_process, RUN)
    warm = interleaved_medians({"warm": lambda: seconds(run)})["warm"]
    rows.append(["ffmpcc run line_triangle, once it is compiled", f"{warm:.2f} s", f"{run()[1]:.0f}"])
    for solver in ("acados", "casadi"):
        run_process([*RUN, "--solver", solver])
        rows.append([f"the same on {solver}", "", f"{run_process([*RUN, '--solver', solver])[1]:.0f}"])
    with one_core():
        steps = {str(worlds): functools.partial(vector_step, worlds, 100) for worlds in (1024, 10240)}
        growth = median_ratio(interleaved_rounds(steps, 5), "10240", "1024") / 10
    caption = f"Among 10,240 worlds, one world's flat step takes {growth:.2f} times as long as among 1,024."
    print_table(["what", "time", "peak memory (MB)"], rows, caption)

    cases = {
        "8 drones, 6 neighbours, 1 core": (8, 200, 6, 1),
        "64 drones, 6 neighbours, 1 core": (64, 200, 6, 1),
        "8 drones, 6 neighbours, 1 core, a 10 km path": (8, 10_000, 6, 1),
        "32 drones, all neighbours, 2 cores": (32, 200, None, 2),
        "64 drones, 6 neighbours, 2 cores": (64, 200, 6, 2),
    }
    time = interleaved_medians({name: functools.partial(step_time, *case) for name, case in cases.items()}, rounds=3)
    first = next(iter(time.values())) / 8
    rows = [
        [name, f"{1e3 * time[name]:.2f}", f"{time[name] / case[0] / first:.2f}×", f"{0.02 / time[name]:.1f}×"]
        for name, case in cases.items()
    ]
    print_table(
        ["closed loop", "one step (ms)", "for each drone, over the first row", "faster than real time"],
        rows,
        describe_machine(),
    )


if __name__ == "__main__":
    main()
