"""Train one policy for all the drones with Stable-Baselines3's PPO, and benchmark it beside FF-MPCC."""

import argparse
from pathlib import Path

import torch
from stable_baselines3 import PPO

import ffmpcc_agents
import ffmpcc_env

# The reward is the score scaled by 0.1, to suit PPO. Progress along the course is weighted much higher, because an
# untrained policy must first learn to move.
REWARD_WEIGHTS = {"base": "score", "cost": 0.1, "course": 20}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenario", nargs="?", default=Path(__file__).with_name("dash.yaml"), help="a name or a YAML file")
parser.add_argument("--steps", type=int, default=500_000, help="the length of the training, counted over all drones")
parser.add_argument("--worlds", type=int, default=64, help="how many teams fly side by side")
parser.add_argument("--seeds", type=int, default=5, help="how many flights each policy makes in the benchmark")
arguments = parser.parse_args()
torch.set_num_threads(1)

# Each drone of each world is one of PPO's environments. Its action is a velocity command.
worlds = ffmpcc_env.vector_env(
    arguments.scenario, arguments.worlds, control="velocity", flat=True, reward_weights=REWARD_WEIGHTS
)
model = PPO(
    "MlpPolicy",
    ffmpcc_agents.sb3_env(worlds),
    n_steps=32,
    batch_size=16 * arguments.worlds,
    n_epochs=4,
    learning_rate=lambda remaining: 2e-3 * max(remaining, 0.1),
    gamma=0.95,
    policy_kwargs={"log_std_init": -2.0},  # PPO's default exploration would span the whole range of the actions
    seed=1000,  # the worlds use the seeds from 1000 up, and the benchmark those from 0 up
    verbose=1,
)
model.learn(arguments.steps, log_interval=25)

# Fly the trained policy and FF-MPCC with the same seeds, and print a table.
policies = {"ffmpcc": "ffmpcc", "sb3_ppo": ffmpcc_agents.from_flat(model)}
results = ffmpcc_agents.bench(policies, arguments.scenario, seeds=arguments.seeds, workers=1)
print(results)
