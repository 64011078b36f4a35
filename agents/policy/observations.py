"""The observations of a batch of drones, as the arrays of records that compiled policies read."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import norm
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.obstacles.solids import Obstacle
from ffmpcc_env.vehicle.dynamics import velocity_of

# A drone is at take-off while it is within both of these.
START_ZONE = 1.5  # m along its lane: five standard deviations of the starting position under the conditions `field`
START_SPEED = 2.0  # m/s


class ObservationBatch(NamedTuple):
    """The observations of some drones, with one entry for each. A drone of a world is called a row."""

    rows: Indices  # world × drones + drone
    own: Records[OwnObservation]  # (rows,)
    inbox: Records[Message]  # (rows, slots): the latest message from each neighbour
    obstacles: Records[Obstacle]  # (rows, 64), the nearest first; (rows, 0) in an environment that has none

    @property
    def any_fresh(self) -> bool:
        """Whether any of the drones is at the first step of its flight."""
        return 0.0 in self.own["time"].tolist()

    @property
    def row_index(self) -> slice | Indices:
        """`rows` as an index into an array of all the drones. It is a slice if possible, which is faster."""
        rows = self.rows.tolist()
        return slice(rows[0], rows[-1] + 1) if rows and rows == list(range(rows[0], rows[-1] + 1)) else self.rows

    def take(self, chosen: Any) -> "ObservationBatch":
        """Return some of the entries, chosen by a slice, by indices or by a mask."""
        if isinstance(chosen, slice):
            return ObservationBatch(self.rows[chosen], self.own[chosen], self.inbox[chosen], self.obstacles[chosen])
        indices = np.arange(len(self.rows))[chosen]
        # Indexing with an array would copy records field by field, which is far slower than `take`.
        return ObservationBatch(*(part.take(indices, axis=0) for part in self))


@functools.lru_cache(maxsize=32)
def row_indices(count: int) -> Indices:
    """Return the numbers from 0 to `count` - 1. The array is shared, so it must not be changed.

    This is the first argument of a policy's `vectorize(1)` kernel. Such a kernel takes one row at a time, and compiles
    in a quarter of the time that Numba needs.
    """
    return np.arange(count)


@subroutine
def has_left_start(progress: float, state: Array) -> bool:
    """Return whether a drone is too far along its lane, or too fast, to be at take-off."""
    return progress > START_ZONE or norm(velocity_of(state)) > START_SPEED


@subroutine
def is_under_way(own: OwnObservation) -> bool:
    """Return `has_left_start` for an observation. If it is False, the drone belongs at the start of its lane."""
    return bool(has_left_start(own["progress"], own["state"]))
