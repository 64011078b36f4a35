"""The flat view for RL: float32 observations relative to the lane, and actions in [-1, 1].

A flat observation is a function of the drone's `Dict` observation and the briefing, and of nothing else.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..compiler import Array, Indices, kernel, subroutine
from ..compiler.simd import int_scratch, load_record, prefetch, scratch, vectorize
from ..core.geometry import (
    UP,
    ZERO,
    Quaternion,
    Vector,
    add,
    clip,
    dot,
    put,
    rotate_z,
    rotation_columns,
    scale,
    subtract,
    to_body,
    vector,
    vector4,
)
from ..core.records import Records
from ..core.schema import Message, OwnObservation
from ..core.threads import KernelCall
from ..course.tables import CourseTables, keyframes_at, offset_at, point_at, point_on_chord, segment_at, tau_at
from ..obstacles.layout import LayoutRecord
from ..obstacles.solids import Kind, Obstacle, signed_distance
from ..vehicle.dynamics import attitude_of, position_of, read_state
from ..vehicle.onboard import ControlRange
from ..world.parameters import WorldParameters
from ..world.radio.messages import present_motion
from ..world.records import Flight
from ..world.sensors.obstacles import NearList, first_in_sight, misplacement, noise_key, numbered
from ..world.sensors.own_state import Sensor

Floats = NDArray[np.float32]

LOOK_AHEAD = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0)  # metres of lane
AHEAD = np.array(LOOK_AHEAD)
FLAT_LIMIT = 10.0  # every entry is clipped to ± this
SPEED_SCALE, SLIP_SCALE, RATE_SCALE, DISTANCE_SCALE, END_SCALE = 10.0, 3.0, 5.0, 10.0, 20.0

_SIZES = {
    "lane_error": 3,
    "velocity": 3,
    "rates": 3,
    "up": 3,
    "control": 4,
    "look_ahead": 3 * len(LOOK_AHEAD),
    "stretch": len(LOOK_AHEAD),
    "remaining": 1,
    "thrust_limit": 1,
    "team_error": 3,
    "team_slip": 3,
    "team_age": 1,
    "world_x": 3,
}
_STARTS = np.cumsum([0, *_SIZES.values()]).tolist()
OWN_PARTS = {name: slice(start, start + size) for (name, size), start in zip(_SIZES.items(), _STARTS, strict=False)}
OWN_SIZE, CHORDS_AT, REMAINING_AT = _STARTS[-1], OWN_PARTS["look_ahead"].start, OWN_PARTS["remaining"].start
NEIGHBOUR_SIZE = 11  # heard, age, relative position, formation error, relative velocity
UNHEARD = (0.0,) * NEIGHBOUR_SIZE


def flat_size(slots: int) -> int:
    return int(OWN_SIZE + NEIGHBOUR_SIZE * slots)


@subroutine
def _reach(span: ControlRange, entry: int, side: float) -> float:
    """How far one entry of a control can go from hovering, upwards or downwards."""
    lowest, highest = span.lowest[entry], span.highest[entry]
    return float(abs((highest if side > 0 else lowest) - span.hover[entry]))


@subroutine
def to_action(control: float, span: ControlRange, entry: int) -> float:
    """The inverse of `to_control`, for one entry."""
    change = control - span.hover[entry]
    return float(change / _reach(span, entry, change))


@kernel
@vectorize(4)
def _convert(world: int, given: Array, ranges: Records[ControlRange], are_actions: bool, converted: Array) -> None:
    for drone in range(given.shape[1]):
        span, values = load_record(ranges[world, drone]), vector4(given[world, drone])
        if are_actions:
            entries = [span.hover[at] + value * _reach(span, at, value) for at, value in enumerate(values)]
        else:
            entries = [to_action(value, span, at) for at, value in enumerate(values)]
        put(converted[world, drone], 0, entries)


def _converted(given: Array, ranges: Records[ControlRange], are_actions: bool) -> Array:
    converted = np.empty(given.shape)
    _convert(np.arange(len(given)), np.ascontiguousarray(given, float), ranges, are_actions, converted)
    return converted


def to_control(actions: Array, ranges: Records[ControlRange]) -> Array:
    """From (worlds, drones, 4) actions to controls: -1 is the lowest, 0 hovers and 1 is the highest, linearly on
    either side. What lies beyond is clipped later, with every other control."""
    return _converted(actions, ranges, True)


def converting(actions: Array, ranges: Records[ControlRange], controls: Array, worlds: Indices) -> list[KernelCall]:
    """The call that writes `to_control` for some worlds into `controls`."""
    return [partial(_convert, worlds, actions, ranges, True, controls)]


def to_actions(controls: Array, ranges: Records[ControlRange]) -> Array:
    """The inverse of `to_control`."""
    return _converted(controls, ranges, False)


@subroutine
def _in_body(axes: tuple[Vector, Vector, Vector], a: Vector, unit: float = 1.0) -> Vector:
    return scale((dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)), 1 / unit)


@subroutine
def _write(row: Floats, first: int, entries: Sequence[float]) -> None:
    put(row, first, [clip(entry, -FLAT_LIMIT, FLAT_LIMIT) for entry in entries])


@kernel
@vectorize(4)
def fill_rows(
    index: int,
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    ranges: Records[ControlRange],
    flat: Floats,
) -> None:
    """Write one row of what `flatten` returns, up to the obstacles. The entries stand in the order of `OWN_PARTS`."""
    world, drone = divmod(rows[index], courses.lanes.shape[1])
    row, seen, span, knots = flat[index], load_record(own[index]), load_record(ranges[world, drone]), courses.knots
    lane, path = load_record(courses.lanes[world, drone]), load_record(courses.centres[world])
    position, attitude, velocity, rates = read_state(seen.state)
    axes = rotation_columns(attitude)
    here, tau = point_at(knots, lane, seen.progress)[0], tau_at(knots, lane, seen.progress)
    frame, heading = keyframes_at(courses, world, tau), tau_at(knots, path, tau)

    motion = (*_in_body(axes, velocity, SPEED_SCALE), *scale(rates, 1 / RATE_SCALE), *_in_body(axes, UP))
    actions = [to_action(control, span, entry) for entry, control in enumerate(seen.control)]
    _write(row, 0, (*_in_body(axes, subtract(here, position)), *motion, *actions))
    ahead = scratch(REMAINING_AT - CHORDS_AT)  # the chords, and then the stretches
    befores, fractions = int_scratch(len(LOOK_AHEAD)), scratch(len(LOOK_AHEAD))
    for sample in range(len(LOOK_AHEAD)):  # in a loop of its own, so that the next need not wait for its addresses
        befores[sample], fractions[sample] = segment_at(lane, seen.progress + AHEAD[sample])
    for sample in range(len(LOOK_AHEAD)):
        there, label = point_on_chord(knots, befores[sample], fractions[sample])
        put(ahead, 3 * sample, _in_body(axes, subtract(there, here), AHEAD[sample]))
        ahead[3 * len(LOOK_AHEAD) + sample] = (label - tau) * (1 / AHEAD[sample]) - 1
    _write(row, CHORDS_AT, [ahead[entry] for entry in range(len(ahead))])

    cosine, sine, place = math.cos(heading), math.sin(heading), offset_at(courses, frame, drone)
    team_error, team_slip, team_age, heard = ZERO, ZERO, 0.0, 0.0
    for slot in range(inbox.shape[1]):
        message, entries = inbox[index, slot], UNHEARD
        if message.heard:
            age = message.age
            there, moving = present_motion(message)
            gap, slip = (
                _in_body(axes, subtract(there, position)),
                _in_body(axes, subtract(moving, velocity), SLIP_SCALE),
            )
            wanted = rotate_z(subtract(offset_at(courses, frame, message.id), place), cosine, sine)
            error = subtract(gap, _in_body(axes, wanted))
            entries = (1.0, age, *scale(gap, 1 / DISTANCE_SCALE), *error, *slip)
            team_error, team_slip, team_age, heard = (
                add(team_error, error),
                add(team_slip, slip),
                team_age + age,
                heard + 1,
            )
        _write(row, OWN_SIZE + NEIGHBOUR_SIZE * slot, entries)
    means = [total * (1 / max(heard, 1.0)) for total in (*team_error, *team_slip, team_age)]
    left = min((lane.length - seen.progress) / END_SCALE, 1.0), seen.thrust_limit / span.thrust_limit - 1
    _write(row, REMAINING_AT, (*left, *means, *_in_body(axes, (1.0, 0.0, 0.0))))


def blank_rows(shape: tuple[int, ...], slots: int, room: int) -> Floats:
    """For `fill_rows`, with `room` zeros at the end of each."""
    return (np.zeros if room else np.empty)((*shape, flat_size(slots) + room), np.float32)


def flatten(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    ranges: Records[ControlRange],
    room: int,
) -> Floats:
    """The flat observation of each row, which is world × drones + drone; and then `room` zeros."""
    flat = blank_rows(rows.shape, inbox.shape[1], room)
    fill_rows(np.arange(len(rows)), rows, own, inbox, courses, ranges, flat)
    return flat


# The obstacles in a flat observation: the first few of the drone's `Dict` list, after all the other entries.

SHOWN, ENTRIES = 10, 5  # obstacles, and for each: seen, the distance to its surface, the direction to that
OBSTACLES_SIZE = SHOWN * ENTRIES
LIKELY = 14  # of a near list are looked at in finding those


@subroutine
def _show(row: Floats, slot: int, obstacle: Obstacle, position: Vector, attitude: Quaternion) -> None:
    distance, normal = signed_distance(obstacle, position)
    first = len(row) - OBSTACLES_SIZE + ENTRIES * slot
    row[first], row[first + 1] = 1.0, clip(distance * (1 / DISTANCE_SCALE), -FLAT_LIMIT, FLAT_LIMIT)
    put(row, first + 2, to_body(attitude, scale(normal, -1.0)))


@kernel
def add_listed_obstacles(flat: Floats, own: Records[OwnObservation], obstacles: Records[Obstacle]) -> None:
    """Fill the last entries of each row, which are zeros, from the (rows, slots) obstacles that its drone observes."""
    for index in range(len(flat)):
        position, attitude = position_of(own[index].state), attitude_of(own[index].state)
        for slot in range(min(SHOWN, obstacles.shape[1])):
            if obstacles[index, slot].kind != Kind.EMPTY:
                _show(flat[index], slot, obstacles[index, slot], position, attitude)


@kernel
def add_in_sight(
    worlds: Indices,
    flat: Floats,
    own: Records[OwnObservation],
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    sensors: Records[Sensor],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    known: Records[NearList],
    near: Indices,
) -> None:
    """The same for some worlds of a (worlds, drones, entries) `flat`, without making their lists."""
    shown, distances = np.empty(SHOWN, np.int64), np.empty(SHOWN)
    for place in range(len(worlds)):
        world, soon = worlds[place], worlds[min(place + 1, len(worlds) - 1)]
        layout, noise = layout_records[world], parameters[world].position_noise
        fixed, forest = trees[layout.first :], forests[world]
        for drone in range(own.shape[1]):
            coming, further = known[soon, drone], trees[layout_records[soon].first :]
            for slot in range(min(coming.count, LIKELY) if coming.kept else 0):
                prefetch(numbered(layout_records[soon], further, forests[soon], near[soon, drone, slot]))
            sensor, key, state = sensors[world, drone], noise_key(flights[world], drone), own[world, drone].state
            row, position, attitude = flat[world, drone], position_of(state), attitude_of(state)
            point, kept = vector(sensor.position), known[world, drone]
            for slot in range(first_in_sight(layout, fixed, forest, point, kept, near[world, drone], shown, distances)):
                obstacle = numbered(layout, fixed, forest, shown[slot])
                _show(row, slot, obstacle, subtract(position, misplacement(obstacle, sensor, key, noise)), attitude)
