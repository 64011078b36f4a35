"""A plan for a neighbour that broadcasts none, such as a learned policy.

In place of a missing plan the radio sends one of constant velocity. Taken at its word, that neighbour will never speed
up or turn, and the formation term holds the whole team to a crawl. It is taken to fly its lane instead, at its present
pace at first and then at that of a timetable for the course.

The guess rests on the message alone. One that followed this drone's own plan would leave nothing to hold that plan in
place, and a team without any plans would swing by metres.
"""

import math

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, clip, dot, put, rotate_z, scale, subtract
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP, Message
from ffmpcc_env.course.tables import CourseTables, keyframes_at, offset_at, point_at, tau_at
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.world.radio.messages import has_constant_velocity_plan

from .speed_profile import TICK, Timetables, tau_at_time, time_at

PACE_TIME = 0.7  # seconds in which a neighbour returns to the timetable's pace
SLIP_TIME = 0.3  # seconds in which its motion across the lane dies away
TOP_PACE = 1.5  # times the timetable's
STILL = 2.0  # m/s: where the timetable is slower than this, a velocity says little about the pace


@subroutine
def _place(courses: CourseTables, world: int, drone: int, taus: Array, time: float) -> Vector:
    """Where the timetable has a drone at some time."""
    tau, path = tau_at_time(taus, time), courses.centres[world]
    heading, offset = tau_at(courses.knots, path, tau), offset_at(courses, keyframes_at(courses, world, tau), drone)
    return add(point_at(courses.knots, path, tau)[0], rotate_z(offset, math.cos(heading), math.sin(heading)))


@subroutine
def _infer(message: Message, courses: CourseTables, world: int, taus: Array) -> None:
    """Write a plan that starts with the sender's position and velocity, and keeps its distance from its place."""
    drone, velocity = message.id, velocity_of(message.state)
    start = time_at(taus, tau_at(courses.knots, courses.lanes[world, drone], message.progress))
    before, after = _place(courses, world, drone, taus, start - TICK), _place(courses, world, drone, taus, start + TICK)
    due = scale(subtract(after, before), 0.5 / TICK)
    pace = clip((dot(due, velocity) + STILL**2) / (dot(due, due) + STILL**2), 0.0, TOP_PACE)
    error = subtract(position_of(message.state), _place(courses, world, drone, taus, start))
    slip = add_scaled(velocity, due, -pace)
    for point in range(PLAN_POINTS):
        time = point * PLAN_STEP
        clock = start + time + (pace - 1) * PACE_TIME * (1 - math.exp(-time / PACE_TIME))
        off = add_scaled(error, slip, SLIP_TIME * (1 - math.exp(-time / SLIP_TIME)))
        put(message.plan[point], 0, add(_place(courses, world, drone, taus, clock), off))


@kernel
def lacks_plans(inbox: Records[Message]) -> bool:
    """Whether any message came without a plan."""
    for index in range(inbox.shape[0]):
        for slot in range(inbox.shape[1]):
            if has_constant_velocity_plan(inbox[index, slot]):
                return True
    return False


@kernel
def _infer_all(rows: Indices, inbox: Records[Message], courses: CourseTables, timetables: Timetables) -> None:
    for index in range(inbox.shape[0]):
        world = rows[index] // courses.lanes.shape[1]
        first, following = timetables.spans[world, 0], timetables.spans[world, 1]
        for slot in range(inbox.shape[1]):
            if has_constant_velocity_plan(inbox[index, slot]):
                _infer(inbox[index, slot], courses, world, timetables.taus[first : first + following + 1])


def with_inferred_plans(
    rows: Indices, inbox: Records[Message], courses: CourseTables, timetables: Timetables
) -> Records[Message]:
    """A copy of the messages, in which each that came without a plan has one."""
    inbox = inbox.take(np.arange(len(inbox)), axis=0)  # `copy` goes field by field, which is many times slower
    _infer_all(rows, inbox, courses, timetables)
    return inbox
