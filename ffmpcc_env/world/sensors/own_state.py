"""What each drone senses of itself: its state of a moment ago, with a drift and with noise."""

import math

from ...compiler import Array, Indices, kernel, subroutine
from ...compiler.simd import load_record, scratch, vectorize
from ...core.geometry import (
    ZERO,
    Quaternion,
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    clip,
    dot,
    from_rotation_vector,
    lerp,
    put,
    quaternion_product,
    scale,
    subtract,
    unit_quaternion,
    vector,
    vector4,
)
from ...core.records import Record, Records, dtype_of, field
from ...core.rng import Purpose, fill_normal, normal_vector, ornstein_uhlenbeck_step, stream
from ...core.schema import STATE_SIZE, OwnObservation
from ...course.tables import CourseTables, CurveRecord, point_at
from ...vehicle.dynamics import Drone, State, read_state, write_state
from ...vehicle.onboard import MAX_DELAY_SPREAD, MAX_SENSING_DELAY, ControlRange
from ..parameters import EventRecord, WorldParameters, thrust_fraction
from ..records import DroneMetrics, Flight


class Sensor(Record):
    """The truth behind one drone's latest observation."""

    position: Array = field("m", 3)  # where the drone really was when it was measured
    error: Array = field("m", 3)  # the drift and the noise that were added to that
    position_drift: Array = field("m", 3)
    velocity_drift: Array = field("m/s", 3)
    attitude_drift: Array = field("rad", 3)  # a rotation vector in the world frame


SENSOR = dtype_of(Sensor)


@subroutine
def _small_rotation(a: Vector) -> Quaternion:
    """`from_rotation_vector`, by a series that is exact to rounding up to 0.2 rad."""
    square = dot(a, a) / 4
    if square < 0.01:
        cosine = 1 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320))))
        factor = 0.5 + square * (-1 / 12 + square * (1 / 240 + square * (-1 / 10080 + square * (1 / 725760))))
        return cosine, factor * a[0], factor * a[1], factor * a[2]
    return from_rotation_vector(a)


@subroutine
def _drifts(setup: WorldParameters) -> bool:
    return setup.position_drift + setup.velocity_drift + setup.attitude_drift > 0


@subroutine
def _drift(sensor: Sensor, flight: Flight, setup: WorldParameters, index: int, state: State) -> State:
    """Move a drone's drifts on by one step, and add them to its state. They have their full size from the start."""
    memory = math.exp(-setup.period / setup.drift_time) if flight.step else 0.0
    key = stream(flight.key, Purpose.DRIFT, flight.step, index)
    shift = ornstein_uhlenbeck_step(vector(sensor.position_drift), normal_vector(key, 0), setup.position_drift, memory)
    slip = ornstein_uhlenbeck_step(vector(sensor.velocity_drift), normal_vector(key, 1), setup.velocity_drift, memory)
    tilt = ornstein_uhlenbeck_step(vector(sensor.attitude_drift), normal_vector(key, 2), setup.attitude_drift, memory)
    put(sensor.position_drift, 0, shift)
    put(sensor.velocity_drift, 0, slip)
    put(sensor.attitude_drift, 0, tilt)
    position, attitude, velocity, rates = state
    return add(position, shift), quaternion_product(from_rotation_vector(tilt), attitude), add(velocity, slip), rates


@kernel
def estimate(
    worlds: Indices,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    drone_metrics: Records[DroneMetrics],
    drones: Records[Drone],
    past: Array,
    sensors: Records[Sensor],
    own: Records[OwnObservation],
) -> None:
    """Where sensors are late or drift, put the state without its noise into `own`, for `sense` to go on from."""
    for world in worlds:
        flight, setup = flights[world], parameters[world]
        for index in range(drones.shape[1] if setup.estimated else 0):
            drone, sensor, lane = drones[world, index], sensors[world, index], courses.lanes[world, index]
            state, progress = read_state(drone.state), drone_metrics[world, index].progress
            if setup.sensing_delay > 0:
                ring = past[world, index]
                remember(ring, flight.step, state, progress)
                state, progress = recall(ring, flight.step, drone.sensing_delay, setup.period, courses.knots, lane)
            put(sensor.position, 0, state[0])
            if _drifts(setup):
                state = _drift(sensor, flight, setup, index, state)
            write_state(own[world, index].state, state)
            own[world, index].progress = progress


@kernel
@vectorize(4)
def sense(
    world: int,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    events: Records[EventRecord],
    courses: CourseTables,
    ranges: Records[ControlRange],
    drone_metrics: Records[DroneMetrics],
    drones: Records[Drone],
    sensors: Records[Sensor],
    own: Records[OwnObservation],
) -> None:
    """Each drone's view of itself, and its thrust limit for the coming step. `sensors` is empty if none reads it."""
    flight, setup, noise = load_record(flights[world]), parameters[world], scratch(12)
    time = flight.step * setup.period
    for index in range(drones.shape[1]):
        fill_normal(stream(flight.key, Purpose.SENSOR, flight.step, index), noise)
        drone, seen = drones[world, index], own[world, index]
        state, progress, lane = (
            read_state(drone.state),
            drone_metrics[world, index].progress,
            load_record(courses.lanes[world, index]),
        )
        true_position, drift = state[0], ZERO
        if setup.estimated:
            sensor = sensors[world, index]
            state, progress, true_position = read_state(seen.state), seen.progress, vector(sensor.position)
            drift = vector(sensor.position_drift) if _drifts(setup) else ZERO
        position, attitude, velocity, rates = state
        shift = scale(vector(noise), setup.position_noise)
        position = add(position, shift)
        velocity = add_scaled(velocity, vector(noise, 3), setup.velocity_noise)
        attitude = quaternion_product(attitude, _small_rotation(scale(vector(noise, 6), setup.attitude_noise)))
        rates = add_scaled(rates, vector(noise, 9), setup.rates_noise)
        # The true progress would give away the position along the lane without its errors.
        progress += dot(add(drift, shift), point_at(courses.knots, lane, progress)[1])
        limit = ranges[world, index].thrust_limit * thrust_fraction(events[world], index, time)

        write_state(seen.state, (position, attitude, velocity, rates))
        put(seen.control, 0, vector4(drone.control))
        seen.time, seen.progress, seen.thrust_limit = time, clip(progress, 0.0, lane.length), limit
        drone.thrust_limit = limit
        if sensors.size:
            put(sensors[world, index].position, 0, true_position)
            put(sensors[world, index].error, 0, subtract(position, true_position))


# Each drone's recent past, for sensors that report late. It is built from the states at the control steps alone.

PROGRESS, MOMENT_SIZE = STATE_SIZE, STATE_SIZE + 1  # a moment is a state and the progress


def past_length(period: float) -> int:
    """How many moments the longest delay needs."""
    return math.ceil((MAX_SENSING_DELAY + MAX_DELAY_SPREAD) / period) + 2


@subroutine
def remember(past: Array, step: int, state: State, progress: float) -> None:
    """`past` is one drone's ring of moments."""
    write_state(past[step % len(past)], state)
    past[step % len(past), PROGRESS] = progress


@subroutine
def _hermite(s: float, period: float) -> tuple[Vector4, Vector4]:
    """The weights of two values and their two rates of change in a cubic at the fraction `s`, and in its slope."""
    r = 1 - s
    value = (r * r * (1 + 2 * s), s * s * (1 + 2 * r), s * r * r * period, -s * s * r * period)
    return value, (-6 * s * r / period, 6 * s * r / period, r * (1 - 3 * s), s * (1 - 3 * r))


@subroutine
def _moving(first: State, second: State, weights: Vector4) -> Vector:
    total = add_scaled(add_scaled((0.0, 0.0, 0.0), first[0], weights[0]), second[0], weights[1])
    return add_scaled(add_scaled(total, first[2], weights[2]), second[2], weights[3])


@subroutine
def _turning(first: State, second: State, weights: Vector4) -> Quaternion:
    q, r, (p, w) = first[1], second[1], (first[3], second[3])
    sign = math.copysign(1.0, q[0] * r[0] + q[1] * r[1] + q[2] * r[2] + q[3] * r[3])  # r and -r are one attitude
    a, b = weights[2] / 2, weights[3] / 2
    early = quaternion_product(q, (weights[0], a * p[0], a * p[1], a * p[2]))
    return add_scaled4(early, quaternion_product(r, (weights[1], b * w[0], b * w[1], b * w[2])), sign)


@subroutine
def recall(past: Array, step: int, delay: float, period: float, knots: Array, lane: CurveRecord) -> tuple[State, float]:
    """The state and the progress `delay` seconds before this step, by cubic Hermite interpolation.

    Before take-off a drone had the velocity that it starts with.
    """
    at = step - delay / period
    if at <= 0:
        (position, attitude, velocity, rates), progress = read_state(past[0]), past[0, PROGRESS]
        progress += at * period * dot(velocity, point_at(knots, lane, progress)[1])
        return (add_scaled(position, velocity, at * period), attitude, velocity, rates), progress
    earlier = min(int(at), step - 1)
    before, after, fraction = past[earlier % len(past)], past[(earlier + 1) % len(past)], at - earlier
    first, second = read_state(before), read_state(after)
    value, slope = _hermite(fraction, period)
    position, attitude = _moving(first, second, value), unit_quaternion(_turning(first, second, value))
    _, x, y, z = quaternion_product(
        (attitude[0], -attitude[1], -attitude[2], -attitude[3]), _turning(first, second, slope)
    )
    progress = before[PROGRESS] + fraction * (after[PROGRESS] - before[PROGRESS])
    progress += dot(subtract(position, lerp(first[0], second[0], fraction)), point_at(knots, lane, progress)[1])
    return (position, attitude, _moving(first, second, slope), (2 * x, 2 * y, 2 * z)), progress
