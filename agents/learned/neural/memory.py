"""What each drone keeps from one step to the next: its estimated motion, and its virtual reference point.

The reference point is the drone's place on its lane at a distance τ along the centre path. Every drone has its own τ.
The `pace` network sets the acceleration of τ, and has learned to keep τ in step with the neighbours'.

The networks see vectors in the path frame: x is horizontal and along the centre path at τ, y is to the left, z is up.
"""

import math
from typing import Any

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    Vector,
    add,
    add_scaled,
    clip,
    dot,
    hadamard,
    norm,
    put,
    rotate_z,
    scale,
    subtract,
    to_body,
    to_world,
    unit,
    vector,
    vector4,
)
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.course.tables import CourseTables, tau_at
from ffmpcc_env.obstacles.solids import Kind, Obstacle
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.dynamics import mix, read_state
from ffmpcc_env.vehicle.parameters import size_factor

from ...mpc.estimation.actuation import angular_acceleration
from ...mpc.estimation.estimator import EstimatorState
from ...mpc.estimation.motion_filter import DISTURBANCE, rotor_drag, rotor_drag_factor
from ...policy.observations import has_left_start
from .lane_table import DIRECTION, LANE_RATIO, PLACE, SLOPE, LaneTable, lane_at, team_at

MAX_THRUST = 50.0  # m/s², however strong the rotors are: a drone cannot tilt fast enough to make use of more
TAU_TIME_CONSTANT = 0.08  # s: the first-order lag with which the acceleration of τ follows the network's command
MAX_LAG_ERROR = 1.5  # m of τ: a reference point that is farther from its drone is pulled back to this distance
PULL_BACK_TIME = 0.2  # s: the time constant with which the point's speed then approaches the drone's
MAX_SPEED_FACTOR = 1.2  # the reference point's top speed over the speed cap. Training keeps the networks below it.
SLOPE_DAMPING = 0.3  # added to a squared slope before dividing: a lane that hardly moves with τ says little about τ
MAX_SIDE_CHOICES = 6  # the number of nearest obstacles for which a side to pass on is chosen
MIN_SIGHT_TIME = 0.8  # s: among obstacles, the speed cap is lowered until the sensing range lasts this long


class DroneMemory(Record):
    """One drone's state in the policy.

    Unless a field says otherwise, vectors are in the world frame, and hold for the time at which the next control takes
    effect. Thrusts are divided by the mass.
    """

    # From the briefing.
    drone: int = field("drone")
    path_length: float = field("m")  # of the centre path
    speed_cap: float = field("m/s")  # the lowest in the team
    max_acceleration: float = field("m/s²")  # the horizontal acceleration that the team's weakest vehicle can reach
    size_factor: float = field("1")  # the size of the vehicles relative to the default vehicle, at most 1
    radius: float = field("m")
    sensing_range: float = field("m")
    # Where its world's `LaneTable` is.
    first_row: int = field("row")
    intervals: int = field("rows")
    # The reference point.
    tau: float = field("m")
    tau_speed: float = field("m/s")
    tau_acceleration: float = field("m/s²")
    tau_command: float = field("m/s²")  # the acceleration of τ that the network asked for at the last step
    pulled_back: int = field("flag")  # whether the point exceeded `MAX_LAG_ERROR` at the last step
    direction: Array = field("1", 2)  # the x axis of the path frame, as a cosine and a sine
    # From the estimator.
    position: Array = field("m", 3)
    velocity: Array = field("m/s", 3)
    thrust_axis: Array = field("1", 3)  # the body's z axis
    tilt_rate: Array = field("rad/s", 3)  # the angular velocity without its yaw component
    tilt_acceleration: Array = field("rad/s²", 3)  # the angular acceleration without its yaw component
    air_acceleration: Array = field("m/s²", 3)  # from drag, wind and any other disturbance that the filter finds
    thrust: float = field("m/s²")
    thrust_limit: float = field("m/s²")
    drag: Array = field("1/s", 2)  # the linear drag coefficients over the mass: across the thrust axis, and along it
    motor_lag: float = field("s")  # the motors' time constant
    rate_lag: float = field("s")  # the time constant with which the rate loop reaches a commanded rate
    torque_lag: float = field("s")  # the time constant with which the rate loop reaches an angular acceleration
    max_rate: float = field("rad/s")  # in roll and pitch
    latency: float = field("s")  # from the observation to the time at which the next control takes effect
    # Obstacles.
    clutter: float = field("1")  # log(1 + the number of obstacles in sight)
    sides_chosen: int = field("obstacles")  # how many rows of the next two fields are in use
    obstacle_ids: Array = field("id", MAX_SIDE_CHOICES)
    sides: Array = field("1", MAX_SIDE_CHOICES, 3)  # unit vectors from each obstacle to its chosen side, path frame


DRONE_MEMORY = dtype_of(DroneMemory)


def initial_memories(briefing: Briefing) -> Records[DroneMemory]:
    """Return the memory of each drone of a team before take-off."""
    vehicles, memories = nominal_vehicles(briefing), np.zeros(briefing.course.drones, DRONE_MEMORY)
    least_thrust_limit = min(MAX_THRUST, *(each.thrust_limit / each.mass for each in vehicles))
    memories["drone"] = np.arange(len(memories))
    memories["path_length"] = briefing.course.length
    memories["speed_cap"] = min(each.max_speed for each in vehicles)
    memories["max_acceleration"] = math.sqrt(least_thrust_limit**2 - GRAVITY**2)
    memories["size_factor"] = size_factor(vehicles)
    memories["radius"] = briefing.drone_radius
    memories["sensing_range"] = briefing.sensing_range
    return memories


@subroutine
def update_path_frame(memory: DroneMemory, table: LaneTable) -> None:
    """Point the path frame's x axis along the centre path at the drone's τ."""
    horizontal = team_at(table, DIRECTION, memory.tau), team_at(table, DIRECTION + 1, memory.tau), 0.0
    memory.direction[0], memory.direction[1], _ = unit(horizontal, (1.0, 0.0, 0.0))


@subroutine
def to_path_frame(memory: DroneMemory, in_world: Vector) -> Vector:
    """Rotate a vector from the world frame into the drone's path frame."""
    return rotate_z(in_world, memory.direction[0], -memory.direction[1])


@subroutine
def from_path_frame(memory: DroneMemory, in_path: Vector) -> Vector:
    """Rotate a vector from the drone's path frame into the world frame."""
    return rotate_z(in_path, memory.direction[0], memory.direction[1])


@subroutine
def tracking_errors(memory: DroneMemory, table: LaneTable) -> tuple[Vector, Vector]:
    """Return the drone's position (m) and velocity (m/s) relative to its reference point, in the world frame."""
    place, slope = lane_at(table, memory.drone, PLACE, memory.tau), lane_at(table, memory.drone, SLOPE, memory.tau)
    return subtract(vector(memory.position), place), add_scaled(vector(memory.velocity), slope, -memory.tau_speed)


@subroutine
def inverse_slope(slope: Vector) -> Vector:
    """Return the damped pseudo-inverse of a lane's slope.

    Its dot product with a displacement is the change of τ that best explains that displacement.
    """
    return scale(slope, 1 / (dot(slope, slope) + SLOPE_DAMPING))


@subroutine
def copy_estimate(memory: DroneMemory, estimates: EstimatorState, row: int) -> None:
    """Fill in the fields of a drone's memory that come from the estimator. `row` is the drone's index in the batch."""
    drone, body, nominal = estimates.drones[row], estimates.bodies[row], estimates.nominals[row]
    motion_filter = estimates.filters[row]
    position, attitude, velocity, rates = read_state(drone.state)
    thrust = mix(body, vector4(drone.thrusts))[0]
    angular = angular_acceleration(body, vector4(drone.thrusts))
    drag = to_world(attitude, hadamard(vector(body.drag), to_body(attitude, velocity)))
    air = add_scaled(vector(motion_filter.mean, DISTURBANCE), drag, -1 / body.mass)
    air = add(air, scale(rotor_drag(nominal, attitude, velocity, thrust), rotor_drag_factor(motion_filter)))
    put(memory.position, 0, position)
    put(memory.velocity, 0, velocity)
    put(memory.thrust_axis, 0, to_world(attitude, UP))
    put(memory.tilt_rate, 0, to_world(attitude, (rates[0], rates[1], 0.0)))
    put(memory.tilt_acceleration, 0, to_world(attitude, (angular[0], angular[1], 0.0)))
    put(memory.air_acceleration, 0, air)
    memory.thrust = thrust / body.mass
    memory.thrust_limit = min(drone.thrust_limit / body.mass, MAX_THRUST)
    memory.drag[0] = (body.drag[0] + body.drag[1]) / 2 / body.mass
    memory.drag[1] = body.drag[2] / body.mass
    damping = 1 + nominal.rate_derivative_gain
    memory.motor_lag = nominal.motor_time_constant
    memory.torque_lag = nominal.motor_time_constant / damping
    memory.rate_lag = damping / nominal.rate_gain
    memory.max_rate = min(nominal.max_rates[0], nominal.max_rates[1])
    memory.latency = estimates.timings[row].latency


@subroutine
def _advance_reference(memory: DroneMemory, table: LaneTable, period: float, elapsed: float) -> None:
    """Move the reference point on by one control step, within its speed limits and near its drone.

    `period` is the control period (s). `elapsed` (s) differs from it when the estimate of the latency has changed.
    """
    response = 1 - math.exp(-period / TAU_TIME_CONSTANT)
    memory.tau_acceleration += (memory.tau_command - memory.tau_acceleration) * response
    unlimited = memory.tau_speed + memory.tau_acceleration * period
    speed = clip(unlimited, 0.0, MAX_SPEED_FACTOR * memory.speed_cap / team_at(table, LANE_RATIO, memory.tau))
    memory.tau, memory.tau_speed = memory.tau + (memory.tau_speed + speed) / 2 * elapsed, speed

    position_error, velocity_error = tracking_errors(memory, table)
    to_tau = inverse_slope(lane_at(table, memory.drone, SLOPE, memory.tau))
    lead = dot(position_error, to_tau)  # of the drone over the point
    memory.pulled_back = abs(lead) > MAX_LAG_ERROR
    if memory.pulled_back:
        memory.tau = max(0.0, memory.tau + lead - math.copysign(MAX_LAG_ERROR, lead))
        memory.tau_speed = max(0.0, speed + dot(velocity_error, to_tau) * min(1.0, period / PULL_BACK_TIME))
    if speed != unlimited:
        memory.tau_acceleration = 0.0
    if memory.tau >= memory.path_length:
        memory.tau, memory.tau_speed, memory.tau_acceleration = memory.path_length, 0.0, 0.0


@kernel
def update_memories(
    rows: Indices,
    own: Records[OwnObservation],
    obstacles: Records[Obstacle],
    estimator_arrays: Any,
    courses: CourseTables,
    tables: Array,
    spans: Indices,
    initial: Records[DroneMemory],
    memories: Records[DroneMemory],
    period: float,
) -> None:
    """Advance the `memories` of the drones in `rows` to this step. A drone whose flight starts is reset to `initial`.

    `own` and `obstacles` have an entry for each of `rows`. `estimator_arrays` is the `EstimatorState` as a plain tuple.
    `tables` holds the lane tables of all the worlds, and `spans` each world's first row and number of intervals.
    """
    estimates = EstimatorState(*estimator_arrays)
    for index in range(len(rows)):
        row, observation = rows[index], own[index]
        memory, world = memories[row], row // courses.lanes.shape[1]
        is_finite = math.isfinite(memory.tau + memory.tau_speed + memory.tau_acceleration)
        starting = observation.time == 0 or memory.path_length == 0 or not is_finite
        if starting:
            memories[row] = initial[row]
            if obstacles.size:
                memory.speed_cap = min(memory.speed_cap, memory.sensing_range / MIN_SIGHT_TIME)
        memory.first_row, memory.intervals = spans[world, 0], spans[world, 1]
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        copy_estimate(memory, estimates, row)
        if not starting:
            _advance_reference(memory, table, period, estimates.timings[row].elapsed)
        elif has_left_start(observation.progress, observation.state):  # the policy takes over in mid-flight
            memory.tau = tau_at(courses.knots, courses.lanes[world, memory.drone], observation.progress)
            slope = lane_at(table, memory.drone, SLOPE, memory.tau)
            speed = dot(vector(memory.velocity), unit(slope, UP))
            memory.tau_speed = max(0.0, speed / max(norm(slope), SLOPE_DAMPING))
        update_path_frame(memory, table)
        in_sight = 0
        while in_sight < obstacles.shape[1] and obstacles[index, in_sight].kind != Kind.EMPTY:
            in_sight += 1
        memory.clutter = math.log(1 + in_sight)
