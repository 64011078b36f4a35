"""The slips that are easy to make in a first `env.step` loop, each answered with its fix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ffmpcc_env import Briefing, InputError


def as_briefings(given: Any) -> list[Briefing]:
    """The briefing of each world, from that of one or from those of many."""
    briefings = list(given) if isinstance(given, Sequence) else [given]
    if not briefings or not all(isinstance(each, Briefing) for each in briefings):
        raise InputError(
            f"reset takes env.briefing, or env.briefings of a vector environment, but got a {type(given).__name__}."
        )
    if len({(each.control, each.control_period, each.course.drones) for each in briefings}) > 1:
        raise InputError(
            "the worlds of one policy need the same control, rate and number of drones. Make one for each."
        )
    return briefings


def check_batch(observed: tuple[int, ...], briefed: tuple[int, int]) -> None:
    if observed != briefed:
        raise InputError(
            f"the observations are for (worlds, drones) = {observed}, but the policy was briefed for {briefed}. "
            "Call policy.reset(env.briefings)."
        )


def check_observations(observations: Any) -> None:
    """Raise for what is neither observations by agent nor a vector environment's arrays."""
    if isinstance(observations, tuple):
        raise InputError("act takes the observations alone. Unpack them first: observations, infos = env.reset().")
    if isinstance(observations, Mapping) and "state" in observations and np.ndim(observations["state"]) == 1:
        raise InputError('act takes observations by agent. For one drone, give {"drone_0": observation}.')
