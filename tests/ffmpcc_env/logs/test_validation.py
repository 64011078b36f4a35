"""A log that does not fit is refused with options that mend it; a flight that fails is scored."""

import json
import re
import shlex

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_env import InputError, score_log

TURN = Rotation.from_euler("z", 0.7).as_matrix()
MISTAKES = {
    "--frame ned": lambda p: p[..., [1, 0, 2]] * [1, 1, -1],
    "--frame eus": lambda p: p[..., [0, 2, 1]] * [1, 1, -1],
    "--scale 0.001": lambda p: 1000 * p,
    "--frame ned --scale 0.3048": lambda p: p[..., [1, 0, 2]] * [1, 1, -1] / 0.3048,
    "--origin=500000": lambda p: p + [500_000, 5_200_000, 400],
    "--origin=": lambda p: p + [0, 1.2, 0],
    "origin for each drone": lambda p: p - p[0],
    "--yaw=0.": lambda p: p @ TURN + [3, 4, 0],
    "--drones 0,2,1": lambda p: p[:, [0, 2, 1]],
}


def write(times, points):
    rows = [[time, drone, *point] for time, team in zip(times, points, strict=True) for drone, point in enumerate(team)]
    np.savetxt("log.csv", rows, "%.4f", ",", header="t,drone,x,y,z")


@pytest.mark.parametrize("advice", MISTAKES)
def test_the_options_that_the_message_names_mend_the_log(cli, make_drill, advice):
    drill, times = make_drill("spiral_triangle", 10), np.arange(-7, 16, 0.1)
    write(times, MISTAKES[advice](drill.at(times)))
    status, _, error = cli("score", "spiral_triangle", "log.csv")
    assert status == 2 and "does not fit the course" in error and advice in error
    options = shlex.split(re.search(r"fits with: (.*?)\.( If|$)", error)[1])
    status, output, _ = cli("score", "spiral_triangle", "log.csv", "--json", *options)
    assert status == 0 and json.loads(output)["sfte"] == pytest.approx(0.2, abs=0.03)


def test_a_failed_flight_in_the_wrong_frame_is_told_its_frame(drill):
    with pytest.raises(InputError, match=r"fits with: --frame ned\.$"):
        score_log(drill.scenario, [rows[:, [0, 2, 1, 3]] * [1, 1, 1, -1] for rows in drill.logs(last=3)])


def test_an_option_that_is_not_needed_is_named(drill):
    with pytest.raises(InputError, match="fits without --frame"):
        score_log(drill.scenario, drill.logs(), frame="ned")


@pytest.mark.parametrize("other", ["line_triangle_line", "line_triangle_line_triangle", "sine_triangle"])
def test_a_log_of_another_shipped_course_is_told_which(drill, other):
    with pytest.raises(InputError, match=r"another course, that of line_triangle\."):
        score_log(other, drill.logs())


def test_as_is_scores_it_anyway(drill):
    assert not score_log("line_triangle_line", drill.logs(), as_is=True).metrics["success"]


def test_a_log_of_an_unknown_course_says_so(drill):
    with pytest.raises(InputError, match="may be of another course"):
        score_log(drill.scenario, [rows * [1, 0.2, 3, 0.1] for rows in drill.logs()])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("outcome", "drones", "drift"),
    [
        ("left_corridor", [0], [0, 8, 0]),
        ("left_corridor", [0, 1, 2], [0, 0, -8]),
        ("collision", [1, 2], None),
        ("time_limit", [0, 1, 2], [0, 0, -1.2]),
    ],
)
@pytest.mark.parametrize("onset", [0.0, 3.0])
def test_a_flight_that_starts_right_and_fails_is_that_failure(drill, outcome, drones, drift, onset):
    logs = drill.logs(-8, 45, rate=10)
    for drone in drones:
        rows = logs[drone]
        rows[:, 3] = np.where(rows[:, 0] > 0, 10 + 0.3 * (drone == 1), rows[:, 3])  # it does not land
        ramp = (1 - np.cos(np.pi * np.clip((rows[:, :1] - onset) / 2, 0, 1))) / 2
        rows[:, 1:] += ramp * (drift or [0, -rows[0, 2], 0])
    assert score_log(drill.scenario.replace(rules={"time_limit": 40}), logs).metrics["outcome"] == outcome


def test_the_number_of_drones_must_be_the_scenarios(drill):
    logs = drill.logs()
    with pytest.raises(InputError, match=r"has 2 drones .* scenario has 3. Give a file for each"):
        score_log(drill.scenario, logs[:2])
    with pytest.raises(InputError, match="Choose with --drones"):
        score_log(drill.scenario, [logs[0], *logs])
    drill.check(score_log(drill.scenario, [logs[0], *logs], drones=["logs[1]", "logs[2]", "logs[3]"]))


def test_clocks_that_differ_are_found(drill):
    logs = [rows + [offset, 0, 0, 0] for rows, offset in zip(drill.logs(-8, 12), [0, 40, -3], strict=True)]
    with pytest.raises(InputError, match=r"--clock-offsets 0.00,-40.00,3.00"):
        score_log(drill.scenario, logs)
    drill.check(score_log(drill.scenario, logs, clock_offsets=[0, -40, 3]), seconds=0.041)


@pytest.mark.filterwarnings("error")
def test_noise_at_the_edge_of_the_start_is_not_taken_for_a_departure(drill):
    logs = drill.logs(-8, 12, rate=50)
    distance = np.linalg.norm(logs[2][:, 1:] - drill.scenario.course.places(0.0)[2], axis=1)
    entering = np.argmax(distance < 2 * drill.scenario.rules.arrival_radius)
    logs[2][entering + 1, 3] = logs[2][entering - 1, 3]  # one sample of the climb falls outside again
    drill.check(score_log(drill.scenario, logs), seconds=0.061)


@pytest.mark.parametrize(
    ("first", "last", "factor", "message"),
    [(2.5, None, 1, "may begin too late"), (-1.9, 0, 1, "never leaves the start"), (0, None, 0.2, "would have flown")],
)
def test_a_log_without_the_start_the_flight_or_a_true_clock_is_refused(drill, first, last, factor, message):
    with pytest.raises(InputError, match=message):
        score_log(drill.scenario, [rows * [factor, 1, 1, 1] for rows in drill.logs(first, last)])


def test_a_small_steady_offset_is_warned_of(drill):
    with pytest.warns(UserWarning, match="0.30 m to one side"):
        score_log(drill.scenario, [rows + [0, 0, 0.3, 0] for rows in drill.logs(last=6)])
