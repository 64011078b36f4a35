"""The option `team_pace`: a drone plans no faster than its team can follow.

A drone's pace is the fraction of its top speed at which it flies while the drone that limits the team, usually the one
on the longest lane, is at its own top speed. Without this limit, the drones on the inside of a long turn keep planning
to fly at top speed. Their neighbours hold them back, but in a large team in which each hears only a few others, the
small errors add up from one side to the other. A team with little thrust also keeps to its `braking_profile`.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ffmpcc_env import Briefing, Course
from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import clip
from ffmpcc_env.scenario.briefing import nominal_vehicles

from ..controller import Ego, feasible_speed
from .speed_profile import braking_profile

SPACING = 1.0  # m of path between the rows of a table
WINDOW = 3  # rows on either side, over which the highest pace counts. The limit is not meant for short turns.
MIN_PACE = 0.3  # of the slowest vehicle's top speed


def pace_table(briefing: Briefing) -> Array:
    """Return each drone's pace (a fraction of its top speed) every `SPACING` m of the path, as (samples, drones)."""
    vehicles = nominal_vehicles(briefing)
    top_speeds = [vehicle.max_speed for vehicle in vehicles]
    paces = _lane_paces(briefing.course, tuple(speed / max(top_speeds) for speed in top_speeds))
    profile = braking_profile(briefing.course, vehicles, SPACING * np.arange(len(paces), dtype=np.float64))
    return np.asarray(paces * profile[:, None])


@functools.lru_cache(maxsize=16)
def _lane_paces(course: Course, top_speeds: tuple[float, ...]) -> Array:
    """Return the paces that follow from the lanes' lengths alone. `top_speeds` are fractions of the highest."""
    edges = np.arange(-0.5, course.length / SPACING + 1.5) * SPACING
    lengths = np.diff([course.progress(drone, edges) for drone in range(course.drones)]).T + 1e-9
    times = lengths / top_speeds  # that each drone needs for each row
    paces = np.pad(times / times.max(axis=1, keepdims=True), ((WINDOW, WINDOW), (0, 0)), mode="edge")
    lowest = MIN_PACE * min(top_speeds) / np.array(top_speeds)
    return np.asarray(np.maximum(sliding_window_view(paces, 2 * WINDOW + 1, axis=0).max(axis=-1), lowest))


@subroutine
def keep_team_pace(ego: Ego, paces: Array, spans: Indices) -> None:
    """Lower the limit on v_θ at each stage to the drone's pace times its top speed.

    `paces` has the `pace_table` of every course, end to end, and `spans` says where each world's table is in it.
    """
    first, last = spans[ego.world, 0], spans[ego.world, 1]
    for k in range(len(ego.stages)):
        tau = ego.taus[k]
        row = int(clip(tau / SPACING + 0.5, 0.0, last)) if tau == tau else 0  # NaN must not become an index
        ego.stages[k].max_progress_speed = feasible_speed(ego, k, paces[first + row, ego.drone] * ego.max_speed)
