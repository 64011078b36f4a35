"""Learned communication: a vector of the policy's own, which travels as a part of each broadcast.

`channel.transmit` alone decides who sends, and what arrives when. The true age of a broadcast in an inbox tells the
step in which it was sent, and `deliver_messages` then looks up the vector of that step. So the vector shares the delay
and the loss of the rest of its broadcast, and a world without such vectors runs none of this code.
"""

import numbers
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...compiler import Array, Indices, kernel, vectorize
from ...core.records import Records, as_words
from ...core.schema import MESSAGE, OWN_OBSERVATION, Message
from ...core.threads import KernelCall, run_in_order
from ...core.tracing import copy_entries
from ...files.errors import InputError
from ..records import Flight
from .messages import MESSAGE_BYTES

MAX_MESSAGE_SIZE = 1024
HEADER_KEYS = ("id", "heard", "age")  # the fields of a `Message` that say nothing about the sender's state
NUMBER_BYTES, HEADER_BYTES = 4, 8  # the header is the sender's id and a time stamp


class MessageFormat(NamedTuple):
    """What a broadcast holds. The fields are the environments' arguments of the same names."""

    message_size: int = 0
    message_only: bool = False

    @classmethod
    def checked(cls, size: Any, only: Any) -> "MessageFormat":
        """Return the format for a user's `message_size` and `message_only`, or raise if they are not valid."""
        size = 0 if size is None else size
        if isinstance(size, bool) or not isinstance(size, numbers.Integral) or not 0 <= int(size) <= MAX_MESSAGE_SIZE:
            raise InputError(
                f"message_size must be a whole number from 0 to {MAX_MESSAGE_SIZE}, but is {repr(size)[:60]}."
            )
        if not isinstance(only, bool | np.bool_):
            raise InputError(f"message_only is True or False, but this is {repr(only)[:60]}.")
        if only and not size:
            raise InputError("with message_only=True a drone sends nothing but its message. Give a message_size too.")
        return cls(int(size), bool(only))

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.arguments.items()) or "no message_size"

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that give an environment this format, without those that keep their defaults."""
        return {name: value for name, value in self._asdict().items() if value}

    @property
    def broadcast_bytes(self) -> int:
        """The size of one broadcast."""
        return (HEADER_BYTES if self.message_only else MESSAGE_BYTES) + NUMBER_BYTES * self.message_size


NO_MESSAGES = MessageFormat()


class LearnedMessages:
    """The learned messages of a batch of worlds. `inbox` is the world's (worlds, receivers, slots) inbox of states.

    With `message_only`, the radio is given blank states to send, and delivers them to an inbox of its own. The world's
    inbox then stays empty, so no code that reads it can take a blank state for a drone at the origin.

    Attributes:
        received: (worlds, receivers, slots, size) the latest message in each slot, or zeros if none has arrived.
        headers: (worlds, receivers, slots) the records whose `HEADER_KEYS` describe those messages. Any
            `heard` other than 0 means that one has arrived.
        blank: (worlds, drones) observations of zeros, which the radio sends with `message_only`.
        broadcasting: (worlds, drones) where the radio counts its bytes, and so marks who has sent in this step.
    """

    def __init__(self, message_format: MessageFormat, inbox: Records[Message]) -> None:
        shape, size = inbox.shape[:2], message_format.message_size
        self._format = message_format
        self.received = np.zeros((*inbox.shape, size))
        self.headers = np.zeros(inbox.shape, MESSAGE) if message_format.message_only else inbox
        self.blank, self.broadcasting = np.zeros(shape, OWN_OBSERVATION), np.zeros(shape, np.int64)
        self._history = np.zeros((shape[0], 1, shape[1], size))  # a ring buffer with a row for each step

    def clear(self, worlds: Indices, inbox: Records[Message]) -> None:
        """Forget the messages of the listed worlds, whose rows of the world's `inbox` have just been cleared."""
        run_in_order([partial(clear_messages, worlds, self.received)])
        if self._format.message_only:
            as_words(self.headers)[worlds] = as_words(inbox)[worlds]

    def keep_steps(self, count: int, steps: Indices) -> None:
        """Make room for the messages of the last `count` steps. `steps` says how many each world has flown."""
        worlds, old, drones, size = self._history.shape
        if count > old:
            rows, kept = np.arange(worlds)[:, None], steps[:, None] - 1 - np.arange(old)
            longer = np.zeros((worlds, count, drones, size))
            copy_entries(longer, (rows, kept % count), self._history, (rows, kept % old))
            self._history = longer

    def delivery_call(
        self, worlds: Indices, flights: Records[Flight], period: float, ages: Array, given: Array | None, sent: Indices
    ) -> KernelCall:
        """Return the kernel call that must follow `transmit`. The messages are those `given`, or else zeros."""
        messages = np.zeros_like(self._history[:, 0], order="C") if given is None else given
        sending = (messages, self.broadcasting, self._format.broadcast_bytes, sent)
        receiving = (self.headers, ages, self.received)
        return partial(deliver_messages, worlds, flights, period, *sending, self._history, *receiving)


@kernel
@vectorize(1)
def clear_messages(world: int, received: Array) -> None:
    """Set the messages that a world's drones have received to zeros."""
    for receiver in range(received.shape[1]):
        for slot in range(received.shape[2]):
            for entry in range(received.shape[3]):
                received[world, receiver, slot, entry] = 0.0


@kernel
@vectorize(1)
def deliver_messages(
    world: int,
    flights: Records[Flight],
    period: float,
    messages: Array,
    broadcasting: Indices,
    broadcast_bytes: int,
    sent: Indices,
    history: Array,
    headers: Records[Message],
    ages: Array,
    received: Array,
) -> None:
    """Keep the `messages` of the drones that have just sent, and give each inbox slot the message of its broadcast.

    `messages` is (worlds, drones, size), and `ages` has the true age of each slot's broadcast (s). The bytes are added
    to `sent`. `history` is longer than the longest delay, so a message that has left it is in `received` already.
    """
    step, rows, size = flights[world].step, history.shape[1], messages.shape[2]
    for sender in range(messages.shape[1]):
        if broadcasting[world, sender]:
            broadcasting[world, sender] = 0
            sent[world, sender] += broadcast_bytes
            for entry in range(size):
                history[world, (step - 1) % rows, sender, entry] = messages[world, sender, entry]
    for receiver in range(headers.shape[1]):
        for slot in range(headers.shape[2]):
            header, steps_ago = headers[world, receiver, slot], int(ages[world, receiver, slot] / period + 0.5)
            if header.heard and steps_ago <= rows:
                message = history[world, (step - steps_ago) % rows, header.id]
                for entry in range(size):
                    received[world, receiver, slot, entry] = message[entry]
