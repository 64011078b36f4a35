"""How a `side_by_side` kernel of the controller is told which rows to work on.

They all have a width of 1. That takes one row at a time, and compiles in a quarter of Numba's time.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import norm
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.obstacles.solids import Obstacle
from ffmpcc_env.vehicle.dynamics import velocity_of


@functools.lru_cache(maxsize=32)
def row_indices(count: int) -> Indices:
    """0 to `count` - 1. It is shared, and must not be written to."""
    return np.arange(count)


# Telling a start in mid-course, or at speed, from a take-off.

START_ZONE = 1.5  # metres of lane: five standard deviations of where `field` puts a drone
START_SPEED = 2.0  # m/s


@subroutine
def has_left_start(progress: float, state: Array) -> bool:
    return progress > START_ZONE or norm(velocity_of(state)) > START_SPEED


@subroutine
def is_under_way(own: OwnObservation) -> bool:
    """If not, the drone belongs at the start of its lane, wherever it stands."""
    return bool(has_left_start(own["progress"], own["state"]))


class ObservationBatch(NamedTuple):
    """The observations of some drones, a row each."""

    rows: Indices  # world × drones + drone
    own: Records[OwnObservation]  # (rows,)
    inbox: Records[Message]  # (rows, slots)
    obstacles: Records[Obstacle]  # (rows, 64), the nearest first; (rows, 0) in an environment that has none

    @property
    def any_fresh(self) -> bool:
        """Whether a drone is at the start of its flight."""
        return 0.0 in self.own["time"].tolist()

    @property
    def place(self) -> slice | Indices:
        """The rows as an index. A slice is much the quicker."""
        rows = self.rows.tolist()
        return slice(rows[0], rows[-1] + 1) if rows and rows == list(range(rows[0], rows[-1] + 1)) else self.rows

    def take(self, chosen: Any) -> "ObservationBatch":
        """Some of the rows, by a slice, their indices or a mask."""
        if isinstance(chosen, slice):
            return ObservationBatch(self.rows[chosen], self.own[chosen], self.inbox[chosen], self.obstacles[chosen])
        indices = np.arange(len(self.rows))[chosen]
        return ObservationBatch(
            *(part.take(indices, axis=0) for part in self)
        )  # indexing would copy records field by field
