"""The layer's input `force`, checked against the same force acting in the world's physics."""

import copy

import numpy as np
import pytest
import torch

import ffmpcc_agents
import ffmpcc_env

PUSH = np.array([0, 2.0, -1.5])
SCENARIO = ffmpcc_env.load_scenario("line_triangle").replace(vehicle="hummingbird")


def constant(truth):
    return 0 * truth.wind + PUSH


def switched(truth):
    return constant(truth) * (truth.time[:, None, None] % 0.8 > 0.39)


def flight(layer, forces, steps, given=True, **options):
    """Yield the environment after each of the layer's steps, before the world moves on."""
    env = ffmpcc_env.vector_env([SCENARIO], **{"conditions": "ideal", "forces": forces} | options)
    seen = env.reset(seed=0)[0]
    layer.reset(env.briefings)
    for _ in range(steps):
        controls, plans = layer(seen, force=torch.tensor(forces(env.truth())) if given else None)
        yield env
        seen = env.step({"control": controls.numpy(), "plan": plans.numpy()})[0]


@pytest.mark.parametrize("forces", [constant, switched])
def test_giving_the_true_force_lowers_the_path_error(forces):
    layer = ffmpcc_agents.mpc_layer()
    given, withheld = (
        np.mean([env.truth().path_error for env in flight(layer, forces, 100, each)]) for each in (True, False)
    )
    assert given < 0.7 * withheld


@pytest.mark.parametrize("delay", [0.0, 0.05])
def test_the_estimator_predicts_with_a_known_force_and_does_not_find_it_again(delay):
    layer = ffmpcc_agents.mpc_layer(latency=delay)
    policy = layer._step.policy
    for step, env in enumerate(flight(layer, switched, 70, conditions={"base": "ideal", "sensing_delay": delay})):
        if step > 15:
            np.testing.assert_allclose(policy.solution().states[..., 0, 7:10], env.truth().states[..., 7:10], atol=0.01)
            assert np.abs(policy._estimates.filters["mean"][:, 6:9]).max() < 0.1  # the force gives 3.5 m/s²


def test_a_force_for_each_stage_is_averaged_over_the_control_period():
    layer = ffmpcc_agents.mpc_layer(latency=0)
    env = ffmpcc_env.vector_env(["line_triangle"], conditions="ideal", control_rate=10)
    seen, force = env.reset(seed=0)[0], torch.zeros(1, 1, 21, 3)
    force[..., 0] = torch.arange(1.0, 22)
    layer.reset(env.briefings)
    controls = layer(seen, force=force)[0]
    layer(env.step({"control": controls.numpy()})[0])
    np.testing.assert_allclose(layer._step.policy._estimates.filters["force_before"], [[1.5, 0, 0]] * 3)


def test_a_force_is_copied_with_the_layer_and_forgotten_when_a_flight_starts():
    layer, unused = ffmpcc_agents.mpc_layer(latency=0.04), ffmpcc_agents.mpc_layer(latency=0.04)
    *_, env = flight(layer, constant, 5)
    clone, seen = copy.deepcopy(layer), env.step({"control": np.full((1, 3, 4), 2.0)})[0]
    for _ in range(3):
        assert torch.equal(clone(seen)[0], layer(seen)[0])
    layer(seen, force=torch.tensor(PUSH))
    seen = env.reset(seed=0)[0]  # as when a world starts anew by itself, with no reset of the layer
    unused.reset(env.briefings)
    for _ in range(3):
        controls = layer(seen)[0]
        assert torch.equal(controls, unused(seen)[0])
        seen = env.step({"control": controls.numpy()})[0]


def test_a_force_that_made_a_problem_fail_does_not_reach_the_estimator():
    layer = ffmpcc_agents.mpc_layer()
    env = ffmpcc_env.vector_env([SCENARIO], conditions="ideal")
    seen, failed = env.reset(seed=0)[0], []
    layer.reset(env.briefings)
    for force in (0, 0, 1e30, 0, 0):
        seen = env.step({"control": layer(seen, force=torch.full((3,), force))[0].numpy()})[0]
        failed.append(bool(layer.failed.any()))
    assert failed == [False, False, True, False, False]
