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

from ffmpcc_env.internal import Array, FormationVectorEnv, Mask

from ..learned.sb3 import DroneVecEnv
from .curriculum import TEAM

LEAST_ADVANCE = 0.06  # of the `course` term in a step (0.3 m in 100 m), below which a cost for each metre means little
OUTLIER = 3.0  # times the median advantage


class TwinVecEnv(DroneVecEnv):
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


def twin_learner(env: FormationVectorEnv, **settings: Any) -> PPO:
    model = PPO(
        "MlpPolicy", TwinVecEnv(env), gae_lambda=1.0, vf_coef=0.0, rollout_buffer_class=_ClippedBuffer, **settings
    )
    model.policy.action_dist = _MirroredNoise(model.policy.action_net.out_features)  # type: ignore[arg-type]
    torch.nn.init.zeros_(model.policy.value_net.weight)
    return model
