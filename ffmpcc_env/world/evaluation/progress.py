"""Locate each drone on its lane and the team on the centre path, and find how close the drones came to each other.

A lane may cross itself, close or double back, so its nearest point is not always where the drone has flown to. The
search therefore prefers points near the arc length where the drone is expected.
"""

import math

from ...compiler import Array, kernel, load_record, scratch, subroutine, vectorize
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
from ...course.tables import (
    CourseTables,
    CurveRecord,
    heading_at,
    keyframes_at,
    linear_point_at,
    offset_at,
    point_at,
    tau_at,
)
from ...vehicle.dynamics import Drone, position_of
from ..records import DroneMetrics, Flight

# In the search for a drone's point, each metre of arc length from the expected point counts as this much distance. So
# a drone that cuts off a loop is found beyond the loop once it has flown on by a quarter of the loop's length.
ARC_PENALTY = 1 / 3
# The same for the team on the centre path. It is so small that it decides only between equally near points.
CENTRE_ARC_PENALTY = 0.01
# The most progress for each metre flown. It is above 1 because the inside of a bend is shorter than the lane.
MAX_PROGRESS_RATIO = 2.0
# The most lane that may be left on arrival, in arrival radii. It is above 1 to allow for a bend.
MAX_REMAINING = 1.25
# The least progress on arrival, as a fraction of the lane. It is below 1 because progress may still be catching up
# after a loop that was cut off just before the end.
LEAST_PROGRESS = 0.9
# If the team's point on the centre path is within this many metres of the expected one, no coarse search is needed.
LOCAL_SEARCH_RANGE = 3.0


@subroutine
def update_progress(
    metrics: DroneMetrics, knots: Array, lane: CurveRecord, position: Vector, starting: bool
) -> tuple[Vector, float]:
    """Update a drone's `projection` onto its lane, and move its `progress` towards that projection.

    The search expects the drone as far beyond its farthest projection as it has moved since it was there. This carries
    a drone around a cusp at which it turns back a little early, while hovering or flying backwards gains nothing. The
    projection can jump where the drone cuts a corner. The progress cannot jump: it catches up as the drone flies on.

    A drone that is `starting` is searched for near the `projection` that it was given, which is normally 0. Return the
    new `position` and `projection`.
    """
    last, farthest_position = vector(metrics.position), vector(metrics.farthest_position)
    farthest, progress, reach = metrics.farthest, metrics.progress, math.inf
    if starting:
        last, farthest_position, farthest, reach = position, position, metrics.projection, lane.lap / 4
    moved, expected = norm(subtract(position, last)), farthest + norm(subtract(position, farthest_position))
    projection, error = project_onto_curve(knots, lane, position, expected, ARC_PENALTY, reach)
    if starting:
        progress = farthest = projection
    if not math.isfinite(moved):  # the physics has diverged, which counts as leaving the corridor
        position, moved, projection, error = last, 0.0, metrics.projection, math.inf
    if projection >= farthest:
        farthest, farthest_position = projection, position
    gained = clip(projection - progress, -MAX_PROGRESS_RATIO * moved, MAX_PROGRESS_RATIO * moved)
    metrics.moved, metrics.projection, metrics.farthest = moved, projection, farthest
    metrics.progress, metrics.gained, metrics.path_error = progress + gained, gained, error
    put(metrics.position, 0, position)
    put(metrics.farthest_position, 0, farthest_position)
    return position, projection


@subroutine
def has_arrived(metrics: DroneMetrics, knots: Array, lane: CurveRecord, radius: float) -> bool:
    """Return whether a drone is within `radius` of its lane's end, and has flown nearly all of the lane.

    The second condition is needed because a lane may pass close to its own end earlier.
    """
    remaining = min(MAX_REMAINING * radius + metrics.path_error, lane.lap / 2)
    if metrics.projection < lane.length - remaining or metrics.progress < LEAST_PROGRESS * lane.length - remaining:
        return False
    return norm(subtract(vector(metrics.position), point_at(knots, lane, lane.length)[0])) <= radius


@subroutine
def least_separation(before: Array, after: Array, team: int) -> float:
    """Return the least distance (m) between two drones that move straight from the positions `before` to those `after`.

    Both arrays have a row for each of the `team` drones. Testing only these samples would not do: at 20 m/s, two drones
    can pass through each other between them.
    """
    least = math.inf
    for i in range(team):
        for j in range(i):
            first, last = subtract(vector(before[i]), vector(before[j])), subtract(vector(after[i]), vector(after[j]))
            gap = lerp(first, last, nearest_on_segment(first, last, ZERO))
            least = min(least, dot(gap, gap))
    return math.sqrt(least)


@subroutine
def _team_heading(centroid: Vector, taus: Vector, courses: CourseTables, world: int) -> float:
    """Return the formation's heading (rad) at the point of the centre path that is nearest to the team's centroid.

    `taus` holds the least, the mean and the greatest of the drones' arc lengths τ on the centre path. It confines the
    search to the part of the path that the team is on.
    """
    team, path, (first, tau, last) = courses.lanes.shape[1], load_record(courses.centres[world]), taus
    # A shape need not be centred on the path. The mean of its offsets is where the centroid should be.
    keyframes, mean_offset = keyframes_at(courses, world, tau), ZERO
    for i in range(team):
        mean_offset = add_scaled(mean_offset, offset_at(courses, keyframes, i), 1 / team)
    expected, heading = linear_point_at(courses.knots, path, tau)
    if norm(mean_offset) > 1e-9:
        centroid = subtract(centroid, rotate_z(mean_offset, math.cos(heading), math.sin(heading)))
    reach = last - first + 2 * norm(subtract(centroid, expected))
    start = (
        tau
        if reach < LOCAL_SEARCH_RANGE
        else coarse_projection(courses.knots, path, centroid, tau, CENTRE_ARC_PENALTY, reach)
    )
    return heading_at(courses.knots, path, refine_projection(courses.knots, path, centroid, start)[0])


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
    """Sample the drones' true positions: update their progress, their least separation and the formation's heading.

    `starting` marks a flight's first sample, which a reset takes. This runs before `referee.evaluate`, and after
    `clearance.update_clearances` if there are obstacles.
    """
    team, before, after = drone_metrics.shape[1], scratch(MAX_DRONES, 3), scratch(MAX_DRONES, 3)
    centroid, first, mean, last = ZERO, math.inf, 0.0, 0.0
    for i in range(team):
        metrics, lane = drone_metrics[world, i], load_record(courses.lanes[world, i])
        position = position_of(drones[world, i].state)
        put(before[i], 0, position if starting else vector(metrics.position))
        put(after[i], 0, position)
        position, projection = update_progress(metrics, courses.knots, lane, position, starting)
        centroid, tau = add_scaled(centroid, position, 1 / team), tau_at(courses.knots, lane, projection)
        first, mean, last = min(first, tau), mean + tau / team, max(last, tau)
    flights[world].separation = least_separation(before, after, team)
    if team > 1:
        flights[world].heading = _team_heading(centroid, (first, mean, last), courses, world)
