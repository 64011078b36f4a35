"""Following a drone along its lane, so that progress is what it has flown."""

import math

from ..course.atlas import CurveRecord, point_at
from ..course.nearest import nearest
from ..numerics.compiling import Array, subroutine
from ..numerics.geometry import Vector, clip, norm, put, subtract, vector
from .tables import Standing

TOLL = 1 / 3  # so a drone that cuts a loop is found beyond it once it has gone on by a quarter of the loop's length
FASTEST = 2.0  # metres of progress for each metre flown; more than 1, as the inside of a bend is shorter than the lane
LAST_STRETCH = 1.25  # arrival radii: the most lane that may be left on arrival, which allows for a bend
LEAST_PROGRESS = 0.9  # of the lane: a loop that was cut just before the end has not yet been made up for


@subroutine
def follow(
    standing: Standing, knots: Array, lane: CurveRecord, position: Vector, starting: bool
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
    foot, error = nearest(knots, lane, position, expected, TOLL, reach)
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
def has_arrived(standing: Standing, knots: Array, lane: CurveRecord, radius: float) -> bool:
    """Within the radius of the lane's end, with no leg left to fly: a lane may pass its end before it ends there."""
    left = min(LAST_STRETCH * radius + standing.path_error, lane.lap / 2)
    if standing.foot < lane.length - left or standing.progress < LEAST_PROGRESS * lane.length - left:
        return False
    return norm(subtract(vector(standing.position), point_at(knots, lane, lane.length)[0])) <= radius
