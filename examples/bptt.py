"""Train a formation controller from random weights by backpropagation through the simulator, and test it.

    python examples/bptt.py --seed 0

Every drone runs the same network on its own observation. An update flies all the worlds a short way, and follows the
gradient of their rewards with respect to the weights: truncated backpropagation through time (BPTT). The training uses
generated scenarios only. The network then flies the paper's nine, which it has never seen.
"""

import argparse

import torch
from torch import nn

import ffmpcc_agents
import ffmpcc_env

TASK = {"flat": "path", "control": "acceleration"}
# A metre of progress is worth as much as 2.5 cm of error for a second. More flies faster and less exactly.
REWARD_WEIGHTS = {"progress": 0.025, "formation": 1.0, "lane": 1.0, "speeding": 0.25, "spin": 0.001}
HORIZON = 64  # control steps of 0.02 s. With much fewer, the gradient does not see why to brake before a turn.
WORLDS, UPDATES, LEARNING_RATE = 32, 350, 6e-3


def train(scenarios: list[ffmpcc_env.Scenario], updates: int, seed: int) -> nn.Module:
    """Return a network that has been trained for this many updates."""
    torch.manual_seed(seed)
    env = ffmpcc_agents.differentiable_env(scenarios, WORLDS, reward_weights=REWARD_WEIGHTS, **TASK)
    observations, _ = env.reset(seed=seed * WORLDS)
    last = nn.Linear(64, 4)
    network = nn.Sequential(nn.Linear(observations.shape[-1], 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), last)
    with torch.no_grad():  # small first actions, near a hover
        last.weight *= 0.1
        last.bias.zero_()
    optimiser = torch.optim.Adam(network.parameters(), LEARNING_RATE, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.02, updates)

    for update in range(1, updates + 1):
        loss = torch.zeros(())
        for _ in range(HORIZON):
            observations, rewards, *_ = env.step(network(observations))  # a world resets itself when its flight ends
            loss = loss - rewards.mean()
        optimiser.zero_grad()
        loss.backward()
        observations = env.detach()  # the flights go on, but the next gradient stops here
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if update % 50 == 0:
            print(f"update {update} of {updates}: loss {loss.item():.3f}", flush=True)
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the scenarios, the flights and the first weights")
    parser.add_argument("--updates", type=int, default=UPDATES, help=f"each has {HORIZON} steps of {WORLDS} worlds")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    network = train(ffmpcc_env.training_scenarios(256, seed=arguments.seed), arguments.updates, arguments.seed)
    print(ffmpcc_agents.bench({"bptt": ffmpcc_agents.from_flat(network, **TASK)}, workers=1))
