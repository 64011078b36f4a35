"""Learned messages in the observations and the actions, for an environment with a `message_size`.

A flat action ends with the message to send. A flat observation ends with the messages received, in one of two layouts:

- by slot, for `flat=True`: for each slot of the inbox, whether a message has arrived, its age (s), and its numbers;
- pooled, for a view that has one size for any team: whether any message has arrived, the mean of their ages (s), and
  the mean and then the maximum of each of their numbers. The maximum does not dilute what one drone of many says.

All of these entries are 0 until a message arrives. Stored weights depend on both layouts.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine, vectorize
from ..core.geometry import clip
from ..core.records import Records
from ..core.schema import Message
from ..core.threads import run_in_order
from ..world.radio.learned import HEADER_KEYS, MessageFormat
from ..world.world import World
from .flat import FLAT_LIMIT, Floats

HEADER_ENTRIES = 2  # heard and age


class ReceivedMessages(NamedTuple):
    """The learned messages that some drones have received, with a row for each drone."""

    headers: Records[Message]  # (rows, slots): only `heard` and `age` are read
    vectors: Array  # (rows, slots, message_size)

    @classmethod
    def of(cls, world: World) -> "ReceivedMessages":
        """Return a view of the messages of every drone in a batch of worlds that has a `message_size`."""
        learned, rows = world.learned_messages, (world.own.size, world.slots)
        assert learned is not None
        return cls(learned.headers.reshape(rows), learned.received.reshape(*rows, world.message_format.message_size))

    def take(self, rows: Indices) -> "ReceivedMessages":
        """Return a copy of some rows."""
        return ReceivedMessages(self.headers.take(rows, axis=0), self.vectors.take(rows, axis=0))


def add_to_neighbours(neighbours: dict[str, Any], world: World, index: Any) -> None:
    """Put the messages into the "neighbours" of the `Dict` observation of `index`, which selects worlds and drones.

    With `message_only`, they replace all that was there.
    """
    learned = world.learned_messages
    assert learned is not None
    if world.message_format.message_only:
        neighbours.clear()
        neighbours |= {key: learned.headers[key][index].copy() for key in HEADER_KEYS}
        np.minimum(neighbours["heard"], 1, out=neighbours["heard"])
    neighbours["message"] = learned.received[index].copy()


def observed_format(neighbours: Mapping[str, Any]) -> MessageFormat:
    """Return the format of the environment that gave these "neighbours" of a `Dict` observation."""
    if "message" not in neighbours:
        return MessageFormat()
    return MessageFormat(np.shape(neighbours["message"])[-1], "state" not in neighbours)


def message_entries(message_size: int, slots: int, *, pooled: bool) -> int:
    """Return how many entries the messages add to a flat observation, for a drone that tracks `slots` neighbours."""
    if not message_size:
        return 0
    return HEADER_ENTRIES + 2 * message_size if pooled else slots * (HEADER_ENTRIES + message_size)


def append_messages(flat: Floats, received: ReceivedMessages, *, pooled: bool) -> Floats:
    """Return (..., entries) flat observations with the messages' entries appended. `received` has a row for each."""
    rows, slots, size = received.vectors.shape
    longer = np.empty((*flat.shape[:-1], flat.shape[-1] + message_entries(size, slots, pooled=pooled)), np.float32)
    given = np.ascontiguousarray(flat).reshape(rows, -1)
    run_in_order([partial(fill_messages, np.arange(rows), given, *received, pooled, longer.reshape(rows, -1))])
    return longer


@subroutine
def _clipped(value: float) -> float:
    return clip(value, -FLAT_LIMIT, FLAT_LIMIT)


@subroutine
def _write_by_slot(row: Floats, first: int, headers: Records[Message], vectors: Array) -> None:
    """Write one drone's messages into its row from the index `first` on, slot by slot. An empty slot holds zeros."""
    size = vectors.shape[1]
    for slot in range(len(headers)):
        start = first + slot * (HEADER_ENTRIES + size)
        row[start], row[start + 1] = 1.0 if headers[slot].heard else 0.0, _clipped(headers[slot].age)
        for entry in range(size):
            row[start + HEADER_ENTRIES + entry] = _clipped(vectors[slot, entry])


@subroutine
def _write_pooled(row: Floats, first: int, headers: Records[Message], vectors: Array) -> None:
    """Write one drone's messages into its row from the index `first` on, pooled over the neighbours heard."""
    size, heard, ages = vectors.shape[1], 0.0, 0.0
    for slot in range(len(headers)):
        if headers[slot].heard:
            heard, ages = heard + 1, ages + headers[slot].age
    share = 1 / max(heard, 1.0)
    row[first], row[first + 1] = min(heard, 1.0), _clipped(ages * share)
    for entry in range(size):
        total, greatest = 0.0, -FLAT_LIMIT if heard > 0 else 0.0
        for slot in range(len(headers)):
            if headers[slot].heard:
                value = _clipped(vectors[slot, entry])
                total, greatest = total + value, max(greatest, value)
        row[first + HEADER_ENTRIES + entry], row[first + HEADER_ENTRIES + size + entry] = total * share, greatest


@kernel
@vectorize(1)
def fill_messages(
    index: int, flat: Floats, headers: Records[Message], vectors: Array, pooled: bool, longer: Floats
) -> None:
    """Write the row `index` of `longer`: that row of `flat`, and then the entries of that drone's messages."""
    first = flat.shape[1]
    for entry in range(first):
        longer[index, entry] = flat[index, entry]
    if pooled:
        _write_pooled(longer[index], first, headers[index], vectors[index])
    else:
        _write_by_slot(longer[index], first, headers[index], vectors[index])


def split_actions(actions: Array, message_size: int) -> tuple[Array, Array]:
    """Return the controls and the messages in (worlds, drones, entries) flat actions. A message is clipped to ±1."""
    worlds, drones, entries = actions.shape
    controls, messages = np.empty((worlds, drones, entries - message_size)), np.empty((worlds, drones, message_size))
    run_in_order([partial(_split, np.arange(worlds), np.ascontiguousarray(actions, float), controls, messages)])
    return controls, messages


@kernel
@vectorize(1)
def _split(world: int, actions: Array, controls: Array, messages: Array) -> None:
    """Write one world's rows of the results of `split_actions`."""
    first = controls.shape[2]
    for drone in range(actions.shape[1]):
        for entry in range(first):
            controls[world, drone, entry] = actions[world, drone, entry]
        for entry in range(messages.shape[2]):
            messages[world, drone, entry] = clip(actions[world, drone, first + entry], -1.0, 1.0)
