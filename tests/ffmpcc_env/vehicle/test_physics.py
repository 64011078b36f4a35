import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import ffmpcc_env
from ffmpcc_agents import fly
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
        ([*AT_REST, 3, 3, -1, 3], np.ones((2, 4)), 0.02, "rotor thrusts of 0 N or more"),
        (np.zeros(13), np.ones((2, 4)), 0.02, "unit quaternion"),
    ],
)
def test_rollout_refuses_bad_input(state, thrusts, dt, complaint):
    with pytest.raises(InputError, match=complaint):
        rollout(Vehicle(), state, thrusts, dt)


@pytest.mark.parametrize(("name", "value"), [("wind", np.ones((3, 3))), ("forces", [0, np.inf, 0]), ("wind", "north")])
def test_rollout_refuses_bad_wind_and_forces(name, value):
    with pytest.raises(InputError, match=name):
        rollout(Vehicle(), AT_REST, np.ones((2, 4)), 0.02, **{name: value})


def test_rollout_starts_from_given_rotor_thrusts_and_returns_them():
    states = rollout(Vehicle(drag=(0, 0, 0)), [*AT_REST, 1, 1, 1, 1], np.full((5, 4), 4.0), 0.02)
    left = np.exp(-0.1 / 0.05)
    np.testing.assert_allclose(states[-1, 13:], 4 - 3 * left)
    assert states[-1, 9] == pytest.approx(4 * (4 * 0.1 - 3 * 0.05 * (1 - left)) / 1.2 - 9.81 * 0.1, abs=1e-6)


def test_a_fit_to_a_recorded_flight_recovers_the_motor_lag(make_scenario):
    scenario = make_scenario(vehicle={"motor_time_constant": 0.03}, conditions="paper")
    flight = fly("ffmpcc", scenario, control="rotors")
    states, controls = np.concatenate([flight.state, flight.thrusts], axis=-1)[:, 0], flight.controls[:, 0]

    def fitted(size):
        def error(lag):
            vehicle = scenario.vehicle.replace(motor_time_constant=lag)
            ends = [rollout(vehicle, states[at, :size], controls[at : at + 5], 0.02)[-1] for at in range(0, 50, 5)]
            return np.square(np.array(ends)[:, :13] - states[5:55:5, :13]).sum()

        return minimize_scalar(error, bounds=(0.005, 0.1), options={"xatol": 1e-6}).x

    assert fitted(17) == pytest.approx(0.03, abs=1e-5)
    assert abs(fitted(13) - 0.03) > 0.002  # so the flight is one in which the rotors' start matters


def test_rollout_repeats_a_flight_in_wind_under_forces_from_given_thrusts(make_scenario):
    scenario, random = make_scenario(conditions={"air": {"wind": 4, "gust": 2}}), np.random.default_rng(0)
    env = ffmpcc_env.parallel_env(scenario, forces=lambda truth: random.normal(size=(3, 3)), record=True)
    env.reset(seed=0)
    start = np.hstack([env.truth().states, random.uniform(2, 4, (3, 4))])
    env.reset(seed=0, options={"states": start})
    winds = []
    for _ in range(10):
        env.step(dict(zip(env.agents, random.uniform(2, 4, (3, 4)), strict=True)))
        winds.append(env.truth().wind[1])
    flight = env.recording()
    states = rollout(
        scenario.vehicle, start[1], flight.controls[:-1, 1], 0.02, wind=winds, forces=flight.forces[:-1, 1]
    )
    np.testing.assert_allclose(states, np.concatenate([flight.state, flight.thrusts], axis=-1)[:, 1], atol=1e-9)
    start[2, 14] = 18
    with pytest.raises(InputError, match="drone_2 needs rotor thrusts"):
        env.reset(options={"states": start})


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
