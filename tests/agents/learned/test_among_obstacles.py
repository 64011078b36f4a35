"""Networks and other policies get the obstacles' part of the observation that they were trained with."""

import numpy as np
import pytest

import ffmpcc_env
from ffmpcc_agents import DronePolicy, demonstrations, fly, from_flat, from_sb3, make, residual_env, sb3_env
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.learned.network import Actor, Mlp
from ffmpcc_agents.learned.policies import policy_of
from ffmpcc_agents.policy.batch import observe_batch
from ffmpcc_agents.training.ppo import OwnView
from ffmpcc_env import InputError
from ffmpcc_env.world.world import World

BALL = {"type": "sphere", "position": [8, 9, 10], "radius": 1}


@pytest.fixture(scope="module")
def plain(make_scenario):
    return make_scenario(conditions="field", rules={"time_limit": 0.1})


@pytest.fixture(scope="module")
def forest(plain):
    return plain.replace(obstacles=[BALL | {"mapped": True}, {"type": "forest", "density": 0.1}])


def flat_at_start(scenario, seed=0, flat=True):
    return ffmpcc_env.vector_env(scenario, flat=flat, control="rates").reset(seed=seed)[0][0]


def linear(inputs, **about):
    weights = np.random.default_rng(0).normal(0, 0.02, (inputs, 4))
    about = {"task": "controller", "control": "rates"} | about
    return Actor(Mlp([weights], [np.zeros(4)], ["none"]), np.zeros(inputs), np.ones(inputs), 1e9, about)


def first_controls(policy, scenario):
    env = ffmpcc_env.vector_env(scenario, control="rates")
    seen = env.reset(seed=0)[0]
    policy.reset(env.briefings)
    return policy.act(seen)["control"][0]


def test_a_network_gets_the_environments_flat_observation_by_every_route(plain, forest):
    given = []
    policy = from_flat(lambda rows: given.append(rows) or np.zeros((len(rows), 4)), "rates")
    for route in (
        lambda: fly(policy, forest),
        lambda: fly_many(policy, [forest], [0]),
        lambda: first_controls(policy, forest),
    ):
        given.clear()
        route()
        np.testing.assert_allclose(given[0], flat_at_start(forest), atol=1e-6)
    assert given[0][:, 74::5].all()
    fly_many(policy, [forest, plain], [0, 0])
    assert {rows.shape for rows in given} == {(3, 124), (3, 74)}


def test_a_batch_has_64_slots_among_obstacles_and_otherwise_none(plain, forest):
    for scenarios, slots in (([plain, plain], 0), ([plain, forest], 64)):
        world = World(scenarios, "rates")
        world.reset(seeds=[0, 0])
        seen = observe_batch(world)
        assert (seen.obstacles.shape, seen.take([4]).obstacles.shape) == ((6, slots), (1, slots))
    assert seen.obstacles["kind"].any(axis=1).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("view", [True, OwnView()])
def test_a_stored_network_that_sees_obstacles_flies_with_and_without_them(view, plain, forest):
    seen = flat_at_start(forest, flat=view)
    network, none = linear(seen.shape[1]), np.pad(flat_at_start(plain, flat=view), [(0, 0), (0, 50)])
    for scenario, flat in ((forest, seen), (plain, none)):
        expected = first_controls(from_flat(lambda rows, flat=flat: network(flat), "rates"), scenario)
        np.testing.assert_allclose(first_controls(policy_of(network), scenario), expected, atol=1e-5)
    with pytest.raises(InputError, match="takes 113 observations, and this team gives 124"):
        first_controls(policy_of(linear(113)), forest)


def test_a_model_that_is_trained_among_obstacles_becomes_a_policy(plain, forest):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", sb3_env(ffmpcc_env.vector_env(forest, flat=True, control="rates")), seed=0)
    for scenario in (forest, plain):
        np.testing.assert_allclose(*(first_controls(to(model), scenario) for to in (from_sb3, from_flat)), atol=1e-4)
    assert abs(first_controls(from_sb3(model), forest) - first_controls(from_sb3(model), plain)).max() > 1e-3


def test_the_shipped_networks_keep_flying_and_the_blind_one_says_so(make_scenario):
    scenario = make_scenario(obstacles=[BALL])
    with pytest.warns(UserWarning, match="flies blind"):
        blind = fly("ppo", scenario)
    assert blind.state.tolist() == fly("ppo", make_scenario()).state.tolist()
    assert fly("ffmpcc_learned", scenario).metrics["outcome"] == blind.metrics["outcome"] == "arrived"


class Watcher(DronePolicy):
    """A policy whose control holds the id of the nearest obstacle."""

    control_modes = ("velocity",)

    def act(self, observation):
        return [observation["obstacles"]["id"][0] / 100, len(self.briefing.obstacles), 0, 0]


def test_a_policy_for_one_drone_sees_them_in_a_team_and_under_a_learner(forest):
    env, team = ffmpcc_env.vector_env(forest, 2, control="velocity"), make(Watcher)
    seen = env.reset(seed=0)[0]
    team.reset(env.briefings)
    expected = np.stack([seen["obstacles"]["id"][..., 0] / 100, np.ones((2, 3))], axis=-1)
    np.testing.assert_allclose(team.act(seen)["control"][..., :2], expected)
    under = residual_env(forest, api="vector", policy=Watcher, num_envs=2).reset(seed=0)[0]
    np.testing.assert_allclose(21 * under[..., 124:126], expected, atol=1e-5)


def test_demonstrations_hold_the_obstacles_entries(forest):
    shown = demonstrations("geometric", forest, control="rates")
    np.testing.assert_array_equal(shown["observations"][0], flat_at_start(forest)[0])
