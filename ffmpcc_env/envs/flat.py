"""The flat view for RL: float32 observations relative to the lane, and actions in [-1, 1].

A flat observation is a function of the drone's `Dict` observation and the briefing, and of nothing else.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..course.atlas import Atlas, frame_at, label_at, offset_at, on_chord, point_at, segment_at
from ..numerics.blocks import Call
from ..numerics.compiling import Array, Indices, kernel, subroutine
from ..numerics.geometry import UP, ZERO, Vector, add, axes_of, clip, dot, four, put, scale, subtract, turn
from ..numerics.layout import Message, Own
from ..numerics.records import Records
from ..numerics.wide import fetched, scratch, side_by_side, whole_scratch
from ..vehicle.onboard import ControlRange
from ..vehicle.state import read_state
from ..world.messages import present_motion

Floats = NDArray[np.float32]

LOOK_AHEAD = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0)  # metres of lane
AHEAD = np.array(LOOK_AHEAD)
LIMIT = 10.0  # every entry is clipped to ± this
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
@side_by_side(4)
def _convert(world: int, given: Array, ranges: Records[ControlRange], are_actions: bool, converted: Array) -> None:
    for drone in range(given.shape[1]):
        span, values = fetched(ranges[world, drone]), four(given[world, drone])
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


def converting(actions: Array, ranges: Records[ControlRange], controls: Array, worlds: Indices) -> list[Call]:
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
    put(row, first, [clip(entry, -LIMIT, LIMIT) for entry in entries])


@kernel
@side_by_side(4)
def fill_rows(
    index: int,
    rows: Indices,
    own: Records[Own],
    inbox: Records[Message],
    atlas: Atlas,
    ranges: Records[ControlRange],
    flat: Floats,
) -> None:
    """Write one row of what `flatten` returns, up to the obstacles. The entries stand in the order of `OWN_PARTS`."""
    world, drone = divmod(rows[index], atlas.lanes.shape[1])
    row, seen, span, knots = flat[index], fetched(own[index]), fetched(ranges[world, drone]), atlas.knots
    lane, path = fetched(atlas.lanes[world, drone]), fetched(atlas.centres[world])
    position, attitude, velocity, rates = read_state(seen.state)
    axes = axes_of(attitude)
    here, tau = point_at(knots, lane, seen.progress)[0], label_at(knots, lane, seen.progress)
    frame, heading = frame_at(atlas, world, tau), label_at(knots, path, tau)

    motion = (*_in_body(axes, velocity, SPEED_SCALE), *scale(rates, 1 / RATE_SCALE), *_in_body(axes, UP))
    actions = [to_action(control, span, entry) for entry, control in enumerate(seen.control)]
    _write(row, 0, (*_in_body(axes, subtract(here, position)), *motion, *actions))
    ahead = scratch(REMAINING_AT - CHORDS_AT)  # the chords, and then the stretches
    befores, fractions = whole_scratch(len(LOOK_AHEAD)), scratch(len(LOOK_AHEAD))
    for sample in range(len(LOOK_AHEAD)):  # in a loop of its own, so that the next need not wait for its addresses
        befores[sample], fractions[sample] = segment_at(lane, seen.progress + AHEAD[sample])
    for sample in range(len(LOOK_AHEAD)):
        there, label = on_chord(knots, befores[sample], fractions[sample])
        put(ahead, 3 * sample, _in_body(axes, subtract(there, here), AHEAD[sample]))
        ahead[3 * len(LOOK_AHEAD) + sample] = (label - tau) * (1 / AHEAD[sample]) - 1
    _write(row, CHORDS_AT, [ahead[entry] for entry in range(len(ahead))])

    cosine, sine, place = math.cos(heading), math.sin(heading), offset_at(atlas, frame, drone)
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
            wanted = turn(subtract(offset_at(atlas, frame, message.id), place), cosine, sine)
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
    rows: Indices, own: Records[Own], inbox: Records[Message], atlas: Atlas, ranges: Records[ControlRange], room: int
) -> Floats:
    """The flat observation of each row, which is world × drones + drone; and then `room` zeros."""
    flat = blank_rows(rows.shape, inbox.shape[1], room)
    fill_rows(np.arange(len(rows)), rows, own, inbox, atlas, ranges, flat)
    return flat
