"""The inputs of the networks: their order, units and scales. `features` and `encounters` compute them.

Stored weights depend on the order and the scales, so both are part of the weights' file format.

Vectors are in the path frame: x is horizontal and along the centre path, y is to the left, and z is up. "The speed of
the team" is that of the drone that must fly fastest for its speed cap, at the present speed of τ.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env.compiler import Array, kernel
from ffmpcc_env.core.records import Record, dtype_of, field
from ffmpcc_env.envs.flat import Floats

# The course ahead is described by means over intervals of time. These are their edges, in seconds from now.
LANE_PREVIEW = (0.0, 0.08, 0.18, 0.3, 0.48, 0.75)  # for the drone's own lane
TEAM_PREVIEW = (0.0, 0.08, 0.18, 0.32, 0.5, 0.72, 1.0, 1.35, 1.8)  # for the whole team
INPUT_BOUND = 4.0  # the magnitude that a scaled input approaches but never reaches


class OwnInputs(Record):
    """The inputs that describe a drone and the course ahead of it. Fields without a comment are `DroneMemory`'s.

    The `pilot` network reads the fields before `speed_excess`. The `pace` network reads the two errors, and the fields
    from `tau_speed` on.
    """

    position_error: Array = field("m", 3)  # from the reference point to the drone
    velocity_error: Array = field("m/s", 3)
    thrust_axis: Array = field("1", 3)
    tilt_rate: Array = field("rad/s", 3)
    tilt_acceleration: Array = field("rad/s²", 3)
    velocity: Array = field("m/s", 3)
    air_acceleration: Array = field("m/s²", 3)
    acceleration: Array = field("m/s²", 3)  # from the thrust, the air and gravity together
    thrust: float = field("m/s²")
    slope: Array = field("1", 3)  # the derivative of the drone's place by τ
    tangential_acceleration: Array = field("m/s²", 3)  # of the reference point, from the acceleration of τ
    curve_accelerations: Array = field("m/s²", len(LANE_PREVIEW) - 1, 3)  # of the point ahead, at a constant speed of τ
    motor_lag: float = field("s")
    torque_lag: float = field("s")
    max_rate: float = field("rad/s")
    drag: Array = field("1/s", 2)
    tau_speed: float = field("m/s")
    tau_acceleration: float = field("m/s²")
    thrust_limit: float = field("m/s²")
    rate_lag: float = field("s")
    latency: float = field("s")
    speed_excess: float = field("1")  # the speed of the team divided by the speed cap, minus 1
    speed_excess_ahead: Array = field("1", len(TEAM_PREVIEW) - 1)  # the same ahead, at a constant speed of τ
    curve_load_ahead: Array = field("1", len(TEAM_PREVIEW) - 1)  # the fraction of `max_acceleration` that curves need
    braking_excess: float = field("1")  # by how much the team is too fast to stop at the end, over the speed cap
    time_to_go: float = field("s")  # to the end of the course, at the speed cap
    climb: Array = field("1", 2)  # the vertical component of the centre path's tangent, now and in half a second
    max_acceleration: float = field("m/s²")
    speed_cap: float = field("m/s")
    drag_load: float = field("1")  # the fraction of `max_acceleration` that drag takes at the speed cap
    clutter: float = field("1")


class NeighbourInputs(Record):
    """The inputs from one neighbour's message. The neighbour's errors are from its place at the receiver's τ."""

    lead: float = field("m")  # how far the neighbour is ahead, in τ
    lead_rate: float = field("m/s")
    position_error: Array = field("m", 3)  # the neighbour's minus the receiver's
    velocity_error: Array = field("m/s", 3)  # the neighbour's minus the receiver's
    slope: Array = field("1", 3)  # of the neighbour's lane
    age: float = field("s")  # of the message


class EncounterInputs(Record):
    """The inputs for one obstacle or neighbour, at the drone's predicted closest approach to it."""

    gap: float = field("m")  # between the two surfaces; negative for a collision
    time: float = field("s")  # until the closest approach
    normal_velocity: float = field("m/s")  # the drone's velocity error along the normal
    normal_tilt: float = field("1")  # the drone's thrust axis along the normal
    speed: float = field("m/s")  # of τ, as used for the prediction
    normal: Array = field("1", 3)  # the unit vector from the obstacle or neighbour to the side that the drone passes on
    lane_gap: float = field("m")  # the gap on that side for a drone without tracking errors
    radius: float = field("m")  # of the drone
    is_neighbour: float = field("flag")
    imminence: float = field("1")  # 1 at the closest approach, and less the longer it is until then
    urgency: float = field("m/s²")  # half the constant acceleration that would open a comfortable gap in time


OWN_INPUTS, NEIGHBOUR_INPUTS, ENCOUNTER_INPUTS = map(dtype_of, (OwnInputs, NeighbourInputs, EncounterInputs))


def _columns(layout: np.dtype[np.void]) -> dict[str, slice]:
    """Return the columns of each field when a record is viewed as a row of 8-byte floats."""
    fields: Any = layout.fields
    return {name: slice(start // 8, (start + kind.itemsize) // 8) for name, (kind, start) in fields.items()}


OWN_COLUMNS, NEIGHBOUR_COLUMNS, ENCOUNTER_COLUMNS = map(_columns, (OWN_INPUTS, NEIGHBOUR_INPUTS, ENCOUNTER_INPUTS))


def _scales(columns: Mapping[str, slice], **typical: float) -> Array:
    """Return the factor for each column, given each field's typical magnitude: the value that a network sees as 1."""
    return np.concatenate([np.full(at.stop - at.start, 1 / typical[name]) for name, at in columns.items()])


OWN_SCALES = _scales(
    OWN_COLUMNS,
    position_error=0.25,
    velocity_error=1.25,
    thrust_axis=0.6,
    tilt_rate=3,
    tilt_acceleration=60,
    velocity=12,
    air_acceleration=6,
    acceleration=12,
    thrust=20,
    slope=1,
    tangential_acceleration=12,
    curve_accelerations=14,
    motor_lag=0.06,
    torque_lag=0.03,
    max_rate=8,
    drag=0.5,
    tau_speed=12,
    tau_acceleration=12,
    thrust_limit=35,
    rate_lag=0.08,
    latency=0.08,
    speed_excess=0.15,
    speed_excess_ahead=0.4,
    curve_load_ahead=0.6,
    braking_excess=0.3,
    time_to_go=1,
    climb=0.4,
    max_acceleration=30,
    speed_cap=15,
    drag_load=0.25,
    clutter=2,
)
NEIGHBOUR_SCALES = _scales(
    NEIGHBOUR_COLUMNS, lead=0.25, lead_rate=1, position_error=0.25, velocity_error=1.25, slope=1, age=0.3
)
ENCOUNTER_SCALES = _scales(
    ENCOUNTER_COLUMNS,
    gap=0.35,
    time=0.35,
    normal_velocity=1.25,
    normal_tilt=0.6,
    speed=12,
    normal=1,
    lane_gap=0.5,
    radius=0.3,
    is_neighbour=1,
    imminence=0.4,
    urgency=1.5,
)


def as_rows(records: Any) -> Array:
    """Return a view of an array of input records as a (records, columns) array of floats."""
    return np.asarray(records.view(float).reshape(len(records), records.dtype.itemsize // 8))


@kernel
def normalise(rows: Array | Floats, scales: Array) -> Floats:
    """Multiply each column by its scale, and squash the result smoothly: x / sqrt(1 + (x / INPUT_BOUND)²)."""
    result, one, curvature = np.empty(rows.shape, np.float32), np.float32(1), np.float32(1 / INPUT_BOUND**2)
    for row in range(len(rows)):
        for column in range(len(scales)):
            value = np.float32(min(max(rows[row, column] * scales[column], -1e9), 1e9))  # its square must be finite
            result[row, column] = value / np.sqrt(one + curvature * value * value)
    return result
