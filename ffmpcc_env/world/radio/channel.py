"""The radio: timestamped broadcasts of state and plan, with a delay and a loss drawn for each link.

A broadcast waits in its sender's `outbox`, a ring that outlasts the longest delay, until the time in `arrivals`. It
is then copied to the receiver's `inbox`, which has one slot for each neighbour that it can follow. The `age` there is
the receiver's clock less the sender's timestamp, and so is wrong by the difference of their clocks.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler import Array, Indices, Mask, kernel, subroutine
from ...compiler.simd import scratch, vectorize
from ...core.geometry import norm, subtract, vector
from ...core.records import Records
from ...core.rng import Purpose, stream, uniform
from ...core.schema import MESSAGE, Message, OwnObservation
from ...course.formation import MAX_DRONES
from ...vehicle.dynamics import Drone
from ..parameters import EventRecord, WorldParameters, blacked_out
from ..records import DroneMetrics, Flight
from .messages import MESSAGE_BYTES, NOW, ON_SCHEDULE, compose, copy_message


class Channels(NamedTuple):
    outbox: Records[Message]  # (worlds, ring, senders)
    waited: Array  # (worlds, ring): the age of each round of broadcasts
    arrivals: Array  # (worlds, ring, receivers, senders): the time of arrival, or infinity
    fading: Mask  # (worlds, receivers, senders): whether the link lost its last message
    inbox: Records[Message]  # (worlds, receivers, slots)
    ages: Array  # (worlds, receivers, slots): the true age of each message in the inbox
    congested: Mask  # (worlds, receivers, senders): whether the link's last message was in a burst of delay
    clocks: Array  # (worlds, drones): how far each clock is ahead (s)


def make_channels(worlds: int, ring: int, drones: int, slots: int) -> Channels:
    return Channels(
        np.zeros((worlds, ring, drones), MESSAGE),
        np.zeros((worlds, ring)),
        np.full((worlds, ring, drones, drones), np.inf),
        np.zeros((worlds, drones, drones), bool),
        np.zeros((worlds, drones, slots), MESSAGE),
        np.zeros((worlds, drones, slots)),
        np.zeros((worlds, drones, drones), bool),
        np.zeros((worlds, drones)),
    )


def ring_length(parameters: Records[WorldParameters], at_will: bool) -> int:
    """How many rounds of broadcasts can be in the air. Drones that send `at_will` may do so at every step."""
    rate = 1 / parameters["period"] if at_will else parameters["radio_rate"]
    longest = parameters["delay"][:, 1] + parameters["congestion_delay"] * (parameters["congestion_share"] > 0)
    return int((rate * (longest + 2 * parameters["period"])).max()) + 1


def with_longer_ring(channels: Channels, flights: Records[Flight], ring: int) -> Channels:
    """The same messages in a ring of this length, from the oldest to the latest."""
    worlds, old, drones = channels.outbox.shape
    longer = make_channels(worlds, ring, drones, 0)
    order = np.arange(worlds)[:, None], (flights["ring"][:, None] + 1 + np.arange(old)) % old
    longer.outbox[:, :old], longer.arrivals[:, :old] = channels.outbox[order], channels.arrivals[order]
    longer.waited[:, :old], flights["ring"] = channels.waited[order], old - 1
    return channels._replace(outbox=longer.outbox, waited=longer.waited, arrivals=longer.arrivals)


@subroutine
def _in_burst(share: float, length: float, first: bool, was_in: bool, draw: float) -> bool:
    """Gilbert's two-state channel, with the long-run share of its bursts and their mean length as its parameters."""
    if first or share >= 1:
        return bool(draw < share)
    recover = min(1 / length, (1 - share) / share)  # a large share needs longer bursts
    return bool(draw >= recover if was_in else draw < recover * share / (1 - share))


@subroutine
def _sends(broadcast_requests: Indices, world: int, sender: int, due: bool) -> bool:
    wish = broadcast_requests[world, sender] if broadcast_requests.size else ON_SCHEDULE
    return bool(wish == NOW or (due and wish == ON_SCHEDULE))


@subroutine
def _reach(
    setup: WorldParameters, drone_metrics: Records[DroneMetrics], receiver: int, slots: int, distances: Array
) -> float:
    """How far a drone hears. Unless that is infinite, it puts the others' distances into `distances`."""
    team, reach, nth = len(drone_metrics), setup.radio_range, -math.inf
    if reach < math.inf or slots < team - 1:
        for sender in range(team):
            distances[sender] = norm(
                subtract(vector(drone_metrics[sender].position), vector(drone_metrics[receiver].position))
            )
    if slots < team - 1:
        for _ in range(slots + 1):  # its own distance is the first, and equal ones count once
            following = math.inf
            for sender in range(team):
                following = min(following, distances[sender]) if distances[sender] > nth else following
            nth = following
        reach = min(reach, nth)
    return reach


@subroutine
def _delay(
    flight: Flight, setup: WorldParameters, channels: Channels, world: int, receiver: int, sender: int, drone: Drone
) -> float:
    """Of one link's message in the step that has just been flown; infinite if it is lost."""
    step, spread = flight.step - 1, setup.delay[1] - setup.delay[0]
    delay = setup.delay[0] + spread * uniform(stream(flight.key, Purpose.DELAY, step, receiver), sender)
    if setup.congestion_share > 0:
        link, first = channels.congested[world, receiver], drone.broadcasts == 0
        draw = uniform(stream(flight.key, Purpose.CONGESTION, step, receiver), sender)
        link[sender] = _in_burst(setup.congestion_share, setup.congestion_length, first, link[sender], draw)
        delay += setup.congestion_delay * link[sender]
    if setup.loss > 0:
        link, first = channels.fading[world, receiver], drone.broadcasts == 0
        draw = uniform(stream(flight.key, Purpose.LOSS, step, receiver), sender)
        link[sender] = _in_burst(setup.loss, setup.burst, first, link[sender], draw)
        delay = math.inf if link[sender] else delay
    return float(delay)


@subroutine
def _slot_for(inbox: Records[Message], ages: Array, sender: int) -> int:
    """The sender's own slot; failing that an empty one; failing that the one with the oldest message."""
    slot, best, oldest = 0, 0, -1.0
    while slot < len(inbox) and inbox[slot].id != sender:
        age = ages[slot] if inbox[slot].heard else math.inf
        if age > oldest:
            best, oldest = slot, age
        slot += 1
    return slot if slot < len(inbox) else best


@subroutine
def _deliver(flight: Flight, time: float, events: Records[EventRecord], channels: Channels, world: int) -> None:
    """Hand over the messages whose delay has passed. None replaces a newer one."""
    outbox, waited, team = channels.outbox[world], channels.waited[world], channels.inbox.shape[1]
    for ring in range(len(waited)):
        for receiver in range(team):
            held, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
            arrivals = channels.arrivals[world, ring, receiver]
            for sender in range(team):
                arrival = arrivals[sender]
                if arrival > time + 1e-9:
                    continue
                arrivals[sender], flight.in_the_air = math.inf, flight.in_the_air - 1
                slot = sender - (sender > receiver) if len(held) == team - 1 else _slot_for(held, ages, sender)
                if (not ages[slot] or waited[ring] < ages[slot] - 1e-9) and not blacked_out(events, receiver, arrival):
                    copy_message(held, slot, outbox[ring, sender])
                    held[slot].age = ages[slot] = waited[ring]


@subroutine
def _age(channels: Channels, world: int, period: float) -> None:
    """By one step. An empty slot keeps the age 0, which no message has."""
    for ring in range(channels.waited.shape[1]):
        channels.waited[world, ring] += period
    for receiver in range(channels.inbox.shape[1]):
        held, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
        for slot in range(len(held)):
            ages[slot] = held[slot].age = ages[slot] + period * (ages[slot] > 0)


@subroutine
def _misread_ages(channels: Channels, world: int) -> None:
    clocks = channels.clocks[world]
    for receiver in range(len(clocks)):
        held, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
        for slot in range(len(held)):
            if held[slot].heard:
                held[slot].age = max(0.0, ages[slot] + clocks[receiver] - clocks[held[slot].id])


@kernel
@vectorize(1)
def transmit(
    world: int,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    events: Records[EventRecord],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
    own: Records[OwnObservation],
    plans: Array,
    planned: Mask,
    broadcast_requests: Indices,
    sent: Indices,
    channels: Channels,
) -> None:
    """The radio's part in the step that has just been flown. `drone_metrics` and `own` are still those of its start.

    `planned` and `broadcast_requests` are (worlds, drones), or empty if nobody has one. The bytes are added to `sent`.
    """
    flight, setup, outbox, team = flights[world], parameters[world], channels.outbox[world], drones.shape[1]
    time, distances = (flight.step - 1) * setup.period, scratch(MAX_DRONES)
    due, anyone = time * setup.radio_rate + 1e-9 >= flight.slots, False
    flight.slots += due
    for sender in range(team):
        anyone |= _sends(broadcast_requests, world, sender, due)
    if anyone:
        last, ring = flight.ring, flight.ring + 1 if flight.ring + 1 < len(outbox) else 0
        flight.ring, channels.waited[world, ring] = ring, 0.0
        for receiver in range(team):
            reach = _reach(setup, drone_metrics[world], receiver, channels.inbox.shape[2], distances)
            deaf = blacked_out(events[world], receiver, time)
            for sender in range(team):
                if sender == receiver or not _sends(broadcast_requests, world, sender, due):
                    continue
                delay = _delay(flight, setup, channels, world, receiver, sender, drones[world, sender])
                silent = deaf or delay == math.inf or blacked_out(events[world], sender, time)
                heard = not silent and (reach == math.inf or distances[sender] <= reach)
                channels.arrivals[world, ring, receiver, sender] = time + delay if heard else math.inf
                flight.in_the_air += heard
        for sender in range(team):
            if _sends(broadcast_requests, world, sender, due):
                compose(outbox[ring, sender], sender, own[world, sender], plans, planned, world)
                drones[world, sender].broadcasts += 1
                sent[world, sender] += MESSAGE_BYTES
            elif last >= 0:  # the latest row holds everyone's last broadcast
                copy_message(outbox[ring], sender, outbox[last, sender])
    _age(channels, world, setup.period)
    if flight.in_the_air:
        _deliver(flight, flight.step * setup.period, events[world], channels, world)
    if setup.clock_offset > 0:
        _misread_ages(channels, world)


@subroutine
def clear(channels: Channels, world: int) -> None:
    """Empty the air and the inboxes. If there is a slot for every other drone, they stand in the order of their ids."""
    _, team, slots = channels.inbox.shape
    for receiver in range(team):
        for slot in range(slots):
            channels.inbox[world, receiver, slot] = 0
            channels.inbox[world, receiver, slot].id = slot + (slot >= receiver) if slots == team - 1 else -1
            channels.ages[world, receiver, slot] = 0.0
        for ring in range(channels.arrivals.shape[1]):
            for sender in range(team):
                channels.arrivals[world, ring, receiver, sender] = math.inf
