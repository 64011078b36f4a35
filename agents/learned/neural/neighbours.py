"""The inputs from each message: where its plan has the sender now, against where this drone expects it."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.internal import (
    PLAN_STEP,
    Array,
    Indices,
    Message,
    Records,
    Vector,
    add_scaled,
    dot,
    kernel,
    lerp,
    planned_motion,
    put,
    subroutine,
    subtract,
)

from .inputs import NEIGHBOUR_INPUTS, NeighbourInputs, as_rows
from .pilots import Pilot, errors_of, per_tau, to_path
from .routes import PLACE, SLOPE, Route, lane_at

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
def _describe(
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
    count = _describe(rows, inbox, pilots, table, inputs, owners, senders, shares)
    return Neighbours(as_rows(inputs[:count]), owners[:count], senders[:count], shares[:count])
