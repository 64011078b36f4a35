"""A first loop's likely slips get an error that names the fix."""

import gymnasium
import pytest

from ffmpcc_agents import DronePolicy, fly, make, residual_env
from ffmpcc_env import InputError, parallel_env, vector_env


class Answers(DronePolicy):
    control_modes = ("velocity",)

    def __init__(self, action=(0, 0, 0, 0)):
        self.action = action

    def act(self, observation):
        return self.action


@pytest.mark.parametrize("name", ["ffmpcc", "geometric", Answers])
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


@pytest.mark.parametrize(("policy", "complaint"), [(print, "is not a policy"), (DronePolicy(), "Give the class")])
def test_what_cannot_fly_is_refused(policy, complaint):
    with pytest.raises(InputError, match=complaint):
        fly(policy, "line_triangle")


@pytest.mark.parametrize("name", ["ffmpcc", "geometric", Answers])
def test_a_policy_refuses_worlds_that_it_was_not_briefed_for(name):
    env, policy = vector_env("line_triangle", 3), make(name)
    policy.reset(env.briefings[0])
    with pytest.raises(InputError, match=r"briefed for \(1, 3\)"):
        policy.act(env.reset(seed=0)[0])
    with pytest.raises(InputError, match="same control"):
        policy.reset([env.briefings[0], parallel_env("line_triangle", control="rates").briefing])


@pytest.mark.parametrize(
    ("action", "complaint"), [(1.0, "must have shape"), ({"control": [0] * 4, "plans": 0}, "Did you mean 'plan'")]
)
def test_a_drones_bad_action_is_refused_in_many_worlds_as_in_one(action, complaint):
    env, policy = vector_env("line_triangle", 2), make(Answers, action=action)
    policy.reset(env.briefings)
    with pytest.raises(InputError, match=f"drone_0 of world 0: .*{complaint}"):
        policy.act(env.reset(seed=0)[0])


@pytest.mark.parametrize(
    "use",
    [
        lambda policy: fly(policy, "line_triangle", control="rotors"),
        lambda policy: gymnasium.make("ffmpcc/Formation-v0", drone=0, teammates=policy),
        lambda policy: residual_env(policy=policy, control="rotors").reset(),
    ],
)
def test_a_control_mode_that_the_policy_does_not_name_is_warned_of(use):
    with pytest.warns(UserWarning, match="flies in velocity control, but its actions are taken as rotors"):
        use(make(Answers))


@pytest.mark.parametrize(("sender", "heard"), [(3, 1), (3, 0), (-1, 1)])
def test_a_neighbour_that_is_not_of_the_team_is_refused(sender, heard):
    env, policy = vector_env("line_triangle", 2), make("geometric")
    observations = env.reset(seed=0)[0]
    policy.reset(env.briefings)
    neighbours = observations["neighbours"]
    neighbours["id"][0, 0, 0], neighbours["heard"][0, 0, 0] = -1, 0  # an empty slot
    policy.act(observations)
    neighbours["id"][1, 2, 1], neighbours["heard"][1, 2, 1] = sender, heard
    with pytest.raises(InputError, match="not one of the 3 drones"):
        policy.act(observations)


def test_a_gain_given_as_an_option_is_pointed_to_gains():
    with pytest.raises(InputError, match=r'gains=\{"lag": 3\}'):
        make("ffmpcc", lag=3)
