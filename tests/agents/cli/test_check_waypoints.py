"""What `ffmpcc check` says of waypoints."""

import numpy as np
import pytest

from ffmpcc_env import load_scenario, measure
from ffmpcc_env.course.validation import course_diagnostics
from ffmpcc_env.scenario.scenario import size_factor_of


def rounding(scenario):
    found = course_diagnostics(scenario.course, scenario.rules.collision_distance, size_factor_of(scenario))
    return [each.message for each in found if "rounds the corners" in each.message]


def test_check_names_the_setting_that_keeps_a_stars_corners(cli, data):
    status, output, _ = cli("check", data / "cases" / "star_corners.yaml")
    assert status == 0 and "4.0 m long in place of 6.7 m. To keep the corners, give it `curve: tight`" in output
    star = load_scenario(data / "cases" / "star_corners.yaml")
    kept = star.replace(path=star.path.replace(curve="tight"))
    for scenario, cut in ((star, 0.31), (kept, 0)):
        centre = scenario.course.centre(np.linspace(0, scenario.course.length, 5000))
        misses = np.linalg.norm(centre[:, None] - star.path.points, axis=2).min(axis=0)
        assert misses.max() == pytest.approx(cut, abs=0.01)
    assert "up to 0.31 m from a point" in output and not rounding(kept)


@pytest.mark.parametrize(("vehicle", "side", "warns"), [("paper", 30, 0), ("crazyflie", 30, 1), ("paper", 2, 1)])
def test_rounding_is_warned_of_if_it_is_large_for_the_vehicle_or_the_path(data, vehicle, side, warns):
    star = load_scenario(data / "cases" / "star_corners.yaml")
    square = star.path.replace(points=[[0, 0, 2], [1, 0, 2], [1, 1, 2], [0, 1, 2]], closed=True, scale=side, laps=2)
    assert len(rounding(star.replace(path=square, vehicle=vehicle))) == warns


def test_check_says_that_a_flight_may_miss_the_gates(cli, data, tmp_path):
    path = f"{{type: file, file: '{data / 'cases' / 'named_gates.yaml'}'}}"
    (tmp_path / "race.yaml").write_text(f"path: {path}\nformation: {{keyframes: [{{offsets: [[0, 0, 0]]}}]}}")
    assert (
        "race gates only shape the path" in (output := cli("check", "race.yaml")[1]) and "misses one by 5 m" in output
    )
    straight_on = np.linspace([[0, 0, 2]], [[20, 0, 2]], 300)  # 3 m from both gates
    assert measure("race.yaml", straight_on)["success"]
    assert "gates" not in cli("check", "line_triangle")[1]
