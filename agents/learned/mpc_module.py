"""An MPC policy's step as a PyTorch module."""

import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.internal import Array, unknown

from ..mpc.gains import MAX_GAIN
from ..mpc.gradients.step import DifferentiableStep, Outcome


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().to("cpu", torch.float64).numpy())


class _Solved(torch.autograd.Function):
    """Joins a step that has been taken to the graph of its inputs."""

    @staticmethod
    def forward(context: Any, values: Tensor, outcome: Outcome) -> tuple[Tensor, Tensor]:
        context.set_materialize_grads(False)
        # The solver's memory goes when torch frees the saved tensors: after `backward`, unless the graph is retained.
        context.kept, token = [outcome.pull_back], np.zeros(1)
        weakref.finalize(token, context.kept.clear)
        context.save_for_backward(torch.from_numpy(token))
        return torch.from_numpy(outcome.controls), torch.from_numpy(outcome.plans)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Tensor | None) -> tuple[Tensor, None]:
        seeds = [None if each is None else _array(each) for each in given]
        if not all(each is None or np.isfinite(each).all() for each in seeds):
            raise InputError("the loss's gradient by the layer's controls or plans is not finite.")
        _ = context.saved_tensors  # if they are gone, torch says why
        gradient, failed = context.kept[0](*seeds)
        if failed.any():
            warnings.warn(
                f"{failed.sum()} of {len(failed)} MPC problems failed, and their gradient is zero.",
                RuntimeWarning,
                stacklevel=1,
            )
        return torch.from_numpy(gradient), None


class MpcLayer(torch.nn.Module):
    """What `mpc_layer` makes. A call is one step of the policy, and has the gradient of that step.

    Attributes:
        gain_names: in the order of the last axis of `gains`.
        gains: the policy's own, as a tensor of factors on its cost terms. They hold where a call gives none.
        stages: how many the horizon has. An input for each stage has one more entry, for its end.
        control_modes: those that it flies in.
        last_step: the last call's problems, as (worlds, drones, numbers) in float64, for `replay`.
        failed: (worlds, drones) flags of the problems that the last call or replay could not solve.
    """

    last_step: Tensor | None = None
    failed: Tensor | None = None

    def __init__(self, step: DifferentiableStep) -> None:
        super().__init__()
        self._step, policy = step, step.policy
        self.gain_names, self.stages = tuple(policy.gains), policy.options.stages
        self.gains = torch.tensor(list(policy.gains.values()), dtype=torch.float64)
        self.control_modes = policy.control_modes

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight, as a policy does.

        Args:
            briefing: `env.briefings`, or `env.briefing` for one world. Then no shape has an axis of worlds.
        """
        self._step.reset(briefing)

    def forward(
        self,
        observations: Mapping[str, Any],
        gains: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        force: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The (worlds, drones, 4) controls and the (worlds, drones, 21, 3) plans, in float64.

        Each input is one for all, or has (worlds, drones) before that shape, or (worlds, drones, stages + 1). An axis
        of length 1 stands for all.

        Args:
            observations: as `env.step` returns them.
            gains: (gains,) factors on the cost terms, from 0 to 10⁶. By default the policy's own.
            offset: (3,) added to the formation target, in the world frame (m). By default none.
            force: (3,) a known external force on the drone, in the world frame (N). By default none. The estimator
                is told of it, and goes on to estimate only what it leaves unexplained.
            parameters: by name, those that `extend` added, each in the shape and unit of its default, which holds
                otherwise.
        """
        seen, shape = self._step.policy.read(observations)
        if seen is None:
            raise InputError("there is no observation: the flight is over. Reset the environment and the layer.")
        given = gains, offset, force, parameters
        return self._run(lambda values, wanted: self._step.take(seen, values, wanted), shape, *given, keep=True)

    def replay(
        self,
        steps: Tensor,
        gains: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        force: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Solve stored steps again, with other inputs. It needs no `reset`, and leaves the flight as it is.

        Args:
            steps: rows of `last_step`, with any axes before the last. Those take the place of (worlds, drones).
            gains: as in a call.
            offset: as in a call (m).
            force: as in a call (N).
            parameters: as in a call.
        """
        steps = _tensor(steps, "steps")
        if not steps.ndim or not steps.numel():
            raise InputError(f"there is no step to replay in a tensor of shape {tuple(steps.shape)}.")
        rows, given = _array(steps).reshape(-1, steps.shape[-1]), (gains, offset, force, parameters)
        return self._run(lambda values, wanted: self._step.replay(rows, values, wanted), steps.shape[:-1], *given)

    def _run(
        self,
        solve: Callable[[Array, bool], Outcome],
        shape: tuple[int, ...],
        gains: Tensor | None,
        offset: Tensor | None,
        force: Tensor | None,
        parameters: Mapping[str, Tensor] | None,
        keep: bool = False,
    ) -> tuple[Tensor, Tensor]:
        inputs, none = self._step.inputs, torch.zeros(3)
        if offset is not None and not inputs.has_target:
            raise InputError("this policy has no formation target, so it takes no offset.")
        for name in parameters or ():
            if not inputs.parameters:
                raise InputError(
                    f"this layer has no parameter {name!r}. Add it with problem.add_parameter in `extend`."
                )
            if name not in inputs.parameters:
                raise unknown("parameter", name, inputs.parameters)
        listed = [("gains", gains, self.gains), ("force", force, none), *[("offset", offset, none)] * inputs.has_target]
        listed += [
            (name, (parameters or {}).get(name), torch.tensor(usual)) for name, usual in inputs.parameters.items()
        ]
        values = torch.cat([self._for_each_stage(*each, tuple(shape)) for each in listed], dim=-1)
        values = values.reshape(-1, *values.shape[-2:])
        outcome = solve(_array(values), values.requires_grad)
        self.failed = torch.from_numpy(outcome.failed).reshape(shape)
        if keep:
            self.last_step = torch.from_numpy(outcome.steps).reshape(*shape, -1)
        device = gains.device if isinstance(gains, Tensor) else "cpu"
        controls, plans = _Solved.apply(values, outcome)  # type: ignore[no-untyped-call]
        return controls.reshape(*shape, 4).to(device), plans.reshape(*shape, -1, 3).to(device)

    def _for_each_stage(self, name: str, given: Any, usual: Tensor, shape: tuple[int, ...]) -> Tensor:
        """As (*shape, stages + 1, numbers)."""
        value, own = _tensor(usual if given is None else given, name), tuple(usual.shape)
        front, whole = tuple(value.shape[: value.ndim - usual.ndim]), (*shape, self.stages + 1)
        fits = len(front) in (0, len(shape), len(whole)) and all(
            n in (1, m) for n, m in zip(front, whole, strict=False)
        )
        if not fits or value.shape != (*front, *own):
            raise InputError(
                f"{name} must have the shape {own}, {(*shape, *own)} or {(*whole, *own)}, not {tuple(value.shape)}."
            )
        numbers = value.detach().numpy()
        if name == "gains" and not 0 <= numbers.min() <= numbers.max() <= MAX_GAIN:
            raise InputError(f"gains must be from 0 to {MAX_GAIN:g}. Learn logarithms, and give torch.exp of them.")
        if not np.isfinite(numbers).all():
            raise InputError(f"{name} must be finite.")
        return value.reshape(*front, *[1] * (len(whole) - len(front)), -1).expand(*whole, -1)


def _tensor(value: Any, name: str) -> Tensor:
    try:
        return torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor, not {value!r:.60}.") from None
