"""Training a tuner on twin worlds, which share a scenario and a seed and explore in opposite directions.

A change of gains moves a flight's cost far less than the next bend or gust does. Twins meet the same bends and gusts,
so the difference between their costs over the same stretch of the course is what the actions did. That difference is
the reward, and it leaves nothing for a value function to predict.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import DiagGaussianDistribution

from ffmpcc_env.compiling import Array, Mask
from ffmpcc_env.envs.vector import FormationVectorEnv

from ..benchmark.score import SFTE_UNIT
from .curriculum import TEAM
from .sb3 import DroneVecEnv

ERROR_COST = 0.78 / SFTE_UNIT  # seconds for each metre-second of error, in a flight at 78% of the speed cap
LEAST_ADVANCE = 0.3  # metres in a step, below which a cost for each metre means little
OUTLIER = 3.0  # times the median advantage
REWARD_WEIGHTS = {"progress": 1, "formation": 1, "time": 1, "failure": 5, "lane": 0, "spin": 0, "arrival": 0}


class TwinVecEnv(DroneVecEnv):
    """Worlds 2i and 2i + 1 are twins, with `REWARD_WEIGHTS`. When one ends, the other is cut short."""

    def __init__(self, env: FormationVectorEnv) -> None:
        super().__init__(env, team_reward=True)
        self._lead, self._lead_worth = np.zeros((2, env.num_envs // 2))  # of the first twin, in metres and seconds
        self._usual_error = np.full((env.num_envs // 2, 1), 0.08)  # each pair's SFTE in its last flight

    def _world_seeds(self, seed: int | None) -> Any:
        return None if seed is None else [seed + world // 2 for world in range(self.env.num_envs)]

    def _to_reset(self, ended: Mask) -> Mask:
        return np.repeat(ended.reshape(-1, 2).any(axis=1), 2)

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """The score, linearised about the pair's last flight. The lead of the faster twin counts at the present cost
        of a metre, so the two are compared at the same place."""
        metres, error, time, failure = (
            info["reward_terms"][name].mean(axis=1).reshape(-1, 2)
            for name in ("progress", "formation", "time", "failure")
        )
        cost = -time - ERROR_COST * (error - self._usual_error * time)
        self._lead += metres[:, 0] - metres[:, 1]
        worth = self._lead * cost.mean(axis=1) / np.maximum(metres.mean(axis=1), LEAST_ADVANCE)
        gain = (failure - cost) @ [1, -1] + worth - self._lead_worth
        self._lead_worth = worth
        for pair in np.flatnonzero(done[::2]).tolist():
            self._lead[pair] = self._lead_worth[pair] = 0
            self._usual_error[pair] = min(self.env.metrics(2 * pair)["sfte"] or 0.0, 1 / ERROR_COST)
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


def twin_learner(env: FormationVectorEnv, **settings: Any) -> PPO:
    model = PPO(
        "MlpPolicy", TwinVecEnv(env), gae_lambda=1.0, vf_coef=0.0, rollout_buffer_class=_ClippedBuffer, **settings
    )
    model.policy.action_dist = _MirroredNoise(model.policy.action_net.out_features)  # type: ignore[arg-type]
    torch.nn.init.zeros_(model.policy.value_net.weight)
    return model
