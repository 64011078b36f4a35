"""The five perceptrons, and how they are joined.

Each message goes through `neighbour` and each threat through `threat`, and the results are pooled, so one set of
weights suits any number of either. `pace` then speeds up or slows down the point that the drone follows, `pilot` gives
the acceleration, and `planner` says where the drone is going to be.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel
from ffmpcc_env.envs.flat import Floats

from ..network import Mlp
from .encounters import Threats
from .features import Neighbours
from .inputs import NEIGHBOUR_SCALES, OWN_INPUTS, OWN_SCALES, THREAT_INPUTS, THREAT_SCALES, columns, scaled

OWN = columns(OWN_INPUTS)
ERRORS, FOR_PILOT, FOR_PACE = slice(OWN["slip"].stop), slice(OWN["use"].start), slice(OWN["speed"].start, None)
NORMAL = columns(THREAT_INPUTS)["normal"].start

HEARD, LEADS = 10, 2  # `neighbour`'s outputs, and the first inputs, which are pooled with them as they are
FEARS, PUSHES = 8, 3  # `threat`'s outputs: plain ones, and those that are pooled as vectors along the normal
POOLED = HEARD + LEADS + FEARS + 3 * PUSHES
PACE_OUTPUTS, PILOT_OUTPUTS = 6, 4  # `pace`'s first is the acceleration of τ, and the others are for `pilot` to read
KNOTS = (0.1, 0.24, 0.5, 1.0)  # seconds ahead, for each of which `planner` has four outputs

AS_POOLED, AS_PACE = np.ones(POOLED), np.ones(PACE_OUTPUTS)  # these are bounded as inputs are, at their own scale

_OWN_SIZE = len(OWN_SCALES)
SIZES = {
    "neighbour": (len(NEIGHBOUR_SCALES), HEARD),
    "threat": (len(THREAT_SCALES), FEARS + PUSHES),
    "pace": (ERRORS.stop + _OWN_SIZE - FOR_PACE.start + POOLED, PACE_OUTPUTS),
    "pilot": (FOR_PILOT.stop + POOLED + PACE_OUTPUTS, PILOT_OUTPUTS),
    "planner": (_OWN_SIZE + POOLED + PACE_OUTPUTS + PILOT_OUTPUTS, 4 * len(KNOTS)),
}


class Senses(NamedTuple):
    """All that the networks read in one step, in SI units."""

    own: Array
    neighbours: Neighbours
    threats: Threats


class Outputs(NamedTuple):
    pace: Floats
    pilot: Floats
    planner: Floats


@kernel
def _pool_messages(pooled: Floats, outputs: Floats, inputs: Floats, owners: Indices, shares: Array) -> None:
    for entry in range(len(owners)):
        for column in range(HEARD + LEADS):
            value = outputs[entry, column] if column < HEARD else inputs[entry, column - HEARD]
            pooled[owners[entry], column] += shares[entry] * value


@kernel
def _pool_threats(pooled: Floats, outputs: Floats, inputs: Array, owners: Indices) -> None:
    for entry in range(len(owners)):
        sums = pooled[owners[entry], HEARD + LEADS :]
        for column in range(FEARS):
            sums[column] += outputs[entry, column]
        for push in range(PUSHES):
            for axis in range(3):
                sums[FEARS + 3 * push + axis] += outputs[entry, FEARS + push] * inputs[entry, NORMAL + axis]


def run_networks(parts: Mapping[str, Mlp], senses: Senses) -> Outputs:
    (_, messages, threats), own = senses, scaled(senses.own, OWN_SCALES)
    pooled, heard = np.zeros((len(own), POOLED), np.float32), scaled(messages.inputs, NEIGHBOUR_SCALES)
    _pool_messages(pooled, parts["neighbour"](heard), heard, messages.owners, messages.shares)
    feared = parts["threat"](scaled(threats.inputs, THREAT_SCALES))
    _pool_threats(pooled, feared, threats.inputs, threats.owners)
    pooled = scaled(pooled, AS_POOLED)
    pace = scaled(parts["pace"](np.concatenate([own[:, ERRORS], own[:, FOR_PACE], pooled], axis=1)), AS_PACE)
    pilot = parts["pilot"](np.concatenate([own[:, FOR_PILOT], pooled, pace], axis=1))
    return Outputs(pace, pilot, parts["planner"](np.concatenate([own, pooled, pace, pilot], axis=1)))
