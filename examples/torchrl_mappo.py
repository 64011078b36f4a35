"""Train with TorchRL's MAPPO on the batched world, and benchmark the result beside FF-MPCC.

The drones share an actor, which sees one drone's observation. The critic sees the true state of the whole team.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
from torchrl.objectives.multiagent import MAPPOLoss

import ffmpcc_agents
import ffmpcc_env

# The score, with the high weight on the course that a beginner needs, and both scaled by 0.1 to suit PPO.
REWARD_WEIGHTS = {"base": "score", "cost": 0.1, "course": 20}
HORIZON, EPOCHS, MINIBATCHES, LEARNING_RATE = 32, 4, 8, 2e-3
OBSERVATION, ACTION, REWARD, VALUE = (("agents", name) for name in ("observation", "action", "reward", "state_value"))


class Worlds(EnvBase):
    """A flat vector environment in TorchRL's multi-agent layout. TorchRL resets each world as its flight ends."""

    def __init__(self, scenario, count, **options):
        self.worlds = ffmpcc_env.vector_env(scenario, count, flat=True, autoreset_mode="Disabled", **options)
        _, drones, size = self.worlds.reset()[0].shape
        super().__init__(batch_size=[count])

        def for_each_drone(name, entries):
            team = Composite({name: Unbounded((count, drones, entries))}, shape=(count, drones))
            return Composite(agents=team, shape=(count,))

        self.observation_spec = for_each_drone("observation", size).set("state", Unbounded(self.worlds.state().shape))
        self.action_spec = for_each_drone("action", 4)  # the world clips it
        self.reward_spec = for_each_drone("reward", 1)
        flag = Categorical(2, (count, 1), dtype=torch.bool)
        self.done_spec = Composite(done=flag.clone(), terminated=flag.clone(), truncated=flag.clone(), shape=(count,))

    def _set_seed(self, seed):
        self.worlds.reset(seed=seed)

    def _reset(self, tensordict):
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        options = {} if chosen is None else {"reset_mask": chosen.numpy()[:, 0]}
        return self._table(self.worlds.reset(options=options)[0])

    def _step(self, tensordict):
        observations, _, terminated, truncated, infos = self.worlds.step(tensordict[ACTION].numpy())
        ends = {"terminated": terminated, "truncated": truncated, "done": terminated | truncated}
        return self._table(observations, **ends).set(REWARD, infos["rewards"].astype(np.float32)[..., None])

    def _table(self, observations, **columns):
        team = TensorDict(observation=observations, batch_size=observations.shape[:2])
        columns = {name: values[:, None] for name, values in columns.items()}
        return TensorDict(agents=team, state=self.worlds.state(), **columns, batch_size=self.batch_size)


def train(env, steps):
    """Returns the network from a drone's observation to its mean action."""
    count, drones, size = env.observation_spec[OBSERVATION].shape
    network = MLP(size, 4, num_cells=[64, 64])
    network[-1].weight.data *= 0.01  # it begins by hovering
    nn.init.zeros_(network[-1].bias)
    exploring = nn.Sequential(network, AddStateIndependentNormalScale(4, init_value=-2.0))
    normal = {"loc": ("agents", "loc"), "scale": ("agents", "scale")}
    actor = ProbabilisticActor(
        TensorDictModule(exploring, [OBSERVATION], list(normal.values())),
        in_keys=normal,
        out_keys=[ACTION],
        distribution_class=IndependentNormal,
        return_log_prob=True,
    )
    values = MLP(env.observation_spec["state"].shape[-1], drones, num_cells=[64, 64])
    critic = TensorDictModule(nn.Sequential(values, nn.Unflatten(-1, (drones, 1))), ["state"], [VALUE])

    loss = MAPPOLoss(actor, critic, entropy_bonus=False)
    loss.set_keys(action=ACTION, reward=REWARD, value=VALUE)
    loss.make_value_estimator(gamma=0.95, lmbda=0.95)
    optimiser = torch.optim.Adam(loss.parameters(), LEARNING_RATE)
    frames = HORIZON * count
    updates = max(1, steps // (frames * drones))
    batches = Collector(
        env, actor, frames_per_batch=frames, total_frames=updates * frames, auto_register_policy_transforms=False
    )
    for update, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * max(1 - update / updates, 0.1)
        with torch.no_grad():
            samples = loss.value_estimator(batch).exclude("next").reshape(-1)
        for _ in range(EPOCHS):
            for chosen in torch.randperm(frames).chunk(MINIBATCHES):
                losses = loss(samples[chosen])
                optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
                optimiser.step()
        if update % 25 == 0:
            print(f"{(update + 1) * frames * drones} steps: mean reward {batch['next', REWARD].mean():.4f}")
    return network


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenario", nargs="?", default=Path(__file__).with_name("dash.yaml"), help="a name or a file")
parser.add_argument("--steps", type=int, default=500_000, help="of one drone")
parser.add_argument("--worlds", type=int, default=64)
parser.add_argument("--seeds", type=int, default=5, help="of the benchmark")
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(0)

env = Worlds(arguments.scenario, arguments.worlds, control="velocity", reward_weights=REWARD_WEIGHTS)
env.set_seed(1000)  # the worlds get this and the next ones, and the benchmark's begin at 0
network = train(env, arguments.steps)

policies = {"ffmpcc": "ffmpcc", "mappo": ffmpcc_agents.from_flat(network, control="velocity")}
results = ffmpcc_agents.bench(policies, arguments.scenario, seeds=arguments.seeds, workers=1)
print(results)
