"""Learned messages with a policy underneath, and through Stable-Baselines3."""

import numpy as np
import pytest

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env import InputError

SAID = np.array([[0.5, -0.25], [-1.0, -0.75], [0.125, -0.5]])  # by each of three drones


@pytest.mark.parametrize(
    ("make", "options", "last_entries"),
    [
        (ffmpcc_agents.residual_env, {"policy": "geometric"}, [1, 0.02, *SAID[1], 1, 0.02, *SAID[2]]),
        (ffmpcc_agents.gain_tuning_env, {"hold": 2}, [1, 0.02, *SAID[1:].mean(axis=0), *SAID[1:].max(axis=0)]),
    ],
)
def test_a_learner_talks_while_the_policy_underneath_flies_as_before(make_scenario, make, options, last_entries):
    plain, talking = (make(make_scenario(), api="vector", message_size=size, **options) for size in (0, 2))
    plain.reset(seed=0), talking.reset(seed=0)
    actions = np.full(plain.action_space.shape, 0.1)
    for _ in range(3):
        usual, observed = plain.step(actions)[0], talking.step(np.concatenate([actions, SAID[None]], axis=-1))[0]
    assert observed in talking.observation_space
    np.testing.assert_allclose(observed[0, 0], [*usual[0, 0], *last_entries])
    with pytest.raises(InputError, match="Leave out message_only"):
        make(make_scenario(), message_size=2, message_only=True, **options).reset(seed=0)


def test_each_drone_of_a_stable_baselines3_environment_sends_its_own_message(make_scenario):
    env = ffmpcc_agents.sb3_env(ffmpcc_env.vector_env(make_scenario(), 2, flat=True, message_size=2, max_cycles=2))
    assert (env.observation_space.shape, env.action_space.shape) == ((74 + 8,), (6,))
    env.reset()
    actions = np.pad(np.vstack([SAID, -SAID]), ((0, 0), (4, 0)))
    assert (env.step(actions)[0][[0, 3], -2:] == [SAID[2], -SAID[2]]).all()
    observations, _, done, infos = env.step(actions)
    assert done.all() and not observations[:, -8:].any()
    assert (infos[0]["terminal_observation"][-2:] == SAID[2]).all()
