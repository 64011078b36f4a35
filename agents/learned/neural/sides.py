"""On which side to pass each obstacle. A gradient cannot teach this: the way to the other side leads through it.

The nearer side will do for one obstacle. For several it may make a slalom that no drone can fly, so every choice is
tried for the first few, against a rough measure of the acceleration that it takes.
"""

import math

from ffmpcc_env.internal import Array, Records, dot, put, scale, subroutine, vector

from .inputs import ThreatInputs
from .pilots import CHOICES, Pilot

BERTH = 0.25  # metres of gap that a swerve is taken to keep
LEAST_TIME, LEAST_APART = 0.1, 0.04  # seconds added to the time until an obstacle, and to that between two
SLALOM = 3.0  # the weight of a swerve between two obstacles, which leaves no room for error
HOMING = 0.6  # 1/s³: the weight of being away from the lane
LOYALTY = 0.7  # of the effort with the last sides, which other sides must beat


@subroutine
def _across(gap: float, width: float, changed: int) -> float:
    """A gap on the present side of an obstacle, or on the other."""
    return -gap - width if changed else gap


@subroutine
def _effort(threats: Records[ThreatInputs], widths: Array, changes: int, berth: float, least: float) -> float:
    """With another side for each bit of `changes`. It gives up once it is above `least`."""
    effort = 0.0
    for i in range(len(threats)):
        one, changed = threats[i], changes >> i & 1
        effort += max(berth - _across(one.gap, widths[i], changed), 0.0) ** 2 / (one.time + LEAST_TIME) ** 3
        effort += HOMING * max(berth - _across(one.lane_gap, widths[i], changed), 0.0) ** 2
        for j in range(i if effort < least else 0):
            other, also = threats[j], changes >> j & 1
            if dot(vector(one.normal), vector(other.normal)) * (1 if changed == also else -1) < -0.5:
                room = _across(one.lane_gap, widths[i], changed) + _across(other.lane_gap, widths[j], also)
                speed = max(2 * berth - room, 0.0) / (abs(one.time - other.time) + LEAST_APART)
                effort += SLALOM * speed**2 / (min(one.time, other.time) + LEAST_TIME)
    return effort


@subroutine
def _change_side(threat: ThreatInputs, width: float) -> None:
    threat.gap, threat.lane_gap = _across(threat.gap, width, 1), _across(threat.lane_gap, width, 1)
    threat.receding, threat.leaning = -threat.receding, -threat.leaning
    put(threat.normal, 0, scale(vector(threat.normal), -1.0))


@subroutine
def choose_sides(threats: Records[ThreatInputs], widths: Array, ids: Array, pilot: Pilot) -> None:
    """Turn round the inputs of those that are better passed on the far side, and remember the sides.

    `widths` include the drone's own, and are infinite for what has only one side.
    """
    count, berth = min(len(threats), CHOICES), BERTH * pilot.size
    for i in range(count if pilot.passing else 0):
        for last in range(pilot.passing):
            moved = ids[i] == pilot.obstacles[last] and dot(vector(threats[i].normal), vector(pilot.sides[last])) < -0.5
            if moved and widths[i] < math.inf:
                _change_side(threats[i], widths[i])
    best, least = 0, LOYALTY * _effort(threats, widths, 0, berth, math.inf)
    for changes in range(1, 1 << count if least > 0 else 0):
        effort = _effort(threats, widths, changes, berth, least)
        if effort < least:
            best, least = changes, effort
    for i in range(count):
        if best >> i & 1:
            _change_side(threats[i], widths[i])
        pilot.obstacles[i] = ids[i]
        put(pilot.sides[i], 0, vector(threats[i].normal))
    pilot.passing = count
