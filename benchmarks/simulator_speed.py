"""Time the environment's step in another simulator. For RotorPy, also compare our integrator with its default one.

    python benchmarks/simulator_speed.py rotorpy hummingbird line_triangle
    python benchmarks/simulator_speed.py crazyflow crazyflie indoor_spiral

The arguments are the simulator, the vehicle and the scenario.
"""

import sys
import time

import numpy as np

import ffmpcc_agents
import ffmpcc_env


def timed_flight(simulator, vehicle, scenario, control):
    """Fly FF-MPCC, and return the metrics and the median seconds of `env.step`."""
    scenario = ffmpcc_env.load_scenario(scenario).replace(vehicle=vehicle)
    env, policy = (
        ffmpcc_env.parallel_env(scenario, control=control, simulator=simulator),
        ffmpcc_agents.make("ffmpcc", threads=1),
    )
    observations, times = env.reset(seed=0)[0], []
    policy.reset(env.briefing)
    while env.agents:
        actions, before = policy.act(observations), time.perf_counter()
        observations = env.step(actions)[0]
        times.append(time.perf_counter() - before)
    return env.metrics(), float(np.median(times))


def with_default_integrator():
    """Return a simulator class that keeps RotorPy's default integrator, RK45."""
    from ffmpcc_env.simulators.rotorpy import RotorPy

    class Default(RotorPy):
        def reset(self, *arguments, **effects):
            states = super().reset(*arguments, **effects)
            for drone in self._drones:
                drone.integrator_kwargs = {"method": "RK45"}
            return states

    return Default


def main(simulator, vehicle, scenario):
    variants = {simulator: simulator} | ({"its RK45": with_default_integrator()} if simulator == "rotorpy" else {})
    for control in ("rotors", "rates"):
        for label, each in variants.items():
            metrics, step = timed_flight(each, vehicle, scenario, control)
            print(
                f"{label}, {control}: {1000 * step:.1f} ms a step; {metrics['outcome']}, "
                f"time {metrics['completion_time']}, SFTE {metrics['sfte']:.5f} m"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
