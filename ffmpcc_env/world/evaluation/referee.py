"""The referee: the paper's formation errors and the end of a flight, all from true positions."""

import math

from ...compiler import Array, kernel, subroutine
from ...compiler.simd import any_world, load_record, scratch, vectorize
from ...core.geometry import ZERO, add_scaled, dot, norm, put, rotate_z, subtract, vector
from ...core.records import Records
from ...course.formation import MAX_DRONES
from ...course.tables import CourseTables, keyframes_at, offset_at, tau_at
from ...vehicle.dynamics import Drone, position_of, velocity_of
from ...vehicle.parameters import VehicleRecord
from ..parameters import WorldParameters
from ..records import DroneMetrics, Flight, Outcome
from .progress import has_arrived
from .reward import fill_terms
from .score import charge, count_flown


@subroutine
def _put_shape(shape: Array, courses: CourseTables, world: int, tau: float, team: int) -> None:
    frame = keyframes_at(courses, world, tau)
    for i in range(team):
        put(shape[i], 0, offset_at(courses, frame, i))


@subroutine
def score_formation(
    flight: Flight, points: Array, drone_metrics: Records[DroneMetrics], courses: CourseTables, world: int
) -> None:
    """Add one sample's errors to the flight's sums.

    For MAPDE and SFTE each drone in turn is the anchor, with the shape at its own progress. The shape error is against
    the shape at the mean of those.
    """
    team, shape, heading = len(drone_metrics), scratch(MAX_DRONES, 4), flight.heading
    cosine, sine, sfte, mapde, mean_tau = math.cos(heading), math.sin(heading), 0.0, 0.0, 0.0
    changes = any_world(courses.keyframes[world].count > 1)  # or else the shape is the same at every τ
    for i in range(team):
        tau, error = 0.0, 0.0
        if changes:
            tau = tau_at(courses.knots, load_record(courses.lanes[world, i]), drone_metrics[i].progress)
        if changes or i == 0:
            _put_shape(shape, courses, world, tau, team)
        for j in range(team):
            if j == i:
                continue
            wanted, actual = (
                subtract(vector(shape[j]), vector(shape[i])),
                subtract(vector(points[j]), vector(points[i])),
            )
            error += norm(subtract(actual, rotate_z(wanted, cosine, sine)))
            mapde += abs(norm(actual) - norm(wanted))
        drone_metrics[i].formation_error = error / (team - 1)
        sfte, mean_tau = sfte + error, mean_tau + tau
    flight.sfte_sum += sfte / (team * (team - 1))
    flight.mapde_sum += mapde / (team * (team - 1))
    if team > 2:  # any two drones have the same shape
        if changes:
            _put_shape(shape, courses, world, mean_tau / team, team)
        flight.shape_error_sum += shape_error(points, shape, team)


@kernel
@vectorize(4)
def judge(
    world: int,
    starting: bool,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    courses: CourseTables,
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
    weights: Array,
    terms: Array,
) -> None:
    """Count the sample that `locate` has taken.

    Unless the flight is `starting`, set its outcome, charge the step to the score, and write the reward's weighted
    `terms` (worlds, drones, terms), if that is not empty.
    """
    flight, setup, team = flights[world], parameters[world], drone_metrics.shape[1]
    points, separation = scratch(MAX_DRONES, 4), flight.separation
    flight.min_separation = separation if starting else min(flight.min_separation, separation)

    errors, worst, fastest, lowest, arrived = 0.0, 0.0, flight.max_speed, math.inf, True
    for i in range(team):
        standing, lane = drone_metrics[world, i], load_record(courses.lanes[world, i])
        put(points[i], 0, vector(standing.position))
        if has_arrived(standing, courses.knots, lane, setup.arrival_radius):
            standing.arrived = 1
        errors, worst = errors + standing.path_error, max(worst, standing.path_error)
        fastest, lowest = (
            max(fastest, norm(velocity_of(drones[world, i].state))),
            min(lowest, position_of(drones[world, i].state)[2]),
        )
        arrived &= standing.arrived == 1
    flight.path_error_sum += errors / team
    flight.path_error_max, flight.max_speed = max(flight.path_error_max, worst), fastest
    if team > 1:
        score_formation(flight, points, drone_metrics[world], courses, world)
    if starting:
        return

    outcome = Outcome.FLYING
    if separation < setup.collision_distance:
        outcome = Outcome.COLLISION
    elif flight.obstacles and flight.min_clearance <= 0:
        outcome = Outcome.OBSTACLE
    elif lowest < 0:
        outcome = Outcome.GROUND
    elif not (worst <= setup.corridor and math.isfinite(errors)):
        outcome = Outcome.LEFT_CORRIDOR
    elif arrived:
        outcome = Outcome.ARRIVED
    elif flight.step >= setup.step_limit:
        outcome = Outcome.TIME_LIMIT
    flight.outcome = outcome
    charge(flight, setup, nominals[world], drone_metrics[world])
    count_flown(flight, setup, nominals[world], drone_metrics[world], courses.lanes[world])
    for i in range(team if terms.size else 0):
        fill_terms(
            terms[world, i], weights, flight, nominals[world, i], drones[world, i], drone_metrics[world, i], setup
        )


# The shape error of Swarm-Formation (Quan et al.), which ignores where a team is, how it is turned and its scale.
#
# The drones are a complete graph whose edges weigh their squared lengths. With the weights A and their sums D, the
# normalised Laplacian is I - D^-½ A D^-½. The error is the squared Frobenius norm of the team's less the shape's.

FACTOR = 3  # the column, after a point's three, for D^-½


@subroutine
def _normalise(points: Array, team: int) -> None:
    """A point's squared distances to all n add up to n times that to their mean, plus all of theirs to the mean."""
    mean, spread = ZERO, 0.0
    for i in range(team):
        mean = add_scaled(mean, vector(points[i]), 1 / team)
    for i in range(team):
        gap = subtract(vector(points[i]), mean)
        points[i, FACTOR] = dot(gap, gap)
        spread += dot(gap, gap)
    for i in range(team):
        points[i, FACTOR] = 1 / math.sqrt(team * points[i, FACTOR] + spread + 1e-30)


@subroutine
def _entry(points: Array, i: int, j: int) -> float:
    gap = subtract(vector(points[i]), vector(points[j]))
    return float(dot(gap, gap) * points[i, FACTOR] * points[j, FACTOR])


@subroutine
def shape_error(actual: Array, wanted: Array, team: int) -> float:
    """Both have a row for each drone: a point, and a column to work in."""
    _normalise(actual, team)
    _normalise(wanted, team)
    error = 0.0
    for i in range(team):
        for j in range(i):
            error += 2 * (_entry(actual, i, j) - _entry(wanted, i, j)) ** 2
    return error
