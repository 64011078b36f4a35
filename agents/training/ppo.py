"""The learners of `ffmpcc train tuner` and `ffmpcc train controller`, both built on Stable-Baselines3's PPO.

- The tuner sets FF-MPCC's gains, as in `ffmpcc_learned`. It is trained on antithetic pairs of worlds.
- The controller flies the drone itself, as in `ppo`. It starts from imitation of FF-MPCC.

In this module, "cost" is the score's cost, and not the objective of the MPC.
"""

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
from ..integrations.sb3.conversion import convert_model
from ..integrations.sb3.vec_env import DroneVecEnv
from ..integrations.sb3.wrapper_checks import describe_task
from .learner import FlightSummary, TrainingSettings, UpdateResult, summarise_flight
from .scenarios import TEAM, training_scenarios

MIN_PROGRESS = 0.06  # of the reward term `course` in a step (0.3 m of 100 m): with less, cost per metre means little
MAX_ADVANTAGE = 3.0  # the tuner's advantages are clipped to this many times their median magnitude
IMITATION_NOISE = 0.2  # the noise on the controls that FF-MPCC flies in its demonstrations, on the flat action's scale
IMITATION_EPOCHS, IMITATION_BATCH = 12, 1024


@dataclass(frozen=True)
class PpoTask:
    """The settings in which the two tasks differ."""

    make_model: Callable[..., PPO]  # takes the `TrainingSettings`, and PPO's arguments as keywords
    drones_per_scenario: int
    hidden_sizes: tuple[int, ...]
    exploration: tuple[float, float]  # the standard deviation of the actions at the start and at the end
    learning_rate: float  # at the start. It falls linearly to a tenth of this.
    critic_warm_up: float  # the fraction of the training in which only the value function learns
    imitation_flights: float  # how many flights FF-MPCC demonstrates first, as a fraction of the scenarios
    minibatches: int  # in a rollout
    ppo_arguments: Mapping[str, Any]


# The tuner.
#
# A change of gains moves a flight's cost far less than the next bend or gust does. So the worlds are flown in
# antithetic pairs, which share a scenario and a seed, and explore in opposite directions. Both meet the same bends and
# gusts, so the difference between their costs over the same part of the course is due to the actions alone. That
# difference is the reward, and it leaves nothing for a value function to predict.


class AntitheticVecEnv(DroneVecEnv):
    """A `VecEnv` in which worlds 2i and 2i + 1 are a pair. When one flight of a pair ends, the other is cut short.

    The environment must have the reward weights "score".
    """

    def __init__(self, env: FormationVectorEnv) -> None:
        super().__init__(env, team_reward=True)
        # How far each pair's first world is ahead of its second, in the reward term `course`; and that lead as a cost.
        self._lead, self._lead_value = np.zeros((2, env.num_envs // 2))

    def _world_seeds(self, seed: int | None) -> Any:
        return None if seed is None else [seed + world // 2 for world in range(self.env.num_envs)]

    def _worlds_to_reset(self, ended: Mask) -> Mask:
        return np.repeat(ended.reshape(-1, 2).any(axis=1), 2)

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """Reward each drone with half of the cost that its world has saved in this step, relative to its partner.

        The faster world's lead is valued at the present cost per metre, so that the two are compared at the same place.
        `done` marks the worlds that are about to be reset. The result has the shape (worlds, drones).
        """
        # Each is (pairs, 2). The reward term `cost` is the negative of the cost.
        progress, reward = (info["reward_terms"][name].mean(axis=1).reshape(-1, 2) for name in ("course", "cost"))
        failed = ((info["outcome"] != "flying") & (info["outcome"] != "arrived")).reshape(-1, 2).any(axis=1)
        self._lead += progress @ [1, -1]
        cost_per_progress = -reward.mean(axis=1) / np.maximum(progress.mean(axis=1), MIN_PROGRESS)
        # The penalty for a failure is no cost per metre, so in that step the lead keeps its value.
        lead_value = np.where(failed, self._lead_value, self._lead * cost_per_progress)
        saved = reward @ [1, -1] + lead_value - self._lead_value
        self._lead, self._lead_value = np.where(done[::2], 0.0, [self._lead, lead_value])
        return np.repeat(np.outer(saved, [0.5, -0.5]).reshape(-1, 1), TEAM, axis=1)


class _AntitheticNoise(DiagGaussianDistribution):
    """Exploration noise that is opposite in the two worlds of a pair, and the same for all the drones of a world.

    Equal noise keeps a team together.
    """

    def sample(self) -> torch.Tensor:
        mean, signs = self.distribution.mean, torch.tensor([1.0] * TEAM + [-1.0] * TEAM)[:, None]
        noise = signs * torch.randn(len(mean) // len(signs), 1, self.action_dim)
        return mean + self.distribution.stddev * noise.reshape(mean.shape)


class _ClippedAdvantageBuffer(RolloutBuffer):
    """A rollout buffer that clips outliers. A pair sometimes diverges by chance, and would outweigh all other steps."""

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        limit = MAX_ADVANTAGE * np.median(np.abs(self.advantages))
        self.advantages = self.advantages.clip(-limit, limit)


def antithetic_ppo(env: FormationVectorEnv, **arguments: Any) -> PPO:
    """Return a PPO model that explores in antithetic pairs. Its value function is zero, and is not trained."""
    model = PPO(
        "MlpPolicy",
        AntitheticVecEnv(env),
        gae_lambda=1.0,
        vf_coef=0.0,
        rollout_buffer_class=_ClippedAdvantageBuffer,
        **arguments,
    )
    model.policy.action_dist = _AntitheticNoise(model.policy.action_net.out_features)  # type: ignore[arg-type]
    torch.nn.init.zeros_(model.policy.value_net.weight)
    return model


def _make_tuner_model(settings: TrainingSettings, **arguments: Any) -> PPO:
    # Flights under `field` are noisier, so it takes more of them to learn as much.
    drawn = training_scenarios(settings.scenarios, settings.seed, ("field", "paper", "field", "paper", "field"))
    in_pairs = [each for each in drawn for _ in range(2)]
    view = GainTuningView(make("ffmpcc", threads=settings.threads), "ffmpcc", hold=10)
    env = vector_env(in_pairs, control="rotors", flat=view, reward_weights="score")
    return antithetic_ppo(env, seed=settings.seed, **arguments)


TUNER = PpoTask(
    make_model=_make_tuner_model,
    drones_per_scenario=2 * TEAM,
    hidden_sizes=(32,),
    exploration=(0.25, 0.15),
    learning_rate=2e-3,
    critic_warm_up=0.0,
    imitation_flights=0.0,
    minibatches=6,
    ppo_arguments={"n_steps": 24, "n_epochs": 2, "gamma": 0.88, "clip_range": 0.4},
)


# The controller.


class OwnView(FlatView):
    """The flat view without the entries of each neighbour, so that one network suits a team of any size."""

    def observation_size(self, world: World) -> int:
        return int(OWN_SIZE) + flat_obstacles_size(world)

    def observe(self, world: World) -> Any:
        flat, obstacles = super().observe(world), flat_obstacles_size(world)
        own = flat[..., :OWN_SIZE]
        return np.concatenate([own, flat[..., -obstacles:]], axis=-1) if obstacles else own


def imitate(policy: Any, flights: int, seed: int, threads: int) -> None:
    """Fit the mean action of a Stable-Baselines3 policy to FF-MPCC's controls, by behaviour cloning.

    Noise pushes FF-MPCC off its plans in the demonstrations, so they also show how to recover.
    """
    scenarios = training_scenarios(flights, seed, ("paper",))
    with progress_bar("Demonstrating", 1.0) as show:
        teacher = make("ffmpcc", threads=threads)
        data = demonstrations(teacher, scenarios, seed=seed, noise=IMITATION_NOISE, control="rates", on_step=show)
        show(1.0)
    observations, actions = data["observations"][data["arrived"], :OWN_SIZE], data["actions"][data["arrived"]]
    # Two parts of the observation are hidden. A network that sees its last control learns to repeat it, and the
    # direction of the world's x axis is irrelevant.
    hidden = np.r_[OWN_PARTS["control"], OWN_PARTS["world_x"]]
    observations[:, hidden] = 0
    actor = torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
    inputs, targets = torch.from_numpy(observations), torch.from_numpy(actions)
    optimiser = torch.optim.Adam(actor.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, IMITATION_EPOCHS)
    with progress_bar("Imitating", IMITATION_EPOCHS) as show:
        for epoch in range(IMITATION_EPOCHS):
            for rows in torch.split(torch.randperm(len(inputs)), IMITATION_BATCH):
                optimiser.zero_grad()
                loss = torch.nn.functional.smooth_l1_loss(actor(inputs[rows]), targets[rows], beta=0.2)
                torch.autograd.backward(loss)
                optimiser.step()
            schedule.step()
            show(epoch + 1)
    # PPO will show those parts again. Their weights are still the random initial ones, so they are cleared.
    policy.mlp_extractor.policy_net[0].weight.data[:, hidden] = 0


def _make_controller_model(settings: TrainingSettings, **arguments: Any) -> PPO:
    scenarios = training_scenarios(settings.scenarios, settings.seed, ("paper", "paper", "paper", "field"))
    # A tenth of the score keeps the critic's targets small. Three times the weight on the course speeds up the start.
    weights = {"base": "score", "cost": 0.1, "course": 6}
    env = vector_env(scenarios, control="rates", flat=OwnView(), reward_weights=weights)
    return PPO("MlpPolicy", DroneVecEnv(env, team_reward=False), seed=settings.seed, **arguments)


CONTROLLER = PpoTask(
    make_model=_make_controller_model,
    drones_per_scenario=TEAM,
    hidden_sizes=(128, 128),
    exploration=(0.25, 0.06),
    learning_rate=4e-4,
    critic_warm_up=0.005,
    imitation_flights=0.5,
    minibatches=18,
    ppo_arguments={"n_steps": 24, "n_epochs": 3, "gamma": 0.985, "gae_lambda": 0.92, "max_grad_norm": 1.0},
)


# PPO as a `Learner`.


class _ScalarCollector(KVWriter):
    """An output of Stable-Baselines3's logger that puts what is meant for TensorBoard into a dictionary."""

    def __init__(self, scalars: dict[str, float]) -> None:
        self._scalars = scalars

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        self._scalars |= {name: value for name, value in key_values.items() if "tensorboard" not in key_excluded[name]}


class PpoLearner:
    """The `Learner` of both tasks. One update is one rollout, followed by PPO's epochs on it."""

    def __init__(self, task: PpoTask, settings: TrainingSettings) -> None:
        self._task, self._settings = task, settings
        self._remaining = 1.0  # the fraction of the training that is left after the present update
        self._rollout_steps = task.ppo_arguments["n_steps"] * settings.scenarios * task.drones_per_scenario
        self._model = task.make_model(
            settings,
            learning_rate=lambda _: task.learning_rate * (0.1 + 0.9 * self._remaining),
            batch_size=self._rollout_steps // task.minibatches,
            policy_kwargs={"net_arch": list(task.hidden_sizes), "activation_fn": torch.nn.ReLU},
            device="cpu",
            **task.ppo_arguments,
        )
        self.module: torch.nn.Module = self._model.policy
        self.optimiser = self._model.policy.optimizer
        self.scalars: dict[str, float] = {}
        self._model.set_logger(Logger(None, [_ScalarCollector(self.scalars)]))

    def start(self, steps: int) -> None:
        """Begin a new training (`steps` is 0) with imitation if the task has any, or a resumed one with a new seed."""
        task, settings = self._task, self._settings
        self._model.num_timesteps = steps
        if steps:
            self._model.set_random_seed((settings.seed + steps) % 2**32)
        elif task.imitation_flights:
            flights = math.ceil(task.imitation_flights * settings.scenarios)
            imitate(self.module, flights, settings.seed, settings.threads)

    def update(self, fraction_done: float) -> UpdateResult:
        """Set the exploration and the learning rate for this point of the training, and let PPO learn one rollout."""
        task, model, total_steps = self._task, self._model, self._settings.steps
        first, last = task.exploration
        self.module.get_parameter("log_std").requires_grad_(False).fill_(
            math.log(first + (last - first) * fraction_done)
        )
        # A warm-up that is shorter than one step of the environment is skipped.
        actor_learns = fraction_done >= task.critic_warm_up or total_steps * task.critic_warm_up < model.n_envs
        for name, parameter in self.module.named_parameters():
            if "policy_net" in name or "action_net" in name:
                parameter.requires_grad_(actor_learns)
        self._remaining = max(1 - (model.num_timesteps + self._rollout_steps) / total_steps, 0)
        flights: list[FlightSummary] = []

        def collect_flights(step: dict[str, Any], _: object) -> bool:
            """Stable-Baselines3 calls this after every step, with its local variables. True means "continue"."""
            for world in np.flatnonzero(step["dones"][::TEAM]):
                metrics = step["infos"][world * TEAM]["metrics"]
                if metrics["outcome"] != "flying":  # otherwise it was cut short because its partner ended
                    flights.append(summarise_flight(metrics))
            return True

        model.learn(self._rollout_steps, collect_flights, reset_num_timesteps=False)
        return UpdateResult(self._rollout_steps, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the model's actor as a weights file, with `origin` as its metadata of the training."""
        convert_model(self._model, describe_task(self._model) | dict(origin)).save(path, overwrite=True)
