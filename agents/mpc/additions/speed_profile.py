"""The speed along a course from which a weak vehicle can still brake for the bends and the end beyond its horizon.

The horizon is a second long. A vehicle that needs longer to brake sees a bend too late, and overshoots it. The profile
is the backward pass of a time-optimal path parametrisation, for point masses with a limit on their thrust.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.compiler import Array, Indices, subroutine
from ffmpcc_env.core.geometry import clip
from ffmpcc_env.core.ragged import RaggedArray
from ffmpcc_env.core.schema import GRAVITY
from ffmpcc_env.scenario.briefing import nominal_vehicles

from ..estimation.estimator import USABLE_THRUST

BRAKING_TIME = 0.6  # seconds of the horizon that a plan can brake for, once the drone has tilted back
THRUST_SHARE = 0.7  # of the usable thrust beyond hovering. The rest is for wind, extra mass and the formation.
SPACING = 1.0  # metres of path between the profile's points, over which a lane's corners are also rounded
HOVERING = np.array([0.0, 0.0, GRAVITY])  # the thrust that carries the weight (m/s²)


def speed_profile(course: Course, vehicles: tuple[Vehicle, ...], taus: Array) -> Array:
    """Return the fraction of its speed cap at which the team may pass each of `taus` (m along the centre path).

    It is never below the speed from which every drone can stop within its horizon, so for an agile team it is 1.
    """
    caps = np.array([each.max_speed for each in vehicles])
    thrusts = np.array([_usable_thrust(each) / each.mass for each in vehicles])  # m/s²
    least = float(np.min(BRAKING_TIME * np.sqrt(thrusts**2 - GRAVITY**2) / caps))
    if least >= 1:
        return np.ones(len(taus))
    thrusts = GRAVITY + THRUST_SHARE * (thrusts - GRAVITY)
    grid, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    # A drone's velocity is slope τ', and its acceleration is slope τ'' + bend τ'². Below, `squared` is τ'².
    slopes = gaussian_filter1d(np.gradient(course.places(grid), step, axis=0), SPACING / step, axis=0, mode="nearest")
    bends = np.gradient(slopes, step, axis=0)
    stretch = (np.linalg.norm(slopes, axis=-1) / caps).max(axis=1) + 1e-9  # the fraction of the cap, over τ'
    cornering = _reach(HOVERING, bends, thrusts).min(axis=1)
    squared = np.clip(cornering, (least / stretch) ** 2, 1 / stretch**2)
    squared[-1] = 0.0
    for row in range(len(squared) - 1, 0, -1):
        braking = _reach(HOVERING + bends[row] * squared[row], -slopes[row], thrusts).min()
        squared[row - 1] = min(squared[row - 1], squared[row] + 2 * step * braking)
    return np.asarray(np.clip(np.interp(taus, grid, np.sqrt(squared) * stretch), least, 1.0))


def _usable_thrust(vehicle: Vehicle) -> float:
    """Return the collective thrust that a plan may use (N)."""
    return min(vehicle.thrust_limit, vehicle.weight + USABLE_THRUST * (4 * vehicle.max_rotor_thrust - vehicle.weight))


def _reach(start: Array, direction: Array, radius: Array) -> Array:
    """Return the greatest x with |start + x direction| ≤ radius, or 0 if `start` is already outside that ball."""
    room = radius**2 - np.sum(start * start, axis=-1)
    along, squared = np.sum(start * direction, axis=-1), np.sum(direction * direction, axis=-1) + 1e-12
    return np.where(room > 0, (np.sqrt(along**2 + squared * np.maximum(room, 0)) - along) / squared, 0.0)


# When a fast team passes each point of a course, estimated without a solver.

ACCELERATION_SHARE, DRAG_SHARE = 0.75, 0.4  # of the spare horizontal acceleration: to change velocity, and against drag
TICK = 0.02  # seconds between rows
FINE_SPACING = 0.1  # metres of path between the points at which the speed is set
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
    return speed, ACCELERATION_SHARE * spare


@functools.lru_cache(maxsize=16)
def _taus(course: Course, speed: float, acceleration: float) -> Array:
    """From rest to rest, as fast as the lane that limits the team allows."""
    tau, step = np.linspace(0, course.length, round(course.length / FINE_SPACING) + 2, retstep=True)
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
    return _taus(briefing.course, *np.min([_ability(vehicle) for vehicle in nominal_vehicles(briefing)], axis=0))


def make_timetables(briefings: Sequence[Briefing]) -> RaggedArray[Briefing]:
    """Its rows and spans are the `Timetables`."""
    return RaggedArray(_timetable, briefings)


@subroutine
def time_at(taus: Array, tau: float) -> float:
    """When one course's timetable passes τ, from take-off on."""
    after = min(max(int(np.searchsorted(taus, tau)), 1), len(taus) - 1)
    early = clip((taus[after] - tau) / (taus[after] - taus[after - 1] + 1e-9), 0.0, 1.0)
    return max(TICK * (after - early), TAKE_OFF)


@subroutine
def tau_at_time(taus: Array, time: float) -> float:
    ticks = clip(time / TICK, 0.0, len(taus) - 1.0) if time == time else 0.0  # NaN must not become an index
    tick = min(int(ticks), len(taus) - 2)
    return float(taus[tick] + (ticks - tick) * (taus[tick + 1] - taus[tick]))
