"""The geometric controller among obstacles."""

import numpy as np
import pytest

from ffmpcc_agents import fly
from ffmpcc_env import Scenario

TRUNK = {"type": "cylinder", "position": [30, 0], "radius": 0.4}
# Each is squarely on the lane, where a push straight away from it would only brake.
IN_THE_WAY = {
    "trunk": TRUNK,
    "tower": TRUNK | {"radius": 2.5},
    "ball": {"type": "sphere", "position": [30, 0, 10], "radius": 2},
    "beam": {"type": "box", "position": [30, 0, 10], "size": [1, 20, 2]},
    "slanted wall": {"type": "box", "position": [30, 0, 10], "size": [6, 0.2, 20], "yaw": 0.5},
    "window off the lane": {"type": "window", "position": [30, 2.5, 11.5], "size": [1.5, 1.5]},
}


def dash(*obstacles, offsets=((0, 0, 0),), altitude=10, **more):
    path = {"type": "line", "length": 45, "altitude": altitude}
    return Scenario(path=path, formation={"keyframes": [{"offsets": offsets}]}, obstacles=obstacles, **more)


def test_it_swerves_as_its_equations_do_in_plain_numpy():
    """The figures are from the controller written for one drone, with a matrix for the response to each offset."""
    window = fly("geometric", dash(IN_THE_WAY["window off the lane"]))
    pair = dash({"type": "forest", "density": 0.05}, offsets=[[0, -3, 0], [0, 3, 0]], sensing_range=12)
    forest = fly("geometric", pair, conditions="field", seed=10_000)
    assert [each.metrics["path_error_mean"] for each in (window, forest)] == pytest.approx([0.7850302, 0.6841853])


@pytest.mark.parametrize("name", IN_THE_WAY)
def test_it_passes_every_kind_of_obstacle(name):
    assert fly("geometric", dash(IN_THE_WAY[name])).metrics["outcome"] == "arrived"


@pytest.mark.parametrize("control", ["rotors", "rates", "velocity"])
def test_it_gives_a_trunk_little_more_room_than_it_needs_in_every_mode(control):
    metrics = fly("geometric", dash(TRUNK), control=control).metrics
    assert metrics["outcome"] == "arrived"
    assert 0.1 < metrics["min_clearance"] < 0.6


def test_it_goes_over_a_beam_that_leaves_no_room_above_the_ground():
    beam = {"type": "box", "position": [30, 0, 1.5], "size": [1, 20, 2.6]}
    flight = fly("geometric", dash(beam, altitude=1))
    assert flight.metrics["outcome"] == "arrived"
    assert flight.state[..., 2].max() > 3


def test_it_takes_the_longer_way_round_when_a_neighbour_is_in_the_shorter():
    flight = fly("geometric", dash(TRUNK | {"position": [30, -0.1]}, offsets=[[0, 0, 0], [0, 1, 0]]))
    assert flight.metrics["outcome"] == "arrived"
    assert flight.state[:, 0, 1].min() < -0.7


def test_it_flies_no_faster_than_it_can_see():
    flight = fly("geometric", dash(TRUNK, sensing_range=5))
    assert flight.metrics["outcome"] == "arrived"
    assert flight.state[..., 7].max() < 7


def test_a_team_slows_down_together_in_a_dense_forest():
    teams = (dash({"type": "forest", "density": each}, offsets=[[0, -3, 0], [0, 3, 0]]) for each in (0.05, 0))
    dense, empty = (fly("geometric", scenario, seed=10_000) for scenario in teams)
    assert dense.metrics["outcome"] == "arrived"
    assert dense.time[-1] > 1.5 * empty.time[-1]
    assert np.ptp(dense.state[..., 0], axis=1).mean() < 0.5  # abreast


def test_a_field_with_nothing_in_it_changes_no_flight():
    flights = (fly("geometric", dash(*obstacles)) for obstacles in ([], [{"type": "forest", "density": 0}]))
    np.testing.assert_array_equal(*(flight.state for flight in flights))
