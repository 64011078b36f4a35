import ast
import copy
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.baselines.geometric.reference import agility
from ffmpcc_agents.baselines.point_mass import plan_minimum_time
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env import InputError, Scenario, Vehicle, load_scenario, parallel_env

EXAMPLE = Path(__file__).parents[3] / "examples" / "cascade.py"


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
    flights = fly_many(make(policy), [load_scenario(name) for name in PAPER_SCENARIOS], [0] * 9)
    assert [each["outcome"] for each in flights] == ["arrived"] * 9


def test_the_tracking_baseline_flies_alike_on_another_solver():
    simd, casadi = (fly(make("pmm_nmpc", solver=solver), "line_triangle").metrics for solver in ("simd", "casadi"))
    assert casadi["completion_time"] == pytest.approx(simd["completion_time"], abs=0.05)


@pytest.mark.parametrize("control", ["rates", "velocity"])
def test_the_geometric_controller_flies_in_every_mode(control):
    assert fly("geometric", "spiral_triangle", control=control).metrics["outcome"] == "arrived"


@pytest.mark.parametrize(
    ("scenario", "options", "sfte"),
    [
        ("sine_triangle_line", {}, 0.07004484),
        ("spiral_triangle_line", {"conditions": "field", "control": "rates", "seed": 3}, 0.1789229),
        ("sine_triangle_line", {"control": "velocity", "control_rate": 25}, 0.4773326),
    ],
)
def test_the_geometric_controller_flies_as_its_equations_do_in_plain_numpy(scenario, options, sfte):
    """The figures are from the controller written for one drone, with NumPy's and SciPy's own routines."""
    assert fly("geometric", scenario, **options).metrics["sfte"] == pytest.approx(sfte)


@pytest.mark.parametrize("scenario", ["indoor_circuit", "indoor_figure_eight"])
def test_the_geometric_controller_slows_for_the_bends_of_a_room(scenario):
    metrics = fly("geometric", scenario).metrics
    assert (metrics["outcome"], metrics["path_error_max"] < 0.3) == ("arrived", True)


def test_the_geometric_controller_answers_nan_with_nan_and_then_goes_on():
    env, policy = parallel_env("forest_window"), make("geometric")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    for _ in range(20):
        observations = env.step(policy.act(observations))[0]
    spoilt = copy.deepcopy(observations)
    spoilt["drone_0"]["progress"] = spoilt["drone_1"]["neighbours"]["progress"][:] = np.nan
    spoilt["drone_2"]["obstacles"]["position"][:] = spoilt["drone_2"]["obstacles"]["size"][:] = np.nan
    assert [np.isfinite(policy.act(spoilt)[f"drone_{drone}"]).sum() for drone in range(3)] == [0, 4, 4]
    assert np.isfinite(list(policy.act(observations).values())).all()


def test_each_option_of_the_geometric_controller_is_used_or_warned_of(make_scenario):
    def cost(control="rotors", **options):
        return fly(make("geometric", **options), make_scenario(conditions="paper"), control=control).metrics["cost"]

    defaults = dict(make("geometric").options)
    costs = [cost(**{name: 0.7 * value}) for name, value in defaults.items()]
    assert len({*costs, cost()}) == len(defaults) + 1
    with pytest.warns(UserWarning, match="rate_gain is ignored: in rates control"):
        assert cost("rates", rate_gain=5) == cost("rates")
    with pytest.raises(InputError, match="threads"):
        make("geometric", threads=1)


@pytest.mark.parametrize("options", [["my_copy:Cascade"], ["my_copy:Cascade,speed=12", "--control", "rates"]])
def test_a_copy_of_the_example_flies_from_a_users_folder_on_public_names(cli, monkeypatch, options):
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = Path(shutil.copy(EXAMPLE, "my_copy.py")).read_text(encoding="utf-8")
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    ours = [(node.module, alias.name) for node in imports if "ffmpcc" in node.module for alias in node.names]
    assert ours
    assert all(name in sys.modules[module].__all__ for module, name in ours)
    status, printed, _ = cli("run", "spiral_triangle", "--policy", *options, "--json")
    assert (status, json.loads(printed)["outcome"], json.loads(printed)["sfte"] < 0.3) == (0, "arrived", True)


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
    assert agility(Vehicle()) == 1


def test_consensus_holds_the_team_back_for_a_weaker_member():
    scenario = load_scenario("line_triangle")
    capped = fly("geometric", scenario.replace(events=[{"type": "thrust_cap", "drone": 1, "fraction": 0.4}]))
    usual = fly("geometric", scenario)
    assert capped.metrics["success"]
    assert capped.progress[150, 0] < usual.progress[150, 0] - 2
