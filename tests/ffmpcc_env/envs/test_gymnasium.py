import gc
import tracemalloc

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import ffmpcc_agents
from ffmpcc_env import InputError, parallel_env, vector_env
from ffmpcc_env.envs.vector import pick

ID = "ffmpcc/Formation-v0"


@pytest.mark.parametrize("flat", [False, True])
def test_each_world_has_the_numbers_of_the_single_environment(flat):
    names = ["line_triangle", "sine_triangle_line", "sine_blackout"]
    many = vector_env(names, 4, conditions="field", flat=flat)
    singles = [parallel_env(names[world % 3], conditions="field", flat=flat) for world in range(4)]
    many.reset(seed=10)
    many.action_space.seed(0)
    for world, single in enumerate(singles):
        single.reset(seed=10 + world)
    ends = 0
    for _ in range(150):
        actions = many.action_space.sample()
        observations, rewards, terminated, _, infos = many.step(actions)
        assert many.observation_space.contains(observations)
        for world, single in enumerate(singles):
            if single.agents:
                seen, earned, done, *_ = single.step(
                    {agent: pick(actions, (world, drone)) for drone, agent in enumerate(single.agents)}
                )
                np.testing.assert_allclose(infos["rewards"][world], list(earned.values()), rtol=1e-12)
                assert (rewards[world], terminated[world]) == (
                    pytest.approx(np.mean(list(earned.values()))),
                    done["drone_0"],
                )
                assert many.metrics(world) == single.metrics()
            else:
                seen, ends = single.reset()[0], ends + 1
                assert (rewards[world], terminated[world]) == (0, False)
            np.testing.assert_equal(pick(observations, (world, 2)), seen["drone_2"])
    assert ends >= 4


@pytest.mark.parametrize("mode", AutoresetMode)
def test_autoreset_agrees_with_gymnasiums_own_vector_environment(make_scenario, mode):
    options = {"scenario": make_scenario(conditions="paper", rules={"time_limit": 0.5, "corridor": 1})}
    ours = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **options)
    theirs = gymnasium.make_vec(ID, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **options)
    np.testing.assert_array_equal(ours.reset(seed=5)[0], theirs.reset(seed=5)[0])
    random, endings = np.random.default_rng(0), set()
    for _ in range(70):
        actions = (random.uniform(-1, 1, (3, 12)) * [[0], [1], [1]]).astype(np.float32)
        (*step, info), (*expected, their_info) = ours.step(actions), theirs.step(actions)
        assert data_equivalence(step, expected)
        done = step[2] | step[3]
        endings |= set(info["outcome"][done])
        if done.any() and mode == AutoresetMode.SAME_STEP:
            assert data_equivalence(info["final_obs"], their_info["final_obs"])
            assert list(info["final_info"]["outcome"][done]) == list(their_info["final_info"]["outcome"][done])
        if done.any() and mode == AutoresetMode.DISABLED:
            np.testing.assert_array_equal(*(env.reset(options={"reset_mask": done})[0] for env in (ours, theirs)))
    assert endings == {"time_limit", "left_corridor"}


def test_a_bad_batch_of_actions_names_the_world_and_the_drone():
    env = vector_env("line_triangle", 3, flat=True)
    env.reset(seed=0)
    actions = np.zeros((3, 3, 4))
    actions[2, 1, 0] = np.nan
    with pytest.raises(InputError, match="drone_1 of world 2"):
        env.step(actions)


def test_worlds_must_have_teams_of_one_size():
    with pytest.raises(InputError, match="same numbers of drones"):
        vector_env(["line_triangle", "swap"])


@pytest.mark.parametrize("teammates", [None, "geometric", "ffmpcc"])
def test_the_single_agent_environment_passes_gymnasiums_checker(teammates):
    options = {"drone": 1, "teammates": ffmpcc_agents.make(teammates)} if teammates else {}
    env = gymnasium.make(ID, scenario="line_triangle", **options).unwrapped
    check_env(env, skip_render_check=True)
    assert env.action_space.shape == ((4,) if teammates else (12,))


def test_mpc_teammates_wait_for_a_learner_that_hovers():
    env = gymnasium.make(
        ID, scenario="line_triangle", conditions="ideal", drone=0, teammates=ffmpcc_agents.make("ffmpcc")
    )
    alone = gymnasium.make(
        ID, scenario="line_triangle", conditions="ideal", drone=0, teammates=ffmpcc_agents.make("mpcc")
    )
    errors = []
    for each in (env, alone):
        each.reset(seed=0)
        errors.append(
            -[each.step(np.zeros(4, np.float32))[4] for _ in range(75)][-1]["reward_terms"]["formation"] / 0.02
        )
    assert errors[0] < 1 < 10 < errors[1]


def test_memory_stays_flat_over_resets():
    env = parallel_env("line_triangle", flat=True)
    env.reset(seed=0)
    tracemalloc.start()
    for seed in range(2000):
        env.reset(seed=seed)
    gc.collect()
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 50_000
