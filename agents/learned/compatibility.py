"""Giving a network the parts of a flat observation that it was trained on. Its number of inputs says which."""

import math
import warnings
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.envs.flat import NEIGHBOUR_SIZE, OBSTACLES_SIZE, OWN_SIZE, Floats


def size_without_obstacles(entries: int) -> int:
    """How many of a flat observation's entries come before the obstacles. Theirs are no multiple of a neighbour's."""
    rest = entries - OBSTACLES_SIZE
    return rest if rest >= OWN_SIZE and not (rest - OWN_SIZE) % NEIGHBOUR_SIZE else entries


def select_inputs(flat: Floats, inputs: int, what: str = "network", more: int = 0) -> Floats:
    """A network may do without the neighbours' entries, or the obstacles'. Where there are no obstacles it sees none.

    `more` of its inputs follow the flat observation: the control of a policy underneath, which may see what it cannot.
    """
    if inputs - more == flat.shape[1]:
        return flat
    taken, given = size_without_obstacles(inputs - more), size_without_obstacles(flat.shape[1])
    if taken not in (OWN_SIZE, given):
        raise InputError(
            f"the {what} takes {inputs} observations, and this team gives {inputs - taken + given}. "
            "Fly it with as many neighbours as it was trained with."
        )
    if taken < inputs - more:
        obstacles = flat[:, given:] if given < flat.shape[1] else np.zeros((len(flat), OBSTACLES_SIZE), np.float32)
        return np.concatenate([flat[:, :taken], obstacles], axis=1)
    if not more and flat[:, given:].any():
        warnings.warn(f"the {what} was trained without obstacles, so it flies blind among these.", stacklevel=2)
    return flat[:, :taken]


# A trained policy has learned the response of one control rate.


def warn_if_rate_differs(policy: Any, period: float) -> None:
    """Warn if a network, or the tuner of an MPC policy, is to fly with another period (s) than in its training."""
    tuner = getattr(getattr(policy, "options", None), "tuner", None)
    trained = getattr(policy, "training_rate", None) or getattr(tuner, "training_rate", None)
    if trained and not math.isclose(trained * period, 1):
        warnings.warn(
            f"the policy was trained at {trained:g} Hz, and is flown at {1 / period:g} Hz. Fly it with "
            f"control_rate={trained:g}. (from_flat takes the rate of a training as control_rate.)",
            stacklevel=1,  # several callers may notice, and Python shows it once
        )
