import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.baselines.point_mass import plan_minimum_time
from ffmpcc_agents.benchmark.planning import PAPER_SCENARIOS
from ffmpcc_env import load_scenario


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


def test_consensus_holds_the_team_back_for_a_weaker_member():
    scenario = load_scenario("line_triangle")
    capped = fly("geometric", scenario.replace(events=[{"type": "thrust_cap", "drone": 1, "fraction": 0.4}]))
    usual = fly("geometric", scenario)
    assert capped.metrics["success"]
    assert capped.progress[150, 0] < usual.progress[150, 0] - 2
