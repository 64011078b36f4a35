"""The gain hook: gains that a tuner sets in flight, within bounds and on a logarithmic scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiling import Array
from ffmpcc_env.envs.flat import LIMIT, LOOK_AHEAD, OWN_PARTS, Floats
from ffmpcc_env.errors import unknown

GAIN_RANGE = 10.0  # a tuner can multiply or divide each gain by this much
FEATURES = 25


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
            raise InputError(f"{agent}: the tuner returned an {unknown('gain', name, base)}")
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or np.isnan(value):
            raise InputError(f"{agent}: the tuner set the gain '{name}' to {value!r}, which is not a number.")
        gains[name] = min(max(float(value), base[name] / GAIN_RANGE), base[name] * GAIN_RANGE)
    return np.array(list(gains.values()))


def tuner_features(flat: Floats) -> Floats:
    """What a learned tuner sees: a flat observation reduced to sizes and angles, which no rotation changes."""
    part = {name: flat[..., place] for name, place in OWN_PARTS.items()}
    chords = part["look_ahead"].reshape(*flat.shape[:-1], len(LOOK_AHEAD), 3)
    ahead = chords[..., 0, :]

    def size(vectors: Floats) -> Any:
        return np.linalg.norm(vectors, axis=-1, keepdims=True)

    def along(vectors: Floats, direction: Floats) -> Any:
        return (vectors * direction).sum(axis=-1, keepdims=True)

    features = [
        size(part["velocity"]) - 1,
        np.sqrt(4 * size(part["lane_error"])),
        np.sqrt(4 * size(part["team_error"])),
        5 * along(part["team_error"], ahead),
        5 * along(part["team_slip"], ahead),
        5 * size(part["team_slip"]),
        5 * part["team_age"],
        size(part["rates"]),
        ahead[..., 2:],  # how much of the thrust points along the lane
        part["up"][..., 2:],
        2 * along(part["up"], chords[..., 3, :]),
        2 * size(chords[..., 1:, :] - ahead[..., None, :])[..., 0],
        np.tanh(2 * part["stretch"]),
        1 - part["remaining"],
        part["thrust_limit"],
        part["control"].mean(axis=-1, keepdims=True),
    ]
    return np.asarray(np.concatenate(features, axis=-1, dtype=np.float32).clip(-LIMIT, LIMIT))
