"""Training with Stable-Baselines3 on `sb3_env`, and saving the result with `from_sb3`."""

import json
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ffmpcc_agents import bench, fly, from_sb3, gain_tuning_env, make, residual_env, sb3_env
from ffmpcc_agents.learned.network import Actor, Mlp
from ffmpcc_env import InputError, vector_env

torch.set_num_threads(1)
ALONE = {"keyframes": [{"offsets": [[0, 0, 0]]}]}


def test_the_vec_env_does_what_stable_baselines3s_own_does_with_a_checked_environment(make_scenario):
    scenario = make_scenario(formation=ALONE, conditions="paper", rules={"time_limit": 0.5, "corridor": 1})
    check_env(gymnasium.make("ffmpcc/Formation-v0", scenario=scenario))
    ours = sb3_env(vector_env(scenario, 2, flat=True))
    theirs = DummyVecEnv([lambda: gymnasium.make("ffmpcc/Formation-v0", scenario=scenario)] * 2)
    ours.seed(4), theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    truncations = set()
    for _ in range(60):
        actions = np.array([[0] * 4, [1] * 4], np.float32)
        (*step, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        for one, other in zip(step, expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-6)
        for row in np.flatnonzero(step[2]):
            for key in ("terminal_observation", "TimeLimit.truncated"):
                np.testing.assert_array_equal(infos[row][key], their_infos[row][key])
            truncations.add(infos[row]["TimeLimit.truncated"])
    assert truncations == {True, False}


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_a_short_training_raises_the_return(make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 8}, formation=ALONE, rules={"time_limit": 2})
    env = sb3_env(vector_env(scenario, 48, control="velocity", flat=True, reward_weights={"progress": 1}))
    model = PPO(
        "MlpPolicy", env, n_steps=64, batch_size=512, learning_rate=1e-3, policy_kwargs={"log_std_init": -2}, seed=0
    )
    before = evaluate_policy(model, env, 48)[0]
    model.learn(30_000)
    assert evaluate_policy(model, env, 48)[0] > before + 3


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
@pytest.mark.parametrize("task", ["controller", "tuner", "residual"])
def test_a_stored_model_flies_as_the_torch_one_does(make_scenario, algorithm, task, tmp_path):
    scenario = make_scenario(conditions="paper", rules={"time_limit": 0.6})
    inner = {
        "controller": lambda: vector_env(scenario, control="rates", flat=True),
        "tuner": lambda: gain_tuning_env(scenario, api="vector", hold=3),
        "residual": lambda: residual_env(scenario, api="vector"),
    }[task]()
    env = VecNormalize(sb3_env(inner), clip_obs=3)
    options = (
        {"n_steps": 16, "batch_size": 16}
        if algorithm is PPO
        else {"buffer_size": 100, "learning_starts": 30, "batch_size": 8}
    )
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(48)
    from_sb3(model, tmp_path / "mine.npz")
    observations = np.random.default_rng(0).normal(size=(20, *env.observation_space.shape)).astype(np.float32)
    expected = model.predict(env.normalize_obs(observations), deterministic=True)[0]
    np.testing.assert_allclose(Actor.load(tmp_path / "mine.npz")(observations), expected, atol=1e-5)

    env.training = False
    env.seed(2)
    observations, done = env.reset(), [False]
    while not done[0]:
        observations, _, done, infos = env.step(model.predict(observations, deterministic=True)[0])
    trial = bench(str(tmp_path / "mine.npz"), scenario, seeds=[2], progress=False).trials[0]
    assert trial["sfte"] == pytest.approx(infos[0]["metrics"]["sfte"], rel=1e-3)


def network(**about):
    return Actor(
        Mlp([np.zeros((28, 7))], [np.zeros(7)], ["none"]), np.zeros(28), np.ones(28), 10.0, {"task": "tuner", **about}
    )


def test_a_weights_file_cannot_choose_what_code_to_import(tmp_path):
    network(base="os:getcwd").save(tmp_path / "bad.npz")
    with pytest.raises(InputError, match="only if it was trained on"):
        make(str(tmp_path / "bad.npz"))


def test_a_tuner_of_zeros_is_the_default_gains_and_needs_no_torch(tmp_path):
    network(base="ffmpcc").save(tmp_path / "zero.npz")
    code = "import json, sys; sys.modules['torch'] = None; import ffmpcc_agents as a; "
    code += f"print(json.dumps(a.fly({str(tmp_path / 'zero.npz')!r}, 'line_triangle').metrics))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert json.loads(printed)["sfte"] == fly("ffmpcc", "line_triangle").metrics["sfte"]
