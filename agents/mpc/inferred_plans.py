"""A plan for a neighbour that broadcasts none, such as a learned policy.

In place of a missing plan the radio sends one of constant velocity. Taken at its word, that neighbour will never speed
up or turn, and the formation term holds the whole team to a crawl. It is taken to fly its lane instead, at its present
pace at first and then at that of a timetable for the course.

The guess rests on the message alone. One that followed this drone's own plan would leave nothing to hold that plan in
place, and a team without any plans would swing by metres.
"""

import math

import numpy as np

from ffmpcc_env.internal import (
    PLAN_POINTS,
    PLAN_STEP,
    Array,
    Atlas,
    Indices,
    Message,
    Records,
    Vector,
    add,
    add_scaled,
    clip,
    dot,
    frame_at,
    is_coasting,
    kernel,
    label_at,
    offset_at,
    point_at,
    position_of,
    put,
    scale,
    subroutine,
    subtract,
    turn,
    velocity_of,
)

from .timetable import TICK, Timetables, tau_at, time_at

PACE_TIME = 0.7  # seconds in which a neighbour returns to the timetable's pace
SLIP_TIME = 0.3  # seconds in which its motion across the lane dies away
TOP_PACE = 1.5  # times the timetable's
STILL = 2.0  # m/s: where the timetable is slower than this, a velocity says little about the pace


@subroutine
def _place(atlas: Atlas, world: int, drone: int, taus: Array, time: float) -> Vector:
    """Where the timetable has a drone at some time."""
    tau, path = tau_at(taus, time), atlas.centres[world]
    heading, offset = label_at(atlas.knots, path, tau), offset_at(atlas, frame_at(atlas, world, tau), drone)
    return add(point_at(atlas.knots, path, tau)[0], turn(offset, math.cos(heading), math.sin(heading)))


@subroutine
def _infer(message: Message, atlas: Atlas, world: int, taus: Array) -> None:
    """Write a plan that starts with the sender's position and velocity, and keeps its distance from its place."""
    drone, velocity = message.id, velocity_of(message.state)
    start = time_at(taus, label_at(atlas.knots, atlas.lanes[world, drone], message.progress))
    before, after = _place(atlas, world, drone, taus, start - TICK), _place(atlas, world, drone, taus, start + TICK)
    due = scale(subtract(after, before), 0.5 / TICK)
    pace = clip((dot(due, velocity) + STILL**2) / (dot(due, due) + STILL**2), 0.0, TOP_PACE)
    error = subtract(position_of(message.state), _place(atlas, world, drone, taus, start))
    slip = add_scaled(velocity, due, -pace)
    for point in range(PLAN_POINTS):
        time = point * PLAN_STEP
        clock = start + time + (pace - 1) * PACE_TIME * (1 - math.exp(-time / PACE_TIME))
        off = add_scaled(error, slip, SLIP_TIME * (1 - math.exp(-time / SLIP_TIME)))
        put(message.plan[point], 0, add(_place(atlas, world, drone, taus, clock), off))


@kernel
def lacks_plans(inbox: Records[Message]) -> bool:
    """Whether any message came without a plan."""
    for index in range(inbox.shape[0]):
        for slot in range(inbox.shape[1]):
            if is_coasting(inbox[index, slot]):
                return True
    return False


@kernel
def _infer_all(rows: Indices, inbox: Records[Message], atlas: Atlas, timetables: Timetables) -> None:
    for index in range(inbox.shape[0]):
        world = rows[index] // atlas.lanes.shape[1]
        first, following = timetables.spans[world, 0], timetables.spans[world, 1]
        for slot in range(inbox.shape[1]):
            if is_coasting(inbox[index, slot]):
                _infer(inbox[index, slot], atlas, world, timetables.taus[first : first + following + 1])


def with_inferred_plans(
    rows: Indices, inbox: Records[Message], atlas: Atlas, timetables: Timetables
) -> Records[Message]:
    """A copy of the messages, in which each that came without a plan has one."""
    inbox = inbox.take(np.arange(len(inbox)), axis=0)  # `copy` goes field by field, which is many times slower
    _infer_all(rows, inbox, atlas, timetables)
    return inbox
