"""Compare the speed of the simd solver, alone and in closed loop, with the solve time that acados reports.

    python benchmarks/solver_speed.py

It needs `ffmpcc setup-acados`.
"""

import functools
from typing import Any

import numpy as np
from timing import describe_machine, interleaved_medians, one_core, print_table, seconds

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.solvers.interface import Batch, Result, Solver

WORLDS, STEPS = 64, 300


class RecordingSolver:
    """A solver that passes each batch on to another solver, and keeps a copy of every fifth."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.calls = solver, 0
        self.batches: list[Batch] = []

    def solve(self, batch: Batch) -> Result:
        self.calls += 1
        if self.calls % 5 == 0 and len(batch.states) == 3 * WORLDS:
            self.batches.append(Batch(*(array.copy() for array in batch)))
        return self.solver.solve(batch)


def closed_loop(policy: Any) -> float:
    """Return the seconds for each drone and step, on the paper's nine scenarios, resets included."""
    env = ffmpcc_env.vector_env(PAPER_SCENARIOS, WORLDS)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefings)

    def fly() -> None:
        seen = observations
        for _ in range(STEPS):
            seen = env.step(policy.act(seen))[0]

    return seconds(fly) / (STEPS * WORLDS * 3)


def solve_time(name: str, batches: list[Batch]) -> float:
    """Return the seconds for each problem: by its own clock for acados, and the whole call from Python for simd."""
    solver, total = ffmpcc_agents.make("ffmpcc", solver=name)._ready_solver(), 0.0
    for batch in batches:
        copy = Batch(*(array.copy() for array in batch))
        total += solver.solve(copy).seconds if name == "acados" else seconds(functools.partial(solver.solve, copy))
    return total / sum(len(batch.states) for batch in batches)


def single_loop(solver: str) -> tuple[float, float]:
    """Fly one team in the PettingZoo loop, and return the seconds for one step and for its three solves."""
    env, policy = ffmpcc_env.parallel_env("sine_triangle"), ffmpcc_agents.make("ffmpcc", solver=solver)
    seen, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    seen, solves = env.step(policy.act(seen))[0], []

    def fly(seen: Any) -> None:
        while env.agents:
            seen = env.step(policy.act(seen))[0]
            solves.append(policy._seconds.sum())

    return seconds(lambda: fly(seen)) / len(solves), float(np.mean(solves))


def main() -> None:
    policy = ffmpcc_agents.make("ffmpcc", threads=1)
    policy._solver = recorder = RecordingSolver(policy._ready_solver())
    closed_loop(policy)
    batches = recorder.batches[::2]
    teams = [Batch(*(array[first : first + 3] for array in batch)) for batch in batches for first in range(0, 54, 3)]

    def pinned(measure: Any, *arguments: Any) -> Any:
        return one_core()(functools.partial(measure, *arguments))

    measures = {
        f"{name} {size}": pinned(solve_time, name, each)
        for size, each in (("batch", batches), ("team", teams))
        for name in ("acados", "simd")
    }
    measures["loop"] = pinned(closed_loop, ffmpcc_agents.make("ffmpcc", threads=1))
    measures["loop on 2"] = functools.partial(closed_loop, ffmpcc_agents.make("ffmpcc", threads=2))
    time = interleaved_medians(measures, rounds=3)
    pairs = {
        "solves, batch of 192, against acados": ("simd batch", "acados batch"),
        "solves, one team of 3, against acados": ("simd team", "acados team"),
        "closed loop, 64 worlds, against acados' bare solves": ("loop", "acados batch"),
        "the same on 2 cores, against 1 core": ("loop on 2", "loop"),
    }
    rows = [
        [what, f"{1e6 * time[ours]:.0f}", f"{1e6 * time[other]:.0f}", f"{time[other] / time[ours]:.2f}×"]
        for what, (ours, other) in pairs.items()
    ]
    print_table(["what", "ours (µs a drone)", "against (µs)", "ratio"], rows)

    with one_core():
        loops = {solver: single_loop(solver) for solver in ("simd", "acados", "casadi")}
    rows = [
        [name, f"{1e3 * step:.2f}", f"{step / solves:.2f}×", f"{0.02 / step:.1f}×"]
        for name, (step, solves) in loops.items()
    ]
    print_table(
        ["solver", "one step of 3 drones (ms)", "over its three solves", "faster than real time"],
        rows,
        describe_machine(),
    )


if __name__ == "__main__":
    main()
