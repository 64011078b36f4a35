"""What the networks read. Stored weights depend on these layouts and scales, so they are part of the format.

Vectors are in the path's frame: forward and level, left, and up.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env.compiler import Array, kernel
from ffmpcc_env.core.records import Record, dtype_of, field
from ffmpcc_env.envs.flat import Floats

BENDS = (0.0, 0.08, 0.18, 0.3, 0.48, 0.75)  # seconds ahead: the edges of the stretches of its own lane
STRETCHES = (0.0, 0.08, 0.18, 0.32, 0.5, 0.72, 1.0, 1.35, 1.8)  # the same for the team's
BOUND = 4.0  # which no scaled input reaches


class OwnInputs(Record):
    """The pilot network reads up to `use`. The pace network reads the first two, and from `speed` on."""

    offset: Array = field("m", 3)  # from the point that it follows
    slip: Array = field("m/s", 3)  # the offset's rate
    axis: Array = field("1", 3)
    tilting: Array = field("rad/s", 3)
    turning: Array = field("rad/s²", 3)
    velocity: Array = field("m/s", 3)
    air: Array = field("m/s²", 3)
    acceleration: Array = field("m/s²", 3)
    thrust: float = field("m/s²")
    slope: Array = field("1", 3)  # of its place, by τ
    push: Array = field("m/s²", 3)  # the point's acceleration from its change of pace
    bends: Array = field("m/s²", len(BENDS) - 1, 3)  # and from the lane's bends, at the present pace
    motor_lag: float = field("s")
    loop_lag: float = field("s")
    max_rate: float = field("rad/s")
    drag: Array = field("1/s", 2)
    speed: float = field("m/s")  # of τ
    pace_change: float = field("m/s²")
    thrust_limit: float = field("m/s²")
    loop_time: float = field("s")
    latency: float = field("s")
    use: float = field("1")  # by how much the fastest lane is above the speed cap, as a fraction
    uses: Array = field("1", len(STRETCHES) - 1)  # the same ahead, at the present pace
    turns: Array = field("1", len(STRETCHES) - 1)  # the part of the spare acceleration that the bends ahead would take
    haste: float = field("1")  # by how much it is too fast to stop at the end, over the cap
    left: float = field("s")  # to the end, at the cap
    climbs: Array = field("1", 2)  # here, and half a second on
    spare: float = field("m/s²")
    cap: float = field("m/s")
    drag_use: float = field("1")  # the part of the spare acceleration that drag takes at the cap
    clutter: float = field("1")  # the logarithm of one more than the obstacles in sight


class NeighbourInputs(Record):
    """A neighbour's errors are from its place at this drone's τ."""

    lead: float = field("m")  # in τ
    gain: float = field("m/s")  # the lead's rate
    offset: Array = field("m", 3)  # its own less this drone's
    slip: Array = field("m/s", 3)
    slope: Array = field("1", 3)
    age: float = field("s")


class ThreatInputs(Record):
    """An obstacle or a neighbour, where the drone is going to pass it most closely."""

    gap: float = field("m")  # between the two bodies; negative for a hit
    time: float = field("s")  # until then
    receding: float = field("m/s")  # the drone's slip along the normal
    leaning: float = field("1")  # its axis along the normal
    speed: float = field("m/s")
    normal: Array = field("1", 3)  # away from it
    lane_gap: float = field("m")  # on that side, for a drone on its lane
    radius: float = field("m")  # the drone's
    moving: float = field("flag")
    nearness: float = field("1")  # 1 when it passes, and less before
    urgency: float = field("m/s²")  # half the acceleration that would give it a wide berth


OWN_INPUTS, NEIGHBOUR_INPUTS, THREAT_INPUTS = map(dtype_of, (OwnInputs, NeighbourInputs, ThreatInputs))


def columns(layout: np.dtype[np.void]) -> dict[str, slice]:
    """Where each field stands in a row of numbers."""
    fields: Any = layout.fields
    return {name: slice(start // 8, (start + kind.itemsize) // 8) for name, (kind, start) in fields.items()}


def _scales(layout: np.dtype[np.void], sizes: Mapping[str, float]) -> Array:
    return np.concatenate([np.full(at.stop - at.start, 1 / sizes[name]) for name, at in columns(layout).items()])


# What counts as 1 for a network.
OWN_SCALES = _scales(
    OWN_INPUTS,
    {"offset": 0.25, "slip": 1.25, "axis": 0.6, "tilting": 3, "turning": 60, "velocity": 12, "air": 6}
    | {"acceleration": 12, "thrust": 20, "slope": 1, "push": 12, "bends": 14, "motor_lag": 0.06, "loop_lag": 0.03}
    | {"max_rate": 8, "drag": 0.5, "speed": 12, "pace_change": 12, "thrust_limit": 35, "loop_time": 0.08}
    | {"latency": 0.08, "use": 0.15, "uses": 0.4, "turns": 0.6, "haste": 0.3, "left": 1, "climbs": 0.4, "spare": 30}
    | {"cap": 15, "drag_use": 0.25, "clutter": 2},
)
NEIGHBOUR_SCALES = _scales(
    NEIGHBOUR_INPUTS, {"lead": 0.25, "gain": 1, "offset": 0.25, "slip": 1.25, "slope": 1, "age": 0.3}
)
THREAT_SCALES = _scales(
    THREAT_INPUTS,
    {"gap": 0.35, "time": 0.35, "receding": 1.25, "leaning": 0.6, "speed": 12, "normal": 1, "lane_gap": 0.5}
    | {"radius": 0.3, "moving": 1, "nearness": 0.4, "urgency": 1.5},
)


def as_rows(records: Any) -> Array:
    """A view of records as rows of numbers."""
    return np.asarray(records.view(float).reshape(len(records), records.dtype.itemsize // 8))


@kernel
def scaled(rows: Array | Floats, scales: Array) -> Floats:
    """Each input over its scale, and bent so that it stays within `BOUND`."""
    result, one, bend = np.empty(rows.shape, np.float32), np.float32(1), np.float32(1 / BOUND**2)
    for row in range(len(rows)):
        for column in range(len(scales)):
            value = np.float32(min(max(rows[row, column] * scales[column], -1e9), 1e9))
            result[row, column] = value / np.sqrt(one + bend * value * value)
    return result
