"""What stands between a Stable-Baselines3 model and the environment.

A policy takes over a network and one normalisation, so nothing else may change the observations or the actions.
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

from .vec_env import DroneVecEnv, wrappers_of

# Wrappers of the libraries that only watch, or that change only rewards and the episode's end.
LIBRARIES = ("gymnasium.", "stable_baselines3.", "supersuit.")
HARMLESS = {
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "SB3VecEnvWrapper"),
    *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "NormalizeReward", "TransformReward", "ClipReward"),
}
PROBE_STEPS = 8
WAY_ROUND = "If nothing changes them, load the model with the plain environment: load(path, env=sb3_env(...))."


def description_of(model: Any) -> dict[str, Any]:
    """What the model is for, as its environment says; empty if that does not. Raises for what a file cannot hold."""
    env = model.get_env()
    if env is None:
        return {}
    while isinstance(env, VecEnvWrapper):
        if env is not model.get_vec_normalize_env() and not (isinstance(env, VecNormalize) and not env.norm_obs):
            _check(env, "venv")
        env = env.venv
    if isinstance(env, DroneVecEnv):
        for wrapper in wrappers_of(env.env):
            _check(wrapper, "env")
    elif isinstance(env, DummyVecEnv):
        for wrapper in _gymnasium_wrappers(env.envs[0]):
            _check(wrapper, "env")
    elif isinstance(env, SubprocVecEnv):  # its environments can only be asked for their names
        wrappers = re.sub(r"<\w+( instance|<[^<> ]*>)>+$", "", env.env_method("__str__", indices=[0])[0])
        for name in re.findall(r"<(\w+)", wrappers):
            if name not in HARMLESS:
                raise _unverifiable(f"{name}, in another process,")
    elif hasattr(env, "vec_envs") or not hasattr(env, "has_attr"):  # SuperSuit's
        team = getattr(getattr(env, "vec_envs", [env])[0], "par_env", env)
        if type(team) is not parallel_env:
            raise _unverifiable(f"SuperSuit's {type(team).__name__}")
        return dict(getattr(team, TASK_ATTRIBUTE))
    abouts = env.get_attr(TASK_ATTRIBUTE) if env.has_attr(TASK_ATTRIBUTE) else [{}]
    if any(about != abouts[0] for about in abouts):
        raise InputError("the model's environments differ in their control or task, and a policy has one of each.")
    return dict(abouts[0])


def _gymnasium_wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def _unverifiable(what: str) -> InputError:
    return InputError(f"it cannot be checked whether {what} changes the model's observations or actions. {WAY_ROUND}")


def _check(wrapper: Any, link: str) -> None:
    """`link` names the attribute that holds what it wraps."""
    name, inner = type(wrapper).__name__, getattr(wrapper, link)
    if name in HARMLESS and type(wrapper).__module__.startswith(LIBRARIES):
        return
    if isinstance(wrapper, VectorRewardWrapper) and type(wrapper).step is VectorRewardWrapper.step:
        return
    if wrapper.observation_space.shape != inner.observation_space.shape or isinstance(wrapper, VecNormalize):
        changed: str | None = "observations"
    else:
        try:
            changed = _what_changes(wrapper, link)
        except Exception as error:  # the wrapper is a user's code
            raise _unverifiable(f"the wrapper {name}") from error
    if changed:
        raise InputError(
            f"the wrapper {name} changes the model's {changed}, and a policy takes over only the network and one "
            "VecNormalize. Train without it, or give from_flat a function that does the same around model.predict."
        )


class _Probe:
    """Stands in for what a wrapper wraps. It gives random observations, and keeps the actions that reach it."""

    def __init__(self, inner: Any, rows: tuple[int, ...]) -> None:
        self._inner, self._rows, self._random = inner, rows, np.random.default_rng(0)
        self.received: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def draw(self, space: Any, limit: float) -> Any:
        return self._random.uniform(-limit, limit, (*self._rows, *space.shape)).astype(np.float32)

    def reset(self, **_: Any) -> Any:
        self.shown = self.draw(self._inner.observation_space, FLAT_LIMIT)
        return self.shown.copy() if self._rows else (self.shown.copy(), {"outcome": "flying"})

    def step_async(self, actions: Any) -> None:
        self.received.append(np.array(actions))

    def step_wait(self) -> Any:
        rows = self._rows
        return self.reset(), np.zeros(rows, np.float32), np.zeros(rows, bool), [self._info() for _ in range(rows[0])]

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        return self.step_wait() if self._rows else (self.reset()[0], 0.0, False, False, self._info())

    def _info(self, zero: Any = 0.0) -> dict[str, Any]:
        """The keys of both forms of infos."""
        numeric = dict.fromkeys(
            ("rewards", "bytes_sent", *SAFETY_KEYS, *(f"reward_{term}" for term in ALL_REWARD_TERMS)), zero
        )
        return {"outcome": "flying", "reward_terms": dict.fromkeys(ALL_REWARD_TERMS, zero), **numeric}


class _VectorProbe(_Probe):
    """For a wrapper of a Gymnasium vector environment. It is given rows of (worlds, drones)."""

    def draw(self, space: Any, limit: float) -> Any:
        return self._random.uniform(-limit, limit, space.shape).astype(np.float32)

    def reset(self, **_: Any) -> Any:
        return super().reset(), {}

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        rewards, ended = np.zeros(self._rows), np.zeros(self._rows[0], bool)
        info = self._info(rewards) | {"outcome": np.full(len(ended), "flying")}
        return self.reset()[0], rewards.mean(axis=1), ended, ended, info


def _what_changes(wrapper: Any, link: str) -> str | None:
    """Run a copy of the wrapper over a probe, so that neither it nor the flights under it move on."""
    inner = getattr(wrapper, link)
    probe, twin = _Probe(inner, (inner.num_envs,) if link == "venv" else ()), object.__new__(type(wrapper))
    if isinstance(wrapper, VectorWrapper):
        probe = _VectorProbe(inner, (inner.num_envs, len(inner.unwrapped.briefings[0].agents)))
    for name, value in vars(wrapper).items():
        try:
            vars(twin)[name] = copy.deepcopy(value, {id(inner): probe, id(wrapper): twin})
        except Exception:  # such as an open file
            vars(twin)[name] = value
    twin.reset()
    for _ in range(PROBE_STEPS):
        action, probe.received = probe.draw(wrapper.action_space, 1), []
        seen = twin.step(action.copy())[0]
        if np.shape(probe.received) != (1, *action.shape) or not np.allclose(probe.received, action, atol=1e-6):
            return "actions"
        if np.shape(seen) != probe.shown.shape or not np.allclose(seen, probe.shown, atol=1e-6):
            return "observations"
    return None
