"""Time a vector environment whose scenarios change at every reset, and time `env.truth()`.

python benchmarks/scenario_change_speed.py
"""

import resource
from functools import partial

import numpy as np
from timing import describe_machine, interleaved_medians, one_core, print_table, seconds

import ffmpcc_env

WORLDS, POOL, STEPS = 256, 1000, 300


def step_timer(scenarios: object) -> partial[float]:
    """Return a function that times `STEPS` steps under random actions, with which a flight lasts about a second."""
    env = ffmpcc_env.vector_env(scenarios, WORLDS, control="rates", flat=True)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, WORLDS, 3, 4)).astype(np.float32)
    return partial(seconds, lambda: [env.step(actions[step % 8]) and None for step in range(STEPS)])


def random_line(rng: np.random.Generator) -> ffmpcc_env.Scenario:
    """Return a new scenario: a straight line of random length."""
    path = {"type": "line", "length": rng.uniform(5, 10)}
    return ffmpcc_env.Scenario(path=path, formation={"keyframes": [{"shape": "triangle", "size": 4}]})


def reset_timer(worlds: int, count: int = 100) -> partial[float]:
    """Return a function that times `count` resets, each of one world, to a newly drawn scenario."""
    env = ffmpcc_env.vector_env(random_line, worlds, flat=True)
    env.reset(seed=0)
    masks = np.eye(worlds, dtype=bool)[np.arange(count) % worlds]
    return partial(seconds, lambda: [env.reset(options={"reset_mask": mask}) and None for mask in masks])


def main() -> None:
    resets, memory = reset_timer(8, 1000), []
    for _ in range(10):
        resets()
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    pool = [ffmpcc_env.generate_scenario(seed, "medium", drones=3) for seed in range(POOL)]
    team = ffmpcc_env.parallel_env()
    team.reset(seed=0)
    with one_core():
        time = interleaved_medians(
            {
                "fixed": step_timer(pool[:WORLDS]),
                "one": step_timer(pool[0]),
                "pool": step_timer(pool),
                "few": reset_timer(8),
                "many": reset_timer(WORLDS),
                "truth": partial(seconds, lambda: [team.truth() and None for _ in range(10_000)]),
            }
        )
    rows = [
        [
            f"speed of {WORLDS} worlds drawing from {POOL:,}, over keeping theirs",
            f"{time['fixed'] / time['pool']:.2f}×",
        ],
        ["the same, over all flying one scenario", f"{time['one'] / time['pool']:.2f}×"],
        [
            f"one world's reset from a function, among 8 / {WORLDS}",
            f"{time['few'] * 10:.1f} / {time['many'] * 10:.1f} ms",
        ],
        ["peak memory after 1,000 / 10,000 such resets", f"{memory[0]:.0f} / {memory[-1]:.0f} MB"],
        ["`truth()` of one team", f"{time['truth'] * 100:.1f} µs"],
    ]
    print_table(["what", "figure"], rows, describe_machine())


if __name__ == "__main__":
    main()
