"""Checking the wrappers between a Stable-Baselines3 model and the environment, and reading the model's task.

A policy made from a model has only its network and one `VecNormalize`. If any other wrapper changed the observations or
the actions in training, the policy would fly wrongly. A wrapper that is not known to be harmless is therefore tested: a
copy of it is run over a mock environment with random data.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorRewardWrapper, VectorWrapper
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize

from ffmpcc_env import InputError, parallel_env
from ffmpcc_env.envs.flat import FLAT_LIMIT
from ffmpcc_env.envs.infos import SAFETY_KEYS
from ffmpcc_env.envs.vector import TASK_ATTRIBUTE
from ffmpcc_env.world.evaluation.reward import ALL_REWARD_TERMS

from .vec_env import DroneVecEnv, vector_wrappers

# The wrappers of these libraries that change nothing, or only the rewards and the end of an episode.
LIBRARIES = ("gymnasium.", "stable_baselines3.", "supersuit.")
HARMLESS = {
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "SB3VecEnvWrapper"),
    *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "NormalizeReward", "TransformReward", "ClipReward"),
}
TEST_STEPS = 8  # for which an unknown wrapper is run
WORKAROUND = "If nothing changes them, load the model with the plain environment: load(path, env=sb3_env(...))."


def describe_task(model: Any) -> dict[str, Any]:
    """Return what a model's environment says about its task, control mode and control rate.

    The result is empty if the model has no environment, or one that is not ours. A wrapper that changes observations
    or actions, or that cannot be checked, raises an `InputError`.
    """
    env = model.get_env()
    if env is None:
        return {}
    while isinstance(env, VecEnvWrapper):
        if env is not model.get_vec_normalize_env() and not (isinstance(env, VecNormalize) and not env.norm_obs):
            _check_wrapper(env, "venv")
        env = env.venv
    if isinstance(env, DroneVecEnv):
        for wrapper in vector_wrappers(env.env):
            _check_wrapper(wrapper, "env")
    elif isinstance(env, DummyVecEnv):
        for wrapper in _gymnasium_wrappers(env.envs[0]):
            _check_wrapper(wrapper, "env")
    elif isinstance(env, SubprocVecEnv):  # of the wrappers in another process, only the names can be read
        # A string such as "<Outer<Inner<Env instance>>>", from which the environment itself is removed.
        wrappers = re.sub(r"<\w+( instance|<[^<> ]*>)>+$", "", env.env_method("__str__", indices=[0])[0])
        for name in re.findall(r"<(\w+)", wrappers):
            if name not in HARMLESS:
                raise _unverifiable(f"{name}, in another process,")
    elif hasattr(env, "vec_envs") or not hasattr(env, "has_attr"):  # a vector environment of SuperSuit
        team = getattr(getattr(env, "vec_envs", [env])[0], "par_env", env)
        if type(team) is not parallel_env:
            raise _unverifiable(f"SuperSuit's {type(team).__name__}")
        return dict(getattr(team, TASK_ATTRIBUTE))
    descriptions = env.get_attr(TASK_ATTRIBUTE) if env.has_attr(TASK_ATTRIBUTE) else [{}]
    if any(each != descriptions[0] for each in descriptions):
        raise InputError("the model's environments differ in their control or task, and a policy has one of each.")
    return dict(descriptions[0])


def _gymnasium_wrappers(env: Any) -> Iterator[Any]:
    """Yield the wrappers around a single Gymnasium environment, the outermost first."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def _unverifiable(what: str) -> InputError:
    """Return the error for a wrapper that cannot be tested."""
    return InputError(f"it cannot be checked whether {what} changes the model's observations or actions. {WORKAROUND}")


def _check_wrapper(wrapper: Any, inner_attribute: str) -> None:
    """Raise an `InputError` if a wrapper changes observations or actions.

    `inner_attribute` names the attribute with the wrapped environment: "venv" in Stable-Baselines3, "env" in Gymnasium.
    """
    name, inner = type(wrapper).__name__, getattr(wrapper, inner_attribute)
    if name in HARMLESS and type(wrapper).__module__.startswith(LIBRARIES):
        return
    if isinstance(wrapper, VectorRewardWrapper) and type(wrapper).step is VectorRewardWrapper.step:
        return
    if wrapper.observation_space.shape != inner.observation_space.shape or isinstance(wrapper, VecNormalize):
        changed: str | None = "observations"
    else:
        try:
            changed = _what_changes(wrapper, inner_attribute)
        except Exception as error:  # a user's wrapper may raise anything
            raise _unverifiable(f"the wrapper {name}") from error
    if changed:
        raise InputError(
            f"the wrapper {name} changes the model's {changed}, and a policy takes over only the network and one "
            "VecNormalize. Train without it, or give from_flat a function that does the same around model.predict."
        )


class _MockEnv:
    """A stand-in for the environment inside a wrapper. It returns random observations, and records the actions.

    It acts as a Stable-Baselines3 `VecEnv` if `leading` is (environments,), and as a single Gymnasium environment if
    `leading` is (). Every other attribute comes from the real environment, `inner`.
    """

    def __init__(self, inner: Any, leading: tuple[int, ...]) -> None:
        self._inner, self._leading, self._rng = inner, leading, np.random.default_rng(0)
        self.received_actions: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def draw(self, space: Any, limit: float) -> Any:
        """Return a random observation or action for this space, with entries from -limit to limit."""
        return self._rng.uniform(-limit, limit, (*self._leading, *space.shape)).astype(np.float32)

    def reset(self, **_: Any) -> Any:
        self.last_observation = self.draw(self._inner.observation_space, FLAT_LIMIT)
        observation = self.last_observation.copy()
        return observation if self._leading else (observation, {"outcome": "flying"})

    def step_async(self, actions: Any) -> None:
        self.received_actions.append(np.array(actions))

    def step_wait(self) -> Any:
        (count,) = self._leading
        return self.reset(), np.zeros(count, np.float32), np.zeros(count, bool), [self._info() for _ in range(count)]

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        return self.step_wait() if self._leading else (self.reset()[0], 0.0, False, False, self._info())

    def _info(self, zero: Any = 0.0) -> dict[str, Any]:
        """Return an info with the keys of both the nested and the flat form, since a wrapper may read either."""
        flat_terms = (f"reward_{term}" for term in ALL_REWARD_TERMS)
        numeric = dict.fromkeys(("rewards", "bytes_sent", *SAFETY_KEYS, *flat_terms), zero)
        return {"outcome": "flying", "reward_terms": dict.fromkeys(ALL_REWARD_TERMS, zero), **numeric}


class _MockVectorEnv(_MockEnv):
    """A `_MockEnv` that acts as a Gymnasium vector environment. `leading` is (worlds, drones)."""

    def draw(self, space: Any, limit: float) -> Any:
        return self._rng.uniform(-limit, limit, space.shape).astype(np.float32)  # this space has the leading axes

    def reset(self, **_: Any) -> Any:
        return super().reset(), {}

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        rewards, ended = np.zeros(self._leading), np.zeros(self._leading[0], bool)
        info = self._info(rewards) | {"outcome": np.full(len(ended), "flying")}
        return self.reset()[0], rewards.mean(axis=1), ended, ended, info


def _what_changes(wrapper: Any, inner_attribute: str) -> str | None:
    """Return "actions" or "observations" if a wrapper changes them, and otherwise None.

    A copy of the wrapper is run over a mock, so the real wrapper and the flights inside it stay as they are.
    """
    inner = getattr(wrapper, inner_attribute)
    if isinstance(wrapper, VectorWrapper):
        mock: _MockEnv = _MockVectorEnv(inner, (inner.num_envs, len(inner.unwrapped.briefings[0].agents)))
    else:
        mock = _MockEnv(inner, (inner.num_envs,) if inner_attribute == "venv" else ())
    clone = object.__new__(type(wrapper))
    for name, value in vars(wrapper).items():
        try:
            vars(clone)[name] = copy.deepcopy(value, {id(inner): mock, id(wrapper): clone})
        except Exception:  # what cannot be copied, such as an open file, is shared
            vars(clone)[name] = value
    clone.reset()
    for _ in range(TEST_STEPS):
        action, mock.received_actions = mock.draw(wrapper.action_space, 1), []
        observation = clone.step(action.copy())[0]
        if not _equal(mock.received_actions, action[None]):
            return "actions"
        if not _equal(observation, mock.last_observation):
            return "observations"
    return None


def _equal(found: Any, expected: Any) -> bool:
    """Return whether two arrays have the same shape and, to float32's precision, the same values."""
    return bool(np.shape(found) == expected.shape and np.allclose(found, expected, atol=1e-6))
