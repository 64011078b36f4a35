"""Train with TorchRL's MAPPO on the batched world, and benchmark the result beside FF-MPCC.

MAPPO is multi-agent PPO with a centralised critic. All the drones share one actor, which sees one drone's observation.
The critic sees the true state of the whole team, and is needed only in training. The training flies generated scenarios
only, and the test by default the paper's nine.
"""

import argparse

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

TASK = {"flat": "path", "control": "acceleration"}
ROLLOUT_STEPS, MINIBATCHES, LEARNING_RATE = 32, 16, 1e-3

# The keys of each drone's entries in a TensorDict.
OBSERVATION, ACTION, REWARD, VALUE = (("agents", name) for name in ("observation", "action", "reward", "state_value"))


class Worlds(EnvBase):
    """A flat vector environment in TorchRL's multi-agent layout. TorchRL resets each world as its flight ends."""

    def __init__(self, scenario, count, **options):
        self.worlds = ffmpcc_env.vector_env(scenario, count, autoreset_mode="Disabled", **options)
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
    network = MLP(env.observation_spec[OBSERVATION].shape[-1], 4, num_cells=[64, 64], activation_class=nn.ReLU)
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
    """Return the centralised critic, which maps the team's true state to a value for each drone.

    The state has a part for each drone, which describes that drone and its team, so one network serves them all.
    """
    network = MLP(env.observation_spec["state"].shape[-1] // drones, 1, num_cells=[64, 64], activation_class=nn.ReLU)
    return TensorDictModule(nn.Sequential(nn.Unflatten(-1, (drones, -1)), network), ["state"], [VALUE])


def train(env, steps):
    """Train for about this many steps, counted over all drones. Return the network that gives the mean action."""
    count, drones, _ = env.observation_spec[OBSERVATION].shape
    network, actor = make_actor(env)
    critic = make_critic(env, drones)

    loss = MAPPOLoss(
        actor, critic, entropy_bonus=False, normalize_advantage=True, normalize_advantage_exclude_dims=(-2,)
    )
    loss.set_keys(action=ACTION, reward=REWARD, value=VALUE)
    loss.make_value_estimator(gamma=0.975, lmbda=0.92)
    optimiser = torch.optim.Adam(loss.parameters(), LEARNING_RATE)
    frames = ROLLOUT_STEPS * count  # in one update. A frame is one step of one world.
    updates = max(1, steps // (frames * drones))
    batches = Collector(
        env, actor, frames_per_batch=frames, total_frames=updates * frames, auto_register_policy_transforms=False
    )
    for update, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
        with torch.no_grad():  # add the advantages and the value targets
            samples = loss.value_estimator(batch).exclude("next").reshape(-1)
        for rows in torch.randperm(frames).chunk(MINIBATCHES):
            losses = loss(samples[rows])
            optimiser.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimiser.step()
        if update % 25 == 0:
            print(f"{(update + 1) * frames * drones} steps: mean reward {batch['next', REWARD].mean():.4f}")
    return network


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenarios", nargs="*", help="the names or files to test on; by default the paper's nine")
parser.add_argument("--seed", type=int, default=0, help="the seed of the training")
parser.add_argument("--steps", type=int, default=12_000_000, help="the length of the training, over all drones")
parser.add_argument("--worlds", type=int, default=256, help="how many teams fly side by side")
parser.add_argument("--seeds", type=int, default=20, help="how often each policy flies each test scenario")
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)

scenarios = ffmpcc_env.training_scenarios(2 * arguments.worlds, seed=arguments.seed)
env = Worlds(scenarios, arguments.worlds, reward_weights="learning", **TASK)
env.set_seed(arguments.seed)
network = train(env, arguments.steps)

# Fly the trained policy and FF-MPCC with the same seeds, and print a table.
policies = {"ffmpcc": "ffmpcc", "torchrl_mappo": ffmpcc_agents.from_flat(network, **TASK)}
results = ffmpcc_agents.bench(policies, arguments.scenarios or None, seeds=arguments.seeds, workers=1)
print(results)
