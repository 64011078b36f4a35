"""The reference policies from a chosen start, with a vehicle for each drone, and on a course that changes."""

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_env import load_scenario, parallel_env, vector_env

NAMES = ["ffmpcc", "pmm_nmpc", "geometric"]
SLOW = {"mass": 2.4, "inertia": [0.02, 0.02, 0.03], "max_rotor_thrust": 12, "max_speed": 6}
SMALL = {"mass": 0.6, "inertia": [0.004, 0.004, 0.007], "max_rotor_thrust": 8, "max_collective_thrust": 28}


def flown_from(name, scenario, states):
    env, policy = parallel_env(scenario, record=True), make(name)
    observations, _ = env.reset(seed=0, options={"states": states})
    policy.reset(env.briefing)
    while env.agents:
        observations = env.step(policy.act(observations))[0]
    return env.recording()


@pytest.mark.parametrize("name", NAMES)
def test_a_flight_goes_on_from_its_own_middle_as_it_did(name):
    whole = fly(name, "spiral_triangle")
    middle = len(whole.state) // 2
    rest = flown_from(name, "spiral_triangle", whole.state[middle]).metrics
    assert rest["outcome"] == "arrived"
    assert rest["completion_time"] == pytest.approx(whole.metrics["completion_time"] - 0.02 * middle, abs=0.25)
    assert rest["path_error_max"] < whole.metrics["path_error_max"] + 0.3


@pytest.mark.parametrize("name", NAMES)
def test_a_team_at_rest_in_mid_course_sets_off_forwards_and_together(name):
    course, states = load_scenario("spiral_triangle").course, np.zeros((3, 13))
    states[:, :3], states[:, 3] = course.places(0.4 * course.length), 1
    states[0, :3] = course.places(0.4 * course.length + 1)[0]
    flight = flown_from(name, "spiral_triangle", states)
    assert flight.metrics["outcome"] == "arrived"
    assert (flight.progress - flight.progress[0]).min() > -0.6
    assert flight.formation_error[-40].max() < 0.45


@pytest.mark.parametrize("name", NAMES)
def test_a_mixed_team_flies_at_the_pace_of_its_weakest(name, make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 40}, vehicles=["paper", SLOW, SMALL], conditions="paper")
    metrics = fly(name, scenario).metrics
    assert metrics["outcome"] == "arrived"
    assert (metrics["completion_time"] > 39 / 6, metrics["sfte"] < 0.15) == (True, True)


@pytest.mark.parametrize("name", NAMES)
def test_after_a_change_of_course_and_team_a_world_is_flown_as_it_is_alone(name, make_scenario):
    second = make_scenario(path=[[0, 0, 5], [6, 3, 6], [12, 0, 5]], vehicles=[SMALL, "paper", SLOW])
    env, policy, finished = vector_env([make_scenario()]), make(name), []
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefings)
    env.scenario = second
    while len(finished) < 2:
        observations, _, terminated, truncated, _ = env.step(policy.act(observations))
        finished += [env.metrics(0)] if terminated[0] or truncated[0] else []
    alone = fly(name, second).metrics
    assert finished[1] == {key: alone[key] for key in finished[1]}
    assert alone["success"]
