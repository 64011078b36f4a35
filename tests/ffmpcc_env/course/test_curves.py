"""Test how waypoints are joined, and that the advice about a faulty path works when it is followed."""

import re

import numpy as np
import pytest
import yaml

from ffmpcc_agents import fly
from ffmpcc_env import InputError, load_scenario, parallel_env
from ffmpcc_env.course.validation import course_diagnostics

ALONE = {"keyframes": [{"offsets": [[0, 0, 0]]}]}
# A race track with two gates one above the other.
STACKED_GATES = [[-6, 4, 1.2], [-1, -2, 3.5], [9, 7, 1], [9, -4, 1.2], [-5, -6, 3.6], [-5, -6, 0.8], [5, -1, 1.2]]


@pytest.fixture
def through(make_scenario):
    return lambda points, formation=ALONE, **keys: make_scenario(
        path={"type": "waypoints", "points": points, **keys}, formation=formation
    )


def sampled(scenario, count=4000):
    return scenario.course.centre(np.linspace(0, scenario.course.length, count))


def distances(points, line):
    """Return the distance from each point to a polyline."""
    starts, steps = line[:-1], np.diff(line, axis=0)
    gaps = np.asarray(points)[:, None] - starts
    along = np.clip((gaps * steps).sum(axis=2) / ((steps**2).sum(axis=1) + 1e-18), 0, 1)
    return np.linalg.norm(gaps - along[..., None] * steps, axis=2).min(axis=1)


def uneven_points(seed):
    random = np.random.default_rng(seed)
    steps = random.normal(size=(7, 3)) * random.choice([1, 4, 30], (7, 1)) * (random.random((7, 3)) < 0.8)
    return np.cumsum(steps + [0.1, 0, 0], axis=0) + [0, 0, 200]


def messages(scenario):
    return " ".join(diagnostic.message for diagnostic in course_diagnostics(scenario.course, 0.4))


def followed(scenario, message):
    """Return the scenario with every `key: value` applied that a message advises before its first alternative."""
    advice = re.split(r"` or `|; or else|If it points up|If they are metres", message)[0] + "`"
    return scenario.replace(path=yaml.safe_load("\n".join(re.findall(r"`(\w+: [^`]+)`", advice))))


def refusal(scenario):
    with pytest.raises(InputError) as error:
        parallel_env(scenario)
    return str(error.value)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_tight_curve_passes_each_point_and_stays_between_neighbours(through, seed, closed):
    points = uneven_points(seed)
    path = through(points, curve="tight", closed=closed).path
    points = np.vstack([points, points[:1]]) if closed else points
    distance = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    for leg in range(len(points) - 1):
        curve = path.as_flown()(np.linspace(*distance[leg : leg + 2], 200) / distance[-1])
        np.testing.assert_allclose(curve[[0, -1]], points[leg : leg + 2], atol=1e-9)
        assert (np.diff(curve, axis=0) * np.sign(points[leg + 1] - points[leg]) >= -1e-9).all()


def test_a_tight_curve_does_not_bow_on_the_long_legs_of_a_survey(through):
    points = np.array([[0, 0, 9], [140, 140, 9], [147, 133, 9], [7, -7, 9.0]])
    assert distances(sampled(through(points, curve="tight")), points).max() < 2.5  # a quarter of the short leg


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_straight_legs_keep_within_half_a_metre_of_the_points_and_have_no_kink(through, seed, closed):
    points = uneven_points(seed)
    path = through(points, curve="straight", closed=closed, laps=1 + closed).path
    curve = path.as_flown()(np.linspace(0, 1, 20_000))
    assert distances(points, curve).max() < 0.501
    assert distances(curve, np.vstack([points, points[:1]]) if closed else points).max() < 0.501
    np.testing.assert_allclose(curve[[0, -1]], curve[[0, 0]] if closed else points[[0, -1]], atol=1e-9)
    steps = np.diff(curve, axis=0)
    assert np.linalg.norm(np.diff(steps, axis=0), axis=1).max() < 0.3 * np.linalg.norm(steps, axis=1).max()


def test_corners_are_rounded_in_metres_whatever_the_scale(through):
    points = np.array([[0, 0, 0], [30, 0, 0], [30, 30, 0.0]])
    metres, millimetres = (through(points / k, curve="straight", scale=k, altitude=5) for k in (1, 0.001))
    np.testing.assert_allclose(sampled(millimetres), sampled(metres), atol=1e-6)
    assert distances([[30, 0, 5]], sampled(metres))[0] == pytest.approx(0.5, abs=0.01)


def test_waypoints_may_be_north_east_down(through):
    np.testing.assert_allclose(sampled(through([[1, 2, -3], [11, 2, -8]], frame="ned"), 2), [[2, 1, 3], [2, 11, 8]])


def test_an_overshoot_is_warned_of_with_its_size_and_either_curve_ends_it(data):
    scenario = load_scenario(data / "cases/mission_overshoot.yaml")
    assert re.search(r"swings 48.5 m .* height of 58.5 m.*`curve: tight` or `curve: straight`", messages(scenario))
    for curve in ("tight", "straight"):
        joined = scenario.replace(path={"curve": curve})
        assert (sampled(joined)[:, 2].max(), messages(joined)) == (pytest.approx(10, abs=0.05), "")


def test_a_level_swing_is_warned_of_and_a_round_bend_is_not(through):
    assert "overshoots" in messages(through([[0, 0, 5], [100, 0, 5], [100, 5, 5], [0, 5, 5]]))
    angles = np.linspace(0, 2 * np.pi, 9)
    assert messages(through(np.column_stack([50 * np.cos(angles), 50 * np.sin(angles), 0 * angles + 5]))) == ""


@pytest.mark.parametrize("name", ["dive", "race"])
def test_gates_that_the_spline_dives_between_are_flown_at_their_own_heights(data, through, name):
    scenario = load_scenario(data / "cases/dive_gates.yaml") if name == "dive" else through(STACKED_GATES)
    message = refusal(scenario)
    assert "altitude" not in message
    flight = fly("ffmpcc", followed(scenario, message))
    assert flight.metrics["success"]
    assert distances(scenario.path.points[:-1], flight.state[:, 0, :3]).max() < 0.5


def logged_flight(rate, noise):
    """Return the noisy positions of a drone that stands, takes off, flies a triangle, lands and stands again."""
    keys = np.array(
        [[0, 0, 0, 0], [6, 0, 0, 0], [9, 0, 0, 4], [13, 12, 0, 4], [17, 12, 9, 4], [20, 12, 9, 0], [25, 12, 9, 0]]
    )
    time = np.arange(0, 25, 1 / rate)
    points = np.column_stack([np.interp(time, keys[:, 0], axis) for axis in keys[:, 1:].T])
    return points + np.random.default_rng(0).normal(0, noise, points.shape)


@pytest.mark.parametrize(("rate", "noise"), [(200, 0.001), (10, 0.05)])
def test_a_log_that_starts_on_the_ground_flies_as_advised(through, rate, noise):
    scenario = through(logged_flight(rate, noise), {"keyframes": [{"shape": "triangle", "size": 3}]})
    advised = followed(scenario, refusal(scenario))
    assert advised.course.length == pytest.approx(29, abs=1)
    assert fly("ffmpcc", advised).metrics["success"]


def test_a_logged_hop_flies_in_formation_as_advised(through):
    time = np.linspace(0, 1, 200)
    points = np.column_stack([0.03 * np.cos(7 * time), 0.03 * np.sin(7 * time), 2.5 * np.sin(np.pi * time) ** 6])
    scenario = through(points, {"keyframes": [{"shape": "triangle", "size": 3}]})
    assert "wobble" in messages(scenario)
    advised = followed(scenario, refusal(scenario))
    assert "wobble" not in messages(advised)
    assert fly("ffmpcc", advised).metrics["success"]


NOISY_LINE = np.arange(300)[:, None] * [0.2, 0, 0] + np.random.default_rng(0).normal(10, 0.1, (300, 3))
TIGHT_HELIX = [[np.cos(angle), np.sin(angle), 5 + angle / 20] for angle in np.arange(0, 60, 0.3)]


@pytest.mark.parametrize(
    ("points", "advice"),
    [
        ([[0, 0, 2], [20, 0, -1]], "`altitude: 4.0`"),
        ([[12, 0, 0.5], [0, 0, 3], [0, 0, 0], [12, 4, 0.5]], "`curve: tight` and `altitude: 1.[56]`"),
        ([[0, 0, 0.02], [0, 0, -3], [20, 0, -10]], "`frame: ned`"),
        ([[47.1, 8.2, 10], [47.101, 8.2, 30]], "`frame: wgs84`"),
        (NOISY_LINE, "`smoothing: 0.[12]`"),
        (TIGHT_HELIX, "Fix the heading"),
    ],
    ids=["low", "low and dipping", "z down", "degrees", "noisy", "winding"],
)
def test_the_advice_of_a_refusal_lifts_it(through, points, advice):
    scenario = through(points, {"keyframes": [{"shape": "triangle", "size": 3}]})
    message = refusal(scenario)
    assert re.search(advice, message)
    assert not any(diagnostic.fatal for diagnostic in course_diagnostics(followed(scenario, message).course, 0.4))


@pytest.mark.parametrize(
    ("points", "keys", "warning"),
    [
        ([[0, 0, -1], [20, 0, -5]], {"altitude": 10}, "flown as a dive"),
        (logged_flight(20, 0.01) + [0, 0, 5], {}, "jitter"),
    ],
    ids=["z down", "jitter"],
)
def test_the_advice_of_a_warning_ends_it(through, points, keys, warning):
    scenario = through(points, **keys)
    (message,) = (
        diagnostic.message for diagnostic in course_diagnostics(scenario.course, 0.4) if warning in diagnostic.message
    )
    assert warning not in messages(followed(scenario, message))


def test_a_smoothing_that_does_nothing_is_warned_of(through):
    assert "no effect" in messages(through([[0, 0, 5], [9, 0, 5]], smoothing=0.1))


def test_level_degrees_are_too_short_a_path_and_the_frame_is_named(through):
    with pytest.raises(InputError, match="`frame: wgs84`"):
        _ = through([[47.1, 8.2, 10], [47.101, 8.2, 10]]).course


def test_an_upright_path_in_metres_is_not_taken_for_degrees(through):
    for points in ([[20, 30, 1], [20, 30, 9]], [[20, 30, 1], [20.3, 30, 9]], [[0.001, 0.002, 1], [0.003, 0.001, 9]]):
        assert messages(through(points)) == ""
