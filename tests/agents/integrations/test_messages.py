"""Learned messages with a policy underneath, through Stable-Baselines3, and in the flights of a trained policy."""

import contextlib

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import PPO

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents import make
from ffmpcc_agents.benchmark.leaderboard.centralisation import is_centralised
from ffmpcc_agents.benchmark.trials import PolicyEntry, Trial
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.policy.batch import BatchPolicy
from ffmpcc_env import InputError

SAID = np.array([[0.5, -0.25], [-1.0, -0.75], [0.125, -0.5]])  # by each of three drones


@pytest.mark.parametrize(
    ("make_env", "options", "last_entries"),
    [
        (ffmpcc_agents.residual_env, {"policy": "geometric"}, [1, 0.02, *SAID[1], 1, 0.02, *SAID[2]]),
        (ffmpcc_agents.gain_tuning_env, {"hold": 2}, [1, 0.02, *SAID[1:].mean(axis=0), *SAID[1:].max(axis=0)]),
    ],
)
def test_a_learner_talks_while_the_policy_underneath_flies_as_before(make_scenario, make_env, options, last_entries):
    plain, talking = (make_env(make_scenario(), api="vector", message_size=size, **options) for size in (0, 2))
    plain.reset(seed=0), talking.reset(seed=0)
    actions = np.full(plain.action_space.shape, 0.1)
    for _ in range(3):
        usual, observed = plain.step(actions)[0], talking.step(np.concatenate([actions, SAID[None]], axis=-1))[0]
    assert observed in talking.observation_space
    np.testing.assert_allclose(observed[0, 0], [*usual[0, 0], *last_entries])
    with pytest.raises(InputError, match="Leave out message_only"):
        make_env(make_scenario(), message_size=2, message_only=True, **options)


def test_each_drone_of_a_stable_baselines3_environment_sends_its_own_message(make_scenario):
    env = ffmpcc_agents.sb3_env(ffmpcc_env.vector_env(make_scenario(), 2, flat=True, message_size=2, max_cycles=2))
    assert (env.observation_space.shape, env.action_space.shape) == ((74 + 8,), (6,))
    env.reset()
    actions = np.pad(np.vstack([SAID, -SAID]), ((0, 0), (4, 0)))
    assert (env.step(actions)[0][[0, 3], -2:] == [SAID[2], -SAID[2]]).all()
    observations, _, done, infos = env.step(actions)
    assert done.all() and not observations[:, -8:].any()
    assert (infos[0]["terminal_observation"][-2:] == SAID[2]).all()


LOSSY = {"radio": {"rate": 25, "delay": [0.01, 0.08], "loss": 0.3}}
SHORT = {"conditions": LOSSY, "rules": {"time_limit": 0.4}}
FORMATS = [{"message_size": 2}, {"message_size": 2, "message_only": True}]


def network(observations):
    """A fixed map of any observation, in which every entry moves the control, and some messages exceed ±1."""
    weights = np.random.default_rng(0).normal(size=(observations.shape[-1], 6))
    return np.sin((observations[..., None] * weights).sum(axis=-2)) * [0.1, 0.1, 0.1, 0.1, 1.5, 1.5]


def end_in_training(act, scenario, **options):
    """Return the final states and the metrics of a flight in a flat environment."""
    env = ffmpcc_env.vector_env(scenario, control="velocity", **options)
    observations, ended = env.reset(seed=3)[0], False
    while not ended:
        observations, _, _, (ended,), _ = env.step(act(observations[0])[None])
    return env.truth().states[0], env.metrics(0)


@pytest.mark.parametrize("messages", FORMATS)
@pytest.mark.parametrize("flat", [True, "path"])
def test_a_talking_network_flies_as_in_its_training_alone_in_a_batch_and_in_a_vector_environment(
    make_scenario, flat, messages
):
    scenario = make_scenario(**SHORT, obstacles=[{"type": "sphere", "position": [5, 0, 16], "radius": 1}])
    states, metrics = end_in_training(network, scenario, flat=flat, **messages)
    policy = ffmpcc_agents.from_flat(network, "velocity", flat=flat, **messages)
    flight = ffmpcc_agents.fly(policy, scenario, seed=3)
    np.testing.assert_allclose(flight.state[-1], states, atol=1e-9)
    assert np.nansum(flight.channels["bytes_sent"]) == 3 * 10 * (16 if "message_only" in messages else 324)
    assert fly_many(policy, [scenario] * 2, [2, 3])[1] == pytest.approx(metrics)

    env = ffmpcc_env.vector_env(scenario, 2, control="velocity", **messages)
    observations, _ = env.reset(seed=2)
    policy.reset(env.briefings)
    for _ in range(20):
        observations = env.step(policy.act(observations))[0]
    np.testing.assert_allclose(env.truth().states[1], states, atol=1e-9)


@pytest.mark.parametrize("flat", [True, "path"])
def test_a_talking_stable_baselines3_model_flies_from_its_file_as_in_its_training(make_scenario, tmp_path, flat):
    scenario, options = make_scenario(**SHORT), {"flat": flat, **FORMATS[1]}
    worlds = ffmpcc_agents.sb3_env(ffmpcc_env.vector_env(scenario, control="velocity", **options))
    model = PPO("MlpPolicy", worlds, n_steps=4, batch_size=12, n_epochs=1, seed=0).learn(12)
    states, _ = end_in_training(lambda seen: model.predict(seen, deterministic=True)[0], scenario, **options)
    ffmpcc_agents.from_sb3(model, path := tmp_path / "talking.npz")
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    for policy in (
        str(path),
        ffmpcc_agents.from_flat(model),
        ffmpcc_agents.from_flat(loaded, "velocity", **FORMATS[1]),
    ):
        np.testing.assert_allclose(ffmpcc_agents.fly(policy, scenario, seed=3).state[-1], states, atol=1e-5)
        five = make_scenario(**SHORT, formation={"drones": 5, "keyframes": [{"shape": "line", "spacing": 2}]})
        with contextlib.nullcontext() if flat == "path" else pytest.raises(InputError, match="as many neighbours"):
            assert ffmpcc_agents.fly(policy, five).state.shape == (21, 5, 13)
    with pytest.raises(InputError, match="or sends messages, load it with its environment"):
        ffmpcc_agents.from_sb3(loaded, control="velocity")
    with pytest.raises(InputError, match="environment has message_size=2, message_only=True"):
        ffmpcc_agents.from_flat(model, message_size=3)


class Follower(ffmpcc_agents.DronePolicy):
    """Drone 0 tells the others to climb at 1 m/s."""

    control_modes, message_size, message_only = ("velocity",), 1, True

    def act(self, observation):
        climb = observation["neighbours"]["message"].sum()
        return {"control": np.array([0, 0, climb, 0]), "message": [float(self.drone == 0)]}


class Telepath:
    """Lets one drone say what only another has observed."""

    control_modes, message_size = ("velocity",), 1

    def reset(self, briefing):
        pass

    def act(self, observations):
        return {
            agent: {"control": np.zeros(4), "message": observations["drone_0"]["state"][:1]} for agent in observations
        }


def test_a_policy_that_declares_its_messages_is_flown_benchmarked_and_checked_with_them(make_scenario):
    scenario = make_scenario(rules={"time_limit": 1}, conditions={"base": "ideal", "noise": {"position": 0.05}})
    climbs = ffmpcc_agents.fly(Follower, scenario).state[-1, :, 9]
    np.testing.assert_allclose(climbs, [0, 1, 1], atol=0.1)
    (row,) = ffmpcc_agents.bench([Follower], [scenario], seeds=1, workers=1).trials
    assert (row["outcome"], row["bytes_broadcast"]) == ("time_limit", 3 * 50 * 12)

    env, policy = ffmpcc_env.vector_env(scenario, control="velocity", message_size=1, message_only=True), make(Follower)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefings)
    for _ in range(50):
        observations = env.step(policy.act(observations))[0]
    assert (env.truth().states[0, :, 9] == climbs).all()

    for kind, centralised in ((Follower, False), (Telepath, True)):
        entry = PolicyEntry("talking", kind)
        assert is_centralised(Trial(entry, scenario, "", None, "velocity", 0, "", 50)) is centralised


@pytest.mark.parametrize("api", [ffmpcc_env.parallel_env, ffmpcc_env.vector_env])
def test_a_policy_refuses_other_messages_than_it_is_made_for(make_scenario, api):
    def act(policy, **messages):
        env = api(make_scenario(), control=policy.control_modes[0], **messages)
        observations, _ = env.reset(seed=0)
        policy.reset(env.briefings)
        return policy.act(observations)

    for name in ("geometric", "ppo"):
        np.testing.assert_equal(act(make(name), message_size=2), act(make(name)))
        with pytest.raises(InputError, match="needs its neighbours' states"):
            act(make(name), **FORMATS[1])
    for policy in (make(Follower), ffmpcc_agents.from_flat(network, "velocity", **FORMATS[1])):
        for messages in ({}, {"message_size": policy.message_size}, {"message_size": 3, "message_only": True}):
            with pytest.raises(InputError, match=r"Make the environment with message_size=\d, message_only=True"):
                act(policy, **messages)
    with pytest.raises(InputError, match="give from_flat message_size=2"):
        act(ffmpcc_agents.from_flat(network, "velocity"))


def test_every_shipped_policy_reads_its_observations_through_the_check_for_missing_states():
    assert all(type(make(name)).read is BatchPolicy.read for name in ffmpcc_agents.policy_names())


def test_what_cannot_pass_on_a_message_says_so(make_scenario):
    with pytest.raises(InputError, match="cannot fly underneath a learner or give demonstrations"):
        ffmpcc_agents.demonstrations(Follower, make_scenario())
    with pytest.raises(InputError, match="Leave out message_size"):
        ffmpcc_agents.demonstrations("geometric", make_scenario(), message_size=2)
    residual = ffmpcc_agents.sb3_env(ffmpcc_agents.residual_env(make_scenario(), api="vector", message_size=2))
    with pytest.raises(InputError, match="trained with a message_size cannot be made a policy"):
        ffmpcc_agents.from_sb3(PPO("MlpPolicy", residual))
    with pytest.raises(InputError, match="Make the environment with message_size=1"):
        gymnasium.make("ffmpcc/Formation-v0", drone=0, teammates=make(Follower), control="velocity")
