"""The records of a flight in progress and of each drone's metrics, and the `Truth` that users read from them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..core.records import Record, Records, Row, dtype_of, field
from ..vehicle.dynamics import Drone


class Outcome(IntEnum):
    """The status of a flight: still flying, or the reason why it ended. Users see the name in lower case."""

    FLYING = 0
    ARRIVED = 1
    COLLISION = 2
    GROUND = 3
    LEFT_CORRIDOR = 4
    TIME_LIMIT = 5
    OBSTACLE = 6


OUTCOME_NAMES = np.array([outcome.name.lower() for outcome in Outcome], dtype=object)


ARRIVED, TIME_LIMIT = Outcome.ARRIVED.value, Outcome.TIME_LIMIT.value  # NumPy compares slowly with an enum


class Flight(Record):
    """The state of one world's present flight. A reset sets it to zero, except for the first three fields."""

    seed: int = field("1")
    episode: int = field("resets")  # the number of resets since the seed was given
    resets: int = field("resets")  # the number of resets of this world in all
    key: int = field("1")  # all the flight's random numbers are derived from this; see `core.rng`
    step: int = field("steps")  # the number of control steps flown
    outcome: int = field("Outcome")
    wind: Array = field("m/s", 3)  # the steady wind
    # The radio.
    radio_periods: int = field("radio periods")  # the number that have begun
    latest_round: int = field("row")  # the row of the outbox that holds the latest broadcasts
    pending_messages: int = field("messages")  # sent and not lost, but not yet delivered
    # The evaluation. The sums and extremes are over all samples: one at the start, and one after each step.
    heading: float = field("rad")  # the formation's heading at the team's place on the centre path
    separation: float = field("m")  # the least distance between two drones during the last step
    sfte_sum: float = field("m")
    mapde_sum: float = field("m")
    path_error_sum: float = field("m")
    path_error_max: float = field("m")
    min_separation: float = field("m")
    max_speed: float = field("m/s")
    cost: float = field("1")  # the score of an arrival, or else FAILURE_COST; `score.flight_cost` gives the full score
    course_fraction: float = field("1")  # the fraction of the course that the team has flown
    course_fraction_added: float = field("1")  # its change in the last step
    shape_error_sum: float = field("1")
    obstacles: int = field("obstacles")  # the number of obstacles in this flight
    min_clearance: float = field("m")


FLIGHT = dtype_of(Flight)


class DroneMetrics(Record):
    """One drone's true progress along its lane, its errors and its share of the score."""

    position: Array = field("m", 3)  # the true position at the last sample
    moved: float = field("m")  # the distance flown in the last step
    projection: float = field("m")  # the arc length of the lane's point that is nearest to the drone
    farthest: float = field("m")  # the greatest `projection` so far
    farthest_position: Array = field("m", 3)  # the drone's position when it reached `farthest`
    progress: float = field("m")  # follows `projection`, but cannot jump; see `progress.update_progress`
    gained: float = field("m")  # the change of `progress` in the last step
    path_error: float = field("m")  # the distance from the lane
    formation_error: float = field("m")  # the SFTE with this drone as the anchor
    arrived: int = field("flag")  # whether the drone has reached the end of its lane, at any step so far
    score_integral: float = field("shortest times")  # the score's integral so far, with this drone's own errors
    cost: float = field("1")  # this drone's score so far; the team's once the flight has ended
    cost_added: float = field("1")  # the change of `cost` in the last step
    clearance: float = field("m")  # the least gap to an obstacle in the last step; see `clearance.update_clearances`


DRONE_METRICS = dtype_of(DroneMetrics)


class Truth(NamedTuple):
    """The true state of a team, for your own rewards, observations and forces.

    The arrays are read-only copies, which later steps do not change. In a vector environment, each has an axis for the
    worlds in front.

    Attributes:
        time: the time since take-off (s).
        states: (drones, 13) position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s).
        thrusts: (drones, 4) the thrust of each rotor (N).
        progress: (drones,) the arc length reached along the lane (m).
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


def _read_only_copy(records: Records[Row]) -> Records[Row]:
    """Return a copy of an array that cannot be written to, because its memory is a `bytes` object."""
    return np.frombuffer(records.tobytes(), records.dtype).reshape(records.shape)


def truth_of(time: Array, drones: Records[Drone], drone_metrics: Records[DroneMetrics]) -> Truth:
    """Return the `Truth` of one world or of many, from copies of their records."""
    drones, drone_metrics = _read_only_copy(drones), _read_only_copy(drone_metrics)
    return Truth(
        time=_read_only_copy(np.asarray(time)),
        states=drones["state"],
        thrusts=drones["thrusts"],
        progress=drone_metrics["progress"],
        wind=drones["wind"],
        path_error=drone_metrics["path_error"],
        formation_error=drone_metrics["formation_error"],
    )
