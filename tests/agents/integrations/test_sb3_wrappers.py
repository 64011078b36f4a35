"""Gymnasium's vector wrappers under `sb3_env`, compared with an environment without them."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers import vector
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from ffmpcc_agents import from_sb3, sb3_env
from ffmpcc_env import InputError, vector_env

torch.set_num_threads(1)
ACTIONS = np.random.default_rng(0).uniform(-0.3, 0.3, (12, 6, 4)).astype(np.float32)


@pytest.fixture(scope="module")
def worlds(make_scenario):
    """Return two worlds, whose flights last 4 and 7 steps."""
    scenarios = [make_scenario(conditions="paper", rules={"time_limit": limit}) for limit in (0.08, 0.14)]
    return lambda **options: vector_env(scenarios, control="rates", flat=True, **options)


def rollout(env, actions=ACTIONS):
    """Return the observations (from the reset on), rewards, done flags and infos of each step."""
    env.seed(0)
    first = env.reset()
    seen, rewards, ends, infos = zip(*(env.step(each) for each in actions), strict=True)
    return np.array([first, *seen]), np.array(rewards), np.array(ends), infos


class WithTime(VectorObservationWrapper):
    """A wrapper that sets only the space of a single world, and reuses one array for its observations."""

    def __init__(self, env, entries=75):
        super().__init__(env)
        self.single_observation_space = spaces.Box(-20, 20, (3, entries), np.float32)
        self.array = np.empty((2, 3, 75), np.float32)

    def observations(self, observations):
        self.array[..., :74], self.array[..., 74] = observations, self.unwrapped.truth().time[:, None]
        return self.array


class Rewarded(VectorWrapper):
    def __init__(self, env, reward):
        super().__init__(env)
        self.reward = reward

    def step(self, actions):
        observations, _, *rest = self.env.step(actions)
        return observations, self.reward(self.unwrapped.truth()), *rest


@pytest.mark.parametrize("infos", ["nested", "numeric"])
def test_the_infos_carry_each_drones_reward_terms(worlds, infos):
    _, rewards, ends, steps = rollout(sb3_env(worlds(infos=infos)))
    plain = worlds()
    plain.reset(seed=0)
    expected = plain.step(ACTIONS[0].reshape(2, 3, 4))[4]["reward_terms"]
    for name, value in steps[0][4]["reward_terms"].items():
        assert value == expected[name][1, 1]
    sums = [[sum(info["reward_terms"].values()) for info in step] for step in steps]
    np.testing.assert_allclose(sums, rewards, rtol=1e-5)
    assert ends[3, 0] and steps[3][0]["metrics"]["outcome"] == "time_limit"


def test_an_observation_from_the_truth_is_used_at_every_step_reset_and_end(worlds):
    env = sb3_env(WithTime(worlds()))
    (seen, rewards, _, infos), plain = rollout(env), rollout(sb3_env(worlds()))
    assert env.observation_space == spaces.Box(-20, 20, (75,), np.float32)
    np.testing.assert_array_equal(seen[..., :74], plain[0])
    np.testing.assert_allclose(seen[:, [0, 3], 74], 0.02 * (np.arange(13)[:, None] % [4, 7]), atol=1e-6)
    assert infos[3][0]["terminal_observation"][74] == pytest.approx(0.08)
    np.testing.assert_array_equal(rewards, plain[1])  # still each drone's own


@pytest.mark.parametrize("team_reward", [False, True])
def test_a_reward_for_each_drone_is_used(worlds, team_reward):
    env = Rewarded(worlds(), lambda truth: truth.time[:, None] * [1, 2, 6])
    _, rewards, _, infos = rollout(sb3_env(env, team_reward=team_reward))
    shares = np.array([3, 3, 3] if team_reward else [1, 2, 6])
    np.testing.assert_allclose(rewards[3, :3], 0.08 * shares, rtol=1e-6)
    assert infos[3][2]["episode"]["r"] == pytest.approx(0.2 * shares[2])


def test_the_librarys_transforms_of_rewards_observations_and_actions_are_used(worlds):
    env = vector.TransformReward(worlds(), lambda rewards: 2 * rewards + 1)
    env = vector.TransformObservation(
        env, lambda seen: seen[..., :5], single_observation_space=spaces.Box(-10, 10, (3, 5))
    )
    env = vector.RescaleAction(vector.RecordEpisodeStatistics(env), np.float32(-2), np.float32(2))
    ours = sb3_env(env)
    (seen, rewards, *_), plain = rollout(ours, 2 * ACTIONS), rollout(sb3_env(worlds(), team_reward=True))
    assert (ours.observation_space.shape, ours.action_space.high.tolist()) == ((5,), [2] * 4)
    np.testing.assert_allclose(seen, plain[0][..., :5], atol=1e-5)
    np.testing.assert_allclose(rewards, 2 * plain[1] + 1, atol=1e-5)
    assert list(ours.get_attr("length_queue")[0]) == [4, 7, 4, 4]


def test_normalising_wrappers_count_each_step_once_though_worlds_end_apart(worlds):
    inner = vector.NormalizeObservation(worlds())
    outer = vector.NormalizeReward(inner, gamma=1)
    seen = rollout(sb3_env(outer))[0]
    raw, rewards, ends, infos = rollout(sb3_env(worlds(), team_reward=True))
    stepped = raw.copy()
    for step, row in np.argwhere(ends):
        stepped[step + 1, row] = infos[step][row]["terminal_observation"]
    np.testing.assert_allclose(inner.obs_rms.mean, stepped.reshape(-1, 3, 74).mean(axis=0), atol=1e-4)
    scaled = (raw[-1].reshape(2, 3, 74) - inner.obs_rms.mean) / np.sqrt(inner.obs_rms.var + inner.epsilon)
    np.testing.assert_allclose(seen[-1], scaled.reshape(6, 74), atol=1e-4)
    np.testing.assert_allclose(outer.accumulated_reward, [0, rewards[7:, 3].sum()], rtol=1e-4)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (vector.FlattenObservation, "FlattenObservation.*no row for each drone"),
        (vector.DictInfoToList, "a list of infos"),
        (lambda env: WithTime(env, 76), r"shape \(2, 3, 75\), but its space says \(2, 3, 76\)"),
        (lambda env: Rewarded(env, lambda truth: truth.states), r"rewards of shape \(2, 3, 13\)"),
        (lambda env: Rewarded(env, lambda truth: np.nan * truth.time), "NaN"),
    ],
)
def test_a_wrapper_that_does_not_fit_is_refused_with_the_cause(worlds, wrap, cause):
    with pytest.raises(InputError, match=cause):
        rollout(sb3_env(wrap(worlds())))


def test_a_model_is_converted_only_if_its_wrappers_leave_the_flight_alone(worlds):
    def convert(env):
        env.reset(seed=0)
        return from_sb3(PPO("MlpPolicy", sb3_env(env)))

    rewarded = Rewarded(vector.ClipReward(worlds(), -1, 1), lambda truth: truth.path_error)
    assert convert(rewarded).control_modes == ("rates",)
    for env, cause in [
        (WithTime(worlds()), "WithTime changes the model's observations"),
        (vector.TransformObservation(worlds(), np.tanh), "changes the model's observations"),
        (vector.TransformAction(worlds(), np.tanh), "changes the model's actions"),
    ]:
        with pytest.raises(InputError, match=cause):
            convert(env)


def test_a_callback_changes_the_scenario_through_every_wrapper(worlds, make_scenario):
    harder = make_scenario(name="harder", path={"type": "line", "length": 30}, rules={"time_limit": 0.2})

    class Curriculum(BaseCallback):
        def _on_step(self):
            if self.n_calls == 2:
                self.training_env.set_attr("scenario", harder)
            return True

    env = VecNormalize(sb3_env(WithTime(worlds())))
    model = PPO("MlpPolicy", env, n_steps=18, batch_size=108, n_epochs=1, seed=0).learn(108, callback=Curriculum())
    assert [episode["l"] for episode in model.ep_info_buffer][::3] == [4, 7, 10, 10]
    assert [each.name for each in env.get_attr("scenario")[0]] == ["harder"] * 2
    with pytest.warns(match="all the drones"):
        env.set_attr("scenario", harder, indices=[0])
