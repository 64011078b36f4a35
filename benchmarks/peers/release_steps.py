"""The workloads that `against_release.py` times. This script must run on every release of ffmpcc.

For each line of input, which names a workload, it prints the seconds taken and the peak memory so far (MB).
"""

import functools
import inspect
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ffmpcc_agents
import ffmpcc_env

SHAPES = ("triangle", "triangle_line", "triangle_line_triangle")
PAPER_SCENARIOS = [f"{path}_{shapes}" for path in ("line", "spiral", "sine") for shapes in SHAPES]
Work = Callable[[], object]


def vector_steps(worlds: int = 1024, threads: int = 1) -> Work:
    """Return 80 flat vector steps under random actions, with which worlds keep ending and resetting."""
    has_threads = "threads" in inspect.signature(ffmpcc_env.vector_env).parameters  # the first release has none
    options = {"threads": threads} if has_threads else {}
    env = ffmpcc_env.vector_env("sine_triangle", worlds, control="rates", flat=True, **options)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, worlds, 3, 4)).astype(np.float32)
    return lambda: [env.step(actions[step % 8]) and None for step in range(80)]


def closed_loop(policy: Any, worlds: int = 64, steps: int = 30, **options: str) -> Work:
    """Return some steps of a policy on the paper's nine scenarios. Each call flies on from the last one."""
    env = ffmpcc_env.vector_env(PAPER_SCENARIOS, worlds, **options)
    latest = [env.reset(seed=0)[0]]
    policy.reset(env.briefings)

    def fly() -> None:
        for _ in range(steps):
            latest[0] = env.step(policy.act(latest[0]))[0]

    return fly


def one_team() -> Work:
    """Return a flight of 600 steps of FF-MPCC in the PettingZoo environment."""
    env, policy = ffmpcc_env.parallel_env("sine_triangle"), ffmpcc_agents.make("ffmpcc", threads=1)

    def fly() -> None:
        observations = env.reset(seed=0)[0]
        policy.reset(env.briefing)
        for _ in range(600):
            observations = env.step(policy.act(observations))[0]

    return fly


def solves() -> Work:
    """Return the solves of every 30th batch of problems from 6 s of the closed loop.

    The solver is not public, so this uses private attributes of the policy.
    """
    policy, batches = ffmpcc_agents.make("ffmpcc", threads=1), []
    solver = policy._ready_solver()

    class RecordingSolver:
        calls = 0

        def solve(self, batch: Any) -> Any:
            self.calls += len(batch.states) == 192
            if self.calls % 30 == 0 and len(batch.states) == 192:
                batches.append(batch._make(array.copy() for array in batch))
            return solver.solve(batch)

    policy._solver = RecordingSolver()
    closed_loop(policy, steps=300)()
    return lambda: [
        solver.solve(each._replace(states=each.states.copy(), inputs=each.inputs.copy())) for each in batches
    ]


def geometric() -> Work:
    policy = ffmpcc_agents.make("geometric")
    return closed_loop(policy, control=policy.control_modes[0])


def ffmpcc(threads: int, **sizes: int) -> Work:
    return closed_loop(ffmpcc_agents.make("ffmpcc", threads=threads), **sizes)


WORKLOADS = {
    "solves": solves,
    "loop": functools.partial(ffmpcc, 1),
    "loop on 2": functools.partial(ffmpcc, 2),
    "team": one_team,
    "vector": vector_steps,
    "vector on 2": functools.partial(vector_steps, threads=2),
    "geometric": geometric,
    "many worlds": functools.partial(vector_steps, 10_240),
    "many loops": functools.partial(ffmpcc, 1, worlds=1024, steps=2),
}

if __name__ == "__main__":
    prepared = functools.cache(lambda name: WORKLOADS[name]())
    for line in sys.stdin:
        work, start = prepared(line.strip()), time.perf_counter()
        work()
        print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, flush=True)
