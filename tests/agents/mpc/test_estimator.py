"""The estimator, against the world's physics and against the textbook's equations in SciPy.

Subroutines that are called directly run as plain Python.
"""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from ffmpcc_agents import make
from ffmpcc_agents.mpc.estimation import actuation, motion_filter
from ffmpcc_agents.mpc.estimation.actuation import HOVER_THRUST
from ffmpcc_agents.mpc.estimation.estimator import Controls, Dynamics, make_estimator_state, predict
from ffmpcc_env import Vehicle, load_scenario, vector_env
from ffmpcc_env.core.schema import GRAVITY
from ffmpcc_env.vehicle.onboard import Control
from ffmpcc_env.vehicle.parameters import vehicle_records

PUSH = np.array([0.0, 3.0, 0.0])  # N


def flight(policy, steps, scenario="line_triangle", conditions=(), **options):
    """Yield the environment and the observations after each of the policy's steps, before the world moves on."""
    env = vector_env([scenario], conditions={"base": "ideal", **dict(conditions)}, **options)
    seen = env.reset(seed=0)[0]
    policy.reset(env.briefings)
    for step in range(steps):
        actions = policy.act(seen)
        yield env, seen
        if step < steps - 1:
            seen = env.step(actions)[0]


@pytest.mark.parametrize("control", ["rotors", "rates"])
@pytest.mark.parametrize("vehicle", ["paper", "hummingbird"])
def test_a_steady_force_is_found_and_predicted_across_the_latency(control, vehicle):
    """Under a sensing delay a plan starts in the true present. The force adds at least 0.2 m/s in that delay."""
    policy, scenario = make("ffmpcc", latency=0.08), load_scenario("line_triangle").replace(vehicle=vehicle)
    steps = flight(policy, 90, scenario, {"sensing_delay": 0.08}, control=control, forces=lambda t: 0 * t.wind + PUSH)
    states = np.array([(policy.solution().states[0, :, 0, :13], env.truth().states[0]) for env, _ in steps])
    errors = np.abs(states[50:, 0] - states[50:, 1])
    assert errors[..., :3].max() < 0.004
    assert errors[..., 7:10].max() < 0.03


def test_the_time_between_two_plans_follows_the_estimate_of_the_latency():
    policy, starts, elapsed = make("ffmpcc"), [], []
    for _, seen in flight(policy, 20, conditions={"actuation_delay": 0.07}):
        starts.append(seen["time"][0] + policy.diagnostics()["latency"])
        elapsed.append(policy._estimates.timings["elapsed"].copy())
    between = np.diff(starts, axis=0)
    assert between.max() > 0.03
    np.testing.assert_allclose(elapsed[1:], between.clip(min=0), atol=1e-9)


def test_an_observation_that_is_not_finite_is_bridged_by_the_model():
    policy = make("ffmpcc", latency=0)
    *_, (env, seen) = flight(policy, 40, forces=lambda truth: 0 * truth.wind + PUSH)
    found = policy._estimates.filters["mean"][:, motion_filter.DISTURBANCE :].copy()
    seen = env.step({"control": seen["control"]})[0]
    policy.act(seen | {"state": np.full_like(seen["state"], np.nan)})
    np.testing.assert_allclose(policy.solution().states[..., 0, :3], env.truth().states[..., :3], atol=0.01)
    np.testing.assert_array_equal(policy._estimates.filters["mean"][:, motion_filter.DISTURBANCE :], found)


def test_a_plan_keeps_thrust_to_turn_with_and_heeds_the_observed_limit():
    """The vehicle is light, so the controller's scaled forces differ from the real ones."""
    vehicle = {"mass": 0.6, "max_rotor_thrust": 4.0, "max_collective_thrust": 16.0}
    policy, weight = make("ffmpcc"), 0.6 * GRAVITY
    ((_, seen),) = flight(policy, 1, load_scenario("line_triangle").replace(vehicle=vehicle))
    policy.act(seen | {"thrust_limit": np.array([[16.0, 9.0, 12.0]])})
    limits = policy._estimates.drones["thrust_limit"] / policy._estimates.scales
    np.testing.assert_allclose(limits, [weight + 0.75 * (16 - weight), 9, 12])


def turned(quaternion):
    return Rotation.from_quat(np.roll(quaternion, -1))


def wxyz(turn):
    return np.roll(turn.as_quat(), 1)


def torque(vehicle, thrusts):
    lever = vehicle.arm_length / np.sqrt(2)
    signs = np.array([[1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
    return np.array([lever, lever, vehicle.torque_coefficient]) * (signs @ thrusts)


def test_a_torque_from_outside_becomes_rotor_thrusts_that_the_plan_starts_with():
    policy = make("ffmpcc", latency=0)
    *_, (env, seen) = flight(policy, 10)
    policy._estimates.hypotheses["mean"][..., actuation.BIAS : actuation.BIAS + 3] = 5.0, -3.0, 1.0
    policy.act(env.step({"control": seen["control"]})[0])
    estimates = policy._estimates
    body, response = estimates.bodies.view(np.recarray)[0], estimates.hypotheses["mean"][0, 0]
    rates, more = estimates.drones["state"][0, 10:], estimates.drones["thrusts"][0] - estimates.observed["thrusts"][0]
    outside = response[actuation.BIAS : actuation.BIAS + 3] - response[actuation.RATE_DRAG] * rates
    assert outside[0] > 1
    np.testing.assert_allclose(torque(body, more) / body.inertia, outside)
    # The rotors themselves are believed to give the torque that the gyroscope has shown, and not the model's.
    nominal, shown = (
        estimates.nominals.view(np.recarray)[0],
        response[actuation.ROTOR_ACCELERATION : actuation.ROTOR_ACCELERATION + 3],
    )
    np.testing.assert_allclose(torque(nominal, estimates.observed["thrusts"][0]) / nominal.inertia, shown, atol=1e-9)


def test_a_known_force_accelerates_the_mass_that_was_found():
    policy = make("ffmpcc", latency=0.04)
    *_, (env, seen) = flight(policy, 2)
    seen, estimates = env.step({"control": seen["control"]})[0], policy._estimates
    estimates.filters["mean"][:, motion_filter.THRUST_FACTOR] = 0.6
    unpushed = copy.deepcopy(policy)
    estimates.filters["force_ahead"] = PUSH
    for each in (policy, unpushed):
        each.act(seen)
    gained = (estimates.drones["state"] - unpushed._estimates.drones["state"])[:, 7:10]
    np.testing.assert_allclose(estimates.bodies["mass"], Vehicle().mass / 0.6, rtol=0.05)
    np.testing.assert_allclose(gained, 0.04 * PUSH / estimates.bodies["mass"][:, None], atol=0.002)


@pytest.fixture
def moving():
    """Return the records of a drone in fast, turning flight: its state, its filter and its vehicle."""
    estimates = make_estimator_state(vehicle_records([Vehicle(drag=(0.3, 0.5, 0.8))])[None], 1, 0.02)
    drone, filtered, nominal = (
        SimpleNamespace(**{name: records[name][0] for name in records.dtype.names})
        for records in (estimates.drones, estimates.filters, estimates.nominals)
    )
    drone.state[:] = 1, 2, 3, *wxyz(Rotation.from_rotvec([0.4, -0.5, 1.0])), 8, -5, 3, 1.5, -2, 0.5
    drone.thrusts[:], drone.thrust_limit = (5.0, 6.0, 5.5, 4.5), 100.0
    return drone, filtered, nominal


def acceleration(vehicle, attitude, velocity, thrust, factors, force=0.0):
    """Return the acceleration without gravity. The factors scale the inverse mass, three drags and rotor drag."""
    drag = vehicle.drag * (factors[1:4] + factors[4] * (np.sqrt(thrust / HOVER_THRUST) - 1))
    pushed = factors[0] * (attitude.apply([0, 0, thrust]) + force)
    return (pushed - attitude.apply(drag * attitude.inv().apply(velocity))) / vehicle.mass


@pytest.mark.parametrize(("samples", "period", "gain"), [(3, 0.02, 1 / 4), (99, 0.02, 0.08), (99, 0.1, 0.4 / 1.32)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_correction_is_the_extended_kalman_filters(moving, samples, period, gain, sign):
    """The attitude is corrected by `gain`: as a running mean at first, and then as a low-pass filter."""
    (drone, filtered, nominal), random = moving, np.random.default_rng(0)
    root, before = 0.1 * random.normal(size=(14, 14)), Rotation.from_rotvec([0.3, -0.3, 0.9])
    filtered.mean[:], filtered.covariance[:], filtered.samples = random.normal(size=14), root @ root.T, samples
    filtered.force_before[:] = 2.0, -3.0, 4.0
    state, mean, covariance = drone.state.copy(), filtered.mean.copy(), filtered.covariance.copy()
    seen = state + 0.1 * random.normal(size=13)
    attitude = turned(state[3:7]) * Rotation.from_rotvec((seen[10:] - state[10:]) * period / 2)
    error = np.array([0.02, -0.01, 0.015])
    seen[3:7] = sign * wxyz(attitude * Rotation.from_rotvec(error))
    motion_filter.correct(drone, filtered, nominal, wxyz(before), np.split(seen, [3, 7, 10]), period)

    attitude = attitude * Rotation.from_rotvec(gain * error)
    assert (attitude.inv() * turned(drone.state[3:7])).magnitude() < 1e-6
    midway = Rotation.concatenate([before, attitude]).mean()
    slopes = [acceleration(nominal, midway, state[7:10], 21.0, unit, filtered.force_before) for unit in np.eye(5)]
    model, effect = np.eye(14), np.vstack([period**2 / 2 * np.eye(3), period * np.eye(3)])
    model[:3, 3:6], model[:6, 6:] = period * np.eye(3), effect @ np.column_stack([np.eye(3), *slopes])
    mean[:6] = np.r_[state[:3], state[7:10]] + effect @ mean[6:9]
    covariance = model @ covariance @ model.T + np.diag(motion_filter.PROCESS_NOISE**2 * period)
    noise = np.diag(np.repeat([motion_filter.POSITION_NOISE, motion_filter.VELOCITY_NOISE], 3) ** 2)
    weights = covariance[:, :6] @ np.linalg.inv(covariance[:6, :6] + noise)
    mean += weights @ (np.r_[seen[:3], seen[7:10]] - mean[:6])
    np.testing.assert_allclose(filtered.mean, mean, atol=1e-5)
    np.testing.assert_allclose(filtered.covariance, covariance - weights @ covariance[:6], atol=1e-5)
    np.testing.assert_allclose(drone.state[np.r_[:3, 7:13]], np.r_[mean[:6], seen[10:]], atol=1e-5)


def test_the_vehicle_that_was_found_accelerates_as_the_filters_factors_say(moving):
    drone, filtered, nominal = moving
    given, factors = (turned(drone.state[3:7]), drone.state[7:10], 21.0), np.array([0.8, 1.2, 0.7, 1.5, 0.0])
    expected, filtered.mean[motion_filter.THRUST_FACTOR :] = acceleration(nominal, *given, factors), factors
    motion_filter.apply_filter(filtered, nominal)
    np.testing.assert_allclose(acceleration(nominal, *given, np.array([1, 1, 1, 1, 0])), expected)


def test_a_prediction_follows_the_equations_of_motion_under_each_control_in_turn(moving):
    (drone, _, body), pull, response = moving, np.array([1.0, -2.0, 0.5]), np.zeros(actuation.SIZE)
    response[actuation.BIAS : actuation.BIAS + 3], response[actuation.RATE_DRAG] = (4, -3, 2), 1.5
    history = np.array([[9.0] * 4, [5, 5.5, 6, 5], [6, 5, 5, 6], [4, 4.5, 5, 4], [0.0] * 4])  # the latest first

    def derivative(_, x, command):
        (w, *axis), velocity, rates, thrusts = x[3:7], x[7:10], x[10:13], x[13:]
        linear = acceleration(body, turned(x[3:7]), velocity, thrusts.sum(), np.array([1, 1, 1, 1, 0.7])) + pull
        angular = (torque(body, thrusts) - np.cross(rates, body.inertia * rates)) / body.inertia
        turning = np.r_[-rates @ axis, w * rates + np.cross(axis, rates)] / 2
        lag = (command - thrusts) / body.motor_time_constant
        return np.r_[velocity, turning, linear - [0, 0, GRAVITY], angular + (4, -3, 2) - 1.5 * rates, lag]

    expected = np.r_[drone.state, drone.thrusts]
    for command in history[3:0:-1]:
        expected = solve_ivp(derivative, (0, 0.02), expected, args=(command,), rtol=1e-8, atol=1e-8).y[:, -1]
    dynamics = Dynamics(body, body, response, None, 0.7, tuple(pull))
    predict(drone, dynamics, Controls(history, Control.ROTORS.value, 0.02), ago=0.08, duration=0.06)
    np.testing.assert_allclose(np.r_[drone.state, drone.thrusts], expected, atol=0.006)
    np.testing.assert_allclose(drone.angular_acceleration, derivative(0, expected, command)[10:13], atol=2)


def test_a_prediction_keeps_to_the_rotors_limits(moving):
    drone, _, body = moving
    history, response = np.full((20, 4), 1e3), np.zeros(actuation.SIZE)
    dynamics = Dynamics(body, body, response, None, 0.0, (0.0, 0.0, 0.0))
    predict(drone, dynamics, Controls(history, Control.ROTORS.value, 0.02), ago=0.3, duration=0.3)
    np.testing.assert_allclose(drone.thrusts, min(body.max_rotor_thrust, drone.thrust_limit / 4), rtol=0.01)
