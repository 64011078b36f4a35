"""Scenarios that change from flight to flight, and starts that the user chooses."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

from ffmpcc_agents import make
from ffmpcc_env import InputError, load_scenario, parallel_env, vector_env
from ffmpcc_env.core.ragged import RaggedArray


@pytest.fixture(scope="module")
def pool(make_scenario):
    """They differ in everything that a world holds for a scenario."""
    return [
        make_scenario(name="plain", conditions="paper"),
        make_scenario(name="bent", path={"type": "circle", "radius": 6}, vehicle={"mass": 1.5}, conditions="field"),
        make_scenario(name="slow radio", conditions={"radio": {"delay": [0.1, 0.25], "rate": 50}}),
        make_scenario(
            name="gusty",
            formation={"keyframes": [{"shape": "line", "size": 3}, {"at": 0.5, "shape": "vee", "size": 5}]},
            events=[{"type": "gust", "velocity": [0, 9, 0]}, {"type": "thrust_cap", "fraction": 0.5}],
        ),
    ]


def drawn_from(pool):
    return lambda rng: pool[rng.integers(len(pool))].replace(path={"scale": rng.uniform(1, 2)})


@pytest.mark.parametrize("kind", ["pool", "function"])
@pytest.mark.parametrize("name", ["ffmpcc", "geometric", "ppo", "neural"])
def test_a_drawn_flight_is_that_of_a_fresh_environment_and_policy(pool, kind, name):
    options = {"control": "rates", "max_cycles": 16}
    env, policy = vector_env(pool if kind == "pool" else drawn_from(pool), 2, **options), make(name)
    observations, flights = env.reset(seed=3)[0], []
    policy.reset(env.briefings)
    while len(flights) < 8:
        observations, _, _, truncated, _ = env.step(policy.act(observations))
        if truncated[1]:
            flights.append((env.scenario[1], env.truth().states[1]))
    assert len({scenario.name for scenario, _ in flights}) > 2
    for episode, (scenario, states) in enumerate(flights):
        alone, fresh = parallel_env(scenario, **options), make(name)
        observations = [alone.reset(seed=None if each else 4) for each in range(episode + 1)][-1][0]
        fresh.reset(alone.briefing)
        while alone.agents:
            observations = alone.step(fresh.act(observations))[0]
        np.testing.assert_array_equal(alone.truth().states, states)


@pytest.mark.parametrize("kind", ["pool", "function"])
def test_draws_follow_the_seed_in_every_environment_and_through_a_copy(pool, kind):
    source = pool if kind == "pool" else drawn_from(pool)

    def names(env, seed, pick=lambda scenario: scenario):
        return [(env.reset(seed=None if each else seed), pick(env.unwrapped.scenario))[1] for each in range(40)]

    team = parallel_env(source)
    drawn = names(team, 6)
    assert {scenario.name for scenario in drawn} == {scenario.name for scenario in pool}
    assert drawn == names(vector_env(source, 3), 5, lambda each: each[1]) != names(team, 7)
    assert drawn == names(gymnasium.make("ffmpcc/Formation-v0", scenario=source), 6)
    assert drawn == names(pickle.loads(pickle.dumps(team)) if kind == "pool" else copy.deepcopy(team), 6)


def test_a_short_list_is_kept_to_and_a_new_source_waits_for_each_worlds_reset(pool):
    env = vector_env(pool[:2], 3, conditions="ideal")
    briefings = env.briefings
    for _ in range(3):
        env.reset()
        assert [each.name for each in env.scenario] == ["plain", "bent", "plain"]
    env.scenario = pool[3]
    env.reset(options={"reset_mask": np.array([False, True, False])})
    assert [each.name for each in env.scenario] == ["plain", "gusty", "plain"]
    assert env.scenario[1].conditions.start_offset == 0
    assert briefings[1].course is env.scenario[1].course


def test_the_scenario_of_a_reset_holds_for_that_flight_only(pool):
    env, policy = parallel_env(pool[0], record=True), make("geometric")
    policy.reset(env.briefings)
    policy.act(env.reset(seed=0, options={"scenario": pool[1]})[0])
    assert env.recording().scenario.name == "bent"
    assert policy._nominals[0, 2]["mass"] == 1.5
    env.reset()
    assert env.scenario.name == "plain"


def test_tables_that_no_world_uses_are_dropped():
    shelf, random = (
        RaggedArray(lambda key: np.full((1 + key % 7, 2), key), [0, 1, 1], kept=[2]),
        np.random.default_rng(0),
    )
    keys = [0, 1, 1]
    for key in range(3, 2000):
        world = random.integers(3)
        keys[world] = key if key % 5 else 2
        shelf.put(world, keys[world])
        for each, (first, following) in zip(keys, shelf.spans, strict=True):
            assert shelf.rows[first : first + following + 1].tolist() == [[each, each]] * (1 + each % 7)
        assert len(shelf.rows) <= 2 * 4 * 7


def at(scenario, tau, speed=0.0):
    course, states = scenario.course, np.zeros((scenario.course.drones, 13))
    states[:, :3], states[:, 3] = course.places(tau), 1
    states[:, 7:10] = speed * (course.places(tau + 0.01) - course.places(tau)) / 0.01
    return states


@pytest.mark.parametrize(
    ("name", "fraction"), [("sine_triangle_line", 0.4), ("figure_eight_vee", 0), ("figure_eight_vee", 0.25)]
)
def test_a_chosen_state_is_taken_exactly_at_its_place_on_the_course(name, fraction):
    scenario = load_scenario(name)
    tau = fraction * scenario.course.length
    states, env = at(scenario, tau, 12), vector_env(scenario, 2)
    env.reset(seed=0, options={"states": states})
    np.testing.assert_array_equal(env.truth().states, [states, states])
    progress = [scenario.course.progress(drone, tau) for drone in range(len(states))]
    np.testing.assert_allclose(env.truth().progress, [progress, progress], atol=0.01)
    env.reset()
    assert env.truth().progress.max() < 0.5


def test_the_velocity_says_which_way_a_drone_is_on_a_path_that_comes_back(make_scenario):
    scenario = make_scenario(
        path=[[0, 0, 5], [20, 0, 5], [0, 0, 5]], formation={"keyframes": [{"offsets": [[0, 0, 0]]}]}
    )
    env = parallel_env(scenario)
    for tau in (8, 32):
        env.reset(options={"states": at(scenario, tau, 3)})
        assert env.truth().progress == pytest.approx([tau], abs=0.05)


def changed(row, columns, value):
    states = at(load_scenario("line_triangle"), 10)
    states[row, columns] = value
    return {"states": states}


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"states": np.zeros((2, 13))}, r"shape \(3, 13\)"),
        ({"states": "here"}, "must be numbers"),
        (changed(1, 8, np.nan), "drone_1 has NaN"),
        (changed(2, 3, 0), "drone_2 needs a unit quaternion"),
        (changed(0, 2, -1), "drone_0 is under the ground"),
        (changed(2, 1, 5), "drone_1 is within 0.4 m"),
        (changed(2, 2, 19), "drone_2 is more than 5 m"),
        ({"scenario": "swap"}, "swap has"),
        ({"scenario": lambda rng: None}, "the function <lambda>: a scenario is"),
    ],
)
def test_a_bad_reset_is_named_and_leaves_the_flight_as_it_was(hover, options, complaint):
    env, twin = (parallel_env("line_triangle", control="velocity") for _ in range(2))
    for each in (env, twin):
        each.reset(seed=1)
        hover(each)
    with pytest.raises(InputError, match=complaint):
        env.reset(seed=2, options=options)
    np.testing.assert_equal(hover(env), hover(twin))
    np.testing.assert_equal(env.reset(), twin.reset())
    assert env.np_random_seed == 1
