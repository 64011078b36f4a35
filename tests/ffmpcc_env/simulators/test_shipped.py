"""Tests that every shipped simulator must pass. They run in RotorPy here, and in Crazyflow in in_crazyflow.py."""

import pickle

import numpy as np
import pytest

from ffmpcc_agents import fly
from ffmpcc_env import load_scenario, parallel_env, save_scenario

ROLL, PITCH, YAW = np.array([[1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])


@pytest.fixture(params=["hummingbird", "crazyflie", "crazyflie_brushless", "paper"])
def pair(request):
    """Return a simulator and a vehicle that it can fly."""
    return "rotorpy", request.param


@pytest.fixture
def simulator():
    return "rotorpy"


@pytest.fixture
def both(pair, make_scenario):
    """Apply the same controls in a simulator, and in the built-in physics with the briefing's vehicle."""

    def fly_both(control, controls, steps, conditions=None, start=None, **options):
        scenario = make_scenario(vehicle=pair[1], conditions={"base": "ideal", **(conditions or {})})
        theirs = parallel_env(scenario, control=control, simulator=pair[0], record=True, **options)
        ours = parallel_env(theirs.scenario, control=control, record=True, **options)
        actions = dict(zip(ours.possible_agents, controls(theirs.briefing.vehicle), strict=True))
        for env in (theirs, ours):
            env.reset(seed=1)
            if start is not None:
                env.reset(seed=1, options={"states": start(env.truth().states.copy())})
            for _ in range(steps):
                env.step(actions)
        return theirs.recording(), ours.recording()

    return fly_both


def hovering(vehicle):
    return np.full((3, 4), vehicle.weight / 4)


def test_the_briefings_vehicle_turns_as_the_airframe_does_about_each_axis(both):
    theirs, ours = both("rotors", lambda vehicle: hovering(vehicle) * (1 + 0.01 * np.array([ROLL, PITCH, YAW])), 10)
    rates, expected = theirs.state[-1, :, 10:], ours.state[-1, :, 10:]
    np.testing.assert_allclose(np.diag(rates)[:2], np.diag(expected)[:2], rtol=0.2)  # inflow damps them
    assert 0.9 < rates[2, 2] / expected[2, 2] < 1.7  # we leave out the rotors' own inertia
    assert np.abs(rates - np.diag(np.diag(rates))).max() < 0.05 * rates.max()
    np.testing.assert_allclose(theirs.thrusts[-1], ours.thrusts[-1], rtol=0.003)


def test_the_briefings_rate_loop_answers_as_the_airframes_does(both):
    theirs, ours = both("rates", lambda vehicle: np.column_stack([[vehicle.weight] * 3, 0.5 * np.eye(3)]), 20)
    for axis in (0, 1):
        there, here = (np.argmax(each.state[:, axis, 10 + axis] > 0.25) for each in (theirs, ours))
        assert there > 0 and abs(there - here) <= 1
    np.testing.assert_allclose(np.diag(theirs.state[-1, :, 10:]), 0.5, rtol=0.15)
    np.testing.assert_allclose(theirs.state[-1, :, 3:7], ours.state[-1, :, 3:7], atol=0.02)


def test_a_start_wind_forces_and_mismatch_act_as_they_do_in_our_physics(both):
    def moving(states):
        states[:, 3:10] = np.cos(0.4), 0, 0, np.sin(0.4), 0.1, 0, -0.1
        return states

    def push(truth):
        return 0.05 * truth.thrusts.sum(axis=1, keepdims=True) * [1, -1, 1]

    for effect in (
        {"conditions": {"air": {"wind": 0.3}}},
        {"conditions": {"mismatch": {"mass": 0.2}}},
        {"forces": push},
    ):
        theirs, ours = (each.state - each.state[0] for each in both("rotors", hovering, 10, start=moving, **effect))
        plain = both("rotors", hovering, 10, start=moving)[1].state
        for part in (slice(0, 3), slice(7, 10)):
            size = np.abs(ours - (plain - plain[0]))[..., part].max()
            assert np.abs(theirs - ours)[..., part].max() < 0.15 * size, effect


def test_a_saved_scenario_and_a_pickled_environment_fly_the_same_again(pair, make_scenario, tmp_path):
    scenario = make_scenario(vehicle={"base": pair[1], "max_speed": 2}, conditions="field", rules={"time_limit": 0.1})
    first = parallel_env(scenario, control="velocity", simulator=pair[0])
    save_scenario(first.scenario, tmp_path / "flown.yaml")
    second = parallel_env(tmp_path / "flown.yaml", control="velocity", simulator=pair[0])
    assert (second.scenario, second.briefing.vehicle.max_speed) == (first.scenario, 2)
    first.reset(seed=0), second.reset(seed=0)
    while first.agents:
        second = pickle.loads(pickle.dumps(second))
        for env in (first, second):
            env.step(dict.fromkeys(env.agents, np.ones(4)))
    np.testing.assert_array_equal(first.truth().states, second.truth().states)


@pytest.mark.parametrize("control", ["rotors", "rates", "velocity"])
def test_crazyflies_arrive_in_each_control_mode(simulator, control):
    formation = {"keyframes": [{"offsets": [[0, 0.4, 0], [0, -0.4, 0]]}]}
    scenario = load_scenario("indoor_circuit").replace(path={"type": "line", "length": 2.5}, formation=formation)
    flight = fly("geometric" if control == "velocity" else "ffmpcc", scenario, simulator=simulator, control=control)
    assert (flight.metrics["outcome"], flight.simulator) == ("arrived", simulator)
    assert flight.metrics["sfte"] < 0.06 and simulator in flight.versions
