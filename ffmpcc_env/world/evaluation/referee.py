"""The referee: it adds up a flight's errors and decides when and how the flight ends, all from true positions."""

import math

from ...compiler import Array, any_world, kernel, load_record, scratch, subroutine, vectorize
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
from .score import update_course_fraction, update_score

DEGREE_FACTOR = 3  # the column, after a point's x, y and z, in which `shape_error` keeps the point's entry of D^-½


@subroutine
def _store_degree_factors(points: Array, team: int) -> None:
    """Write 1 / √degree, the entry of D^-½ in `shape_error`, into the column `DEGREE_FACTOR` of each drone's point.

    A point's degree is the sum of its squared distances to all n points. That equals n times its squared distance to
    the mean, plus the sum of every point's squared distance to the mean, which avoids a loop over pairs.
    """
    mean, spread = ZERO, 0.0
    for i in range(team):
        mean = add_scaled(mean, vector(points[i]), 1 / team)
    for i in range(team):
        gap = subtract(vector(points[i]), mean)
        points[i, DEGREE_FACTOR] = dot(gap, gap)
        spread += dot(gap, gap)
    for i in range(team):
        points[i, DEGREE_FACTOR] = 1 / math.sqrt(team * points[i, DEGREE_FACTOR] + spread + 1e-30)


@subroutine
def _normalised_weight(points: Array, i: int, j: int) -> float:
    """Return the normalised weight of the edge between drones i and j: an entry of D^-½ A D^-½ in `shape_error`."""
    gap = subtract(vector(points[i]), vector(points[j]))
    return float(dot(gap, gap) * points[i, DEGREE_FACTOR] * points[j, DEGREE_FACTOR])


@subroutine
def shape_error(actual: Array, wanted: Array, team: int) -> float:
    """Return the shape error of Swarm-Formation (Quan et al.), which ignores translation, rotation and scale.

    The drones form a complete graph, in which an edge's weight is its squared length. With the weights A and their row
    sums D, the normalised Laplacian is I - D^-½ A D^-½. The error is the squared Frobenius norm of the difference
    between the Laplacians of the `actual` and the `wanted` points. Both arrays have a row for each drone, with the
    point and a fourth column as workspace.
    """
    _store_degree_factors(actual, team)
    _store_degree_factors(wanted, team)
    error = 0.0
    for i in range(team):
        for j in range(i):
            error += 2 * (_normalised_weight(actual, i, j) - _normalised_weight(wanted, i, j)) ** 2
    return error


@subroutine
def _write_shape(shape: Array, courses: CourseTables, world: int, tau: float, team: int) -> None:
    """Write each drone's offset in the formation at the arc length `tau` into the rows of `shape`."""
    keyframes = keyframes_at(courses, world, tau)
    for i in range(team):
        put(shape[i], 0, offset_at(courses, keyframes, i))


@subroutine
def add_formation_errors(
    flight: Flight, points: Array, drone_metrics: Records[DroneMetrics], courses: CourseTables, world: int
) -> None:
    """Add one sample's MAPDE (equation 14), SFTE (equation 15) and shape error to the flight's sums.

    `points` has a row for each drone, with its true position and a fourth column as workspace. For MAPDE and SFTE, each
    drone in turn is the anchor, from which the others are measured, and the wanted shape is the one at the anchor's own
    arc length τ on the centre path. For the shape error, the wanted shape is the one at the drones' mean τ.
    """
    team, shape, heading = len(drone_metrics), scratch(MAX_DRONES, 4), flight.heading
    cosine, sine, sfte, mapde, mean_tau = math.cos(heading), math.sin(heading), 0.0, 0.0, 0.0
    shape_varies = any_world(courses.keyframes[world].count > 1)  # with one key-frame, it is the same at every τ
    for i in range(team):
        tau, error = 0.0, 0.0
        if shape_varies:
            tau = tau_at(courses.knots, load_record(courses.lanes[world, i]), drone_metrics[i].progress)
        if shape_varies or i == 0:
            _write_shape(shape, courses, world, tau, team)
        for j in range(team):
            if j == i:
                continue
            wanted = subtract(vector(shape[j]), vector(shape[i]))
            actual = subtract(vector(points[j]), vector(points[i]))
            error += norm(subtract(actual, rotate_z(wanted, cosine, sine)))
            mapde += abs(norm(actual) - norm(wanted))
        drone_metrics[i].formation_error = error / (team - 1)
        sfte, mean_tau = sfte + error, mean_tau + tau
    flight.sfte_sum += sfte / (team * (team - 1))
    flight.mapde_sum += mapde / (team * (team - 1))
    if team > 2:  # any two drones have the same shape
        if shape_varies:
            _write_shape(shape, courses, world, mean_tau / team, team)
        flight.shape_error_sum += shape_error(points, shape, team)


@kernel
@vectorize(4)
def evaluate(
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
    has_speeding: bool,
) -> None:
    """Add the sample that `locate` has taken to the flight's metrics.

    Unless the flight is `starting`, also decide its outcome, add the step to the score, and write the weighted reward
    `terms`. That array is (worlds, drones, terms), or empty if no rewards are wanted. `has_speeding` says whether
    the terms include "speeding".
    """
    flight, params, team = flights[world], parameters[world], drone_metrics.shape[1]
    points, separation = scratch(MAX_DRONES, 4), flight.separation
    flight.min_separation = separation if starting else min(flight.min_separation, separation)

    errors, worst, fastest, lowest, arrived = 0.0, 0.0, flight.max_speed, math.inf, True
    for i in range(team):
        metrics, lane = drone_metrics[world, i], load_record(courses.lanes[world, i])
        put(points[i], 0, vector(metrics.position))
        if has_arrived(metrics, courses.knots, lane, params.arrival_radius):
            metrics.arrived = 1
        errors, worst = errors + metrics.path_error, max(worst, metrics.path_error)
        fastest = max(fastest, norm(velocity_of(drones[world, i].state)))
        lowest = min(lowest, position_of(drones[world, i].state)[2])
        arrived &= metrics.arrived == 1
    flight.path_error_sum += errors / team
    flight.path_error_max, flight.max_speed = max(flight.path_error_max, worst), fastest
    if team > 1:
        add_formation_errors(flight, points, drone_metrics[world], courses, world)
    if starting:
        return

    outcome = Outcome.FLYING
    if separation < params.collision_distance:
        outcome = Outcome.COLLISION
    elif flight.obstacles and flight.min_clearance <= 0:
        outcome = Outcome.OBSTACLE
    elif lowest < 0:
        outcome = Outcome.GROUND
    elif not (worst <= params.corridor and math.isfinite(errors)):
        outcome = Outcome.LEFT_CORRIDOR
    elif arrived:
        outcome = Outcome.ARRIVED
    elif flight.step >= params.step_limit:
        outcome = Outcome.TIME_LIMIT
    flight.outcome = outcome
    update_score(flight, params, nominals[world], drone_metrics[world])
    update_course_fraction(flight, params, nominals[world], drone_metrics[world], courses.lanes[world])
    for i in range(team if terms.size else 0):
        drone, metrics, length = drones[world, i], drone_metrics[world, i], courses.lanes[world, i].length
        fill_terms(terms[world, i], weights, flight, nominals[world, i], drone, metrics, params, length, has_speeding)
