"""Timed events: faults and disturbances that are injected during a flight. A policy is not told of them in advance."""

from typing import Literal

from ..files.settings import Fraction, Index, NonNegative, Number, Positive, Settings


class Event(Settings):
    """The settings that every type of timed event has.

    Attributes:
        type: the name of the event's type: `blackout`, `gust` or `thrust_cap`.
        start: the time after take-off at which the event begins (s). Default: 0.
        duration: how long the event lasts (s). By default it lasts until the end of the flight.
        drone: the index of the affected drone, from 0. By default all drones are affected.
    """

    type: str
    start: NonNegative = 0.0
    duration: Positive | None = None
    drone: Index | None = None


class Blackout(Event):
    """A radio blackout: the affected drones neither send nor receive messages."""

    type: Literal["blackout"] = "blackout"


class Gust(Event):
    """A gust of constant velocity, which is added to the wind.

    Attributes:
        velocity: the velocity of the air, as x, y, z in the world frame (m/s).
    """

    type: Literal["gust"] = "gust"
    velocity: tuple[Number, Number, Number]


class ThrustCap(Event):
    """A reduced limit on the collective thrust. The affected drone observes its own limit.

    Attributes:
        fraction: the reduced limit, as a fraction of the vehicle's usual thrust limit.
    """

    type: Literal["thrust_cap"] = "thrust_cap"
    fraction: Fraction


EVENTS: dict[str, type[Event]] = {"blackout": Blackout, "gust": Gust, "thrust_cap": ThrustCap}
