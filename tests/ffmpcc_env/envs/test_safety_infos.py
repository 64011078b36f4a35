"""The numeric infos are true at every step, and hold a constraint cost for safe RL."""

import gymnasium
import numpy as np
import pytest

from ffmpcc_agents import gain_tuning_env
from ffmpcc_env import parallel_env, vector_env

OPTIONS = {"control": "velocity", "infos": "numeric"}
ABREAST = {"keyframes": [{"offsets": [[0, 1, 0], [0, -1, 0]]}]}


def driven(scenario, *velocities):
    """Return the first drone's infos as a column for each key, and the positions, from the reset on."""
    env = parallel_env(scenario, record=True, **OPTIONS)
    infos, metrics = [env.reset(seed=0)[1]["drone_0"]], [env.metrics()]
    while env.agents:
        actions = {agent: [*velocity, 0] for agent, velocity in zip(env.agents, velocities, strict=True)}
        infos.append(env.step(actions)[4]["drone_0"])
        metrics.append(env.metrics())
    for info, so_far in zip(infos, metrics, strict=True):
        for name in set(so_far) - {"outcome", "cost"}:
            assert info[name] == (so_far[name] or 0), name
    return {name: np.array([info[name] for info in infos]) for name in infos[0]}, env.recording().state[..., :3]


def test_drones_that_close_in_are_charged_before_they_collide(make_scenario):
    infos, positions = driven(make_scenario(formation=ABREAST), (0, -1, 0), (0, 1, 0))
    distances = np.linalg.norm(positions[:, 0] - positions[:, 1], axis=-1)
    np.testing.assert_allclose(infos["separation"], distances, atol=1e-9)
    np.testing.assert_array_equal(infos["constraint_cost"], distances < 0.8)
    assert 5 < infos["constraint_cost"].sum() < len(distances) / 2
    assert (infos["cost"][:-1].any(), infos["cost"][-1] > 100, set(infos["clearance"])) == (False, True, {1})


def test_a_near_miss_of_an_obstacle_is_charged_only_while_it_lasts(make_scenario):
    centre = [7, 2, 10]
    scenario = make_scenario(formation=ABREAST, obstacles=[{"type": "sphere", "position": centre, "radius": 0.6}])
    infos, positions = driven(scenario, (4, 0, 0), (4, 0, 0))
    gaps = np.linalg.norm(positions[:, 0] - centre, axis=-1) - 0.6 - 0.2
    in_each_step = np.minimum(gaps, np.r_[gaps[0], gaps[:-1]])
    np.testing.assert_allclose(infos["clearance"], np.minimum(in_each_step, 1), atol=2e-3)
    np.testing.assert_allclose(infos["min_clearance"], np.minimum.accumulate(gaps), atol=2e-3)
    np.testing.assert_array_equal(infos["constraint_cost"], in_each_step < 0.4)
    assert (infos["constraint_cost"].any(), infos["constraint_cost"][-1], infos["success"][-1]) == (True, 0, 1)


@pytest.mark.parametrize(("velocity", "outcome", "cost"), [((0, 9, 0), 4, 1), ((0, 0, 0), 5, 0)])
def test_a_single_drone_is_charged_for_leaving_the_corridor_and_not_for_the_time_limit(
    make_scenario, velocity, outcome, cost
):
    alone = make_scenario(formation={"keyframes": [{"offsets": [[0, 0, 0]]}]}, rules={"time_limit": 2})
    infos, _ = driven(alone, velocity)
    assert (infos["outcome"][-1], infos["constraint_cost"].sum(), infos["separation"].min()) == (outcome, cost, 1e9)


def test_every_environment_gives_the_cost_and_a_reset_costs_nothing(make_scenario):
    tight = make_scenario(formation={"keyframes": [{"offsets": [[0, 0.3, 0], [0, -0.3, 0]]}]})
    one = gymnasium.make("ffmpcc/Formation-v0", scenario=tight, **OPTIONS)
    assert (one.reset(seed=0)[1]["constraint_cost"], one.step(np.zeros(8))[4]["constraint_cost"]) == (0, 1)
    many = vector_env([tight, make_scenario(formation=ABREAST)], max_cycles=1, **OPTIONS)
    many.reset(seed=0)
    costs = [many.step(np.zeros((2, 2, 4)))[4]["constraint_cost"].tolist() for _ in range(3)]
    assert costs == [[1, 0], [0, 0], [1, 0]]


def test_a_step_of_several_control_periods_reports_the_least_gap_in_any_of_them(make_scenario):
    def separations(hold):
        env = gain_tuning_env(make_scenario(conditions="field"), api="vector", hold=hold, infos="numeric")
        env.reset(seed=0)
        return np.array([env.step(np.zeros(env.action_space.shape))[4]["separation"][0] for _ in range(40 // hold)])

    each = separations(1).reshape(-1, 10)
    assert (each.min(axis=1) < each[:, -1]).any()
    np.testing.assert_array_equal(separations(10), each.min(axis=1))
