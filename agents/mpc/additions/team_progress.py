"""The option `team_progress`: the path parameter τ comes from the whole team's positions.

In the paper, each drone finds τ from its own progress θ (equation 13). On the inside of a tight turn a lane almost
stands still, or runs backwards through a cusp. There θ says little about τ, and can be trapped: going on would first
increase the lag error. The positions of the whole team always determine τ well.
"""

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import add, clip, dot, norm, rotate_z, scale, subtract, vector
from ffmpcc_env.course.knots import TAU
from ffmpcc_env.course.tables import CurveRecord, heading_at, keyframes_at, offset_at, point_at, progress_at, tau_at
from ffmpcc_env.vehicle.dynamics import position_of

from ..controller import Ego
from ..formation import Team
from ..model import PROGRESS, PROGRESS_SPEED
from ..runtime.trigonometry import cos_sin

DIFFERENCE_STEP = 0.2  # m of path, for the finite difference by τ
MAX_STEP = 3.0  # m of path, in one Gauss-Newton step
PREFER_OWN = 0.03  # m by which the team's point on the lane must be nearer to the drone than its own

# θ counts as trapped while it is slower than this, and further behind the drone than this.
TRAPPED_SPEED, TRAPPED_DISTANCE = 0.3, 0.3  # m/s, m
RELEASE_AFTER = 1.0  # s


@subroutine
def follow_team_progress(ego: Ego, team: Team, workspace: Array) -> None:
    """Replace τ by the team's at each stage that the neighbours' plans reach, and move θ there if that fits better.

    If the drone cuts across a cusp or a loop, θ can be left behind in it. Linearising the lane where the drone really
    is draws θ out. `workspace` has an entry for each stage.
    """
    knots, stages, count = ego.courses.knots, ego.stages, len(team.positions)
    # Each stage starts from the τ of the stage before, plus its last increase. The first stage is refined twice.
    tau, increase = _mean_reported_tau(ego, team), 0.0
    for visit in range(count + 1):
        k = max(visit - 1, 0)
        ego.taus[k] = _refine_tau(ego, team, k, tau + increase)
        tau, increase = ego.taus[k], ego.taus[k] - tau if k else 0.0
    # Two short loops run faster than a long one, because the processor overlaps their iterations.
    for k in range(count):
        workspace[k] = progress_near(knots, ego.lane, ego.taus[k], stages[k].progress)
    for k in range(count):
        position = position_of(ego.guess[k])
        own_distance = norm(subtract(position, point_at(knots, ego.lane, stages[k].progress)[0]))
        if norm(subtract(position, point_at(knots, ego.lane, workspace[k])[0])) + PREFER_OWN < own_distance:
            stages[k].progress = workspace[k]


@subroutine
def release_trapped_progress(ego: Ego) -> None:
    """Move θ up to the drone once it has been trapped for a while, as happens when a slow team stops in a cusp."""
    guess, own, timing = ego.guess, ego.own, ego.estimates.timings[ego.row]
    is_behind = own.progress > guess[0, PROGRESS] + TRAPPED_DISTANCE
    is_trapped = own.time > 0 and guess[0, PROGRESS_SPEED] < TRAPPED_SPEED and is_behind
    timing.stalled = timing.stalled + timing.elapsed if is_trapped else 0.0
    if timing.stalled > RELEASE_AFTER:
        for k in range(len(guess)):
            guess[k, PROGRESS] = max(guess[k, PROGRESS], own.progress)


@subroutine
def _mean_reported_tau(ego: Ego, team: Team) -> float:
    """Return the weighted mean of the path parameters τ that follow from each known drone's own progress θ.

    A drone whose lane almost stands still has little weight.
    """
    knots = ego.courses.knots
    total = total_weight = 0.0
    for index in range(team.size):
        member = team.members[index]
        lane = ego.courses.lanes[ego.world, member.id]
        spread = tau_at(knots, lane, member.progress + 1.0) - tau_at(knots, lane, member.progress - 1.0)
        weight = member.weight / (spread * spread + 1.0)
        total, total_weight = total + weight * tau_at(knots, lane, member.progress), total_weight + weight
    return float(total / total_weight)


@subroutine
def _refine_tau(ego: Ego, team: Team, k: int, tau: float) -> float:
    """Return `tau` after one Gauss-Newton step of fitting the nominal positions (11) to the planned ones at stage k."""
    courses, knots, path = ego.courses, ego.courses.knots, ego.path
    tau = min(tau, path.length - DIFFERENCE_STEP)
    next_tau = tau + DIFFERENCE_STEP
    centre, next_centre = point_at(knots, path, tau)[0], point_at(knots, path, next_tau)[0]
    heading, next_heading = heading_at(knots, path, tau), heading_at(knots, path, next_tau)
    keyframes, next_keyframes = keyframes_at(courses, ego.world, tau), keyframes_at(courses, ego.world, next_tau)
    (cosine, sine), (next_cosine, next_sine) = cos_sin(heading), cos_sin(next_heading)
    gradient, curvature = 0.0, 1e-3
    for index in range(team.size):
        member = team.members[index]
        nominal = add(centre, rotate_z(offset_at(courses, keyframes, member.id), cosine, sine))
        next_nominal = add(next_centre, rotate_z(offset_at(courses, next_keyframes, member.id), next_cosine, next_sine))
        slope = scale(subtract(next_nominal, nominal), 1 / DIFFERENCE_STEP)
        gradient += member.weight * dot(slope, subtract(vector(team.positions[k, index]), nominal))
        curvature += member.weight * dot(slope, slope)
    return clip(tau + clip(gradient / curvature, -MAX_STEP, MAX_STEP), 0.0, path.length)


@subroutine
def progress_near(knots: Array, lane: CurveRecord, tau: float, near: float) -> float:
    """Return the progress on a lane at τ, like `progress_at` but faster if the answer is close to `near`.

    It takes two Newton steps from `near`, and searches the whole lane only if they miss.
    """
    index, start, end = near * lane.density, 0.0, 0.0  # the index is a fractional number of knots
    for _ in range(2):
        knot = int(clip(index, 0.0, lane.count - 2.0)) if index == index else 0  # NaN must not become an index
        start, end = knots[lane.first + knot, TAU], knots[lane.first + knot + 1, TAU]
        index = knot + (tau - start) / (end - start)
    return index * lane.spacing if start <= tau < end else progress_at(knots, lane, tau)
