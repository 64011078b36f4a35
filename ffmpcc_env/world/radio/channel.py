"""The radio channel: it carries each drone's broadcasts to the others, with a delay and a loss drawn for each link.

The broadcasts of one step are a round, and fill one row of the `outbox`. The outbox is a ring buffer with enough rows
for the longest delay. When a message's time in `arrivals` has come, it is copied to the receiver's `inbox`, which has
one slot for each neighbour that the receiver can track.

The `age` in an inbox is the receiver's clock minus the sender's time stamp, so it is wrong by the difference between
the two clocks. `Channels.ages` has the true ages.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler import Array, Indices, Mask, kernel, optimize, scratch, subroutine, vectorize
from ...core.geometry import norm, subtract, vector
from ...core.records import Records
from ...core.rng import Purpose, stream, uniform
from ...core.schema import MESSAGE, Message, OwnObservation
from ...core.tracing import copy_entries
from ...course.formation import MAX_DRONES
from ...vehicle.dynamics import Drone
from ..parameters import EventRecord, WorldParameters, blacked_out
from ..records import DroneMetrics, Flight
from .messages import MESSAGE_BYTES, NOW, ON_SCHEDULE, compose, copy_message


class Channels(NamedTuple):
    """The state of the radio in every world. In the shapes below, "ring" is the number of rows of the outbox."""

    outbox: Records[Message]  # (worlds, ring, senders)
    round_ages: Array  # (worlds, ring): the time since each round was sent (s)
    arrivals: Array  # (worlds, ring, receivers, senders): the time of arrival (s), or infinity if none is pending
    losing: Mask  # (worlds, receivers, senders): whether the link lost its last message
    inbox: Records[Message]  # (worlds, receivers, slots)
    ages: Array  # (worlds, receivers, slots): the true age of each message in the inbox (s), or 0 if there is none
    congested: Mask  # (worlds, receivers, senders): whether the link's last message was in a burst of delay
    clocks: Array  # (worlds, drones): how far each drone's clock is ahead of the true time (s)


def make_channels(worlds: int, ring: int, drones: int, slots: int) -> Channels:
    """Return empty channels, with `ring` rows in each outbox and `slots` slots in each inbox."""
    return Channels(
        outbox=np.zeros((worlds, ring, drones), MESSAGE),
        round_ages=np.zeros((worlds, ring)),
        arrivals=np.full((worlds, ring, drones, drones), np.inf),
        losing=np.zeros((worlds, drones, drones), bool),
        inbox=np.zeros((worlds, drones, slots), MESSAGE),
        ages=np.zeros((worlds, drones, slots)),
        congested=np.zeros((worlds, drones, drones), bool),
        clocks=np.zeros((worlds, drones)),
    )


def ring_length(parameters: Records[WorldParameters], on_request: bool) -> int:
    """Return the number of rows that the outbox needs: one for each step whose broadcasts may still be under way.

    Drones that broadcast `on_request`, and not on the radio's schedule, may do so at every step.
    """
    rate = 1 / parameters["period"] if on_request else parameters["radio_rate"]
    longest = parameters["delay"][:, 1] + parameters["congestion_delay"] * (parameters["congestion_share"] > 0)
    return int((rate * (longest + 2 * parameters["period"])).max()) + 1


def with_longer_ring(channels: Channels, flights: Records[Flight], ring: int) -> Channels:
    """Return the channels with `ring` rows in the outbox, and update each flight's `latest_round` to match.

    A round is the broadcasts of one step. The existing rounds fill the first rows, from the oldest to the latest.
    """
    worlds, old, drones = channels.outbox.shape
    longer = make_channels(worlds, ring, drones, 0)
    order = np.arange(worlds)[:, None], (flights["latest_round"][:, None] + 1 + np.arange(old)) % old
    copy_entries(longer.outbox, np.s_[:, :old], channels.outbox, order)
    longer.arrivals[:, :old] = channels.arrivals[order]
    longer.round_ages[:, :old], flights["latest_round"] = channels.round_ages[order], old - 1
    return channels._replace(outbox=longer.outbox, round_ages=longer.round_ages, arrivals=longer.arrivals)


@subroutine
def _in_burst(share: float, length: float, first: bool, was_in_burst: bool, draw: float) -> bool:
    """Return whether a link's next message is in a burst of loss or of delay, by Gilbert's two-state Markov model.

    `share` is the long-run fraction of messages in bursts, and `length` is the mean length of a burst. `first` marks
    the link's first message, and `draw` is uniform in [0, 1).
    """
    if first or share >= 1:
        return bool(draw < share)
    recover = min(1 / length, (1 - share) / share)  # a large share needs longer bursts
    return bool(draw >= recover if was_in_burst else draw < recover * share / (1 - share))


@subroutine
def _sends(broadcast_requests: Indices, world: int, sender: int, due: bool) -> bool:
    """Return whether a drone broadcasts in this step. `due` says whether the radio's schedule has a broadcast now."""
    request = broadcast_requests[world, sender] if broadcast_requests.size else ON_SCHEDULE
    return bool(request == NOW or (due and request == ON_SCHEDULE))


@subroutine
def _reception_range(
    params: WorldParameters, drone_metrics: Records[DroneMetrics], receiver: int, slots: int, distances: Array
) -> float:
    """Return the distance (m) up to which a receiver hears senders. If it is finite, fill in their `distances` too.

    If the inbox has fewer slots than there are other drones, the range shrinks to that of the nearest `slots` drones.
    """
    team, reach, nth_nearest = len(drone_metrics), params.radio_range, -math.inf
    if reach < math.inf or slots < team - 1:
        position = vector(drone_metrics[receiver].position)
        for sender in range(team):
            distances[sender] = norm(subtract(vector(drone_metrics[sender].position), position))
    if slots < team - 1:
        for _ in range(slots + 1):  # the receiver's own distance of 0 is the first; equal distances count once
            next_nearest = math.inf
            for sender in range(team):
                next_nearest = min(next_nearest, distances[sender]) if distances[sender] > nth_nearest else next_nearest
            nth_nearest = next_nearest
        reach = min(reach, nth_nearest)
    return reach


@subroutine
def _draw_delay(
    flight: Flight, params: WorldParameters, channels: Channels, world: int, receiver: int, sender: int, drone: Drone
) -> float:
    """Return the delay (s) of one link's message in the step that has just been flown, or infinity if it is lost.

    The link runs from `sender` to `receiver`, and `drone` is the sender's record.
    """
    step, spread = flight.step - 1, params.delay[1] - params.delay[0]
    delay = params.delay[0] + spread * uniform(stream(flight.key, Purpose.DELAY, step, receiver), sender)
    if params.congestion_share > 0:
        link, first = channels.congested[world, receiver], drone.broadcasts == 0
        draw = uniform(stream(flight.key, Purpose.CONGESTION, step, receiver), sender)
        link[sender] = _in_burst(params.congestion_share, params.congestion_length, first, link[sender], draw)
        delay += params.congestion_delay * link[sender]
    if params.loss > 0:
        link, first = channels.losing[world, receiver], drone.broadcasts == 0
        draw = uniform(stream(flight.key, Purpose.LOSS, step, receiver), sender)
        link[sender] = _in_burst(params.loss, params.burst, first, link[sender], draw)
        delay = math.inf if link[sender] else delay
    return float(delay)


@subroutine
def _slot_for(inbox: Records[Message], ages: Array, sender: int) -> int:
    """Return the inbox slot for a sender: its present slot, or else an empty one, or else the oldest message's."""
    slot, best, oldest = 0, 0, -1.0
    while slot < len(inbox) and inbox[slot].id != sender:
        age = ages[slot] if inbox[slot].heard else math.inf
        if age > oldest:
            best, oldest = slot, age
        slot += 1
    return slot if slot < len(inbox) else best


@subroutine
def _deliver(flight: Flight, time: float, events: Records[EventRecord], channels: Channels, world: int) -> None:
    """Copy the messages whose delay has passed into the inboxes. A message never replaces a newer one."""
    outbox, round_ages, team = channels.outbox[world], channels.round_ages[world], channels.inbox.shape[1]
    for row in range(len(round_ages)):
        for receiver in range(team):
            inbox, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
            arrivals = channels.arrivals[world, row, receiver]
            for sender in range(team):
                arrival = arrivals[sender]
                if arrival > time + 1e-9:
                    continue
                arrivals[sender], flight.pending_messages = math.inf, flight.pending_messages - 1
                slot = sender - (sender > receiver) if len(inbox) == team - 1 else _slot_for(inbox, ages, sender)
                is_newer = not ages[slot] or round_ages[row] < ages[slot] - 1e-9
                if is_newer and not blacked_out(events, receiver, arrival):
                    copy_message(inbox, slot, outbox[row, sender])
                    inbox[slot].age = ages[slot] = round_ages[row]


@subroutine
def _advance_ages(channels: Channels, world: int, period: float) -> None:
    """Add one control period to the age of every message. An empty slot keeps the age 0, which no message has."""
    for row in range(channels.round_ages.shape[1]):
        channels.round_ages[world, row] += period
    for receiver in range(channels.inbox.shape[1]):
        inbox, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
        for slot in range(len(inbox)):
            ages[slot] = inbox[slot].age = ages[slot] + period * (ages[slot] > 0)


@subroutine
def _apply_clock_offsets(channels: Channels, world: int) -> None:
    """Set each observed `age` to the true age plus the offset between the receiver's and the sender's clocks."""
    clocks = channels.clocks[world]
    for receiver in range(len(clocks)):
        inbox, ages = channels.inbox[world, receiver], channels.ages[world, receiver]
        for slot in range(len(inbox)):
            if inbox[slot].heard:
                inbox[slot].age = max(0.0, ages[slot] + clocks[receiver] - clocks[inbox[slot].id])


@kernel
@optimize("basic")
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
    """Send the broadcasts of the step that has just been flown, and deliver the messages that have arrived by its end.

    Messages are sent at the step's start, so this runs before `drone_metrics` and `own` are updated. `planned` and
    `broadcast_requests` are (worlds, drones), or empty if no drone gave any. The bytes that each drone sends are added
    to `sent`.
    """
    flight, params, outbox, team = flights[world], parameters[world], channels.outbox[world], drones.shape[1]
    time, distances = (flight.step - 1) * params.period, scratch(MAX_DRONES)
    due, anyone = time * params.radio_rate + 1e-9 >= flight.radio_periods, False
    flight.radio_periods += due
    for sender in range(team):
        anyone |= _sends(broadcast_requests, world, sender, due)
    if anyone:
        previous_row, row = flight.latest_round, flight.latest_round + 1 if flight.latest_round + 1 < len(outbox) else 0
        flight.latest_round, channels.round_ages[world, row] = row, 0.0
        for receiver in range(team):
            reach = _reception_range(params, drone_metrics[world], receiver, channels.inbox.shape[2], distances)
            receiver_blacked_out = blacked_out(events[world], receiver, time)
            for sender in range(team):
                if sender == receiver or not _sends(broadcast_requests, world, sender, due):
                    continue
                delay = _draw_delay(flight, params, channels, world, receiver, sender, drones[world, sender])
                silent = receiver_blacked_out or delay == math.inf or blacked_out(events[world], sender, time)
                heard = not silent and (reach == math.inf or distances[sender] <= reach)
                channels.arrivals[world, row, receiver, sender] = time + delay if heard else math.inf
                flight.pending_messages += heard
        for sender in range(team):
            if _sends(broadcast_requests, world, sender, due):
                compose(outbox[row, sender], sender, own[world, sender], plans, planned, world)
                drones[world, sender].broadcasts += 1
                sent[world, sender] += MESSAGE_BYTES
            elif previous_row >= 0:  # so that the latest row always holds every drone's last broadcast
                copy_message(outbox[row], sender, outbox[previous_row, sender])
    _advance_ages(channels, world, params.period)
    if flight.pending_messages:
        _deliver(flight, flight.step * params.period, events[world], channels, world)
    if params.clock_offset > 0:
        _apply_clock_offsets(channels, world)


@subroutine
def clear_channels(channels: Channels, world: int) -> None:
    """Drop a world's pending messages, and empty its inboxes.

    If an inbox has a slot for every other drone, the slots are assigned in the order of the drones' numbers.
    """
    _, team, slots = channels.inbox.shape
    for receiver in range(team):
        for slot in range(slots):
            channels.inbox[world, receiver, slot] = 0
            channels.inbox[world, receiver, slot].id = slot + (slot >= receiver) if slots == team - 1 else -1
            channels.ages[world, receiver, slot] = 0.0
        for row in range(channels.arrivals.shape[1]):
            for sender in range(team):
                channels.arrivals[world, row, receiver, sender] = math.inf
