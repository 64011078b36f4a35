"""The start of a flight: its random draws, the drones' initial states, and the checks on states that a user gives."""

import math
from typing import Any

import numpy as np

from ..compiler import Array, Indices, kernel, optimize, subroutine, vectorize
from ..core.geometry import ZERO, Vector, add_scaled, from_rotation_vector, norm, put, subtract, vector4
from ..core.records import Records
from ..core.rng import Purpose, flight_key, normal, normal_vector, stream, uniform
from ..core.schema import ATTITUDE, GRAVITY, LARGE, POSITION, STATE_SIZE, VELOCITY, agent_name
from ..course.course import Course
from ..course.formation import pair_distances
from ..course.projection import project_onto_curve, project_onto_lanes
from ..course.tables import CourseTables, CurveRecord, heading_at, point_at
from ..files.errors import InputError
from ..obstacles.bvh import least_distance, segment_distances
from ..obstacles.layout import LayoutRecord, ObstacleLayout
from ..obstacles.solids import Obstacle
from ..scenario.scenario import Scenario, size_factor_of
from ..vehicle.dynamics import POSITION_AT, Drone, motor_decay, position_of, substeps_of, write_state
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord
from .evaluation.progress import ARC_PENALTY
from .parameters import WorldParameters
from .radio.channel import Channels, clear_channels
from .records import DroneMetrics, Flight

START_DRAWS = 1000  # the most tries for each drone's start. If none is valid, the flight fails at its first step.


@subroutine
def _draw_factor(key: int, index: int, spread: float) -> float:
    """Return a factor that is uniformly distributed within 1 ± `spread`."""
    return 1 + spread * (2 * uniform(key, index) - 1)


@subroutine
def _draw_delay(key: int, index: int, mean: float, spread: float) -> float:
    """Return a delay that is uniformly distributed within `mean` ± `spread`. The spread is at most the mean."""
    return mean + min(spread, mean) * (2 * uniform(key, index) - 1)


@subroutine
def draw_start(
    key: int, params: WorldParameters, courses: CourseTables, lane: CurveRecord, team: Records[Drone], index: int
) -> Vector:
    """Return a random start position near the beginning of the lane, for the drone `index` of the `team`.

    A position is drawn again if it is under the ground, outside the corridor, or collides with a drone of a lower
    index. Those drones must have been placed already.
    """
    start = home = point_at(courses.knots, lane, 0.0)[0]
    draw, valid = 0, False
    while not valid and draw < START_DRAWS:
        start, draw = add_scaled(home, normal_vector(key, draw), params.start_offset), draw + 1
        valid = start[2] >= 0
        for other in range(index):
            valid &= norm(subtract(start, position_of(team[other].state))) >= params.collision_distance
        if valid and norm(subtract(start, home)) > params.corridor:
            valid = project_onto_curve(courses.knots, lane, start, 0.0, ARC_PENALTY, lane.lap / 4)[1] <= params.corridor
    return start


@kernel
@optimize("basic")
@vectorize(1)
def reset_world(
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
    """Clear a world's records, and begin the next episode of its seed.

    This draws the wind's direction, and each drone's true vehicle, delays and clock offset. Each drone then hovers near
    the start of its lane.
    """
    flight, params = flights[world], parameters[world]
    seed, episode, resets = flight.seed, flight.episode + 1, flight.resets + 1
    flights[world] = 0
    flight.seed, flight.episode, flight.resets = seed, episode, resets
    flight.key, flight.latest_round = flight_key(seed, episode), -1
    clear_channels(channels, world)
    direction = 2 * math.pi * uniform(stream(flight.key, Purpose.WIND, 0, 0), 0)
    put(flight.wind, 0, (params.wind * math.cos(direction), params.wind * math.sin(direction), 0.0))
    attitude = from_rotation_vector((0.0, 0.0, heading_at(courses.knots, courses.centres[world], 0.0)))

    for index in range(drones.shape[1]):
        drones[world, index], drone_metrics[world, index], bodies[world, index] = 0, 0, nominals[world, index]
        weight, hover = nominals[world, index].mass * GRAVITY, vector4(ranges[world, index].hover)
        body, drone, key = bodies[world, index], drones[world, index], stream(flight.key, Purpose.VEHICLE, 0, index)
        body.mass *= _draw_factor(key, 0, params.mass_mismatch)
        body.motor_time_constant *= _draw_factor(key, 1, params.motor_lag_mismatch)
        for axis in range(3):
            body.inertia[axis] *= _draw_factor(key, 2 + axis, params.inertia_mismatch)
            body.drag[axis] *= _draw_factor(key, 5 + axis, params.drag_mismatch)

        key = stream(flight.key, Purpose.LATENCY, 0, index)
        drone.actuation_delay = _draw_delay(key, 0, params.actuation_delay, params.delay_spread)
        drone.sensing_delay = _draw_delay(key, 1, params.sensing_delay, params.delay_spread)
        channels.clocks[world, index] = params.clock_offset * normal(stream(flight.key, Purpose.CLOCK, 0, index), 0)

        key = stream(flight.key, Purpose.START, 0, index)
        start = draw_start(key, params, courses, courses.lanes[world, index], drones[world], index)
        write_state(drone.state, (start, attitude, ZERO, ZERO))
        put(drone.thrusts, 0, (weight / 4, weight / 4, weight / 4, weight / 4))
        drone.motor_decay = motor_decay(body, params.period / substeps_of(params.period) / 2)
        put(drone.control, 0, hover)
        for row in range(control_history.shape[2] if drone.actuation_delay > 0 else 0):
            put(control_history[world, index, row], 0, hover)


@kernel
def redraw_blocked_starts(
    worlds: Indices,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    layout_records: Records[LayoutRecord],
    trees: Records[Obstacle],
    drones: Records[Drone],
) -> None:
    """Draw a drone's start again if a fixed obstacle blocks the straight line to it from the start of its lane."""
    for world in worlds:
        layout, params, team = layout_records[world], parameters[world], drones[world]
        for index in range(len(team) if layout.fixed else 0):
            lane = courses.lanes[world, index]
            home, start = point_at(courses.knots, lane, 0.0)[0], position_of(team[index].state)
            for draw in range(1, START_DRAWS):
                valid = (
                    least_distance(trees[layout.first :], layout.fixed, home, start, math.inf)[0] > layout.drone_radius
                )
                for other in range(index):  # these drones may have been moved here too
                    valid &= norm(subtract(start, position_of(team[other].state))) >= params.collision_distance
                if valid:
                    break
                key = stream(flights[world].key, Purpose.START, draw, index)
                start = draw_start(key, params, courses, lane, team, index)
            put(team[index].state, POSITION_AT, start)


# For finding where on the course a user's initial states are. These lengths are scaled down for small vehicles.
SEARCH_STEP = 0.1  # m along the centre path
TIE_DISTANCE = 0.5  # m: if two parts of the path fit the team equally well to within this, the earlier one is taken
WRONG_WAY_PENALTY = 2.0  # m: the most that is added to the distance of a part that runs against the team's velocity


def read_states(states: Any, shape: tuple[int, ...]) -> Array:
    """Return a user's initial states as a (worlds, drones, 13 or 17) array, or raise if their shape is wrong.

    `shape` is (drones,) or (worlds, drones). One team's states serve for all worlds. In a state of 17 numbers, the last
    four are the rotors' thrusts.
    """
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
    """Return one team's initial states with normalised quaternions, and each drone's progress along its lane.

    Raise if no flight can start from these states.
    """
    rules, positions = scenario.rules, states[:, POSITION]

    def refuse(wrong: Any, what: str) -> None:
        if np.any(wrong):
            raise InputError(f"states: {agent_name(int(np.argmax(wrong)))} {what}.")

    refuse(~(np.abs(states) < LARGE).all(axis=1), "has NaN or infinity in its state")
    norms = np.linalg.norm(states[:, ATTITUDE], axis=1)
    refuse(np.abs(norms - 1) > 1e-3, "needs a unit quaternion (wxyz) in entries 3:7, such as 1, 0, 0, 0")
    rotors = states[:, STATE_SIZE:]
    max_thrusts = [[scenario.vehicle_of(drone).max_rotor_thrust] for drone in range(len(states))]
    refuse(((rotors < 0) | (rotors > max_thrusts)).any(axis=1), "needs rotor thrusts from 0 N to its max_rotor_thrust")
    refuse(positions[:, 2] < 0, "is under the ground")
    close = np.bincount(np.triu_indices(len(states), 1)[0], pair_distances(positions) < rules.collision_distance)
    refuse(close, f"is within {rules.collision_distance:g} m of another drone, which is a collision")
    if layout:  # only the fixed obstacles matter, because a forest is drawn around the drones
        points = np.array(positions)
        distances = segment_distances(layout.tree, len(layout.placed.obstacles), points, points)[0]
        refuse(distances <= layout.drone_radius, "touches an obstacle")
    tau = _tau_of(scenario.course, positions, states[:, VELOCITY].mean(axis=0), size_factor_of(scenario))
    progress, distances = project_onto_lanes(scenario.course, positions, tau, ARC_PENALTY)
    refuse(distances > rules.corridor, f"is more than {rules.corridor:g} m from its lane, outside the corridor")
    states = states.copy()
    states[:, ATTITUDE] /= norms[:, None]
    return states, progress


def _tau_of(course: Course, positions: Array, velocity: Array, size: float) -> float:
    """Return the arc length τ on the centre path at which the formation best fits the team's positions.

    A path may pass the same place twice, in a second lap or on the way back. The team's mean `velocity` then tells the
    directions apart, and otherwise the earlier passage is taken. `size` is the vehicles' size factor.
    """
    taus = np.linspace(0, course.length, min(round(course.length / (size * SEARCH_STEP)), 20_000) + 2)
    places = course.places(taus)
    tangents = np.gradient(places.mean(axis=1), taus, axis=0)
    penalty = np.clip(-tangents @ velocity, 0, size * WRONG_WAY_PENALTY)
    mean_distance = np.linalg.norm(places - positions, axis=-1).mean(axis=1) + penalty
    first = int(np.argmax(mean_distance <= mean_distance.min() + size * TIE_DISTANCE))
    return float(taus[first + np.argmax(np.append(np.diff(mean_distance[first:]), 0) >= 0)])
