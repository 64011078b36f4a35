"""The observations and actions of `flat="path"`, in a level frame that travels along the centre path with the team.

A drone first estimates where its team is: it fits one arc length τ on the centre path, and that length's rate of
change (the *pace*), to its own measured state and to the states in its messages. The *path frame* has its x axis along
the formation's heading at that τ, and its z axis up. A drone's *place* is where the formation wants it at that τ.

The view has no memory, and depends only on the drone's `Dict` observation and the briefing. It has the entries of
`PATH_PARTS` for any team size, and then the obstacles' entries if there are obstacles. Every entry is in units that are
derived from the drone's nominal vehicle (`_units`). `docs/environment.md` has the table. Stored weights depend on it.
"""

import math
from functools import partial

import numpy as np

from ..compiler import Array, Indices, any_world, int_scratch, kernel, load_record, scratch, subroutine, vectorize
from ..core.geometry import (
    ZERO,
    Vector,
    Vector4,
    add,
    add_scaled,
    clip,
    cross,
    dot,
    lerp,
    put,
    rotate_z,
    rotation_columns,
    scale,
    subtract,
    to_world,
    vector,
    vector4,
)
from ..core.records import Records
from ..core.schema import GRAVITY, Message, OwnObservation
from ..core.threads import run_in_order
from ..course.knots import TAU
from ..course.tables import CourseTables, CurveRecord, keyframes_at, offset_at, point_on_chord, segment_at
from ..vehicle.dynamics import State, read_state, velocity_of
from ..vehicle.onboard import Control, ControlRange, max_horizontal_acceleration, nominal_thrust_limit
from ..vehicle.parameters import VehicleRecord
from .flat import FRAME_SIZE, Floats, allocate_rows, from_action, to_action, write_clipped

# The look-ahead samples the places that the team would pass at these times if it kept its pace. The times are in units
# of the vehicle's response time, which is 0.11 s for the default vehicle.
TIMES = np.array([-1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.5, 9.0])
SAMPLES, NOW = len(TIMES), 1
PREVIEWS = SAMPLES - 2  # the samples that have a neighbour on both sides, and so an acceleration
OWN_PREVIEWS = 4  # for how many of those a drone is shown the acceleration of its own place
PER_CHORD = 1 / np.diff(TIMES)  # 1 over the duration of each chord between two samples
PER_BEND = 2 / (TIMES[2:] - TIMES[:-2])  # 1 over the time from the middle of one chord to the middle of the next

_SIZES = {
    "place_error": 3,  # from the drone to its place. Every vector is in the path frame.
    "slip": 3,  # the velocity of its place minus its own
    "velocity": 3,
    "tilt": 2,  # the horizontal acceleration that its attitude gives in level flight
    "thrust_axis": 3,  # the body's z axis
    "forward": 3,  # the body's x axis
    "tilt_rate": 3,  # the time derivative of the thrust axis
    "yaw_rate": 1,
    "thrust_limit": 1,  # the present limit divided by the nominal one, minus 1
    "direction": 6,  # the velocity of its place divided by the speed of the fastest place: now, and a little ahead
    "place_acceleration": 3 * OWN_PREVIEWS,  # at a constant pace: now and at the next samples
    "speeds": PREVIEWS,  # the greatest speed of any drone's place, from each sample to the next
    "accelerations": PREVIEWS,  # the greatest acceleration of any drone's place, at each sample
    "pace": 1,
    "stretch": 1,  # the metres that the fastest place moves for each metre of centre path, minus 1
    "remaining": 1,  # about the square root of the length of centre path that is left. It is negative beyond the end.
    "team_error": 3,  # the weighted mean of the neighbours' place errors,
    "team_spread": 1,  # their root mean square,
    "team_heard": 1,  # and the mean of the weights, which fall from 1 to 0 as a message ages
    "nearest": 7,  # the nearest neighbour's proximity, and that times its direction and times its relative velocity
}
_STARTS = np.cumsum([0, *_SIZES.values()]).tolist()
PATH_PARTS = {name: slice(start, start + size) for (name, size), start in zip(_SIZES.items(), _STARTS, strict=False)}
PATH_SIZE: int = _STARTS[-1]
DIRECTION_AT, PACE_AT = PATH_PARTS["direction"].start, PATH_PARTS["pace"].start
SPEEDS_AT, ACCELERATIONS_AT = PATH_PARTS["speeds"].start, PATH_PARTS["accelerations"].start
PLACE_ACCELERATION_AT, TEAM_AT = PATH_PARTS["place_acceleration"].start, PATH_PARTS["team_error"].start

STALE_AGE = 0.25  # s: a message of this age has half the weight of a fresh one
ACCELERATION_TIME = 0.2  # s: for how long a sender is assumed to keep its acceleration
LEAST_STRETCH = 0.2  # holds the fit near its first guess where every place stands still, as in a lone drone's cusp
FIT_STEP = 0.02  # in braking lengths: the step of the central difference that gives a place's derivative in the fit
SLOWEST_PREVIEW = 0.15  # as a fraction of the speed cap: at a lower pace, the samples come no closer together
NEAR = 10.0  # in arm lengths: a neighbour at this distance has a proximity of 1/2
LINEAR_REMAINING = 0.003  # below this, the entry "remaining" is linear, as a square root would be infinitely steep
TINY = 1e-12  # keeps a division and the derivative of a square root finite


@subroutine
def _units(vehicle: VehicleRecord) -> tuple[float, float, float, float]:
    """Return a vehicle's natural units, in which the same feedback law suits vehicles of any size and strength.

    They are its speed cap, its greatest horizontal acceleration, its *response time* (the time constant of the onboard
    tilt loop), and its *braking length* (speed cap² / acceleration). The default vehicle has 21 m/s, 39 m/s², 0.11 s
    and 11 m.
    """
    speed, acceleration = vehicle.max_speed, max_horizontal_acceleration(vehicle)
    return speed, acceleration, 1 / vehicle.tilt_gain, speed * speed / acceleration


# The formation at one τ: its centre (m), the cosine and the sine of its heading, and the result of `keyframes_at`.
Pose = tuple[Vector, float, float, tuple[int, int, float]]


@subroutine
def _pose_at(courses: CourseTables, world: int, path: CurveRecord, tau: float) -> Pose:
    """Return the formation's `Pose` at τ. Beyond either end, the centre path is continued in a straight line."""
    index, fraction = segment_at(path, tau)
    beyond = (tau - clip(tau, 0.0, path.length)) * path.density
    centre = point_on_chord(courses.knots, index, fraction + beyond)[0]
    heading = point_on_chord(courses.knots, index, fraction)[1]
    return centre, math.cos(heading), math.sin(heading), keyframes_at(courses, world, tau)


@subroutine
def _place(courses: CourseTables, pose: Pose, drone: int) -> Vector:
    """Return a drone's place (m, world frame) when the formation has this pose: equation 11."""
    centre, cosine, sine, keyframes = pose
    return add(centre, rotate_z(offset_at(courses, keyframes, drone), cosine, sine))


@subroutine
def _level_acceleration(vehicle: VehicleRecord, state: State) -> Vector:
    """Return the acceleration (m/s²) of a drone in this state that holds its height as well as its thrust allows."""
    _, attitude, velocity, _ = state
    axis, most = rotation_columns(attitude)[2], nominal_thrust_limit(vehicle) / vehicle.mass
    thrust = GRAVITY / max(axis[2], GRAVITY / most)
    drag = (vehicle.drag[0] + vehicle.drag[1]) / (2 * vehicle.mass)
    return thrust * axis[0] - drag * velocity[0], thrust * axis[1] - drag * velocity[1], 0.0


@subroutine
def _present_motion(vehicle: VehicleRecord, message: Message) -> tuple[Vector, Vector]:
    """Return a sender's present position and velocity, extrapolated with the acceleration that its attitude implies."""
    state, age = read_state(message.state), message.age
    acceleration, time = _level_acceleration(vehicle, state), min(age, ACCELERATION_TIME)
    position = add_scaled(add_scaled(state[0], state[2], age), acceleration, time * (age - time / 2))
    return position, add_scaled(state[2], acceleration, time)


@subroutine
def _weight(message: Message) -> float:
    """Return how much a message counts in the fit: 1 while it is fresh, and falling towards 0 as it ages."""
    staleness = (message.age * (1 / STALE_AGE)) ** 2
    return float(1 / (1 + staleness * staleness))


@subroutine
def _is_from_neighbour(message: Message, drone: int) -> bool:
    """Return whether a slot of the inbox holds the state of a drone other than this one."""
    return bool(message.heard and message.id != drone)


@subroutine
def _tau_and_weight(knots: Array, lane: CurveRecord, progress: float) -> tuple[float, float]:
    """Return τ at a progress θ along a lane, and (dθ/dτ)², which says how well that progress determines τ."""
    index, fraction = segment_at(lane, progress)
    before = knots[index, TAU]
    step = knots[index + 1, TAU] - before
    return before + fraction * step, (lane.spacing / step) ** 2


@subroutine
def _first_guess(courses: CourseTables, world: int, drone: int, progress: float, inbox: Records[Message]) -> float:
    """Return the weighted mean of the τ that each drone's progress along its own lane implies (m)."""
    tau, total = _tau_and_weight(courses.knots, load_record(courses.lanes[world, drone]), progress)
    moment = total * tau
    for slot in range(len(inbox)):
        message = inbox[slot]
        if _is_from_neighbour(message, drone):
            velocity = velocity_of(message.state)
            present = message.progress + message.age * math.sqrt(dot(velocity, velocity) + TINY)
            tau, weight = _tau_and_weight(courses.knots, load_record(courses.lanes[world, message.id]), present)
            weight *= _weight(message)
            moment, total = moment + weight * tau, total + weight
    return moment / total


@subroutine
def _place_and_slope(
    courses: CourseTables, behind: Pose, ahead: Pose, step: float, drone: int
) -> tuple[Vector, Vector]:
    """Return a drone's place and its derivative with respect to τ, from the poses `step` metres to either side."""
    first, last = _place(courses, behind, drone), _place(courses, ahead, drone)
    return lerp(first, last, 0.5), scale(subtract(last, first), 0.5 / step)


# What the fit says of the neighbours, in the world frame: the weighted mean of their place errors (m), the root mean
# square of those errors (m), the sum of the weights, and the nearest one's relative position and velocity.
Team = tuple[Vector, float, float, Vector, Vector]


@subroutine
def _fit_team(
    courses: CourseTables, world: int, drone: int, own: OwnObservation, inbox: Records[Message], vehicle: VehicleRecord
) -> tuple[float, float, Team]:
    """Return the team's τ (m), its pace dτ/dt (m/s), and what that leaves of the neighbours' errors.

    τ minimises the weighted sum of the drones' squared distances from their places. It is found by one Gauss-Newton
    step from `_first_guess`. The pace is the least-squares fit of the places' velocities to the drones'.
    """
    path, step = load_record(courses.centres[world]), FIT_STEP * _units(vehicle)[3]
    guess = _first_guess(courses, world, drone, own.progress, inbox)
    behind, ahead = _pose_at(courses, world, path, guess - step), _pose_at(courses, world, path, guess + step)
    own_position, _, own_velocity, _ = read_state(own.state)

    # The weighted sums over the neighbours of 1, e, s, e·e, e·s, s·s and v·s, for the error e and the slope s.
    weights, errors, slopes, squares, along, norms, speeds = 0.0, ZERO, ZERO, 0.0, 0.0, 0.0, 0.0
    gap, closing = (1e6, 0.0, 0.0), ZERO  # with no neighbour, the nearest is far away
    for slot in range(len(inbox)):
        message = inbox[slot]
        if _is_from_neighbour(message, drone):
            position, velocity = _present_motion(vehicle, message)
            place, slope = _place_and_slope(courses, behind, ahead, step, message.id)
            weight, error = _weight(message), subtract(place, position)
            weights, squares = weights + weight, squares + weight * dot(error, error)
            errors, slopes = add_scaled(errors, error, weight), add_scaled(slopes, slope, weight)
            along, norms = along + weight * dot(error, slope), norms + weight * dot(slope, slope)
            speeds += weight * dot(velocity, slope)
            relative = subtract(position, own_position)
            if dot(relative, relative) < dot(gap, gap):
                gap, closing = relative, subtract(velocity, own_velocity)

    place, slope = _place_and_slope(courses, behind, ahead, step, drone)
    per_norm = 1 / max(norms + dot(slope, slope), LEAST_STRETCH**2)
    shift = -(along + dot(subtract(place, own_position), slope)) * per_norm
    pace = (speeds + dot(own_velocity, slope)) * per_norm
    per_weight = 1 / max(weights, 1.0)  # so that the errors of stale messages fade out
    spread = math.sqrt(max(squares + shift * (2 * along + shift * norms), 0.0) * per_weight + TINY)
    return guess + shift, pace, (scale(add_scaled(errors, slopes, shift), per_weight), spread, weights, gap, closing)


@subroutine
def _write_preview(
    row: Floats, courses: CourseTables, world: int, drone: int, vehicle: VehicleRecord, tau: float, pace: float
) -> tuple[Vector, Vector, float, float]:
    """Write the entries from "direction" to "remaining", which describe the course ahead at the present pace.

    Return the drone's place (m) and that place's velocity (m/s), in the world frame, and the cosine and the sine of the
    path frame's heading. Once the team is beyond an end of the course, the place stays at that end.
    """
    speed_cap, acceleration, response_time, braking_length = _units(vehicle)
    path, spacing = load_record(courses.centres[world]), max(pace, SLOWEST_PREVIEW * speed_cap) * response_time
    poses, keyframe_rows = scratch(SAMPLES, 6), int_scratch(SAMPLES, 2)
    for sample in range(SAMPLES):
        centre, cosine, sine, keyframes = _pose_at(courses, world, path, tau + TIMES[sample] * spacing)
        put(poses[sample], 0, (*centre, cosine, sine, keyframes[2]))
        keyframe_rows[sample, 0], keyframe_rows[sample, 1] = keyframes[0], keyframes[1]

    # A chord is the change of a place per unit of `TIMES`, and a bend is the change of a chord.
    longest, sharpest = scratch(SAMPLES - 1), scratch(PREVIEWS)  # the greatest of their squares over the team
    own_places, own_chords, own_bends = scratch(SAMPLES, 3), scratch(SAMPLES - 1, 3), scratch(PREVIEWS, 3)
    for other in range(courses.lanes.shape[1]):
        last_place, last_chord, loaded_row, before, after = ZERO, ZERO, -1, ZERO, ZERO
        for sample in range(SAMPLES):
            if any_world(keyframe_rows[sample, 0] != loaded_row):  # most samples lie between the same two key-frames
                loaded_row = keyframe_rows[sample, 0]
                before = vector(courses.keyframe_offsets[loaded_row, other])
                after = vector(courses.keyframe_offsets[keyframe_rows[sample, 1], other])
            pose = poses[sample]
            place = add(vector(pose), rotate_z(lerp(before, after, pose[5]), pose[3], pose[4]))
            if other == drone:
                put(own_places[sample], 0, place)
            if sample > 0:
                chord = scale(subtract(place, last_place), PER_CHORD[sample - 1])
                longest[sample - 1] = max(dot(chord, chord), longest[sample - 1] if other else TINY)
                if other == drone:
                    put(own_chords[sample - 1], 0, chord)
                if sample > 1:
                    bend = scale(subtract(chord, last_chord), PER_BEND[sample - 2])
                    sharpest[sample - 2] = max(dot(bend, bend), sharpest[sample - 2] if other else TINY)
                    if other == drone:
                        put(own_bends[sample - 2], 0, bend)
                last_chord = chord
            last_place = place

    cosine, sine, rate = poses[NOW, 3], poses[NOW, 4], pace / spacing  # `rate` is in units of `TIMES` per second
    chord = lerp(vector(own_chords[NOW - 1]), vector(own_chords[NOW]), 0.5)
    fastest = math.sqrt((longest[NOW - 1] + longest[NOW]) / 2)
    direction = rotate_z(scale(chord, 1 / fastest), cosine, -sine)
    next_direction = rotate_z(scale(vector(own_chords[NOW + 1]), 1 / math.sqrt(longest[NOW + 1])), cosine, -sine)
    write_clipped(row, DIRECTION_AT, (*direction, *next_direction))
    per_bend, per_chord = rate * rate / acceleration, rate / speed_cap
    for at in range(OWN_PREVIEWS):
        bend = rotate_z(scale(vector(own_bends[at]), per_bend), cosine, -sine)
        write_clipped(row, PLACE_ACCELERATION_AT + 3 * at, bend)
    write_clipped(row, SPEEDS_AT, [math.sqrt(longest[NOW + at]) * per_chord for at in range(PREVIEWS)])
    write_clipped(row, ACCELERATIONS_AT, [math.sqrt(sharpest[at]) * per_bend for at in range(PREVIEWS)])
    remaining = clip((path.length - tau) / (2 * braking_length), -1.0, 1.0)
    remaining *= math.sqrt((1 + LINEAR_REMAINING) / (abs(remaining) + LINEAR_REMAINING))
    write_clipped(row, PACE_AT, (pace / speed_cap, fastest / spacing - 1, remaining))

    beyond = (tau - clip(tau, 0.0, path.length)) / spacing
    return add_scaled(vector(own_places[NOW]), chord, -beyond), scale(chord, rate), cosine, sine


@subroutine
def _in_frame(a: Vector, cosine: float, sine: float, unit: float = 1.0) -> Vector:
    """Return a world-frame vector in the path frame that has this heading, divided by `unit`."""
    return scale(rotate_z(a, cosine, -sine), 1 / unit)


@subroutine
def _vertical_share(limits: ControlRange, mode: int) -> float:
    """Return the part of a control's vertical range that the actions span.

    For an acceleration it is ±g. A drone cannot accelerate downwards any harder, so exploration noise on a wider range
    would push it upwards on average, and a policy that had learned to allow for that would sink without the noise.
    """
    return float(min(1.0, GRAVITY / limits.highest[2])) if mode == Control.ACCELERATION else 1.0


@subroutine
def _action_of(control: Vector4, limits: ControlRange, mode: int, cosine: float, sine: float) -> Vector4:
    """Return a control as an action of this view, in the path frame that has this heading."""
    if mode >= Control.VELOCITY:
        x, y, z = _in_frame((control[0], control[1], control[2]), cosine, sine)
        control = (x, y, z / _vertical_share(limits, mode), control[3])
    a, b, c, d = [to_action(value, limits, entry) for entry, value in enumerate(control)]
    return a, b, c, d


@subroutine
def _control_of(action: Vector4, limits: ControlRange, mode: int, cosine: float, sine: float) -> Vector4:
    """Return the control for an action of this view: the inverse of `_action_of`.

    A horizontal velocity or acceleration is limited in its length and not along each axis, so that its limit does not
    depend on the heading.
    """
    a, b, c, d = [from_action(clip(value, -1.0, 1.0), limits, entry) for entry, value in enumerate(action)]
    if mode >= Control.VELOCITY:
        shrink = limits.highest[0] / math.sqrt(max(a * a + b * b, limits.highest[0] ** 2))
        a, b, c = rotate_z((a * shrink, b * shrink, c * _vertical_share(limits, mode)), cosine, sine)
    return a, b, c, d


@kernel
@vectorize(4)
def fill_path_rows(
    index: int,
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    shared_inbox: bool,
    courses: CourseTables,
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    flat: Floats,
    frames: Array,
) -> None:
    """Write one drone's observation, except for the obstacles, into the row `index` of `flat`.

    `rows[index]` is world × drones + drone. `inbox` has a row for each index, or with `shared_inbox` one for each
    world. The row `index` of `frames` gets the drone's path frame, as `flat.FRAME_SIZE` describes it.
    """
    world, drone = divmod(rows[index], courses.lanes.shape[1])
    row, observed = flat[index], load_record(own[index])
    vehicle, limits = load_record(nominals[world, drone]), load_record(ranges[world, drone])
    speed_cap, acceleration, response_time, braking_length = _units(vehicle)
    slip_unit = acceleration * response_time / 2
    error_unit = acceleration * response_time * response_time

    tau, pace, team = _fit_team(courses, world, drone, observed, inbox[world if shared_inbox else index], vehicle)
    place, place_velocity, cosine, sine = _write_preview(row, courses, world, drone, vehicle, tau, pace)
    put(frames[index], 0, (cosine, sine, braking_length))

    state = read_state(observed.state)
    position, attitude, velocity, rates = state
    forward, _, thrust_axis = rotation_columns(attitude)
    tilt = _in_frame(_level_acceleration(vehicle, state), cosine, sine, acceleration)
    own_entries = (
        *_in_frame(subtract(place, position), cosine, sine, error_unit),
        *_in_frame(subtract(place_velocity, velocity), cosine, sine, slip_unit),
        *_in_frame(velocity, cosine, sine, speed_cap),
        tilt[0],
        tilt[1],
        *_in_frame(thrust_axis, cosine, sine),
        *_in_frame(forward, cosine, sine),
        *_in_frame(cross(to_world(attitude, rates), thrust_axis), cosine, sine, 0.5 / response_time),
        rates[2] / vehicle.max_rates[2],
        observed.thrust_limit / limits.thrust_limit - 1,
    )
    write_clipped(row, 0, own_entries)

    team_error, spread, weights, gap, closing = team
    distance = math.sqrt(dot(gap, gap) + TINY)
    proximity = 1 / (1 + ((distance / (NEAR * vehicle.arm_length)) ** 2) ** 2)
    team_entries = (
        *_in_frame(team_error, cosine, sine, error_unit),
        spread / error_unit,
        weights / max(inbox.shape[1] - int(shared_inbox), 1),
        proximity,
        *scale(_in_frame(gap, cosine, sine, distance), proximity),
        *scale(_in_frame(closing, cosine, sine, slip_unit), proximity),
    )
    write_clipped(row, TEAM_AT, team_entries)


def path_rows(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    padding: int,
) -> tuple[Floats, Array]:
    """Return the observations of some drones, each followed by `padding` zeros for the obstacles, and their frames.

    Each entry of `rows` is world × drones + drone. `own` and `inbox` have one row for each entry.
    """
    flat, frames = allocate_rows(rows.shape, PATH_SIZE, padding), np.empty((len(rows), FRAME_SIZE))
    fill_path_rows(np.arange(len(rows)), rows, own, inbox, False, courses, nominals, ranges, flat, frames)
    return flat, frames


@kernel
@vectorize(4)
def convert_in_frames(
    world: int,
    given: Array,
    ranges: Records[ControlRange],
    mode: int,
    frames: Array,
    are_actions: bool,
    converted: Array,
) -> None:
    """Convert one world's actions to controls if `are_actions`, or else its controls to actions.

    `given` and `converted` are (worlds, drones, 4), and `frames` holds the path frames of the last observations.
    """
    for drone in range(given.shape[1]):
        limits, values, frame = load_record(ranges[world, drone]), vector4(given[world, drone]), frames[world, drone]
        if are_actions:
            entries = _control_of(values, limits, mode, frame[0], frame[1])
        else:
            entries = _action_of(values, limits, mode, frame[0], frame[1])
        put(converted[world, drone], 0, entries)


def converted_in_frames(
    given: Array, ranges: Records[ControlRange], mode: Control, frames: Array, *, are_actions: bool
) -> Array:
    """Return a new (worlds, drones, 4) array with `convert_in_frames` applied to every world."""
    given, converted = np.ascontiguousarray(given, float), np.empty(given.shape)
    frames = frames.reshape(*given.shape[:2], FRAME_SIZE)
    arguments = (given, ranges, int(mode), frames, are_actions, converted)
    run_in_order([partial(convert_in_frames, np.arange(len(given)), *arguments)])
    return converted
