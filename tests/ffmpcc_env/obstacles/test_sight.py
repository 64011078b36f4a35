import copy
import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy.spatial.transform import Rotation

import ffmpcc_env
from ffmpcc_env import InputError
from ffmpcc_env.envs.observations import index_observation
from ffmpcc_env.obstacles.solids import OBSTACLE
from ffmpcc_env.world.obstacles import obstacles_of

FOREST = {"type": "forest", "density": 0.05}
ASIDE = {"type": "sphere", "position": [5, 8, 10], "radius": 1}
FORWARDS = np.array([6.0, 0, 0, 0])


def records(listed):
    rows = np.zeros(listed["kind"].shape, OBSTACLE)
    for name in OBSTACLE.names:
        rows[name] = listed[name]
    return rows


def flight(scenario, steps, **options):
    """Fly along x. Return the first drone's observations and true positions, and the flight's obstacles."""
    env = ffmpcc_env.parallel_env(scenario, control="velocity", record=True, **options)
    seen = [env.reset(seed=0)[0]["drone_0"]]
    while env.agents and len(seen) < steps:
        seen.append(env.step(dict.fromkeys(env.agents, FORWARDS))[0]["drone_0"])
    assert all(each in env.observation_space("drone_0") for each in seen[::20])
    return seen, env.recording().state[:, 0, :3], env.recording().obstacles


@pytest.mark.parametrize(("count", "reach", "full"), [(30, 12, False), (18, 45, False), (400, 25, True)])
def test_the_list_holds_the_nearest_of_what_is_in_range_or_mapped(count, reach, full, course, scatter, distances):
    seen, positions, obstacles = flight(course(*scatter(count), FOREST, sensing_range=reach), 80)
    for observation, position in zip(seen[::10], positions[::10], strict=True):
        away, listed = distances(obstacles, position), records(observation["obstacles"])
        within = np.flatnonzero(away <= np.where(obstacles["mapped"], max(reach, 40), reach))
        expected = obstacles[within[np.argsort(away[within])]][:64]
        assert listed[: len(expected)].tobytes() == expected.tobytes()
        assert all(
            slot.tobytes() == np.array((0, -1, 0, 0, 0, 0), OBSTACLE).tobytes() for slot in listed[len(expected) :]
        )
        assert 0 < len(within) < len(obstacles)
    assert (len(within) > 64) == full


def test_the_briefing_has_what_is_mapped_and_nothing_of_the_seed(course, scatter):
    scenario = course(*scatter(20), FOREST, sensing_range=15, rules={"collision_distance": 0.5})
    env = ffmpcc_env.parallel_env(scenario)
    stored = [pickle.dumps(env.reset(seed=seed) and env.briefing) for seed in (0, 1)]
    briefing, everything = env.briefing, obstacles_of(scenario)
    assert briefing.obstacles.tobytes() == everything[everything["mapped"] == 1].tobytes() != b""
    assert (briefing.sensing_range, briefing.drone_radius, stored[0]) == (15, 0.25, stored[1])
    assert not briefing.obstacles.flags.writeable
    same, other = (ffmpcc_env.parallel_env(each).briefing for each in (scenario, scenario.replace(obstacles=[FOREST])))
    assert (briefing == same, briefing == other, len({briefing, same, other})) == (True, False, 2)


def test_what_is_not_mapped_has_the_position_noise_anew_for_each_drone_and_step(course):
    noisy = {"base": "ideal", "noise": {"position": 0.3}}
    env = ffmpcc_env.vector_env(course(ASIDE, ASIDE, ASIDE | {"mapped": True}, shape=4, conditions=noisy), 300)
    lists = np.array([records(each["obstacles"]) for each in (env.reset(seed=0)[0], env.step(np.ones((300, 3, 4)))[0])])
    errors = lists[..., :3]["position"] - ASIDE["position"]
    assert not errors[..., 2, :].any()
    np.testing.assert_allclose(
        np.cov(errors[..., :2, :].swapaxes(0, 1).reshape(300, -1).T), 0.09 * np.eye(36), atol=0.028
    )


def test_an_obstacle_drifts_with_the_drones_own_estimate(course):
    scenario = course(ASIDE, conditions={"base": "ideal", "drift": {"position": 0.5}})
    seen, positions, _ = flight(scenario, 30)
    drifts = np.array([each["state"][:3] for each in seen]) - positions
    np.testing.assert_allclose([each["obstacles"]["position"][0] for each in seen], ASIDE["position"] + drifts)
    assert abs(drifts).mean() > 0.05


def test_an_obstacle_comes_into_sight_a_sensing_delay_late(course):
    def first_sight(delay):
        scenario = course(ASIDE | {"position": [32, 3, 10]}, conditions={"base": "ideal", "sensing_delay": delay})
        return [each["obstacles"]["kind"][0] for each in flight(scenario, 120)[0]].index(2)

    assert first_sight(0.08) - 4 == first_sight(0) > 20


@pytest.mark.parametrize(("count", "mapped", "reach"), [(0, 0, 25), (60, 0.3, 9), (600, 0.02, 2), (600, 0, 25)])
def test_the_flat_view_ends_with_the_first_ten_of_the_list(count, mapped, reach, course, scatter, distances):
    """The flat view caches lists of nearby obstacles and the `Dict` view does not. The cases vary their density."""
    entries = [each for each in scatter(count, mapped=mapped) if abs(each["position"][1]) > 1.5]
    scenario = course(*entries, FOREST | {"density": 0.02}, sensing_range=reach, conditions="harsh")
    scenario = scenario.replace(rules={"corridor": 12, "time_limit": 3})
    listed, flat = (ffmpcc_env.vector_env(scenario, 3, control="velocity", flat=each) for each in (False, True))
    listed.reset(seed=0), flat.reset(seed=0)
    shown, action = 0, np.full((3, 1, 4), [0.5, 0, 0, 0])
    for step in range(170):
        seen, entries = listed.step(action * 21)[0], flat.step(action)[0]
        for world in range(step % 3, 3, 3):
            state, first = seen["state"][world, 0], records(seen["obstacles"])[world, 0, :10]
            first = first[first["kind"] > 0]
            near = distances(first, state[:3] + np.vstack([np.zeros(3), 1e-6 * np.eye(3)]))
            towards = (near[0] - near[1:]).T / 1e-6 @ Rotation.from_quat(np.roll(state[3:7], -1)).as_matrix()
            expected = np.zeros((10, 5))
            expected[: len(first)] = np.column_stack([np.ones(len(first)), near[0] / 10, towards])
            np.testing.assert_allclose(entries[world, 0, 52:], expected.ravel(), atol=1e-4)
            shown += len(first)
    assert shown > 500


def test_obstacles_add_to_the_observations_and_change_nothing_else(course):
    plain, cluttered = (course(*each, shape=4, conditions="field") for each in ([], [ASIDE]))
    for flat in (False, True):
        without, among = (flight(each, 10, flat=flat)[0][-1] for each in (plain, cluttered))
        if flat:
            assert (without.shape, among.shape, among[:74].tolist()) == ((74,), (124,), without.tolist())
        else:
            assert among.pop("obstacles") and data_equivalence(without, among, exact=True)


def test_the_critic_sees_the_obstacles_as_they_are(course):
    env = ffmpcc_env.parallel_env(course(ASIDE, conditions={"base": "harsh", "start_offset": 0}))
    env.reset(seed=0)
    assert env.state() in env.state_space
    np.testing.assert_allclose(env.state()[59:65], [1, (89**0.5 - 1) / 10, 5 / 89**0.5, 8 / 89**0.5, 0, 0], atol=1e-6)


@pytest.mark.parametrize("flat", [False, True])
def test_each_world_of_a_mixed_pool_sees_what_it_would_alone_and_a_copy_goes_on(flat, course, scatter):
    denser = FOREST | {"density": 0.2}
    pool = [
        course(*each, conditions="field") for each in ([], [FOREST], scatter(9), [*scatter(40, 1), denser], [ASIDE])
    ]
    options = {"control": "velocity", "flat": flat, "max_cycles": 3}
    many, alone = ffmpcc_env.vector_env(pool, 3, **options), ffmpcc_env.vector_env(pool, 1, **options)
    many.reset(seed=0), alone.reset(seed=2)
    flown = set()
    for step in range(80):
        many = pickle.loads(pickle.dumps(many)) if step == 21 else copy.deepcopy(many) if step == 42 else many
        seen, expected = many.step(np.full((3, 1, 4), 0.3))[0], alone.step(np.full((1, 1, 4), 0.3))[0]
        assert data_equivalence(index_observation(seen, 2), index_observation(expected, 0), exact=True)
        flown.add(alone.scenario[0].obstacles)
        if not (flat or alone.scenario[0].obstacles):
            assert not expected["obstacles"]["kind"].any()
    assert (len(flown), seen in many.observation_space) == (5, True)


def test_an_environment_whose_spaces_have_no_room_for_obstacles_refuses_them(course):
    env, cluttered = ffmpcc_env.parallel_env(course()), course(ASIDE)
    with pytest.raises(InputError, match=r"has obstacles.*density: 0"):
        env.reset(options={"scenario": cluttered})
    with pytest.raises(InputError, match="has obstacles"):
        env.scenario = [course(), cluttered]
    answers = iter([course(), cluttered])
    with pytest.raises(InputError, match="has obstacles"):
        ffmpcc_env.parallel_env(lambda rng: next(answers)).reset()
    env = ffmpcc_env.parallel_env(course(FOREST | {"density": 0}))
    kinds = [
        env.reset(options={"scenario": each})[0]["drone_0"]["obstacles"]["kind"][0]
        for each in (None, cluttered, course())
    ]
    assert kinds == [0, 2, 0]
