"""The policy's networks in torch, joined as in flight."""

import torch
from torch import Tensor

from ...learned.network import Mlp
from ...learned.neural import networks as layout
from ...learned.neural.inputs import BOUND, NEIGHBOUR_SCALES, OWN_SCALES, THREAT_SCALES
from ..learner import make_torch_mlp, to_numpy_mlp
from .rollout import Step

HIDDEN = {"neighbour": (24,), "threat": (32, 24), "pace": (64, 48), "pilot": (128, 96), "planner": (48,)}
OWN, NEIGHBOUR, THREAT = (
    torch.tensor(each, dtype=torch.float32) for each in (OWN_SCALES, NEIGHBOUR_SCALES, THREAT_SCALES)
)


def _bounded(values: Tensor) -> Tensor:
    return values * torch.addcmul(torch.ones(()), values, values, value=1 / BOUND**2).rsqrt()


class Networks(torch.nn.Module):
    """Untrained, they ask for no acceleration, and the drone hovers."""

    def __init__(self) -> None:
        super().__init__()
        self.parts = torch.nn.ModuleDict(
            {name: make_torch_mlp([inputs, *HIDDEN[name], outputs]) for name, (inputs, outputs) in layout.SIZES.items()}
        )
        for name, part in self.parts.items():
            *hidden, last = (layer for layer in part.modules() if isinstance(layer, torch.nn.Linear))
            for layer in hidden:
                torch.nn.init.orthogonal_(layer.weight, 1.2)
                torch.nn.init.zeros_(layer.bias)
            torch.nn.init.orthogonal_(last.weight, 0.3 if name in ("neighbour", "threat") else 0.01)
            torch.nn.init.zeros_(last.bias)

    def forward(self, step: Step, own: Tensor, messages: Tensor, threats: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs of `pace` and `pilot`, and the inputs of `planner`."""
        own, heard = _bounded(own * OWN), _bounded(messages * NEIGHBOUR)
        heard = torch.cat([self.parts["neighbour"](heard), heard[:, : layout.LEADS]], 1) * step.shares[:, None]
        fears, pushes = self.parts["threat"](_bounded(threats * THREAT)).split([layout.FEARS, layout.PUSHES], 1)
        normals = step.threats[:, None, layout.NORMAL : layout.NORMAL + 3]
        feared = torch.cat([fears, (pushes[..., None] * normals).flatten(1)], 1)
        sums = [
            torch.zeros(len(own), values.shape[1]).index_add(0, owners, values)
            for values, owners in ((heard, step.receivers), (feared, step.threatened))
        ]
        pooled = _bounded(torch.cat(sums, 1))
        pace = _bounded(self.parts["pace"](torch.cat([own[:, layout.ERRORS], own[:, layout.FOR_PACE], pooled], 1)))
        pilot = self.parts["pilot"](torch.cat([own[:, layout.FOR_PILOT], pooled, pace], 1))
        with torch.no_grad():
            return pace, pilot, torch.cat([own, pooled, pace, pilot], 1)

    def arrays(self) -> dict[str, Mlp]:
        return {name: to_numpy_mlp(part) for name, part in self.parts.items()}
