"""The named vehicles, and the onboard loops at any bandwidth."""

import numpy as np
import pytest

from ffmpcc_env.vehicle.parameters import NAMED_VEHICLES
from ffmpcc_env.world.world import World


def respond(make_scenario, vehicle, control, change, steps):
    """One drone's states at 200 Hz after a step in its control."""
    world = World([make_scenario(vehicle=vehicle, rules={"corridor": 100})], control, control_rate=200)
    world.reset(seeds=[0])
    states = []
    for _ in range(steps):
        world.step(world.ranges["hover"] + change)
        states.append(world.drones["state"][0, 0].copy())
    assert world.flying.all()
    return np.array(states)


@pytest.mark.parametrize("bandwidth", [12, 20, 30])
def test_the_rate_loop_answers_as_a_second_order_system_of_its_bandwidth(make_scenario, bandwidth):
    rates = respond(
        make_scenario, {"rate_bandwidth": bandwidth, "motor_time_constant": 0.08}, "rates", [0, 1, 0, 0], 120
    )
    phase = bandwidth * 0.005 * np.arange(1, 121)
    expected = 1 - np.exp(-0.8 * phase) * (np.cos(0.6 * phase) + 0.8 / 0.6 * np.sin(0.6 * phase))
    np.testing.assert_allclose(rates[:, 10], expected, atol=bandwidth / 600)


@pytest.mark.parametrize("lag", [0, 0.005, 0.01, 0.05, 0.15])
def test_the_highest_bandwidth_is_stable_with_any_motor(make_scenario, lag):
    rates = respond(make_scenario, {"rate_bandwidth": 100, "motor_time_constant": lag}, "rates", [0, 0.1, 0, 0], 80)
    np.testing.assert_allclose(rates[60:, 10], 0.1, atol=1e-4)


@pytest.mark.parametrize("vehicle", [*NAMED_VEHICLES, {"rate_bandwidth": 8}], ids=str)
def test_each_vehicle_settles_at_a_commanded_velocity(make_scenario, vehicle):
    states = respond(make_scenario, vehicle, "velocity", [1.5, -1, 0.5, 0], 1200)
    np.testing.assert_allclose(states[1100:, 7:10] - [1.5, -1, 0.5], 0, atol=0.03)
    assert states[:, 7].max() < 1.65
