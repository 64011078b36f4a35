"""The five networks of `neural`, and how they are connected. Their names are those in the weights file.

- `neighbour` maps each message to an embedding. A drone takes the weighted mean over its messages.
- `threat` maps each encounter to an embedding. A drone takes the sum over its encounters.
- `pace` chooses the acceleration of the reference point.
- `pilot` chooses the drone's acceleration and thrust.
- `planner` predicts where the drone will be, for the plan that it broadcasts.

Because the embeddings are pooled, one set of weights suits any number of neighbours and obstacles.
`training/neural/networks.py` connects the same networks in torch.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel
from ffmpcc_env.envs.flat import Floats

from ..network import Mlp
from .encounters import Encounters
from .features import Neighbours
from .inputs import ENCOUNTER_COLUMNS, ENCOUNTER_SCALES, NEIGHBOUR_SCALES, OWN_COLUMNS, OWN_SCALES, normalise

# The columns of the own inputs that each network reads. `pace` reads the errors too, and `planner` reads them all.
ERROR_COLUMNS = slice(OWN_COLUMNS["velocity_error"].stop)
PILOT_COLUMNS = slice(OWN_COLUMNS["speed_excess"].start)
PACE_COLUMNS = slice(OWN_COLUMNS["tau_speed"].start, None)

# The sizes of the parts of a drone's pooled embedding, in order.
MESSAGE_EMBEDDING = 10  # the outputs of `neighbour`
MESSAGE_SKIPS = 2  # the first inputs of `neighbour`, the lead and its rate, which bypass the network
ENCOUNTER_SCALARS = 8  # the first outputs of `threat`
ENCOUNTER_VECTORS = 3  # the other outputs of `threat`. Each multiplies the encounter's normal, and so fills 3 columns.
POOLED_SIZE = MESSAGE_EMBEDDING + MESSAGE_SKIPS + ENCOUNTER_SCALARS + 3 * ENCOUNTER_VECTORS

PACE_OUTPUTS = 6  # the acceleration of τ, and five hidden features for `pilot` and `planner`
PILOT_OUTPUTS = 4  # the acceleration in the path frame, and a correction of the thrust
PLAN_KNOTS = (0.1, 0.24, 0.5, 1.0)  # s ahead: the times for which `planner` has outputs
KNOT_OUTPUTS = 4  # for each knot: the mean acceleration of τ until then, and the position error then

SIZES = {
    "neighbour": (len(NEIGHBOUR_SCALES), MESSAGE_EMBEDDING),
    "threat": (len(ENCOUNTER_SCALES), ENCOUNTER_SCALARS + ENCOUNTER_VECTORS),
    "pace": (len(OWN_SCALES[ERROR_COLUMNS]) + len(OWN_SCALES[PACE_COLUMNS]) + POOLED_SIZE, PACE_OUTPUTS),
    "pilot": (len(OWN_SCALES[PILOT_COLUMNS]) + POOLED_SIZE + PACE_OUTPUTS, PILOT_OUTPUTS),
    "planner": (len(OWN_SCALES) + POOLED_SIZE + PACE_OUTPUTS + PILOT_OUTPUTS, KNOT_OUTPUTS * len(PLAN_KNOTS)),
}

_NORMAL = ENCOUNTER_COLUMNS["normal"].start
_POOLED_SCALES, _PACE_SCALES = np.ones(POOLED_SIZE), np.ones(PACE_OUTPUTS)  # these are squashed, but not scaled


class NetworkInputs(NamedTuple):
    """Everything that the networks read in one step, in SI units."""

    own: Array  # `OwnInputs`, as (rows, columns)
    neighbours: Neighbours
    encounters: Encounters


class NetworkOutputs(NamedTuple):
    """The (rows, outputs) results of the last three networks. `commands` gives them their units."""

    pace: Floats
    pilot: Floats
    planner: Floats


@kernel
def _pool_messages(pooled: Floats, embeddings: Floats, inputs: Floats, receivers: Indices, weights: Array) -> None:
    """Add each message's embedding and first inputs, times its weight, to its receiver's row of `pooled`."""
    for entry in range(len(receivers)):
        for column in range(MESSAGE_EMBEDDING + MESSAGE_SKIPS):
            is_embedding = column < MESSAGE_EMBEDDING
            value = embeddings[entry, column] if is_embedding else inputs[entry, column - MESSAGE_EMBEDDING]
            pooled[receivers[entry], column] += weights[entry] * value


@kernel
def _pool_encounters(pooled: Floats, embeddings: Floats, inputs: Array, drones: Indices) -> None:
    """Add each encounter's embedding to its drone's row of `pooled`, after the columns of the messages."""
    for entry in range(len(drones)):
        sums = pooled[drones[entry], MESSAGE_EMBEDDING + MESSAGE_SKIPS :]
        for column in range(ENCOUNTER_SCALARS):
            sums[column] += embeddings[entry, column]
        for k in range(ENCOUNTER_VECTORS):
            magnitude = embeddings[entry, ENCOUNTER_SCALARS + k]
            for axis in range(3):
                sums[ENCOUNTER_SCALARS + 3 * k + axis] += magnitude * inputs[entry, _NORMAL + axis]


def run_networks(networks: Mapping[str, Mlp], inputs: NetworkInputs) -> NetworkOutputs:
    """Run the five networks for all the drones of a step."""
    own, neighbours, encounters = normalise(inputs.own, OWN_SCALES), inputs.neighbours, inputs.encounters
    pooled = np.zeros((len(own), POOLED_SIZE), np.float32)
    messages = normalise(neighbours.inputs, NEIGHBOUR_SCALES)
    _pool_messages(pooled, networks["neighbour"](messages), messages, neighbours.receivers, neighbours.weights)
    embeddings = networks["threat"](normalise(encounters.inputs, ENCOUNTER_SCALES))
    _pool_encounters(pooled, embeddings, encounters.inputs, encounters.drones)
    pooled = normalise(pooled, _POOLED_SCALES)

    pace = networks["pace"](np.concatenate([own[:, ERROR_COLUMNS], own[:, PACE_COLUMNS], pooled], axis=1))
    pace = normalise(pace, _PACE_SCALES)
    pilot = networks["pilot"](np.concatenate([own[:, PILOT_COLUMNS], pooled, pace], axis=1))
    planner = networks["planner"](np.concatenate([own, pooled, pace, pilot], axis=1))
    return NetworkOutputs(pace, pilot, planner)
