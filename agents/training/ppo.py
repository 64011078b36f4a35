"""Starting a controller from FF-MPCC's example."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.logger import KVWriter, Logger

from ffmpcc_env import vector_env
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.envs.flat import OWN_PARTS, OWN_SIZE
from ffmpcc_env.envs.observations import flat_obstacles_size
from ffmpcc_env.envs.vector import FormationVectorEnv
from ffmpcc_env.envs.views import FlatView
from ffmpcc_env.world.world import World

from ..benchmark.workers import progress_bar
from ..flying.demonstrations import demonstrations
from ..flying.registry import make
from ..integrations.base_policy_views import GainTuningView
from ..integrations.sb3.conversion import network_of
from ..integrations.sb3.vec_env import DroneVecEnv
from ..integrations.sb3.wrapper_checks import description_of
from .learner import FlightSummary, TrainingSettings, UpdateResult
from .scenarios import TEAM, training_scenarios


class OwnView(FlatView):
    """The flat view without its entries for each neighbour, so that one network suits a team of any size."""

    def observation_size(self, world: World) -> int:
        return int(OWN_SIZE) + flat_obstacles_size(world)

    def observe(self, world: World) -> Any:
        flat, obstacles = super().observe(world), flat_obstacles_size(world)
        own = flat[..., :OWN_SIZE]
        return np.concatenate([own, flat[..., -obstacles:]], axis=-1) if obstacles else own


NOISE, EPOCHS, BATCH = 0.2, 12, 1024


def imitate(policy: Any, flights: int, seed: int, threads: int) -> None:
    """Fit the actor's mean to FF-MPCC's controls, recorded while noise pushes it off its plans."""
    scenarios = training_scenarios(flights, seed, ("paper",))
    with progress_bar("Demonstrating", 1.0) as show:
        teacher = make("ffmpcc", threads=threads)
        shown = demonstrations(teacher, scenarios, seed=seed, noise=NOISE, control="rates", on_step=show)
        show(1.0)
    observations, actions = shown["observations"][shown["arrived"], :OWN_SIZE], shown["actions"][shown["arrived"]]
    # Given its last control, a student learns to repeat it. The world's x axis tells it nothing.
    unused = np.r_[OWN_PARTS["control"], OWN_PARTS["world_x"]]
    observations[:, unused] = 0
    actor = torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
    inputs, targets = torch.from_numpy(observations), torch.from_numpy(actions)
    optimiser = torch.optim.Adam(actor.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    with progress_bar("Imitating", EPOCHS) as show:
        for epoch in range(EPOCHS):
            for rows in torch.split(torch.randperm(len(inputs)), BATCH):
                optimiser.zero_grad()
                torch.autograd.backward(
                    torch.nn.functional.smooth_l1_loss(actor(inputs[rows]), targets[rows], beta=0.2)
                )
                optimiser.step()
            schedule.step()
            show(epoch + 1)
    policy.mlp_extractor.policy_net[0].weight.data[:, unused] = 0


# Training a tuner on twin worlds, which share a scenario and a seed and explore in opposite directions.
#
# A change of gains moves a flight's cost far less than the next bend or gust does. Twins meet the same bends and gusts,
# so the difference between their costs over the same stretch of the course is what the actions did. That difference is
# the reward, and it leaves nothing for a value function to predict.

LEAST_ADVANCE = 0.06  # of the `course` term in a step (0.3 m in 100 m), below which a cost for each metre means little
OUTLIER = 3.0  # times the median advantage


class AntitheticVecEnv(DroneVecEnv):
    """Worlds 2i and 2i + 1 are twins, with the reward weights "score". When one ends, the other is cut short."""

    def __init__(self, env: FormationVectorEnv) -> None:
        super().__init__(env, team_reward=True)
        self._lead, self._lead_worth = np.zeros((2, env.num_envs // 2))  # of the first twin: in course, and in cost

    def _world_seeds(self, seed: int | None) -> Any:
        return None if seed is None else [seed + world // 2 for world in range(self.env.num_envs)]

    def _to_reset(self, ended: Mask) -> Mask:
        return np.repeat(ended.reshape(-1, 2).any(axis=1), 2)

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """What a twin saves in cost. The lead of the faster one counts at the present cost of a metre, so the two
        are compared at the same place."""
        advance, reward = (info["reward_terms"][name].mean(axis=1).reshape(-1, 2) for name in ("course", "cost"))
        failed = ((info["outcome"] != "flying") & (info["outcome"] != "arrived")).reshape(-1, 2).any(axis=1)
        self._lead += advance @ [1, -1]
        price = -reward.mean(axis=1) / np.maximum(advance.mean(axis=1), LEAST_ADVANCE)
        worth = np.where(failed, self._lead_worth, self._lead * price)  # a failure's cost is not that of a metre
        gain = reward @ [1, -1] + worth - self._lead_worth
        self._lead, self._lead_worth = np.where(done[::2], 0.0, [self._lead, worth])
        return np.repeat(np.outer(gain, [0.5, -0.5]).reshape(-1, 1), TEAM, axis=1)


class _MirroredNoise(DiagGaussianDistribution):
    """All the drones of a world explore alike, which keeps the team together, and its twin's the opposite way."""

    def sample(self) -> torch.Tensor:
        mean, signs = self.distribution.mean, torch.tensor([1.0] * TEAM + [-1.0] * TEAM)[:, None]
        noise = signs * torch.randn(len(mean) // len(signs), 1, self.action_dim)
        return mean + self.distribution.stddev * noise.reshape(mean.shape)


class _ClippedBuffer(RolloutBuffer):
    """Now and then twins part ways by chance, and those few steps would drown all the others."""

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        limit = OUTLIER * np.median(np.abs(self.advantages))
        self.advantages = self.advantages.clip(-limit, limit)


def antithetic_ppo(env: FormationVectorEnv, **settings: Any) -> PPO:
    model = PPO(
        "MlpPolicy", AntitheticVecEnv(env), gae_lambda=1.0, vf_coef=0.0, rollout_buffer_class=_ClippedBuffer, **settings
    )
    model.policy.action_dist = _MirroredNoise(model.policy.action_net.out_features)  # type: ignore[arg-type]
    torch.nn.init.zeros_(model.policy.value_net.weight)
    return model


# Stable-Baselines3's PPO as a `Learner`, with the settings of the tasks `tuner` and `controller`.


@dataclass(frozen=True)
class Method:
    make_model: Callable[..., PPO]  # from the `TrainingSettings` and PPO's settings
    drones: int  # that fly each scenario
    layers: tuple[int, ...]
    exploration: tuple[float, float]  # the σ of the actions at the start and at the end
    learning_rate: float  # at the start; it falls to a tenth
    critic_first: float  # the part of the steps in which only the value function learns
    imitated: float  # the part of the scenarios that FF-MPCC first flies as an example
    minibatches: int
    ppo: Mapping[str, Any]


def _tuner(run: TrainingSettings, **settings: Any) -> PPO:
    # Flights under field are noisier, so it takes more of them to learn as much.
    drawn = training_scenarios(run.scenarios, run.seed, ("field", "paper", "field", "paper", "field"))
    scenarios = [each for each in drawn for _ in range(2)]
    view = GainTuningView(make("ffmpcc", threads=run.threads), "ffmpcc", hold=10)
    env = vector_env(scenarios, control="rotors", flat=view, reward_weights="score")
    return antithetic_ppo(env, seed=run.seed, **settings)


def _controller(run: TrainingSettings, **settings: Any) -> PPO:
    scenarios = training_scenarios(run.scenarios, run.seed, ("paper", "paper", "paper", "field"))
    # A tenth of the score keeps the critic's targets small, and three times the weight on the course speeds the start.
    weights = {"base": "score", "cost": 0.1, "course": 6}
    env = vector_env(scenarios, control="rates", flat=OwnView(), reward_weights=weights)
    return PPO("MlpPolicy", DroneVecEnv(env, team_reward=False), seed=run.seed, **settings)


TUNER = Method(
    make_model=_tuner,
    drones=2 * TEAM,
    layers=(32,),
    exploration=(0.25, 0.15),
    learning_rate=2e-3,
    critic_first=0.0,
    imitated=0.0,
    minibatches=6,
    ppo={"n_steps": 24, "n_epochs": 2, "gamma": 0.88, "clip_range": 0.4},
)
CONTROLLER = Method(
    make_model=_controller,
    drones=TEAM,
    layers=(128, 128),
    exploration=(0.25, 0.06),
    learning_rate=4e-4,
    critic_first=0.005,
    imitated=0.5,
    minibatches=18,
    ppo={"n_steps": 24, "n_epochs": 3, "gamma": 0.985, "gae_lambda": 0.92, "max_grad_norm": 1.0},
)


class _Scalars(KVWriter):
    """Keeps what PPO would write to TensorBoard."""

    def __init__(self, kept: dict[str, float]) -> None:
        self._kept = kept

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        self._kept |= {name: value for name, value in key_values.items() if "tensorboard" not in key_excluded[name]}


class PpoLearner:
    """An update is one rollout, and PPO's epochs on it."""

    def __init__(self, method: Method, run: TrainingSettings) -> None:
        self._method, self._run, self._left = method, run, 1.0
        self._rollout = method.ppo["n_steps"] * run.scenarios * method.drones
        self._model = method.make_model(
            run,
            learning_rate=lambda _: method.learning_rate * (0.1 + 0.9 * self._left),
            batch_size=self._rollout // method.minibatches,
            policy_kwargs={"net_arch": list(method.layers), "activation_fn": torch.nn.ReLU},
            device="cpu",
            **method.ppo,
        )
        self.module: torch.nn.Module = self._model.policy
        self.optimiser = self._model.policy.optimizer
        self.scalars: dict[str, float] = {}
        self._model.set_logger(Logger(None, [_Scalars(self.scalars)]))

    def start(self, steps: int) -> None:
        self._model.num_timesteps = steps
        if steps:
            self._model.set_random_seed((self._run.seed + steps) % 2**32)
        elif self._method.imitated:
            imitate(
                self.module, math.ceil(self._method.imitated * self._run.scenarios), self._run.seed, self._run.threads
            )

    def update(self, done: float) -> UpdateResult:
        method, model, steps = self._method, self._model, self._run.steps
        first, last = method.exploration
        self.module.get_parameter("log_std").requires_grad_(False).fill_(math.log(first + (last - first) * done))
        actor_learns = done >= method.critic_first or steps * method.critic_first < model.n_envs
        for name, parameter in self.module.named_parameters():
            if "policy_net" in name or "action_net" in name:
                parameter.requires_grad_(actor_learns)
        self._left = max(1 - (model.num_timesteps + self._rollout) / steps, 0)
        flights: list[FlightSummary] = []

        def note_flights(step: dict[str, Any], _: object) -> bool:
            for world in np.flatnonzero(step["dones"][::TEAM]):
                metrics = step["infos"][world * TEAM]["metrics"]
                if metrics["outcome"] != "flying":  # a twin that was cut short
                    flights.append({"arrived": metrics["success"], "sfte": metrics["sfte"], "cost": metrics["cost"]})
            return True

        model.learn(self._rollout, note_flights, reset_num_timesteps=False)
        return UpdateResult(self._rollout, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        network_of(self._model, description_of(self._model) | dict(origin)).save(path, overwrite=True)
