import gc
import tracemalloc
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList

import ffmpcc_agents
from ffmpcc_env import InputError, parallel_env, vector_env
from ffmpcc_env.envs.observations import index_observation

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
                    {agent: index_observation(actions, (world, drone)) for drone, agent in enumerate(single.agents)}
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
            np.testing.assert_equal(index_observation(observations, (world, 2)), seen["drone_2"])
    assert ends >= 4


def assert_same_infos(ours, theirs):
    """Of one world. Ours have each drone's reward and terms, where the single environment has the team's mean."""
    assert set(ours) - {"rewards"} == set(theirs)
    assert ("rewards" in ours) == ("reward_terms" in theirs)
    for key, expected in theirs.items():
        if key == "final_info":
            assert_same_infos(ours[key], expected)
        elif key == "reward_terms":
            assert {name: values.mean() for name, values in ours[key].items()} == pytest.approx(expected)
        else:
            np.testing.assert_equal(ours[key].sum() if key == "bytes_sent" else ours[key], expected)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_autoreset_agrees_with_gymnasiums_own_vector_environment(make_scenario, mode):
    options = {"scenario": make_scenario(conditions="paper", rules={"time_limit": 0.5, "corridor": 1})}
    ours = DictInfoToList(gymnasium.make_vec(ID, 3, autoreset_mode=mode, **options))
    theirs = DictInfoToList(gymnasium.make_vec(ID, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **options))
    np.testing.assert_equal(ours.reset(seed=5), theirs.reset(seed=5))
    random, endings = np.random.default_rng(0), set()
    for _ in range(70):
        actions = (random.uniform(-1, 1, (3, 12)) * [[0], [1], [1]]).astype(np.float32)
        (*step, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        assert data_equivalence(step, expected)
        for info, their_info in zip(infos, their_infos, strict=True):
            assert_same_infos(info, their_info)
        done = step[2] | step[3]
        endings |= {
            infos[world].get("final_info", infos[world])["metrics"]["outcome"] for world in np.flatnonzero(done)
        }
        if done.any() and mode == AutoresetMode.DISABLED:
            np.testing.assert_equal(*(env.reset(options={"reset_mask": done}) for env in (ours, theirs)))
    assert endings == {"time_limit", "left_corridor"}


def test_the_last_infos_hold_the_metrics_also_when_an_arrival_and_a_failure_end_together(make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 3})
    flight = ffmpcc_agents.fly("geometric", scenario)
    too_short = scenario.replace(rules={"time_limit": flight.metrics["completion_time"], "arrival_radius": 0.01})
    env, policy = vector_env([scenario, too_short], autoreset_mode="SameStep"), ffmpcc_agents.make("geometric")
    observations, infos = env.reset(seed=[0, 0])
    policy.reset(env.briefings)
    while "final_info" not in infos:
        assert "metrics" not in infos
        observations, *_, infos = env.step(policy.act(observations))
    metrics = infos["final_info"]["metrics"]
    assert list(infos["outcome"]) == ["flying", "flying"]
    assert list(metrics["completion_time"]) == [flight.metrics["completion_time"], None]
    assert {key: metrics[key][0] for key in env.metrics(0)} == {key: flight.metrics[key] for key in env.metrics(0)}


MAKERS = {
    "parallel": lambda **options: parallel_env("line_triangle", flat=True, **options),
    "vector": lambda **options: vector_env("line_triangle", 2, flat=True, **options),
    "single": lambda **options: gymnasium.make(ID, scenario="line_triangle", **options).unwrapped,
}


@pytest.fixture(params=MAKERS)
def make_env(request):
    return MAKERS[request.param]


def test_np_random_is_seeded_as_gymnasium_seeds_it_and_changes_no_flight(make_env):
    env, other = make_env(), make_env()
    env.reset(seed=np.int64(7)), other.reset(seed=7)
    expected = gymnasium.utils.seeding.np_random(7)[0].random(2)
    assert (env.np_random_seed, env.np_random.random()) == (7, expected[0])
    assert data_equivalence(env.reset(), other.reset(), exact=True)
    assert (env.np_random_seed, env.np_random.random()) == (7, expected[1])


def test_the_seed_that_was_drawn_repeats_the_flight(make_env):
    env = make_env()
    start = env.reset()
    assert data_equivalence(start, make_env().reset(seed=env.np_random_seed), exact=True)
    assert not data_equivalence(start, make_env().reset())


def test_an_assigned_generator_decides_the_next_flight(make_env):
    starts = []
    for seed in (1, 1, 2):
        env = make_env()
        env.reset(seed=len(starts))
        env.np_random = np.random.default_rng(seed)
        starts.append(env.reset())
    assert env.np_random_seed == -1
    assert data_equivalence(starts[0], starts[1], exact=True)
    assert not data_equivalence(starts[0], starts[2])


def test_an_unknown_option_of_reset_warns_once(make_env):
    env = make_env()
    with pytest.warns(UserWarning, match="ignores the option 'wind'") as caught:
        env.reset(options={"wind": 4})
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        env.reset(options={})


def test_the_scenario_cannot_be_assigned(make_env):
    with pytest.raises(InputError, match="Make another"):
        make_env().scenario = "swap"


def test_arguments_that_can_have_no_effect_are_warned_of(make_scenario):
    for make in (gymnasium.make, gymnasium.make_vec):
        with pytest.warns(UserWarning, match="flat=False is ignored"):
            make(ID, flat=False)
    alone = make_scenario(formation={"keyframes": [{"offsets": [[0, 0, 0]]}]})
    with pytest.warns(UserWarning, match="`teammates` is ignored"):
        gymnasium.make(ID, scenario=alone, drone=0, teammates=ffmpcc_agents.make("geometric"))


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: parallel_env(flat="no"), 'True, False or "path"'),
        (lambda: vector_env(autoreset_mode="same_step"), "SameStep"),
        (lambda: parallel_env().reset(options=3), "dictionary"),
        (lambda: gymnasium.make(ID, drone=1.0, teammates=ffmpcc_agents.make("geometric")), "drones are 0 to 2"),
    ],
)
def test_a_bad_argument_is_refused(make, complaint):
    with pytest.raises(InputError, match=complaint):
        make()


def test_teammates_that_answer_for_the_whole_team_do_not_overrule_the_learner():
    class Everyone:
        def reset(self, briefing):
            self.agents = briefing.agents

        def act(self, observations):
            return dict.fromkeys(self.agents, (1, 0, 0, 0))

    env = MAKERS["single"](control="velocity", drone=0, teammates=Everyone(), record=True)
    env.reset(seed=0)
    for _ in range(25):
        env.step(np.array([-0.1, 0, 0, 0]))
    assert list(np.sign(env.recording().state[-1, :, 7])) == [-1, 1, 1]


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
        steps = [each.step(np.zeros(4, np.float32))[4] for _ in range(150)]
        errors.append([-steps[step]["reward_terms"]["formation"] / 0.02 for step in (74, 149)])
    # They take it to be about to fly, so they stand a little ahead of their places.
    assert max(errors[0]) < 2.5 < 10 < min(errors[1])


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
