"""A scenario's conditions, rules and timed events, as records for the kernels. They do not change in flight."""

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


class WorldParameters(Record):
    """One world's conditions and rules. `parameters_record` says where in the scenario each field comes from.

    `scenario.conditions` describes the effects. The sizes of noise, drift, gusts and the start offset are standard
    deviations on each axis.
    """

    # The fields that every step reads come first, so that they lie together in memory.
    period: float = field("s")  # the control period
    radio_rate: float = field("Hz")
    clock_offset: float = field("s")
    corridor: float = field("m")
    arrival_radius: float = field("m")
    collision_distance: float = field("m")
    step_limit: int = field("steps")  # the time limit, in control steps
    shortest_time: float = field("s")  # the unit of the score; see the function `shortest_time`
    has_delay_or_drift: int = field("flag")  # whether the sensors have a delay or a drift
    position_noise: float = field("m")
    velocity_noise: float = field("m/s")
    attitude_noise: float = field("rad")
    rates_noise: float = field("rad/s")
    delay: Array = field("s", 2)  # the least and the greatest delay of a radio message
    loss: float = field("1")  # the fraction of messages that are lost
    burst: float = field("messages")  # the mean length of a run of lost messages
    radio_range: float = field("m")
    start_offset: float = field("m")
    wind: float = field("m/s")  # the speed of the steady wind
    gust: float = field("m/s")
    gust_time: float = field("s")  # the correlation time of the gusts
    downwash: float = field("1")  # the strength of downwash in the "drag" model, where it acts as wind
    mass_mismatch: float = field("1")
    inertia_mismatch: float = field("1")
    drag_mismatch: float = field("1")
    motor_lag_mismatch: float = field("1")
    actuation_delay: float = field("s")
    has_detailed_physics: int = field("flag")  # whether the world has aerodynamics or battery sag
    sensing_delay: float = field("s")
    position_drift: float = field("m")
    velocity_drift: float = field("m/s")
    attitude_drift: float = field("rad")
    drift_time: float = field("s")  # the correlation time of the drifts
    gust_correlation: float = field("1")  # between the gusts at any two drones
    congestion_share: float = field("1")  # the fraction of messages that are in a burst of extra delay
    congestion_delay: float = field("s")  # the extra delay during such a burst
    congestion_length: float = field("messages")  # the mean length of such a burst
    delay_spread: float = field("s")  # how far a drone's actuation and sensing delays may be from their means
    battery_sag: float = field("1")  # the fraction of thrust that is lost in a minute
    hover_drag: Array = field("1", 3)
    rotor_drag: float = field("1")
    inflow: float = field("1")
    quadratic_drag: Array = field("1", 3)
    translational_lift: float = field("1")
    rotor_speed_lag: int = field("flag")
    buffeting: Array = field("1", 3)
    buffeting_time: float = field("s")
    wake_force: float = field("1")  # the strength of downwash in the "momentum" model, where it acts as a force


WORLD_PARAMETERS = dtype_of(WorldParameters)


def period_of(control_rate: Any) -> float:
    """Return the control period in seconds for a control rate in Hz, or raise if the rate is not allowed."""
    is_number = isinstance(control_rate, numbers.Real) and not isinstance(control_rate, bool)
    if not (is_number and LOWEST_RATE <= float(control_rate) <= HIGHEST_RATE):
        raise InputError(f"control_rate must be from {LOWEST_RATE} to {HIGHEST_RATE} Hz, but is {control_rate!r}.")
    return 1 / float(control_rate)


def checked_seed(seed: Any) -> int:
    """Return a user's seed as an `int`, or raise if it is not a valid seed."""
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(f"a seed is a whole number from 0 to 2**64 - 1, but this is {seed!r}.")
    return int(seed)


def time_limit(scenario: Scenario) -> float:
    """Return the time limit in seconds. By default it is 10 s plus the time to fly the longest lane at 2 m/s."""
    return scenario.rules.time_limit or 10.0 + float(scenario.course.lane_lengths.max()) / 2


def shortest_time(scenario: Scenario) -> float:
    """Return the score's unit of time (s): the longest that any lane takes at its vehicle's speed cap."""
    lengths = scenario.course.lane_lengths
    return max(float(length) / scenario.vehicle_of(drone).max_speed for drone, length in enumerate(lengths))


@functools.cache
def _default_aerodynamics() -> Aerodynamics:
    """Return the default aerodynamics, which are the paper's linear drag alone."""
    return Aerodynamics()


def parameters_record(scenario: Scenario, period: float, max_steps: float = math.inf) -> Records[WorldParameters]:
    """Return a scenario's `WorldParameters`, as an array of one record. The flight ends after `max_steps` at most.

    A field takes the value of the condition or the rule with the same name, unless it is set explicitly here.
    """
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
        "has_delay_or_drift": conditions.sensing_delay + drift.position + drift.velocity + drift.attitude > 0,
        "has_detailed_physics": conditions.battery_sag > 0 or conditions.aerodynamics != _default_aerodynamics(),
        "step_limit": min(math.ceil(time_limit(scenario) / period - 1e-9), max_steps),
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


class EventKind(IntEnum):
    """The type of a timed event. NONE marks an unused row of a world's table of events."""

    NONE = 0
    BLACKOUT = 1
    GUST = 2
    THRUST_CAP = 3


class EventRecord(Record):
    """One timed event, which is active from its `start` until just before its `end`."""

    kind: int = field("EventKind")
    start: float = field("s")
    end: float = field("s")
    drone: int = field("drone")  # the drone that the event acts on, or EVERY_DRONE
    values: Array = field("m/s, or 1", 3)  # a gust's velocity; for a thrust cap, its fraction and two zeros


EVENT = dtype_of(EventRecord)
EVERY_DRONE = -1


def event_records(scenario: Scenario) -> Records[EventRecord]:
    """Return a scenario's events as an array of records."""
    table = np.zeros(len(scenario.events), EVENT)
    for index, event in enumerate(scenario.events):
        kind, values = _kind_and_values(event)
        drone = EVERY_DRONE if event.drone is None else event.drone
        table[index] = (kind, event.start, event.start + (event.duration or math.inf), drone, values)
    return table


def _kind_and_values(event: Event) -> tuple[EventKind, tuple[float, float, float]]:
    """Return the fields `kind` and `values` of an event's record."""
    match event:
        case Gust():
            return EventKind.GUST, event.velocity
        case ThrustCap():
            return EventKind.THRUST_CAP, (event.fraction, 0.0, 0.0)
        case Blackout():
            return EventKind.BLACKOUT, (0.0, 0.0, 0.0)
    raise TypeError(f"the world has no rule for a {type(event).__name__}")


@subroutine
def _is_active(event: EventRecord, kind: EventKind, drone: int, time: float) -> bool:
    """Return whether an event is of this kind, and acts on this drone at this time."""
    applies = event.drone == drone or event.drone == EVERY_DRONE
    return bool(event.kind == kind.value and applies and event.start <= time + 1e-9 < event.end)


@subroutine
def blacked_out(events: Records[EventRecord], drone: int, time: float) -> bool:
    """Return whether a blackout stops the drone from sending and receiving at this time."""
    silent = False
    for index in range(len(events)):
        silent |= _is_active(events[index], EventKind.BLACKOUT, drone, time)
    return silent


@subroutine
def added_wind(events: Records[EventRecord], drone: int, time: float) -> Vector:
    """Return the sum of the velocities (m/s) of the gust events that act on the drone at this time."""
    wind = ZERO
    for index in range(len(events)):
        if _is_active(events[index], EventKind.GUST, drone, time):
            wind = add(wind, vector(events[index].values))
    return wind


@subroutine
def thrust_fraction(events: Records[EventRecord], drone: int, time: float) -> float:
    """Return the fraction of its nominal thrust limit that the active thrust caps leave to the drone."""
    fraction = 1.0
    for index in range(len(events)):
        if _is_active(events[index], EventKind.THRUST_CAP, drone, time):
            fraction = min(fraction, events[index].values[0])
    return fraction


class SharedTables(NamedTuple):
    """The scenarios' tables for `vectorize`d kernels. If all worlds fly the same scenario, each has only one row.

    Such a kernel gives a single row to every world, which keeps the row in the processor's cache. Other kernels need
    the full tables.
    """

    parameters: Records[WorldParameters]
    nominals: Records[VehicleRecord]
    ranges: Records[ControlRange]
    courses: CourseTables


class Effect(StrEnum):
    """An optional effect with its own kernel, which is neither compiled nor run until a flight needs it."""

    AIR = auto()
    DETAILED_PHYSICS = auto()
    DELAY_OR_DRIFT = auto()
    WAKE_FORCES = auto()


def effects_of(params: WorldParameters, events: Records[EventRecord]) -> frozenset[Effect]:
    """Return the optional effects that a world with these parameters and events needs."""
    windy = params["wind"] or params["gust"] or params["downwash"] or EventKind.GUST in events["kind"].tolist()
    used = {
        Effect.AIR: windy,
        Effect.DETAILED_PHYSICS: params["has_detailed_physics"],
        Effect.DELAY_OR_DRIFT: params["has_delay_or_drift"],
        Effect.WAKE_FORCES: params["wake_force"],
    }
    return frozenset(effect for effect in Effect if used[effect])
