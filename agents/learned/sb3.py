"""A Stable-Baselines3 `VecEnv` over the batched world."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from ffmpcc_env import InputError
from ffmpcc_env.internal import Array, FlatView, FormationVectorEnv, Mask, stop_autoreset, world_and_view


class DroneVecEnv(VecEnv):
    """Each drone of each world is one of Stable-Baselines3's environments, so all drones share one policy."""

    def __init__(self, env: FormationVectorEnv, team_reward: bool) -> None:
        if not isinstance(env, FormationVectorEnv) or not isinstance(world_and_view(env)[1], FlatView):
            raise InputError("Stable-Baselines3 needs a flat vector environment, such as vector_env(..., flat=True).")
        stop_autoreset(env)
        world, view = world_and_view(env)
        self.env, self._team, self._team_reward = env, world.team, team_reward
        self.render_mode = None
        self._returns, self._lengths = np.zeros((env.num_envs, self._team)), np.zeros(env.num_envs, int)
        super().__init__(env.num_envs * self._team, view.observation_space(world), view.action_space(world, 0))

    def reset(self) -> Any:
        options = {key: value for each in self._options for key, value in each.items()}
        observations = self.env.reset(seed=self._world_seeds(self._seeds[0]), options=options)[0]
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations.reshape(self.num_envs, -1)

    def _world_seeds(self, seed: int | None) -> Any:
        return seed

    def _to_reset(self, ended: Mask) -> Mask:
        return ended

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """(worlds, drones)."""
        own: Array = info["rewards"]
        return np.repeat(own.mean(axis=1, keepdims=True), self._team, axis=1) if self._team_reward else own

    def step_async(self, actions: Any) -> None:
        self._actions = np.reshape(actions, self.env.action_space.shape or ())

    def step_wait(self) -> Any:
        observations, _, terminated, truncated, info = self.env.step(self._actions)
        observations = observations.reshape(self.env.num_envs, self._team, -1)
        done = self._to_reset(terminated | truncated)
        rewards = self._rewards(info, done)
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for world in np.flatnonzero(done):
            metrics = self.env.metrics(int(world))
            for drone in range(self._team):
                infos[world * self._team + drone] = {
                    "terminal_observation": observations[world, drone],
                    "TimeLimit.truncated": not terminated[world],
                    "episode": {"r": float(self._returns[world, drone]), "l": int(self._lengths[world])},
                    "is_success": metrics["success"],
                    "metrics": dict(metrics),
                }
        if done.any():
            observations = self.env.reset(options={"reset_mask": done})[0]
            self._returns[done], self._lengths[done] = 0, 0
        return (
            observations.reshape(self.num_envs, -1),
            rewards.reshape(-1).astype(np.float32),
            np.repeat(done, self._team),
            infos,
        )

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = getattr(self if attr_name == "render_mode" else self.env, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """All the drones share one environment."""
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        result = getattr(self.env, method_name)(*arguments, **options)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
