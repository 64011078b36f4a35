"""What it costs a vector environment to change its scenarios, and what the truth costs."""

import resource
from functools import partial

import numpy as np
from measuring import machine, medians, one_core, seconds, show

import ffmpcc_env

WORLDS, POOL, STEPS = 256, 1000, 300


def stepping(scenarios: object) -> partial[float]:
    """Random actions, under which a flight lasts about a second."""
    env = ffmpcc_env.vector_env(scenarios, WORLDS, control="rates", flat=True)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, WORLDS, 3, 4)).astype(np.float32)
    return partial(seconds, lambda: [env.step(actions[step % 8]) and None for step in range(STEPS)])


def draw(rng: np.random.Generator) -> ffmpcc_env.Scenario:
    path = {"type": "line", "length": rng.uniform(5, 10)}
    return ffmpcc_env.Scenario(path=path, formation={"keyframes": [{"shape": "triangle", "size": 4}]})


def resetting(worlds: int, count: int = 100) -> partial[float]:
    """One world at a time."""
    env = ffmpcc_env.vector_env(draw, worlds, flat=True)
    env.reset(seed=0)
    masks = np.eye(worlds, dtype=bool)[np.arange(count) % worlds]
    return partial(seconds, lambda: [env.reset(options={"reset_mask": mask}) and None for mask in masks])


def main() -> None:
    resets, memory = resetting(8, 1000), []
    for _ in range(10):
        resets()
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    pool = [ffmpcc_env.generate_scenario(seed, "medium", drones=3) for seed in range(POOL)]
    team = ffmpcc_env.parallel_env()
    team.reset(seed=0)
    with one_core():
        time = medians(
            {
                "fixed": stepping(pool[:WORLDS]),
                "one": stepping(pool[0]),
                "pool": stepping(pool),
                "few": resetting(8),
                "many": resetting(WORLDS),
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
    show(["what", "figure"], rows, machine())


if __name__ == "__main__":
    main()
