"""The optimiser SOAP (Vyas et al., 2024): Adam in the eigenvectors of each layer's gradient covariances.

A policy's inputs are strongly correlated, so its loss is badly conditioned along directions that mix many weights. Adam
scales each weight by itself, and cannot follow these. The layers are small, so finding the eigenvectors takes only tens
of milliseconds.
"""

from typing import Any

import torch
from torch import Tensor

EPSILON = 1e-10  # added to the root mean square of a gradient before dividing by it
FIRST_STEPS = 5  # the eigenvectors are found anew after each of these, whatever the period


def _eigenvectors(covariance: Tensor) -> Tensor:
    """Return the eigenvectors as columns. Directions that no gradient has taken yet get arbitrary ones."""
    vectors: Tensor = torch.linalg.eigh(covariance.double())[1]
    return vectors.float()


class Soap(torch.optim.Optimizer):
    """SOAP for the linear layers of a float32 module that have a bias, and Adam for its other parameters.

    A layer's bias is treated as one more column of its weights. The state holds Adam's own entries too, so either
    optimiser can continue from the other's checkpoint.

    Args:
        module: the networks to train.
        rate: the learning rate.
        betas: the decay in each step of the gradient's mean, and of its variances and covariances.
        period: the number of steps after which the eigenvectors are found anew.
    """

    def __init__(self, module: torch.nn.Module, rate: float, betas: tuple[float, float], period: int = 1) -> None:
        super().__init__(module.parameters(), {"lr": rate, "betas": betas})
        self._period = period
        self._layers = [
            (each.weight, each.bias)
            for each in module.modules()
            if isinstance(each, torch.nn.Linear) and each.bias is not None
        ]
        in_layers = {id(each) for layer in self._layers for each in layer}
        self._others = [each for each in module.parameters() if id(each) not in in_layers]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update every parameter that has a gradient."""
        if closure is not None:
            raise ValueError("this optimiser takes no closure. Compute the gradients first.")
        for weight, bias in self._layers:
            if weight.grad is not None and bias.grad is not None:
                self._step_layer(weight, bias, torch.column_stack([weight.grad, bias.grad]))
        for each in self._others:
            if each.grad is not None:
                state = self._update_moments(each)
                each.sub_(self._adam_change(state["exp_avg"], state["exp_avg_sq"], int(state["step"])))

    def _step_layer(self, weight: Tensor, bias: Tensor, gradient: Tensor) -> None:
        state, of_bias, fraction = self._moments(weight), self._moments(bias), 1 - self.param_groups[0]["betas"][1]
        if "variance" not in state:  # start so that this step is Adam's
            state["variance"] = torch.column_stack([state["exp_avg_sq"], of_bias["exp_avg_sq"]])
            for side, size in zip(("left", "right"), gradient.shape, strict=True):
                state[side], state[f"{side}_covariance"] = torch.eye(size), torch.zeros(size, size)

        # Adam's step, in the eigenvectors of the earlier gradients.
        mean = torch.column_stack([self._update_moments(each)["exp_avg"] for each in (weight, bias)])
        left, right, count = state["left"], state["right"], int(state["step"])
        variance = state["variance"].lerp_((left.T @ gradient @ right).square(), fraction)
        change = left @ self._adam_change(left.T @ mean @ right, variance, count) @ right.T
        weight.sub_(change[:, :-1])
        bias.sub_(change[:, -1])

        state["left_covariance"].lerp_(gradient @ gradient.T, fraction)
        state["right_covariance"].lerp_(gradient.T @ gradient, fraction)
        if count <= FIRST_STEPS or count % self._period == 0:
            state["left"], state["right"] = (_eigenvectors(state[f"{side}_covariance"]) for side in ("left", "right"))
            # These are the variances in the new eigenvectors, if the gradients in the old ones are uncorrelated.
            state["variance"] = (state["left"].T @ left).square() @ variance @ (right.T @ state["right"]).square()

    def _moments(self, parameter: Tensor) -> dict[str, Tensor]:
        """Return a parameter's state. It begins with Adam's entries, all zero."""
        state: dict[str, Tensor] = self.state[parameter]
        if not state:
            zeros = torch.zeros_like(parameter)
            state.update(step=torch.zeros(()), exp_avg=zeros, exp_avg_sq=zeros.clone())
        return state

    def _update_moments(self, parameter: Any) -> dict[str, Tensor]:
        """Add a parameter's gradient to Adam's moving averages, and return its state."""
        state, (mean_decay, decay) = self._moments(parameter), self.param_groups[0]["betas"]
        state["step"] += 1
        state["exp_avg"].lerp_(parameter.grad, 1 - mean_decay)
        state["exp_avg_sq"].lerp_(parameter.grad.square(), 1 - decay)
        return state

    def _adam_change(self, mean: Tensor, variance: Tensor, count: int) -> Tensor:
        """Return what Adam subtracts from a parameter, given its moving averages after `count` steps."""
        rate, (mean_decay, decay) = self.param_groups[0]["lr"], self.param_groups[0]["betas"]
        deviation = (variance / (1 - decay**count)).sqrt_().add_(EPSILON)
        change: Tensor = mean / deviation * (rate / (1 - mean_decay**count))
        return change
