"""Speed profiles: how fast a team can fly along a course, estimated for point masses and without a solver.

Both profiles are time-optimal path parametrisations of τ, the distance along the centre path. A drone's velocity is
slope τ', and its acceleration is slope τ'' + bend τ'², where the slope and the bend are the first and the second
derivative of its lane by τ.

- `rest_to_rest_profile` gives τ over time for a whole flight. It limits the acceleration along the lanes and across
  them separately. The baseline `geometric` tracks it, and `infer_plans` predicts neighbours with it.
- `braking_profile` is a backward pass alone, under a limit on the thrust vector. `team_pace` uses it as a speed limit.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Course, Vehicle
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import GRAVITY

from ..estimation.estimator import USABLE_THRUST

# For `rest_to_rest_profile`. The last three are its users' settings for the default vehicle.
TICK = 0.02  # s between its samples
SPACING = 0.1  # m of path between the points at which the speed is set
DRAG_SHARE = 0.4  # of the level acceleration, which is spent against drag at the cruise speed
CORNER_SMOOTHING = 0.7  # m of path over which the corners of a lane are rounded
TIME_SMOOTHING = 0.12  # s over which the changes of acceleration are spread
REST_TIME = 0.3  # s at rest before the start and after the end, into which that smoothing spreads

# For `braking_profile`.
BRAKING_TIME = 0.6  # s of the horizon for which a plan can brake, once the drone has tilted back
BRAKING_THRUST_SHARE = 0.7  # of the usable thrust beyond hovering. The rest is for wind, extra mass and the formation.
BRAKING_SPACING = 1.0  # m of path between its points, over which the corners of a lane are also rounded
HOVERING = np.array([0.0, 0.0, GRAVITY])  # m/s²: the thrust per unit mass that carries the weight


def lane_slopes(course: Course, taus: Array, step: float, smoothing: float) -> Array:
    """Return the derivative of each lane by τ, as (len(taus), drones, 3).

    `taus` are `step` metres apart, and the result is smoothed by a Gaussian of `smoothing` metres.
    """
    slopes = np.gradient(course.places(taus), step, axis=0)
    return np.asarray(gaussian_filter1d(slopes, smoothing / step, axis=0, mode="nearest"))


def level_acceleration(vehicle: Vehicle) -> float:
    """Return the horizontal acceleration at full thrust in level flight, without drag (m/s²)."""
    return math.sqrt((vehicle.thrust_limit / vehicle.mass) ** 2 - GRAVITY**2)


def cruise_speed(vehicle: Vehicle) -> float:
    """Return the vehicle's top speed (m/s), or less if drag would leave too little thrust for manoeuvres there."""
    return min(vehicle.max_speed, DRAG_SHARE * level_acceleration(vehicle) * vehicle.mass / max(*vehicle.drag, 1e-9))


def rest_to_rest_profile(
    course: Course, speed: float, acceleration: float, corner_smoothing: float, rest_time: float
) -> Array:
    """Return τ (m) at every `TICK` of the fastest flight in which every lane keeps within two limits.

    The limits are a `speed` (m/s), and an `acceleration` (m/s²) both along a lane and across it. The flight starts
    after `rest_time` seconds, and the samples go on for twice that time after its end. They are not smoothed in time.
    """
    taus, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    slopes = lane_slopes(course, taus, step, corner_smoothing)
    stretch = np.linalg.norm(slopes, axis=-1).max(axis=1) + 1e-3  # metres of the longest lane per metre of path
    bend = np.linalg.norm(np.gradient(slopes, step, axis=0), axis=-1).max(axis=1) + 1e-9
    squared_rate = np.minimum((speed / stretch) ** 2, acceleration / bend)  # τ'²
    squared_rate[[0, -1]] = 0
    # v² changes by at most 2 a per metre. A forward pass limits speeding up, and a backward pass limits braking.
    budget = np.cumsum(2 * acceleration * step / stretch)
    squared_rate = np.minimum(squared_rate, budget + np.minimum.accumulate(squared_rate - budget))
    squared_rate = np.minimum(squared_rate, np.minimum.accumulate((squared_rate + budget)[::-1])[::-1] - budget)
    rate = np.sqrt(np.maximum(squared_rate, 0))
    times = rest_time + np.append(0, np.cumsum(2 * step / (rate[1:] + rate[:-1])))
    return np.asarray(np.interp(np.arange(0, times[-1] + 2 * rest_time, TICK), times, taus))


def smooth_in_time(samples: Array, duration: float) -> Array:
    """Return `samples`, which are a `TICK` apart along their first axis, smoothed by a Gaussian of `duration` s."""
    return np.asarray(gaussian_filter1d(samples, duration / TICK, axis=0, mode="nearest"))


def braking_profile(course: Course, vehicles: tuple[Vehicle, ...], taus: Array) -> Array:
    """Return the fraction of its top speed from which the team can still brake for what lies beyond each of `taus`.

    The horizon is a second long. A vehicle that needs longer to brake sees a bend or the end too late, and overshoots.
    The result is never below the speed from which every drone can stop within its horizon. For an agile team it is 1.
    It has the shape of `taus`, which are distances along the centre path (m).
    """
    top_speeds = np.array([each.max_speed for each in vehicles])
    thrusts = np.array([_usable_thrust(each) / each.mass for each in vehicles])  # m/s²
    lowest = float(np.min(BRAKING_TIME * np.sqrt(thrusts**2 - GRAVITY**2) / top_speeds))
    if lowest >= 1:
        return np.ones(len(taus))
    thrusts = GRAVITY + BRAKING_THRUST_SHARE * (thrusts - GRAVITY)
    grid, step = np.linspace(0, course.length, round(course.length / BRAKING_SPACING) + 2, retstep=True)
    slopes = lane_slopes(course, grid, step, BRAKING_SPACING)
    bends = np.gradient(slopes, step, axis=0)
    stretch = (np.linalg.norm(slopes, axis=-1) / top_speeds).max(axis=1) + 1e-9  # the fraction of top speed, over τ'
    cornering = _step_to_sphere(HOVERING, bends, thrusts).min(axis=1)
    squared_rate = np.clip(cornering, (lowest / stretch) ** 2, 1 / stretch**2)  # τ'²
    squared_rate[-1] = 0.0
    for row in range(len(squared_rate) - 1, 0, -1):
        braking = _step_to_sphere(HOVERING + bends[row] * squared_rate[row], -slopes[row], thrusts).min()
        squared_rate[row - 1] = min(squared_rate[row - 1], squared_rate[row] + 2 * step * braking)
    return np.asarray(np.clip(np.interp(taus, grid, np.sqrt(squared_rate) * stretch), lowest, 1.0))


def _usable_thrust(vehicle: Vehicle) -> float:
    """Return the collective thrust that a plan may use (N)."""
    return min(vehicle.thrust_limit, vehicle.weight + USABLE_THRUST * (4 * vehicle.max_rotor_thrust - vehicle.weight))


def _step_to_sphere(start: Array, direction: Array, radius: Array) -> Array:
    """Return the greatest x with |start + x direction| ≤ radius, or 0 if `start` is already outside that ball."""
    slack = radius**2 - np.sum(start * start, axis=-1)
    along, squared = np.sum(start * direction, axis=-1), np.sum(direction * direction, axis=-1) + 1e-12
    return np.where(slack > 0, (np.sqrt(along**2 + squared * np.maximum(slack, 0)) - along) / squared, 0.0)
