"""The first derivative of an MPC step, for each of PyTorch's ways to differentiate. A second derivative is refused.

The solver provides only vector-Jacobian products, each by one adjoint sweep. Forward mode, double backward and `vmap`
are all built from those. `solve_in_graph` at the end is the entry point.

Throughout, a row is one drone's problem, and two arguments recur:

- `values` has the shape (rows, stages + 1, numbers), and holds all the layer's differentiable inputs side by side.
- `steps` holds the stored problems that `layer.replay` solves. It is None in a call of the layer.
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

CONTROLS = 4  # the entries of a control
OUTPUTS = CONTROLS + 3 * PLAN_POINTS  # the outputs of one row: the control, followed by the plan

NO_SECOND_DERIVATIVE = (
    "the MPC layer has no second derivative by its inputs. Take finite differences of its gradient, or build a "
    "Gauss-Newton approximation from its Jacobian."
)
NO_DERIVATIVE_BY_STEPS = "the MPC layer has no derivative by the stored steps. Give steps.detach()."

# Solves a batch. It takes the values, the steps, whether a gradient will be needed, and whether `vmap` has added rows.
Solve = Callable[[Array, Any, bool, bool], Outcome]


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy())


def warn_of_failures(failed: Mask) -> None:
    """Warn if the solver failed on any row."""
    if failed.any():
        message = f"{failed.sum()} of {len(failed)} MPC problems failed, and their gradient is zero."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


class _ProblemBatch:
    """A batch of problems, with its solutions' Jacobian as a linear operator on NumPy arrays.

    The adjoint needs the solver's memory, which is kept until `release`. After that, a product solves the batch again.
    """

    def __init__(self, step: DifferentiableStep, solve: Solve, with_gradient: bool, mapped: bool = False) -> None:
        self._step, self._solve, self._with_gradient, self._mapped = step, solve, with_gradient, mapped
        self._steps: Any = None
        self.release()

    def release(self) -> None:
        """Free the solver's memory."""
        self._pull_back: Any = None

    def mapped(self, with_gradient: bool) -> "_ProblemBatch":
        """Return a new batch, for solving the rows of all of `vmap`'s samples together."""
        return _ProblemBatch(self._step, self._solve, with_gradient, mapped=True)

    def solve(self, values: Array, steps: Array | None) -> Array:
        """Solve the problems, and return the (rows, OUTPUTS) solutions."""
        outcome = self._solve(values, steps, self._with_gradient, self._mapped)
        self._steps = outcome.steps if steps is None else None  # a call cannot be repeated, but can be replayed
        self._pull_back = outcome.pull_back
        return np.concatenate([outcome.controls, outcome.plans.reshape(len(values), -1)], axis=1)

    def multiply(self, vectors: Array, values: Array, steps: Array | None, transposed: bool) -> Array:
        """Multiply each of several vectors by the Jacobian, or if `transposed`, by its transpose.

        `vectors` has the shape (vectors, rows, n). For the transpose, n is `OUTPUTS`, and each vector takes one sweep.
        Otherwise n is the number of a row's values, and all the vectors together take `OUTPUTS` sweeps.
        """
        if not np.isfinite(vectors).all():
            what = "loss's gradient by the layer's controls or plans" if transposed else "tangent of the layer's inputs"
            raise InputError(f"the {what} is not finite.")
        stored = self._steps if steps is None else steps
        pull_back = self._pull_back or self._step.replay(stored, values, True).pull_back
        rows = len(values)
        failed = np.zeros(rows, bool)

        def sweep(seed: Array) -> Array:
            """Return the gradient by the values, given the (rows, OUTPUTS) gradient by the solutions."""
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
    """The identity, which raises an error if it is differentiated. Detaching instead would silently give zeros."""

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


def _merge_vmap_axis(tensor: Tensor, axis: int | None, samples: int, at: int = 0) -> Tensor:
    """Merge `vmap`'s `axis` into the axis `at`. If `axis` is None, the tensor is repeated for each sample."""
    if axis is None:
        tensor, axis = tensor.expand(samples, *tensor.shape), 0
    return tensor.movedim(axis, at).flatten(at, at + 1)


class _JacobianProduct(torch.autograd.Function):
    """`_ProblemBatch.multiply` as a torch function. It is linear in the vectors, so its derivative is a product."""

    @staticmethod
    def forward(
        vectors: Tensor, values: Tensor, steps: Tensor | None, problems: _ProblemBatch, transposed: bool
    ) -> Tensor:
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
        # If the values or the steps are mapped, the samples become more rows (axis 1). If not, more vectors (axis 0).
        axis = int(axes[1] is not None or axes[2] is not None)
        if axis:
            values, steps = _merge_vmap_axis(values, axes[1], samples), _merge_vmap_axis(steps, axes[2], samples)
            problems = problems.mapped(True)
        products = _product(_merge_vmap_axis(vectors, axes[0], samples, axis), values, steps, problems, transposed)
        return products.unflatten(axis, (samples, -1)), axis


def _product(
    vectors: Tensor, values: Tensor, steps: Tensor | None, problems: _ProblemBatch, transposed: bool
) -> Tensor:
    """Return `problems.multiply` as part of the graph: differentiable by the vectors, but not by the values."""
    values = _NoDerivative.apply(values, NO_SECOND_DERIVATIVE)
    if not torch._C._functorch.is_legacy_batchedtensor(vectors):
        products: Tensor = _JacobianProduct.apply(vectors, values, steps, problems, transposed)
        return products
    # `vectorize=True` and `is_grads_batched=True` use an older `vmap`, which takes only torch's own operations.
    # So the whole Jacobian is computed first, and torch multiplies by it.
    units = torch.eye(OUTPUTS, dtype=torch.float64)[:, None].expand(-1, len(values), -1)
    jacobian: Tensor = _JacobianProduct.apply(units, values, steps, problems, True).transpose(0, 1)
    return torch.stack([(each.unsqueeze(1) @ (jacobian if transposed else jacobian.mT)).squeeze(1) for each in vectors])


class _Solve(torch.autograd.Function):
    """The (rows, OUTPUTS) solutions as a torch function of the values. `_solutions` explains the argument `token`."""

    @staticmethod
    def forward(values: Tensor, steps: Tensor | None, token: Tensor, problems: _ProblemBatch) -> Tensor:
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
        values, steps = _merge_vmap_axis(values, axes[0], samples), _merge_vmap_axis(steps, axes[1], samples)
        return _solutions(values, steps, problems.mapped(values.requires_grad)).unflatten(0, (samples, -1)), 0


def _solutions(values: Tensor, steps: Tensor | None, problems: _ProblemBatch) -> Tensor:
    """Solve the MPC problems as part of torch's graph, and return the (rows, OUTPUTS) controls and plans.

    The solver's memory should be freed when torch frees its saved tensors: after `backward`, unless the graph is
    retained. So a small token is saved among those tensors, and the memory is released when that token is collected.
    """
    token = np.zeros(1)
    weakref.finalize(token, problems.release)
    outputs: Tensor = _Solve.apply(values, steps, torch.from_numpy(token), problems)
    return outputs


def _is_tracing() -> bool:
    """Return whether `torch.jit.trace` or `make_fx` is recording the operations."""
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    proxy_mode = getattr(proxies, "get_proxy_mode", lambda: None)()
    return proxy_mode is not None or torch.jit.is_tracing()  # type: ignore[attr-defined]


def solve_in_graph(
    step: DifferentiableStep, solve: Solve, values: Tensor, steps: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Call `solve` once. Return its (rows, 4) controls and (rows, 3 × points) plans, differentiable by the values.

    `values` holds the layer's inputs, as (rows, stages + 1, numbers). `steps` holds the stored problems in a replay,
    and is None otherwise. `step` solves the problems again if a gradient is needed after the solver's memory was freed.
    """
    if _is_tracing():
        raise NotImplementedError(
            "the MPC layer cannot be traced, because a trace would keep its results as constants. In place of "
            "torch.func.linearize, use torch.func.jvp or jacfwd."
        )
    if steps is not None:
        steps = _NoDerivative.apply(steps, NO_DERIVATIVE_BY_STEPS)
    outputs = _solutions(values, steps, _ProblemBatch(step, solve, values.requires_grad))
    return outputs[:, :CONTROLS].clone(), outputs[:, CONTROLS:].clone()
