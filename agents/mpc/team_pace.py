"""The speed on each lane at which the team's longest lane is flown at the speed cap.

In a long turn the drones on the inside would otherwise keep planning to fly at the cap. Their neighbours hold them
back, but in a large team in which each hears only a few, the small errors add up from one side to the other.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ffmpcc_env import Course
from ffmpcc_env.internal import Array, Indices, Shelf, clip, subroutine

SPACING = 1.0  # metres of path between rows
WINDOW = 3  # rows on either side, of which the highest share counts: this limit is not meant for short turns
LEAST_SHARE = 0.3


class Paces(NamedTuple):
    shares: Array  # (rows of all courses, drones): of the speed cap
    spans: Indices  # (worlds, 2): each world's first row, and how many follow it


@functools.lru_cache(maxsize=16)
def _shares(course: Course) -> Array:
    edges = np.arange(-0.5, course.length / SPACING + 1.5) * SPACING
    stretch = np.diff([course.progress(drone, edges) for drone in range(course.drones)]).T + 1e-9
    shares = np.pad(stretch / stretch.max(axis=1, keepdims=True), ((WINDOW, WINDOW), (0, 0)), mode="edge")
    return np.asarray(np.maximum(sliding_window_view(shares, 2 * WINDOW + 1, axis=0).max(axis=-1), LEAST_SHARE))


def make_paces(courses: Sequence[Course]) -> Shelf[Course]:
    """Its rows and spans are the `Paces`."""
    return Shelf(_shares, courses)


@subroutine
def pace_at(paces: Paces, world: int, drone: int, tau: float) -> float:
    row = int(clip(tau / SPACING + 0.5, 0.0, paces.spans[world, 1])) if tau == tau else 0
    return float(paces.shares[paces.spans[world, 0] + row, drone])
