"""One object that is given to several worlds, and copies of one environment."""

import copy
import pickle
import threading
import warnings

import gymnasium
import numpy as np
import pytest
import supersuit
from stable_baselines3.common.env_util import make_vec_env

from ffmpcc_agents import fly, gain_tuning_env, make, residual_env
from ffmpcc_env import parallel_env

ID = "ffmpcc/Formation-v0"
HOVER = np.zeros((3, 4), np.float32)


class Counting:
    """Flies faster with each step that it remembers."""

    control_modes = ("velocity",)

    def reset(self, briefing):
        self.steps = []

    def act(self, observations):
        self.steps.append(1)
        return dict.fromkeys(observations, (0.1 * len(self.steps), 0, 0, 0))


class Locked(Counting):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.fixture(scope="module")
def options(make_scenario):
    return {"scenario": make_scenario(conditions="paper", rules={"time_limit": 0.3}), "drone": 0}


def alone(seed, steps, **options):
    """What the learner sees in an environment that shares nothing, with the reset after each flight."""
    env = gymnasium.make(ID, **options)
    env.reset(seed=seed)
    seen = []
    for _ in range(steps):
        observation, _, terminated, truncated, _ = env.step(HOVER[0])
        seen.append(env.reset()[0] if terminated or truncated else observation)
    return seen


@pytest.mark.parametrize("client", ["gymnasium", "stable_baselines3"])
@pytest.mark.parametrize(("policy", "control"), [("ffmpcc", "rotors"), ("geometric", "rates"), (Counting, "velocity")])
def test_worlds_that_are_given_one_policy_fly_as_with_one_each(options, client, policy, control):
    options = options | {"control": control}
    if client == "gymnasium":
        env = gymnasium.make_vec(ID, 3, "sync", {"autoreset_mode": "SameStep"}, teammates=make(policy), **options)
        env.reset(seed=4)
    else:
        env = make_vec_env(ID, 3, seed=4, env_kwargs=options | {"teammates": make(policy)})
        env.reset()
    together = np.array([env.step(HOVER)[0] for _ in range(35)])
    for world in range(3):
        np.testing.assert_array_equal(together[:, world], alone(4 + world, 35, teammates=make(policy), **options))


@pytest.mark.filterwarnings("error:each world flies a copy")
@pytest.mark.parametrize("kind", [Counting, Locked])
def test_environments_that_take_turns_fly_the_object_itself(options, kind):
    policy = kind()
    first, second = (gymnasium.make(ID, teammates=policy, control="velocity", **options) for _ in range(2))
    for steps, env in ((3, first), (5, second), (2, first)):
        env.reset(seed=0)
        for _ in range(steps):
            env.step(HOVER[0])
        assert len(policy.steps) == steps


def test_only_what_cannot_be_copied_is_shared_and_that_is_warned_of(options):
    env = gymnasium.make_vec(ID, 3, "sync", teammates=Locked(), control="velocity", **options)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="cannot be copied: its lock"):
        together = [env.step(HOVER)[0][0] for _ in range(12)]
    np.testing.assert_array_equal(together, alone(0, 12, teammates=Counting(), control="velocity", **options))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copied_environments_that_share_a_policy_still_keep_their_flights_apart(options, clone):
    policy = Counting()
    pair = [gymnasium.make(ID, teammates=policy, control="velocity", **options).unwrapped for _ in range(2)]
    pair[0].reset(seed=0)
    seen = [pair[0].step(HOVER[0])[0] for _ in range(4)]
    flying, other = clone(pair)
    other.reset(seed=1)
    seen += [flying.step(HOVER[0])[0] for _ in range(8)]
    np.testing.assert_array_equal(seen, alone(0, 12, teammates=Counting(), control="velocity", **options))


@pytest.mark.parametrize(("policy", "control"), [("ffmpcc", "rotors"), (Counting, "velocity")])
def test_a_flight_of_the_same_policy_in_between_disturbs_no_environment(options, policy, control):
    teammates = make(policy)
    env = gymnasium.make(ID, teammates=teammates, control=control, **options)
    env.reset(seed=0)
    seen = [env.step(HOVER[0])[0] for _ in range(4)]
    fly(teammates, options["scenario"], seed=9)
    seen += [env.step(HOVER[0])[0] for _ in range(8)]
    np.testing.assert_array_equal(seen, alone(0, 12, teammates=make(policy), control=control, **options))


@pytest.mark.parametrize("make_env", [gain_tuning_env, residual_env])
def test_one_policy_can_fly_underneath_two_environments(options, make_env):
    def flights(policies):
        envs = [make_env(options["scenario"], api="vector", num_envs=n + 1, policy=policies[n]) for n in range(2)]
        for env in envs:
            env.reset(seed=env.num_envs)
        return [env.step(np.full(env.action_space.shape, 0.2 * env.num_envs))[0] for _ in range(8) for env in envs]

    np.testing.assert_equal(flights([make("ffmpcc")] * 2), flights([make("ffmpcc"), make("ffmpcc")]))


def test_a_policy_that_cannot_be_copied_whole_flies_each_world_underneath_apart(options):
    def flights(policy):
        env = residual_env(options["scenario"], api="vector", num_envs=2, policy=policy)
        env.reset(seed=0)
        return [env.step(np.zeros((2, 3, 4)))[0] for _ in range(8)]

    with pytest.warns(UserWarning, match="its lock"):
        np.testing.assert_array_equal(flights(Locked()), flights(Counting()))


def concatenated(env, base_class="gymnasium"):
    return supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 3, base_class=base_class)


def distinct_flights(observations):
    return len(np.unique(observations.reshape(3, -1), axis=0))


def test_supersuits_copies_of_a_seeded_environment_warn_that_they_fly_alike():
    env = parallel_env("line_triangle", flat=True)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="every such copy gets the same flights"):
        assert distinct_flights(concatenated(env).reset()[0]) == 1


def test_supersuits_copies_fly_apart_if_they_are_seeded_after_copying_or_never():
    env = parallel_env("line_triangle", flat=True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert distinct_flights(concatenated(env).reset()[0]) == 3
        env.reset(seed=0)
        assert distinct_flights(concatenated(env).reset(seed=0)[0]) == 3
        first, second = (concatenated(env, "stable_baselines3") for _ in range(2))
        first.venv.reset(seed=0), second.venv.reset(seed=0)
        start = first.reset()
        assert distinct_flights(start) == 3
        np.testing.assert_array_equal(start, second.reset())
