"""`from_sb3` converts a model exactly, or refuses it with the true reason."""

import warnings

import gymnasium
import numpy as np
import pytest
import supersuit
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, FlattenExtractor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

from ffmpcc_agents import from_sb3, gain_tuning_env, make, residual_env, sb3_env
from ffmpcc_env import InputError, parallel_env, vector_env

torch.set_num_threads(1)
ID = "ffmpcc/Formation-v0"
SETTINGS = {PPO: {"n_steps": 8, "batch_size": 8, "n_epochs": 1}, SAC: {"buffer_size": 100}}


def drones():
    return sb3_env(vector_env("line_triangle", control="rates", flat=True))


def one_drone():
    return gymnasium.make(ID, scenario="line_triangle", control="rates", drone=0, teammates=make("geometric"))


def ppo(env, policy="MlpPolicy", **options):
    return PPO(policy, env, seed=0, **SETTINGS[PPO], **options)


@pytest.mark.parametrize(
    ("algorithm", "options", "policy_options"),
    [
        (A2C, {}, {}),
        (TRPO, {"n_steps": 128}, {}),
        (PPO, {"use_sde": True}, {}),
        (PPO, {"use_sde": True}, {"squash_output": True}),
        (PPO, {}, {"net_arch": []}),
        (SAC, {"buffer_size": 9, "use_sde": True}, {}),
        (TQC, {"buffer_size": 9}, {}),
        (CrossQ, {"buffer_size": 9}, {}),
        (DDPG, {"buffer_size": 9}, {}),
        (ARS, {}, {"with_bias": False}),
    ],
)
def test_a_stored_model_gives_the_models_own_actions(algorithm, options, policy_options, tmp_path):
    model = algorithm("MlpPolicy", drones(), seed=0, policy_kwargs={"net_arch": [16, 8]} | policy_options, **options)
    for name, values in model.policy.state_dict().items():  # large enough to meet every clip and squash
        if values.is_floating_point():
            values.uniform_(0.5 if name.endswith("var") else -0.7, 0.7)
    from_sb3(model, tmp_path / "mine.npz")
    observations = np.random.default_rng(1).normal(size=(200, 74)).astype(np.float32)
    expected = model.predict(observations, deterministic=True)[0]
    assert expected.std() > 0.1
    np.testing.assert_allclose(make(str(tmp_path / "mine.npz")).network(observations), expected, atol=2e-5)


class Doubled(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


class Squared(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, space.shape[0])

    def forward(self, observations):
        return observations**2


class Contrary(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return -super()._predict(observation, deterministic)


class Scaled(VecEnvWrapper):
    def __init__(self, venv, observations=1, actions=1, rewards=1):
        super().__init__(venv)
        self.factors = observations, actions, rewards

    def reset(self):
        return self.factors[0] * self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(self.factors[1] * actions)

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return self.factors[0] * observations, self.factors[2] * rewards, *rest


class Shaped(gymnasium.Wrapper):
    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, info["reward_terms"]["progress"], terminated, truncated, info


def diverged():
    model = ppo(drones())
    model.policy.action_net.bias.data[0] = np.nan
    return model


def in_another_process(wrapper):
    return make_vec_env(
        lambda: wrapper(one_drone()), vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
    )


@pytest.mark.parametrize(
    ("make_model", "reason"),
    [
        (lambda: RecurrentPPO("MlpLstmPolicy", drones()), "recurrent: its LSTM"),
        (lambda: RecurrentPPO("MlpLstmPolicy", drones(), policy_kwargs={"lstm_hidden_size": 74}), "recurrent"),
        (lambda: ppo(VecFrameStack(drones(), 2)), "VecFrameStack changes the model's observations"),
        (lambda: ppo(VecNormalize(VecNormalize(drones()))), "VecNormalize changes the model's observations"),
        (lambda: ppo(VecMonitor(Scaled(drones(), observations=2))), "Scaled changes the model's observations"),
        (lambda: ppo(Scaled(drones(), actions=0.5)), "Scaled changes the model's actions"),
        (lambda: ppo(wrappers.NormalizeObservation(one_drone())), "NormalizeObservation changes the model's obs"),
        (lambda: ppo(wrappers.RescaleAction(one_drone(), 0, 1)), "RescaleAction changes the model's actions"),
        (lambda: ppo(gymnasium.make(ID)), "whole team of 3"),
        (lambda: ppo(gain_tuning_env(api="gymnasium")), "whole team of 3"),
        (lambda: ppo(residual_env(api="gymnasium")), "whole team of 3"),
        (lambda: ppo(drones(), policy_kwargs={"features_extractor_class": Squared}), "has a Squared"),
        (lambda: ppo(drones(), policy_kwargs={"features_extractor_class": Doubled}), "differ from model.predict"),
        (lambda: ppo(drones(), Contrary), "Contrary does more than apply its layers"),
        (lambda: ppo(drones(), policy_kwargs={"activation_fn": torch.nn.ELU}), "ELU layer"),
        (diverged, "NaN"),
        (lambda: "model.zip", "takes a model"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_that_arrays_would_not_match_is_refused_with_the_reason(make_model, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        from_sb3(make_model(), tmp_path / "mine.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: Scaled(VecMonitor(drones()), rewards=2),
        lambda: Shaped(one_drone()),
        lambda: supersuit.concat_vec_envs_v1(
            supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(control="rates", flat=True)),
            2,
            base_class="stable_baselines3",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_control_is_read_through_wrappers_that_change_nothing_of_the_flight(make_env):
    model = PPO("MlpPolicy", make_env())
    assert from_sb3(model).control_modes == from_sb3(model, control="rates").control_modes == ("rates",)
    with pytest.raises(InputError, match="environment has rates control"):
        from_sb3(model, control="rotors")


def test_looking_at_a_wrapper_leaves_its_statistics_alone():
    env = wrappers.NormalizeObservation(one_drone())
    with pytest.raises(InputError):
        from_sb3(ppo(env))
    assert env.obs_rms.count < 1


def test_wrappers_in_another_process_are_known_by_name():
    plain, wrapped = in_another_process(lambda env: env), in_another_process(wrappers.NormalizeObservation)
    try:
        assert from_sb3(ppo(plain)).control_modes == ("rates",)
        with pytest.raises(InputError, match="NormalizeObservation, in another process"):
            from_sb3(ppo(wrapped))
    finally:
        plain.close(), wrapped.close()


@pytest.fixture
def saved(tmp_path):
    def save(algorithm, env):
        model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **SETTINGS[algorithm]).learn(24)
        model.save(tmp_path / "model.zip")
        return model, lambda env=None: algorithm.load(tmp_path / "model.zip", env)

    return save


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_loaded_model_needs_the_statistics_that_it_was_trained_with(saved, algorithm, tmp_path):
    env = VecNormalize(drones())
    model, load = saved(algorithm, env)
    env.save(tmp_path / "statistics.pkl")
    with pytest.raises(InputError, match=r"VecNormalize\.load"):
        from_sb3(load(), control="rates")
    with pytest.raises(InputError, match="a new one"):
        from_sb3(load(VecNormalize(drones())))
    with pytest.raises(InputError, match="under a VecNormalize") if algorithm is PPO else pytest.warns(match="under a"):
        from_sb3(load(drones()))
    observations = env.get_original_obs()
    with warnings.catch_warnings(action="error", category=UserWarning):
        policy = from_sb3(load(VecNormalize.load(tmp_path / "statistics.pkl", drones())))
    expected = model.predict(env.normalize_obs(observations), deterministic=True)[0]
    np.testing.assert_allclose(policy.network(observations), expected, atol=1e-6)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: VecNormalize(env, norm_obs=False)])
def test_a_loaded_model_that_needs_no_statistics_converts(saved, algorithm, wrap):
    model, load = saved(algorithm, wrap(drones()))
    observations = drones().reset()
    with warnings.catch_warnings(action="error", category=UserWarning):
        for policy in (from_sb3(load(), control="rates"), from_sb3(load(VecNormalize(drones(), norm_obs=False)))):
            np.testing.assert_array_equal(policy.network(observations), from_sb3(model).network(observations))


@pytest.mark.parametrize(
    ("make_env", "reason"),
    [
        (lambda: VecFrameStack(drones(), 2), "stacked"),
        (lambda: sb3_env(residual_env("line_triangle", api="vector", policy="geometric")), "tuner or a residual"),
        (lambda: wrappers.RescaleAction(one_drone(), np.float32(0), np.float32(1)), "run from 0 to 1"),
        (lambda: wrappers.NormalizeObservation(one_drone()), "another wrapper had changed"),
    ],
)
def test_a_loaded_model_without_its_environment_is_still_refused_with_the_reason(saved, make_env, reason):
    with pytest.raises(InputError, match=reason):
        from_sb3(saved(PPO, make_env())[1](), control="rates")
