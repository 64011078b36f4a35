"""What a differentiable step takes at each stage, and where that goes in its problem."""

import re
from collections.abc import Mapping

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array, Indices, Mask

from ...solvers.interface import Batch
from ...solvers.problem import Problem
from ..estimation.estimator import EstimatorState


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


# Passing the layer's `force` on to the estimator, which would otherwise find the same force a second time.


def _mean(pieces: Array, length: float, start: Array | float, end: Array | float) -> Array:
    """Return the mean of (rows, pieces, 3) values, of which each holds for `length`, between two times of each row."""
    edges = length * np.arange(pieces.shape[1] + 1)
    weights = np.diff(np.clip(edges, np.reshape(start, (-1, 1)), np.reshape(end, (-1, 1))))
    return np.asarray((weights[..., None] * pieces).sum(axis=1) / weights.sum(axis=1, keepdims=True).clip(min=1e-12))


class KnownForces:
    """The forces that each drone was given in its last steps, in the controller's newtons, the latest first.

    A force is treated like a control: it acts for one period from the start of its step's plan, after the latency. So
    the estimate depends on earlier steps' forces only, and the gradient of a step needs no path through it.
    """

    def __init__(self, beliefs: EstimatorState, period: float) -> None:
        self._estimates, self._period = beliefs, period
        self._history = np.zeros((*beliefs.histories.shape[:2], 3))

    def inform_estimator(self, rows: Indices, fresh: Mask) -> None:
        """Give the filters the mean force since the last observation, and across the latency. Call it before a step."""
        self._history[rows[fresh]] = 0.0
        history, latency, filters = (
            self._history[rows],
            self._estimates.timings["latency"][rows],
            self._estimates.filters,
        )
        filters["force_before"][rows] = _mean(history, self._period, latency, latency + self._period)
        filters["force_ahead"][rows] = _mean(history, self._period, 0.0, latency)

    def remember(self, rows: Indices, fresh: Mask, failed: Mask, forces: Array, stage_time: float) -> None:
        """Keep a step's (rows, stages + 1, 3) forces, in real newtons.

        A force may be what made a problem fail, so that drone keeps its last one.
        """
        latest = _mean(forces, stage_time, 0.0, self._period) * self._estimates.scales[rows, None]
        latest[failed] = self._history[rows[failed], 0]
        self._history[rows] = np.concatenate([latest[:, None], self._history[rows, :-1]], axis=1)
        self._history[rows[fresh]] = latest[fresh, None]
