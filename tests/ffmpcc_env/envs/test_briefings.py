"""When a reset changes the scenario, a policy flies the new course, or its user is told."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import ffmpcc_env
from ffmpcc_agents import DronePolicy, make
from ffmpcc_env import InputError, parallel_env, vector_env

pytestmark = pytest.mark.filterwarnings("error:a reset has changed")
OPTIONS = {"control": "rates", "max_cycles": 6}


class Remembering(DronePolicy):
    """Its control shows the course that it was last reset with, and how many steps ago that was."""

    def reset(self):
        self.length, self.steps = self.briefing.course.length, 0

    def act(self, observation):
        self.steps += 1
        return [12, self.length / 100, self.steps / 100, 0]


@pytest.fixture(scope="module")
def draw(make_scenario):
    return lambda rng: make_scenario(path={"type": "circle", "radius": rng.uniform(6, 12)})


def flown(env, policy, observations):
    while env.agents:
        observations = env.step(policy.act(observations))[0]
    return env.truth().states


def flown_afresh(scenario, name, idle_steps=0):
    env, policy = parallel_env(scenario, **OPTIONS), make(name)
    observations = idled(env, env.reset(seed=0)[0], idle_steps)
    policy.reset(env.briefing)
    return flown(env, policy, observations)


def idled(env, observations, steps):
    for _ in range(steps):
        observations = env.step({agent: [12, 0, 0, 0] for agent in env.agents})[0]
    return observations


@pytest.mark.parametrize("name", ["ffmpcc", "pmm_nmpc", "geometric", "ppo", "neural", Remembering])
def test_a_policy_that_was_given_one_briefing_before_the_reset_refuses_to_fly(draw, name):
    env, policy = parallel_env(draw, **OPTIONS), make(name)
    policy.reset(env.briefing)
    observations = env.reset(seed=1)[0]
    for _ in range(2):
        with pytest.raises(InputError, match=r"out of date.*after each env\.reset"):
            policy.act(observations)
    policy.reset(env.briefing)
    np.testing.assert_array_equal(flown(env, policy, observations), flown_afresh(env.scenario, name))


@pytest.mark.parametrize("change", ["assigned", "option", "vehicle", "kept", "copied", "aec"])
def test_every_way_to_an_old_briefing_is_refused(make_scenario, change):
    first, second = make_scenario(), make_scenario(path={"type": "line", "length": 20})
    env, policy = (ffmpcc_env.env if change == "aec" else parallel_env)(first, **OPTIONS), make("geometric")
    env.reset(seed=0)
    policy.reset(briefing := env.unwrapped.briefing)
    if change == "copied":
        env, policy = pickle.loads(pickle.dumps((env, policy)))
    if change != "option":
        env.unwrapped.scenario = make_scenario(vehicle={"mass": 1.5}) if change == "vehicle" else second
    result = env.reset(seed=0, options={"scenario": second} if change == "option" else None)
    if change == "kept":
        policy.reset(briefing)
    with pytest.raises(InputError, match="out of date"):
        policy.act({"drone_0": env.observe("drone_0")} if change == "aec" else result[0])


def test_a_copy_of_the_list_is_refused_for_the_world_that_changed(make_scenario):
    env, whole, first = vector_env(make_scenario(), 2, **OPTIONS), make("geometric"), make("geometric")
    env.reset(seed=0)
    whole.reset(list(env.briefings))
    first.reset(env.briefings[0])
    longer = make_scenario(path={"type": "line", "length": 20})
    observations = env.reset(options={"scenario": longer, "reset_mask": np.array([False, True])})[0]
    with pytest.raises(InputError, match="briefing for world 1 is out of date"):
        whole.act(observations)
    assert len(first.act(parallel_env(make_scenario()).reset()[0])) == 3


@pytest.mark.parametrize("name", ["ffmpcc", "geometric", Remembering])
@pytest.mark.parametrize("idle_steps", [0, 2])
def test_the_list_is_followed_from_before_the_reset_also_by_a_policy_that_takes_over(draw, name, idle_steps, recwarn):
    env, policy = parallel_env(draw, **OPTIONS), make(name)
    policy.reset(env.briefings)
    observations = idled(env, env.reset(seed=1)[0], idle_steps)
    np.testing.assert_array_equal(flown(env, policy, observations), flown_afresh(env.scenario, name, idle_steps))


def test_a_drones_policy_starts_afresh_when_the_same_scenario_comes_again(make_scenario):
    env, policy = parallel_env(make_scenario(), **OPTIONS), make(Remembering)
    policy.reset(env.briefings)
    np.testing.assert_array_equal(*(flown(env, policy, env.reset(seed=0)[0]) for _ in range(2)))


def test_a_briefing_stays_valid_if_only_the_conditions_change_or_it_was_set_apart(make_scenario, draw):
    env = parallel_env(lambda rng: make_scenario(conditions={"air": {"wind": rng.uniform(0, 3)}}), **OPTIONS)
    policy = make("geometric")
    policy.reset(env.briefing)
    for seed in (1, 2):
        flown(env, policy, env.reset(seed=seed)[0])
    policy.reset(dataclasses.replace(env.briefing))
    env.reset(options={"scenario": draw})
    other = parallel_env(make_scenario(), **OPTIONS)
    states = flown(other, policy, other.reset(seed=0)[0])
    np.testing.assert_array_equal(states, flown_afresh(make_scenario(), "geometric"))


@pytest.mark.parametrize("kind", ["parallel", "vector"])
def test_the_environment_warns_once_if_a_briefing_was_read_only_before_it_changed(draw, kind):
    """That is all that it can know of a user's own policy."""

    def stepped(read_before, read_after, **options):
        env = parallel_env(draw, **options) if kind == "parallel" else vector_env(draw, 2, **options)
        _ = read_before and env.briefings[0].course
        env = copy.deepcopy(env)
        for seed in (1, 2):
            env.reset(seed=seed)
            _ = read_after and [each.course for each in env.briefings]
            env.step(env.action_space.sample() if kind == "vector" else dict.fromkeys(env.agents, np.zeros(4)))

    with pytest.warns(match="flies the wrong course") as said:
        stepped(True, False)
    assert len(said) == 1
    stepped(True, True), stepped(False, False), stepped(True, False, flat=True)
