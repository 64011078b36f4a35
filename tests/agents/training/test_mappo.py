"""The training of `mappo`. `test_shipped.py` checks what a whole training reaches."""

import numpy as np
import pytest
import torch

from ffmpcc_agents import fly, from_flat, make
from ffmpcc_agents.training import loop, mappo
from ffmpcc_agents.training.learner import TrainingSettings


def test_an_advantage_is_the_weighted_sum_of_the_errors_until_the_flight_ends():
    random = np.random.default_rng(0)
    rewards, values = random.normal(size=(9, 20)), random.normal(size=(10, 20))
    ended = random.random((9, 20)) < 0.3
    terminated = ended & (random.random((9, 20)) < 0.5)
    expected = np.zeros_like(rewards)
    for first, world in np.ndindex(rewards.shape):
        for step in range(first, 9):
            following = 0 if terminated[step, world] else values[step + 1, world]
            error = rewards[step, world] + 0.9 * following - values[step, world]
            expected[first, world] += (0.9 * 0.7) ** (step - first) * error
            if ended[step, world]:
                break
    tensors = map(torch.from_numpy, (rewards, values, terminated, ended))
    np.testing.assert_allclose(mappo.generalised_advantages(*tensors, 0.9, 0.7), expected)


def test_an_update_moves_the_actor_towards_the_better_actions_and_the_critic_towards_the_returns():
    torch.manual_seed(0)
    learner = mappo.MappoLearner(TrainingSettings(seed=0, steps=1, scenarios=2, threads=1))
    samples = learner._collect(0.1, 1.0)[0]
    samples = samples._replace(advantages=samples.actions[:, 1], returns=torch.ones_like(samples.returns))
    before = learner.module["critic"](samples.critic_inputs).mean().item()
    for _ in range(20):
        learner._optimise(samples, 0.1)
    means = learner.module["actor"](samples.observations).mean(dim=0)
    assert means[1] > 0.005 and means[1] > means[[0, 2, 3]].abs().max()
    assert before + 0.1 < learner.module["critic"](samples.critic_inputs).mean().item() < 1.1


def test_a_training_resumes_ends_at_the_default_rate_and_stores_its_actor(tmp_path, make_scenario):
    learners, rates = [], []

    def note(learner, state):
        learners.append(learner)
        rates.append(learner._env.metadata["render_fps"])
        if len(rates) == 3:
            raise KeyboardInterrupt

    arguments = {"steps": 8 * mappo.ROLLOUT * 6, "scenarios": 2, "threads": 1, "on_update": note}
    with pytest.raises(KeyboardInterrupt):
        loop.train("mappo", tmp_path, **arguments)
    loop.train("mappo", tmp_path, **arguments)
    assert rates == [25] * 7 + [50]
    short = make_scenario(conditions="paper", rules={"time_limit": 0.5})
    stored, trained = make(str(tmp_path / "policy.npz")), from_flat(learners[-1].module["actor"], **mappo.TASK)
    np.testing.assert_allclose(fly(stored, short).state, fly(trained, short).state, atol=1e-4)
