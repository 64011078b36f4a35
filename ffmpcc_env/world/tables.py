"""The records in which the world keeps its settings and its state."""

import functools
import math
from enum import IntEnum, StrEnum, auto
from typing import NamedTuple

import numpy as np

from ..course.atlas import Atlas
from ..numerics.compiling import Array
from ..numerics.records import Record, Records, dtype_of, field
from ..scenario.conditions import Aerodynamics
from ..scenario.events import Blackout, Event, Gust, ThrustCap
from ..scenario.scenario import Scenario
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord


class Outcome(IntEnum):
    """How a flight stands. Its name in lower case is what users see."""

    FLYING = 0
    ARRIVED = 1
    COLLISION = 2
    GROUND = 3
    LEFT_CORRIDOR = 4
    TIME_LIMIT = 5
    OBSTACLE = 6


OUTCOME_NAMES = np.array([outcome.name.lower() for outcome in Outcome], dtype=object)
ARRIVED, TIME_LIMIT = Outcome.ARRIVED.value, Outcome.TIME_LIMIT.value  # NumPy is slow to compare with an enum


class EventKind(IntEnum):
    NONE = 0
    BLACKOUT = 1
    GUST = 2
    THRUST_CAP = 3


class Flight(Record):
    """One world's flight. The sums run over its samples."""

    seed: int = field("1")
    episode: int = field("resets")  # since the seed was given
    resets: int = field("resets")  # of its world, in all
    key: int = field("1")  # all the randomness that it has
    step: int = field("steps")
    outcome: int = field("Outcome")
    wind: Array = field("m/s", 3)  # the steady part
    slots: int = field("radio periods")  # that have begun
    ring: int = field("row")  # of the outbox, which holds the latest broadcasts
    in_the_air: int = field("messages")
    heading: float = field("rad")  # of the path where the team is
    separation: float = field("m")  # the least between two drones in the last step
    sfte_sum: float = field("m")
    mapde_sum: float = field("m")
    path_error_sum: float = field("m")
    path_error_max: float = field("m")
    min_separation: float = field("m")
    max_speed: float = field("m/s")
    cost: float = field("1")  # of an arrival, or of a failure without what is left unflown
    flown: float = field("1")  # the fraction of the course
    flown_added: float = field("1")  # by the last step
    shape_error_sum: float = field("1")
    obstacles: int = field("obstacles")  # that it has
    min_clearance: float = field("m")


FLIGHT = dtype_of(Flight)


class Standing(Record):
    """The referee's view of one drone."""

    position: Array = field("m", 3)  # at the last sample
    moved: float = field("m")  # in the last step
    foot: float = field("m")  # along the lane, to its nearest point
    farthest: float = field("m")  # the greatest foot so far
    farthest_position: Array = field("m", 3)  # where the drone was then
    progress: float = field("m")
    gained: float = field("m")  # of progress, in the last step
    path_error: float = field("m")
    formation_error: float = field("m")
    arrived: int = field("flag")
    charges: float = field("shortest times")  # the score's integral for this drone's errors
    cost: float = field("1")  # so far
    cost_added: float = field("1")  # by the last step
    clearance: float = field("m")  # from obstacles in the last step; exact wherever it counts


STANDING = dtype_of(Standing)


class Setup(Record):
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


SETUP = dtype_of(Setup)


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

    setups: Records[Setup]
    nominals: Records[VehicleRecord]
    ranges: Records[ControlRange]
    atlas: Atlas


class Effect(StrEnum):
    """What has a kernel of its own, which is neither run nor compiled until a flight needs it."""

    AIR = auto()
    DETAIL = auto()
    ESTIMATES = auto()
    WAKE_FORCES = auto()


def effects_of(setup: Setup, events: Records[EventRecord]) -> frozenset[Effect]:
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


def setup_record(scenario: Scenario, period: float, most_steps: float = math.inf) -> Records[Setup]:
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
    return np.array([tuple(values[name] for name in SETUP.names or ())], SETUP)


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
