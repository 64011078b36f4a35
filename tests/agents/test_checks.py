"""A first loop's likely slips get an error that names the fix."""

import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.baselines.geometric import Geometric
from ffmpcc_env import InputError, parallel_env


@pytest.mark.parametrize("name", ["ffmpcc", "geometric"])
def test_a_policy_says_what_it_should_have_been_given(name):
    env, policy = parallel_env("line_triangle"), make(name)
    with pytest.raises(InputError, match=r"env\.briefing"):
        policy.reset(env)
    policy.reset(env.briefing)
    observations, infos = env.reset(seed=0)
    with pytest.raises(InputError, match="Unpack"):
        policy.act((observations, infos))
    with pytest.raises(InputError, match="by agent"):
        policy.act(observations["drone_0"])
    assert list(policy.act({"drone_0": observations["drone_0"]})) == ["drone_0"]


@pytest.mark.parametrize(("policy", "complaint"), [(print, "is not a policy"), (Geometric(), "Give the class")])
def test_what_cannot_fly_is_refused(policy, complaint):
    with pytest.raises(InputError, match=complaint):
        fly(policy, "line_triangle")


def test_a_gain_given_as_an_option_is_pointed_to_gains():
    with pytest.raises(InputError, match=r'gains=\{"lag": 3\}'):
        make("ffmpcc", lag=3)
