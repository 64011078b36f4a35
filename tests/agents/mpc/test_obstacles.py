"""FF-MPCC among obstacles."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import nnls

from ffmpcc_agents import fly, make
from ffmpcc_agents.benchmark.suites import forest_course
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.mpc.obstacles import detour, offsets
from ffmpcc_agents.mpc.obstacles.offsets import TICK, TICKS
from ffmpcc_env import Scenario, parallel_env
from ffmpcc_env.obstacles.solids import Kind

TRUNK = {"type": "cylinder", "position": [40, 0], "radius": 0.5}


def on_a_line(obstacles, drones=1, **more):
    formation = {"drones": drones, "keyframes": [{"shape": "triangle" if drones == 3 else "line", "spacing": 3}]}
    return Scenario(path={"type": "line", "length": 70}, formation=formation, obstacles=obstacles, **more)


@pytest.mark.parametrize(
    "obstacle",
    [
        TRUNK,
        {"type": "sphere", "position": [40, 0, 10], "radius": 2},
        {"type": "box", "position": [40, 0, 10], "size": [2, 4, 20]},
        {"type": "box", "position": [40, 0, 10], "size": [12, 0.5, 20], "yaw": 0.3},
        {"type": "box", "position": [40, 0, 10], "size": [0.5, 30, 1]},
        {"type": "window", "position": [40, 2, 11], "size": [2, 1.5]},
    ],
    ids=["cylinder", "sphere", "box", "slanted wall", "beam", "window"],
)
def test_an_obstacle_that_a_blind_drone_hits_is_passed_near_full_speed(obstacle):
    scenario = on_a_line([obstacle])
    assert fly(make("ffmpcc", obstacle_margin=None), scenario).metrics["outcome"] == "obstacle"
    metrics = fly("ffmpcc", scenario).metrics
    assert metrics["success"]
    assert metrics["min_clearance"] > 0.1
    assert metrics["completion_time"] < 1.15 * fly("ffmpcc", on_a_line([])).metrics["completion_time"]


def test_the_solvers_fly_the_same_detour():
    scenario = Scenario(path={"type": "line", "length": 16}, formation=on_a_line([]).formation)
    scenario = scenario.replace(obstacles=[TRUNK | {"position": [8, 0.1]}])
    simd, *others = (fly(make("ffmpcc", solver=name), scenario) for name in ("simd", "acados", "casadi"))
    assert simd.metrics["success"]
    assert simd.state[..., 1].min() < -0.7
    for flight in others:
        np.testing.assert_allclose(flight.state[:60, :, :3], simd.state[:60, :, :3], atol=0.01)


def test_a_trunk_dead_ahead_gets_one_side_early_in_spite_of_noise():
    for seed in range(3):
        env, policy, sides = (
            parallel_env(on_a_line([TRUNK]), conditions={"noise": {"position": 0.1}}),
            make("ffmpcc"),
            [],
        )
        observations = env.reset(seed=seed)[0]
        policy.reset(env.briefing)
        while env.truth().states[0, 0] < 38:
            observations = env.step(actions := policy.act(observations))[0]
            if (plan := actions["drone_0"]["plan"])[-1, 0] > 41:
                sides.append(np.sign(np.interp(40, plan[:, 0], plan[:, 1])))
        assert len(sides) > 30
        assert abs(sum(sides)) == len(sides)


def test_only_the_drone_that_must_leaves_its_lane_and_it_comes_back():
    flight = fly("ffmpcc", on_a_line([TRUNK], drones=3))
    swerves = np.sort(flight.path_error.max(axis=0))
    assert swerves[1] < 0.2 < 0.7 < swerves[2] < 1.3
    assert flight.formation_error[flight.state[:, 0, 0] > 65].max() < 0.2


def test_a_drone_flies_no_faster_than_it_can_stop_in_what_it_sees():
    wall = {"type": "box", "position": [40, 0, 10], "size": [1, 3, 20]}
    speeds = []
    for sight in (3, 8):
        metrics = fly("ffmpcc", on_a_line([wall], sensing_range=sight)).metrics
        assert metrics["success"]
        assert metrics["max_speed"] ** 2 / (2 * np.sqrt(40**2 - 9.81**2)) < sight  # at full thrust
        speeds.append(metrics["max_speed"])
    assert speeds[0] < 0.7 * speeds[1]


def test_teams_cross_forests_and_each_flight_is_the_same_alone():
    seeds = [10_008, 10_009, 10_010, 10_026, 10_027, 10_028]
    scenarios = [forest_course(30, seed).replace(conditions="field") for seed in seeds]
    results = fly_many(make("ffmpcc", threads=2), scenarios, seeds)
    assert all(each["success"] and each["sfte"] < 0.6 for each in results)
    assert results[4]["sfte"] == fly("ffmpcc", scenarios[4], seed=seeds[4]).metrics["sfte"]


def test_a_drone_in_a_cusp_of_its_lane_does_not_stall_the_team():
    scenario = forest_course(50, 59).replace(conditions="field", rules={"time_limit": 15})
    assert fly("ffmpcc", scenario, seed=59).metrics["success"]


def plain_search():
    """Return a workspace of record arrays, whose fields the search can read as attributes in plain Python."""
    return detour.Search(*(each.view(np.recarray) if each.dtype.names else each for each in detour.make_search()))


def least_cost(rows, bounds):
    """Return the least objective under the soft constraints rows @ d ≥ bounds, by solving the dual with NNLS."""
    factor = np.linalg.cholesky(rows @ offsets.responses().forced[0] @ rows.T + offsets.SOFTNESS * np.eye(len(rows)))
    return nnls(factor.T, np.linalg.solve(factor, bounds))[0] @ bounds / 2


def test_the_search_finds_sides_nearly_as_cheap_as_the_best_of_all():
    random, choices = np.random.default_rng(0), set()
    for _ in range(30):
        ticks, aside = np.sort(random.choice(np.arange(8, TICKS, 3), 5, replace=False)), random.uniform(-0.9, 0.9, 5)
        places = zip(ticks, aside, strict=True)
        trunks = [SimpleNamespace(kind=Kind.CYLINDER, size=(0.3, 0.3, 100), position=(x, y, 10)) for x, y in places]
        search, motion = plain_search(), np.zeros((3, TICKS + 1, 3))
        search.lane[:, 0], search.lane[:, 2] = np.arange(TICKS + 1), 10
        detour.find_detour(motion, search, trunks, np.zeros((3, 3)), 0.5, offsets.responses())
        costs = {
            sides: least_cost(np.eye(TICKS + 1)[ticks] * np.array(sides)[:, None], sides * aside + 0.8)
            for sides in itertools.product((-1, 1), repeat=5)
        }
        chosen = tuple(np.sign(motion[0, ticks, 1] - aside).astype(int).tolist())
        assert costs[chosen] <= 1.1 * min(costs.values()) / detour.CLEARLY_BETTER
        np.testing.assert_allclose(np.gradient(motion[0], TICK, axis=0)[1:-1], motion[1, 1:-1], atol=0.15)
        choices.add(chosen)
    assert len(choices) > 8
