"""Progress follows the flight. Tracks are written out here, so the right answer is known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import generate_scenario, load_scenario, measure
from ffmpcc_env.world.evaluation.progress import locate
from ffmpcc_env.world.evaluation.referee import evaluate
from ffmpcc_env.world.world import World

ALONE = {"keyframes": [{"offsets": [[0, 0, 0]]}]}


def followed(scenario, track):
    """The referee's standings at every sample, whatever the outcome."""
    world, rows = World([scenario], "rotors"), []
    for step, positions in enumerate(track):
        world.flights["step"], world.drones["state"][0, :, :3] = step, positions
        sample, team = (np.arange(1), step == 0, world.flights), (world.drones, world.drone_metrics)
        locate(*sample, world.courses, *team)
        evaluate(
            *sample, world.parameters, world.courses, world.nominals, *team, world.weights, np.empty((0, 0, 0)), False
        )
        rows.append(world.drone_metrics[0].copy())
    return np.array(rows)


def shuttle(low, high, legs, scale=1.0):
    """From the start to `high`, and then to and fro, at a height of 1 m."""
    x = np.interp(np.arange(0, legs, 0.02), np.arange(legs + 1), [0, *np.resize([high, low], legs)])
    return np.column_stack([scale * x, 0 * x, 0 * x + 1])[:, None]


@pytest.fixture(params=[0.1, 1, 30])
def scale(request):
    return request.param


@pytest.fixture
def round_trips(data, scale):
    """Ten of them, each leg `scale` metres long."""
    scenario = load_scenario(data / "cases" / "false_arrival.yaml")
    return scenario.replace(path={"scale": scale}, rules={"arrival_radius": 0.75 * scale, "time_limit": 1000})


def test_progress_on_a_path_to_and_fro_is_the_distance_flown(round_trips, scale):
    track = shuttle(0, 1, 20, scale)
    # The lane's knots round each turn off, so its legs are a little shorter than the path's.
    legs = 20 * followed(round_trips, track)["progress"][:, 0] / round_trips.course.lane_lengths[0]
    np.testing.assert_allclose(legs, np.arange(0, 20, 0.02), atol=0.05 + 0.04 / scale)
    assert measure(round_trips, track)["completion_time"] == pytest.approx(19.25, abs=0.05)


def test_one_round_trip_of_ten_does_not_arrive(round_trips, scale):
    track = shuttle(0, 1, 2, scale)
    track = np.concatenate([track, track[-1] + np.random.default_rng(0).normal(0, 0.01 * scale, (900, 1, 3))])
    assert measure(round_trips, track)["outcome"] == "flying"
    assert followed(round_trips, track)["progress"].max() < 2.3 * scale


def test_turning_a_little_early_goes_on_and_turning_halfway_does_not(round_trips, scale):
    assert measure(round_trips, shuttle(0.1, 0.9, 20, scale))["success"]
    assert followed(round_trips, shuttle(0.1, 0.45, 20, scale))["progress"].max() < 0.5 * scale


def test_progress_goes_back_with_the_drone(make_scenario):
    track = shuttle(2, 9, 2)
    progress = followed(make_scenario(path={"type": "line", "altitude": 1}, formation=ALONE), track)["progress"]
    np.testing.assert_allclose(progress, track[..., 0], atol=1e-9)


@pytest.mark.parametrize("name", ["sine_triangle_line", "sine_triangle_line_triangle", "figure_eight_vee"])
def test_an_error_of_centimetres_carries_no_drone_across_a_loop_of_its_lane(name):
    scenario = load_scenario(name)
    course, random = scenario.course, np.random.default_rng(1)
    taus = np.arange(0, course.length, 0.25)
    flown = np.array([course.progress(drone, taus) for drone in range(course.drones)]).T
    for _ in range(3):
        drone_metrics = followed(scenario, course.places(taus) + random.normal(0, 0.03, (course.drones, 3)))
        assert np.abs(drone_metrics["progress"] - flown).max() < 0.45


@pytest.mark.parametrize("seed", range(4))
def test_a_team_that_cuts_corners_is_followed_without_a_jump(seed):
    scenario = [load_scenario("sine_triangle"), generate_scenario(seed, "hard", 3)][seed > 0]
    course = scenario.course
    track = gaussian_filter1d(course.places(np.arange(-10, course.length + 20, 0.2)), 12, axis=0, mode="nearest")
    drone_metrics = followed(scenario, track)
    moved = np.linalg.norm(np.diff(track, axis=0), axis=-1)
    assert (np.abs(np.diff(drone_metrics["progress"], axis=0)) <= 2 * moved + 1e-9).all()
    np.testing.assert_allclose(drone_metrics["progress"][-1], course.lane_lengths, atol=0.01)


@pytest.mark.parametrize("off", [0.01, 0.5, 3.0])
def test_the_distance_from_the_lane_is_that_of_a_dense_search(make_scenario, off):
    scenario = make_scenario(path={"type": "spiral", "turns": 0.8}, formation=ALONE)
    course = scenario.course
    track = course.places(np.arange(0, course.length, 0.3)) + off * np.array([0.6, -0.64, 0.48])
    lane = course.lane(0, np.linspace(0, course.length, 60_000))
    least = [np.linalg.norm(lane - position, axis=1).min() for position in track[5::10, 0]]
    np.testing.assert_allclose(followed(scenario, track)["path_error"][5::10, 0], least, atol=1e-3)


def test_circling_the_middle_of_a_small_circle_is_not_flying_it(make_scenario):
    scenario = make_scenario(path={"type": "circle", "radius": 0.7, "laps": 3}, formation=ALONE)
    places = scenario.course.places(np.linspace(0, scenario.course.length, 300))
    assert measure(scenario, places)["success"]
    assert not measure(scenario, [0, 0.7, 10] + 0.3 * (places - [0, 0.7, 10]))["success"]


def test_each_drones_formation_error_is_the_mean_over_the_others():
    scenario = load_scenario("line_triangle")
    drone_metrics = followed(scenario, [scenario.course.places(0.0) + [[0, 0, 0], [0, 0, 0.9], [0, 0, 0]]])
    np.testing.assert_allclose(drone_metrics["formation_error"][0], [0.45, 0.9, 0.45])
