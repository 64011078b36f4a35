"""Downwash as the momentum of a jet."""

import numpy as np
import pytest

from ffmpcc_env import InputError, parallel_env, vector_env

MOMENTUM = {"base": "ideal", "air": {"downwash": 1, "downwash_model": "momentum"}}


@pytest.fixture(scope="module")
def pair(make_scenario):
    """The first drone is `above` the second, and `ahead` of it along x."""

    def make(above, ahead=0.0, **keys):
        formation = {"keyframes": [{"offsets": [[ahead, 0, above], [0, 0, 0]]}]}
        return make_scenario(formation=formation, **({"conditions": MOMENTUM} | keys))

    return make


def lost_weight(scenario, speed=0.0, **options):
    """Return each drone's downward acceleration over g, under the thrust of hover."""
    env = parallel_env(scenario, **options)
    env.reset(seed=0)
    states = env.truth().states.copy()
    states[:, 7] = speed
    env.reset(seed=0, options={"states": states})
    env.step({agent: np.full(4, scenario.vehicle_of(drone).weight / 4) for drone, agent in enumerate(env.agents)})
    return -env.truth().states[:, 9] / 0.02 / 9.81


@pytest.mark.parametrize(("sideways", "measured"), [(0.02, 0.25), (0.05, 0.17), (0.10, 0.06), (0.15, 0.0)])
def test_crazyflies_lose_what_was_measured_in_the_neural_swarm_flights(pair, sideways, measured):
    upper, lower = lost_weight(pair(0.35, sideways, vehicle="crazyflie"))
    assert upper == pytest.approx(0, abs=1e-12)
    assert lower == pytest.approx(measured, rel=0.1, abs=0.015 * (measured == 0))


@pytest.mark.parametrize(("vehicle", "arm_length"), [("x500", 0.246), ("paper", 0.15), ("hummingbird", 0.17)])
def test_any_vehicle_loses_the_same_fraction_at_the_same_distance_in_arm_lengths(pair, vehicle, arm_length):
    small = lost_weight(pair(8 * 0.043, 0.043, vehicle="crazyflie"))[1]
    assert lost_weight(pair(8 * arm_length, arm_length, vehicle=vehicle))[1] == pytest.approx(small, rel=0.01)


def test_a_large_drone_takes_most_of_the_thrust_of_a_small_one_and_not_more_than_all(pair):
    scenario = pair(1.0, vehicles=["crazyflie", "x500"])
    newtons = lost_weight(scenario)[1] * scenario.vehicle_of(1).weight
    assert 0.5 < newtons / scenario.vehicle_of(0).weight < 1


def test_the_wake_trails_behind_a_drone_that_moves_through_the_air(pair):
    """At √1.5 times the induced velocity of hover, momentum theory gives an induced velocity of √0.5 times that."""
    speed = np.sqrt(1.5 * 1.2 * 9.81 / (2 * 1.225 * np.pi * 0.15**2))
    at_rest = lost_weight(pair(2.0))[1]
    assert lost_weight(pair(2.0), speed)[1] < at_rest / 100
    assert lost_weight(pair(1.0, np.sqrt(3)), speed)[1] == pytest.approx(at_rest, rel=0.01)


def test_the_strength_is_a_factor_and_a_users_forces_add_and_are_recorded_alone(pair):
    scenario, lift = pair(1.0), np.array([[0, 0, 0], [0, 0, 0.1 * 1.2 * 9.81]])
    whole = lost_weight(scenario)[1]
    assert lost_weight(scenario.replace(conditions={"air": {"downwash": 0.5}}))[1] == pytest.approx(whole / 2)
    assert lost_weight(scenario, forces=lambda truth: lift)[1] == pytest.approx(whole - 0.1, abs=1e-3)
    env = parallel_env(scenario, forces=lambda truth: lift, record=True)
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, np.full(4, 3.0)))
    np.testing.assert_array_equal(env.recording().forces[0], lift)


def test_a_flight_does_not_depend_on_the_wakes_of_other_worlds_or_on_threads(pair):
    scenarios = [
        pair(2.0, conditions={"base": "field", "air": {"downwash_model": each}}) for each in ("drag", "Momentum")
    ]

    def flown(env, seed):
        env.reset(seed=seed)
        for _ in range(10):
            env.step(np.zeros(env.action_space.shape))
        return env.truth().states

    together = flown(vector_env(scenarios, 200, flat=True, threads=2), 0)
    for world in (0, 1, 198, 199):
        np.testing.assert_array_equal(together[world], flown(vector_env(scenarios[world % 2], flat=True), world)[0])


def test_a_model_that_is_unknown_or_has_no_effect_is_named(pair):
    with pytest.raises(InputError, match=r"downwash_model: must be 'drag' or 'momentum'"):
        pair(1.0, conditions={"air": {"downwash_model": "jet"}})
    with pytest.warns(match="no effect while air.downwash is 0"):
        parallel_env(pair(1.0, conditions={"air": {"downwash_model": "momentum"}}))
