"""The referee: the paper's formation errors and the end of a flight, all from true positions."""

import math

from ..course.atlas import Atlas, frame_at, label_at, offset_at
from ..course.formation import MAX_DRONES
from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import norm, put, subtract, turn, vector
from ..numerics.records import Records
from ..numerics.wide import anywhere, fetched, scratch, side_by_side
from ..vehicle.motion import Drone
from ..vehicle.parameters import VehicleRecord
from ..vehicle.state import position_of, velocity_of
from .progress import has_arrived
from .reward import fill_terms
from .score import charge, count_flown
from .shape import shape_error
from .tables import Flight, Outcome, Setup, Standing


@subroutine
def _put_shape(shape: Array, atlas: Atlas, world: int, tau: float, team: int) -> None:
    frame = frame_at(atlas, world, tau)
    for i in range(team):
        put(shape[i], 0, offset_at(atlas, frame, i))


@subroutine
def score_formation(flight: Flight, points: Array, standings: Records[Standing], atlas: Atlas, world: int) -> None:
    """Add one sample's errors to the flight's sums.

    For MAPDE and SFTE each drone in turn is the anchor, with the shape at its own progress. The shape error is against
    the shape at the mean of those.
    """
    team, shape, heading = len(standings), scratch(MAX_DRONES, 4), flight.heading
    cosine, sine, sfte, mapde, mean_tau = math.cos(heading), math.sin(heading), 0.0, 0.0, 0.0
    changes = anywhere(atlas.frames[world].count > 1)  # or else the shape is the same at every τ
    for i in range(team):
        tau, error = 0.0, 0.0
        if changes:
            tau = label_at(atlas.knots, fetched(atlas.lanes[world, i]), standings[i].progress)
        if changes or i == 0:
            _put_shape(shape, atlas, world, tau, team)
        for j in range(team):
            if j == i:
                continue
            wanted, actual = (
                subtract(vector(shape[j]), vector(shape[i])),
                subtract(vector(points[j]), vector(points[i])),
            )
            error += norm(subtract(actual, turn(wanted, cosine, sine)))
            mapde += abs(norm(actual) - norm(wanted))
        standings[i].formation_error = error / (team - 1)
        sfte, mean_tau = sfte + error, mean_tau + tau
    flight.sfte_sum += sfte / (team * (team - 1))
    flight.mapde_sum += mapde / (team * (team - 1))
    if team > 2:  # any two drones have the same shape
        if changes:
            _put_shape(shape, atlas, world, mean_tau / team, team)
        flight.shape_error_sum += shape_error(points, shape, team)


@kernel
@side_by_side(4)
def judge(
    world: int,
    starting: bool,
    flights: Records[Flight],
    setups: Records[Setup],
    atlas: Atlas,
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
    standings: Records[Standing],
    weights: Array,
    terms: Array,
) -> None:
    """Count the sample that `locate` has taken.

    Unless the flight is `starting`, set its outcome, charge the step to the score, and write the reward's weighted
    `terms` (worlds, drones, terms), if that is not empty.
    """
    flight, setup, team = flights[world], setups[world], standings.shape[1]
    points, separation = scratch(MAX_DRONES, 4), flight.separation
    flight.min_separation = separation if starting else min(flight.min_separation, separation)

    errors, worst, fastest, lowest, arrived = 0.0, 0.0, flight.max_speed, math.inf, True
    for i in range(team):
        standing, lane = standings[world, i], fetched(atlas.lanes[world, i])
        put(points[i], 0, vector(standing.position))
        if has_arrived(standing, atlas.knots, lane, setup.arrival_radius):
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
        score_formation(flight, points, standings[world], atlas, world)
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
    charge(flight, setup, nominals[world], standings[world])
    count_flown(flight, setup, nominals[world], standings[world], atlas.lanes[world])
    for i in range(team if terms.size else 0):
        fill_terms(terms[world, i], weights, flight, nominals[world, i], drones[world, i], standings[world, i], setup)
