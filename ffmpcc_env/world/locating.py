"""The referee's searches: where each drone is on its lane, where the team is on the path, and how close they came."""

import math

from ..course.atlas import Atlas, frame_at, label_at, offset_at, roughly_at
from ..course.formation import MAX_DRONES
from ..course.nearest import descend, search
from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import (
    ZERO,
    Vector,
    add_scaled,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    subtract,
    turn,
    vector,
)
from ..numerics.records import Records
from ..numerics.wide import fetched, scratch, side_by_side
from ..vehicle.motion import Drone
from ..vehicle.state import position_of
from .progress import follow
from .tables import Flight, Standing

ONE_STRETCH = 3.0  # metres of path: a team whose centre may be no farther from its progress needs no search
TIE_BREAK = 0.01  # the toll on the centre path: only where it is equally near twice does the drones' progress decide


@subroutine
def least_separation(before: Array, after: Array, team: int) -> float:
    """The least distance between two drones from one sample to the next. At 20 m/s they could pass between samples."""
    least = math.inf
    for i in range(team):
        for j in range(i):
            first, last = subtract(vector(before[i]), vector(before[j])), subtract(vector(after[i]), vector(after[j]))
            gap = lerp(first, last, nearest_on_segment(first, last, ZERO))
            least = min(least, dot(gap, gap))
    return math.sqrt(least)


@subroutine
def _team_heading(centroid: Vector, taus: Vector, atlas: Atlas, world: int) -> float:
    """The heading of the centre path at the point nearest to the team's centre, on the stretch that it is on.

    `taus` are the least, the mean and the greatest τ of the drones.
    """
    team, path, (first, tau, last) = atlas.lanes.shape[1], fetched(atlas.centres[world]), taus
    # Offsets need not be centred. Their mean is how far the centroid belongs from the path.
    frame, bias = frame_at(atlas, world, tau), ZERO
    for i in range(team):
        bias = add_scaled(bias, offset_at(atlas, frame, i), 1 / team)
    expected, heading = roughly_at(atlas.knots, path, tau)
    if norm(bias) > 1e-9:
        centroid = subtract(centroid, turn(bias, math.cos(heading), math.sin(heading)))
    reach = last - first + 2 * norm(subtract(centroid, expected))
    start = tau if reach < ONE_STRETCH else search(atlas.knots, path, centroid, tau, TIE_BREAK, reach)
    return label_at(atlas.knots, path, descend(atlas.knots, path, centroid, start)[0])


@kernel
@side_by_side(8)
def locate(
    world: int,
    starting: bool,
    flights: Records[Flight],
    atlas: Atlas,
    drones: Records[Drone],
    standings: Records[Standing],
) -> None:
    """Take one sample of the drones' true positions, for `judge`. Where there are obstacles, `watch` comes first."""
    team, before, after = standings.shape[1], scratch(MAX_DRONES, 3), scratch(MAX_DRONES, 3)
    centroid, first, mean, last = ZERO, math.inf, 0.0, 0.0
    for i in range(team):
        standing, lane = standings[world, i], fetched(atlas.lanes[world, i])
        position = position_of(drones[world, i].state)
        put(before[i], 0, position if starting else vector(standing.position))
        put(after[i], 0, position)
        position, foot = follow(standing, atlas.knots, lane, position, starting)
        centroid, tau = add_scaled(centroid, position, 1 / team), label_at(atlas.knots, lane, foot)
        first, mean, last = min(first, tau), mean + tau / team, max(last, tau)
    flights[world].separation = least_separation(before, after, team)
    if team > 1:
        flights[world].heading = _team_heading(centroid, (first, mean, last), atlas, world)
