"""Passing the layer's `force` on to the estimator, which would otherwise find the same force a second time."""

import numpy as np

from ffmpcc_env.internal import Array, Indices, Mask

from ..estimator import Beliefs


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

    def __init__(self, beliefs: Beliefs, period: float) -> None:
        self._beliefs, self._period = beliefs, period
        self._history = np.zeros((*beliefs.histories.shape[:2], 3))

    def inform_estimator(self, rows: Indices, fresh: Mask) -> None:
        """Give the filters the mean force since the last observation, and across the latency. Call it before a step."""
        self._history[rows[fresh]] = 0.0
        history, latency, filters = self._history[rows], self._beliefs.timings["latency"][rows], self._beliefs.filters
        filters["force_before"][rows] = _mean(history, self._period, latency, latency + self._period)
        filters["force_ahead"][rows] = _mean(history, self._period, 0.0, latency)

    def remember(self, rows: Indices, fresh: Mask, failed: Mask, forces: Array, stage_time: float) -> None:
        """Keep a step's (rows, stages + 1, 3) forces, in real newtons.

        A force may be what made a problem fail, so that drone keeps its last one.
        """
        latest = _mean(forces, stage_time, 0.0, self._period) * self._beliefs.scales[rows, None]
        latest[failed] = self._history[rows[failed], 0]
        self._history[rows] = np.concatenate([latest[:, None], self._history[rows, :-1]], axis=1)
        self._history[rows[fresh]] = latest[fresh, None]
