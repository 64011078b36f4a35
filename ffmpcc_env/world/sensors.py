"""What each drone senses of itself: its state of a moment ago, with a drift and with noise."""

import math

from ..course.atlas import Atlas, point_at
from ..numerics.compiling import Array, Indices, kernel, subroutine
from ..numerics.geometry import (
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    clip,
    dot,
    four,
    from_rotation_vector,
    multiply,
    put,
    scale,
    subtract,
    vector,
)
from ..numerics.layout import Own
from ..numerics.records import Record, Records, dtype_of, field
from ..numerics.wide import fetched, scratch, side_by_side
from ..vehicle.motion import Drone
from ..vehicle.onboard import ControlRange
from ..vehicle.state import State, read_state, write_state
from .chance import Purpose, fill_normal, normal_vector, stream, wander
from .events import thrust_fraction
from .past import recall, remember
from .tables import EventRecord, Flight, Setup, Standing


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
def _drifts(setup: Setup) -> bool:
    return setup.position_drift + setup.velocity_drift + setup.attitude_drift > 0


@subroutine
def _drift(sensor: Sensor, flight: Flight, setup: Setup, index: int, state: State) -> State:
    """Move a drone's drifts on by one step, and add them to its state. They have their full size from the start."""
    memory = math.exp(-setup.period / setup.drift_time) if flight.step else 0.0
    key = stream(flight.key, Purpose.DRIFT, flight.step, index)
    shift = wander(vector(sensor.position_drift), normal_vector(key, 0), setup.position_drift, memory)
    slip = wander(vector(sensor.velocity_drift), normal_vector(key, 1), setup.velocity_drift, memory)
    tilt = wander(vector(sensor.attitude_drift), normal_vector(key, 2), setup.attitude_drift, memory)
    put(sensor.position_drift, 0, shift)
    put(sensor.velocity_drift, 0, slip)
    put(sensor.attitude_drift, 0, tilt)
    position, attitude, velocity, rates = state
    return add(position, shift), multiply(from_rotation_vector(tilt), attitude), add(velocity, slip), rates


@kernel
def estimate(
    worlds: Indices,
    flights: Records[Flight],
    setups: Records[Setup],
    atlas: Atlas,
    standings: Records[Standing],
    drones: Records[Drone],
    past: Array,
    sensors: Records[Sensor],
    own: Records[Own],
) -> None:
    """Where sensors are late or drift, put the state without its noise into `own`, for `sense` to go on from."""
    for world in worlds:
        flight, setup = flights[world], setups[world]
        for index in range(drones.shape[1] if setup.estimated else 0):
            drone, sensor, lane = drones[world, index], sensors[world, index], atlas.lanes[world, index]
            state, progress = read_state(drone.state), standings[world, index].progress
            if setup.sensing_delay > 0:
                ring = past[world, index]
                remember(ring, flight.step, state, progress)
                state, progress = recall(ring, flight.step, drone.sensing_delay, setup.period, atlas.knots, lane)
            put(sensor.position, 0, state[0])
            if _drifts(setup):
                state = _drift(sensor, flight, setup, index, state)
            write_state(own[world, index].state, state)
            own[world, index].progress = progress


@kernel
@side_by_side(4)
def sense(
    world: int,
    flights: Records[Flight],
    setups: Records[Setup],
    events: Records[EventRecord],
    atlas: Atlas,
    ranges: Records[ControlRange],
    standings: Records[Standing],
    drones: Records[Drone],
    sensors: Records[Sensor],
    own: Records[Own],
) -> None:
    """Each drone's view of itself, and its thrust limit for the coming step. `sensors` is empty if none reads it."""
    flight, setup, noise = fetched(flights[world]), setups[world], scratch(12)
    time = flight.step * setup.period
    for index in range(drones.shape[1]):
        fill_normal(stream(flight.key, Purpose.SENSOR, flight.step, index), noise)
        drone, seen = drones[world, index], own[world, index]
        state, progress, lane = (
            read_state(drone.state),
            standings[world, index].progress,
            fetched(atlas.lanes[world, index]),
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
        attitude = multiply(attitude, _small_rotation(scale(vector(noise, 6), setup.attitude_noise)))
        rates = add_scaled(rates, vector(noise, 9), setup.rates_noise)
        # The true progress would give away the position along the lane without its errors.
        progress += dot(add(drift, shift), point_at(atlas.knots, lane, progress)[1])
        limit = ranges[world, index].thrust_limit * thrust_fraction(events[world], index, time)

        write_state(seen.state, (position, attitude, velocity, rates))
        put(seen.control, 0, four(drone.control))
        seen.time, seen.progress, seen.thrust_limit = time, clip(progress, 0.0, lane.length), limit
        drone.thrust_limit = limit
        if sensors.size:
            put(sensors[world, index].position, 0, true_position)
            put(sensors[world, index].error, 0, subtract(position, true_position))
