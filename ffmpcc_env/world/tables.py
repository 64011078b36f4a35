"""The records in which the world keeps its settings and its state."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ..compiling import Records, record
from ..layout import CONTROL_PERIOD
from ..scenario.events import Blackout, Event, Gust, ThrustCap
from ..scenario.scenario import Scenario


class Outcome(IntEnum):
    """How a flight stands. Its name in lower case is what users see."""

    FLYING = 0
    ARRIVED = 1
    COLLISION = 2
    GROUND = 3
    LEFT_CORRIDOR = 4
    TIME_LIMIT = 5


OUTCOME_NAMES = np.array([outcome.name.lower() for outcome in Outcome], dtype=object)


class EventKind(IntEnum):
    NONE = 0
    BLACKOUT = 1
    GUST = 2
    THRUST_CAP = 3


# One world's flight. Its `key` is all the randomness it has; the sums run over its samples.
FLIGHT = record(
    seed=int,
    episode=int,
    key=int,
    step=int,
    outcome=int,
    wind=3,
    broadcasts=int,
    sfte=float,
    mapde=float,
    sfte_sum=float,
    mapde_sum=float,
    path_error_sum=float,
    path_error_max=float,
    min_separation=float,
    max_speed=float,
    cost=float,  # of an arrival, or of a failure without what is left unflown
    flown=float,  # the fraction of the course
    flown_added=float,  # by the last step
)
# The referee's view of one drone.
STANDING = record(
    position=3,  # m, at the last sample
    moved=float,  # m, in the last step
    foot=float,  # m of lane, to its nearest point
    farthest=float,  # m of lane: the greatest foot so far
    farthest_position=3,  # m: where the drone was then
    progress=float,  # m of lane
    gained=float,  # m of progress, in the last step
    path_error=float,  # m
    formation_error=float,  # m
    arrived=int,
    charges=float,  # the score's integral for this drone's errors, in units of the shortest time
    cost=float,  # so far
    cost_added=float,  # by the last step
)
# One world's scenario.
SETUP = record(
    radio_rate=float,
    delay=2,
    loss=float,
    burst=float,
    radio_range=float,
    position_noise=float,
    velocity_noise=float,
    attitude_noise=float,
    rates_noise=float,
    start_offset=float,
    wind=float,
    gust=float,
    gust_time=float,
    downwash=float,
    mass_mismatch=float,
    inertia_mismatch=float,
    drag_mismatch=float,
    motor_lag_mismatch=float,
    actuation_delay=float,
    corridor=float,
    arrival_radius=float,
    collision_distance=float,
    step_limit=int,
    speed_cap=float,
    shortest_time=float,
)
EVENT = record(kind=int, start=float, end=float, drone=int, values=3)
EVERY_DRONE = -1


def time_limit(scenario: Scenario) -> float:
    return scenario.rules.time_limit or 10.0 + float(scenario.course.lane_lengths.max()) / 2


def shortest_time(scenario: Scenario) -> float:
    """The longest lane at the speed cap, in seconds."""
    return float(scenario.course.lane_lengths.max()) / scenario.vehicle.max_speed


def setup_records(scenarios: Sequence[Scenario]) -> Records:
    rows = []
    for scenario in scenarios:
        conditions, rules = scenario.conditions, scenario.rules
        radio, noise, air, mismatch = conditions.radio, conditions.noise, conditions.air, conditions.mismatch
        values = {
            "radio_rate": radio.rate,
            "delay": radio.delay,
            "loss": radio.loss,
            "burst": radio.burst,
            "radio_range": scenario.neighbours.range or math.inf,
            "start_offset": conditions.start_offset,
            "actuation_delay": conditions.actuation_delay,
            "step_limit": math.ceil(time_limit(scenario) / CONTROL_PERIOD - 1e-9),
            "speed_cap": scenario.vehicle.max_speed,
            "shortest_time": shortest_time(scenario),
            **{f"{name}_noise": value for name, value in noise},
            **{f"{name}_mismatch": value for name, value in mismatch},
            **dict(air),
            **dict(rules),
        }
        rows.append(tuple(values[name] for name in SETUP.names or ()))
    return np.array(rows, SETUP)


def event_records(scenarios: Sequence[Scenario]) -> Records:
    """(worlds, the most events of any), padded with events of no kind."""
    table = np.zeros((len(scenarios), max(len(scenario.events) for scenario in scenarios)), EVENT)
    for world, scenario in enumerate(scenarios):
        for index, event in enumerate(scenario.events):
            kind, values = _kind_and_values(event)
            drone = EVERY_DRONE if event.drone is None else event.drone
            table[world, index] = (kind, event.start, event.start + (event.duration or math.inf), drone, values)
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
