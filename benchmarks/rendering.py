"""Frames a second of `render_mode="rgb_array"`, against the 50 that the simulation makes in real time."""

import functools

from measuring import machine, medians, one_core, seconds, show

import ffmpcc_agents
import ffmpcc_env

FRAMES = 100


def frame_time(name: str) -> float:
    """Seconds for one frame, over the first 2 s of FF-MPCC's flight."""
    env, policy = ffmpcc_env.parallel_env(name, render_mode="rgb_array"), ffmpcc_agents.make("ffmpcc")
    seen, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    env.render()
    total = 0.0
    for _ in range(FRAMES):
        seen = env.step(policy.act(seen))[0]
        total += seconds(env.render)
    return total / FRAMES


def main() -> None:
    names = ("sine_triangle_line_triangle", "tower_cube", "circle_swarm")
    with one_core():
        time = medians({name: functools.partial(frame_time, name) for name in names}, rounds=3)
    rows = [
        [name, str(ffmpcc_env.load_scenario(name).course.drones), f"{1 / each:.0f}", f"{0.02 / each:.1f}×"]
        for name, each in time.items()
    ]
    show(["scenario", "drones", "frames a second", "over real time"], rows, machine())


if __name__ == "__main__":
    main()
