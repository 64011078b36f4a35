"""A trained network as plain arrays, which NumPy alone runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, kernel, subroutine
from ffmpcc_env.core.geometry import vector4
from ffmpcc_env.envs.flat import Floats
from ffmpcc_env.files.storage import PathLike, load_archive, save_archive

ACTOR_VERSION = 1
ACTIVATIONS: dict[str, Any] = {"tanh": np.tanh, "relu": lambda x: np.maximum(x, 0), "none": lambda x: x}
TASKS = ("controller", "tuner", "residual")


@kernel
def _affine(inputs: Array, weights: Array, biases: Array) -> Array:
    """inputs @ weights + biases. BLAS rounds differently for each number of rows, and a flight would then depend on
    its batch."""
    outputs = np.empty((len(inputs), len(biases)))
    for row in range(len(inputs)):
        for output in range(len(biases)):
            outputs[row, output] = biases[output]
        for entry in range(len(weights)):
            value = inputs[row, entry]
            for output in range(len(biases)):
                outputs[row, output] += value * weights[entry, output]
    return outputs


@dataclass(frozen=True, eq=False)
class Actor:
    """A multilayer perceptron from an observation to an action in [-1, 1].

    Observations are first standardised by `mean` and `spread`, and clipped. `about` says what the network is for and
    how it was made.
    """

    weights: list[Array]  # (inputs, outputs) for each layer
    biases: list[Array]
    activations: list[str]
    mean: Array
    spread: Array
    clip: float
    about: dict[str, Any]

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.mean), len(self.biases[-1])

    def __call__(self, observations: Any) -> Array:
        values = np.ascontiguousarray(np.clip((observations - self.mean) / self.spread, -self.clip, self.clip))
        for weights, biases, activation in zip(self.weights, self.biases, self.activations, strict=True):
            values = ACTIVATIONS[activation](_affine(values, weights, biases))
        return np.asarray(values.clip(-1, 1))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        arrays: dict[str, Any] = {"mean": self.mean, "spread": self.spread}
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {f"weights.{layer}": weights.astype(np.float32), f"biases.{layer}": biases.astype(np.float32)}
        header = {"activations": self.activations, "clip": self.clip, "about": self.about}
        save_archive(path, "weights", ACTOR_VERSION, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Actor":
        header, stored = load_archive(path, "weights", ACTOR_VERSION)
        try:
            arrays = {name: np.ascontiguousarray(values, float) for name, values in stored.items()}
            activations, about = list(header["activations"]), dict(header["about"])
            weights, biases = (
                [arrays[f"{kind}.{layer}"] for layer in range(len(activations))] for kind in ("weights", "biases")
            )
            sizes = [len(arrays["mean"]), *map(len, biases)]
            fits = [each.shape for each in weights] == list(zip(sizes, sizes[1:], strict=False))  # noqa: RUF007
            fits &= arrays["spread"].shape == (sizes[0],) and all(each.ndim == 1 for each in (arrays["mean"], *biases))
            if not (
                fits and weights and all(np.isfinite(each).all() for each in arrays.values()) and arrays["spread"].all()
            ):
                raise ValueError("its arrays do not make a network")
            if not set(activations) <= set(ACTIVATIONS) or about["task"] not in TASKS:
                raise ValueError("it names an unknown activation or task")
            return cls(weights, biases, activations, arrays["mean"], arrays["spread"], float(header["clip"]), about)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the weights are damaged ({error}).") from None


# Perceptrons in float32, and version 2 of the weights file, which holds several by name.

FORMAT_VERSION = 2

Sizes = Mapping[str, tuple[int, int]]  # by name, a perceptron's inputs and outputs


@subroutine
def _added(total: Any, a: Any, b: Any) -> Any:
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _layer(inputs: Floats, weights: Floats, biases: Floats, hidden: bool) -> Floats:
    """inputs @ weights + biases, and then the hard swish if the layer is hidden.

    BLAS rounds differently for each number of rows, and a flight would then depend on its batch. Here every row meets
    the same instructions. Four rows and four inputs at a time keep the processor's multipliers busy.
    """
    rows, entries, width = len(inputs), len(weights), len(biases)
    outputs, sums = np.empty((rows, width), np.float32), np.empty((4, width), np.float32)
    zero, half, one, sixth = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1 / 6)
    for row in range(0, rows, 4):
        a, b = inputs[row], inputs[min(row + 1, rows - 1)]
        c, d = inputs[min(row + 2, rows - 1)], inputs[min(row + 3, rows - 1)]
        for j in range(width):
            sums[0, j] = sums[1, j] = sums[2, j] = sums[3, j] = biases[j]
        for i in range(0, entries - 3, 4):
            fours = vector4(a, i), vector4(b, i), vector4(c, i), vector4(d, i)
            for j in range(width):
                column = weights[i, j], weights[i + 1, j], weights[i + 2, j], weights[i + 3, j]
                sums[0, j], sums[1, j] = _added(sums[0, j], fours[0], column), _added(sums[1, j], fours[1], column)
                sums[2, j], sums[3, j] = _added(sums[2, j], fours[2], column), _added(sums[3, j], fours[3], column)
        for i in range(entries - entries % 4, entries):
            for k, value in enumerate((a[i], b[i], c[i], d[i])):
                for j in range(width):
                    sums[k, j] += value * weights[i, j]
        for k in range(min(4, rows - row)):
            for j in range(width):
                value = sums[k, j]
                outputs[row + k, j] = value * min(max(value * sixth + half, zero), one) if hidden else value
    return outputs


class Mlp(NamedTuple):
    """Linear layers with a hard swish between each two: x · clip(x / 6 + 1 / 2, 0, 1)."""

    weights: list[Floats]  # (inputs, outputs) for each layer
    biases: list[Floats]

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.weights[0]), len(self.biases[-1])

    def __call__(self, inputs: Any) -> Floats:
        """(..., inputs) to (..., outputs)."""
        values = np.ascontiguousarray(inputs, np.float32).reshape(-1, self.sizes[0])
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            values = _layer(values, weights, biases, layer < len(self.weights))
        return values.reshape(*np.shape(inputs)[:-1], self.sizes[1])


class NetworkSet(NamedTuple):
    """`about` says what the perceptrons are for (its "task"), and how they were made."""

    parts: dict[str, Mlp]
    about: dict[str, Any]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        arrays = {
            f"{name}.{kind}.{layer}": values
            for name, part in self.parts.items()
            for kind in ("weights", "biases")
            for layer, values in enumerate(getattr(part, kind))
        }
        header = {"layers": {name: len(part.weights) for name, part in self.parts.items()}, "about": self.about}
        save_archive(path, "weights", FORMAT_VERSION, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike, tasks: Mapping[str, Sizes]) -> "NetworkSet":
        """`tasks` has the perceptrons that each task needs."""
        header, arrays = load_archive(path, "weights", FORMAT_VERSION)
        try:
            about = dict(header["about"])
            parts = {name: _stored(arrays, name, layers) for name, layers in dict(header["layers"]).items()}
            if about["task"] not in tasks:
                raise ValueError("it names an unknown task")
            if {name: part.sizes for name, part in parts.items()} != tasks[about["task"]]:
                raise ValueError(f"its networks are not those of {about['task']}")
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{path}: the weights are damaged ({error}).") from None
        return cls(parts, about)


def _stored(arrays: Mapping[str, Any], name: str, layers: int) -> Mlp:
    with np.errstate(over="ignore"):
        weights, biases = (
            [np.ascontiguousarray(arrays[f"{name}.{kind}.{layer}"], np.float32) for layer in range(layers)]
            for kind in ("weights", "biases")
        )
    sizes = [len(weights[0]), *map(len, biases)]
    fits = [each.shape for each in weights] == list(zip(sizes, sizes[1:], strict=False))  # noqa: RUF007
    if not (fits and all(each.ndim == 1 for each in biases) and all(np.isfinite(a).all() for a in weights + biases)):
        raise ValueError(f"the arrays of {name} do not make a network")
    return Mlp(weights, biases)
