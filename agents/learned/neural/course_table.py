"""A course as a table over τ, the distance along the centre path, with what a team's pace depends on."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Briefing, Course
from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import Vector, lerp, vector
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.parameters import size_factor

SPACING = 0.1  # metres of path between rows, at most
ROUNDING = 0.2  # metres of path over which a lane's corners are spread; less for small vehicles

# A table is (rows, drones + 1, 6). For each drone: its place, and that place's derivative by τ.
PLACE, SLOPE = 0, 3
# In place of a last drone: the longest lane's metres for each metre of path, and their sum from the start; the sum of
# the sharpest lane's changes of slope; the centre path's climb, and its level direction.
STRETCH, STRETCHED, TURNED, CLIMB, DIRECTION = 0, 1, 2, 3, 4


class Key(NamedTuple):
    """All that a table depends on. Worlds with the same key share one."""

    course: Course
    caps: tuple[float, ...]  # each drone's speed cap over the lowest
    size: float  # of the vehicles, over the default's, up to 1


class Route(NamedTuple):
    """One world's part of all the tables."""

    table: Array
    first: int
    last: int  # rows after the first
    density: float  # rows to the metre


def key_of(briefing: Briefing) -> Key:
    caps = [vehicle.max_speed for vehicle in nominal_vehicles(briefing)]
    return Key(briefing.course, tuple(cap / min(caps) for cap in caps), size_factor(nominal_vehicles(briefing)))


@functools.lru_cache(maxsize=16)
def make_table(key: Key) -> Array:
    course = key.course
    tau, step = np.linspace(0, course.length, math.ceil(course.length / SPACING) + 1, retstep=True)
    places = course.places(tau)
    slopes = gaussian_filter1d(np.gradient(places, step, axis=0), ROUNDING * key.size / step, axis=0, mode="nearest")
    stretch = (np.linalg.norm(slopes, axis=-1) / key.caps).max(axis=1) + 1e-3
    turns = np.linalg.norm(np.diff(slopes, axis=0, prepend=slopes[:1]), axis=-1).max(axis=1)
    tangent, heading = np.gradient(course.centre(tau), step, axis=0), course.heading(tau)
    level = tangent[:, :2] + 0.05 * np.column_stack([np.cos(heading), np.sin(heading)])  # a vertical path has none
    angle = np.arctan2(level[:, 1], level[:, 0])
    team = np.column_stack(
        [stretch, step * stretch.cumsum(), turns.cumsum(), tangent[:, 2], np.cos(angle), np.sin(angle)]
    )
    return np.concatenate([np.concatenate([places, slopes], axis=-1), team[:, None]], axis=1)


@subroutine
def _row_at(route: Route, tau: float) -> tuple[int, float]:
    """The row before τ, and the rows from there to τ: more than 1 beyond the end."""
    rows = max(0.0, tau * route.density)  # in this order NaN is 0, and does not become an index
    row = int(min(rows, route.last - 1.0))
    return route.first + row, rows - row


@subroutine
def lane_at(route: Route, drone: int, part: int, tau: float) -> Vector:
    """A drone's `PLACE` or `SLOPE`, which is held at the ends."""
    row, fraction = _row_at(route, tau)
    return lerp(vector(route.table[row, drone], part), vector(route.table[row + 1, drone], part), min(fraction, 1.0))


@subroutine
def team_at(route: Route, column: int, tau: float) -> float:
    """One of the team's columns. The sums go on beyond the end, and the others are held."""
    (row, fraction), team = _row_at(route, tau), route.table.shape[1] - 1
    before, after = route.table[row, team, column], route.table[row + 1, team, column]
    return float(before + (after - before) * (fraction if STRETCHED <= column <= TURNED else min(fraction, 1.0)))
