"""Which timed events act on a drone now."""

from ..numerics.compiling import subroutine
from ..numerics.geometry import ZERO, Vector, add, vector
from ..numerics.records import Records
from .tables import EVERY_DRONE, EventKind, EventRecord


@subroutine
def _acts(event: EventRecord, kind: EventKind, drone: int, time: float) -> bool:
    mine = event.drone == drone or event.drone == EVERY_DRONE
    return bool(event.kind == kind.value and mine and event.start <= time + 1e-9 < event.end)


@subroutine
def blacked_out(events: Records[EventRecord], drone: int, time: float) -> bool:
    silent = False
    for index in range(len(events)):
        silent |= _acts(events[index], EventKind.BLACKOUT, drone, time)
    return silent


@subroutine
def added_wind(events: Records[EventRecord], drone: int, time: float) -> Vector:
    wind = ZERO
    for index in range(len(events)):
        if _acts(events[index], EventKind.GUST, drone, time):
            wind = add(wind, vector(events[index].values))
    return wind


@subroutine
def thrust_fraction(events: Records[EventRecord], drone: int, time: float) -> float:
    fraction = 1.0
    for index in range(len(events)):
        if _acts(events[index], EventKind.THRUST_CAP, drone, time):
            fraction = min(fraction, events[index].values[0])
    return fraction
