"""The inputs of a differentiable step: where each goes in the problem, and how the estimator is told of a force."""

import re
from collections.abc import Mapping

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array, Indices, Mask

from ...solvers.interface import Batch
from ...solvers.problem import Problem
from ..estimation.estimator import EstimatorState


def _indices_named(symbols: SX, name: str) -> list[int]:
    """Return the indices of the entries of a vector of symbols that belong to the field `name`."""
    return [index for index, entry in enumerate(symbols.nonzeros()) if re.fullmatch(rf"{name}(_\d+)?", entry.name())]


class Inputs:
    """Maps the inputs of a differentiable step to the parameters and the constants of its problem.

    The inputs come as one array `values` of (rows, stages + 1, numbers). Along its last axis are the gains, the
    external force (N, world frame), the offset of the formation target (m) if the problem has a target, and the user's
    parameters.

    Attributes:
        symbols: the problem's symbol for each of those numbers.
    """

    def __init__(self, problem: Problem, parameters: Mapping[str, Array]) -> None:
        gains = _indices_named(problem.constants, "gains") + _indices_named(
            problem.constants, "gain"
        )  # the policy's, then the user's
        self._constants = gains + _indices_named(problem.constants, "disturbance")
        self._target = _indices_named(problem.parameters, "target")
        self._user = _indices_named(problem.parameters, "parameter")
        self._mass, self._gains = _indices_named(problem.constants, "mass")[0], len(gains)
        self.has_target, self.parameters = bool(self._target), dict(parameters)
        self.symbols = ca.vertcat(problem.constants[self._constants], problem.parameters[self._target + self._user, 0])
        self._force = slice(self._gains, self._gains + 3)

    def forces(self, values: Array) -> Array:
        """Return the (rows, stages + 1, 3) external forces (N), as a view of the array of all inputs, `values`."""
        return values[..., self._force]

    def applied(self, batch: Batch, values: Array, scales: Array) -> Batch:
        """Return a batch with the same initial trajectories, and with the inputs `values` applied to its parameters.

        The gains and the user's parameters replace those in `batch`. The force and the offset are added to what it has.
        `scales` has each drone's factor from real newtons to the controller's scaled ones.
        """
        parameters, constants = batch.parameters.copy(), batch.constants[:, None].repeat(values.shape[1], axis=1)
        gains, force, offset, user = np.split(values, np.cumsum([self._gains, 3, len(self._target)]), axis=-1)
        constants[..., self._constants[:-3]] = gains
        constants[..., self._constants[-3] : self._constants[-1] + 1] += force * self._acceleration_per_newton(
            batch, scales
        )
        if self._target:
            parameters[..., self._target[0] : self._target[-1] + 1] += offset
        parameters[..., self._user] = user
        return Batch(batch.states, batch.inputs, parameters, constants)

    def gradient(self, symbol_gradient: Array, batch: Batch, scales: Array) -> Array:
        """Convert a gradient with respect to `symbols` into one with respect to the inputs, in place, and return it."""
        symbol_gradient[..., self._force] *= np.nan_to_num(self._acceleration_per_newton(batch, scales))
        return symbol_gradient

    def _acceleration_per_newton(self, batch: Batch, scales: Array) -> Array:
        """Return the disturbance (m/s²) that one real newton gives each row's vehicle, as (rows, 1, 1)."""
        return (scales / batch.constants[:, self._mass])[:, None, None]


def _time_average(pieces: Array, length: float, start: Array | float, end: Array | float) -> Array:
    """Return the (rows, 3) means of piecewise constant signals between the times `start` and `end` (s).

    `pieces` is (rows, pieces, 3), and each piece holds for `length` seconds.
    """
    edges = length * np.arange(pieces.shape[1] + 1)
    weights = np.diff(np.clip(edges, np.reshape(start, (-1, 1)), np.reshape(end, (-1, 1))))
    return np.asarray((weights[..., None] * pieces).sum(axis=1) / weights.sum(axis=1, keepdims=True).clip(min=1e-12))


class KnownForces:
    """Tells the estimator of the forces that were given as inputs.

    It would otherwise find the same force a second time. It keeps the forces of each drone's last steps, scaled as in
    the controller, the latest first. A force is treated like a control: it acts for one period from the start of its
    step's plan, after the latency. So the estimate depends only on the forces of earlier steps, and the gradient of a
    step needs no path through the estimator.
    """

    def __init__(self, estimates: EstimatorState, period: float) -> None:
        self._estimates, self._period = estimates, period
        self._history = np.zeros((*estimates.histories.shape[:2], 3))

    def inform_estimator(self, rows: Indices, fresh: Mask) -> None:
        """Give the filters the mean force since the last observation, and across the latency. Call it before a step.

        `fresh` marks those of the `rows` that are at the first step of their flight.
        """
        self._history[rows[fresh]] = 0.0
        history = self._history[rows]
        latency = self._estimates.timings["latency"][rows]
        filters = self._estimates.filters
        filters["force_before"][rows] = _time_average(history, self._period, latency, latency + self._period)
        filters["force_ahead"][rows] = _time_average(history, self._period, 0.0, latency)

    def remember(self, rows: Indices, fresh: Mask, failed: Mask, forces: Array, stage_time: float) -> None:
        """Keep the (rows, stages + 1, 3) forces of a step, which are in real newtons.

        A force may be the reason why a solve `failed`, so such a drone keeps its last force. `fresh` marks the drones
        that are at the first step of their flight.
        """
        latest = _time_average(forces, stage_time, 0.0, self._period) * self._estimates.scales[rows, None]
        latest[failed] = self._history[rows[failed], 0]
        self._history[rows] = np.concatenate([latest[:, None], self._history[rows, :-1]], axis=1)
        self._history[rows[fresh]] = latest[fresh, None]
