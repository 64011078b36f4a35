"""A Stable-Baselines3 `VecEnv` over a flat vector environment: the implementation of `sb3_env`.

The two libraries differ in two ways. Stable-Baselines3 wants a row for each drone where the environment has a row for
each world, and it wants a world to be reset in the same step in which its flight ends. Both must also work through any
of Gymnasium's vector wrappers, which is what the functions after the class are for.
"""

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

# The `step` methods that are known to pass the rewards on unchanged.
STEPS_THAT_KEEP_REWARDS = [
    kind.step for kind in (VectorWrapper, VectorObservationWrapper, VectorActionWrapper, RecordEpisodeStatistics)
]


class DroneVecEnv(VecEnv):
    """A `VecEnv` in which each drone of each world is one environment, so that all the drones share one policy.

    Environment number `world * drones + drone` is that drone. A subclass may override `_world_seeds`,
    `_worlds_to_reset` and `_rewards`.
    """

    def __init__(self, env: Any, team_reward: bool) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, FormationVectorEnv) or not isinstance(world_and_view(base)[1], FlatView):
            raise InputError("Stable-Baselines3 needs a flat vector environment, such as vector_env(..., flat='path').")
        world, view = world_and_view(base)
        observation_space = _wrapped_drone_space(env, "observation", world.team) or view.observation_space(world)
        action_space = _wrapped_drone_space(env, "action", world.team)
        self._action_shape = (len(world), world.team, *action_space.shape) if action_space else env.action_space.shape
        stop_autoreset(base)
        self.env, self._base, self._team, self._team_reward = env, base, world.team, team_reward
        self._has_reward_wrapper, self._term_names = _may_change_rewards(env), world.reward_terms
        self.render_mode = None
        # Of the present flights: each drone's sum of rewards, and each world's number of steps.
        self._returns, self._lengths = np.zeros((env.num_envs, self._team)), np.zeros(env.num_envs, int)
        super().__init__(env.num_envs * self._team, observation_space, action_space or view.action_space(world, 0))

    def reset(self) -> Any:
        """Reset all the worlds with the first environment's seed, and return an observation for each drone."""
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
        return self._observations_by_drone(observations)

    def step_async(self, actions: Any) -> None:
        self._actions = np.reshape(actions, self._action_shape)

    def step_wait(self) -> Any:
        """Step all the worlds, and reset those that have ended. Their last observations go into the infos."""
        observations, wrapper_rewards, terminated, truncated, info = self.env.step(self._actions)
        observations = self._observations_by_drone(observations)
        done = self._worlds_to_reset(terminated | truncated)
        if self._has_reward_wrapper:
            info = info | {"rewards": self._rewards_by_drone(wrapper_rewards)}
        rewards, drones_done = self._rewards(info, done), np.repeat(done, self._team)
        self._returns += rewards
        self._lengths += 1
        infos = self._infos_by_drone(info)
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
            observations[drones_done] = self._observations_by_drone(_reset_worlds(self.env, done))[drones_done]
            self._returns[done], self._lengths[done] = 0, 0
        return observations, rewards.reshape(-1).astype(np.float32), drones_done, infos

    def close(self) -> None:
        self.env.close()

    def _world_seeds(self, seed: int | None) -> Any:
        """Return the `seed` argument for the vector environment's `reset`."""
        return seed

    def _worlds_to_reset(self, ended: Mask) -> Mask:
        """Return which worlds count as done, given those whose flights have ended."""
        return ended

    def _rewards(self, info: dict[str, Any], done: Mask) -> Array:
        """Return the (worlds, drones) rewards for the learner, from the vector environment's info."""
        own: Array = info["rewards"]
        return np.repeat(own.mean(axis=1, keepdims=True), self._team, axis=1) if self._team_reward else own

    def _observations_by_drone(self, observations: Any) -> Any:
        """Return observations with a row for each drone. A wrapper's array is copied, as the wrapper may reuse it."""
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

    def _rewards_by_drone(self, rewards: Any) -> Array:
        """Check the rewards that a wrapper returned, and broadcast them to the shape (worlds, drones)."""
        given, shape = np.asarray(rewards, float), self._returns.shape
        if given.shape not in (shape, shape[:1]):
            raise InputError(
                f"a wrapper gives rewards of shape {given.shape}. Give {shape[:1]}, one for each team, or {shape}, one "
                "for each drone."
            )
        if not np.isfinite(given).all():
            raise InputError("a wrapper gives a reward that is NaN or infinite, and no learner would recover from it.")
        return np.broadcast_to(given.reshape(shape[0], -1), shape)

    def _infos_by_drone(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        """Return an info with the reward terms for each drone. The environment's info may be nested or flat."""
        nested = info.get("reward_terms")
        columns = [nested[name] if nested else info[f"reward_{name}"] for name in self._term_names]
        rows = np.stack(columns, axis=-1).reshape(self.num_envs, -1).tolist()
        return [{"reward_terms": dict(zip(self._term_names, row, strict=False))} for row in rows]

    # Stable-Baselines3's access to the environments. All the drones share one, so each call is made once.

    def _owner_of(self, name: str) -> Any:
        """Return the outermost wrapper that has this attribute, or else the environment itself."""
        return next((wrapper for wrapper in vector_wrappers(self.env) if hasattr(wrapper, name)), self._base)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = getattr(self if attr_name == "render_mode" else self._owner_of(attr_name), attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            warnings.warn(f"{attr_name} is set for all the drones, as they share one environment.", stacklevel=2)
        setattr(self._owner_of(attr_name), attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        result = getattr(self._owner_of(method_name), method_name)(*arguments, **options)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        wrapped = any(isinstance(wrapper, wrapper_class) for wrapper in vector_wrappers(self.env))
        return [wrapped for _ in self._get_indices(indices)]


def vector_wrappers(env: Any) -> list[Any]:
    """Return the Gymnasium vector wrappers around an environment, the outermost first."""
    return [env, *vector_wrappers(env.env)] if isinstance(env, VectorWrapper) else []


def _may_change_rewards(env: Any) -> bool:
    """Return whether any wrapper may change the rewards.

    This is decided from the wrappers' classes. Comparing the rewards would miss a wrapper that changes only a few.
    """
    return any(type(wrapper).step not in STEPS_THAT_KEEP_REWARDS for wrapper in vector_wrappers(env))


def _wrapped_drone_space(env: Any, kind: str, team: int) -> spaces.Box | None:
    """Return one drone's space as the wrappers define it, or None if none has changed it.

    `kind` is "observation" or "action", and `team` is the number of drones. A wrapper may have set only the space of
    one world, or only that of all the worlds, so both are looked at.
    """
    for wrapper in vector_wrappers(env):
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


def _reset_worlds(env: Any, worlds: Mask) -> Any:
    """Reset the worlds in the mask `worlds` through every wrapper, and return the observations of all the worlds."""
    with contextlib.ExitStack() as stack:
        for wrapper in vector_wrappers(env):
            if isinstance(wrapper, NormalizeObservation):
                stack.enter_context(_frozen_statistics(wrapper))
            elif isinstance(wrapper, NormalizeReward):
                stack.enter_context(_preserved_returns(wrapper, worlds))
        return env.reset(options={"reset_mask": worlds.copy()})[0]


@contextlib.contextmanager
def _frozen_statistics(wrapper: Any) -> Iterator[None]:
    """Let a `NormalizeObservation` accept a reset of only some worlds, without updating its statistics.

    The wrapper refuses such a reset because it would count the other worlds' observations twice. Here it counts none.
    """
    was_updating, wrapper.update_running_mean = wrapper.update_running_mean, False
    if type(wrapper).reset is NormalizeObservation.reset:
        wrapper.reset = functools.partial(VectorObservationWrapper.reset, wrapper)
    try:
        yield
    finally:
        wrapper.update_running_mean = was_updating
        vars(wrapper).pop("reset", None)


@contextlib.contextmanager
def _preserved_returns(wrapper: Any, worlds: Mask) -> Iterator[None]:
    """Let a `NormalizeReward` clear only the returns of the `worlds` that are reset. By itself it clears them all."""
    returns = np.where(worlds, 0, wrapper.accumulated_reward)
    yield
    wrapper.accumulated_reward = returns
