"""The antithetic pairs of worlds on which PPO trains the gain tuner."""

import numpy as np
import pytest

from ffmpcc_agents import fly, gain_tuning_env, make
from ffmpcc_agents.training.ppo import AntitheticVecEnv, antithetic_ppo

PROGRESS = 3  # its place among the gains


@pytest.fixture
def scenario(make_scenario):
    return make_scenario(path={"type": "line", "length": 25}, conditions="field")


@pytest.fixture
def pair(scenario):
    return gain_tuning_env([scenario] * 2, api="vector", hold=10, reward_weights="score")


def returns(env, actions):
    env.seed(7)
    env.reset()
    total, done = 0, [False]
    while not done[0]:
        _, rewards, done, infos = env.step(actions)
        total += rewards
    assert done.all()
    return total, infos


def test_a_pair_that_acts_alike_earns_nothing(pair):
    total, infos = returns(AntitheticVecEnv(pair), np.full((6, 7), 0.2))
    np.testing.assert_array_equal(total, 0)
    assert infos[0]["metrics"] == infos[3]["metrics"]


def test_the_return_is_half_of_what_a_world_saves_in_cost(pair, scenario):
    actions = np.zeros((6, 7))
    actions[:3, PROGRESS], actions[3:, PROGRESS] = 0.1, -0.1
    total, infos = returns(AntitheticVecEnv(pair), actions)

    def cost(exponent):
        gains = {"progress": make("ffmpcc").gains["progress"] * 10**exponent}
        return fly(make("ffmpcc", gains=gains), scenario, seed=7).metrics["cost"]

    # The slower world is cut short, so the cost of its last metres is an estimate.
    assert total[0] == -total[3] == pytest.approx((cost(-0.1) - cost(0.1)) / 2, rel=0.3)
    assert [info["TimeLimit.truncated"] for info in infos] == [info["metrics"]["outcome"] == "flying" for info in infos]


def test_a_team_explores_together_and_its_partner_the_opposite_way(pair):
    model = antithetic_ppo(pair, n_steps=2, batch_size=12, seed=0)
    observations = model.get_env().reset()
    noise = model.policy.get_distribution(model.policy.obs_to_tensor(observations)[0])
    noise = (noise.sample() - noise.mode()).detach().numpy()
    np.testing.assert_allclose(noise, np.outer([1, 1, 1, -1, -1, -1], noise[0]), atol=1e-6)
    assert noise[0].std() > 0.3
