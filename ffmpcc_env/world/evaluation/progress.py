"""Following a drone along its lane, so that progress is what it has flown."""

import math

from ...compiler import Array, kernel, subroutine
from ...compiler.simd import load_record, scratch, vectorize
from ...core.geometry import (
    ZERO,
    Vector,
    add_scaled,
    clip,
    dot,
    lerp,
    nearest_on_segment,
    norm,
    put,
    rotate_z,
    subtract,
    vector,
)
from ...core.records import Records
from ...course.formation import MAX_DRONES
from ...course.projection import coarse_projection, project_onto_curve, refine_projection
from ...course.tables import CourseTables, CurveRecord, keyframes_at, linear_point_at, offset_at, point_at, tau_at
from ...vehicle.dynamics import Drone, position_of
from ..records import DroneMetrics, Flight

TOLL = 1 / 3  # so a drone that cuts a loop is found beyond it once it has gone on by a quarter of the loop's length
FASTEST = 2.0  # metres of progress for each metre flown; more than 1, as the inside of a bend is shorter than the lane
LAST_STRETCH = 1.25  # arrival radii: the most lane that may be left on arrival, which allows for a bend
LEAST_PROGRESS = 0.9  # of the lane: a loop that was cut just before the end has not yet been made up for


@subroutine
def follow(
    standing: DroneMetrics, knots: Array, lane: CurveRecord, position: Vector, starting: bool
) -> tuple[Vector, float]:
    """Move a drone's `foot` to the nearest point of its lane, and its `progress` towards that.

    The drone is expected as far beyond its farthest point as it has since moved away. That carries it round a cusp
    which it turns a little short of, while hovering or going back gains it nothing. The foot can jump where a corner
    is cut. Progress cannot: it makes up the difference as the drone flies on.

    One that is `starting` is found near the `foot` that it was given, which is normally 0. It returns the standing's
    new `position` and `foot`.
    """
    last, farthest_position = vector(standing.position), vector(standing.farthest_position)
    farthest, progress, reach = standing.farthest, standing.progress, math.inf
    if starting:
        last, farthest_position, farthest, reach = position, position, standing.foot, lane.lap / 4
    moved, expected = norm(subtract(position, last)), farthest + norm(subtract(position, farthest_position))
    foot, error = project_onto_curve(knots, lane, position, expected, TOLL, reach)
    if starting:
        progress = farthest = foot
    if not math.isfinite(moved):  # the physics has diverged, which counts as leaving the corridor
        position, moved, foot, error = last, 0.0, standing.foot, math.inf
    if foot >= farthest:
        farthest, farthest_position = foot, position
    gained = clip(foot - progress, -FASTEST * moved, FASTEST * moved)
    standing.moved, standing.foot, standing.farthest = moved, foot, farthest
    standing.progress, standing.gained, standing.path_error = progress + gained, gained, error
    put(standing.position, 0, position)
    put(standing.farthest_position, 0, farthest_position)
    return position, foot


@subroutine
def has_arrived(standing: DroneMetrics, knots: Array, lane: CurveRecord, radius: float) -> bool:
    """Within the radius of the lane's end, with no leg left to fly: a lane may pass its end before it ends there."""
    left = min(LAST_STRETCH * radius + standing.path_error, lane.lap / 2)
    if standing.foot < lane.length - left or standing.progress < LEAST_PROGRESS * lane.length - left:
        return False
    return norm(subtract(vector(standing.position), point_at(knots, lane, lane.length)[0])) <= radius


# The referee's searches: where each drone is on its lane, where the team is on the path, and how close they came.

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
def _team_heading(centroid: Vector, taus: Vector, courses: CourseTables, world: int) -> float:
    """The heading of the centre path at the point nearest to the team's centre, on the stretch that it is on.

    `taus` are the least, the mean and the greatest τ of the drones.
    """
    team, path, (first, tau, last) = courses.lanes.shape[1], load_record(courses.centres[world]), taus
    # Offsets need not be centred. Their mean is how far the centroid belongs from the path.
    frame, bias = keyframes_at(courses, world, tau), ZERO
    for i in range(team):
        bias = add_scaled(bias, offset_at(courses, frame, i), 1 / team)
    expected, heading = linear_point_at(courses.knots, path, tau)
    if norm(bias) > 1e-9:
        centroid = subtract(centroid, rotate_z(bias, math.cos(heading), math.sin(heading)))
    reach = last - first + 2 * norm(subtract(centroid, expected))
    start = tau if reach < ONE_STRETCH else coarse_projection(courses.knots, path, centroid, tau, TIE_BREAK, reach)
    return tau_at(courses.knots, path, refine_projection(courses.knots, path, centroid, start)[0])


@kernel
@vectorize(8)
def locate(
    world: int,
    starting: bool,
    flights: Records[Flight],
    courses: CourseTables,
    drones: Records[Drone],
    drone_metrics: Records[DroneMetrics],
) -> None:
    """Take one sample of the drones' true positions, for `judge`. Where there are obstacles, `watch` comes first."""
    team, before, after = drone_metrics.shape[1], scratch(MAX_DRONES, 3), scratch(MAX_DRONES, 3)
    centroid, first, mean, last = ZERO, math.inf, 0.0, 0.0
    for i in range(team):
        standing, lane = drone_metrics[world, i], load_record(courses.lanes[world, i])
        position = position_of(drones[world, i].state)
        put(before[i], 0, position if starting else vector(standing.position))
        put(after[i], 0, position)
        position, foot = follow(standing, courses.knots, lane, position, starting)
        centroid, tau = add_scaled(centroid, position, 1 / team), tau_at(courses.knots, lane, foot)
        first, mean, last = min(first, tau), mean + tau / team, max(last, tau)
    flights[world].separation = least_separation(before, after, team)
    if team > 1:
        flights[world].heading = _team_heading(centroid, (first, mean, last), courses, world)
