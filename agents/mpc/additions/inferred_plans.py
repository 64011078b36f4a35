"""The option `infer_plans`: a predicted plan for a neighbour that broadcasts none, such as a learned policy.

In place of a missing plan the radio sends one of constant velocity. A team that believes it expects that neighbour
never to speed up or turn, and the formation term holds the whole team to a crawl. We assume instead that the neighbour
flies along its lane, at its present speed at first and then at that of a speed profile for the course.

The prediction depends on the message alone. If it followed the ego drone's own plan, nothing would hold that plan in
place, and a team without any plans would oscillate by metres.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ffmpcc_env import Briefing, Course
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, clip, dot, put, rotate_z, scale, subtract
from ffmpcc_env.core.ragged import RaggedArray
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP, Message
from ffmpcc_env.course.tables import CourseTables, heading_at, keyframes_at, offset_at, point_at, tau_at
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.world.radio.messages import has_constant_velocity_plan

from ...policy.observations import ObservationBatch
from .speed_profile import (
    CORNER_SMOOTHING,
    REST_TIME,
    TICK,
    TIME_SMOOTHING,
    cruise_speed,
    level_acceleration,
    rest_to_rest_profile,
    smooth_in_time,
)

ACCELERATION_SHARE = 0.75  # of the level acceleration, which the profile uses
# A neighbour's pace is its speed as a multiple of the profile's.
PACE_DECAY_TIME = 0.7  # s: the time constant with which the pace returns to 1
DRIFT_DECAY_TIME = 0.3  # s: the time constant with which motion across the lane dies away
MAX_PACE = 1.5
LOW_SPEED = 2.0  # m/s: where the profile is slower than this, a velocity says little about the pace


class PlanInference:
    """Completes the messages that came without a plan. The speed profiles are made when they are first needed."""

    def __init__(self, briefings: Sequence[Briefing]) -> None:
        self._briefings = list(briefings)
        self._profiles: RaggedArray[Briefing] | None = None

    def change_briefing(self, world: int, briefing: Briefing) -> None:
        """Take the new briefing of one world."""
        self._briefings[world] = briefing
        if self._profiles:
            self._profiles.put(world, briefing)

    def complete(self, seen: ObservationBatch, courses: CourseTables) -> ObservationBatch:
        """Return the observations with a plan in every message. If none lacks one, `seen` itself is returned."""
        if not _lacks_plans(seen.inbox):
            return seen
        self._profiles = profiles = self._profiles or RaggedArray(_team_profile, self._briefings)
        inbox = seen.inbox.take(np.arange(len(seen.inbox)), axis=0)  # `copy` goes field by field, and is far slower
        _infer_plans(seen.rows, inbox, courses, profiles.rows, profiles.spans)
        return seen._replace(inbox=inbox)


def _team_profile(briefing: Briefing) -> Array:
    """Return τ at every `TICK` of a fast flight, within the limits of the team's weakest vehicle."""
    vehicles = nominal_vehicles(briefing)
    acceleration = ACCELERATION_SHARE * min(map(level_acceleration, vehicles))
    return _smooth_profile(briefing.course, min(map(cruise_speed, vehicles)), acceleration)


@functools.lru_cache(maxsize=16)
def _smooth_profile(course: Course, speed: float, acceleration: float) -> Array:
    return smooth_in_time(
        rest_to_rest_profile(course, speed, acceleration, CORNER_SMOOTHING, REST_TIME), TIME_SMOOTHING
    )


@kernel
def _lacks_plans(inbox: Records[Message]) -> bool:
    """Return whether any of the (rows, slots) messages came without a plan."""
    for index in range(inbox.shape[0]):
        for slot in range(inbox.shape[1]):
            if has_constant_velocity_plan(inbox[index, slot]):
                return True
    return False


@kernel
def _infer_plans(
    rows: Indices, inbox: Records[Message], courses: CourseTables, profiles: Array, spans: Indices
) -> None:
    """Write a plan into each message that lacks one. `spans` says where each world's profile is in `profiles`."""
    for index in range(inbox.shape[0]):
        world = rows[index] // courses.lanes.shape[1]
        first, following = spans[world, 0], spans[world, 1]
        for slot in range(inbox.shape[1]):
            if has_constant_velocity_plan(inbox[index, slot]):
                _infer_plan(inbox[index, slot], courses, world, profiles[first : first + following + 1])


@subroutine
def _infer_plan(message: Message, courses: CourseTables, world: int, profile: Array) -> None:
    """Write a predicted plan into `message`. It starts with the sender's position and velocity.

    The plan follows the speed `profile`, which is τ at every `TICK`, and keeps the sender's offset from its lane.
    """
    drone, velocity = message.id, velocity_of(message.state)
    start = _time_at_tau(profile, tau_at(courses.knots, courses.lanes[world, drone], message.progress))
    before = _nominal_position(courses, world, drone, _tau_at_time(profile, start - TICK))
    after = _nominal_position(courses, world, drone, _tau_at_time(profile, start + TICK))
    nominal = scale(subtract(after, before), 0.5 / TICK)  # the profile's velocity
    pace = clip((dot(nominal, velocity) + LOW_SPEED**2) / (dot(nominal, nominal) + LOW_SPEED**2), 0.0, MAX_PACE)
    error = subtract(position_of(message.state), _nominal_position(courses, world, drone, _tau_at_time(profile, start)))
    drift = add_scaled(velocity, nominal, -pace)
    for point in range(PLAN_POINTS):
        time = point * PLAN_STEP
        clock = start + time + (pace - 1) * PACE_DECAY_TIME * (1 - math.exp(-time / PACE_DECAY_TIME))
        offset = add_scaled(error, drift, DRIFT_DECAY_TIME * (1 - math.exp(-time / DRIFT_DECAY_TIME)))
        put(message.plan[point], 0, add(_nominal_position(courses, world, drone, _tau_at_time(profile, clock)), offset))


@subroutine
def _nominal_position(courses: CourseTables, world: int, drone: int, tau: float) -> Vector:
    """Return the point of a drone's lane at the path parameter τ: equation 11."""
    path = courses.centres[world]
    heading, offset = heading_at(courses.knots, path, tau), offset_at(courses, keyframes_at(courses, world, tau), drone)
    return add(point_at(courses.knots, path, tau)[0], rotate_z(offset, math.cos(heading), math.sin(heading)))


@subroutine
def _time_at_tau(profile: Array, tau: float) -> float:
    """Return the time (s) at which a speed profile, which is τ at every `TICK`, passes `tau`.

    It is never before take-off, so a drone at rest is due to start.
    """
    after = min(max(int(np.searchsorted(profile, tau)), 1), len(profile) - 1)
    earlier = clip((profile[after] - tau) / (profile[after] - profile[after - 1] + 1e-9), 0.0, 1.0)
    return max(TICK * (after - earlier), REST_TIME)


@subroutine
def _tau_at_time(profile: Array, time: float) -> float:
    """Return a speed profile's path parameter τ (m) at a time (s), by linear interpolation."""
    ticks = clip(time / TICK, 0.0, len(profile) - 1.0) if time == time else 0.0  # NaN must not become an index
    tick = min(int(ticks), len(profile) - 2)
    return float(profile[tick] + (ticks - tick) * (profile[tick + 1] - profile[tick]))
