"""The speed along a course from which a weak vehicle can still brake for the bends and the end beyond its horizon.

The horizon is a second long. A vehicle that needs longer to brake sees a bend too late, and overshoots it. The profile
is the backward pass of a time-optimal path parametrisation, for point masses with a limit on their thrust.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Course, Vehicle
from ffmpcc_env.internal import GRAVITY, Array

from .estimator import USABLE_THRUST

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
