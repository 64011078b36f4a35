"""The inputs that a drone has without its neighbours: its motion, its vehicle, and the course ahead."""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, dot, lerp, put, scale, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_STEP, Message
from ffmpcc_env.envs.flat import Floats
from ffmpcc_env.vehicle.dynamics import GRAVITY_VECTOR
from ffmpcc_env.world.radio.messages import planned_motion

from .course_table import CLIMB, PLACE, SLOPE, STRETCH, STRETCHED, TURNED, Route, lane_at, team_at
from .inputs import BENDS, NEIGHBOUR_INPUTS, OWN_INPUTS, STRETCHES, NeighbourInputs, OwnInputs, as_rows
from .memory import PILOT, Pilot, errors_of, from_path, orient, per_tau, to_path

CREEP = 0.1  # of the speed cap, added to the pace for looking ahead: a drone at rest still sees its way
BRAKING = 0.7  # of the spare acceleration, with which the team comes to rest at the end
AT_REST = 0.05  # of the speed cap
NUDGE = 1e-4  # m, m/s and m/s²
BEND_EDGES, STRETCH_EDGES = np.array(BENDS), np.array(STRETCHES)


@subroutine
def looking_speed(pilot: Pilot) -> float:
    return math.sqrt(pilot.speed**2 + (CREEP * pilot.cap) ** 2)


@subroutine
def _motion(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    offset, slip = errors_of(pilot, route)
    put(inputs.offset, 0, to_path(pilot, offset))
    put(inputs.slip, 0, to_path(pilot, slip))
    put(inputs.axis, 0, to_path(pilot, vector(pilot.axis)))
    put(inputs.tilting, 0, to_path(pilot, vector(pilot.tilting)))
    put(inputs.turning, 0, to_path(pilot, vector(pilot.turning)))
    put(inputs.velocity, 0, to_path(pilot, vector(pilot.velocity)))
    put(inputs.air, 0, to_path(pilot, vector(pilot.air)))
    put(inputs.acceleration, 0, add_scaled(add(GRAVITY_VECTOR, vector(inputs.air)), vector(inputs.axis), pilot.thrust))
    inputs.thrust, inputs.thrust_limit, inputs.latency = pilot.thrust, pilot.thrust_limit, pilot.latency
    inputs.motor_lag, inputs.loop_lag, inputs.loop_time = pilot.motor_lag, pilot.loop_lag, pilot.loop_time
    inputs.max_rate, inputs.drag[0], inputs.drag[1] = pilot.max_rate, pilot.drag[0], pilot.drag[1]
    inputs.speed, inputs.pace_change, inputs.spare, inputs.cap = pilot.speed, pilot.pace_change, pilot.spare, pilot.cap
    inputs.drag_use = pilot.drag[0] * pilot.cap / pilot.spare
    inputs.clutter = pilot.clutter


@subroutine
def _lane(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    speed, before = looking_speed(pilot), lane_at(route, pilot.drone, SLOPE, pilot.tau)
    put(inputs.slope, 0, to_path(pilot, before))
    put(inputs.push, 0, scale(vector(inputs.slope), pilot.pace_change))
    for k in range(len(BEND_EDGES) - 1):
        after = lane_at(route, pilot.drone, SLOPE, pilot.tau + speed * BEND_EDGES[k + 1])
        bend = scale(subtract(after, before), speed / (BEND_EDGES[k + 1] - BEND_EDGES[k]))
        put(inputs.bends[k], 0, to_path(pilot, bend))
        before = after


@subroutine
def _course(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    """These are the same for every drone at the same τ and pace, so a team stays in step with little to say."""
    speed, tau, stretch = looking_speed(pilot), pilot.tau, team_at(route, STRETCH, pilot.tau)
    stretched, turned = team_at(route, STRETCHED, tau), team_at(route, TURNED, tau)
    left = team_at(route, STRETCHED, pilot.length) - stretched
    stopping = math.sqrt(2 * BRAKING * pilot.spare * max(left, 0.0) + (AT_REST * pilot.cap) ** 2)
    inputs.use, inputs.haste = pilot.speed * stretch / pilot.cap - 1, (pilot.speed * stretch - stopping) / pilot.cap
    inputs.left = left / pilot.cap
    inputs.climbs[0], inputs.climbs[1] = team_at(route, CLIMB, tau), team_at(route, CLIMB, tau + speed / 2)
    for k in range(len(STRETCH_EDGES) - 1):
        there, frequency = tau + speed * STRETCH_EDGES[k + 1], 1 / (STRETCH_EDGES[k + 1] - STRETCH_EDGES[k])
        next_stretched, next_turned = team_at(route, STRETCHED, there), team_at(route, TURNED, there)
        inputs.uses[k] = (next_stretched - stretched) * frequency / pilot.cap - 1
        inputs.turns[k] = (next_turned - turned) * frequency * speed / pilot.spare
        stretched, turned = next_stretched, next_turned


@kernel
def _compute_own_inputs(rows: Indices, pilots: Records[Pilot], table: Array, inputs: Records[OwnInputs]) -> None:
    for index in range(len(rows)):
        pilot = pilots[rows[index]]
        route = Route(table, pilot.first, pilot.last, pilot.last / pilot.length)
        _motion(inputs[index], pilot, route)
        _lane(inputs[index], pilot, route)
        _course(inputs[index], pilot, route)


@kernel
def _differentiate(pilots: Records[Pilot], table: Array, spare: Any, inputs: Array, slopes: Floats) -> None:
    pilot, nudged, numbers = spare[0][0], spare[1][0], spare[2][0]
    for row in range(len(pilots)):
        route = Route(table, pilots[row].first, pilots[row].last, pilots[row].last / pilots[row].length)
        for entry in range(3):
            spare[0][0] = pilots[row]
            pilot.tau += NUDGE * (entry == 0)
            pilot.speed += NUDGE * (entry == 1)
            pilot.pace_change += NUDGE * (entry == 2)
            orient(pilot, route)
            _motion(nudged, pilot, route)
            _lane(nudged, pilot, route)
            _course(nudged, pilot, route)
            for column in range(len(numbers)):
                slopes[row, entry, column] = (numbers[column] - inputs[row, column]) / NUDGE
            slopes[row, entry, len(numbers)] = to_path(pilots[row], from_path(pilot, (1.0, 0.0, 0.0)))[1] / NUDGE


def pace_slopes(pilots: Records[Pilot], table: Array, inputs: Array) -> Floats:
    """For training: the derivatives of every pilot's `inputs`, and last of its frame's heading, by τ, its speed and its
    acceleration. The shape is (pilots, 3, inputs + 1)."""
    slopes, nudged = np.empty((len(pilots), 3, inputs.shape[1] + 1), np.float32), np.empty(1, OWN_INPUTS)
    _differentiate(pilots, table, (np.empty(1, PILOT), nudged, as_rows(nudged)), inputs, slopes)
    return slopes


def own_inputs(rows: Indices, pilots: Records[Pilot], table: Array) -> Array:
    inputs = np.empty(len(rows), OWN_INPUTS)
    _compute_own_inputs(rows, pilots, table, inputs)
    return as_rows(inputs)


# The inputs from each message: where its plan has the sender now, against where this drone expects it.

STALE_AFTER = 0.7  # seconds: the age at which a message counts half
LEAST_TRUST = 1e-3


class Neighbours(NamedTuple):
    """A row for each message that counts, drone by drone."""

    inputs: Array
    owners: Indices  # the receiver, as an index into the rows that were given
    senders: Indices  # the drone's number
    shares: Array  # its weight in the receiver's mean. Old messages add up to less than 1.


@subroutine
def sender_motion(message: Message, latency: float) -> tuple[Vector, Vector]:
    """Its position and velocity when the receiver's next control takes effect."""
    time = message.age + latency
    chords = max(time / PLAN_STEP - 0.5, 0.0)  # a chord has the velocity of its middle
    middle = (math.floor(chords) + 0.5) * PLAN_STEP
    before, after = planned_motion(message, middle)[1], planned_motion(message, middle + PLAN_STEP)[1]
    return planned_motion(message, time)[0], lerp(before, after, (time - middle) / PLAN_STEP)


@subroutine
def trust_in(message: Message) -> float:
    return 1 / (1 + (((message.age / STALE_AFTER) ** 2) ** 2) ** 2) if message.heard else 0.0


@kernel
def _compute_neighbour_inputs(
    rows: Indices,
    inbox: Records[Message],
    pilots: Records[Pilot],
    table: Array,
    inputs: Records[NeighbourInputs],
    owners: Indices,
    senders: Indices,
    shares: Array,
) -> int:
    count = 0
    for index in range(len(rows)):
        pilot, first, total = pilots[rows[index]], count, 0.0
        route = Route(table, pilot.first, pilot.last, pilot.last / pilot.length)
        own_offset, own_slip = errors_of(pilot, route)
        for slot in range(inbox.shape[1]):
            message = inbox[index, slot]
            trust = trust_in(message)
            if not trust > LEAST_TRUST:
                continue
            (position, velocity), each = sender_motion(message, pilot.latency), inputs[count]
            slope = lane_at(route, message.id, SLOPE, pilot.tau)
            offset = subtract(position, lane_at(route, message.id, PLACE, pilot.tau))
            slip = add_scaled(velocity, slope, -pilot.speed)
            each.lead, each.gain, each.age = dot(offset, per_tau(slope)), dot(slip, per_tau(slope)), message.age
            put(each.offset, 0, to_path(pilot, subtract(offset, own_offset)))
            put(each.slip, 0, to_path(pilot, subtract(slip, own_slip)))
            put(each.slope, 0, to_path(pilot, slope))
            if math.isfinite(each.lead + each.gain):
                owners[count], senders[count], shares[count] = index, message.id, trust
                count, total = count + 1, total + trust
        for entry in range(first, count):
            shares[entry] /= max(total, 1.0)
    return count


def neighbour_inputs(rows: Indices, inbox: Records[Message], pilots: Records[Pilot], table: Array) -> Neighbours:
    inputs, shares = np.empty(inbox.size, NEIGHBOUR_INPUTS), np.empty(inbox.size)
    owners, senders = np.empty((2, inbox.size), np.int64)
    count = _compute_neighbour_inputs(rows, inbox, pilots, table, inputs, owners, senders, shares)
    return Neighbours(as_rows(inputs[:count]), owners[:count], senders[:count], shares[:count])
