"""Timed events. A policy is not told of them."""

from typing import Literal

from ..files.settings import Fraction, Index, NonNegative, Number, Positive, Settings


class Event(Settings):
    """The options that every timed event has.

    Attributes:
        type: the kind of event.
        start: the time since take-off at which it begins (s). Default: 0.
        duration: how long it lasts (s). By default to the end of the flight.
        drone: the number of the drone that it acts on, from 0. By default it acts on all.
    """

    type: str
    start: NonNegative = 0.0
    duration: Positive | None = None
    drone: Index | None = None


class Blackout(Event):
    """No message is sent or received."""

    type: Literal["blackout"] = "blackout"


class Gust(Event):
    """The air moves, on top of the wind.

    Attributes:
        velocity: of the air, as x, y, z in the world frame (m/s).
    """

    type: Literal["gust"] = "gust"
    velocity: tuple[Number, Number, Number]


class ThrustCap(Event):
    """The collective thrust is capped. The drone observes its own cap.

    Attributes:
        fraction: the cap, as a fraction of the vehicle's thrust limit.
    """

    type: Literal["thrust_cap"] = "thrust_cap"
    fraction: Fraction


EVENTS: dict[str, type[Event]] = {"blackout": Blackout, "gust": Gust, "thrust_cap": ThrustCap}
