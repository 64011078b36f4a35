"""The hooks for learning, as a user of the release trained with them."""

import numpy as np
from stable_baselines3 import PPO

import ffmpcc_agents
import ffmpcc_env

short = ffmpcc_env.Scenario(
    path={"type": "line", "length": 4}, formation={"keyframes": [{"shape": "triangle", "size": 4}]}
)

tuning = ffmpcc_agents.gain_tuning_env(short, api="pettingzoo", policy="mpcc", hold=3, record=True)
tuning.reset(seed=0)
observations = tuning.step(dict.fromkeys(tuning.agents, np.zeros(7)))[0]
assert observations["drone_0"].shape == (28,) and len(tuning.recording().time) == 1 + 3

residual = ffmpcc_agents.residual_env(short, api="gymnasium", policy="geometric", scale=0.1, conditions="ideal")
residual.reset(seed=0)
assert residual.step(np.zeros(12))[0].shape == (3 * (74 + 4),)
assert ffmpcc_agents.residual_env(short, api="vector", num_envs=2).reset(seed=0)[0].shape == (2, 3, 74 + 4)

told = []
shown = ffmpcc_agents.demonstrations(
    "ffmpcc", short, 2, seed=1, noise=0.05, out="shown.npz", overwrite=True, on_step=told.append, control="rates"
)
rows = len(shown["rewards"])
assert shown["observations"].shape == shown["next_observations"].shape == (rows, 74) and told
assert shown["actions"].shape == (rows, 4) and (np.load("shown.npz")["actions"] == shown["actions"]).all()
assert (set(shown["world"]), set(shown["drone"])) == ({0, 1}, {0, 1, 2})
assert shown["terminated"].sum() == 2 * 3 and not shown["truncated"].any() and shown["arrived"].all()

env = ffmpcc_agents.sb3_env(ffmpcc_env.vector_env(short, 2, control="rates", flat=True), team_reward=True)
env.reset()
assert env.num_envs == 6 and np.ptp(env.step(np.zeros((6, 4), np.float32))[1][:3]) == 0
model = PPO("MlpPolicy", env, n_steps=4, batch_size=24, n_epochs=1, seed=0, device="cpu").learn(24)
policy = ffmpcc_agents.from_sb3(model, "mine.npz", control="rates", overwrite=True)
brief = short.replace(rules={"time_limit": 0.1})
assert (ffmpcc_agents.fly(policy, brief).state == ffmpcc_agents.fly("mine.npz", brief).state).all()
