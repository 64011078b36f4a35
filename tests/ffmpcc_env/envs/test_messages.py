"""Learned communication in every environment: `message_size` and `message_only`."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env import InputError, parallel_env, vector_env

SAID = np.array([[0.5, -0.25], [-1.0, -0.75], [0.125, -0.5]])  # by each of three drones
HEARD = np.array([SAID[[1, 2]], SAID[[0, 2]], SAID[[0, 1]]])
FLAT_ACTIONS = np.pad(SAID, ((0, 0), (4, 0))).astype(np.float32)
LOSSY = {"radio": {"rate": 25, "delay": [0.01, 0.08], "loss": 0.4}}


def by_slot(messages, age=0.02):
    """Return the entries that `flat=True` appends for these (drones, slots, size) messages."""
    return np.array([np.concatenate([[1, age, *each] for each in row]) for row in messages], np.float32)


def say(env, messages=SAID, **more):
    return {agent: {"control": np.zeros(4), "message": messages[at], **more} for at, agent in enumerate(env.agents)}


@pytest.mark.parametrize(("only", "size"), [(False, 316 + 8), (True, 8 + 8)])
def test_a_drone_hears_its_neighbours_messages_and_their_bytes_are_counted(make_scenario, only, size):
    env = parallel_env(make_scenario(), control="velocity", message_size=2, message_only=only)
    before, _ = env.reset(seed=0)
    after, *_, infos = env.step(say(env, 100 * SAID))
    silent, *_, silent_infos = env.step(say(env, broadcast=False))
    for drone, agent in enumerate(env.agents):
        assert not before[agent]["neighbours"]["message"].any()
        assert (after[agent]["neighbours"]["message"] == 100 * HEARD[drone]).all()
        assert (silent[agent]["neighbours"]["message"] == 100 * HEARD[drone]).all()
        assert list(silent[agent]["neighbours"]["age"]) == [0.04, 0.04]
        assert (infos[agent]["bytes_sent"], silent_infos[agent]["bytes_sent"]) == (size, 0)
        assert all(each[agent] in env.observation_space(agent) for each in (before, after))
        assert ("state" in after[agent]["neighbours"]) != only
    mixed = env.step(say(env) | {"drone_1": np.zeros(4)})[0]  # an action without a message sends zeros
    assert (mixed["drone_0"]["neighbours"]["message"] == [[0, 0], SAID[2]]).all()


@pytest.mark.parametrize("flat", [False, True, "path"])
@pytest.mark.parametrize("only", [False, True])
def test_the_spaces_fit_and_each_world_of_a_batch_flies_as_the_parallel_environment(make_scenario, flat, only):
    options = {"control": "velocity", "flat": flat, "message_size": 3, "message_only": only, "max_cycles": 12}
    scenario = make_scenario(conditions=LOSSY)
    batch, one = vector_env(scenario, 2, **options), parallel_env(scenario, **options)
    batch.reset(seed=0), one.reset(seed=1), batch.action_space.seed(0)
    rows = ffmpcc_env.envs.observations.index_observation
    for _ in range(20):
        actions = batch.action_space.sample()
        observations, *_, infos = batch.step(actions)
        assert observations in batch.observation_space
        if one.agents:
            own, *_, own_infos = one.step({agent: rows(actions, (1, at)) for at, agent in enumerate(one.agents)})
            assert own_infos["drone_2"]["bytes_sent"] == infos["bytes_sent"][1, 2]
        else:
            own, _ = one.reset()
        np.testing.assert_equal(own["drone_2"], rows(observations, (1, 2)))
    parallel_api_test(one, 5)


@pytest.mark.parametrize("flat", [False, True, "path"])
def test_with_message_only_nothing_that_a_drone_observes_depends_on_its_neighbours_states(make_scenario, flat):
    def observed(only, neighbours_control):
        env = parallel_env(make_scenario(), control="velocity", flat=flat, message_size=2, message_only=only)
        env.reset(seed=0)
        controls = [np.zeros(4), neighbours_control, -neighbours_control]
        actions = [
            np.append(control, said) if flat else {"control": control, "message": said}
            for control, said in zip(controls, SAID, strict=True)
        ]
        steps = [env.step(dict(zip(env.agents, actions, strict=True)))[0]["drone_0"] for _ in range(10)]
        return np.array([gymnasium.spaces.flatten(env.observation_space("drone_0"), each) for each in steps])

    still, moving = np.zeros(4), np.array([0.3, 0.1, 0.2, 0.5])
    assert (observed(True, still) == observed(True, moving)).all()
    assert (observed(False, still) != observed(False, moving)).any()


@pytest.mark.parametrize("flat", [True, "path"])
@pytest.mark.parametrize("only", [False, True])
def test_a_flat_observation_is_the_usual_one_followed_by_the_messages(make_scenario, flat, only):
    """With `message_only`, the usual one is that of a drone that hears nobody, and not of neighbours at the origin."""
    scenario = make_scenario(obstacles=[{"type": "sphere", "position": [5, 0, 16], "radius": 1}])
    usual = vector_env(scenario, flat=flat, conditions={"radio": {"loss": float(only)}})
    talking = vector_env(scenario, flat=flat, message_size=2, message_only=only)
    size = usual.reset(seed=0)[0].shape[-1]
    assert not talking.reset(seed=0)[0][..., size:].any()
    actions = FLAT_ACTIONS + np.array([0.1, 0.2, 0.3, 0.4, 0, 0], np.float32)
    actions[1, 4] = -7  # clipped to -1
    observed = talking.step(actions[None])[0][0]
    assert (observed[:, :size] == usual.step(actions[None, :, :4])[0][0]).all()
    assert (talking.state() == usual.state()).all()
    pooled = np.hstack([np.tile([1, 0.02], (3, 1)), HEARD.mean(axis=1), HEARD.max(axis=1)])
    np.testing.assert_allclose(observed[:, size:], pooled if flat == "path" else by_slot(HEARD))


def test_the_path_view_pools_only_the_neighbours_heard_and_has_one_size_for_any_team(make_scenario):
    scenario = make_scenario(events=[{"type": "blackout", "drone": 1}])
    env = vector_env(scenario, flat="path", message_size=2)
    env.reset(seed=0)
    observed = env.step(FLAT_ACTIONS[None])[0][0]
    np.testing.assert_allclose(
        observed[:, -6:], [[1, 0.02, *SAID[2], *SAID[2]], [0] * 6, [1, 0.02, *SAID[0], *SAID[0]]]
    )
    for drones in (1, 7):
        team = make_scenario(formation={"keyframes": [{"offsets": [[0, 2 * at, 0] for at in range(drones)]}]})
        for flat in ("path", True):
            env = vector_env(team, flat=flat, message_size=2)
            env.reset(seed=0)
            size = env.step(np.zeros((1, drones, 6)))[0].shape[-1]
            assert size == (observed.shape[-1] if flat == "path" else 52 + 15 * (drones - 1))


@pytest.mark.parametrize("only", [False, True])
def test_threads_a_pickle_and_same_step_resets_change_no_message(make_scenario, only):
    options = {"flat": True, "message_size": 2, "message_only": only, "max_cycles": 6}
    envs = [vector_env(make_scenario(conditions=LOSSY), 128, threads=threads, **options) for threads in (1, 2)]
    for env in envs:
        env.reset(seed=0)
    for step in range(10):
        actions = np.random.default_rng(step).uniform(-1, 1, (128, 3, 6))
        (first, *_, first_infos), (second, *_, second_infos) = (env.step(actions) for env in envs)
        assert (first == second).all()
        assert (first_infos["bytes_sent"] == second_infos["bytes_sent"]).all()
        envs[0] = pickle.loads(pickle.dumps(envs[0])) if step == 2 else envs[0]
    assert first[..., -2:].any()

    env = vector_env(make_scenario(), autoreset_mode="SameStep", **options | {"max_cycles": 1})
    env.reset(seed=0)
    observed, *_, infos = env.step(FLAT_ACTIONS[None])
    assert (infos["final_obs"][0][:, -8:] == by_slot(HEARD)).all()
    assert not observed[..., -8:].any()


def test_the_turn_by_turn_environment_carries_messages(make_scenario):
    env = ffmpcc_env.env(make_scenario(), message_size=2)
    env.reset(seed=0)
    for action in say(env).values():
        env.step(action)
    assert (env.observe("drone_1")["neighbours"]["message"] == HEARD[1]).all()


def test_one_learner_sends_a_message_for_each_drone_of_its_team(make_scenario):
    options = {"scenario": make_scenario(), "message_size": 2, "message_only": True}
    team, teams = (
        gymnasium.make("ffmpcc/Formation-v0", **options),
        gymnasium.make_vec("ffmpcc/Formation-v0", 2, **options),
    )
    check_env(team.unwrapped, skip_render_check=True)
    team.reset(seed=0), teams.reset(seed=0)
    observed, *_, info = team.step(FLAT_ACTIONS.ravel())
    assert (observed.reshape(3, -1)[:, -8:] == by_slot(HEARD)).all()
    assert info["bytes_sent"] == 3 * 16
    many = teams.step(np.tile(FLAT_ACTIONS.ravel(), (2, 1)))[0]
    assert many in teams.observation_space
    assert (many == observed).all()


class Echo(ffmpcc_agents.DronePolicy):
    """Hovers, and repeats what it has heard from drone 0, times its own number."""

    control_modes, message_size = ("velocity",), 2

    def act(self, observation):
        return {"control": np.zeros(4), "message": self.drone * observation["neighbours"]["message"][0]}


def test_one_learner_talks_with_its_teammates(make_scenario):
    options = {"scenario": make_scenario(), "control": "velocity", "drone": 0, "message_size": 2}
    env = gymnasium.make("ffmpcc/Formation-v0", teammates=ffmpcc_agents.make(Echo), **options)
    env.reset(seed=0)
    for _ in range(2):
        observed = env.step(np.array([0, 0, 0, 0, 0.25, -3], np.float32))[0]
    assert observed in env.observation_space
    assert (observed[-8:] == by_slot([[[0.25, -1], [0.5, -2]]])).all()


def test_a_recording_with_message_only_has_the_ages_and_no_plans(make_scenario, tmp_path):
    env = parallel_env(make_scenario(), message_size=2, message_only=True, record=True)
    env.reset(seed=0)
    env.step(say(env))
    env.recording().save(tmp_path / "flight.npz")
    flight = ffmpcc_env.Recording.load(tmp_path / "flight.npz")
    assert np.isnan(flight.plan).all()
    assert (flight.message_age[-1] == 0.02).all()


@pytest.mark.parametrize("make", [parallel_env, vector_env])
@pytest.mark.parametrize(
    ("options", "error"),
    [
        *(({"message_size": size}, "message_size must be a whole number") for size in (-1, 2.0, "8", True, 10**9)),
        ({"message_only": True}, "Give a message_size too"),
        ({"message_size": 2, "message_only": "no"}, "message_only is True or False"),
    ],
)
def test_a_bad_argument_is_refused(make_scenario, make, options, error):
    with pytest.raises(InputError, match=error):
        make(make_scenario(), **options)


@pytest.mark.parametrize(
    ("options", "action", "error"),
    [
        ({"message_size": 0}, {"message": np.zeros(2)}, "Give the environment a message_size"),
        ({}, {"message": np.zeros(3)}, "the message must have shape"),
        ({}, {"message": np.array(["a", "b"])}, "the message must be numbers"),
        ({}, {"message": np.array([0, np.nan])}, "drone_0: the message holds NaN"),
        ({"flat": True}, {}, r"flat action \(4 numbers, and then a message of 2\) must have shape"),
        ({"flat": True}, {"message": np.zeros(2)}, "the last 2 entries of the flat action"),
        ({"flat": "path"}, {"control": np.array([0, 0, 0, 0, np.inf, 0])}, "drone_0: the message holds NaN"),
    ],
)
def test_a_bad_message_is_refused_before_anything_changes(make_scenario, options, action, error):
    action, options = {"control": np.zeros(4)} | action, {"message_size": 2} | options
    one, batch = parallel_env(make_scenario(), **options), vector_env(make_scenario(), **options)
    one.reset(seed=0), batch.reset(seed=0)
    with pytest.raises(InputError, match=error):
        one.step(dict.fromkeys(one.agents, action))
    with pytest.raises(InputError, match=error):
        batch.step({key: np.tile(value, (1, 3, 1)) for key, value in action.items()})
    assert one.truth().time == batch.truth().time[0] == 0


def test_a_plan_that_is_not_sent_gives_a_warning(make_scenario):
    env = parallel_env(make_scenario(), message_size=2, message_only=True)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="plan is ignored"):
        env.step(say(env, plan=np.zeros((21, 3))))


def learn_to_follow_a_secret(make_scenario, loss, seed=0):
    """Train one linear policy for two drones by REINFORCE, and return how often the listener then acts rightly.

    In half of the flights drone 0 has a thrust cap, which only it observes. The team is rewarded if drone 1 climbs in
    those flights, and sinks in the others. Nothing tells the learner what to say, or what a message means.
    """
    pair = {"formation": {"drones": 2, "keyframes": [{"shape": "line", "spacing": 3}]}}
    pair["conditions"] = {"base": "ideal", "radio": {"delay": [0.01, 0.05], "loss": loss, "burst": 1}}
    scenarios = [
        make_scenario(**pair, events=events) for events in ([], [{"type": "thrust_cap", "drone": 0, "fraction": 0.5}])
    ]
    env = vector_env(scenarios, 256, control="velocity", flat=True, message_size=1, message_only=True)
    wanted, rng, start = np.tile([-1, 1], 128), np.random.default_rng(seed), env.reset(seed=seed)[0]
    weights, usual = np.zeros((start.shape[-1], 2)), start.mean(axis=0)  # the outputs are the climb and the message

    def fly(noise):
        observations, actions, seen = env.reset()[0], np.zeros((256, 2, 5)), 0
        for _ in range(8):
            actions[..., [2, 4]] = ((observations - usual) @ weights + noise) * (0.005, 1)
            seen, observations = seen + observations / 8, env.step(actions)[0]
        return seen, wanted * env.truth().states[:, 1, 9]

    for _ in range(60):
        noise = rng.normal(0, 0.5, (256, 2, 2))
        seen, rewards = fly(noise)
        usual, advantages = seen.mean(axis=0), (rewards - rewards.mean()) / rewards.std()
        weights += 4 * np.einsum("w,wdi,wdo->io", advantages, seen - usual, noise) / 256
    return np.mean(fly(0)[1] > 0)


def test_a_learner_invents_a_message_for_what_only_one_drone_knows_and_fails_if_none_arrives(make_scenario):
    assert learn_to_follow_a_secret(make_scenario, loss=0.2) > 0.95
    assert learn_to_follow_a_secret(make_scenario, loss=1.0) == 0.5
