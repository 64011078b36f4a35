"""Measure how much obstacles slow the environment's step and FF-MPCC's step, in processor time.

python benchmarks/obstacle_speed.py
"""

import time
from collections.abc import Callable

import numpy as np
from timing import describe_machine, interleaved_medians, one_core, print_table

import ffmpcc_agents
import ffmpcc_env

WORLDS, STEPS = 1024, 100


def environment_timer(
    scenario: ffmpcc_env.Scenario, worlds: int = WORLDS, *, racing: bool = False
) -> Callable[[], float]:
    """Return a function that measures the time of one flat vector step (ms), resets included.

    The actions are random, so a flight lasts about a second. With `racing`, the team flies blindly along x at 15 m/s
    instead, so that the obstacles near it keep changing.
    """
    env = ffmpcc_env.vector_env(scenario, worlds, control="velocity" if racing else "rates", flat=True)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (8, worlds, 3, 4)).astype(np.float32)
    if racing:
        actions[:] = [15 / 21, 0, 0, 0]

    def measure() -> float:
        start = time.process_time()
        for step in range(STEPS):
            env.step(actions[step % 8])
        return 1000 * (time.process_time() - start) / STEPS

    return measure


def policy_timer(scenario: ffmpcc_env.Scenario, worlds: int | None) -> Callable[[], float]:
    """Return a function that measures the time of FF-MPCC's step (ms), over the first five seconds of a flight."""
    env = ffmpcc_env.vector_env(scenario, worlds) if worlds else ffmpcc_env.parallel_env(scenario)
    policy = ffmpcc_agents.make("ffmpcc", threads=1)

    def measure() -> float:
        observations, took = env.reset(seed=0)[0], 0.0
        policy.reset(env.briefings)
        for _ in range(250):
            start = time.process_time()
            actions = policy.act(observations)
            took += time.process_time() - start
            observations = env.step(actions)[0]
        return 1000 * took / 250

    return measure


def forest(name: str, area: float) -> ffmpcc_env.Scenario:
    """Return the named scenario with a forest of one trunk in each `area` square metres."""
    return ffmpcc_env.load_scenario(name).replace(obstacles=[{"type": "forest", "density": 1 / area}])


def poles(count: int) -> ffmpcc_env.Scenario:
    """Return a straight course with `count` cylinders. Those beside the course are the same for any `count`."""
    column, row = np.divmod(np.arange(count), 10)
    places = np.column_stack([7.0 * column, (row - 4.5) * 7 + np.sign(row - 4.5) * 4]).tolist()
    obstacles = [{"type": "cylinder", "position": place, "radius": 0.3} for place in places]
    return ffmpcc_env.load_scenario("line_triangle").replace(obstacles=obstacles)


def main() -> None:
    sine, line = (ffmpcc_env.load_scenario(name) for name in ("sine_triangle", "line_triangle"))
    pairs = {
        "random actions, 1 trunk in 50 m², against none": (
            environment_timer(forest(sine.name, 50)),
            environment_timer(sine),
        ),
        "the same with 1 in 4 m²": (environment_timer(forest(sine.name, 4)), environment_timer(sine)),
        "at 15 m/s, 1 in 50 m², against none": tuple(
            environment_timer(each, racing=True) for each in (forest(line.name, 50), line)
        ),
        "at 15 m/s, 100,000 cylinders, against the nearest 200": tuple(
            environment_timer(poles(count), racing=True) for count in (100_000, 200)
        ),
    }
    for what, worlds in (("one team", None), ("8 worlds", 8)):
        pairs[f"FF-MPCC's step for {what}, 1 in 50 m², against none"] = tuple(
            policy_timer(each, worlds) for each in (forest(sine.name, 50), sine)
        )
    rows = []
    with one_core():
        for what, (first, second) in pairs.items():
            took = interleaved_medians({"first": first, "second": second})
            rows.append(
                [what, f"{took['first']:.2f}", f"{took['second']:.2f}", f"{took['first'] / took['second']:.2f}×"]
            )
    print_table(
        [f"by default, a flat step of {WORLDS:,} worlds of 3", "time (ms)", "against (ms)", "ratio"],
        rows,
        describe_machine(),
    )


if __name__ == "__main__":
    main()
