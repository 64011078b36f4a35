"""Each drone reads the common schedule by a clock of its own, which waits while the team is late."""

import math

from ffmpcc_env.internal import (
    Array,
    Atlas,
    Indices,
    Message,
    Own,
    Record,
    Records,
    add_scaled,
    clip,
    dtype_of,
    field,
    kernel,
    label_at,
    position_of,
    put,
    scale,
    subroutine,
    subtract,
    vector,
    velocity_of,
)

from ...mpc.take_over import is_under_way
from .schedule import ACCELERATION, JERK, MOTION, PLACE, TICK, time_at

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
def _is_finite(own: Own) -> bool:
    total = own.time + own.progress + own.thrust_limit
    for entry in range(len(own.state)):
        total += own.state[entry]
    return math.isfinite(total)


@subroutine
def _pace(pilot: Pilot, tau: float, inbox: Records[Message], atlas: Atlas, world: int, schedule: Array) -> float:
    """How fast a drone's clock runs: it is drawn back to the time on the schedule that the team has reached."""
    cruise = pilot.cruise
    reached, reports = time_at(schedule, tau + GRACE * cruise), 1
    for slot in range(len(inbox)):
        message = inbox[slot]
        if message.heard and math.isfinite(message.progress + message.age):
            theirs = label_at(atlas.knots, atlas.lanes[world, message.id], message.progress)
            reached += time_at(schedule, theirs + GRACE * cruise) + cruise * message.age
            reports += 1
    return clip(cruise + CONSENSUS_GAIN * (reached / reports + cruise * SLACK - pilot.clock), LEAST_PACE * cruise, 1.0)


@subroutine
def _set_aim(aim: Aim, own: Own, schedule: Array, drone: int) -> None:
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
    own: Records[Own],
    inbox: Records[Message],
    atlas: Atlas,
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
        world, drone = row // atlas.lanes.shape[1], row % atlas.lanes.shape[1]
        pilot, schedule = pilots[row], schedules[spans[world, 0] : spans[world, 0] + spans[world, 1] + 1]
        if seen.time == 0:
            pilots[row] = briefed[row]
        aim.known = 1 if _is_finite(seen) else 0
        if aim.known:
            tau = label_at(atlas.knots, atlas.lanes[world, drone], seen.progress)
            if seen.time == 0 and is_under_way(seen):
                pilot.clock = time_at(schedule, tau)
            aim.clock, aim.pace = pilot.clock, _pace(pilot, tau, inbox[index], atlas, world, schedule)
            _set_aim(aim, seen, schedule, drone)
            pilot.clock += aim.pace * period
