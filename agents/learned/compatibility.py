"""Handling differences between a policy's training and its flight: the size of the observation, and the control rate.

An observation of `flat=True` has three parts: the drone's own entries, the entries of each neighbour, and, among
obstacles, the obstacles' entries. One of `flat="path"` has a fixed number of entries, and then the obstacles'. No two
of these layouts have the same size, so a network's number of inputs shows which of them it was trained on.
"""

import math
import warnings
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.envs.flat import NEIGHBOUR_SIZE, OBSTACLES_SIZE, OWN_SIZE, Floats
from ffmpcc_env.envs.messages import append_messages, message_entries
from ffmpcc_env.envs.path_view import PATH_SIZE

from ..policy.flat_batch import FlatBatch

PATH_SIZES = (PATH_SIZE, PATH_SIZE + OBSTACLES_SIZE)  # without and with obstacles


def size_without_obstacles(size: int) -> int:
    """Return how many entries of a flat observation of this size come before the obstacles' entries.

    The answer is unique, because `OBSTACLES_SIZE` is not a multiple of `NEIGHBOUR_SIZE`.
    """
    rest = size - OBSTACLES_SIZE
    return rest if rest == PATH_SIZE or _is_body_size(rest) else size


def _is_body_size(size: int) -> bool:
    """Return whether `flat=True` has this size for some number of neighbours, without obstacles."""
    return size >= OWN_SIZE and not (size - OWN_SIZE) % NEIGHBOUR_SIZE


def view_of_size(size: int) -> bool | str | None:
    """Return the value of `flat` whose observation can have this size: True or "path", or None if neither can."""
    return "path" if size in PATH_SIZES else _is_body_size(size_without_obstacles(size)) or None


def check_view(inputs: int, path: bool, what: str = "network") -> None:
    """Raise if a network's number of inputs shows that it was trained on the other flat view than the one it gets.

    It gets `flat="path"` if `path`, and otherwise `flat=True`. `what` is the word for the network in the message.
    """
    trained, given = view_of_size(inputs), "path" if path else True
    if trained not in (given, None):
        raise InputError(
            f"the {what} takes {inputs} observations, so it was trained with flat={trained!r}, but it is flown with "
            f"flat={given!r}. Give it the view of its training."
        )


def select_inputs(flat: Floats, inputs: int, what: str = "network", more: int = 0) -> Floats:
    """Return the columns of (rows, n) flat observations that a network with this many inputs was trained on.

    A network may take all the neighbours' entries or none, and may or may not take the obstacles'. One that takes the
    obstacles' entries gets zeros in a scenario without obstacles. One that does not take them causes a warning when
    an obstacle is in sight.

    Args:
        flat: the observations of this flight.
        inputs: the network's number of inputs.
        what: the word for the network in messages.
        more: how many of the inputs the caller appends to the result. A residual network gets the control of its base
            policy there. That policy sees the obstacles, so no warning is given.
    """
    wanted = inputs - more
    if wanted == flat.shape[1]:
        return flat
    taken, given = size_without_obstacles(wanted), size_without_obstacles(flat.shape[1])
    check_view(wanted, given == PATH_SIZE, what)
    if given == PATH_SIZE != taken:
        raise InputError(
            f"the {what} takes {inputs} observations, but flat='path' gives {PATH_SIZE + more}, and {OBSTACLES_SIZE} "
            "more among obstacles."
        )
    if taken not in (OWN_SIZE, given):
        raise InputError(
            f"the {what} takes {inputs} observations, and this team gives {inputs - taken + given}. "
            "Fly it with as many neighbours as it was trained with."
        )
    if taken < wanted:  # it was trained among obstacles
        obstacles = flat[:, given:] if given < flat.shape[1] else np.zeros((len(flat), OBSTACLES_SIZE), np.float32)
        return np.concatenate([flat[:, :taken], obstacles], axis=1)
    if not more and flat[:, given:].any():
        warnings.warn(f"the {what} was trained without obstacles, so it flies blind among these.", stacklevel=2)
    return flat[:, :taken]


def with_messages(flat: FlatBatch, inputs: int | None) -> Floats:
    """Return flat observations that end with the learned messages, for a network with this many inputs, if known.

    In the path view, the obstacles' entries are added or left out as in `select_inputs`. With `flat=True` the number of
    inputs does not show whether the network takes them, so nothing is changed.
    """
    assert flat.messages is not None
    observations, pooled, (_, slots, size) = flat.observations, bool(len(flat.frames)), flat.messages.vectors.shape
    if pooled and inputs and (usual := inputs - message_entries(size, slots, pooled=True)) in PATH_SIZES:
        observations = select_inputs(observations, usual)
    return append_messages(observations, flat.messages, pooled=pooled)


def check_size_with_messages(observations: Floats, inputs: int, what: str = "network") -> Floats:
    """Return the result of `with_messages`, or raise unless it has the size that a network takes."""
    if observations.shape[1] != inputs:
        raise InputError(
            f"the {what} takes {inputs} observations with its messages, and this flight gives {observations.shape[1]}. "
            "With flat=True and a message_size, fly it with as many neighbours as it was trained with, and among "
            "obstacles only if it was trained among them. With flat='path', one network suits any team."
        )
    return observations


def warn_if_rate_differs(policy: Any, period: float) -> None:
    """Warn if a policy is about to fly with another control period (s) than it was trained with.

    The trained rate is the `training_rate` (Hz) of the policy, or of an MPC policy's tuner. A policy that has neither
    causes no warning.
    """
    tuner = getattr(getattr(policy, "options", None), "tuner", None)
    trained = getattr(policy, "training_rate", None) or getattr(tuner, "training_rate", None)
    if trained and not math.isclose(trained * period, 1):
        warnings.warn(
            f"the policy was trained at {trained:g} Hz, and is flown at {1 / period:g} Hz. Fly it with "
            f"control_rate={trained:g}. (from_flat takes the rate of a training as control_rate.)",
            stacklevel=1,  # several callers may check one flight, and Python shows a warning once for each location
        )
