"""Timed events. A policy is not told of them."""

from typing import Literal

from ..files.settings import Fraction, Index, NonNegative, Number, Positive, Settings


class Event(Settings):
    """From `start` for `duration` seconds (or to the end), for one `drone` (or for all)."""

    type: str
    start: NonNegative = 0.0
    duration: Positive | None = None
    drone: Index | None = None


class Blackout(Event):
    """No message is sent or received."""

    type: Literal["blackout"] = "blackout"


class Gust(Event):
    """The air moves with this `velocity` (m/s, world frame), on top of the wind."""

    type: Literal["gust"] = "gust"
    velocity: tuple[Number, Number, Number]


class ThrustCap(Event):
    """The collective thrust is capped at a `fraction` of its limit. The drone observes its own cap."""

    type: Literal["thrust_cap"] = "thrust_cap"
    fraction: Fraction


EVENTS: dict[str, type[Event]] = {"blackout": Blackout, "gust": Gust, "thrust_cap": ThrustCap}
