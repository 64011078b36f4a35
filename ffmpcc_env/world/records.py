"""The true state of a team, for a user's own rewards, observations and forces."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..core.records import Record, Records, Row, dtype_of, field
from ..vehicle.dynamics import Drone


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


class DroneMetrics(Record):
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


DRONE_METRICS = dtype_of(DroneMetrics)


class Truth(NamedTuple):
    """Read-only arrays that later steps leave as they are. In a vector environment, each has (worlds,) in front.

    Attributes:
        time: since take-off (s).
        states: (drones, 13) position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s).
        thrusts: (drones, 4) of the rotors (N).
        progress: (drones,) along the lane (m).
        wind: (drones, 3) the air's velocity at each drone during the last step (m/s).
        path_error: (drones,) the distance from the lane (m).
        formation_error: (drones,) the SFTE with each drone as the anchor (m).
    """

    time: Array
    states: Array
    thrusts: Array
    progress: Array
    wind: Array
    path_error: Array
    formation_error: Array


def _frozen(records: Records[Row]) -> Records[Row]:
    return np.frombuffer(records.tobytes(), records.dtype).reshape(records.shape)


def truth_of(time: Array, drones: Records[Drone], drone_metrics: Records[DroneMetrics]) -> Truth:
    time, drones, drone_metrics = _frozen(np.asarray(time)), _frozen(drones), _frozen(drone_metrics)
    errors = drone_metrics["path_error"], drone_metrics["formation_error"]
    return Truth(time, drones["state"], drones["thrusts"], drone_metrics["progress"], drones["wind"], *errors)
