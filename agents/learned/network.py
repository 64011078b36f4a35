"""Multilayer perceptrons (MLPs) as plain arrays, and the weights files that store them.

`Mlp` runs every trained network of the package. A weights file is an `.npz` archive in one of three versions:

- Version 1 holds an `Actor`: one MLP with the statistics of its observations. `from_sb3` and the PPO recipes write it.
- Version 2 holds a `NetworkSet`: several MLPs by name. The recipes of `neural` and `ffmpcc_adaptive` write it.
- Version 3 holds an `Actor` like version 1, for `flat="path"`, acceleration control or a `message_size`.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, kernel, subroutine
from ffmpcc_env.core.geometry import vector4
from ffmpcc_env.files.storage import PathLike, load_archive, save_archive

# The versions of the weights file: the first of an `Actor`, that of a `NetworkSet`, and the newest.
ACTOR_VERSION, SET_VERSION, FORMAT_VERSION = 1, 2, 3
ACTOR_TASKS = ("controller", "tuner", "residual")

# The activations that an `Actor` may have, by their names in a weights file. NumPy applies them to a layer's output.
ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "none": lambda x: x,
}
HARD_SWISH = "hard_swish"  # x · clip(x / 6 + 1 / 2, 0, 1). The kernel applies it, which saves a pass over the output.

Reals = NDArray[Any]  # float32 or float64
Sizes = Mapping[str, tuple[int, int]]  # the number of inputs and of outputs of each MLP, by its name


@subroutine
def _add_dot4(total: Any, a: Any, b: Any) -> Any:
    """Return `total` plus the dot product of two 4-vectors."""
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _dense_layer(inputs: Reals, weights: Reals, biases: Reals, hard_swish: bool) -> Reals:
    """Return `inputs @ weights + biases` in the precision of the inputs, optionally followed by the hard swish.

    NumPy's matrix product is not used because BLAS rounds differently for each number of rows, and a flight would then
    depend on the size of its batch. Here every row goes through the same instructions. The loops take four rows and
    four inputs at a time, which keeps the processor's multipliers busy. A last block of fewer rows repeats its last.
    """
    rows, size, width = len(inputs), len(weights), len(biases)
    outputs, sums = np.empty((rows, width), inputs.dtype), np.empty((4, width), inputs.dtype)
    zero, half, one, sixth = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1 / 6)
    for row in range(0, rows, 4):
        a, b = inputs[row], inputs[min(row + 1, rows - 1)]
        c, d = inputs[min(row + 2, rows - 1)], inputs[min(row + 3, rows - 1)]
        for j in range(width):
            sums[0, j] = sums[1, j] = sums[2, j] = sums[3, j] = biases[j]
        for i in range(0, size - 3, 4):
            block = vector4(a, i), vector4(b, i), vector4(c, i), vector4(d, i)
            for j in range(width):
                column = weights[i, j], weights[i + 1, j], weights[i + 2, j], weights[i + 3, j]
                sums[0, j] = _add_dot4(sums[0, j], block[0], column)
                sums[1, j] = _add_dot4(sums[1, j], block[1], column)
                sums[2, j] = _add_dot4(sums[2, j], block[2], column)
                sums[3, j] = _add_dot4(sums[3, j], block[3], column)
        for i in range(size - size % 4, size):  # the inputs that do not fill a block
            for k, value in enumerate((a[i], b[i], c[i], d[i])):
                for j in range(width):
                    sums[k, j] += value * weights[i, j]
        for k in range(min(4, rows - row)):
            for j in range(width):
                value = sums[k, j]
                outputs[row + k, j] = value * min(max(value * sixth + half, zero), one) if hard_swish else value
    return outputs


class Mlp(NamedTuple):
    """A multilayer perceptron. It computes in the precision of its weights, float32 or float64.

    The output for one row of inputs does not depend on the other rows, not even in the last bit.
    """

    weights: Sequence[Reals]  # an (inputs, outputs) matrix for each layer
    biases: Sequence[Reals]
    activations: Sequence[str]  # for each layer, `HARD_SWISH` or a key of `ACTIVATIONS`

    @classmethod
    def with_hard_swish(cls, weights: Sequence[Reals], biases: Sequence[Reals]) -> "Mlp":
        """Return the MLP with a hard swish after each hidden layer and a linear last layer, as in a `NetworkSet`."""
        return cls(weights, biases, [HARD_SWISH] * (len(weights) - 1) + ["none"])

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of inputs and the number of outputs."""
        return len(self.weights[0]), len(self.biases[-1])

    def __call__(self, inputs: Any) -> Reals:
        """Map an array of shape (rows, inputs) to one of shape (rows, outputs)."""
        values = np.ascontiguousarray(inputs, self.weights[0].dtype)
        if values.shape[1:] != self.weights[0].shape[:1]:  # the kernel checks no bounds
            raise ValueError(f"the network takes rows of {self.sizes[0]} inputs, but got the shape {values.shape}.")
        for weights, biases, activation in zip(*self, strict=True):
            values = _dense_layer(values, weights, biases, activation == HARD_SWISH)
            if activation != HARD_SWISH:
                values = ACTIVATIONS[activation](values)
        return values


def _layers_to_arrays(mlp: Mlp, prefix: str = "") -> dict[str, Any]:
    """Return an MLP's arrays in float32, under the names that they have in a weights file."""
    arrays = {}
    for layer, (weights, biases) in enumerate(zip(mlp.weights, mlp.biases, strict=True)):
        arrays[f"{prefix}weights.{layer}"] = weights.astype(np.float32)
        arrays[f"{prefix}biases.{layer}"] = biases.astype(np.float32)
    return arrays


def _layers_from_arrays(
    arrays: Mapping[str, Any], layers: int, dtype: type[np.floating[Any]], prefix: str = ""
) -> tuple[list[Reals], list[Reals]]:
    """Return one MLP's weights and biases, from a file's arrays with this name `prefix`. `_is_sound` checks them."""
    with np.errstate(over="ignore"):  # a number too large for `dtype` becomes infinite, and is refused later
        weights = [np.ascontiguousarray(arrays[f"{prefix}weights.{layer}"], dtype) for layer in range(layers)]
        biases = [np.ascontiguousarray(arrays[f"{prefix}biases.{layer}"], dtype) for layer in range(layers)]
    return weights, biases


def _is_sound(mlp: Mlp) -> bool:
    """Return whether an MLP has layers, their shapes fit together, and all its numbers are finite.

    The kernel checks no bounds, so this must hold for anything that is read from a file.
    """
    if not mlp.weights or any(each.ndim != 1 for each in mlp.biases):
        return False
    widths = [len(mlp.weights[0]), *map(len, mlp.biases)]
    shapes_fit = [each.shape for each in mlp.weights] == list(itertools.pairwise(widths))
    return shapes_fit and all(np.isfinite(each).all() for each in (*mlp.weights, *mlp.biases))


@dataclass(frozen=True, eq=False)
class Actor:
    """A trained map from an observation to an action in [-1, 1]: the content of a weights file of version 1 or 3.

    It standardises the observation, clips it, and runs the MLP in float64.
    """

    mlp: Mlp
    mean: Array  # of each entry of the observation in training
    spread: Array  # the standard deviation of each entry
    clip: float  # the largest magnitude of a standardised entry
    # The "task" (one of `ACTOR_TASKS`), the "control" mode, "flat" if that is "path", and how the actor was trained.
    about: dict[str, Any]

    @property
    def sizes(self) -> tuple[int, int]:
        """The size of an observation and the size of an action."""
        return self.mlp.sizes

    def __call__(self, observations: Any) -> Array:
        """Map (rows, inputs) observations to (rows, outputs) actions."""
        standardised = ((observations - self.mean) / self.spread).clip(-self.clip, self.clip)
        return np.asarray(self.mlp(standardised).clip(-1, 1))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a weights file in the earliest version that can hold it. The MLP's numbers are rounded to float32."""
        arrays = {"mean": self.mean, "spread": self.spread} | _layers_to_arrays(self.mlp)
        header = {"activations": list(self.mlp.activations), "clip": self.clip, "about": self.about}
        needs_newest = {"flat", "message_size"} & set(self.about) or self.about.get("control") == "acceleration"
        save_archive(path, "weights", FORMAT_VERSION if needs_newest else ACTOR_VERSION, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Actor":
        """Read a weights file of version 1 or 3. A damaged file raises `InputError`."""
        header, arrays = load_archive(path, "weights", FORMAT_VERSION)
        try:
            activations, about = list(header["activations"]), dict(header["about"])
            mlp = Mlp(*_layers_from_arrays(arrays, len(activations), np.float64), activations)
            mean, spread = (np.ascontiguousarray(arrays[name], float) for name in ("mean", "spread"))
            shapes_fit = _is_sound(mlp) and mean.shape == spread.shape == mlp.sizes[:1]
            if not (shapes_fit and np.isfinite([mean, spread]).all() and spread.all()):
                raise ValueError("its arrays do not make a network")
            if not set(activations) <= set(ACTIVATIONS) or about["task"] not in ACTOR_TASKS:
                raise ValueError("it names an unknown activation or task")
            if about.get("flat", "path") != "path":
                raise ValueError("it names an unknown view")
            return cls(mlp, mean, spread, float(header["clip"]), about)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the weights are damaged ({error}).") from None


class NetworkSet(NamedTuple):
    """Several float32 MLPs with hard-swish activations, by name: the content of a weights file of version 2."""

    parts: dict[str, Mlp]
    about: dict[str, Any]  # the "task", which says what policy the MLPs belong to, and how they were trained

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a weights file of version 2."""
        arrays: dict[str, Any] = {}
        for name, mlp in self.parts.items():
            arrays |= _layers_to_arrays(mlp, f"{name}.")
        header = {"layers": {name: len(mlp.weights) for name, mlp in self.parts.items()}, "about": self.about}
        save_archive(path, "weights", SET_VERSION, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike, tasks: Mapping[str, Sizes]) -> "NetworkSet":
        """Read a weights file of version 2. A damaged file raises `InputError`.

        `tasks` gives, for each task that is accepted, the names and sizes of the MLPs that the file must hold.
        """
        header, arrays = load_archive(path, "weights", FORMAT_VERSION)
        try:
            about, parts = dict(header["about"]), {}
            for name, layers in dict(header["layers"]).items():
                parts[name] = Mlp.with_hard_swish(*_layers_from_arrays(arrays, layers, np.float32, f"{name}."))
                if not _is_sound(parts[name]):
                    raise ValueError(f"the arrays of {name} do not make a network")
            if about["task"] not in tasks:
                raise ValueError("it names an unknown task")
            if {name: mlp.sizes for name, mlp in parts.items()} != tasks[about["task"]]:
                raise ValueError(f"its networks are not those of {about['task']}")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the weights are damaged ({error}).") from None
        return cls(parts, about)
