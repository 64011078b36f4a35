"""The referee: progress, the paper's formation errors and the end of a flight, all from true positions."""

import math

from ..compiling import Mask, Record, Records, kernel, subroutine
from ..course.atlas import Atlas, frame_at, label_at, locate, offset_at, point_at
from ..geometry import ZERO, Vector, add_scaled, lerp, nearest_on_segment, norm, put, scale, subtract, turn, vector
from ..layout import CONTROL_PERIOD
from ..vehicle.state import position_of, velocity_of
from .tables import Outcome


@subroutine
def least_separation(standings: Records, drones: Records) -> float:
    """The least distance between two drones since the last sample. At 20 m/s they could pass between samples."""
    least = math.inf
    for i in range(len(standings)):
        for j in range(i):
            before = subtract(vector(standings[i].position), vector(standings[j].position))
            now = subtract(position_of(drones[i].state), position_of(drones[j].state))
            least = min(least, norm(lerp(before, now, nearest_on_segment(before, now, ZERO))))
    return least


@subroutine
def _team_heading(flight: Record, standings: Records, atlas: Atlas, world: int) -> float:
    """The heading of the centre path at the point nearest to the team's centre."""
    team, path = len(standings), atlas.centres[world]
    centroid, tau = ZERO, 0.0
    for i in range(team):
        centroid = add_scaled(centroid, vector(standings[i].position), 1 / team)
        tau += label_at(atlas.knots, atlas.lanes[world, i], standings[i].progress) / team
    # Offsets need not be centred. Their mean is how far the centroid belongs from the path.
    frame, bias = frame_at(atlas, world, tau), ZERO
    for i in range(team):
        bias = add_scaled(bias, offset_at(atlas, frame, i), 1 / team)
    if norm(bias) > 1e-9:
        heading = label_at(atlas.knots, path, tau)
        centroid = subtract(centroid, turn(bias, math.cos(heading), math.sin(heading)))
    velocity = scale(subtract(centroid, vector(flight.centroid)), 1 / CONTROL_PERIOD) if flight.step else ZERO
    flight.tau = locate(atlas.knots, path, flight.tau, centroid, velocity)[0]
    put(flight.centroid, 0, centroid)
    return label_at(atlas.knots, path, flight.tau)


@subroutine
def score_formation(flight: Record, standings: Records, atlas: Atlas, world: int) -> None:
    """MAPDE and SFTE of one sample. Each drone in turn is the anchor, with the shape at its own progress."""
    team = len(standings)
    flight.sfte = flight.mapde = 0.0
    if team == 1:
        return
    heading = _team_heading(flight, standings, atlas, world)
    cosine, sine = math.cos(heading), math.sin(heading)
    for i in range(team):
        frame = frame_at(atlas, world, label_at(atlas.knots, atlas.lanes[world, i], standings[i].progress))
        anchor, error = offset_at(atlas, frame, i), 0.0
        for j in range(team):
            if j == i:
                continue
            wanted = subtract(offset_at(atlas, frame, j), anchor)
            actual = subtract(vector(standings[j].position), vector(standings[i].position))
            error += norm(subtract(actual, turn(wanted, cosine, sine)))
            flight.mapde += abs(norm(actual) - norm(wanted))
        standings[i].formation_error = error / (team - 1)
        flight.sfte += error
    flight.sfte /= team * (team - 1)
    flight.mapde /= team * (team - 1)


@subroutine
def _has_arrived(atlas: Atlas, lane: Record, position: Vector, progress: float, radius: float) -> bool:
    """Within the radius of the lane's end, and at the end by progress too: a closed lane ends where it starts."""
    if progress < lane.length - min(2 * radius + 1.0, lane.lap / 2):
        return False
    return norm(subtract(position, point_at(atlas.knots, lane, lane.length)[0])) <= radius


@kernel
def judge(chosen: Mask, flights: Records, setups: Records, atlas: Atlas, drones: Records, standings: Records) -> None:
    """Take one sample of the drones' true states, and set the outcome."""
    team = standings.shape[1]
    for world in range(len(flights)):
        if not chosen[world]:
            continue
        flight, setup = flights[world], setups[world]
        if flight.step == 0:
            flight.min_separation = math.inf
            for i in range(team):
                put(standings[world, i].position, 0, position_of(drones[world, i].state))
        separation = least_separation(standings[world], drones[world])
        flight.min_separation = min(flight.min_separation, separation)

        grounded, strayed, arrived = False, False, True
        for i in range(team):
            standing, lane = standings[world, i], atlas.lanes[world, i]
            position, velocity = position_of(drones[world, i].state), velocity_of(drones[world, i].state)
            progress, standing.path_error = locate(atlas.knots, lane, standing.progress, position, velocity)
            standing.gained, standing.progress = progress - standing.progress, progress
            put(standing.position, 0, position)
            standing.arrived |= _has_arrived(atlas, lane, position, progress, setup.arrival_radius)
            flight.path_error_sum += standing.path_error / team
            flight.path_error_max = max(flight.path_error_max, standing.path_error)
            flight.max_speed = max(flight.max_speed, norm(velocity))
            grounded |= position[2] < 0
            strayed |= not standing.path_error <= setup.corridor
            arrived &= standing.arrived == 1
        score_formation(flight, standings[world], atlas, world)
        flight.sfte_sum += flight.sfte
        flight.mapde_sum += flight.mapde

        if flight.step == 0:
            flight.outcome = Outcome.FLYING.value
        elif separation < setup.collision_distance:
            flight.outcome = Outcome.COLLISION.value
        elif grounded:
            flight.outcome = Outcome.GROUND.value
        elif strayed:
            flight.outcome = Outcome.LEFT_CORRIDOR.value
        elif arrived:
            flight.outcome = Outcome.ARRIVED.value
        elif flight.step >= setup.step_limit:
            flight.outcome = Outcome.TIME_LIMIT.value
