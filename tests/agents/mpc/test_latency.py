"""Latency estimation and system identification, checked against the world's physics."""

import dataclasses

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.mpc.estimation.actuation import mean_control
from ffmpcc_env import InputError, Vehicle, load_scenario, parallel_env, vector_env


def flown(env, policy, briefings=None):
    """Return each world's metrics, and its drones' estimates of their latency half a second after take-off."""
    observations, results, believed = env.reset(seed=0)[0], {}, None
    policy.reset(briefings or env.briefings)
    while len(results) < env.num_envs:
        observations, _, terminated, truncated, _ = env.step(policy.act(observations))
        results = {world: env.metrics(world) for world in np.flatnonzero(terminated | truncated)} | results
        if believed is None and observations["time"].min() > 0.5:
            believed = policy.diagnostics()["latency"].reshape(env.num_envs, -1)
    return [results[world] for world in range(env.num_envs)], believed


@pytest.mark.parametrize("control", ["rotors", "rates"])
def test_each_drone_finds_its_latency_and_the_formation_holds(control):
    delays = np.random.default_rng(1).uniform(0, 0.07, (6, 2)).round(4)
    scenarios = [load_scenario("spiral_triangle", {"sensing_delay": s, "actuation_delay": a}) for s, a in delays]
    results, believed = flown(vector_env(scenarios, control=control), make("ffmpcc", threads=1))
    np.testing.assert_allclose(believed, np.tile(delays.sum(axis=1, keepdims=True), 3), atol=0.006)
    assert all(each["success"] and each["sfte"] < 0.045 for each in results)


@pytest.mark.parametrize("name", ["ffmpcc", "mpcc", "pmm_nmpc"])
def test_a_latency_that_loses_the_team_does_no_harm_once_it_is_predicted(name):
    late, prompt = {"actuation_delay": 0.1}, fly(name, "line_triangle").metrics
    assert not fly(make(name, latency=0), "line_triangle", conditions=late).metrics["success"]
    for latency in (0.1, None):
        metrics = fly(make(name, latency=latency), "line_triangle", conditions=late).metrics
        assert metrics["success"]
        assert metrics["path_error_mean"] < prompt["path_error_mean"] + 0.05


@pytest.mark.parametrize("control", ["rotors", "rates"])
def test_a_plan_starts_where_the_drone_is_when_its_control_takes_effect(control):
    env = parallel_env("spiral_triangle", conditions={"base": "ideal", "actuation_delay": 0.06}, control=control)
    observations, policy, starts, truths = env.reset(seed=0)[0], make("ffmpcc", latency=0.06), [], []
    policy.reset(env.briefing)
    for _ in range(100):
        truths.append(env.truth().states)
        actions = policy.act(observations)
        starts.append(policy.solution().states[:, 0, :13])
        np.testing.assert_allclose(actions["drone_0"]["plan"][0], truths[-1][0, :3], atol=1e-3)
        observations = env.step(actions)[0]
    errors = np.abs(np.array(starts[:-3]) - truths[3:])
    assert errors[..., :3].max() < 0.002
    assert errors[..., 10:].max() < 0.1


def test_slower_motors_and_more_inertia_than_briefed_are_found():
    true = Vehicle(motor_time_constant=0.075, inertia=(0.009, 0.0055, 0.01))
    env = vector_env([load_scenario("spiral_triangle_line", {"sensing_delay": 0.03}).replace(vehicle=true)])
    policy, briefed = make("ffmpcc"), [dataclasses.replace(env.briefings[0], vehicle=Vehicle())]
    assert flown(env, policy, briefed)[0][0]["sfte"] < 0.05
    np.testing.assert_allclose(policy._estimates.bodies["motor_time_constant"], 0.075, rtol=0.2)
    np.testing.assert_allclose(policy._estimates.bodies["inertia"], [true.inertia] * 3, rtol=0.15)


def test_a_slower_rate_loop_than_briefed_is_found():
    scenario = load_scenario("spiral_triangle_line", {"sensing_delay": 0.04}).replace(vehicle={"rate_bandwidth": 17})
    env = vector_env([scenario], control="rates")
    policy, briefed = make("ffmpcc"), [dataclasses.replace(env.briefings[0], vehicle=Vehicle())]
    assert flown(env, policy, briefed)[0][0]["sfte"] < 0.06
    gains = policy._estimates.timings["gains"][:, :2]
    np.testing.assert_allclose(gains, 0.05 * 17**2, rtol=0.35)  # briefed: 0.05 × 30²


def test_harsh_conditions_are_flown():
    results, _ = flown(vector_env(["spiral_triangle_line", "line_triangle"] * 2, conditions="harsh"), make("ffmpcc"))
    assert all(each["success"] for each in results)
    assert np.mean([each["sfte"] for each in results]) < 0.3


def test_the_control_of_a_step_is_the_mean_of_those_given_in_it():
    random = np.random.default_rng(0)
    history = random.normal(size=(12, 4))
    for ago, step in zip(random.uniform(0.005, 0.2, 50), random.uniform(0.001, 0.005, 50), strict=True):
        moments = ago - step * (np.arange(2000) + 0.5) / 2000
        wanted = history[(moments // 0.02).astype(int)].mean(axis=0)
        np.testing.assert_allclose(mean_control(history, ago, step, 0.02), wanted, atol=3e-3)


@pytest.mark.parametrize("latency", [-0.01, 40, "slow", True])
def test_a_latency_that_is_no_time_in_seconds_is_refused(latency):
    with pytest.raises(InputError, match="latency"):
        make("ffmpcc", latency=latency)
