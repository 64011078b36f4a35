"""The networks of `neural` in torch. `learned/neural/networks.py` describes them, and runs them in flight."""

import numpy as np
import torch
from torch import Tensor

from ...learned.network import Mlp
from ...learned.neural import networks as layout
from ...learned.neural.inputs import ENCOUNTER_COLUMNS, ENCOUNTER_SCALES, INPUT_BOUND, NEIGHBOUR_SCALES, OWN_SCALES
from ..learner import make_torch_mlp, to_numpy_mlp

HIDDEN_SIZES = {"neighbour": (24,), "threat": (32, 24), "pace": (64, 48), "pilot": (128, 96), "planner": (48,)}

_OWN_SCALES, _NEIGHBOUR_SCALES, _ENCOUNTER_SCALES = (
    torch.tensor(each, dtype=torch.float32) for each in (OWN_SCALES, NEIGHBOUR_SCALES, ENCOUNTER_SCALES)
)


def _squash(values: Tensor) -> Tensor:
    """Return x / sqrt(1 + (x / INPUT_BOUND)²), as `inputs.normalise` does in flight."""
    return values * torch.addcmul(torch.ones(()), values, values, value=1 / INPUT_BOUND**2).rsqrt()


def _sum_by_drone(values: Tensor, drones: np.ndarray, count: int) -> Tensor:
    """Return a row for each of `count` drones: the sum of the rows of `values` that belong to it."""
    return torch.zeros(count, values.shape[1]).index_add(0, torch.from_numpy(drones), values)


class Networks(torch.nn.Module):
    """The five trainable networks. Their outputs start near zero, so an untrained drone hovers."""

    def __init__(self) -> None:
        super().__init__()
        self.parts = torch.nn.ModuleDict()  # this name is part of the keys in a checkpoint
        for name, (inputs, outputs) in layout.SIZES.items():
            self.parts[name] = make_torch_mlp([inputs, *HIDDEN_SIZES[name], outputs])
        for name, part in self.parts.items():
            *hidden, last = (layer for layer in part.modules() if isinstance(layer, torch.nn.Linear))
            for layer in hidden:
                torch.nn.init.orthogonal_(layer.weight, 1.2)
                torch.nn.init.zeros_(layer.bias)
            torch.nn.init.orthogonal_(last.weight, 0.3 if name in ("neighbour", "threat") else 0.01)
            torch.nn.init.zeros_(last.bias)

    def forward(
        self, inputs: layout.NetworkInputs, own: Tensor, messages: Tensor, encounters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the outputs of `pace` and of `pilot`, and the inputs of `planner` without their gradient.

        `own`, `messages` and `encounters` have the values of the `inputs`, but carry gradients.
        """
        own, messages = _squash(own * _OWN_SCALES), _squash(messages * _NEIGHBOUR_SCALES)
        message_embeddings = torch.cat([self.parts["neighbour"](messages), messages[:, : layout.MESSAGE_SKIPS]], 1)
        message_embeddings = message_embeddings * torch.from_numpy(inputs.neighbours.weights).float()[:, None]

        outputs = self.parts["threat"](_squash(encounters * _ENCOUNTER_SCALES))
        scalars, magnitudes = outputs.split([layout.ENCOUNTER_SCALARS, layout.ENCOUNTER_VECTORS], 1)
        normals = encounters.detach()[:, None, ENCOUNTER_COLUMNS["normal"]]
        encounter_embeddings = torch.cat([scalars, (magnitudes[..., None] * normals).flatten(1)], 1)

        sums = [
            _sum_by_drone(message_embeddings, inputs.neighbours.receivers, len(own)),
            _sum_by_drone(encounter_embeddings, inputs.encounters.drones, len(own)),
        ]
        pooled = _squash(torch.cat(sums, 1))
        pace_inputs = torch.cat([own[:, layout.ERROR_COLUMNS], own[:, layout.PACE_COLUMNS], pooled], 1)
        pace = _squash(self.parts["pace"](pace_inputs))
        pilot = self.parts["pilot"](torch.cat([own[:, layout.PILOT_COLUMNS], pooled, pace], 1))
        with torch.no_grad():
            return pace, pilot, torch.cat([own, pooled, pace, pilot], 1)

    def to_numpy(self) -> dict[str, Mlp]:
        """Return a copy of the networks in the form that flies."""
        return {name: to_numpy_mlp(part) for name, part in self.parts.items()}
