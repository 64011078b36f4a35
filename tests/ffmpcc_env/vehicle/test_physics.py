import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ffmpcc_env
from ffmpcc_env import InputError, Vehicle, rollout

AT_REST = np.array([0, 0, 10, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0.0])


def test_rollout_matches_the_reference_integrator(reference):
    for case in reference("dynamics.json"):
        states = rollout(Vehicle(**case["vehicle"]), case["state"], case["thrusts"], case["dt"])
        assert states.shape == (len(case["thrusts"]) + 1, 13)
        np.testing.assert_allclose(states[-1], case["final_state"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("lag", [0.05, 0.2])
def test_motor_lag_follows_its_closed_form(lag):
    vehicle = Vehicle(drag=(0, 0, 0), motor_time_constant=lag)
    thrusts = np.vstack([np.full((1, 4), vehicle.weight / 4), np.full((20, 4), vehicle.weight / 4 + 2)])
    climb = rollout(vehicle, AT_REST, thrusts, 0.02)[-1, 9]
    assert climb == pytest.approx(8 / vehicle.mass * (0.4 - lag * (1 - np.exp(-0.4 / lag))), abs=1e-6)


@pytest.mark.parametrize(("command", "collective"), [(100.0, 48.0), (13.0, 48.0), (-5.0, 2.0)])
def test_thrust_limits_are_enforced(command, collective):
    vehicle = Vehicle(drag=(0, 0, 0), motor_time_constant=0)
    climb = rollout(vehicle, AT_REST, np.full((1, 4), command), 0.1)[-1, 9]
    assert climb == pytest.approx(0.1 * (collective / 1.2 - 9.81))


def test_one_rotor_is_capped_by_itself():
    vehicle = Vehicle(motor_time_constant=0)
    over, at = (rollout(vehicle, AT_REST, [[first, 1, 1, 1]], 0.02) for first in (30, 17))
    np.testing.assert_array_equal(over, at)


@pytest.mark.parametrize("seed", range(5))
def test_a_tumbling_body_keeps_its_angular_momentum(seed):
    random = np.random.default_rng(seed)
    inertia = random.uniform(0.005, 0.02, 3)
    start = AT_REST.copy()
    start[3:7], start[10:] = Rotation.random(rng=random).as_quat(scalar_first=True), random.normal(0, 3, 3)
    states = rollout(Vehicle(inertia=tuple(inertia)), start, np.full((50, 4), 3.0), 0.02)
    momentum = Rotation.from_quat(states[:, 3:7], scalar_first=True).apply(inertia * states[:, 10:])
    np.testing.assert_allclose(momentum - momentum[0], 0, atol=1e-7)


@pytest.mark.parametrize(
    ("state", "thrusts", "dt", "complaint"),
    [
        (AT_REST[:12], np.ones((2, 4)), 0.02, "state"),
        (AT_REST, np.full((2, 4), np.nan), 0.02, "NaN"),
        (AT_REST, np.ones((2, 4)), 0, "positive dt"),
        (np.zeros(13), np.ones((2, 4)), 0.02, "unit quaternion"),
    ],
)
def test_rollout_refuses_bad_input(state, thrusts, dt, complaint):
    with pytest.raises(InputError, match=complaint):
        rollout(Vehicle(), state, thrusts, dt)


def held(scenario, control, action, steps):
    env = ffmpcc_env.parallel_env(scenario.replace(rules={"corridor": 1000}), control=control)
    env.reset(seed=0)
    return np.array([env.step(dict.fromkeys(env.agents, action))[0]["drone_0"]["state"] for _ in range(steps)])


def test_the_world_moves_as_rollout_does(make_scenario):
    scenario = make_scenario(vehicle={"motor_time_constant": 0}, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]})
    command = np.array([3.2, 3.0, 3.1, 3.15])
    expected = rollout(scenario.vehicle, AT_REST, np.tile(command, (20, 1)), 0.02)[1:]
    np.testing.assert_allclose(held(scenario, "rotors", command, 20), expected, atol=1e-9)


@pytest.mark.parametrize("lag", [0.0, 0.05])
def test_the_rate_loop_reaches_the_commanded_rates(make_scenario, lag):
    states = held(make_scenario(vehicle={"motor_time_constant": lag}), "rates", np.array([14, 1.0, -0.5, 0.5]), 25)
    np.testing.assert_allclose(states[-1, 10:], [1.0, -0.5, 0.5], atol=0.02)


def test_velocity_control_reaches_the_commanded_velocity(make_scenario):
    states = held(make_scenario(), "velocity", np.array([-8.0, 4.0, 1.0, 0.0]), 150)
    np.testing.assert_allclose(states[-1, 7:10], [-8, 4, 1], atol=0.1)
