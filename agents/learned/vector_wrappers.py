"""Gymnasium's vector wrappers, for a caller that takes the drones one by one and resets worlds as they end."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics

from ffmpcc_env import InputError
from ffmpcc_env.internal import Mask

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
