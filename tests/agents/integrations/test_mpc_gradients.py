"""The parts of the layer's gradient that few flights reach, against central differences."""

import numpy as np
import torch

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.mpc.gradients import step
from ffmpcc_agents.mpc.runtime.warm_start import limit_step


def test_a_clipped_control_has_no_gradient_by_each_drones_own_limits():
    """Two threads solve the rows in two parts, and the second does not start with a team's first drone."""
    vehicles = [{"max_rates": (rate, rate, 3.0)} for rate in (1.0, 15.0, 15.0)]
    env = ffmpcc_env.vector_env(
        ffmpcc_env.load_scenario("line_triangle").replace(vehicles=vehicles), 6, control="rates"
    )
    layer = ffmpcc_agents.mpc_layer(tolerance=1e-11, threads=2)
    seen = env.reset(seed=0)[0]
    layer.reset(env.briefings)
    pitch_rates = layer(seen)[0][..., 2]
    assert (pitch_rates[:, 0] == 1).any()
    assert (pitch_rates[:, 1] > 1).all()
    steps, force = layer.last_step.flatten(0, 1), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda force: layer.replay(steps, force=force)[0], [force], eps=1e-4, atol=1e-5)


def test_a_broadcast_plan_has_its_gradient_beyond_a_short_horizon():
    env = ffmpcc_env.vector_env(["sine_triangle"], conditions="field")
    layer = ffmpcc_agents.mpc_layer(tolerance=1e-11, stages=8, latency=0.07)
    seen = env.reset(seed=0)[0]
    layer.reset(env.briefings)
    layer(seen)
    force = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda force: layer.replay(layer.last_step[0, 0], force=force)[1], [force], eps=1e-4, atol=1e-6
    )


def test_a_shortened_step_has_its_gradient_whichever_way_it_turns():
    guess, states, seed, direction = 0.05 * np.random.default_rng(0).normal(size=(4, 3, 5, 19))
    states[0, 2, 4], states[1, 3, 6] = 0.7, -0.7  # the third is not shortened

    def loss(states):
        limit_step(states, np.zeros((3, 4, 5)), guess, np.zeros((3, 4, 5)))
        return (states * seed).sum(axis=(1, 2))

    gradient = seed.copy()
    step.Shortening(states, guess).pull_back(gradient)
    expected = (loss(states + 1e-6 * direction) - loss(states - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose((gradient * direction).sum(axis=(1, 2)), expected, rtol=1e-6)
