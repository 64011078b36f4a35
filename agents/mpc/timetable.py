"""When a fast team passes each point of a course, estimated without a solver."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.internal import GRAVITY, Array, Indices, Shelf, clip, fleet, subroutine

THRUST_SHARE, DRAG_SHARE = 0.75, 0.4  # of the spare horizontal acceleration: to change velocity, and against drag
TICK = 0.02  # seconds between rows
SPACING = 0.1  # metres of path between the points at which the speed is set
CORNER = 0.7  # metres of path over which a lane's corners are rounded
TILTING = 0.12  # seconds over which changes of acceleration are spread
TAKE_OFF = 0.3  # seconds at rest before the start and after the end, which that spreads into


class Timetables(NamedTuple):
    taus: Array  # at every tick, of all courses
    spans: Indices  # (worlds, 2): each world's first tick, and how many follow it


def _ability(vehicle: Vehicle) -> tuple[float, float]:
    """The speed and the acceleration to count on."""
    spare = math.sqrt((vehicle.thrust_limit / vehicle.mass) ** 2 - GRAVITY**2)
    speed = min(vehicle.max_speed, DRAG_SHARE * spare * vehicle.mass / max(*vehicle.drag, 1e-9))
    return speed, THRUST_SHARE * spare


@functools.lru_cache(maxsize=16)
def _taus(course: Course, speed: float, acceleration: float) -> Array:
    """From rest to rest, as fast as the lane that limits the team allows."""
    tau, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    slope = gaussian_filter1d(np.gradient(course.places(tau), step, axis=0), CORNER / step, axis=0, mode="nearest")
    stretch = np.linalg.norm(slope, axis=-1).max(axis=1) + 1e-3
    bend = np.linalg.norm(np.gradient(slope, step, axis=0), axis=-1).max(axis=1) + 1e-9
    squared = np.minimum((speed / stretch) ** 2, acceleration / bend)  # the square of τ's rate
    squared[[0, -1]] = 0
    # v² changes by at most 2 a for each metre: a pass forwards for speeding up, and one backwards for braking.
    budget = np.cumsum(2 * acceleration * step / stretch)
    squared = np.minimum(squared, budget + np.minimum.accumulate(squared - budget))
    squared = np.minimum(squared, np.minimum.accumulate((squared + budget)[::-1])[::-1] - budget)
    rate = np.sqrt(np.maximum(squared, 0))
    passed = TAKE_OFF + np.append(0, np.cumsum(2 * step / (rate[1:] + rate[:-1])))
    taus = np.interp(np.arange(0, passed[-1] + 2 * TAKE_OFF, TICK), passed, tau)
    return np.asarray(gaussian_filter1d(taus, TILTING / TICK, mode="nearest"))


def _timetable(briefing: Briefing) -> Array:
    return _taus(briefing.course, *np.min([_ability(vehicle) for vehicle in fleet(briefing)], axis=0))


def make_timetables(briefings: Sequence[Briefing]) -> Shelf[Briefing]:
    """Its rows and spans are the `Timetables`."""
    return Shelf(_timetable, briefings)


@subroutine
def time_at(taus: Array, tau: float) -> float:
    """When one course's timetable passes τ, from take-off on."""
    after = min(max(int(np.searchsorted(taus, tau)), 1), len(taus) - 1)
    early = clip((taus[after] - tau) / (taus[after] - taus[after - 1] + 1e-9), 0.0, 1.0)
    return max(TICK * (after - early), TAKE_OFF)


@subroutine
def tau_at(taus: Array, time: float) -> float:
    ticks = clip(time / TICK, 0.0, len(taus) - 1.0) if time == time else 0.0  # NaN must not become an index
    tick = min(int(ticks), len(taus) - 2)
    return float(taus[tick] + (ticks - tick) * (taus[tick + 1] - taus[tick]))
