"""A trained network as plain arrays, which NumPy alone runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.internal import Array, PathLike, kernel, load_archive, save_archive

FORMAT_VERSION = 1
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
class Network:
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
        save_archive(path, "weights", FORMAT_VERSION, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Network":
        header, stored = load_archive(path, "weights", FORMAT_VERSION)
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
