"""The first derivative of an MPC step, for each of PyTorch's ways to differentiate. A second derivative is refused.

The solver gives vector-Jacobian products. Forward mode, double backward and `vmap` are all built from those.
`values` are the (rows, stages + 1, numbers) inputs, and `steps` the rows that a replay solves, or None in a call.
"""

# mypy: disable-error-code="no-untyped-call"

import sys
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.core.schema import PLAN_POINTS

from ...mpc.gradients.step import DifferentiableStep, Outcome

CONTROLS = 4
OUTPUTS = CONTROLS + 3 * PLAN_POINTS  # of each row: the control, then the plan

NO_SECOND_DERIVATIVE = (
    "the MPC layer has no second derivative by its inputs. Take finite differences of its gradient, or build a "
    "Gauss-Newton approximation from its Jacobian."
)
NO_DERIVATIVE_BY_STEPS = "the MPC layer has no derivative by the stored steps. Give steps.detach()."

# From the values, the steps, whether a gradient is expected, and whether `vmap` has added rows.
Solve = Callable[[Array, Any, bool, bool], Outcome]


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy())


def warn_of_failures(failed: Mask) -> None:
    if failed.any():
        message = f"{failed.sum()} of {len(failed)} MPC problems failed, and their gradient is zero."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


class _Problems:
    """One batch of problems. It keeps the solver's memory until `release`, and solves again if that is needed later."""

    def __init__(self, step: DifferentiableStep, solve: Solve, with_gradient: bool, mapped: bool = False) -> None:
        self._step, self._solve, self._with_gradient, self._mapped = step, solve, with_gradient, mapped
        self._steps: Any = None
        self.release()

    def release(self) -> None:
        self._pull_back: Any = None

    def mapped(self, with_gradient: bool) -> "_Problems":
        """Return the problems of all of `vmap`'s samples together."""
        return _Problems(self._step, self._solve, with_gradient, mapped=True)

    def solve(self, values: Array, steps: Array | None) -> Array:
        outcome = self._solve(values, steps, self._with_gradient, self._mapped)
        self._steps, self._pull_back = outcome.steps if steps is None else None, outcome.pull_back
        return np.concatenate([outcome.controls, outcome.plans.reshape(len(values), -1)], axis=1)

    def multiply(self, vectors: Array, values: Array, steps: Array | None, transposed: bool) -> Array:
        """Return the Jacobian's product with each of (vectors, rows, numbers), or that of its transpose."""
        if not np.isfinite(vectors).all():
            what = "loss's gradient by the layer's controls or plans" if transposed else "tangent of the layer's inputs"
            raise InputError(f"the {what} is not finite.")
        pull_back = (
            self._pull_back or self._step.replay(self._steps if steps is None else steps, values, True).pull_back
        )
        rows = len(values)
        failed = np.zeros(rows, bool)

        def sweep(seed: Array) -> Array:
            assert pull_back
            parts = seed[:, :CONTROLS], seed[:, CONTROLS:].reshape(rows, -1, 3)
            gradient = pull_back(*(np.ascontiguousarray(part) if part.any() else None for part in parts))
            failed[gradient.failed] = True
            return gradient.values.reshape(rows, -1)

        if transposed:
            products = np.stack([sweep(seed) for seed in vectors])
        else:  # the rows are independent, so one sweep gives the gradient of one output in all of them
            gradients = (sweep(np.tile(unit, (rows, 1))) for unit in np.eye(OUTPUTS))
            products = np.stack([np.einsum("vrn,rn->vr", vectors, each) for each in gradients], axis=-1)
        warn_of_failures(failed)
        return products


class _NoDerivative(torch.autograd.Function):
    """A copy of a tensor, which raises if a derivative is asked for through it. A detached tensor would give zeros."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, message: str) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.message = inputs[1]

    @staticmethod
    def backward(context: Any, *gradients: Any) -> Any:
        raise NotImplementedError(context.message)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        raise NotImplementedError(context.message)


def _as_rows(tensor: Tensor, axis: int | None, samples: int, at: int = 0) -> Tensor:
    """Merge `vmap`'s axis into the axis `at`. A tensor without one is repeated for each sample."""
    if axis is None:
        tensor, axis = tensor.expand(samples, *tensor.shape), 0
    return tensor.movedim(axis, at).flatten(at, at + 1)


class _JacobianProduct(torch.autograd.Function):
    """`_Problems.multiply`. It is linear in the vectors, so its derivatives by them are products again."""

    @staticmethod
    def forward(vectors: Tensor, values: Tensor, steps: Tensor | None, problems: _Problems, transposed: bool) -> Tensor:
        stored = None if steps is None else _array(steps)
        return torch.from_numpy(problems.multiply(_array(vectors), _array(values), stored, transposed))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, values, steps, context.problems, context.transposed = inputs
        context.save_for_backward(values, steps)
        context.save_for_forward(values, steps)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        values, steps = context.saved_tensors
        return _product(gradient, values, steps, context.problems, not context.transposed), None, None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *others: Any) -> Tensor:
        values, steps = context.saved_tensors
        return _product(tangent, values, steps, context.problems, context.transposed)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        (vectors, values, steps, problems, transposed), samples = inputs, info.batch_size
        axis = int(axes[1] is not None or axes[2] is not None)  # more rows, or else more vectors for the same rows
        if axis:
            values, steps = _as_rows(values, axes[1], samples), _as_rows(steps, axes[2], samples)
            problems = problems.mapped(True)
        products = _product(_as_rows(vectors, axes[0], samples, axis), values, steps, problems, transposed)
        return products.unflatten(axis, (samples, -1)), axis


def _product(vectors: Tensor, values: Tensor, steps: Tensor | None, problems: _Problems, transposed: bool) -> Tensor:
    values = _NoDerivative.apply(values, NO_SECOND_DERIVATIVE)
    if not torch._C._functorch.is_legacy_batchedtensor(vectors):
        products: Tensor = _JacobianProduct.apply(vectors, values, steps, problems, transposed)
        return products
    # `vectorize=True` and `is_grads_batched=True` use an older `vmap`, which takes only torch's own operations.
    units = torch.eye(OUTPUTS, dtype=torch.float64)[:, None].expand(-1, len(values), -1)
    jacobian: Tensor = _JacobianProduct.apply(units, values, steps, problems, True).transpose(0, 1)
    return torch.stack([(each.unsqueeze(1) @ (jacobian if transposed else jacobian.mT)).squeeze(1) for each in vectors])


class _Step(torch.autograd.Function):
    """From the values to the (rows, OUTPUTS) solutions. `token` is only there to be saved."""

    @staticmethod
    def forward(values: Tensor, steps: Tensor | None, token: Tensor, problems: _Problems) -> Tensor:
        return torch.from_numpy(problems.solve(_array(values), None if steps is None else _array(steps)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, steps, token, context.problems = inputs
        context.save_for_backward(values, steps, token)
        context.save_for_forward(values, steps, token)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        values, steps, _ = context.saved_tensors
        product = _product(gradient.unsqueeze(0), values, steps, context.problems, True)
        return product.reshape(values.shape), None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *others: Any) -> Tensor:
        values, steps, _ = context.saved_tensors
        return _product(tangent.reshape(1, len(values), -1), values, steps, context.problems, False).squeeze(0)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        (values, steps, _, problems), samples = inputs, info.batch_size
        if steps is None:
            raise InputError(
                "a call steps the policy once, so vmap cannot give it several inputs. Call the layer, and then map "
                "layer.replay over layer.last_step."
            )
        values, steps = _as_rows(values, axes[0], samples), _as_rows(steps, axes[1], samples)
        return _solved(values, steps, problems.mapped(values.requires_grad)).unflatten(0, (samples, -1)), 0


def _solved(values: Tensor, steps: Tensor | None, problems: _Problems) -> Tensor:
    # The solver's memory goes when torch frees the saved tensors: after `backward`, unless the graph is retained.
    token = np.zeros(1)
    weakref.finalize(token, problems.release)
    outputs: Tensor = _Step.apply(values, steps, torch.from_numpy(token), problems)
    return outputs


def _is_tracing() -> bool:
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    proxy_mode = getattr(proxies, "get_proxy_mode", lambda: None)()
    return proxy_mode is not None or torch.jit.is_tracing()  # type: ignore[attr-defined]


def solve_in_graph(
    step: DifferentiableStep, solve: Solve, values: Tensor, steps: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Call `solve` once, and return its (rows, 4) controls and (rows, numbers) plans as functions of the values."""
    if _is_tracing():
        raise NotImplementedError(
            "the MPC layer cannot be traced, because a trace would keep its results as constants. In place of "
            "torch.func.linearize, use torch.func.jvp or jacfwd."
        )
    if steps is not None:
        steps = _NoDerivative.apply(steps, NO_DERIVATIVE_BY_STEPS)
    outputs = _solved(values, steps, _Problems(step, solve, values.requires_grad))
    return outputs[:, :CONTROLS].clone(), outputs[:, CONTROLS:].clone()
