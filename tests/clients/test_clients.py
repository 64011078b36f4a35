"""The libraries that users train with, and the examples. `make clients` tries those in others.py."""

import functools
import runpy
import sys
from importlib import metadata
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import NumpyToTorch, vector
from stable_baselines3 import PPO
from torchrl.envs import PettingZooWrapper, check_env_specs

import ffmpcc_agents
import ffmpcc_env

pytestmark = pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")
EXAMPLES = Path(__file__).parents[2] / "examples"
OPTIONS = {"control": "rates", "infos": "numeric", "max_cycles": 4}


@pytest.mark.parametrize("form", [ffmpcc_env.parallel_env, ffmpcc_env.env])
def test_torchrl_checks_the_specs_and_flies_to_the_end(form):
    turns = form is ffmpcc_env.env
    env = PettingZooWrapper(form("line_triangle", flat=True, **OPTIONS), return_state=True, use_mask=turns, seed=0)
    check_env_specs(env)
    steps, group = env.rollout(100)["next"], next(iter(env.group_map))
    assert len(steps) == (12 if turns else 4) and steps["truncated"][-1]
    assert steps[group, "info", "sfte"][-1].min() > 0


def test_torchrl_takes_the_dict_view():
    env = PettingZooWrapper(ffmpcc_env.parallel_env("line_triangle", **OPTIONS), seed=0)
    check_env_specs(env)
    assert env.rollout(100)["drone", "observation", "state"].shape == (4, 3, 13)


@pytest.mark.parametrize(
    ("make_env", "wrapper"),
    [
        (lambda: gymnasium.make("ffmpcc/Formation-v0", **OPTIONS), NumpyToTorch),
        (lambda: gymnasium.make_vec("ffmpcc/Formation-v0", 2, **OPTIONS), vector.NumpyToTorch),
        (lambda: ffmpcc_env.vector_env(num_envs=2, flat=True, **OPTIONS), vector.NumpyToTorch),
    ],
)
def test_numpy_to_torch_gives_the_same_numbers(make_env, wrapper):
    env, plain = wrapper(make_env()), make_env()
    env.reset(seed=0), plain.reset(seed=0)
    for _ in range(4):
        action = torch.full(env.action_space.shape, 0.1)
        (seen, *_, info), (expected, *_, expected_info) = env.step(action), plain.step(action.numpy())
    assert isinstance(seen, torch.Tensor) and np.all(expected_info["sfte"] > 0)
    np.testing.assert_array_equal(seen, expected)
    np.testing.assert_allclose(info["sfte"], expected_info["sfte"], rtol=1e-6)


@pytest.mark.parametrize("script", [EXAMPLES / "ppo.py", EXAMPLES / "torchrl_mappo.py"], ids=lambda script: script.stem)
def test_an_example_trains_and_ends_beside_ffmpcc(script, make_scenario, tmp_path, monkeypatch):
    ffmpcc_env.save_scenario(make_scenario(conditions="paper", rules={"time_limit": 0.5}), tmp_path / "short.yaml")
    budget = ["--steps", "400", "--worlds", "2", "--seeds", "1"]
    monkeypatch.setattr(sys, "argv", [script.name, str(tmp_path / "short.yaml"), *budget])
    reference, learned = runpy.run_path(str(script), run_name="__main__")["results"].trials
    assert (reference["policy"], learned["outcome"]) == ("ffmpcc", "time_limit")


def test_the_script_of_twenty_lines_trains_and_ends_beside_ffmpcc(make_scenario, monkeypatch, capsys):
    short, learn, bench = make_scenario(rules={"time_limit": 0.5}), PPO.learn, ffmpcc_agents.bench
    monkeypatch.setattr(ffmpcc_env, "training_scenarios", functools.partial(ffmpcc_env.training_scenarios, 2))
    monkeypatch.setattr(PPO, "learn", lambda model, steps: learn(model, 1))
    monkeypatch.setattr(ffmpcc_agents, "bench", lambda policies, seeds: bench(policies, short, seeds=1, workers=1))
    monkeypatch.setattr(sys, "argv", ["sb3_ppo.py", "1"])
    assert runpy.run_path(str(EXAMPLES / "sb3_ppo.py"))["model"].seed == 1
    assert "sb3_ppo" in capsys.readouterr().out
    assert len((EXAMPLES / "sb3_ppo.py").read_text().splitlines()) <= 20


def test_the_agents_have_the_packages_version():
    assert ffmpcc_agents.__version__ == metadata.version("ffmpcc")
