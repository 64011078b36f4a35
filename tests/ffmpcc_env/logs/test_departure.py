"""The start and the end of small and slow flights, on paths that return to their start."""

import json
import re
import shlex

import numpy as np
import pytest

from ffmpcc_env import InputError, Scenario, score_log
from ffmpcc_env.logs.scoring import score_log_with_notes

ALONE = {"keyframes": [{"offsets": [[0, 0, 0]]}]}
FIGURES = {
    "circle": lambda a: (np.sin(a), 1 - np.cos(a)),
    "eight": lambda a: (np.sin(a), np.sin(2 * a) / 2),
    "shuttle": lambda a: ((1 - np.cos(a)) / 2, 0 * a),
    "rose": lambda a: (np.sin(3 * a / 2) * np.cos(a / 2), np.sin(3 * a / 2) * np.sin(a / 2)),
}


def start_of(scored):
    return float(re.search(r"flight is from (\S+) s", " ".join(scored.notes))[1])


def level(x, y, height=1.0):
    return np.column_stack([x, y, np.full(len(x), height)])


def crazyflie_on(points):
    path = {"type": "waypoints", "points": points, "curve": "tight", "heading": 0}
    return Scenario(path=path, formation=ALONE, vehicle="crazyflie")


@pytest.mark.parametrize(
    ("name", "start", "duration", "error"),
    [("star", 3, 25.2, 0.014), ("shuttle", 2, 14, 0), ("small_eight", 2, 18.4, 0.028), ("slow_laps", 2, 30.8, 0)],
)
def test_a_small_flight_is_scored_from_its_start_to_its_arrival(data, name, start, duration, error):
    scored = score_log_with_notes(data / "logs" / f"{name}.yaml", data / "logs" / f"{name}.csv")
    metrics = scored.recording.metrics
    assert (start_of(scored), metrics["completion_time"]) == pytest.approx((start, duration), abs=0.15)
    assert metrics["path_error_mean"] == pytest.approx(error, abs=0.001) and not scored.caveats


@pytest.mark.parametrize("seed", range(4))
def test_the_start_is_found_at_any_scale_and_speed(seed):
    """Three laps from a hover at 6 s, after a take-off that overshoots. The drone stays a little off its height."""
    random, figure = np.random.default_rng(seed), list(FIGURES.values())[seed % 4]
    size, lap = np.exp(random.uniform(np.log([0.4, 6]), np.log([8, 12])))
    lap, times = lap * max(1, size / 2), np.arange(0, 12 + 3 * lap * max(1, size / 2), 0.05)
    moving = np.maximum(times - 6, 0)
    angle = np.minimum(2 * np.pi / lap * (moving - 0.3 * np.arctan(moving / 0.3)), 6 * np.pi)
    points = level(*size * np.array(figure(angle)), 1.04)
    points[:, 2] *= (1 - np.cos(np.pi * np.clip(times / 3, 0, 1))) / 2 + 0.3 * np.exp(-(((times - 3) / 0.7) ** 2))
    points += random.normal(0, 2e-4, points.shape)
    scenario = crazyflie_on(level(*size * np.array(figure(np.linspace(0, 6 * np.pi, 361)))))
    scored = score_log_with_notes(scenario, np.column_stack([times, points]))
    # A shuttle's first centimetre takes a twentieth of its lap, and so its start is less sharp.
    assert start_of(scored) == pytest.approx(6, abs=0.03 * lap if figure is FIGURES["shuttle"] else 0.2)
    assert scored.recording.metrics["path_error_mean"] == pytest.approx(0.04, abs=0.002)
    assert 2.6 * lap < scored.recording.metrics["completion_time"] < 3 * lap + 0.6


def test_a_drone_that_cuts_the_first_turn_short_starts_at_its_hover():
    """The set-point jumps 0.6 m to a Lissajous figure, and the drone lags it by 0.7 s."""
    times = np.arange(0, 17, 0.02)
    phase = np.clip(times - 2, 0, 12) * 0.65
    setpoints = level(0.6 * np.cos(3 * phase) * (times > 2), 0.6 * np.sin(2 * phase))
    flown = setpoints.copy()
    for step in range(1, len(times)):
        flown[step] = flown[step - 1] + 0.02 / 0.7 * (setpoints[step] - flown[step - 1])
    scored = score_log_with_notes(crazyflie_on(setpoints[100:705:4]), np.column_stack([times, flown]), as_is=True)
    assert start_of(scored) == pytest.approx(2, abs=0.15)


def test_a_first_lap_that_begins_wide_of_the_start_is_not_passed_over():
    times = np.arange(0, 30, 0.05)
    angle = np.clip(times - 2, 0, 8 * np.pi) / 2
    points = level(np.sin(angle), 1 - np.cos(angle) + 0.7 * np.exp(-2 * angle))
    scenario = Scenario(
        path={"type": "circle", "radius": 1, "altitude": 1, "laps": 2}, formation=ALONE, vehicle="crazyflie"
    )
    scored = score_log_with_notes(scenario, np.column_stack([times, points]))
    assert scored.recording.metrics["success"] and start_of(scored) < 3.5


def test_a_time_limit_applies_only_if_the_scenario_states_it(make_drill, drill):
    slow = make_drill(top=1.2)  # it takes 51 s, and the default limit is 40 s
    recording = score_log(slow.scenario, slow.logs(rate=5))
    assert recording.metrics["completion_time"] == pytest.approx(slow.arrival, abs=0.05)
    assert recording.scenario == slow.scenario
    limited = score_log(drill.scenario.replace(rules={"time_limit": 3}), drill.logs())
    assert (limited.metrics["outcome"], limited.time[-1]) == ("time_limit", 3)


def test_a_circle_about_the_rooms_zero_is_told_its_origin_and_yaw(cli, data):
    files = data / "logs" / "centred_circle.yaml", data / "logs" / "centred_circle.csv"
    status, _, error = cli("score", *files)
    options = shlex.split(re.search(r"fits with: (--origin=\S+ --yaw=\S+)\. If", error)[1])
    metrics = json.loads(cli("score", *files, "--json", *options)[1])
    assert status == 2 and metrics["success"] and metrics["path_error_mean"] < 0.01


def test_a_transit_from_elsewhere_to_a_shifted_course_is_told_its_origin(data):
    rows = np.loadtxt(data / "logs" / "centred_circle.csv", delimiter=",", skiprows=1) + [0, 20, 30, 0]
    with pytest.raises(InputError, match=r"--origin=(21\.0|20\.9)\d,(30\.0|29\.9)\d,0.00 --yaw=-1\.[56]"):
        score_log(data / "logs" / "centred_circle.yaml", rows)


@pytest.mark.parametrize("drift", [[0, 0, -0.5], [0, 0.4, 0]])
def test_a_flight_that_drifts_off_a_closed_course_is_a_failure_and_no_mistake(data, drift):
    rows = np.loadtxt(data / "logs" / "slow_laps.csv", delimiter=",", skiprows=1)
    rows[:, 1:] += np.clip(rows[:, :1] - 2, 0, 2) / 2 * drift
    with pytest.warns(UserWarning, match="has not come within 0.24 m"):
        assert score_log(data / "logs" / "slow_laps.yaml", rows).metrics["outcome"] == "flying"
