"""The flat observations and actions for RL: float32 vectors relative to the lane, and actions in [-1, 1].

A flat observation depends only on the drone's `Dict` observation and the briefing. It has the entries of `OWN_PARTS`,
then `NEIGHBOUR_SIZE` entries for each slot of the inbox, and then `OBSTACLES_SIZE` entries if there are obstacles.
`docs/environment.md` has the table. Stored weights depend on this layout, so it does not follow new fields of the
records.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..compiler import Array, Indices, int_scratch, kernel, load_record, prefetch, scratch, subroutine, vectorize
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
from ..core.threads import KernelCall, run_in_order
from ..course.tables import (
    CourseTables,
    heading_at,
    keyframes_at,
    offset_at,
    point_at,
    point_on_chord,
    segment_at,
    tau_at,
)
from ..obstacles.layout import LayoutRecord
from ..obstacles.solids import Kind, Obstacle, signed_distance
from ..vehicle.dynamics import attitude_of, position_of, read_state
from ..vehicle.onboard import ControlRange
from ..world.parameters import WorldParameters
from ..world.radio.messages import present_motion
from ..world.records import Flight
from ..world.sensors.obstacles import NearList, nearest_in_sight, noise_key, obstacle_by_number, position_error
from ..world.sensors.own_state import Sensor

Floats = NDArray[np.float32]

LOOK_AHEAD = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0)  # m: how far ahead on its lane a drone is shown points
AHEAD = np.array(LOOK_AHEAD)  # the same as an array, which a kernel can index in a loop
FLAT_LIMIT = 10.0  # every entry is clipped to ± this
# The units of the entries: m/s, m/s, rad/s, m and m.
SPEED_SCALE, RELATIVE_SPEED_SCALE, RATE_SCALE, DISTANCE_SCALE, REMAINING_SCALE = 10.0, 3.0, 5.0, 10.0, 20.0

_SIZES = {
    "lane_error": 3,  # from the drone to its point on the lane. Every vector is in the body frame.
    "velocity": 3,
    "rates": 3,
    "up": 3,  # the world's z axis
    "control": 4,  # the last action
    "look_ahead": 3 * len(LOOK_AHEAD),  # the chords of the lane to the points ahead, each divided by its arc length
    "stretch": len(LOOK_AHEAD),  # metres of centre path for each metre of lane up to those points, minus 1
    "remaining": 1,  # the length of lane that is left
    "thrust_limit": 1,  # the present limit divided by the nominal one, minus 1
    "team_error": 3,  # the mean over the neighbours heard of the formation error,
    "team_slip": 3,  # of the relative velocity,
    "team_age": 1,  # and of the messages' ages
    "world_x": 3,  # the world's x axis
}
_STARTS = np.cumsum([0, *_SIZES.values()]).tolist()
OWN_PARTS = {name: slice(start, start + size) for (name, size), start in zip(_SIZES.items(), _STARTS, strict=False)}
OWN_SIZE, CHORDS_AT, REMAINING_AT = _STARTS[-1], OWN_PARTS["look_ahead"].start, OWN_PARTS["remaining"].start
NEIGHBOUR_SIZE = 11  # heard, age, relative position, formation error, relative velocity
UNHEARD = (0.0,) * NEIGHBOUR_SIZE  # the entries of an empty slot
SHOWN_OBSTACLES = 10  # the first ones in the list of the `Dict` observation
OBSTACLE_SIZE = 5  # whether there is one (in the path view, its proximity), the distance to it, and the direction to it
OBSTACLES_SIZE = SHOWN_OBSTACLES * OBSTACLE_SIZE
# A row of `frames` describes a drone's path frame, for `flat="path"`: the cosine and the sine of its heading, and the
# vehicle's unit of length (m). For `flat=True`, whose frame is the body's, `frames` is empty.
FRAME_SIZE = 3
NO_FRAMES = np.empty((0, FRAME_SIZE))
NEAR_OBSTACLE = 0.1  # in the path frame's unit of length: an obstacle at this distance has a proximity of 1/2
PREFETCHED = 14  # about how many obstacles of a near list are tested in finding the shown ones


def flat_size(slots: int) -> int:
    """Return the length of a flat observation without obstacles, for a drone that tracks `slots` neighbours."""
    return int(OWN_SIZE + NEIGHBOUR_SIZE * slots)


@subroutine
def _range_from_hover(limits: ControlRange, entry: int, side: float) -> float:
    """Return how far one entry of a control can move from its hover value: up if `side` > 0, and otherwise down."""
    lowest, highest = limits.lowest[entry], limits.highest[entry]
    return float(abs((highest if side > 0 else lowest) - limits.hover[entry]))


@subroutine
def to_action(control: float, limits: ControlRange, entry: int) -> float:
    """Return one entry of a control as an action in [-1, 1]: the inverse of `to_control`."""
    change = control - limits.hover[entry]
    return float(change / _range_from_hover(limits, entry, change))


@subroutine
def from_action(action: float, limits: ControlRange, entry: int) -> float:
    """Return one entry of the control for an action in [-1, 1]. See `to_control`."""
    return float(limits.hover[entry] + action * _range_from_hover(limits, entry, action))


@kernel
@vectorize(4)
def _convert(world: int, given: Array, ranges: Records[ControlRange], are_actions: bool, converted: Array) -> None:
    """Convert one world's actions to controls if `are_actions`, or else its controls to actions."""
    for drone in range(given.shape[1]):
        limits, values = load_record(ranges[world, drone]), vector4(given[world, drone])
        if are_actions:
            entries = [from_action(value, limits, at) for at, value in enumerate(values)]
        else:
            entries = [to_action(value, limits, at) for at, value in enumerate(values)]
        put(converted[world, drone], 0, entries)


def _converted(given: Array, ranges: Records[ControlRange], are_actions: bool) -> Array:
    """Return a new array with `_convert` applied to every world."""
    converted = np.empty(given.shape)
    arguments = (np.ascontiguousarray(given, float), ranges, are_actions, converted)
    run_in_order([partial(_convert, np.arange(len(given)), *arguments)])
    return converted


def to_control(actions: Array, ranges: Records[ControlRange]) -> Array:
    """Return the controls for (worlds, drones, 4) actions.

    An action of -1 gives the lowest control, 0 the one that hovers, and 1 the highest, with linear interpolation
    between them. Values out of range are not clipped here, because the physics clips every control.
    """
    return _converted(actions, ranges, True)


def to_control_calls(
    actions: Array, ranges: Records[ControlRange], controls: Array, worlds: Indices
) -> list[KernelCall]:
    """Return the kernel call that writes the listed worlds' rows of `to_control` into `controls`."""
    return [partial(_convert, worlds, actions, ranges, True, controls)]


def to_actions(controls: Array, ranges: Records[ControlRange]) -> Array:
    """Return the actions for (worlds, drones, 4) controls: the inverse of `to_control`."""
    return _converted(controls, ranges, False)


@subroutine
def _in_body(axes: tuple[Vector, Vector, Vector], a: Vector, unit: float = 1.0) -> Vector:
    """Return a world-frame vector in the frame of the body's `axes`, divided by `unit`."""
    return scale((dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)), 1 / unit)


@subroutine
def write_clipped(row: Floats, first: int, entries: Sequence[float]) -> None:
    """Write clipped entries into a row, from the index `first` on."""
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
    """Write one drone's flat observation, except for the obstacles, into the row `index` of `flat`.

    `rows[index]` is world × drones + drone. The entries are written in the order of `OWN_PARTS`.
    """
    world, drone = divmod(rows[index], courses.lanes.shape[1])
    row = flat[index]
    observed = load_record(own[index])
    limits = load_record(ranges[world, drone])
    knots = courses.knots
    lane, path = load_record(courses.lanes[world, drone]), load_record(courses.centres[world])
    position, attitude, velocity, rates = read_state(observed.state)
    axes = rotation_columns(attitude)
    here, tau = point_at(knots, lane, observed.progress)[0], tau_at(knots, lane, observed.progress)
    keyframes, heading = keyframes_at(courses, world, tau), heading_at(knots, path, tau)

    motion = (*_in_body(axes, velocity, SPEED_SCALE), *scale(rates, 1 / RATE_SCALE), *_in_body(axes, UP))
    actions = [to_action(control, limits, entry) for entry, control in enumerate(observed.control)]
    write_clipped(row, 0, (*_in_body(axes, subtract(here, position)), *motion, *actions))
    ahead = scratch(REMAINING_AT - CHORDS_AT)  # the parts "look_ahead" and "stretch"
    segments, fractions = int_scratch(len(LOOK_AHEAD)), scratch(len(LOOK_AHEAD))
    for sample in range(len(LOOK_AHEAD)):  # a separate loop, so that the next loop's reads need not wait
        segments[sample], fractions[sample] = segment_at(lane, observed.progress + AHEAD[sample])
    for sample in range(len(LOOK_AHEAD)):
        point, tau_ahead = point_on_chord(knots, segments[sample], fractions[sample])
        put(ahead, 3 * sample, _in_body(axes, subtract(point, here), AHEAD[sample]))
        ahead[3 * len(LOOK_AHEAD) + sample] = (tau_ahead - tau) * (1 / AHEAD[sample]) - 1
    write_clipped(row, CHORDS_AT, [ahead[entry] for entry in range(len(ahead))])

    cosine, sine, own_offset = math.cos(heading), math.sin(heading), offset_at(courses, keyframes, drone)
    error_sum, velocity_sum, age_sum, heard = ZERO, ZERO, 0.0, 0.0
    for slot in range(inbox.shape[1]):
        message, entries = inbox[index, slot], UNHEARD
        if message.heard:
            age = message.age
            neighbour_position, neighbour_velocity = present_motion(message)
            gap = _in_body(axes, subtract(neighbour_position, position))
            relative_velocity = _in_body(axes, subtract(neighbour_velocity, velocity), RELATIVE_SPEED_SCALE)
            wanted = rotate_z(subtract(offset_at(courses, keyframes, message.id), own_offset), cosine, sine)
            error = subtract(gap, _in_body(axes, wanted))
            entries = (1.0, age, *scale(gap, 1 / DISTANCE_SCALE), *error, *relative_velocity)
            error_sum, velocity_sum = add(error_sum, error), add(velocity_sum, relative_velocity)
            age_sum, heard = age_sum + age, heard + 1
        write_clipped(row, OWN_SIZE + NEIGHBOUR_SIZE * slot, entries)
    means = [total * (1 / max(heard, 1.0)) for total in (*error_sum, *velocity_sum, age_sum)]
    remaining = (
        min((lane.length - observed.progress) / REMAINING_SCALE, 1.0),
        observed.thrust_limit / limits.thrust_limit - 1,
    )
    write_clipped(row, REMAINING_AT, (*remaining, *means, *_in_body(axes, (1.0, 0.0, 0.0))))


def allocate_rows(shape: tuple[int, ...], size: int, padding: int) -> Floats:
    """Return a (*shape, size + padding) array for flat observations, in which only the padding is filled, with zeros.

    The padding is for the obstacles' entries.
    """
    return (np.zeros if padding else np.empty)((*shape, size + padding), np.float32)


def flatten(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    ranges: Records[ControlRange],
    padding: int,
) -> Floats:
    """Return the flat observations of some drones, each followed by `padding` zeros for the obstacles.

    Each entry of `rows` is world × drones + drone. `own` and `inbox` have one row for each entry.
    """
    flat = allocate_rows(rows.shape, flat_size(inbox.shape[1]), padding)
    fill_rows(np.arange(len(rows)), rows, own, inbox, courses, ranges, flat)
    return flat


@subroutine
def _write_obstacle(
    row: Floats, slot: int, obstacle: Obstacle, position: Vector, attitude: Quaternion, frames: Array, index: int
) -> None:
    """Write the entries of one obstacle, as seen from a drone's position, into a slot of the row.

    They are in the path frame `frames[index]`, or in the body frame of the `attitude` if `frames` is empty.
    """
    distance, normal = signed_distance(obstacle, position)
    first, towards = len(row) - OBSTACLES_SIZE + OBSTACLE_SIZE * slot, scale(normal, -1.0)
    if len(frames):
        cosine, sine, length = vector(frames[index])
        row[first] = 1 / (1 + max(distance, 0.0) / (NEAR_OBSTACLE * length))
        distance, towards = distance / length, rotate_z(towards, cosine, -sine)
    else:
        row[first] = 1.0
        distance, towards = distance * (1 / DISTANCE_SCALE), to_body(attitude, towards)
    row[first + 1] = clip(distance, -FLAT_LIMIT, FLAT_LIMIT)
    put(row, first + 2, towards)


@kernel
def add_listed_obstacles(
    flat: Floats, frames: Array, own: Records[OwnObservation], obstacles: Records[Obstacle]
) -> None:
    """Write the obstacles' entries of each row of `flat`, from the (rows, slots) obstacles that its drone observes.

    These entries must be zeros beforehand. `frames` has a row for each row of `flat`, or is `NO_FRAMES`.
    """
    for index in range(len(flat)):
        position, attitude = position_of(own[index].state), attitude_of(own[index].state)
        for slot in range(min(SHOWN_OBSTACLES, obstacles.shape[1])):
            if obstacles[index, slot].kind != Kind.EMPTY:
                _write_obstacle(flat[index], slot, obstacles[index, slot], position, attitude, frames, index)


@kernel
def add_obstacles_in_sight(
    worlds: Indices,
    flat: Floats,
    frames: Array,
    own: Records[OwnObservation],
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    sensors: Records[Sensor],
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    forests: Records[Obstacle],
    near_lists: Records[NearList],
    near_numbers: Indices,
) -> None:
    """Write the obstacles' entries for the listed worlds of a (worlds, drones, entries) `flat`.

    The result is that of `add_listed_obstacles`, but this finds only the obstacles that are shown, and builds no lists.
    """
    shown, distances = np.empty(SHOWN_OBSTACLES, np.int64), np.empty(SHOWN_OBSTACLES)
    for item in range(len(worlds)):
        world, upcoming = worlds[item], worlds[min(item + 1, len(worlds) - 1)]
        layout, noise = layout_records[world], parameters[world].position_noise
        fixed, forest = trees[layout.first :], forests[world]
        for drone in range(own.shape[1]):
            # Have the processor load the obstacles that the next world will test.
            its_layout, its_list = layout_records[upcoming], near_lists[upcoming, drone]
            its_fixed, its_numbers = trees[its_layout.first :], near_numbers[upcoming, drone]
            for slot in range(min(its_list.count, PREFETCHED) if its_list.valid else 0):
                prefetch(obstacle_by_number(its_layout, its_fixed, forests[upcoming], its_numbers[slot]))
            sensor, key, state = sensors[world, drone], noise_key(flights[world], drone), own[world, drone].state
            row, position, attitude = flat[world, drone], position_of(state), attitude_of(state)
            point, near_list, numbers = vector(sensor.position), near_lists[world, drone], near_numbers[world, drone]
            for slot in range(nearest_in_sight(layout, fixed, forest, point, near_list, numbers, shown, distances)):
                obstacle = obstacle_by_number(layout, fixed, forest, shown[slot])
                # Shifting the drone against the error gives the same distance and direction as shifting the obstacle.
                shifted = subtract(position, position_error(obstacle, sensor, key, noise))
                _write_obstacle(row, slot, obstacle, shifted, attitude, frames, world * own.shape[1] + drone)
