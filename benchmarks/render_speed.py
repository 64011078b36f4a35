"""Measure the frames per second of `render_mode="rgb_array"`. Real time is 50.

python benchmarks/render_speed.py
"""

import functools

from timing import describe_machine, interleaved_medians, one_core, print_table, seconds

import ffmpcc_agents
import ffmpcc_env

STEPS, EVERY = 100, 4


def frame_time(scenario: ffmpcc_env.Scenario) -> float:
    """Return the mean seconds for one frame, over the first 2 s of FF-MPCC's flight."""
    env, policy = ffmpcc_env.parallel_env(scenario, render_mode="rgb_array"), ffmpcc_agents.make("ffmpcc")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    env.render()
    times = []
    for step in range(STEPS):
        observations = env.step(policy.act(observations))[0]
        if step % EVERY == 0:
            times.append(seconds(env.render))
        if not env.agents:
            break
    return sum(times) / len(times)


def main() -> None:
    names = ("sine_triangle_line_triangle", "tower_cube", "circle_swarm", "forest_window")
    scenarios = {name: ffmpcc_env.load_scenario(name) for name in names}
    scenarios["a forest of 97,000 trunks"] = ffmpcc_env.load_scenario("line_triangle").replace(
        path={"type": "line", "length": 40_000}, obstacles=[{"type": "forest", "density": 0.1}]
    )
    with one_core():
        time = interleaved_medians(
            {name: functools.partial(frame_time, each) for name, each in scenarios.items()}, rounds=3
        )
    rows = [
        [name, str(scenarios[name].course.drones), f"{1 / each:.0f}", f"{0.02 / each:.1f}×"]
        for name, each in time.items()
    ]
    print_table(["scenario", "drones", "frames a second", "over real time"], rows, describe_machine())


if __name__ == "__main__":
    main()
