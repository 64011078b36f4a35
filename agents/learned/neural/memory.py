"""What a drone remembers: its estimate of its own motion, and the point of the course that it is following.

That point is at τ on the centre path, and every drone has its own. The networks set its acceleration, and agree on it
with their neighbours'.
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
from .course_table import DIRECTION, PLACE, SLOPE, STRETCH, Route, lane_at, team_at

MOST_THRUST = 50.0  # m/s², however strong the rotors: a drone cannot tilt fast enough to use more
PACE_LAG = 0.08  # seconds in which the acceleration of τ follows the network's
LEASH = 1.5  # metres along the lane, beyond which the point is drawn back to its drone
LEASH_TIME = 0.2  # seconds in which its speed then becomes the drone's
TOP_PACE = 1.2  # times the speed cap, which training keeps the networks below
SHORT_LANE = 0.3  # of a slope squared: a lane that all but stands still says little about τ
CHOICES = 6  # of the nearest obstacles, for which a side is chosen
SIGHT_TIME = 0.8  # seconds: among obstacles, the least for which the sensing range is to last


class Pilot(Record):
    """Vectors are in the world frame, and hold for the time at which the next control takes effect."""

    # From the briefing.
    drone: int = field("drone")
    length: float = field("m")  # of the centre path
    cap: float = field("m/s")  # the team's lowest
    spare: float = field("m/s²")  # the weakest vehicle's level acceleration
    size: float = field("1")
    radius: float = field("m")
    sensing_range: float = field("m")
    # Its world's rows of the tables.
    first: int = field("row")
    last: int = field("rows")
    # The point that it follows.
    tau: float = field("m")
    speed: float = field("m/s")
    pace_change: float = field("m/s²")
    wish: float = field("m/s²")  # the network's last
    held: int = field("flag")  # whether the leash drew it back at the last step
    direction: Array = field("1", 2)  # the path's there: the x axis of the networks' frame
    # From the estimator.
    position: Array = field("m", 3)
    velocity: Array = field("m/s", 3)
    axis: Array = field("1", 3)  # of thrust
    tilting: Array = field("rad/s", 3)  # the angular velocity without yaw
    turning: Array = field("rad/s²", 3)  # its derivative
    air: Array = field("m/s²", 3)  # from drag, wind and whatever else the filter finds
    thrust: float = field("m/s²")
    thrust_limit: float = field("m/s²")
    drag: Array = field("1/s", 2)  # across the axis and along it
    motor_lag: float = field("s")
    loop_time: float = field("s")  # in which the rate loop reaches a rate
    loop_lag: float = field("s")  # in which it reaches an angular acceleration
    max_rate: float = field("rad/s")
    latency: float = field("s")
    # Of the obstacles.
    clutter: float = field("1")
    passing: int = field("obstacles")  # for which it has chosen a side
    obstacles: Array = field("id", CHOICES)
    sides: Array = field("1", CHOICES, 3)  # in the path's frame


PILOT = dtype_of(Pilot)


def briefed(briefing: Briefing) -> Records[Pilot]:
    """A team's pilots before take-off."""
    vehicles, pilots = nominal_vehicles(briefing), np.zeros(briefing.course.drones, PILOT)
    pilots["drone"], pilots["length"] = np.arange(len(pilots)), briefing.course.length
    pilots["cap"], pilots["size"] = min(each.max_speed for each in vehicles), size_factor(vehicles)
    pilots["spare"] = math.sqrt(
        min(MOST_THRUST, *(each.thrust_limit / each.mass for each in vehicles)) ** 2 - GRAVITY**2
    )
    pilots["radius"], pilots["sensing_range"] = briefing.drone_radius, briefing.sensing_range
    return pilots


@subroutine
def orient(pilot: Pilot, route: Route) -> None:
    level = team_at(route, DIRECTION, pilot.tau), team_at(route, DIRECTION + 1, pilot.tau), 0.0
    pilot.direction[0], pilot.direction[1], _ = unit(level, (1.0, 0.0, 0.0))


@subroutine
def to_path(pilot: Pilot, world: Vector) -> Vector:
    """Into the networks' frame: forward along the path and level, left, and up."""
    return rotate_z(world, pilot.direction[0], -pilot.direction[1])


@subroutine
def from_path(pilot: Pilot, path: Vector) -> Vector:
    return rotate_z(path, pilot.direction[0], pilot.direction[1])


@subroutine
def errors_of(pilot: Pilot, route: Route) -> tuple[Vector, Vector]:
    """The drone's offset from the point that it follows, and that offset's rate."""
    place, slope = lane_at(route, pilot.drone, PLACE, pilot.tau), lane_at(route, pilot.drone, SLOPE, pilot.tau)
    return subtract(vector(pilot.position), place), add_scaled(vector(pilot.velocity), slope, -pilot.speed)


@subroutine
def per_tau(slope: Vector) -> Vector:
    """Its dot product with a displacement is the change of τ that explains it."""
    return scale(slope, 1 / (dot(slope, slope) + SHORT_LANE))


@subroutine
def _believe(pilot: Pilot, beliefs: EstimatorState, row: int) -> None:
    drone, body, nominal, kalman = beliefs.drones[row], beliefs.bodies[row], beliefs.nominals[row], beliefs.filters[row]
    position, attitude, velocity, rates = read_state(drone.state)
    thrust, turning = mix(body, vector4(drone.thrusts))[0], angular_acceleration(body, vector4(drone.thrusts))
    drag = to_world(attitude, hadamard(vector(body.drag), to_body(attitude, velocity)))
    air = add_scaled(vector(kalman.mean, DISTURBANCE), drag, -1 / body.mass)
    put(pilot.position, 0, position)
    put(pilot.velocity, 0, velocity)
    put(pilot.axis, 0, to_world(attitude, UP))
    put(pilot.tilting, 0, to_world(attitude, (rates[0], rates[1], 0.0)))
    put(pilot.turning, 0, to_world(attitude, (turning[0], turning[1], 0.0)))
    put(pilot.air, 0, add(air, scale(rotor_drag(nominal, attitude, velocity, thrust), rotor_drag_factor(kalman))))
    pilot.thrust, pilot.thrust_limit = thrust / body.mass, min(drone.thrust_limit / body.mass, MOST_THRUST)
    pilot.drag[0], pilot.drag[1] = (body.drag[0] + body.drag[1]) / 2 / body.mass, body.drag[2] / body.mass
    damping = 1 + nominal.rate_derivative_gain
    pilot.motor_lag, pilot.loop_lag = nominal.motor_time_constant, nominal.motor_time_constant / damping
    pilot.loop_time, pilot.max_rate = damping / nominal.rate_gain, min(nominal.max_rates[0], nominal.max_rates[1])
    pilot.latency = beliefs.timings[row].latency


@subroutine
def _advance(pilot: Pilot, route: Route, period: float, elapsed: float) -> None:
    """Move the point on by one step, and keep it near its drone."""
    pilot.pace_change += (pilot.wish - pilot.pace_change) * (1 - math.exp(-period / PACE_LAG))
    wanted, top = pilot.speed + pilot.pace_change * period, TOP_PACE * pilot.cap / team_at(route, STRETCH, pilot.tau)
    speed = clip(wanted, 0.0, top)
    pilot.tau, pilot.speed = pilot.tau + (pilot.speed + speed) / 2 * elapsed, speed
    (offset, slip), along = errors_of(pilot, route), per_tau(lane_at(route, pilot.drone, SLOPE, pilot.tau))
    ahead = dot(offset, along)
    pilot.held = abs(ahead) > LEASH
    if pilot.held:
        pilot.tau = max(0.0, pilot.tau + ahead - math.copysign(LEASH, ahead))
        pilot.speed = max(0.0, speed + dot(slip, along) * min(1.0, period / LEASH_TIME))
    if speed != wanted:
        pilot.pace_change = 0.0
    if pilot.tau >= pilot.length:
        pilot.tau, pilot.speed, pilot.pace_change = pilot.length, 0.0, 0.0


@kernel
def update_pilots(
    rows: Indices,
    own: Records[OwnObservation],
    obstacles: Records[Obstacle],
    arrays: Any,
    courses: CourseTables,
    table: Array,
    spans: Indices,
    fresh: Records[Pilot],
    pilots: Records[Pilot],
    period: float,
) -> None:
    """Bring these rows' pilots up to the estimator's `EstimatorState`, in `arrays`. A flight starts from `fresh`."""
    beliefs = EstimatorState(*arrays)
    for index in range(len(rows)):
        row, seen = rows[index], own[index]
        pilot, world = pilots[row], row // courses.lanes.shape[1]
        starting = seen.time == 0 or pilot.length == 0 or not math.isfinite(pilot.tau + pilot.speed + pilot.pace_change)
        if starting:
            pilots[row] = fresh[row]
            if obstacles.size:
                pilot.cap = min(pilot.cap, pilot.sensing_range / SIGHT_TIME)
        pilot.first, pilot.last = spans[world, 0], spans[world, 1]
        route = Route(table, pilot.first, pilot.last, pilot.last / pilot.length)
        _believe(pilot, beliefs, row)
        if not starting:
            _advance(pilot, route, period, beliefs.timings[row].elapsed)
        elif has_left_start(seen.progress, seen.state):
            pilot.tau = tau_at(courses.knots, courses.lanes[world, pilot.drone], seen.progress)
            slope = lane_at(route, pilot.drone, SLOPE, pilot.tau)
            pilot.speed = max(0.0, dot(vector(pilot.velocity), unit(slope, UP)) / max(norm(slope), SHORT_LANE))
        orient(pilot, route)
        count = 0
        while count < obstacles.shape[1] and obstacles[index, count].kind != Kind.EMPTY:
            count += 1
        pilot.clutter = math.log(1 + count)
