"""A timetable for a course, found without a solver."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Course
from ffmpcc_env.compiling import Array

TICK = 0.02  # seconds between the rows of a schedule
SPACING = 0.1  # metres of path between the points at which the speed is set
ROUNDING = 0.12  # seconds over which corners are rounded
REST = 0.3  # seconds at rest before the start and after the end, which the rounding spreads into


class Schedule(NamedTuple):
    """Where the team is to be at each tick. The arrays of vectors are (ticks, drones, 3)."""

    time: Array
    tau: Array
    position: Array
    velocity: Array
    acceleration: Array
    jerk: Array


@functools.lru_cache(maxsize=16)
def make_schedule(course: Course, speed: float, acceleration: float) -> Schedule:
    """As fast as every lane allows within a speed, and within an acceleration both along it and across it."""
    tau, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    slope = gaussian_filter1d(np.gradient(course.places(tau), step, axis=0), 0.7 / step, axis=0, mode="nearest")
    stretch = np.linalg.norm(slope, axis=-1).max(axis=1) + 1e-3
    bend = np.linalg.norm(np.gradient(slope, step, axis=0), axis=-1).max(axis=1) + 1e-9
    squared = np.minimum((speed / stretch) ** 2, acceleration / bend)
    squared[[0, -1]] = 0
    # Speed up and slow down in time: v² may change by at most 2 a for each metre, from any point to any other.
    budget = np.cumsum(2 * acceleration * step / stretch)
    squared = np.minimum(squared, budget + np.minimum.accumulate(squared - budget))
    squared = np.minimum(squared, np.minimum.accumulate((squared + budget)[::-1])[::-1] - budget)
    rate = np.sqrt(np.maximum(squared, 0))
    arrival = REST + np.append(0, np.cumsum(2 * step / (rate[1:] + rate[:-1])))

    time = np.arange(0, arrival[-1] + 2 * REST, TICK)
    taus = np.interp(time, arrival, tau)
    motion = [gaussian_filter1d(course.places(taus), ROUNDING / TICK, axis=0, mode="nearest")]
    for _ in range(3):
        motion.append(np.gradient(motion[-1], TICK, axis=0))
    return Schedule(time, gaussian_filter1d(taus, ROUNDING / TICK, mode="nearest"), *motion)
