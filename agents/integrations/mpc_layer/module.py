"""An MPC policy's step as a PyTorch module."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.files.errors import unknown_name

from ...mpc.gains import MAX_GAIN
from ...mpc.gradients.step import DifferentiableStep, Outcome
from .autograd import solve_in_graph, warn_of_failures
from .checkpointing import LatestResult, RecordedCalls, batch_shape, in_backward, in_checkpoint, is_recomputing


class MpcLayer(torch.nn.Module):
    """What `mpc_layer` makes. A call is one step of the policy, and has the gradient of that step.

    Attributes:
        gain_names: in the order of the last axis of `gains`.
        gains: the policy's own, as a tensor of factors on its cost terms. They hold where a call gives none. It is a
            buffer, so `state_dict()` has it. Assign a `torch.nn.Parameter` to have it in `parameters()` too.
        stages: how many the horizon has. An input for each stage has one more entry, for its end.
        control_modes: those that it flies in.
        last_step: the last call's problems, as (worlds, drones, numbers) in float64, for `replay`.
        failed: (worlds, drones) flags of the problems that the last call or replay could not solve. None under
            `vmap`, which warns of them instead.
    """

    _version = 2  # of the state dict. Version 1 has no gains, unless they were a parameter.
    gains: Tensor
    last_step: Tensor | None = cast(Any, LatestResult())
    failed: Tensor | None = cast(Any, LatestResult())

    def __init__(self, step: DifferentiableStep) -> None:
        super().__init__()
        self._step, self._recorded, policy = step, RecordedCalls(), step.policy
        self.gain_names, self.stages = tuple(policy.gains), policy.options.stages
        self.register_buffer("gains", torch.tensor(list(policy.gains.values()), dtype=torch.float64))
        self.control_modes = policy.control_modes

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _tensor(value, name) if name == "gains" and not torch.is_tensor(value) else value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep the buffer from being rounded when a network around the layer is cast, as by `float()` or `half()`."""
        gains = self._buffers.get("gains")
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if gains is not None and self.gains.dtype != gains.dtype:
            self.gains = gains
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["gain_names"] = self.gain_names

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:
        if (names := tuple(metadata.get("gain_names", self.gain_names))) != self.gain_names:
            raise InputError(
                f"the state dict has the gains {', '.join(names)}, but this layer has {', '.join(self.gain_names)}. "
                "Make the layer with the same policy and `extend`."
            )
        if metadata.get("version", 1) < 2 and "gains" in self._buffers:
            state.setdefault(f"{prefix}gains", self.gains)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight, as a policy does.

        Args:
            briefing: `env.briefings`, or `env.briefing` for one world. Then no shape has an axis of worlds.
        """
        if not is_recomputing():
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
        _refuse_derivatives(observations)
        seen, shape = (None, batch_shape(observations)) if in_backward() else self._step.policy.read(observations)
        if seen is None and not in_backward():
            raise InputError("there is no observation: the flight is over. Reset the environment and the layer.")

        def take(values: Array, _: None, with_gradient: bool) -> Outcome:
            if seen is None:
                outcome = self._recorded.recall(observations, values)
            else:
                outcome = self._step.take(seen, values, with_gradient)
                if in_checkpoint():
                    self._recorded.record(observations, values, outcome)
            self.last_step = torch.tensor(outcome.steps).reshape(*shape, -1)
            return outcome

        return self._run(take, None, shape, gains, offset, force, parameters)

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

        def solve(values: Array, rows: Array, with_gradient: bool) -> Outcome:
            return self._step.replay(rows, values, with_gradient)

        rows, shape = steps.reshape(-1, steps.shape[-1]), tuple(steps.shape[:-1])
        return self._run(solve, rows, shape, gains, offset, force, parameters)

    def _run(
        self,
        solve: Callable[[Array, Any, bool], Outcome],
        steps: Tensor | None,
        shape: tuple[int, ...],
        gains: Tensor | None,
        offset: Tensor | None,
        force: Tensor | None,
        parameters: Mapping[str, Tensor] | None,
    ) -> tuple[Tensor, Tensor]:
        inputs = self._step.inputs
        if offset is not None and not inputs.has_target:
            raise InputError("this policy has no formation target, so it takes no offset.")
        for name in parameters or ():
            if not inputs.parameters:
                raise InputError(
                    f"this layer has no parameter {name!r}. Add it with problem.add_parameter in `extend`."
                )
            if name not in inputs.parameters:
                raise unknown_name("parameter", name, inputs.parameters)
        listed: list[tuple[str, Any, tuple[int, ...]]]
        listed = [("gains", self.gains if gains is None else gains, (len(self.gain_names),))]
        for name, value in [("force", force), *[("offset", offset)] * inputs.has_target]:
            listed.append((name, np.zeros(3) if value is None else value, (3,)))
        for name, usual in inputs.parameters.items():
            value = (parameters or {}).get(name)
            listed.append((name, usual.copy() if value is None else value, usual.shape))
        values = torch.cat([self._for_each_stage(*each, shape) for each in listed], dim=-1)

        def checked_solve(numbers: Array, rows: Array | None, with_gradient: bool, mapped: bool) -> Outcome:
            """Only here are the inputs plain numbers, also under the transforms of `torch.func`."""
            _check_numbers(numbers, [(name, math.prod(own)) for name, _, own in listed])
            outcome = solve(numbers, rows, with_gradient)
            self.failed = None if mapped else torch.tensor(outcome.failed).reshape(shape)
            if mapped:
                warn_of_failures(outcome.failed)
            return outcome

        controls, plans = solve_in_graph(self._step, checked_solve, values.reshape(-1, *values.shape[-2:]), steps)
        device = gains.device if isinstance(gains, Tensor) else "cpu"
        return controls.reshape(*shape, 4).to(device), plans.reshape(*shape, -1, 3).to(device)

    def _for_each_stage(self, name: str, given: Any, own: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
        """Return an input, whose shape for one stage of one drone is `own`, as (*shape, stages + 1, numbers)."""
        value = _tensor(given, name)
        front, whole = tuple(value.shape[: value.ndim - len(own)]), (*shape, self.stages + 1)
        fits = len(front) in (0, len(shape), len(whole)) and all(
            n in (1, m) for n, m in zip(front, whole, strict=False)
        )
        if not fits or value.shape != (*front, *own):
            raise InputError(
                f"{name} must have the shape {own}, {(*shape, *own)} or {(*whole, *own)}, not {tuple(value.shape)}."
            )
        return value.reshape(*front, *[1] * (len(whole) - len(front)), -1).expand(*whole, -1)


def _check_numbers(values: Array, sizes: Sequence[tuple[str, int]]) -> None:
    """`sizes` are the inputs' names, and how many entries of the last axis each takes."""
    start = 0
    for name, size in sizes:
        numbers, start = values[..., start : start + size], start + size
        if name == "gains" and not 0 <= numbers.min() <= numbers.max() <= MAX_GAIN:
            raise InputError(f"gains must be from 0 to {MAX_GAIN:g}. Learn logarithms, and give torch.exp of them.")
        if not np.isfinite(numbers).all():
            raise InputError(f"{name} must be finite.")


def _refuse_derivatives(observations: Any) -> None:
    if isinstance(observations, Tensor):
        if (observations.requires_grad and torch.is_grad_enabled()) or unpack_dual(observations).tangent is not None:
            raise NotImplementedError("the MPC layer has no derivative by the observations. Detach them.")
    elif isinstance(observations, Mapping):
        for each in observations.values():
            _refuse_derivatives(each)


def _holds_tensor(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(torch.is_tensor(each) or _holds_tensor(each) for each in value)


def _tensor(value: Any, name: str) -> Tensor:
    try:
        if _holds_tensor(value):  # `as_tensor` would cut them from their graph
            return torch.stack([_tensor(each, name) for each in value])
        return torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor, not {value!r:.60}.") from None
