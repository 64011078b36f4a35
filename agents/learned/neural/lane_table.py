"""A course tabulated at equal steps of τ, the distance along the centre path, for quick look-up in kernels.

A table has the shape (rows, drones + 1, 6). The entry of each drone holds its place on its lane, and the lane's slope.
The last entry holds quantities of the whole team, which decide how fast τ can advance.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env import Briefing, Course
from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import Vector, lerp, vector
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.parameters import size_factor

from ...mpc.additions.speed_profile import lane_slopes

SPACING = 0.1  # m: the largest step of τ between two rows
SMOOTHING = 0.2  # m of τ: the standard deviation of the Gaussian that smooths the slopes, times the size factor

# The first column of each vector in a drone's entry. Both are in the world frame.
PLACE = 0  # m: where the drone belongs at this τ
SLOPE = 3  # the derivative of the place by τ. It is tangent to the lane, but not of unit length.

# The columns of the team's entry.
LANE_RATIO = 0  # the largest, over the drones, of metres of lane per metre of τ divided by the relative speed cap
LANE_DISTANCE = 1  # m: the integral of `LANE_RATIO` from the start
TOTAL_TURNING = 2  # the sum from the start of the largest change of any lane's slope. It is roughly an angle (rad).
CLIMB = 3  # the vertical component of the centre path's tangent
DIRECTION = 4  # two columns: the cosine and the sine of the centre path's direction, seen from above


class TableKey(NamedTuple):
    """Everything that a table depends on. Worlds with equal keys share one table."""

    course: Course
    relative_speed_caps: tuple[float, ...]  # each drone's speed cap divided by the team's lowest
    size_factor: float  # the size of the vehicles relative to the default vehicle, at most 1


class LaneTable(NamedTuple):
    """One world's table, as a part of the array that holds the tables of all the worlds."""

    rows: Array  # of all the worlds, end to end
    first_row: int
    intervals: int  # the number of this world's rows, minus one
    rows_per_metre: float


def table_key(briefing: Briefing) -> TableKey:
    """Return the key of the table for a briefing's course and vehicles."""
    vehicles = nominal_vehicles(briefing)
    caps = [vehicle.max_speed for vehicle in vehicles]
    return TableKey(briefing.course, tuple(cap / min(caps) for cap in caps), size_factor(vehicles))


@functools.lru_cache(maxsize=16)
def make_table(key: TableKey) -> Array:
    """Tabulate a course. The result has the shape (rows, drones + 1, 6)."""
    course = key.course
    tau, step = np.linspace(0, course.length, math.ceil(course.length / SPACING) + 1, retstep=True)
    places, slopes = course.places(tau), lane_slopes(course, tau, step, SMOOTHING * key.size_factor)
    ratio = (np.linalg.norm(slopes, axis=-1) / key.relative_speed_caps).max(axis=1) + 1e-3
    turning = np.linalg.norm(np.diff(slopes, axis=0, prepend=slopes[:1]), axis=-1).max(axis=1)
    tangent, heading = np.gradient(course.centre(tau), step, axis=0), course.heading(tau)
    # A vertical tangent has no horizontal direction, so a little of the formation's heading is added.
    horizontal = tangent[:, :2] + 0.05 * np.column_stack([np.cos(heading), np.sin(heading)])
    angle = np.arctan2(horizontal[:, 1], horizontal[:, 0])
    team = np.column_stack(
        [ratio, step * ratio.cumsum(), turning.cumsum(), tangent[:, 2], np.cos(angle), np.sin(angle)]
    )
    return np.concatenate([np.concatenate([places, slopes], axis=-1), team[:, None]], axis=1)


@subroutine
def _row_at(table: LaneTable, tau: float) -> tuple[int, float]:
    """Return the row before τ, and how far τ lies towards the next row. That fraction exceeds 1 beyond the end."""
    position = max(0.0, tau * table.rows_per_metre)  # with the arguments in this order NaN gives 0, a valid index
    row = int(min(position, table.intervals - 1.0))
    return table.first_row + row, position - row


@subroutine
def lane_at(table: LaneTable, drone: int, column: int, tau: float) -> Vector:
    """Interpolate a drone's `PLACE` or `SLOPE` at τ. Beyond either end of the course it keeps its value there."""
    row, fraction = _row_at(table, tau)
    before, after = vector(table.rows[row, drone], column), vector(table.rows[row + 1, drone], column)
    return lerp(before, after, min(fraction, 1.0))


@subroutine
def team_at(table: LaneTable, column: int, tau: float) -> float:
    """Interpolate a quantity of the whole team, such as the column `CLIMB`, at τ.

    Beyond the end of the course, `LANE_DISTANCE` and `TOTAL_TURNING` keep growing, and the others are held.
    """
    (row, fraction), team = _row_at(table, tau), table.rows.shape[1] - 1
    before, after = table.rows[row, team, column], table.rows[row + 1, team, column]
    is_sum = LANE_DISTANCE <= column <= TOTAL_TURNING
    return float(before + (after - before) * (fraction if is_sum else min(fraction, 1.0)))
