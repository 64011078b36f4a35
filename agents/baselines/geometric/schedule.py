"""Where the team is to be at each tick, at a pace that suits its weakest vehicle."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.internal import GRAVITY, Array, clip, size_factor, subroutine

MOST_ACCELERATION = 40.0  # m/s² of spare acceleration count, however strong the rotors. Half of it takes a tilt of 64°.

# What the gains need of a vehicle. For one that has less, `agility` lowers them.
MOTOR_LAG = 0.05  # s
TILT_RATE = 6.0  # rad/s
TILT_ACCELERATION = 145.0  # rad/s²

TICK = 0.02  # seconds between the rows of a schedule
SPACING = 0.1  # metres of path between the points at which the speed is set
CORNER = 0.7  # metres of path over which a bend is measured; less for vehicles that are smaller than the default
ROUNDING = 0.12  # seconds over which corners are rounded
REST = 0.3  # seconds at rest before the start and after the end, which the rounding spreads into

# A schedule is (ticks, drones, 13). These are where each part starts.
PLACE, MOTION, ACCELERATION, JERK, TAU = 0, 3, 6, 9, 12


def agility(vehicle: Vehicle) -> float:
    """How fast a vehicle can tilt, as a part of what the gains need, up to 1."""
    # From hovering, two rotors can gain only what the other two can shed.
    room = min(vehicle.weight - 4 * vehicle.min_rotor_thrust, 4 * vehicle.max_rotor_thrust - vehicle.weight)
    acceleration = room * vehicle.arm_length / np.sqrt(2) / max(vehicle.inertia[:2]) / TILT_ACCELERATION
    jerk = acceleration * MOTOR_LAG / max(vehicle.motor_time_constant, MOTOR_LAG)
    return float(min(1.0, min(vehicle.max_rates[:2]) / TILT_RATE, acceleration ** (1 / 2), jerk ** (1 / 3)))


def _ability(vehicle: Vehicle, thrust_share: float) -> tuple[float, float, float]:
    """The speed, the acceleration and the agility that a schedule may ask of a vehicle."""
    spare = np.sqrt((vehicle.thrust_limit / vehicle.mass) ** 2 - GRAVITY**2)
    speed = min(vehicle.max_speed, 0.4 * spare * vehicle.mass / max(*vehicle.drag, 1e-9))
    return speed, thrust_share * min(float(spare), agility(vehicle) * MOST_ACCELERATION), agility(vehicle)


class Terms(NamedTuple):
    """All that a schedule depends on. Worlds with the same terms share one."""

    course: Course
    speed: float  # m/s
    acceleration: float  # m/s²
    rounding: float  # s
    corner: float  # m


def terms_of(briefing: Briefing, thrust_share: float) -> Terms:
    vehicles = briefing.vehicles or [briefing.vehicle]
    speed, acceleration, least = np.min([_ability(each, thrust_share) for each in vehicles], axis=0)
    return Terms(briefing.course, speed, acceleration, ROUNDING / least, CORNER * size_factor(vehicles))


@functools.lru_cache(maxsize=16)
def make_schedule(terms: Terms) -> Array:
    """As fast as every lane allows within a speed, and within an acceleration both along it and across it."""
    course, speed, acceleration, rounding, corner = terms
    tau, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    slope = gaussian_filter1d(np.gradient(course.places(tau), step, axis=0), corner / step, axis=0, mode="nearest")
    stretch = np.linalg.norm(slope, axis=-1).max(axis=1) + 1e-3
    bend = np.linalg.norm(np.gradient(slope, step, axis=0), axis=-1).max(axis=1) + 1e-9
    squared = np.minimum((speed / stretch) ** 2, acceleration / bend)
    squared[[0, -1]] = 0
    # Speed up and slow down in time: v² may change by at most 2 a for each metre, from any point to any other.
    budget = np.cumsum(2 * acceleration * step / stretch)
    squared = np.minimum(squared, budget + np.minimum.accumulate(squared - budget))
    squared = np.minimum(squared, np.minimum.accumulate((squared + budget)[::-1])[::-1] - budget)
    rate = np.sqrt(np.maximum(squared, 0))
    rest = REST * (rounding / ROUNDING)
    arrival = rest + np.append(0, np.cumsum(2 * step / (rate[1:] + rate[:-1])))

    time = np.arange(0, arrival[-1] + 2 * rest, TICK)
    taus = np.interp(time, arrival, tau)
    motion = [gaussian_filter1d(course.places(taus), rounding / TICK, axis=0, mode="nearest")]
    for _ in range(3):
        motion.append(np.gradient(motion[-1], TICK, axis=0))
    taus = gaussian_filter1d(taus, rounding / TICK, mode="nearest")
    return np.concatenate([*motion, np.broadcast_to(taus[:, None, None], (len(time), course.drones, 1))], axis=-1)


@subroutine
def time_at(schedule: Array, tau: float) -> float:
    """When the schedule passes τ."""
    low, high = 0, len(schedule) - 1
    if tau >= schedule[high, 0, TAU]:
        return high * TICK
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if schedule[middle, 0, TAU] <= tau else (low, middle)
    start, end = schedule[low, 0, TAU], schedule[high, 0, TAU]
    return (low + clip((tau - start) / (end - start), 0.0, 1.0)) * TICK if tau > start else low * TICK
