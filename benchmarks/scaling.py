"""How time and memory grow with worlds, resets, drones and the length of the path; and the command's start-up."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from measuring import machine, medians, one_core, seconds, show

import ffmpcc_agents
import ffmpcc_env

RUN = [str(Path(sys.executable).with_name("ffmpcc")), "run", "line_triangle"]


def child(command: list[str], environment: dict[str, str] | None = None) -> tuple[str, float]:
    """What a fresh process prints, and its peak memory in MB."""
    options: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True, "cwd": Path(__file__).parent}
    process = subprocess.Popen(command, env=os.environ | (environment or {}), **options)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return printed, usage.ru_maxrss / 1024


def in_python(code: str) -> tuple[str, float]:
    return child([sys.executable, "-c", code])


def step_time(drones: int, length: float, limit: int | None, threads: int) -> float:
    """Seconds for one step of FF-MPCC and the world, over the first 4 s of a grid's flight along a sine."""
    scenario = ffmpcc_env.Scenario(
        path={"type": "sine", "length": length, "amplitude": 10, "wavelength": 100},
        formation={"drones": drones, "keyframes": [{"shape": "grid", "spacing": 3}]},
        neighbours={"limit": limit},
    )
    env, policy = ffmpcc_env.parallel_env(scenario), ffmpcc_agents.make("ffmpcc", threads=threads)
    seen, _ = env.reset(seed=0)
    policy.reset(env.briefing)

    def fly(seen: Any) -> None:
        for _ in range(200):
            seen = env.step(policy.act(seen))[0]

    return seconds(lambda: fly(seen)) / 200


def main() -> None:
    """Children come first: a child's peak memory counts from its parent's size."""
    rows = []
    for worlds in (1024, 10240):
        with one_core():
            printed, memory = in_python(f"from environment_speed import vector_step as f; f(8); print(f({worlds}))")
        rows.append(
            [f"flat vector step, {worlds:,} worlds", f"{1e6 * float(printed) / worlds:.2f} µs a world", f"{memory:.0f}"]
        )
    for resets in (100, 10_000):
        code = (
            f"import ffmpcc_env as f\nenv = f.vector_env(num_envs=8, flat=True)\nfor _ in range({resets}): env.reset()"
        )
        rows.append([f"{resets:,} resets of 8 worlds", "", f"{in_python(code)[1]:.0f}"])
    run = functools.partial(child, RUN)
    warm = medians({"warm": lambda: seconds(run)})["warm"]
    rows.append(["ffmpcc run line_triangle, once it is compiled", f"{warm:.2f} s", f"{run()[1]:.0f}"])
    for solver in ("acados", "casadi"):
        child([*RUN, "--solver", solver])
        rows.append([f"the same on {solver}", "", f"{child([*RUN, '--solver', solver])[1]:.0f}"])
    show(["what", "time", "peak memory (MB)"], rows)

    cases = {
        "8 drones, 6 neighbours, 1 core": (8, 200, 6, 1),
        "64 drones, 6 neighbours, 1 core": (64, 200, 6, 1),
        "8 drones, 6 neighbours, 1 core, a 10 km path": (8, 10_000, 6, 1),
        "32 drones, all neighbours, 2 cores": (32, 200, None, 2),
        "64 drones, 6 neighbours, 2 cores": (64, 200, 6, 2),
    }
    time = medians({name: functools.partial(step_time, *case) for name, case in cases.items()}, rounds=3)
    first = next(iter(time.values())) / 8
    rows = [
        [name, f"{1e3 * time[name]:.2f}", f"{time[name] / case[0] / first:.2f}×", f"{0.02 / time[name]:.1f}×"]
        for name, case in cases.items()
    ]
    show(
        ["closed loop", "one step (ms)", "for each drone, over the first row", "faster than real time"], rows, machine()
    )


if __name__ == "__main__":
    main()
