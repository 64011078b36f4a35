"""The records in which the world keeps its settings and its state."""

import functools
import math
import numbers
from enum import IntEnum, StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, subroutine
from ..core.geometry import ZERO, Vector, add, vector
from ..core.records import Record, Records, dtype_of, field
from ..core.schema import HIGHEST_RATE, LOWEST_RATE
from ..course.tables import CourseTables
from ..files.errors import InputError
from ..scenario.conditions import Aerodynamics
from ..scenario.events import Blackout, Event, Gust, ThrustCap
from ..scenario.scenario import Scenario
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord


class EventKind(IntEnum):
    NONE = 0
    BLACKOUT = 1
    GUST = 2
    THRUST_CAP = 3


class WorldParameters(Record):
    """One world's conditions and rules. Noise, drift, gusts and the start offset are a σ on each axis."""

    # What every step reads comes first, to lie together in memory.
    period: float = field("s")  # between two controls
    radio_rate: float = field("Hz")
    clock_offset: float = field("s")
    corridor: float = field("m")
    arrival_radius: float = field("m")
    collision_distance: float = field("m")
    step_limit: int = field("steps")
    shortest_time: float = field("s")
    estimated: int = field("flag")  # whether its sensors are late, or drift
    position_noise: float = field("m")
    velocity_noise: float = field("m/s")
    attitude_noise: float = field("rad")
    rates_noise: float = field("rad/s")
    delay: Array = field("s", 2)  # the least and the most
    loss: float = field("1")
    burst: float = field("messages")
    radio_range: float = field("m")
    start_offset: float = field("m")
    wind: float = field("m/s")
    gust: float = field("m/s")
    gust_time: float = field("s")
    downwash: float = field("1")  # the strength of wakes that act as wind
    mass_mismatch: float = field("1")
    inertia_mismatch: float = field("1")
    drag_mismatch: float = field("1")
    motor_lag_mismatch: float = field("1")
    actuation_delay: float = field("s")
    detailed: int = field("flag")  # whether it has aerodynamics or a sagging battery
    sensing_delay: float = field("s")
    position_drift: float = field("m")
    velocity_drift: float = field("m/s")
    attitude_drift: float = field("rad")
    drift_time: float = field("s")
    gust_correlation: float = field("1")
    congestion_share: float = field("1")  # the radio's bursts of delay
    congestion_delay: float = field("s")
    congestion_length: float = field("messages")
    delay_spread: float = field("s")
    battery_sag: float = field("1")  # in a minute
    hover_drag: Array = field("1", 3)
    rotor_drag: float = field("1")
    inflow: float = field("1")
    quadratic_drag: Array = field("1", 3)
    translational_lift: float = field("1")
    rotor_speed_lag: int = field("flag")
    buffeting: Array = field("1", 3)
    buffeting_time: float = field("s")
    wake_force: float = field("1")  # the strength of wakes that act as forces


WORLD_PARAMETERS = dtype_of(WorldParameters)


class EventRecord(Record):
    """One timed event."""

    kind: int = field("EventKind")
    start: float = field("s")
    end: float = field("s")
    drone: int = field("drone")  # or EVERY_DRONE
    values: Array = field("m/s, or 1", 3)  # a gust's velocity, or first a thrust cap's fraction


EVENT = dtype_of(EventRecord)
EVERY_DRONE = -1


class Compact(NamedTuple):
    """The scenarios' tables for kernels that run side by side: a single row of each, if the worlds are all alike."""

    parameters: Records[WorldParameters]
    nominals: Records[VehicleRecord]
    ranges: Records[ControlRange]
    courses: CourseTables


class Effect(StrEnum):
    """What has a kernel of its own, which is neither run nor compiled until a flight needs it."""

    AIR = auto()
    DETAIL = auto()
    ESTIMATES = auto()
    WAKE_FORCES = auto()


def effects_of(setup: WorldParameters, events: Records[EventRecord]) -> frozenset[Effect]:
    windy = setup["wind"] or setup["gust"] or setup["downwash"] or EventKind.GUST in events["kind"].tolist()
    used = {Effect.AIR: windy, Effect.DETAIL: setup["detailed"], Effect.ESTIMATES: setup["estimated"]}
    used[Effect.WAKE_FORCES] = setup["wake_force"]
    return frozenset(effect for effect in Effect if used[effect])


def time_limit(scenario: Scenario) -> float:
    return scenario.rules.time_limit or 10.0 + float(scenario.course.lane_lengths.max()) / 2


def shortest_time(scenario: Scenario) -> float:
    """The longest time that any lane takes at its vehicle's speed cap, in seconds."""
    lengths = scenario.course.lane_lengths
    return max(float(length) / scenario.vehicle_of(drone).max_speed for drone, length in enumerate(lengths))


@functools.cache
def _linear_drag() -> Aerodynamics:
    return Aerodynamics()


def setup_record(scenario: Scenario, period: float, most_steps: float = math.inf) -> Records[WorldParameters]:
    """An array of one."""
    conditions, rules = scenario.conditions, scenario.rules
    radio, noise, air, mismatch = conditions.radio, conditions.noise, conditions.air, conditions.mismatch
    drift = conditions.drift
    values = {
        "radio_rate": radio.rate,
        "delay": radio.delay,
        "loss": radio.loss,
        "burst": radio.burst,
        "radio_range": scenario.neighbours.range or math.inf,
        "drift_time": drift.time,
        "estimated": conditions.sensing_delay + drift.position + drift.velocity + drift.attitude > 0,
        "detailed": conditions.battery_sag > 0 or conditions.aerodynamics != _linear_drag(),
        "step_limit": min(math.ceil(time_limit(scenario) / period - 1e-9), most_steps),
        "period": period,
        "shortest_time": shortest_time(scenario),
        **{f"{name}_noise": value for name, value in noise},
        **{f"{name}_mismatch": value for name, value in mismatch},
        **{f"{name}_drift": value for name, value in drift},
        **{f"congestion_{name}": value for name, value in radio.delay_bursts},
        **vars(conditions),
        **vars(conditions.aerodynamics),
        **dict(air),
        "downwash": air.downwash if air.downwash_model == "drag" else 0.0,
        "wake_force": air.downwash if air.downwash_model == "momentum" else 0.0,
        **dict(rules),
    }
    return np.array([tuple(values[name] for name in WORLD_PARAMETERS.names or ())], WORLD_PARAMETERS)


def event_records(scenario: Scenario) -> Records[EventRecord]:
    table = np.zeros(len(scenario.events), EVENT)
    for index, event in enumerate(scenario.events):
        kind, values = _kind_and_values(event)
        drone = EVERY_DRONE if event.drone is None else event.drone
        table[index] = (kind, event.start, event.start + (event.duration or math.inf), drone, values)
    return table


def _kind_and_values(event: Event) -> tuple[EventKind, tuple[float, float, float]]:
    match event:
        case Gust():
            return EventKind.GUST, event.velocity
        case ThrustCap():
            return EventKind.THRUST_CAP, (event.fraction, 0.0, 0.0)
        case Blackout():
            return EventKind.BLACKOUT, (0.0, 0.0, 0.0)
    raise TypeError(f"the world has no rule for a {type(event).__name__}")


# Which timed events act on a drone now.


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


def period_of(control_rate: Any) -> float:
    """The control period in seconds."""
    is_number = isinstance(control_rate, numbers.Real) and not isinstance(control_rate, bool)
    if not (is_number and LOWEST_RATE <= float(control_rate) <= HIGHEST_RATE):
        raise InputError(f"control_rate must be from {LOWEST_RATE} to {HIGHEST_RATE} Hz, but is {control_rate!r}.")
    return 1 / float(control_rate)


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(f"a seed is a whole number from 0 to 2**64 - 1, but this is {seed!r}.")
    return int(seed)
