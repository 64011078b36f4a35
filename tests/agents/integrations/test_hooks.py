"""The tuner option, `gain_tuning_env`, `residual_env` and `demonstrations`."""

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from stable_baselines3.common.env_checker import check_env

from ffmpcc_agents import demonstrations, fly, gain_tuning_env, make, residual_env
from ffmpcc_env import InputError, parallel_env


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(conditions="paper")


def flown(env, action):
    env.reset(seed=0)
    total = 0
    while env.agents:
        observations, rewards, *_ = env.step(dict.fromkeys(env.agents, action))
        assert env.observation_space("drone_0").contains(observations["drone_0"])
        total += rewards["drone_0"]
    return env.metrics(), total


def same_flight(metrics, recording):
    return metrics == {key: recording.metrics[key] for key in metrics}


@pytest.mark.parametrize(("name", "gain"), [("ffmpcc", "progress"), ("pmm_nmpc", "position")])
def test_a_tuner_sets_each_drones_gains_within_their_bounds(short, name, gain):
    default, seen = make(name).gains[gain], []

    def tuner(observation, look_ahead):
        seen.append(look_ahead[0, 0] - observation["state"][0])
        return {gain: np.inf if observation["state"][1] > 1 else -5 if observation["time"] > 1 else 2 * default}

    gains = fly(make(name, tuner=tuner), short).channels[f"gain.{gain}"] / default
    np.testing.assert_allclose(gains[[0, 60]], [[2, 10, 2], [0.1, 10, 0.1]])
    assert np.median(seen) == pytest.approx(1, abs=0.05)


def test_a_constant_tuner_is_those_gains(short):
    tuned = fly(make("ffmpcc", tuner=lambda *_: {"formation": 100}), short)
    np.testing.assert_array_equal(tuned.state, fly(make("ffmpcc", gains={"formation": 100}), short).state)


@pytest.mark.parametrize(
    ("answer", "complaint"), [({"lag": np.nan}, "not a number"), ({"lagg": 1}, "Did you mean"), (3, "by name")]
)
def test_a_tuners_nonsense_never_reaches_the_solver(short, answer, complaint):
    with pytest.raises(InputError, match=f"drone_0: .*{complaint}"):
        fly(make("ffmpcc", tuner=lambda *_: answer), short)


def test_the_zero_action_is_the_default_gains_however_long_it_is_held(short):
    (metrics, total), (held, held_total) = (flown(gain_tuning_env(short, hold=hold), np.zeros(7)) for hold in (1, 7))
    assert same_flight(metrics, fly("ffmpcc", short))
    assert (held, held_total) == (metrics, pytest.approx(total))


def test_an_action_scales_the_gains_logarithmically(short):
    metrics, _ = flown(gain_tuning_env(short), np.array([0, 0, -1, 7, 0, 0, 0]))
    gains = make("ffmpcc").gains
    same = fly(make("ffmpcc", gains={"formation": gains["formation"] / 10, "progress": gains["progress"] * 10}), short)
    assert metrics["sfte"] == pytest.approx(same.metrics["sfte"], rel=1e-6)


@pytest.mark.parametrize("policy", ["ffmpcc", "geometric"])
def test_a_residual_of_zero_is_the_policy_and_another_is_added_to_it(short, policy):
    assert same_flight(flown(residual_env(short, policy=policy), np.zeros(4))[0], fly(policy, short))
    env = residual_env(short, policy=policy, scale=0.2, control="rates")
    proposed = env.reset(seed=0)[0]["drone_0"][-4:]
    applied = env.step(dict.fromkeys(env.agents, np.array([0.5, 0, 0, -1])))[0]["drone_0"][12:16]
    np.testing.assert_allclose(applied, proposed + [0.1, 0, 0, -0.2], atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make_env", [gain_tuning_env, residual_env])
def test_the_three_interfaces_pass_their_checkers_and_agree(short, make_env):
    parallel_api_test(make_env(short), num_cycles=20)
    check_env(make_env(short, api="gymnasium"))
    many = make_env(short, api="vector", num_envs=2, autoreset_mode="SameStep")
    many.reset(seed=[1, 0])
    action, total = np.full(many.action_space.shape, 0.1), 0
    while True:
        _, _, terminated, _, infos = many.step(action)
        total += infos["rewards"][1, 0]
        if terminated[1]:
            break
    assert total == pytest.approx(flown(make_env(short), action[0, 0])[1])


@pytest.mark.parametrize(("make_env", "size"), [(gain_tuning_env, 7), (residual_env, 4)])
def test_a_plan_is_warned_of_when_the_policy_underneath_broadcasts_its_own(short, make_env, size):
    env = make_env(short)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="plan is ignored"):
        env.step(dict.fromkeys(env.agents, {"control": np.zeros(size), "plan": np.zeros((21, 3))}))


@pytest.mark.parametrize("policy", ["ffmpcc", "geometric"])
def test_demonstrations_hold_the_policys_own_flight(short, policy, tmp_path):
    shown = demonstrations(policy, short, 2, control="rates", seed=3, out=tmp_path / "shown.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "shown.npz")["actions"], shown["actions"])
    rows = (shown["world"] == 1) & (shown["drone"] == 2)
    assert rows.sum() == len(fly(policy, short, control="rates", seed=4).time) - 1
    assert list(np.flatnonzero(shown["terminated"][rows])) == [rows.sum() - 1]
    assert shown["arrived"].all()
    np.testing.assert_array_equal(shown["next_observations"][rows][:-1], shown["observations"][rows][1:])
    np.testing.assert_allclose(shown["next_observations"][rows, 12:16], shown["actions"][rows], atol=1e-6)
    start = parallel_env(short, control="rates", flat=True).reset(seed=4)[0]["drone_2"]
    np.testing.assert_array_equal(shown["observations"][rows][0], start)


def test_demonstrations_refuse_a_taken_name_before_they_fly(short, tmp_path):
    out, steps = tmp_path / "shown.npz", []
    out.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        demonstrations("geometric", short, out=out, on_step=steps.append)
    assert (steps, out.read_text()) == ([], "mine")
    shown = demonstrations("geometric", short, out=out, overwrite=True)
    np.testing.assert_array_equal(np.load(out)["rewards"], shown["rewards"])
