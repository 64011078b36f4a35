"""The speed on each lane at which the drone that limits the team flies at its speed cap.

In a long turn the drones on the inside would otherwise keep planning to fly at the cap. Their neighbours hold them
back, but in a large team in which each hears only a few, the small errors add up from one side to the other.
A weak team also keeps to its `speed_profile`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ffmpcc_env import Briefing, Course
from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import clip
from ffmpcc_env.core.ragged import RaggedArray
from ffmpcc_env.scenario.briefing import nominal_vehicles

from .speed_profile import speed_profile

SPACING = 1.0  # metres of path between rows
WINDOW = 3  # rows on either side, of which the highest share counts: this limit is not meant for short turns
LEAST_SHARE = 0.3


class Paces(NamedTuple):
    shares: Array  # (rows of all courses, drones): of the speed cap
    spans: Indices  # (worlds, 2): each world's first row, and how many follow it


@functools.lru_cache(maxsize=16)
def _shares(course: Course, caps: tuple[float, ...]) -> Array:
    """`caps` are the drones' speed caps, as parts of the highest."""
    edges = np.arange(-0.5, course.length / SPACING + 1.5) * SPACING
    stretch = (np.diff([course.progress(drone, edges) for drone in range(course.drones)]).T + 1e-9) / caps
    shares = np.pad(stretch / stretch.max(axis=1, keepdims=True), ((WINDOW, WINDOW), (0, 0)), mode="edge")
    least = LEAST_SHARE * min(caps) / np.array(caps)
    return np.asarray(np.maximum(sliding_window_view(shares, 2 * WINDOW + 1, axis=0).max(axis=-1), least))


def _pace_table(briefing: Briefing) -> Array:
    caps = [vehicle.max_speed for vehicle in nominal_vehicles(briefing)]
    shares = _shares(briefing.course, tuple(cap / max(caps) for cap in caps))
    profile = speed_profile(
        briefing.course, nominal_vehicles(briefing), SPACING * np.arange(len(shares), dtype=np.float64)
    )
    return np.asarray(shares * profile[:, None])


def make_paces(briefings: Sequence[Briefing]) -> RaggedArray[Briefing]:
    """Its rows and spans are the `Paces`."""
    return RaggedArray(_pace_table, briefings)


@subroutine
def pace_at(paces: Paces, world: int, drone: int, tau: float) -> float:
    row = int(clip(tau / SPACING + 0.5, 0.0, paces.spans[world, 1])) if tau == tau else 0
    return float(paces.shares[paces.spans[world, 0] + row, drone])
