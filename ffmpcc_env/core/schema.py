"""The data that the world and the policies share: timing constants, the state vector, observations and metrics.

`OwnObservation` and `Message` define the `Dict` observation. Its keys and spaces, the radio's copies and the size of a
message in bytes are all derived from these two classes.
"""

from typing import TypedDict

from ..compiler import Array
from .records import Record, dtype_of, field

GRAVITY = 9.81  # m/s²
CONTROL_RATE, LOWEST_RATE, HIGHEST_RATE = 50, 10, 200  # Hz: the default control rate, and the allowed range
CONTROL_PERIOD = 1 / CONTROL_RATE  # s: the default control period
PHYSICS_STEP = 0.005  # s: the longest integration step

# The state vector: position (world frame), attitude (quaternion wxyz, body to world), velocity (world frame) and
# angular rates (body frame).
POSITION, ATTITUDE, VELOCITY, RATES = slice(0, 3), slice(3, 7), slice(7, 10), slice(10, 13)
STATE_SIZE = 13
STATE_NAMES = ("x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz")

# A plan is the positions that a drone expects to pass, at equal intervals from the moment when it is sent.
PLAN_POINTS = 21
PLAN_STEP = 0.05  # s between two points

LARGE = 1e9  # the bound of a space's entries that have no physical bound


class OwnObservation(Record):
    """What a drone observes of itself: the top-level keys of its `Dict` observation.

    `world.sensors.own_state.sense` fills the fields.
    """

    time: float = field("s", low=0)  # since take-off
    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)  # as measured, so with noise, drift and delay
    progress: float = field("m", low=0)  # measured arc length along the drone's lane
    control: Array = field("N, rad/s or m/s", 4)  # the last control, after clipping
    thrust_limit: float = field("N", low=0)  # the present limit on the collective thrust


OWN_OBSERVATION = dtype_of(OwnObservation)


class Message(Record):
    """A radio message. A drone observes the latest one from each neighbour, under the key "neighbours".

    To add a field, declare it here and fill it in `world.radio.messages.compose`.
    """

    id: int = field("drone")  # the sender
    heard: int = field("flag")  # whether any message has arrived in this slot of the inbox
    age: float = field("s", low=0)  # the time since the message was sent
    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)  # the sender's measured state at that time
    progress: float = field("m", low=0)  # the sender's measured progress at that time
    plan: Array = field("m", PLAN_POINTS, 3)  # the positions that the sender expected to pass (world frame)


MESSAGE = dtype_of(Message)


class Metrics(TypedDict):
    """The metrics of one flight, computed from true positions. A metric that does not apply is None.

    Attributes:
        success: whether the team has arrived.
        outcome: "flying", "arrived", "collision", "obstacle", "ground", "left_corridor" or "time_limit".
        completion_time: the time at which the last drone arrived (s).
        sfte: the mean spatial formation tracking error (m): equation 15 of the paper.
        mapde: the mean absolute error of the distances between pairs of drones (m): equation 14.
        path_error_mean: the mean distance of the drones from their lanes (m).
        path_error_max: the greatest distance of any drone from its lane (m).
        min_separation: the least distance between two drones (m).
        max_speed: the top speed of any drone (m/s).
        cost: the flight's score (version 2), in units of the shortest possible flight time. Lower is better.
        min_clearance: the least gap between an obstacle and a drone, which counts as a ball (m). It is 0 or less after
            a hit.
        shape_error: the mean squared difference between the normalised graph Laplacians of the team and of the wanted
            shape. It has no unit.
    """

    success: bool
    outcome: str
    completion_time: float | None
    sfte: float | None
    mapde: float | None
    path_error_mean: float
    path_error_max: float
    min_separation: float | None
    max_speed: float
    cost: float
    min_clearance: float | None
    shape_error: float | None


def agent_name(drone: int) -> str:
    """Return the PettingZoo name of a drone, such as "drone_0"."""
    return f"drone_{drone}"
