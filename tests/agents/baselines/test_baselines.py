import ast
import json
import shutil
import sys

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.baselines import geometric
from ffmpcc_agents.baselines.point_mass import plan_minimum_time
from ffmpcc_agents.benchmark.planning import PAPER_SCENARIOS
from ffmpcc_env import Scenario, Vehicle, load_scenario


def test_durations_are_within_two_percent_of_the_published_planner(reference):
    for case in reference("pmm.json"):
        trajectory = plan_minimum_time(np.array(case["waypoints"], float), case["max_thrust_acc"], gravity=9.8066)
        assert trajectory.duration <= 1.02 * case["duration_s"]
        np.testing.assert_allclose(trajectory.sample(trajectory.waypoint_times)[0], case["waypoints"], atol=1e-5)


def test_a_vertical_hop_takes_its_closed_form_time():
    up, down = 20 - 9.81, 20 + 9.81
    duration = plan_minimum_time(np.array([[0, 0, 0], [0, 0, 10.0]]), 20.0).duration
    assert duration == pytest.approx(np.sqrt(2 * 10 * (1 / up + 1 / down)), rel=0.002)


def test_the_limits_hold_when_sampled_densely():
    course = load_scenario("sine_triangle").course
    trajectory = plan_minimum_time(course.centre(np.linspace(0, course.length, 25)), 35.0, 0.27, 21.0)
    time, step = np.linspace(0, trajectory.duration, 20_001, retstep=True)
    position = trajectory.sample(time)[0]
    velocity, acceleration = (position[2:] - position[:-2]) / (2 * step), np.diff(position, 2, axis=0) / step**2
    thrust = np.linalg.norm(acceleration + 0.27 * velocity + [0, 0, 9.81], axis=1)
    assert 34.9 < thrust.max() < 35.02
    assert 20.9 < np.linalg.norm(velocity, axis=1).max() < 21.001
    np.testing.assert_allclose(velocity[[0, -1]], 0, atol=0.05)


@pytest.mark.parametrize("policy", ["pmm_nmpc", "geometric"])
def test_the_baselines_finish_the_nine(policy):
    assert [fly(policy, name).metrics["outcome"] for name in PAPER_SCENARIOS] == ["arrived"] * 9


def test_the_tracking_baseline_flies_alike_on_another_solver():
    simd, casadi = (fly(make("pmm_nmpc", solver=solver), "line_triangle").metrics for solver in ("simd", "casadi"))
    assert casadi["completion_time"] == pytest.approx(simd["completion_time"], abs=0.05)


@pytest.mark.parametrize("control", ["rates", "velocity"])
def test_the_geometric_controller_flies_in_every_mode(control):
    assert fly("geometric", "spiral_triangle", control=control).metrics["outcome"] == "arrived"


def test_a_copy_of_the_geometric_controller_flies_from_a_users_folder_on_public_names(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with open(shutil.copy(geometric.__file__, "my_copy.py"), encoding="utf-8") as file:  # noqa: PTH123
        imports = [node for node in ast.walk(ast.parse(file.read())) if isinstance(node, ast.ImportFrom)]
    ours = [(node.module, alias.name) for node in imports if "ffmpcc" in node.module for alias in node.names]
    assert ours
    assert all(name in sys.modules[module].__all__ for module, name in ours)
    status, printed, _ = cli("run", "line_triangle", "--policy", "my_copy:Geometric", "--json")
    assert (status, json.loads(printed)["sfte"]) == (0, fly("geometric", "line_triangle").metrics["sfte"])


def test_the_geometric_controller_arrives_with_slow_motors():
    formation = {"keyframes": [{"shape": "triangle", "size": 8}]}
    scenario = Scenario(path={"type": "sine"}, formation=formation, vehicle={"motor_time_constant": 0.1})
    assert fly("geometric", scenario).metrics["outcome"] == "arrived"


@pytest.mark.parametrize(
    ("vehicle", "control"),
    [
        ({"motor_time_constant": 0.15}, "rotors"),
        ({"motor_time_constant": 0.15}, "velocity"),
        ({"motor_time_constant": 0.15, "mass": 0.5}, "rates"),
        ({"motor_time_constant": 0, "mass": 0.5}, "velocity"),
        ({"motor_time_constant": 0.15, "mass": 2.5, "inertia": (0.03, 0.03, 0.05)}, "rotors"),
    ],
)
def test_the_geometric_controllers_gains_follow_from_the_vehicle(make_scenario, vehicle, control):
    scenario = make_scenario(path=[[0, 0, 9], [12, 6, 9], [24, -6, 11], [36, 0, 9]], vehicle=vehicle)
    metrics = fly("geometric", scenario, control=control).metrics
    assert (metrics["outcome"], metrics["path_error_max"] < 1.5) == ("arrived", True)


def test_the_default_vehicle_gets_the_geometric_controllers_full_gains():
    assert geometric.agility(Vehicle()) == 1


def test_consensus_holds_the_team_back_for_a_weaker_member():
    scenario = load_scenario("line_triangle")
    capped = fly("geometric", scenario.replace(events=[{"type": "thrust_cap", "drone": 1, "fraction": 0.4}]))
    usual = fly("geometric", scenario)
    assert capped.metrics["success"]
    assert capped.progress[150, 0] < usual.progress[150, 0] - 2
