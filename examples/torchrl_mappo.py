"""Train with TorchRL's MAPPO on the batched world, and benchmark the result beside FF-MPCC.

MAPPO is multi-agent PPO with a centralised critic. All the drones share one actor, which sees one drone's observation.
The critic sees the true state of the whole team, and is needed only in training.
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

# The reward is the score scaled by 0.1, to suit PPO. Progress along the course is weighted much higher, because an
# untrained policy must first learn to move.
REWARD_WEIGHTS = {"base": "score", "cost": 0.1, "course": 20}
ROLLOUT_STEPS, EPOCHS, MINIBATCHES, LEARNING_RATE = 32, 4, 8, 2e-3

# The keys of each drone's entries in a TensorDict.
OBSERVATION, ACTION, REWARD, VALUE = (("agents", name) for name in ("observation", "action", "reward", "state_value"))


class Worlds(EnvBase):
    """A flat vector environment in TorchRL's multi-agent layout. TorchRL resets each world as its flight ends."""

    def __init__(self, scenario, count, **options):
        self.worlds = ffmpcc_env.vector_env(scenario, count, flat=True, autoreset_mode="Disabled", **options)
        _, drones, size = self.worlds.reset()[0].shape
        super().__init__(batch_size=[count])

        def for_each_drone(name, entries):
            """Return the spec of a (worlds, drones, entries) tensor under the key ("agents", name)."""
            team = Composite({name: Unbounded((count, drones, entries))}, shape=(count, drones))
            return Composite(agents=team, shape=(count,))

        self.observation_spec = for_each_drone("observation", size).set("state", Unbounded(self.worlds.state().shape))
        self.action_spec = for_each_drone("action", 4)  # the environment clips it to [-1, 1]
        self.reward_spec = for_each_drone("reward", 1)
        flag = Categorical(2, (count, 1), dtype=torch.bool)
        self.done_spec = Composite(done=flag.clone(), terminated=flag.clone(), truncated=flag.clone(), shape=(count,))

    def _set_seed(self, seed):
        self.worlds.reset(seed=seed)

    def _reset(self, tensordict):
        """Reset the worlds that TorchRL marks with "_reset", or else all of them."""
        mask = None if tensordict is None else tensordict.get("_reset", None)
        options = {} if mask is None else {"reset_mask": mask.numpy()[:, 0]}
        return self._tensordict(self.worlds.reset(options=options)[0])

    def _step(self, tensordict):
        observations, _, terminated, truncated, infos = self.worlds.step(tensordict[ACTION].numpy())
        ends = {"terminated": terminated, "truncated": truncated, "done": terminated | truncated}
        rewards = infos["rewards"].astype(np.float32)[..., None]  # one for each drone
        return self._tensordict(observations, **ends).set(REWARD, rewards)

    def _tensordict(self, observations, **flags):
        """Pack the observations, the true state, and any flags with one value for each world."""
        team = TensorDict(observation=observations, batch_size=observations.shape[:2])
        flags = {name: values[:, None] for name, values in flags.items()}
        return TensorDict(agents=team, state=self.worlds.state(), **flags, batch_size=self.batch_size)


def make_actor(env):
    """Return the network from a drone's observation to its mean action, and the stochastic actor around it."""
    network = MLP(env.observation_spec[OBSERVATION].shape[-1], 4, num_cells=[64, 64])
    network[-1].weight.data *= 0.01  # with outputs near zero, the untrained drones hover
    nn.init.zeros_(network[-1].bias)
    mean_and_scale = nn.Sequential(network, AddStateIndependentNormalScale(4, init_value=-2.0))
    normal_keys = {"loc": ("agents", "loc"), "scale": ("agents", "scale")}
    actor = ProbabilisticActor(
        TensorDictModule(mean_and_scale, [OBSERVATION], list(normal_keys.values())),
        in_keys=normal_keys,
        out_keys=[ACTION],
        distribution_class=IndependentNormal,
        return_log_prob=True,
    )
    return network, actor


def make_critic(env, drones):
    """Return the centralised critic, which maps the team's true state to a value for each drone."""
    network = MLP(env.observation_spec["state"].shape[-1], drones, num_cells=[64, 64])
    return TensorDictModule(nn.Sequential(network, nn.Unflatten(-1, (drones, 1))), ["state"], [VALUE])


def train(env, steps):
    """Train for about this many steps, counted over all drones. Return the network that gives the mean action."""
    count, drones, _ = env.observation_spec[OBSERVATION].shape
    network, actor = make_actor(env)
    critic = make_critic(env, drones)

    loss = MAPPOLoss(actor, critic, entropy_bonus=False)
    loss.set_keys(action=ACTION, reward=REWARD, value=VALUE)
    loss.make_value_estimator(gamma=0.95, lmbda=0.95)
    optimiser = torch.optim.Adam(loss.parameters(), LEARNING_RATE)
    frames = ROLLOUT_STEPS * count  # in one update. A frame is one step of one world.
    updates = max(1, steps // (frames * drones))
    batches = Collector(
        env, actor, frames_per_batch=frames, total_frames=updates * frames, auto_register_policy_transforms=False
    )
    for update, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * max(1 - update / updates, 0.1)
        with torch.no_grad():  # add the advantages and the value targets
            samples = loss.value_estimator(batch).exclude("next").reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(frames).chunk(MINIBATCHES):
                losses = loss(samples[rows])
                optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
                optimiser.step()
        if update % 25 == 0:
            print(f"{(update + 1) * frames * drones} steps: mean reward {batch['next', REWARD].mean():.4f}")
    return network


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenario", nargs="?", default=Path(__file__).with_name("dash.yaml"), help="a name or a YAML file")
parser.add_argument("--steps", type=int, default=500_000, help="the length of the training, counted over all drones")
parser.add_argument("--worlds", type=int, default=64, help="how many teams fly side by side")
parser.add_argument("--seeds", type=int, default=5, help="how many flights each policy makes in the benchmark")
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(0)

env = Worlds(arguments.scenario, arguments.worlds, control="velocity", reward_weights=REWARD_WEIGHTS)
env.set_seed(1000)  # the worlds use the seeds from 1000 up, and the benchmark those from 0 up
network = train(env, arguments.steps)

# Fly the trained policy and FF-MPCC with the same seeds, and print a table.
policies = {"ffmpcc": "ffmpcc", "mappo": ffmpcc_agents.from_flat(network, control="velocity")}
results = ffmpcc_agents.bench(policies, arguments.scenario, seeds=arguments.seeds, workers=1)
print(results)
