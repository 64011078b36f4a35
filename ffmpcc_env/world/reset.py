"""Placing the drones of every world for a new flight."""

import math
from typing import Any

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine
from ..compiler.simd import vectorize
from ..core.geometry import ZERO, Vector, add_scaled, from_rotation_vector, norm, put, subtract, vector4
from ..core.records import Records
from ..core.rng import Purpose, flight_key, normal, normal_vector, stream, uniform
from ..core.schema import ATTITUDE, GRAVITY, LARGE, POSITION, STATE_SIZE, VELOCITY, agent_name
from ..course.course import Course
from ..course.formation import pair_distances
from ..course.projection import project_onto_curve, project_onto_lanes
from ..course.tables import CourseTables, CurveRecord, point_at, tau_at
from ..files.errors import InputError
from ..obstacles.bvh import least_distance, segment_distances
from ..obstacles.layout import LayoutRecord, ObstacleLayout
from ..obstacles.solids import Obstacle
from ..scenario.scenario import Scenario, size_factor_of
from ..vehicle.dynamics import POSITION_AT, Drone, motor_decay, position_of, substeps_of, write_state
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord
from .evaluation.progress import TOLL
from .parameters import WorldParameters
from .radio.channel import Channels, clear
from .records import DroneMetrics, Flight

START_DRAWS = 1000  # for each drone; with an offset so wide that none will do, the flight fails at once


@subroutine
def _factor(key: int, index: int, spread: float) -> float:
    return 1 + spread * (2 * uniform(key, index) - 1)


@subroutine
def _delay(key: int, index: int, mean: float, spread: float) -> float:
    return mean + min(spread, mean) * (2 * uniform(key, index) - 1)


@subroutine
def draw_start(
    key: int, setup: WorldParameters, courses: CourseTables, lane: CurveRecord, team: Records[Drone], index: int
) -> Vector:
    """Where a drone starts, once those before it are placed. A place that would end the flight is drawn again."""
    start = home = point_at(courses.knots, lane, 0.0)[0]
    draw, possible = 0, False
    while not possible and draw < START_DRAWS:
        start, draw = add_scaled(home, normal_vector(key, draw), setup.start_offset), draw + 1
        possible = start[2] >= 0
        for other in range(index):
            possible &= norm(subtract(start, position_of(team[other].state))) >= setup.collision_distance
        if possible and norm(subtract(start, home)) > setup.corridor:
            possible = project_onto_curve(courses.knots, lane, start, 0.0, TOLL, lane.lap / 4)[1] <= setup.corridor
    return start


@kernel
@vectorize(1)
def place(
    world: int,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    bodies: Records[VehicleRecord],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
    control_history: Array,
    channels: Channels,
) -> None:
    """Begin the next episode of a world's `seed`, and forget the rest of the last one.

    It draws the wind and each true vehicle, with its delays and its clock, and lets it hover at the start of its lane.
    """
    flight, setup = flights[world], parameters[world]
    seed, episode, resets = flight.seed, flight.episode + 1, flight.resets + 1
    flights[world] = 0
    flight.seed, flight.episode, flight.resets = seed, episode, resets
    flight.key, flight.ring = flight_key(seed, episode), -1
    clear(channels, world)
    side = 2 * math.pi * uniform(stream(flight.key, Purpose.WIND, 0, 0), 0)
    put(flight.wind, 0, (setup.wind * math.cos(side), setup.wind * math.sin(side), 0.0))
    attitude = from_rotation_vector((0.0, 0.0, tau_at(courses.knots, courses.centres[world], 0.0)))

    for index in range(drones.shape[1]):
        drones[world, index], drone_metrics[world, index], bodies[world, index] = 0, 0, nominals[world, index]
        weight, hover = nominals[world, index].mass * GRAVITY, vector4(ranges[world, index].hover)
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
        start = draw_start(key, setup, courses, courses.lanes[world, index], drones[world], index)
        write_state(drone.state, (start, attitude, ZERO, ZERO))
        put(drone.thrusts, 0, (weight / 4, weight / 4, weight / 4, weight / 4))
        drone.motor_decay = motor_decay(body, setup.period / substeps_of(setup.period) / 2)
        put(drone.control, 0, hover)
        for row in range(control_history.shape[2] if drone.actuation_delay > 0 else 0):
            put(control_history[world, index, row], 0, hover)


# A start that the user chose: whether it can be flown from, and where on the course it is.

# These shrink with a small vehicle.
SEARCH_STEP = 0.1  # metres of path
AS_NEAR = 0.5  # metres: of two stretches that are within this of being equally near, the earlier is meant
WRONG_WAY = 2.0  # metres by which a stretch that runs against the motion counts as farther away


def read_states(states: Any, shape: tuple[int, ...]) -> Array:
    """`shape` is (drones,) or (worlds, drones). Each state may be followed by the four rotors' thrusts."""
    try:
        array = np.array(states, float)
    except (TypeError, ValueError):
        raise InputError(f"the states must be numbers, but are {repr(states)[:60]}.") from None
    if array.shape[:-1] not in (shape, shape[-1:]) or array.shape[-1] not in (STATE_SIZE, STATE_SIZE + 4):
        raise InputError(
            f"the states must have shape {(*shape, STATE_SIZE)}, or {(*shape, STATE_SIZE + 4)} with the rotors' "
            f"thrusts, but have {array.shape}."
        )
    return np.broadcast_to(array, (*shape, array.shape[-1])).reshape(-1, *array.shape[-2:])


def checked_start(scenario: Scenario, layout: ObstacleLayout | None, states: Array) -> tuple[Array, Array]:
    """One team's states with unit quaternions, and each drone's progress there."""
    rules, positions = scenario.rules, states[:, POSITION]

    def refuse(wrong: Any, what: str) -> None:
        if np.any(wrong):
            raise InputError(f"states: {agent_name(int(np.argmax(wrong)))} {what}.")

    refuse(~(np.abs(states) < LARGE).all(axis=1), "has NaN or infinity in its state")
    norms = np.linalg.norm(states[:, ATTITUDE], axis=1)
    refuse(np.abs(norms - 1) > 1e-3, "needs a unit quaternion (wxyz) in entries 3:7, such as 1, 0, 0, 0")
    rotors, most = (
        states[:, STATE_SIZE:],
        [[scenario.vehicle_of(drone).max_rotor_thrust] for drone in range(len(states))],
    )
    refuse(((rotors < 0) | (rotors > most)).any(axis=1), "needs rotor thrusts from 0 N to its max_rotor_thrust")
    refuse(positions[:, 2] < 0, "is under the ground")
    close = np.bincount(np.triu_indices(len(states), 1)[0], pair_distances(positions) < rules.collision_distance)
    refuse(close, f"is within {rules.collision_distance:g} m of another drone, which is a collision")
    if layout:  # a forest is drawn around the start
        points = np.array(positions)
        away = segment_distances(layout.tree, len(layout.placed.obstacles), points, points)[0]
        refuse(away <= layout.drone_radius, "touches an obstacle")
    tau = _tau_of(scenario.course, positions, states[:, VELOCITY].mean(axis=0), size_factor_of(scenario))
    progress, distances = project_onto_lanes(scenario.course, positions, tau, TOLL)
    refuse(distances > rules.corridor, f"is more than {rules.corridor:g} m from its lane, outside the corridor")
    states = states.copy()
    states[:, ATTITUDE] /= norms[:, None]
    return states, progress


def _tau_of(course: Course, positions: Array, velocity: Array, size: float) -> float:
    """Where along the path the team fits best. A path may pass the same place again, in a lap or on the way back."""
    taus = np.linspace(0, course.length, min(round(course.length / (size * SEARCH_STEP)), 20_000) + 2)
    places = course.places(taus)
    onward = np.gradient(places.mean(axis=1), taus, axis=0)
    against = np.clip(-onward @ velocity, 0, size * WRONG_WAY)
    misfit = np.linalg.norm(places - positions, axis=-1).mean(axis=1) + against
    first = int(np.argmax(misfit <= misfit.min() + size * AS_NEAR))
    return float(taus[first + np.argmax(np.append(np.diff(misfit[first:]), 0) >= 0)])


@kernel
def clear_starts(
    worlds: Indices,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    drones: Records[Drone],
) -> None:
    """Draw again each start offset that has put a drone into a fixed obstacle, or behind one."""
    for world in worlds:
        layout, setup, team = layout_records[world], parameters[world], drones[world]
        for index in range(len(team) if layout.fixed else 0):
            lane = courses.lanes[world, index]
            home, start = point_at(courses.knots, lane, 0.0)[0], position_of(team[index].state)
            for draw in range(1, START_DRAWS):
                possible = (
                    least_distance(trees[layout.first :], layout.fixed, home, start, math.inf)[0] > layout.drone_radius
                )
                for other in range(index):  # which may have been moved
                    possible &= norm(subtract(start, position_of(team[other].state))) >= setup.collision_distance
                if possible:
                    break
                key = stream(flights[world].key, Purpose.START, draw, index)
                start = draw_start(key, setup, courses, lane, team, index)
            put(team[index].state, POSITION_AT, start)
