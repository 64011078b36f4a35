"""The clock, the layout of a state, and the records that the world and its policies exchange."""

from typing import TypedDict

from ..compiler import Array
from .records import Record, dtype_of, field

GRAVITY = 9.81
CONTROL_RATE, LOWEST_RATE, HIGHEST_RATE = 50, 10, 200  # Hz: the default, and its range
CONTROL_PERIOD = 1 / CONTROL_RATE  # s, by default
PHYSICS_STEP = 0.005  # s, at most

# A state: position (world), attitude (wxyz, body to world), velocity (world), rates (body).
POSITION, ATTITUDE, VELOCITY, RATES = slice(0, 3), slice(3, 7), slice(7, 10), slice(10, 13)
STATE_SIZE = 13
STATE_NAMES = ("x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz")

# A plan: the positions that a drone expects to pass, from the moment of sending on.
PLAN_POINTS = 21
PLAN_STEP = 0.05

LARGE = 1e9  # bounds the entries of a space that have no physical bound


class OwnObservation(Record):
    """What a drone knows of itself."""

    time: float = field("s")
    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)
    progress: float = field("m")
    control: Array = field("N, rad/s or m/s", 4)  # its last, as it was clipped
    thrust_limit: float = field("N")


OWN_OBSERVATION = dtype_of(OwnObservation)


class Message(Record):
    """What a drone last heard from one neighbour."""

    id: int = field("drone")  # the sender
    heard: int = field("flag")
    age: float = field("s")
    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)
    progress: float = field("m")
    plan: Array = field("m", PLAN_POINTS, 3)


MESSAGE = dtype_of(Message)


class Metrics(TypedDict):
    """A flight's figures, from true positions. What does not apply is None.

    Attributes:
        success: whether the team has arrived.
        outcome: "flying", "arrived", "collision", "obstacle", "ground", "left_corridor" or "time_limit".
        completion_time: when the last drone arrived (s).
        sfte: the mean spatial formation tracking error (m).
        mapde: the mean absolute error of the distances between pairs (m).
        path_error_mean: the mean distance from the lane (m).
        path_error_max: the greatest distance from the lane (m).
        min_separation: the least distance between two drones (m).
        max_speed: the top speed of any drone (m/s).
        cost: score 2, in units of the shortest time. Lower is better.
        min_clearance: the least gap between a drone, as a ball, and an obstacle (m). It is 0 or less after a hit.
        shape_error: the mean squared difference of the team's normalised Laplacian from the shape's, which has no unit.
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
    return f"drone_{drone}"
