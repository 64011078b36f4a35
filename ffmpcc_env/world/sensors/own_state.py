"""Each drone's measurement of its own state: the true state with a delay, a drift and white noise.

`delay_and_drift` adds the first two, and runs only if a world has them. `sense` adds the noise and completes the
observation. A delayed state is interpolated from a history of the true states at the control steps.
"""

import math

from ...compiler import Array, Indices, kernel, load_record, scratch, subroutine, vectorize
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

PROGRESS, HISTORY_ROW_SIZE = STATE_SIZE, STATE_SIZE + 1  # a row of the state history is a state, then the progress


class Sensor(Record):
    """The errors in one drone's latest observation. The sensing of obstacles reads them too."""

    position: Array = field("m", 3)  # the true position at the moment that the observation describes
    error: Array = field("m", 3)  # the drift and the noise that were added to `position`
    position_drift: Array = field("m", 3)
    velocity_drift: Array = field("m/s", 3)
    attitude_drift: Array = field("rad", 3)  # a rotation vector in the world frame


SENSOR = dtype_of(Sensor)


def state_history_length(period: float) -> int:
    """Return how many past states each drone must keep for the longest sensing delay, at a control `period` (s)."""
    return math.ceil((MAX_SENSING_DELAY + MAX_DELAY_SPREAD) / period) + 2


@subroutine
def _store_in_history(state_history: Array, step: int, state: State, progress: float) -> None:
    """Store a step's true state and progress in one drone's `state_history`, which is a ring buffer."""
    write_state(state_history[step % len(state_history)], state)
    state_history[step % len(state_history), PROGRESS] = progress


@subroutine
def _hermite_weights(s: float, period: float) -> tuple[Vector4, Vector4]:
    """Return the weights of cubic Hermite interpolation at the fraction `s` of an interval of `period` seconds.

    The first four weights give the value, and the other four its time derivative. Both sets apply to the first value,
    the second value, the first derivative and the second derivative, in that order.
    """
    r = 1 - s
    value = (r * r * (1 + 2 * s), s * s * (1 + 2 * r), s * r * r * period, -s * s * r * period)
    return value, (-6 * s * r / period, 6 * s * r / period, r * (1 - 3 * s), s * (1 - 3 * r))


@subroutine
def _combine_positions(first: State, second: State, weights: Vector4) -> Vector:
    """Return the sum of two states' positions and velocities with the given Hermite weights."""
    total = add_scaled(add_scaled((0.0, 0.0, 0.0), first[0], weights[0]), second[0], weights[1])
    return add_scaled(add_scaled(total, first[2], weights[2]), second[2], weights[3])


@subroutine
def _combine_attitudes(first: State, second: State, weights: Vector4) -> Quaternion:
    """Return the sum of two states' quaternions and their time derivatives with the given Hermite weights."""
    q, r, (p, w) = first[1], second[1], (first[3], second[3])
    sign = math.copysign(1.0, q[0] * r[0] + q[1] * r[1] + q[2] * r[2] + q[3] * r[3])  # r and -r are one attitude
    a, b = weights[2] / 2, weights[3] / 2
    early = quaternion_product(q, (weights[0], a * p[0], a * p[1], a * p[2]))
    return add_scaled4(early, quaternion_product(r, (weights[1], b * w[0], b * w[1], b * w[2])), sign)


@subroutine
def _delayed_state(
    state_history: Array, step: int, delay: float, period: float, knots: Array, lane: CurveRecord
) -> tuple[State, float]:
    """Return the true state and progress `delay` seconds before this step, by cubic Hermite interpolation.

    Before take-off, the drone is taken to have moved at its initial velocity.
    """
    at = step - delay / period
    if at <= 0:
        (position, attitude, velocity, rates), progress = read_state(state_history[0]), state_history[0, PROGRESS]
        progress += at * period * dot(velocity, point_at(knots, lane, progress)[1])
        return (add_scaled(position, velocity, at * period), attitude, velocity, rates), progress
    earlier = min(int(at), step - 1)
    before = state_history[earlier % len(state_history)]
    after = state_history[(earlier + 1) % len(state_history)]
    fraction = at - earlier
    first, second = read_state(before), read_state(after)
    value, slope = _hermite_weights(fraction, period)
    position = _combine_positions(first, second, value)
    attitude = unit_quaternion(_combine_attitudes(first, second, value))
    _, x, y, z = quaternion_product(
        (attitude[0], -attitude[1], -attitude[2], -attitude[3]), _combine_attitudes(first, second, slope)
    )
    progress = before[PROGRESS] + fraction * (after[PROGRESS] - before[PROGRESS])
    progress += dot(subtract(position, lerp(first[0], second[0], fraction)), point_at(knots, lane, progress)[1])
    return (position, attitude, _combine_positions(first, second, slope), (2 * x, 2 * y, 2 * z)), progress


@subroutine
def _has_drift(params: WorldParameters) -> bool:
    return params.position_drift + params.velocity_drift + params.attitude_drift > 0


@subroutine
def _add_drift(sensor: Sensor, flight: Flight, params: WorldParameters, index: int, state: State) -> State:
    """Advance the sensor drifts of the drone `index` by one step, and return the state with them added.

    Each drift is an Ornstein-Uhlenbeck process, which has its full standard deviation from the first step.
    """
    decay = math.exp(-params.period / params.drift_time) if flight.step else 0.0
    key = stream(flight.key, Purpose.DRIFT, flight.step, index)
    position_drift = ornstein_uhlenbeck_step(
        vector(sensor.position_drift), normal_vector(key, 0), params.position_drift, decay
    )
    velocity_drift = ornstein_uhlenbeck_step(
        vector(sensor.velocity_drift), normal_vector(key, 1), params.velocity_drift, decay
    )
    attitude_drift = ornstein_uhlenbeck_step(
        vector(sensor.attitude_drift), normal_vector(key, 2), params.attitude_drift, decay
    )
    put(sensor.position_drift, 0, position_drift)
    put(sensor.velocity_drift, 0, velocity_drift)
    put(sensor.attitude_drift, 0, attitude_drift)
    position, attitude, velocity, rates = state
    return (
        add(position, position_drift),
        quaternion_product(from_rotation_vector(attitude_drift), attitude),
        add(velocity, velocity_drift),
        rates,
    )


@kernel
def delay_and_drift(
    worlds: Indices,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    drone_metrics: Records[DroneMetrics],
    drones: Records[Drone],
    state_history: Array,
    sensors: Records[Sensor],
    own: Records[OwnObservation],
) -> None:
    """Write the delayed and drifting state and progress into `own`, in the listed worlds that have these errors.

    `sense` then adds the noise to them.
    """
    for world in worlds:
        flight, params = flights[world], parameters[world]
        for index in range(drones.shape[1] if params.has_delay_or_drift else 0):
            drone, sensor, lane = drones[world, index], sensors[world, index], courses.lanes[world, index]
            state, progress = read_state(drone.state), drone_metrics[world, index].progress
            if params.sensing_delay > 0:
                ring = state_history[world, index]
                _store_in_history(ring, flight.step, state, progress)
                state, progress = _delayed_state(
                    ring, flight.step, drone.sensing_delay, params.period, courses.knots, lane
                )
            put(sensor.position, 0, state[0])
            if _has_drift(params):
                state = _add_drift(sensor, flight, params, index, state)
            write_state(own[world, index].state, state)
            own[world, index].progress = progress


@subroutine
def _small_rotation(a: Vector) -> Quaternion:
    """Return the quaternion of a rotation vector. Up to 0.2 rad it uses a Taylor series, which is exact to rounding."""
    square = dot(a, a) / 4
    if square < 0.01:
        cosine = 1 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320))))
        factor = 0.5 + square * (-1 / 12 + square * (1 / 240 + square * (-1 / 10080 + square * (1 / 725760))))
        return cosine, factor * a[0], factor * a[1], factor * a[2]
    return from_rotation_vector(a)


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
    """Write each drone's `OwnObservation`, and set its thrust limit for the coming step.

    `sensors` is empty if nothing reads it, which is so when no world has obstacles, a sensing delay or a drift.
    """
    flight, params, noise = load_record(flights[world]), parameters[world], scratch(12)
    time = flight.step * params.period
    for index in range(drones.shape[1]):
        fill_normal(stream(flight.key, Purpose.SENSOR, flight.step, index), noise)
        drone, observation = drones[world, index], own[world, index]
        state, progress = read_state(drone.state), drone_metrics[world, index].progress
        lane = load_record(courses.lanes[world, index])
        true_position, drift = state[0], ZERO
        if params.has_delay_or_drift:
            sensor = sensors[world, index]
            state = read_state(observation.state)
            progress = observation.progress
            true_position = vector(sensor.position)
            drift = vector(sensor.position_drift) if _has_drift(params) else ZERO
        position, attitude, velocity, rates = state
        position_noise = scale(vector(noise), params.position_noise)
        position = add(position, position_noise)
        velocity = add_scaled(velocity, vector(noise, 3), params.velocity_noise)
        attitude = quaternion_product(attitude, _small_rotation(scale(vector(noise, 6), params.attitude_noise)))
        rates = add_scaled(rates, vector(noise, 9), params.rates_noise)
        # The progress gets the position's error along the lane. Otherwise it would reveal the true position.
        progress += dot(add(drift, position_noise), point_at(courses.knots, lane, progress)[1])
        limit = ranges[world, index].thrust_limit * thrust_fraction(events[world], index, time)

        write_state(observation.state, (position, attitude, velocity, rates))
        put(observation.control, 0, vector4(drone.control))
        observation.time, observation.progress, observation.thrust_limit = time, clip(progress, 0.0, lane.length), limit
        drone.thrust_limit = limit
        if sensors.size:
            put(sensors[world, index].position, 0, true_position)
            put(sensors[world, index].error, 0, subtract(position, true_position))
