"""On which side to pass each obstacle. A gradient cannot teach this: the way to the other side leads through it.

The nearer side will do for one obstacle. For several it may make a slalom that no drone can fly, so every choice is
tried for the first few, against a rough measure of the acceleration that it takes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    ZERO,
    Vector,
    add_scaled,
    cross,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    rotate_z,
    scale,
    subtract,
    unit,
    vector,
)
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import Message
from ffmpcc_env.obstacles.solids import Kind, Obstacle, signed_distance

from .course_table import PLACE, SLOPE, Route, lane_at
from .features import looking_speed, sender_motion, trust_in
from .inputs import THREAT_INPUTS, ThreatInputs, as_rows
from .memory import CHOICES, Pilot, errors_of, from_path, to_path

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


# The inputs for what a drone is going to pass closely: obstacles, and neighbours that are in its way.

TIMES = np.array([0.0, 0.06, 0.14, 0.24, 0.36, 0.5, 0.66, 0.84, 1.05, 1.3])  # seconds ahead: the points of a way
SOON = 7  # of those points, over which a neighbour is followed
REACH, NEIGHBOUR_REACH = 1.3, 0.7  # metres of gap within which each counts; less for small vehicles
MOST = 10  # obstacles for one drone
CLOSING = 6.0  # m/s by which a neighbour may come nearer than its velocity shows
BOX_ROUNDS = 3
WIDE_BERTH, REACTION = 0.5, 0.25  # the gap (m) that is no longer urgent, and seconds added to the time for a swerve


class Threats(NamedTuple):
    """A row for each, drone by drone."""

    inputs: Array
    owners: Indices  # the drone, as an index into the rows that were given


@subroutine
def carried(time: Any) -> tuple[Any, Any]:
    """What a drone is taken to keep of its offset after some time, and for how many seconds its slip has gone on."""
    return 1 / (1 + time), time / (1 + 3 * time)


@subroutine
def _drift(offset: Vector, slip: Vector, time: float) -> Vector:
    kept, slipped = carried(time)
    return add_scaled(scale(offset, kept), slip, slipped)


@subroutine
def _nearest(way: Array, points: int, to: Vector, level: bool) -> tuple[Vector, Vector, float]:
    """A way's point nearest `to` another, its chord there, and its time. If `level`, as seen from above."""
    least, best, fraction, height = math.inf, 0, 0.0, 0.0 if level else 1.0
    start = (way[0, 0] - to[0], way[0, 1] - to[1], height * (way[0, 2] - to[2]))
    for k in range(points - 1):
        end = (way[k + 1, 0] - to[0], way[k + 1, 1] - to[1], height * (way[k + 1, 2] - to[2]))
        part = nearest_on_segment(start, end, ZERO)
        gap = lerp(start, end, part)
        if dot(gap, gap) < least:
            least, best, fraction = dot(gap, gap), k, part
        start = end
    start, end = vector(way[best]), vector(way[best + 1])
    return lerp(start, end, fraction), subtract(end, start), TIMES[best] + fraction * (TIMES[best + 1] - TIMES[best])


@subroutine
def _way_round(box: Obstacle, point: Vector, chord: Vector) -> tuple[float, Vector]:
    """`signed_distance` for a way that goes through a box: the nearest of its left, right, top and bottom."""
    left, cosine, sine = unit(cross(UP, chord), (0.0, 1.0, 0.0)), math.cos(box.yaw), math.sin(box.yaw)
    best, normal, above = -math.inf, left, unit(cross(chord, left), UP)
    for side in (left, scale(left, -1.0), above, scale(above, -1.0)):
        x, y, z = rotate_z(side, cosine, -sine)
        extent = abs(x) * box.size[0] + abs(y) * box.size[1] + abs(z) * box.size[2]
        distance = dot(side, subtract(point, vector(box.position))) - extent
        if distance > best and point[2] - distance * side[2] > 0:
            best, normal = distance, side
    return best, normal


@subroutine
def _passing(obstacle: Obstacle, way: Array) -> tuple[float, Vector, float]:
    """The least distance of a way from an obstacle's surface, the normal there, and the time."""
    point, chord, time = _nearest(way, len(way), vector(obstacle.position), obstacle.kind != Kind.SPHERE)
    distance, normal = signed_distance(obstacle, point)
    if obstacle.kind == Kind.BOX:
        for _ in range(BOX_ROUNDS):
            if distance > 0:
                point, chord, time = _nearest(way, len(way), add_scaled(point, normal, -distance), False)
                distance, normal = signed_distance(obstacle, point)
        if distance < 0.01:
            distance, normal = _way_round(obstacle, point, chord)
    return distance, normal, time


@subroutine
def _meeting(pilot: Pilot, message: Message, route: Route, way: Array, between: Array) -> tuple[float, Vector, float]:
    """`_passing` for a neighbour's centre. It is taken to follow its lane as this drone follows its own."""
    position, velocity = sender_motion(message, pilot.latency)
    closing = norm(subtract(velocity, vector(pilot.velocity))) + CLOSING * pilot.size
    if not norm(subtract(position, vector(pilot.position))) < 2 * pilot.radius + closing * TIMES[SOON - 1]:
        return math.inf, UP, 0.0
    offset = subtract(position, lane_at(route, message.id, PLACE, pilot.tau))
    slip = add_scaled(velocity, lane_at(route, message.id, SLOPE, pilot.tau), -pilot.speed)
    for k in range(SOON):
        place = lane_at(route, message.id, PLACE, pilot.tau + looking_speed(pilot) * TIMES[k])
        put(between[k], 0, subtract(subtract(vector(way[k]), place), _drift(offset, slip, TIMES[k])))
    point, chord, time = _nearest(between, SOON, ZERO, False)
    return norm(point), unit(point, unit(cross(chord, UP), from_path(pilot, (0.0, -1.0, 0.0)))), time


@subroutine
def _note(
    inputs: ThreatInputs,
    pilot: Pilot,
    errors: tuple[Vector, Vector],
    passing: tuple[float, Vector, float],
    moving: bool,
) -> bool:
    """Fill in the inputs. False if it passes too far off to count."""
    distance, normal, time = passing
    inputs.gap = distance - (2 if moving else 1) * pilot.radius
    inputs.lane_gap = inputs.gap - dot(normal, _drift(errors[0], errors[1], time))
    inputs.time, inputs.speed, inputs.radius, inputs.moving = time, looking_speed(pilot), pilot.radius, moving
    inputs.receding, inputs.leaning = dot(normal, errors[1]), dot(normal, vector(pilot.axis))
    put(inputs.normal, 0, to_path(pilot, normal))
    reach = (NEIGHBOUR_REACH if moving else REACH) * pilot.size
    return math.isfinite(inputs.lane_gap) and min(inputs.gap, inputs.lane_gap) < reach


@kernel
def _describe(
    rows: Indices,
    inbox: Records[Message],
    obstacles: Records[Obstacle],
    pilots: Records[Pilot],
    table: Array,
    inputs: Records[ThreatInputs],
    owners: Indices,
) -> int:
    count, way, between = 0, np.empty((len(TIMES), 3)), np.empty((SOON, 3))
    widths, ids = np.empty(MOST), np.empty(MOST)
    for index in range(len(rows)):
        pilot, own = pilots[rows[index]], count
        route = Route(table, pilot.first, pilot.last, pilot.last / pilot.length)
        errors = errors_of(pilot, route)
        for k in range(len(TIMES)):
            place = lane_at(route, pilot.drone, PLACE, pilot.tau + looking_speed(pilot) * TIMES[k])
            put(way[k], 0, add_scaled(place, _drift(errors[0], errors[1], TIMES[k]), 1.0))
        for slot in range(inbox.shape[1]):
            if trust_in(inbox[index, slot]) > 0.5:
                passing = _meeting(pilot, inbox[index, slot], route, way, between)
                if passing[0] < math.inf and _note(inputs[count], pilot, errors, passing, True):
                    owners[count], count = index, count + 1
        first = count
        for slot in range(obstacles.shape[1]):
            obstacle = obstacles[index, slot]
            if count == first + MOST or obstacle.kind == Kind.EMPTY:
                break
            if _note(inputs[count], pilot, errors, _passing(obstacle, way), False):
                widths[count - first] = math.inf if obstacle.kind == Kind.BOX else 2 * (obstacle.size[0] + pilot.radius)
                ids[count - first], owners[count], count = obstacle.id, index, count + 1
        choose_sides(inputs[first:count], widths, ids, pilot)
        for entry in range(own, count):
            each = inputs[entry]
            each.nearness = REACTION / (each.time + REACTION)
            each.urgency = max(WIDE_BERTH * pilot.size - each.gap, 0.0) / (each.time + REACTION) ** 2
    return count


def threat_inputs(
    rows: Indices, inbox: Records[Message], obstacles: Records[Obstacle], pilots: Records[Pilot], table: Array
) -> Threats:
    most = inbox.size + MOST * len(rows)
    inputs, owners = np.empty(most, THREAT_INPUTS), np.empty(most, np.int64)
    count = _describe(rows, inbox, obstacles, pilots, table, inputs, owners)
    return Threats(as_rows(inputs[:count]).copy(), owners[:count].copy())
