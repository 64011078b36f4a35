"""The gain hook: gains that a tuner sets in flight, within bounds and on a logarithmic scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import Records
from ffmpcc_env.envs.flat import FLAT_LIMIT, LOOK_AHEAD, OWN_PARTS, Floats
from ffmpcc_env.files.errors import unknown_name

from ..estimation.motion_filter import DISTURBANCE, THRUST_FACTOR, MotionFilter

GAIN_RANGE = 10.0  # a tuner can multiply or divide each gain by this much
FEATURES = 28
TAKE_OFF = 0.5  # seconds


def scaled(base: Array, actions: Array) -> Array:
    """Gains from actions in [-1, 1], where 0 leaves a gain as it is."""
    return np.asarray(base * GAIN_RANGE ** np.clip(actions, -1, 1, dtype=float))


def bounded(base: Mapping[str, float], wanted: Any, agent: str) -> Array:
    """The gains that a tuner's answer stands for. It need name only those that it changes."""
    if not isinstance(wanted, Mapping):
        raise InputError(
            f"{agent}: a tuner returns gains by name, such as {{'formation': 100}}, not {repr(wanted)[:60]}."
        )
    gains = dict(base)
    for name, value in wanted.items():
        if name not in base:
            raise InputError(f"{agent}: the tuner returned an {unknown_name('gain', name, base)}")
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or np.isnan(value):
            raise InputError(f"{agent}: the tuner set the gain '{name}' to {value!r}, which is not a number.")
        gains[name] = min(max(float(value), base[name] / GAIN_RANGE), base[name] * GAIN_RANGE)
    return np.array(list(gains.values()))


def tuner_features(flat: Floats, time: Array, filters: Records[MotionFilter]) -> Floats:
    """What a learned tuner sees: a flat observation reduced to sizes and angles, which no rotation changes, and what
    the drone's own estimator has made of the wind and of its thrust."""
    part = {name: flat[..., place] for name, place in OWN_PARTS.items()}
    chords = part["look_ahead"].reshape(*flat.shape[:-1], len(LOOK_AHEAD), 3)
    ahead = chords[..., 0, :]

    def size(vectors: Floats) -> Any:
        return np.linalg.norm(vectors, axis=-1, keepdims=True)

    def along(vectors: Floats, direction: Floats) -> Any:
        return (vectors * direction).sum(axis=-1, keepdims=True)

    flying = time[:, None] > 0  # at take-off the estimate is still the last flight's
    features = [
        size(part["velocity"]) - 1.5,
        4 * np.sqrt(size(part["lane_error"])) - 1,
        4 * np.sqrt(size(part["team_error"])) - 1,
        np.tanh(10 * along(part["team_error"], ahead)),
        along(part["team_slip"], ahead),
        size(part["team_slip"]) - 1,
        5 * part["team_age"] - 0.5,
        2 * size(part["rates"]) - 1,
        2 * ahead[..., 2:] - 0.5,  # how much of the thrust points along the lane
        2 * part["up"][..., 2:] - 1,
        2 * along(part["up"], chords[..., 3, :]),
        2 * size(chords[..., 1:, :] - ahead[..., None, :])[..., 0] - 0.5,
        np.tanh(4 * part["stretch"]),
        2 - 2 * part["remaining"],
        part["thrust_limit"],
        2 * part["control"].mean(axis=-1, keepdims=True),
        2 * np.exp(-time[:, None] / TAKE_OFF),
        2 * np.tanh(np.where(flying, size(filters["mean"][:, DISTURBANCE : DISTURBANCE + 3]), 0)) - 0.8,
        np.where(flying, 10 * (filters["mean"][:, THRUST_FACTOR, None] - 1), 0),
    ]
    return np.asarray(np.concatenate(features, axis=-1, dtype=np.float32).clip(-FLAT_LIMIT, FLAT_LIMIT))
