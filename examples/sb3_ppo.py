"""Train Stable-Baselines3's PPO from random weights on generated scenarios, and test it on the paper's nine."""

import sys

import torch
from stable_baselines3 import PPO

import ffmpcc_agents
import ffmpcc_env

torch.set_num_threads(1)  # the networks are too small to gain from more
seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
scenarios = ffmpcc_env.training_scenarios(seed=seed)
worlds = ffmpcc_env.vector_env(scenarios, 256, flat="path", control="acceleration", reward_weights="learning")
network = {"activation_fn": torch.nn.ReLU, "log_std_init": -2.0}  # the default noise would span the whole action
settings = {"n_steps": 32, "batch_size": 1024, "n_epochs": 1, "gamma": 0.975, "gae_lambda": 0.92}
env = ffmpcc_agents.sb3_env(worlds)
model = PPO("MlpPolicy", env, lambda remaining: 1e-3 * max(remaining, 0), policy_kwargs=network, seed=seed, **settings)
model.learn(16_000_000)
print(ffmpcc_agents.bench({"ffmpcc": "ffmpcc", "sb3_ppo": ffmpcc_agents.from_sb3(model)}, seeds=20))
