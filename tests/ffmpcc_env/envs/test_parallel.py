import copy
import pickle
import subprocess
import sys

import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test

from ffmpcc_env import InputError, parallel_env

MODES = [(control, flat) for control in ("rotors", "rates", "velocity") for flat in (False, True)]


def random_actions(env, seed):
    for number, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(seed + number)
    return {agent: env.action_space(agent).sample() for agent in env.agents}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("control", "flat"), MODES)
def test_pettingzoos_own_tests_pass(control, flat):
    def make():
        return pettingzoo.make("parallel", "ffmpcc/formation-v0", scenario="line_triangle", control=control, flat=flat)

    parallel_api_test(make(), num_cycles=300)
    parallel_seed_test(make)


def assert_inside(space, value):
    if hasattr(space, "spaces"):
        assert set(space) == set(value)
        for key in space:
            assert_inside(space[key], value[key])
    else:
        assert (value.dtype, value.shape) == (space.dtype, space.shape)
        assert space.contains(value)


@pytest.mark.parametrize(("control", "flat"), MODES)
@pytest.mark.parametrize(("drones", "limit"), [(1, None), (3, None), (6, 2)])
def test_every_observation_lies_in_its_space(make_scenario, control, flat, drones, limit):
    formation = {"drones": drones, "keyframes": [{"shape": "ring", "spacing": 3}]}
    env = parallel_env(
        make_scenario(formation=formation, neighbours={"limit": limit}, conditions="field"), control=control, flat=flat
    )
    observations, _ = env.reset(seed=1)
    for step in range(80):
        for agent, observation in observations.items():
            assert_inside(env.observation_space(agent), observation)
        assert_inside(env.state_space, env.state())
        observations = env.step(random_actions(env, step))[0] if env.agents else env.reset()[0]


def test_the_same_seed_gives_the_same_flights_and_another_seed_others():
    first, second = (parallel_env("line_triangle", conditions="field") for _ in range(2))
    second.reset(seed=9)
    second.step(random_actions(second, 0))
    start = first.reset(seed=3)
    assert data_equivalence(start, second.reset(seed=3), exact=True)
    for step in range(10):
        assert data_equivalence(
            first.step(random_actions(first, step)), second.step(random_actions(second, step)), exact=True
        )
    following = first.reset()
    assert data_equivalence(following, second.reset(), exact=True)
    assert not data_equivalence(following, start)
    assert not data_equivalence(first.reset(seed=4), start)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_flight_continues_identically(clone, hover):
    env = parallel_env("sine_triangle", conditions="field", control="velocity", record=True)
    env.reset(seed=0)
    for _ in range(12):
        hover(env)
    twin = clone(env)
    ours = [hover(env) for _ in range(30)]
    assert data_equivalence(ours, [hover(twin) for _ in range(30)], exact=True)
    assert env.metrics() == twin.metrics()
    np.testing.assert_array_equal(env.recording().state, twin.recording().state)


@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        ([0, np.nan, 0, 0], "control holds NaN"),
        ({"control": np.zeros(4), "plan": np.full((21, 3), np.inf)}, "plan holds NaN or infinity"),
        (np.zeros(3), r"must have shape \(4,\)"),
        (1.0, "must have shape"),
        ({"control": np.zeros(4), "plan": np.zeros((20, 3))}, "plan must have shape"),
        ({"plan": np.zeros((21, 3))}, "no 'control'"),
        ({"control": np.zeros(4), "plans": 0}, "Did you mean 'plan'"),
        ("fast", "must be numbers"),
        (None, "missing"),
    ],
)
def test_a_bad_action_names_the_drone_and_changes_nothing(action, complaint, hover):
    env = parallel_env("line_triangle", control="velocity")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    actions = {"drone_0": np.ones(4), "drone_2": np.ones(4)} | ({} if action is None else {"drone_1": action})
    with pytest.raises(InputError, match=f"drone_1: .*{complaint}"):
        env.step(actions)
    assert data_equivalence([hover(env), hover(env)], [hover(twin), hover(twin)], exact=True)


@pytest.mark.parametrize(
    ("flat", "action", "control"),
    [
        (False, [99, -99, 1, 99], [48, -6, 1, 3]),
        (True, [0, 0, 0, 0], [1.2 * 9.81, 0, 0, 0]),
        (True, [-5, 0.5, -1, 5], [2, 3, -6, 3]),
    ],
)
def test_actions_are_scaled_and_clipped(flat, action, control):
    env, plain = (
        parallel_env("line_triangle", control="rates", flat=flat),
        parallel_env("line_triangle", control="rates"),
    )
    env.reset(seed=0), plain.reset(seed=0)
    env.step(dict.fromkeys(env.agents, action))
    np.testing.assert_allclose(plain.step(dict.fromkeys(env.agents, control))[0]["drone_0"]["control"], control)
    np.testing.assert_allclose(env.state(), plain.state(), atol=1e-6)


def test_observations_are_the_users_to_keep(hover):
    env = parallel_env("line_triangle", control="velocity")
    kept = env.reset(seed=0)[0]
    before, twin = copy.deepcopy(kept), copy.deepcopy(env)
    hover(env)[0]["drone_0"]["state"][:] = 0
    hover(twin)
    assert data_equivalence(kept, before, exact=True)
    assert data_equivalence([hover(env) for _ in range(8)], [hover(twin) for _ in range(8)], exact=True)


def test_flat_observations_do_not_depend_on_where_the_course_lies(make_scenario, hover):
    seen = []
    for x, y, along in ((0, 0, [30, 0]), (458_000, 5_550_000, [0, 30])):
        env = parallel_env(
            make_scenario(path=[[x, y, 9], [x + along[0], y + along[1], 9]]), flat=True, control="velocity"
        )
        env.reset(seed=0)
        seen.append(hover(env)[0]["drone_1"])
    world_x = slice(49, 52)
    np.testing.assert_allclose(np.delete(seen[0], world_x), np.delete(seen[1], world_x), atol=1e-5)


def test_the_last_infos_hold_the_metrics(make_scenario, hover):
    env = parallel_env(make_scenario(rules={"time_limit": 0.04}), control="velocity")
    env.reset(seed=0)
    assert "metrics" not in hover(env)[4]["drone_1"]
    assert [info["metrics"] for info in hover(env)[4].values()] == [env.metrics()] * 3


def test_stepping_without_a_flight_says_to_reset():
    with pytest.raises(RuntimeError, match="reset"):
        parallel_env("line_triangle").step({})


def test_importing_and_making_the_environment_loads_nothing_heavy():
    code = "import sys, ffmpcc_env; ffmpcc_env.parallel_env().reset(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "casadi", "acados_template", "matplotlib", "plotly", "ffmpcc_agents"} & set(loaded)
