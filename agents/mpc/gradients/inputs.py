"""What a differentiable step takes at each stage, and where that goes in its problem."""

import re
from collections.abc import Mapping

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.internal import Array

from ...solvers.interface import Batch
from ...solvers.problem import Problem


def _named(symbols: SX, name: str) -> list[int]:
    return [place for place, entry in enumerate(symbols.nonzeros()) if re.fullmatch(rf"{name}(_\d+)?", entry.name())]


class Inputs:
    """They stand side by side in (rows, stages + 1, numbers) values: the gains, the force, the offset of the formation
    target if there is one, and the user's parameters.

    Attributes:
        symbols: the problem's own for each number.
    """

    def __init__(self, problem: Problem, parameters: Mapping[str, Array]) -> None:
        gains = _named(problem.constants, "gains") + _named(problem.constants, "gain")  # the policy's, and the user's
        self._constants = gains + _named(problem.constants, "disturbance")
        self._target, self._own = _named(problem.parameters, "target"), _named(problem.parameters, "parameter")
        self._mass, self._gains = _named(problem.constants, "mass")[0], len(gains)
        self.has_target, self.parameters = bool(self._target), dict(parameters)
        self.symbols = ca.vertcat(problem.constants[self._constants], problem.parameters[self._target + self._own, 0])
        self._force = slice(self._gains, self._gains + 3)

    def forces(self, values: Array) -> Array:
        return values[..., self._force]

    def applied(self, batch: Batch, values: Array, scales: Array) -> Batch:
        """The same guesses, with these inputs. `scales` are the controller's newtons for each real one."""
        parameters, constants = batch.parameters.copy(), batch.constants[:, None].repeat(values.shape[1], axis=1)
        gains, force, offset, own = np.split(values, np.cumsum([self._gains, 3, len(self._target)]), axis=-1)
        constants[..., self._constants[:-3]] = gains
        constants[..., self._constants[-3] : self._constants[-1] + 1] += force * self._per_newton(batch, scales)
        if self._target:
            parameters[..., self._target[0] : self._target[-1] + 1] += offset
        parameters[..., self._own] = own
        return Batch(batch.states, batch.inputs, parameters, constants)

    def gradient(self, by_symbols: Array, batch: Batch, scales: Array) -> Array:
        """By the values, in place of that by the symbols."""
        by_symbols[..., self._force] *= np.nan_to_num(self._per_newton(batch, scales))
        return by_symbols

    def _per_newton(self, batch: Batch, scales: Array) -> Array:
        return (scales / batch.constants[:, self._mass])[:, None, None]
