"""Where the team is to be at each tick, at a pace that suits its weakest vehicle."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import add_scaled, clip, put, scale, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, Message, OwnObservation
from ffmpcc_env.course.tables import CourseTables, tau_at
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.vehicle.parameters import size_factor

from ...policy.observations import is_under_way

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


# Each drone reads the common schedule by a clock of its own, which waits while the team is late.

CONSENSUS_GAIN = 2.0  # 1/s
SLACK = 0.05  # seconds by which the team may be late before anyone waits
GRACE = 0.5  # metres of path: at rest, a little distance is a long time
LEAST_PACE = 0.1


class Pilot(Record):
    """What one drone was told, and what it remembers."""

    agility: float = field("1")
    position_gain: float = field("1/s²")
    velocity_gain: float = field("1/s")
    tilt_gain: float = field("1/s")
    rate_gain: float = field("1/s")
    size: float = field("1")  # the factor on the potential field's lengths
    radius: float = field("m")
    sensing_range: float = field("m")
    clock: float = field("s")  # on the schedule
    thrusts: Array = field("N", 4)  # an estimate: they are not observed
    cruise: float = field("1")  # the schedule's pace, which the field lowers
    wanted_cruise: float = field("1")
    due: float = field("s")  # the time of the field's next review
    offset: Array = field("m", 2)  # from the lane: left and up
    target: Array = field("m", 3)  # the same in the world frame
    detour: Array = field("m, m/s, m/s²", 3, 3)  # which follows the target


PILOT = dtype_of(Pilot)


class Aim(Record):
    """What the position loop follows in one step."""

    known: int = field("flag")  # whether the observation is finite; if not, the rest is not set
    clock: float = field("s")
    pace: float = field("1")  # the clock's rate
    motion: Array = field("m/s", 3)  # the schedule's velocity at full pace
    error: Array = field("m", 3)
    slip: Array = field("m/s", 3)  # the error in velocity
    acceleration: Array = field("m/s²", 3)
    jerk: Array = field("m/s³", 3)


AIM = dtype_of(Aim)


@subroutine
def _is_finite(own: OwnObservation) -> bool:
    total = own.time + own.progress + own.thrust_limit
    for entry in range(len(own.state)):
        total += own.state[entry]
    return math.isfinite(total)


@subroutine
def _pace(
    pilot: Pilot, tau: float, inbox: Records[Message], courses: CourseTables, world: int, schedule: Array
) -> float:
    """How fast a drone's clock runs: it is drawn back to the time on the schedule that the team has reached."""
    cruise = pilot.cruise
    reached, reports = time_at(schedule, tau + GRACE * cruise), 1
    for slot in range(len(inbox)):
        message = inbox[slot]
        if message.heard and math.isfinite(message.progress + message.age):
            theirs = tau_at(courses.knots, courses.lanes[world, message.id], message.progress)
            reached += time_at(schedule, theirs + GRACE * cruise) + cruise * message.age
            reports += 1
    return clip(cruise + CONSENSUS_GAIN * (reached / reports + cruise * SLACK - pilot.clock), LEAST_PACE * cruise, 1.0)


@subroutine
def _set_aim(aim: Aim, own: OwnObservation, schedule: Array, drone: int) -> None:
    ticks, pace = min(aim.clock, (len(schedule) - 1) * TICK) / TICK, aim.pace
    due, ahead = schedule[int(ticks), drone], (ticks - int(ticks)) * TICK
    motion, acceleration = vector(due, MOTION), vector(due, ACCELERATION)
    put(aim.motion, 0, motion)
    put(aim.error, 0, subtract(add_scaled(vector(due, PLACE), motion, ahead), position_of(own.state)))
    put(aim.slip, 0, subtract(scale(add_scaled(motion, acceleration, ahead), pace), velocity_of(own.state)))
    put(aim.acceleration, 0, scale(acceleration, pace * pace))
    put(aim.jerk, 0, scale(vector(due, JERK), pace * pace * pace))


@kernel
def read_schedules(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    schedules: Array,
    spans: Indices,
    briefed: Records[Pilot],
    pilots: Records[Pilot],
    period: float,
    aims: Records[Aim],
) -> None:
    """Fill in the `aims`, and run the clocks on. `briefed` is what each pilot is at the start of a flight."""
    for index in range(len(rows)):
        row, seen, aim = rows[index], own[index], aims[index]
        world, drone = row // courses.lanes.shape[1], row % courses.lanes.shape[1]
        pilot, schedule = pilots[row], schedules[spans[world, 0] : spans[world, 0] + spans[world, 1] + 1]
        if seen.time == 0:
            pilots[row] = briefed[row]
        aim.known = 1 if _is_finite(seen) else 0
        if aim.known:
            tau = tau_at(courses.knots, courses.lanes[world, drone], seen.progress)
            if seen.time == 0 and is_under_way(seen):
                pilot.clock = time_at(schedule, tau)
            aim.clock, aim.pace = pilot.clock, _pace(pilot, tau, inbox[index], courses, world, schedule)
            _set_aim(aim, seen, schedule, drone)
            pilot.clock += aim.pace * period
