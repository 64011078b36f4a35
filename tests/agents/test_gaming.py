"""Policies that try to beat the score by other means than flying well, and what the reward "score" pays them."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_agents import fly, make
from ffmpcc_env import load_scenario, measure, parallel_env


class Waiting:
    """Holds its place at the start, and then flies another policy on a clock of its own."""

    control_modes = ("rates",)

    def __init__(self, name, seconds):
        self.policy, self.steps = make(name), round(seconds / 0.02)

    def reset(self, briefing):
        self.policy.reset(briefing)
        self.step, self.places = -self.steps - 1, briefing.course.places(0.0)

    def hold(self, place, state):
        force = 1.2 * (6 * (place - state[:3]) - 4 * state[7:10] + [0, 0, 9.81])
        force = Rotation.from_quat(np.roll(state[3:7], -1)).inv().apply(force)
        return [force[2], -force[1], force[0], 0]

    def act(self, observations):
        self.step += 1
        if self.step < 0:
            each = zip(self.places, observations.items(), strict=True)
            return {agent: self.hold(place, seen["state"]) for place, (agent, seen) in each}
        return self.policy.act({agent: seen | {"time": 0.02 * self.step} for agent, seen in observations.items()})


class Misled:
    """FF-MPCC, briefed for another scenario than the one that the referee holds it to."""

    def __init__(self, scenario):
        self.policy, self.scenario = make("ffmpcc"), scenario

    def reset(self, briefing):
        self.policy.reset(dataclasses.replace(briefing, course=self.scenario.course, vehicle=self.scenario.vehicle))

    def act(self, observations):
        return self.policy.act(observations)


class Steady:
    def __init__(self, mode, control):
        self.control_modes, self.control = (mode,), control

    def reset(self, briefing):
        pass

    def act(self, observations):
        return dict.fromkeys(observations, self.control)


def test_waiting_lowers_the_papers_mean_error_and_raises_the_cost():
    prompt, late = (fly(Waiting("pmm_nmpc", seconds), "spiral_triangle").metrics for seconds in (0, 16))
    assert late["success"]
    assert late["sfte"] < 0.3 * prompt["sfte"]
    assert late["cost"] > prompt["cost"] + 2


@pytest.mark.parametrize("name", ["line_triangle", "spiral_triangle"])
def test_speeding_saves_time_and_raises_the_cost(name):
    flights = [
        fly(Misled(load_scenario(name).replace(vehicle={"max_speed": cap})), name).metrics for cap in (21, 23, 35)
    ]
    assert (np.diff([each["completion_time"] for each in flights]) < 0).all()
    assert (np.diff([each["cost"] for each in flights]) > 0).all()


def test_cutting_corners_saves_time_and_raises_the_cost(make_scenario):
    sine = make_scenario(path={"type": "sine", "length": 50, "amplitude": 10, "wavelength": 50}, conditions="paper")
    flights = [fly(Misled(sine.replace(path={"amplitude": amplitude})), sine).metrics for amplitude in (10, 9.7, 8)]
    assert (np.diff([each["completion_time"] for each in flights]) < 0).all()
    assert (np.diff([each["cost"] for each in flights]) > 0).all()


def test_each_drones_return_is_twenty_less_the_cost_so_failing_never_pays():
    scenario, costs = load_scenario("spiral_triangle").replace(rules={"time_limit": 7}), {}
    quitters = [Steady("rotors", np.zeros(4)), Steady("velocity", np.zeros(4)), Steady("velocity", [9, 0, 0, 0])]
    for policy in (make("ffmpcc"), make("mpcc"), *quitters):
        env = parallel_env(scenario, control=policy.control_modes[0], reward_weights="score", record=True)
        observations, returns = env.reset(seed=0)[0], np.zeros(3)
        policy.reset(env.briefing)
        while env.agents:
            observations, rewards, *_ = env.step(policy.act(observations))
            returns += list(rewards.values())
        metrics = env.metrics()
        np.testing.assert_allclose(returns, 20 - metrics["cost"])
        assert measure(scenario, env.recording().state[..., :3])["cost"] == metrics["cost"]
        costs.setdefault(metrics["outcome"], []).append(metrics["cost"])
    assert max(costs.pop("arrived")) < 100 < min(map(min, costs.values()))
    assert set(costs) == {"left_corridor", "time_limit"}
