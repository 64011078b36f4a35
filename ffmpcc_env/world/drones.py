"""Placing the drones of every world for a new flight."""

import math

from ..course.atlas import Atlas, CurveRecord, label_at, point_at
from ..course.nearest import nearest
from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import ZERO, Vector, add_scaled, four, from_rotation_vector, norm, put, subtract
from ..numerics.layout import GRAVITY
from ..numerics.records import Records
from ..numerics.wide import side_by_side
from ..vehicle.dynamics import motor_decay
from ..vehicle.motion import Drone, substeps_of
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord
from ..vehicle.state import position_of, write_state
from .chance import Purpose, flight_key, normal, normal_vector, stream, uniform
from .progress import TOLL
from .radio import Channels, clear
from .tables import Flight, Setup, Standing

START_DRAWS = 1000  # for each drone; with an offset so wide that none will do, the flight fails at once


@subroutine
def _factor(key: int, index: int, spread: float) -> float:
    return 1 + spread * (2 * uniform(key, index) - 1)


@subroutine
def _delay(key: int, index: int, mean: float, spread: float) -> float:
    return mean + min(spread, mean) * (2 * uniform(key, index) - 1)


@subroutine
def draw_start(key: int, setup: Setup, atlas: Atlas, lane: CurveRecord, team: Records[Drone], index: int) -> Vector:
    """Where a drone starts, once those before it are placed. A place that would end the flight is drawn again."""
    start = home = point_at(atlas.knots, lane, 0.0)[0]
    draw, possible = 0, False
    while not possible and draw < START_DRAWS:
        start, draw = add_scaled(home, normal_vector(key, draw), setup.start_offset), draw + 1
        possible = start[2] >= 0
        for other in range(index):
            possible &= norm(subtract(start, position_of(team[other].state))) >= setup.collision_distance
        if possible and norm(subtract(start, home)) > setup.corridor:
            possible = nearest(atlas.knots, lane, start, 0.0, TOLL, lane.lap / 4)[1] <= setup.corridor
    return start


@kernel
@side_by_side(1)
def place(
    world: int,
    flights: Records[Flight],
    setups: Records[Setup],
    atlas: Atlas,
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    bodies: Records[VehicleRecord],
    drones: Records[Drone],
    standings: Records[Standing],
    history: Array,
    channels: Channels,
) -> None:
    """Begin the next episode of a world's `seed`, and forget the rest of the last one.

    It draws the wind and each true vehicle, with its delays and its clock, and lets it hover at the start of its lane.
    """
    flight, setup = flights[world], setups[world]
    seed, episode, resets = flight.seed, flight.episode + 1, flight.resets + 1
    flights[world] = 0
    flight.seed, flight.episode, flight.resets = seed, episode, resets
    flight.key, flight.ring = flight_key(seed, episode), -1
    clear(channels, world)
    side = 2 * math.pi * uniform(stream(flight.key, Purpose.WIND, 0, 0), 0)
    put(flight.wind, 0, (setup.wind * math.cos(side), setup.wind * math.sin(side), 0.0))
    attitude = from_rotation_vector((0.0, 0.0, label_at(atlas.knots, atlas.centres[world], 0.0)))

    for index in range(drones.shape[1]):
        drones[world, index], standings[world, index], bodies[world, index] = 0, 0, nominals[world, index]
        weight, hover = nominals[world, index].mass * GRAVITY, four(ranges[world, index].hover)
        body, drone, key = bodies[world, index], drones[world, index], stream(flight.key, Purpose.VEHICLE, 0, index)
        body.mass *= _factor(key, 0, setup.mass_mismatch)
        body.motor_time_constant *= _factor(key, 1, setup.motor_lag_mismatch)
        for axis in range(3):
            body.inertia[axis] *= _factor(key, 2 + axis, setup.inertia_mismatch)
            body.drag[axis] *= _factor(key, 5 + axis, setup.drag_mismatch)

        key = stream(flight.key, Purpose.LATENCY, 0, index)
        drone.actuation_delay = _delay(key, 0, setup.actuation_delay, setup.delay_spread)
        drone.sensing_delay = _delay(key, 1, setup.sensing_delay, setup.delay_spread)
        channels.clocks[world, index] = setup.clock_offset * normal(stream(flight.key, Purpose.CLOCK, 0, index), 0)

        key = stream(flight.key, Purpose.START, 0, index)
        start = draw_start(key, setup, atlas, atlas.lanes[world, index], drones[world], index)
        write_state(drone.state, (start, attitude, ZERO, ZERO))
        put(drone.thrusts, 0, (weight / 4, weight / 4, weight / 4, weight / 4))
        drone.motor_decay = motor_decay(body, setup.period / substeps_of(setup.period) / 2)
        put(drone.control, 0, hover)
        for row in range(history.shape[2] if drone.actuation_delay > 0 else 0):
            put(history[world, index, row], 0, hover)
