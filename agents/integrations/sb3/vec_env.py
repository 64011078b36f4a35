"""A Stable-Baselines3 `VecEnv` over the batched world."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics
from stable_baselines3.common.vec_env import VecEnv

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.envs.vector import FormationVectorEnv, stop_autoreset, world_and_view
from ffmpcc_env.envs.views import FlatView


class DroneVecEnv(VecEnv):
    """Each drone of each world is one of Stable-Baselines3's environments, so all drones share one policy."""

    def __init__(self, env: Any, team_reward: bool) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, FormationVectorEnv) or not isinstance(world_and_view(base)[1], FlatView):
            raise InputError("Stable-Baselines3 needs a flat vector environment, such as vector_env(..., flat=True).")
        world, view = world_and_view(base)
        seen = drone_space(env, "observation", world.team) or view.observation_space(world)
        actions = drone_space(env, "action", world.team)
        self._action_shape = (len(world), world.team, *actions.shape) if actions else env.action_space.shape
        stop_autoreset(base)
        self.env, self._team, self._team_reward = env, world.team, team_reward
        self._base, self._wrapped_rewards, self._terms = base, may_change_rewards(env), world.reward_terms
        self.render_mode = None
        self._returns, self._lengths = np.zeros((env.num_envs, self._team)), np.zeros(env.num_envs, int)
        super().__init__(env.num_envs * self._team, seen, actions or view.action_space(world, 0))

    def reset(self) -> Any:
        options = {key: value for each in self._options for key, value in each.items()}
        observations, info = self.env.reset(seed=self._world_seeds(self._seeds[0]), options=options)
        if not (isinstance(observations, np.ndarray) and isinstance(info, dict)):
            raise InputError(
                f"a wrapper gives a {type(observations).__name__} of observations and a {type(info).__name__} of "
                "infos. sb3_env takes NumPy arrays and a dictionary, so leave out the wrappers that convert them."
            )
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return self._by_drone(observations)

    def _by_drone(self, observations: Any) -> Any:
        """A copy under wrappers, which may write to their array again."""
        shape = self.observation_space.shape or ()
        if self.env is not self._base:
            observations = np.array(observations, self.observation_space.dtype)
            worlds = self.env.num_envs
            if observations.shape not in ((worlds, self._team, *shape), (worlds, self._team * shape[0])):
                raise InputError(
                    f"a wrapper gives observations of shape {observations.shape}, but its space says "
                    f"{(worlds, self._team, *shape)}. Set its single_observation_space to what it gives for one world."
                )
        return observations.reshape(self.num_envs, *shape)

    def _world_seeds(self, seed: int | None) -> Any:
        return seed

    def _to_reset(self, ended: Mask) -> Mask:
        return ended

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """(worlds, drones)."""
        own: Array = info["rewards"]
        return np.repeat(own.mean(axis=1, keepdims=True), self._team, axis=1) if self._team_reward else own

    def _for_each_drone(self, rewards: Any) -> Array:
        """From what a wrapper returns."""
        given, shape = np.asarray(rewards, float), self._returns.shape
        if given.shape not in (shape, shape[:1]):
            raise InputError(
                f"a wrapper gives rewards of shape {given.shape}. Give {shape[:1]}, one for each team, or {shape}, one "
                "for each drone."
            )
        if not np.isfinite(given).all():
            raise InputError("a wrapper gives a reward that is NaN or infinite, and no learner would recover from it.")
        return np.broadcast_to(given.reshape(shape[0], -1), shape)

    def step_async(self, actions: Any) -> None:
        self._actions = np.reshape(actions, self._action_shape)

    def step_wait(self) -> Any:
        observations, returned, terminated, truncated, info = self.env.step(self._actions)
        observations, done = self._by_drone(observations), self._to_reset(terminated | truncated)
        if self._wrapped_rewards:
            info = info | {"rewards": self._for_each_drone(returned)}
        rewards, ended = self._rewards(info, done), np.repeat(done, self._team)
        self._returns += rewards
        self._lengths += 1
        infos = self._infos(info)
        for world in np.flatnonzero(done):
            metrics = self._base.metrics(int(world))
            for drone, row in enumerate(range(world * self._team, (world + 1) * self._team)):
                infos[row] |= {
                    "terminal_observation": observations[row].copy(),
                    "TimeLimit.truncated": not terminated[world],
                    "episode": {"r": float(self._returns[world, drone]), "l": int(self._lengths[world])},
                    "is_success": metrics["success"],
                    "metrics": dict(metrics),
                }
        if done.any():
            observations[ended] = self._by_drone(reset_some(self.env, done))[ended]
            self._returns[done], self._lengths[done] = 0, 0
        return observations, rewards.reshape(-1).astype(np.float32), ended, infos

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        nested = info.get("reward_terms")
        columns = [nested[name] if nested else info[f"reward_{name}"] for name in self._terms]
        rows = np.stack(columns, axis=-1).reshape(self.num_envs, -1).tolist()
        return [{"reward_terms": dict(zip(self._terms, row, strict=False))} for row in rows]

    def close(self) -> None:
        self.env.close()

    def _owner(self, name: str) -> Any:
        """The outermost wrapper that has an attribute, or else the environment."""
        return next((wrapper for wrapper in wrappers_of(self.env) if hasattr(wrapper, name)), self._base)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = getattr(self if attr_name == "render_mode" else self._owner(attr_name), attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            warnings.warn(f"{attr_name} is set for all the drones, as they share one environment.", stacklevel=2)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        result = getattr(self._owner(method_name), method_name)(*arguments, **options)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        wrapped = any(isinstance(wrapper, wrapper_class) for wrapper in wrappers_of(self.env))
        return [wrapped for _ in self._get_indices(indices)]


# Gymnasium's vector wrappers, for a caller that takes the drones one by one and resets worlds as they end.

STEPS_THAT_KEEP_REWARDS = [
    kind.step for kind in (VectorWrapper, VectorObservationWrapper, VectorActionWrapper, RecordEpisodeStatistics)
]


def wrappers_of(env: Any) -> list[Any]:
    """From the outermost inwards."""
    return [env, *wrappers_of(env.env)] if isinstance(env, VectorWrapper) else []


def may_change_rewards(env: Any) -> bool:
    """It is decided by class, because a wrapper may leave all but a few of the rewards as they are."""
    return any(type(wrapper).step not in STEPS_THAT_KEEP_REWARDS for wrapper in wrappers_of(env))


def drone_space(env: Any, kind: str, team: int) -> spaces.Box | None:
    """One drone's "observation" or "action" space, or None if no wrapper has changed it.

    A wrapper may have set the space of one world, or that of all, and left the other as it was.
    """
    for wrapper in wrappers_of(env):
        for name, leading in ((f"single_{kind}_space", (team,)), (f"{kind}_space", (env.num_envs, team))):
            space = getattr(wrapper, name)
            if space == getattr(wrapper.env, name):
                continue
            axes = tuple(range(len(leading)))
            if not isinstance(space, spaces.Box) or space.shape[: len(axes)] != leading or space.shape == leading:
                raise InputError(
                    f"the {name} of {type(wrapper).__name__} is {str(space)[:80]}, which has no row for each drone. "
                    f"Make it a Box of shape ({', '.join(map(str, leading))}, n), over vector_env(..., flat=True)."
                )
            return spaces.Box(space.low.min(axes), space.high.max(axes), dtype=space.dtype.type)
    return None


def reset_some(env: Any, chosen: Mask) -> Any:
    """The observations after a reset of some worlds, through every wrapper."""
    with contextlib.ExitStack() as stack:
        for wrapper in wrappers_of(env):
            if isinstance(wrapper, NormalizeObservation):
                stack.enter_context(_keeping_statistics(wrapper))
            elif isinstance(wrapper, NormalizeReward):
                stack.enter_context(_keeping_returns(wrapper, chosen))
        return env.reset(options={"reset_mask": chosen.copy()})[0]


@contextlib.contextmanager
def _keeping_statistics(wrapper: Any) -> Iterator[None]:
    """It refuses such a reset, which would count the other worlds' observations twice. So none is counted."""
    updates, wrapper.update_running_mean = wrapper.update_running_mean, False
    if type(wrapper).reset is NormalizeObservation.reset:
        wrapper.reset = functools.partial(VectorObservationWrapper.reset, wrapper)
    try:
        yield
    finally:
        wrapper.update_running_mean = updates
        vars(wrapper).pop("reset", None)


@contextlib.contextmanager
def _keeping_returns(wrapper: Any, chosen: Mask) -> Iterator[None]:
    """At any reset, it forgets the returns of all the worlds."""
    returns = np.where(chosen, 0, wrapper.accumulated_reward)
    yield
    wrapper.accumulated_reward = returns
