"""Train one policy for all the drones with Stable-Baselines3's PPO, and benchmark it beside FF-MPCC."""

import argparse
from pathlib import Path

import torch
from stable_baselines3 import PPO

import ffmpcc_agents
import ffmpcc_env

# The score, with the high weight on the course that a beginner needs, and both scaled by 0.1 to suit PPO.
REWARD_WEIGHTS = {"base": "score", "cost": 0.1, "course": 20}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenario", nargs="?", default=Path(__file__).with_name("dash.yaml"), help="a name or a file")
parser.add_argument("--steps", type=int, default=500_000, help="of one drone")
parser.add_argument("--worlds", type=int, default=64)
parser.add_argument("--seeds", type=int, default=5, help="of the benchmark")
arguments = parser.parse_args()
torch.set_num_threads(1)

worlds = ffmpcc_env.vector_env(
    arguments.scenario, arguments.worlds, control="velocity", flat=True, reward_weights=REWARD_WEIGHTS
)
model = PPO(
    "MlpPolicy",
    ffmpcc_agents.sb3_env(worlds),
    n_steps=32,
    batch_size=16 * arguments.worlds,
    n_epochs=4,
    learning_rate=lambda left: 2e-3 * max(left, 0.1),
    gamma=0.95,
    policy_kwargs={"log_std_init": -2.0},
    seed=1000,  # the worlds get this and the next ones, and the benchmark's begin at 0
    verbose=1,
)
model.learn(arguments.steps, log_interval=25)

policies = {"ffmpcc": "ffmpcc", "sb3_ppo": ffmpcc_agents.from_flat(model)}
results = ffmpcc_agents.bench(policies, arguments.scenario, seeds=arguments.seeds, workers=1)
print(results)
