"""An MPC policy's step as a PyTorch module: the class that `mpc_layer` returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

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


class _Input(NamedTuple):
    """One differentiable input of a step."""

    name: str
    value: Any
    shape: tuple[int, ...]  # for one stage of one drone


class MpcLayer(torch.nn.Module):
    """One control step of an MPC policy as a differentiable torch module. `mpc_layer` makes it.

    Use it like a policy: call `reset` before a flight, and then call the layer once for each control step. The controls
    and plans that it returns have gradients by the gains and the other inputs of that call. The gradient is that of the
    one step: the previous plan, the state estimate and the neighbours' messages count as constants.

    ```python
    layer = ffmpcc_agents.mpc_layer("ffmpcc")
    observations, infos = env.reset(seed=0)
    layer.reset(env.briefings)
    gains = layer.gains.clone().requires_grad_()
    controls, plans = layer(observations, gains)
    controls.square().mean().backward()
    ```

    Attributes:
        gain_names: The names of the gains, in the order of the last axis of `gains`.
        gains: The weights of the terms of the MPC's objective, for a call that gives none. They start as the policy's
            own. They are a float64 buffer, so `state_dict()` includes them. Assign a `torch.nn.Parameter` to have them
            in `parameters()` too.
        stages: The number of stages in the horizon. An input that differs by stage has `stages + 1` entries, the last
            for the end of the horizon.
        control_modes: The control modes that the policy can fly in.
        last_step: The problems that the last call solved, as a float64 tensor of shape (worlds, drones, numbers). Keep
            its rows to solve them again with `replay`. It is None before the first call.
        failed: A boolean tensor of shape (worlds, drones) that marks the problems which the last call or replay could
            not solve. Their gradient is zero. Under `torch.func.vmap` it is None, and a failure gives a warning.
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
        """Allow `gains` to be assigned as an array or a list too."""
        super().__setattr__(name, _tensor(value, name) if name == "gains" and not torch.is_tensor(value) else value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep the buffer from being rounded when a network around the layer is cast, as by `float()` or `half()`."""
        gains = self._buffers.get("gains")
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if gains is not None and self.gains.dtype != gains.dtype:
            self.gains = gains
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Store the names of the gains in the state dict's metadata, so that loading can check them."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["gain_names"] = self.gain_names

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:
        """Refuse the gains of a different policy, and accept a state dict of version 1, which has none."""
        if (names := tuple(metadata.get("gain_names", self.gain_names))) != self.gain_names:
            raise InputError(
                f"the state dict has the gains {', '.join(names)}, but this layer has {', '.join(self.gain_names)}. "
                "Make the layer with the same policy and `extend`."
            )
        if metadata.get("version", 1) < 2 and "gains" in self._buffers:
            state.setdefault(f"{prefix}gains", self.gains)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a new flight, as a policy's `reset` does.

        Args:
            briefing: `env.briefings` of a vector environment, or `env.briefing` of a single world. With a single
                world's observations by agent, the inputs and outputs of a call have no axis of worlds.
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
        """Take one control step, and return the controls and the plans.

        Every call advances the policy, so call it exactly once for each step of the environment. To evaluate a step
        several times, use `replay`.

        The shapes given below are for one value that all the drones share. Put (worlds, drones) in front to give each
        drone its own value, or (worlds, drones, stages + 1) to give each stage its own. An axis of length 1 broadcasts.

        Args:
            observations: The observations as `env.reset` or `env.step` returns them, without `flat=True`. No gradient
                is computed by them.
            gains: The weights of the terms of the MPC's objective, from 0 to 10⁶, with shape (gains,) in the order of
                `gain_names`. By default `layer.gains`.
            offset: A displacement of the formation target in the world frame (m), with shape (3,). By default zero.
            force: A known external force on the drone in the world frame (N), with shape (3,). By default zero. The
                estimator includes it in its model, and estimates only the disturbance that remains.
            parameters: Values for the parameters that `extend` added, by name. Each has the shape and unit of its
                default, which applies if the name is left out.

        Returns:
            The controls, with shape (worlds, drones, 4), and the planned positions in the world frame (m), with shape
                (worlds, drones, 21, 3). Both are float64.
        """
        _refuse_derivatives(observations)
        if in_backward():  # a checkpoint is recomputing an earlier call, which must not step the policy again
            batch, shape = None, batch_shape(observations)
        else:
            batch, shape = self._step.policy.read(observations)
            if batch is None:
                raise InputError("there is no observation: the flight is over. Reset the environment and the layer.")

        def take_step(values: Array, _: None, with_gradient: bool) -> Outcome:
            if batch is None:
                outcome = self._recorded.recall(observations, values)
            else:
                outcome = self._step.take(batch, values, with_gradient)
                if in_checkpoint():
                    self._recorded.record(observations, values, outcome)
            self.last_step = torch.tensor(outcome.steps).reshape(*shape, -1)
            return outcome

        inputs = self._list_inputs(gains, offset, force, parameters)
        return _on_device_of(gains, *self._solve(take_step, None, shape, inputs))

    def replay(
        self,
        steps: Tensor,
        gains: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        force: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Solve stored steps again with other inputs, and return their controls and plans, as a call does.

        This is the way to train on minibatches. It needs no `reset`, and does not affect the flight in progress.

        Args:
            steps: Rows of `last_step` from a layer with the same policy and options, with shape (..., numbers). The
                leading axes take the place of (worlds, drones) in the other inputs and in the results.
            gains: The weights of the terms of the MPC's objective, as in a call.
            offset: A displacement of the formation target (m), as in a call.
            force: A known external force (N), as in a call.
            parameters: Values for the parameters that `extend` added, each in the unit of its default, as in a call.
        """
        steps = _tensor(steps, "steps")
        if not steps.ndim or not steps.numel():
            raise InputError(f"there is no step to replay in a tensor of shape {tuple(steps.shape)}.")

        def solve_again(values: Array, rows: Array, with_gradient: bool) -> Outcome:
            return self._step.replay(rows, values, with_gradient)

        rows, shape = steps.reshape(-1, steps.shape[-1]), tuple(steps.shape[:-1])
        inputs = self._list_inputs(gains, offset, force, parameters)
        return _on_device_of(gains, *self._solve(solve_again, rows, shape, inputs))

    def _list_inputs(
        self, gains: Tensor | None, offset: Tensor | None, force: Tensor | None, parameters: Mapping[str, Tensor] | None
    ) -> list[_Input]:
        """Return all the inputs in the order that the solver takes them, with their defaults filled in."""
        accepted, parameters = self._step.inputs, parameters or {}
        if offset is not None and not accepted.has_target:
            raise InputError("this policy has no formation target, so it takes no offset.")
        for name in parameters:
            if not accepted.parameters:
                raise InputError(
                    f"this layer has no parameter {name!r}. Add it with problem.add_parameter in `extend`."
                )
            if name not in accepted.parameters:
                raise unknown_name("parameter", name, accepted.parameters)
        inputs = [
            _Input("gains", self.gains if gains is None else gains, (len(self.gain_names),)),
            _Input("force", np.zeros(3) if force is None else force, (3,)),
        ]
        if accepted.has_target:
            inputs.append(_Input("offset", np.zeros(3) if offset is None else offset, (3,)))
        for name, default in accepted.parameters.items():
            value = parameters.get(name)
            inputs.append(_Input(name, default.copy() if value is None else value, default.shape))
        return inputs

    def _solve(
        self,
        solve: Callable[[Array, Any, bool], Outcome],
        steps: Tensor | None,
        shape: tuple[int, ...],
        inputs: Sequence[_Input],
    ) -> tuple[Tensor, Tensor]:
        """Run `solve` as part of torch's graph, and return the controls and the plans with this leading shape.

        `steps` holds the stored problems in a replay, and is None otherwise.
        """
        values = torch.cat([self._broadcast(each, shape) for each in inputs], dim=-1)

        def checked_solve(numbers: Array, rows: Array | None, with_gradient: bool, mapped: bool) -> Outcome:
            # The values are checked only here, because under `torch.func` they are not plain numbers until now.
            _check_values(numbers, inputs)
            outcome = solve(numbers, rows, with_gradient)
            self.failed = None if mapped else torch.tensor(outcome.failed).reshape(shape)
            if mapped:
                warn_of_failures(outcome.failed)
            return outcome

        controls, plans = solve_in_graph(self._step, checked_solve, values.reshape(-1, *values.shape[-2:]), steps)
        return controls.reshape(*shape, 4), plans.reshape(*shape, -1, 3)

    def _broadcast(self, given: _Input, shape: tuple[int, ...]) -> Tensor:
        """Return an input with a value for every drone and stage, as (*shape, stages + 1, numbers)."""
        value, full = _tensor(given.value, given.name), (*shape, self.stages + 1)
        leading = tuple(value.shape[: value.ndim - len(given.shape)])
        axes_fit = all(length in (1, wanted) for length, wanted in zip(leading, full, strict=False))
        if not (len(leading) in (0, len(shape), len(full)) and axes_fit and value.shape == (*leading, *given.shape)):
            raise InputError(
                f"{given.name} must have the shape {given.shape}, {(*shape, *given.shape)} or "
                f"{(*full, *given.shape)}, not {tuple(value.shape)}."
            )
        return value.reshape(*leading, *[1] * (len(full) - len(leading)), -1).expand(*full, -1)


def _on_device_of(gains: Any, controls: Tensor, plans: Tensor) -> tuple[Tensor, Tensor]:
    """Move the results from the CPU, where the solver runs, to the device of the `gains` that the caller gave."""
    device = gains.device if isinstance(gains, Tensor) else "cpu"
    return controls.to(device), plans.to(device)


def _check_values(values: Array, inputs: Sequence[_Input]) -> None:
    """Raise an `InputError` for a number that is out of range. The last axis of `values` has all the inputs."""
    start = 0
    for name, _, shape in inputs:
        stop = start + math.prod(shape)
        numbers, start = values[..., start:stop], stop
        if name == "gains" and not 0 <= numbers.min() <= numbers.max() <= MAX_GAIN:
            raise InputError(f"gains must be from 0 to {MAX_GAIN:g}. Learn logarithms, and give torch.exp of them.")
        if not np.isfinite(numbers).all():
            raise InputError(f"{name} must be finite.")


def _refuse_derivatives(observations: Any) -> None:
    """Raise an error if any tensor among the observations is being differentiated, in reverse or forward mode."""
    if isinstance(observations, Tensor):
        if (observations.requires_grad and torch.is_grad_enabled()) or unpack_dual(observations).tangent is not None:
            raise NotImplementedError("the MPC layer has no derivative by the observations. Detach them.")
    elif isinstance(observations, Mapping):
        for each in observations.values():
            _refuse_derivatives(each)


def _holds_tensor(value: Any) -> bool:
    """Return whether a value is a list or tuple with a tensor in it, at any depth."""
    return isinstance(value, list | tuple) and any(torch.is_tensor(each) or _holds_tensor(each) for each in value)


def _tensor(value: Any, name: str) -> Tensor:
    """Return a value as a float64 tensor on the CPU, with its gradient intact. `name` is for the error message."""
    try:
        if _holds_tensor(value):  # `as_tensor` would detach the tensors in a list
            return torch.stack([_tensor(each, name) for each in value])
        return torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor, not {value!r:.60}.") from None
