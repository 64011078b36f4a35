"""The differentiable environment's PyTorch side: each step of the world is one node of the autograd graph.

A node's inputs are the actions and a *link*, an empty tensor that the node of the step before returned. The links make
autograd visit the steps from the last to the first. The adjoints of the world's hidden state, such as delayed controls
and messages under way, pass from node to node beside the graph.
"""

import numbers
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ffmpcc_env import InputError
from ffmpcc_env.compiler import JIT_DISABLED
from ffmpcc_env.core.schema import LARGE
from ffmpcc_env.envs.differentiable import Adjoints, Source, TapeMemory, Trace, TracedVectorEnv

Path = tuple[str, ...]  # the keys that lead to an array in nested dictionaries


class _Step:
    """What the backward pass needs of one step or reset.

    Attributes:
        trace: the step's kernel calls, until `detach` drops them.
        inputs: the arrays from which the kernels read the action's tensors.
        sources: where the kernels left each of the step's outputs.
        handed_back: the adjoints that the backward pass of the next step has left for this one.
    """

    def __init__(self, trace: Trace, previous: "_Step | None", inputs: list[np.ndarray], sources: list[Source]) -> None:
        self.trace: Trace | None = trace
        self.inputs, self.sources = inputs, sources
        self.handed_back: Adjoints | None = None
        self._previous = previous and weakref.ref(previous)  # the graph keeps it alive
        # The `id` of each array that any step since the last `detach` has used, and of those that no earlier step has.
        self._used: set[int] = previous._used if previous else set()
        self._new = trace.tape.owners() - self._used
        self._used |= self._new

    def backward(self, is_last: bool, gradients: Sequence[Tensor | None], decay: float) -> list[Tensor]:
        """Return the gradients of the inputs, given those of the outputs. `is_last` says that no later step has one."""
        if self.trace is None:
            raise InputError(
                "the loss depends on steps from before the last env.detach(), which dropped their records. "
                "Call backward() before detach(), and go on from the observations that detach() returns."
            )
        adjoints, self.handed_back = Adjoints() if is_last else self.handed_back, None
        assert adjoints is not None
        for (array, field), gradient in zip(self.sources, gradients, strict=True):
            if gradient is not None:
                seeded = adjoints.of(array) if field is None else adjoints.of(array)[field]
                seeded += gradient.numpy() if gradient.ndim == seeded.ndim else gradient.numpy()[..., None]
        self.trace.tape.backward(adjoints)
        results = [torch.from_numpy(adjoints.of(each) * decay) for each in self.inputs]
        if previous := self._previous and self._previous():
            adjoints.drop(self._new)
            if decay != 1:
                adjoints.scale(decay)
            previous.handed_back = adjoints
        return results

    def drop(self) -> None:
        """Free everything that the step holds."""
        self.trace, self.handed_back, self.inputs, self.sources = None, None, [], []


class _Node(torch.autograd.Function):
    """The autograd node of a step that has already been flown."""

    @staticmethod
    def forward(ctx: Any, step: _Step, values: list[np.ndarray], decay: float, *_: Tensor | None) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.step, ctx.decay = step, decay
        return torch.empty(0), *map(torch.from_numpy, values)

    @staticmethod
    def backward(ctx: Any, link: Tensor | None, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("the environment has no second derivatives. Leave out create_graph=True.")
        results = ctx.step.backward(link is None, gradients, ctx.decay)
        return None, None, None, torch.empty(0) if ctx.needs_input_grad[3] else None, *results


def _as_array(values: Any, part: str) -> Any:
    """Return a part of an action as the environment takes it. Real numbers in a tensor are copied, as float64."""
    if not isinstance(values, Tensor):
        return values
    if values.device.type != "cpu":
        raise InputError(f"actions: the {part} is on the device {values.device}. Move it with .cpu().")
    if not values.is_floating_point():
        return values.numpy()
    array = np.array(values.detach().double().numpy(), order="C")
    # The world would clip such numbers in a copy of the array, which no gradient could pass.
    if part != "control" and values.requires_grad and LARGE < np.abs(array).max(initial=0) < np.inf:
        raise InputError(f"actions: the {part} holds numbers beyond ±{LARGE:g}. Clamp it first.")
    return array


def _map_arrays(convert: Callable[[Path, Any], Any], value: Any, path: Path = ()) -> Any:
    """Return `convert(path, array)` for each array in nested dictionaries, or for a single array."""
    if isinstance(value, Mapping):
        return {key: _map_arrays(convert, each, (*path, key)) for key, each in value.items()}
    return convert(path, value)


def _array_at(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value


class DifferentiableEnv:
    """A vector environment that takes and returns PyTorch tensors, with gradients. `differentiable_env` creates it.

    Every attribute and method that is not listed here is that of `vector_env`, such as `briefings`, `metrics`,
    `truth` and the spaces. Those give NumPy arrays, which have no gradient.
    """

    def __init__(self, scenario: Any, num_envs: int | None, gradient_decay: float, options: dict[str, Any]) -> None:
        if JIT_DISABLED:
            raise InputError("the derivatives are generated by the compiler. Unset NUMBA_DISABLE_JIT.")
        if options.get("simulator") is not None:
            raise InputError("only the built-in physics has derivatives. Leave out simulator=.")
        if options.get("threads", 1) != 1:
            raise InputError("a differentiable environment runs in one thread. Leave out threads=.")
        if not isinstance(options.get("flat"), bool | np.bool_ | str | None):
            raise InputError(f'flat is True, False or "path", but this is {options["flat"]!r:.60}.')
        is_number = isinstance(gradient_decay, numbers.Real) and not isinstance(gradient_decay, bool)
        if not (is_number and 0 < gradient_decay <= 1):
            raise InputError(f"gradient_decay must be above 0 and at most 1, but is {gradient_decay!r:.60}.")
        self._env, self._decay = TracedVectorEnv(scenario, num_envs, **options), float(gradient_decay)
        self._steps: weakref.WeakSet[_Step] = weakref.WeakSet()  # those that some tensor still depends on
        self._last: tuple[_Step, Tensor] | None = None  # the latest step that has gradients, and its link
        self._last_size = 0  # the bytes that were recorded up to that step
        self._observations: Any = None
        self._true: dict[str, Tensor] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._env, name)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a copy or a pickle, which goes on as the original would after `detach`."""
        true = {name: each.detach() for name, each in self._true.items()}
        return vars(self) | {"_steps": None, "_last": None, "_true": true}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _steps=weakref.WeakSet())

    @property
    def scenario(self) -> Any:
        """Each world's scenario. Assigning to it takes effect at each world's next reset, as in `vector_env`."""
        return self._env.scenario

    @scenario.setter
    def scenario(self, value: Any) -> None:
        self._env.scenario = value

    @property
    def states(self) -> Tensor:
        """The (worlds, drones, 13) true states, with gradients: position, quaternion, velocity and body rates."""
        self._check_started()
        return self._true["state"]

    @property
    def thrusts(self) -> Tensor:
        """The (worlds, drones, 4) true thrusts of the rotors (N), with gradients."""
        self._check_started()
        return self._true["thrusts"]

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start new flights. Return the observations as tensors, and the infos. No gradient passes through a reset.

        Args:
            seed: The seed, or one for each world, as for `vector_env`.
            options: The options of `vector_env`. With a "reset_mask", the other worlds keep their gradients.
        """
        if isinstance(options, Mapping):
            if any(isinstance(each, Tensor) and each.requires_grad for each in options.values()):
                raise InputError("there is no gradient with respect to the initial states. Give states.detach().")
            options = {key: each.numpy() if isinstance(each, Tensor) else each for key, each in options.items()}
        goes_on = self._last is not None and isinstance(options, Mapping) and "reset_mask" in options
        (_, infos), observations, _ = self._run(lambda: self._env.reset(seed=seed, options=options), goes_on, [], False)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Tensor, Tensor, Tensor, dict[str, Any]]:
        """Step every world. Return the observations, each drone's reward, terminations, truncations and infos.

        The observations and the (worlds, drones) rewards have gradients. The infos are those of `vector_env`.

        Args:
            actions: The (worlds, drones, 4) controls, or a dictionary as for `vector_env`. Each part is a tensor or an
                array.
        """
        parts = dict(actions) if isinstance(actions, Mapping) else {"control": actions}
        arrays = {name: _as_array(each, name) for name, each in parts.items()}
        inputs = [(each, arrays[name]) for name, each in parts.items() if getattr(each, "requires_grad", False)]
        has_gradients = bool(inputs) or self._last is not None
        results, observations, rewards = self._run(lambda: self._env.step(arrays), has_gradients, inputs, True)
        _, _, terminated, truncated, infos = results
        return observations, rewards, torch.from_numpy(terminated), torch.from_numpy(truncated), infos

    def detach(self) -> Any:
        """Cut the graph, and free the records of all the steps so far. Return the observations without gradients.

        The flights go on. Call `backward` before this, because it needs those records.
        """
        self._check_started()
        for step in self._steps:
            step.drop()
        self._steps.clear()
        self._last, self._true = None, {name: each.detach() for name, each in self._true.items()}
        return _map_arrays(lambda _, array: torch.from_numpy(array), self._observations)

    def _check_started(self) -> None:
        if self._observations is None:
            raise InputError("there is no flight yet. Call reset() first.")

    def _run(
        self, act: Callable[[], Any], has_gradients: bool, inputs: list[tuple[Tensor, np.ndarray]], has_rewards: bool
    ) -> tuple[Any, Any, Any]:
        """Call `act`, which steps or resets the world. Return its results, and the observations and rewards as tensors.

        `inputs` pairs each tensor of the action that needs a gradient with the array that the world reads it from.
        """
        env, trace = self._env, None
        if has_gradients and torch.is_grad_enabled():
            earlier = self._last and self._last[0].trace
            with env.tracing(earlier.tape.memory if earlier else TapeMemory(2 * self._last_size)) as trace:
                results = act()
        else:
            results = act()
        self._observations = results[0]

        sources: dict[Any, Source] = dict(env.sources(self._observations))
        values = {path: _array_at(self._observations, path) for path in sources}
        for name in ("state", "thrusts"):
            sources[name] = records, _ = env.drone_field(name)
            values[name] = records[name].copy()
        if has_rewards:
            sources["rewards"], values["rewards"] = (env.terms, None), env.rewards

        if trace:
            previous, link = self._last or (None, None)
            step = _Step(trace, previous, [array for _, array in inputs], list(sources.values()))
            given = (link, *(tensor for tensor, _ in inputs))
            link, *outputs = _Node.apply(step, list(values.values()), self._decay, *given)  # type: ignore[no-untyped-call]
            self._steps.add(step)
            self._last, self._last_size = (step, link), trace.tape.memory.size
        else:
            self._last, outputs = None, [torch.from_numpy(each) for each in values.values()]
        tensors = dict(zip(values, outputs, strict=True))
        self._true = {name: tensors[name] for name in ("state", "thrusts")}

        def tensor_of(path: Path, array: np.ndarray) -> Tensor:
            return tensors[path] if path in tensors else torch.from_numpy(array)

        return results, _map_arrays(tensor_of, self._observations), tensors.get("rewards")
