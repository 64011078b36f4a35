"""This checkout's speed beside that of another commit: `python benchmarks/against_release.py [COMMIT]`.

Each side runs in a process of its own, with public names alone, and the two take turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import ffmpcc_agents
import ffmpcc_env

FOLDERS = {"ffmpcc_env": "ffmpcc_env", "agents": "ffmpcc_agents", "scenarios": "ffmpcc_scenarios"}
ROOT = Path(__file__).parents[1]


def vector_steps() -> Callable[[], object]:
    env = ffmpcc_env.vector_env("sine_triangle", 1024, control="rates", flat=True)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, 1024, 3, 4)).astype(np.float32)
    return lambda: [env.step(actions[step % 8]) and None for step in range(80)]


def parallel_steps(flat: bool) -> Callable[[], object]:
    env = ffmpcc_env.parallel_env("sine_triangle", control="rates", flat=flat)
    hover = np.zeros(4, np.float32) if flat else {"control": np.array([11.772, 0, 0, 0]), "plan": np.zeros((21, 3))}
    return lambda: [env.reset(seed=0), *(env.step(dict.fromkeys(env.agents, hover)) and None for _ in range(2000))]


def closed_loop(worlds: int | None, steps: int) -> Callable[[], object]:
    env = ffmpcc_env.vector_env("sine_triangle", worlds) if worlds else ffmpcc_env.parallel_env("sine_triangle")
    policy = ffmpcc_agents.make("ffmpcc", threads=1)

    def fly() -> None:
        observations = env.reset(seed=0)[0]
        policy.reset(env.briefings if worlds else env.briefing)
        for _ in range(steps):
            observations = env.step(policy.act(observations))[0]

    return fly


WORK = {
    "flat vector step, 1,024 worlds": vector_steps,
    "PettingZoo step, Dict": partial(parallel_steps, False),
    "PettingZoo step, flat": partial(parallel_steps, True),
    "FF-MPCC, one team": partial(closed_loop, None, 400),
    "FF-MPCC, 64 worlds": partial(closed_loop, 64, 25),
}


def serve() -> None:
    """Answer each name with the processor time that its work takes."""
    work = {name: make() for name, make in WORK.items()}
    for line in sys.stdin:
        start = time.process_time()
        work[line.strip()]()
        print(time.process_time() - start, flush=True)


def ask(side: subprocess.Popen[str], name: str) -> float:
    print(name, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def main(commit: str) -> None:
    from measuring import machine, medians, one_core, show

    with tempfile.TemporaryDirectory() as folder, one_core():
        archive = subprocess.run(["git", "archive", commit, *FOLDERS], cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for name, package in FOLDERS.items():
            Path(folder, name).rename(Path(folder, package))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        start = partial(subprocess.Popen, [sys.executable, "-P", __file__, "--serve"], **pipes)
        with start() as ours, start(env=os.environ | {"PYTHONPATH": folder}) as theirs:
            rows = []
            for name in WORK:
                taken = medians({"ours": partial(ask, ours, name), "theirs": partial(ask, theirs, name)}, rounds=9)
                rows.append([name, f"{taken['theirs'] / taken['ours']:.2f}×"])
    show(["what", f"speed over {commit}"], rows, machine())


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(sys.argv[1] if sys.argv[1:] else "2ef15da")
