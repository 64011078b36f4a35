"""A scenario is written in the earliest version of the format that holds it."""

import numpy as np
import pytest
import yaml

from ffmpcc_agents import fly
from ffmpcc_env import InputError, Recording, load_scenario, save_scenario
from ffmpcc_env.scenario.loading import scenario_to_dict

POINTS = [[0, 0, 1], [0, 0, 4], [9, 0, 4], [9, 0, 1]]


def test_a_scenario_of_version_2(data):
    scenario = load_scenario(data / "formats/2/scenario.yaml")
    centre = scenario.course.centre(np.linspace(0, scenario.course.length, 500))
    assert (scenario.version, scenario.path.curve, scenario.path.frame) == (2, "tight", "ned")
    np.testing.assert_allclose([centre.min(axis=0), centre.max(axis=0)], [[0, 0, 2], [0, 30, 8]], atol=0.01)


def test_a_scenario_without_the_newer_keys_is_written_as_before(data):
    file = data / "formats/1/scenario.yaml"
    scenario = load_scenario(file)
    assert scenario_to_dict(scenario)["path"] == yaml.safe_load(file.read_text())["path"]
    assert scenario_to_dict(scenario.replace(version=2))["version"] == 1


def test_waypoints_of_version_1_keep_their_spline(data):
    course = load_scenario(data / "cases/mission_overshoot.yaml").course
    assert (course.length, course.centre(100.0)[2]) == pytest.approx((258.54381325, 56.549966351), abs=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"curve": "tight"},
        {"curve": "straight"},
        {"frame": "ned", "points": np.array(POINTS) * [1, 1, -1]},
        {"frame": "wgs84", "points": np.array(POINTS) * [1e-5, 0, 1] + [47, 8, 0]},
        {"frame": "wgs84", "curve": "spline", "points": np.array(POINTS) * [1e-5, 0, 1] + [47, 8, 0]},
    ],
)
def test_a_saved_scenario_and_a_recording_keep_their_curve_and_frame(make_scenario, tmp_path, keys):
    scenario = make_scenario(path={"type": "waypoints", "points": POINTS, **keys}, rules={"time_limit": 0.1})
    save_scenario(scenario, tmp_path / "saved.yaml")
    fly("geometric", scenario).save(tmp_path / "flight.npz")
    assert (tmp_path / "saved.yaml").read_text().startswith("version: 2\n")
    assert load_scenario(tmp_path / "saved.yaml") == scenario == Recording.load(tmp_path / "flight.npz").scenario


def test_a_path_file_given_as_a_scenario_is_named_as_such(data):
    with pytest.raises(InputError, match=r"is a path file.*file: px4\.csv"):
        load_scenario(data / "cases/px4.csv")
