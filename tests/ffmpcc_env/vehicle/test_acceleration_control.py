"""Acceleration control against the motion that it is asked for."""

import numpy as np
import pytest

from ffmpcc_env import InputError, Simulator, Vehicle, parallel_env, rollout


def fly(make_scenario, control, steps, vehicle="paper", **options):
    """Hold one control on a single drone, and return its (steps, 13) states."""
    path, rules = {"type": "line", "length": 500, "altitude": 200}, {"corridor": 150}
    scenario = make_scenario(
        path=path, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]}, rules=rules, vehicle=vehicle
    )
    env = parallel_env(scenario, control="acceleration", **options)
    env.reset(seed=0)
    assert env.briefing.control == "acceleration"
    return np.array([env.step({"drone_0": control})[0]["drone_0"]["state"] for _ in range(steps)])


def final_acceleration(states):
    return (states[-1, 7:10] - states[-11, 7:10]) / 0.2


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "hummingbird", "x500"])
def test_a_held_acceleration_is_reached_despite_the_drag(make_scenario, vehicle):
    wanted = np.array([3.0, -2.0, 1.0])
    states = fly(make_scenario, [*wanted, 0], 80, vehicle)
    np.testing.assert_allclose(final_acceleration(states), wanted, atol=0.2)


def test_zero_hovers_and_the_last_entry_is_the_yaw_rate(make_scenario):
    states = fly(make_scenario, [0, 0, 0, 1.0], 50)
    np.testing.assert_allclose(states[-1, :3], [0, 0, 200], atol=1e-6)
    np.testing.assert_allclose(states[-1, 10:], [0, 0, 1], atol=1e-3)


def test_the_height_has_priority_when_the_thrust_does_not_suffice(make_scenario):
    acceleration = final_acceleration(fly(make_scenario, [1000, 1000, 0, 0], 40))
    assert abs(acceleration[2]) < 1 and 28 < np.linalg.norm(acceleration) < 38.8


class Plain(Simulator):
    def reset(self, briefing, states, seed):
        self.states = states
        return states

    def step(self, controls, duration):
        vehicle = Vehicle(motor_time_constant=0)
        self.states = np.array([rollout(vehicle, self.states[0], controls, duration)[-1][:13]])
        return self.states


def test_the_onboard_loop_also_serves_another_simulator(make_scenario):
    states = fly(make_scenario, [3, -2, 1, 0], 60, {"motor_time_constant": 0}, simulator=Plain)
    np.testing.assert_allclose(final_acceleration(states), [3, -2, 1], atol=0.2)


def test_an_acceleration_is_never_passed_off_as_a_velocity(make_scenario):
    class TakesVelocity(Plain):
        control_modes = ("velocity",)

    with pytest.raises(InputError, match="acceleration control cannot be turned into"):
        fly(make_scenario, [0, 0, 0, 0], 1, simulator=TakesVelocity)
