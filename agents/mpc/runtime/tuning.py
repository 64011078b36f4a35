"""The option `tuner`: gains that a user's function or a network sets in flight, within bounds."""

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
FEATURES = 28  # the number of inputs of a learned tuner
TAKE_OFF_TIME = 0.5  # s: the time constant of the feature that marks the take-off


def gains_from_actions(base: Array, actions: Array) -> Array:
    """Return the gains for actions from -1 to 1, on a logarithmic scale.

    An action of 0 leaves the `base` gain as it is.
    """
    return np.asarray(base * GAIN_RANGE ** np.clip(actions, -1, 1, dtype=float))


def bounded_gains(base: Mapping[str, float], requested: Any, agent: str) -> Array:
    """Return all the gains as an array in the order of `base`, with those that a tuner `requested` by name.

    Each is clipped to within a factor of `GAIN_RANGE` of its `base`. `agent` names the drone in error messages.
    """
    if not isinstance(requested, Mapping):
        raise InputError(
            f"{agent}: a tuner returns gains by name, such as {{'formation': 100}}, not {repr(requested)[:60]}."
        )
    gains = dict(base)
    for name, value in requested.items():
        if name not in base:
            raise InputError(f"{agent}: the tuner returned an {unknown_name('gain', name, base)}")
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or np.isnan(value):
            raise InputError(f"{agent}: the tuner set the gain '{name}' to {value!r}, which is not a number.")
        gains[name] = min(max(float(value), base[name] / GAIN_RANGE), base[name] * GAIN_RANGE)
    return np.array(list(gains.values()))


def tuner_features(flat: Floats, time: Array, filters: Records[MotionFilter]) -> Floats:
    """Return the (rows, `FEATURES`) inputs of a learned tuner.

    They are the flat observation reduced to lengths and angles, which no rotation of the course changes, and the
    drone's estimates of the disturbance and of its thrust. Their order and their scales are part of the format of a
    tuner's weights.
    """
    part = {name: flat[..., place] for name, place in OWN_PARTS.items()}
    chords = part["look_ahead"].reshape(*flat.shape[:-1], len(LOOK_AHEAD), 3)
    ahead = chords[..., 0, :]

    def size(vectors: Floats) -> Any:
        return np.linalg.norm(vectors, axis=-1, keepdims=True)

    def along(vectors: Floats, direction: Floats) -> Any:
        return (vectors * direction).sum(axis=-1, keepdims=True)

    flying = time[:, None] > 0  # At take-off, the filters still hold the estimates of the last flight.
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
        2 * np.exp(-time[:, None] / TAKE_OFF_TIME),
        2 * np.tanh(np.where(flying, size(filters["mean"][:, DISTURBANCE : DISTURBANCE + 3]), 0)) - 0.8,
        np.where(flying, 10 * (filters["mean"][:, THRUST_FACTOR, None] - 1), 0),
    ]
    return np.asarray(np.concatenate(features, axis=-1, dtype=np.float32).clip(-FLAT_LIMIT, FLAT_LIMIT))
