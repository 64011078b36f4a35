"""A drone's own progress θ: where it starts, where its lane is linearised, and how it gets out of a cusp."""

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import add, clip, dot, norm, rotate_z, scale, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import OwnObservation
from ffmpcc_env.course.tables import CourseTables, CurveRecord, keyframes_at, offset_at, point_at, tau_at
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of

from ...policy.observations import has_left_start
from ..estimation.estimator import Timing
from ..model import PROGRESS, PROGRESS_SPEED, Member
from ..runtime.trigonometry import cos_sin, progress_near
from .problem import FullStage

PREFER_OWN = 0.03  # metres
STALLED, LEFT_BEHIND, PATIENCE = 0.3, 0.3, 1.0  # m/s, m and s


@subroutine
def start_progress(
    states: Array, knots: Array, lane: CurveRecord, own: OwnObservation, max_speed: float, step: float, latency: float
) -> None:
    """Complete a guess that has no history: on from the observed progress, at the speed along the lane."""
    progress = own.progress if own.time != 0 or has_left_start(own.progress, own.state) else 0.0
    speed = clip(dot(velocity_of(states[0]), point_at(knots, lane, progress)[1]), 0.0, max_speed)
    for stage in range(len(states)):
        states[stage, PROGRESS], states[stage, PROGRESS_SPEED] = progress + speed * (latency + stage * step), speed


@subroutine
def linearise_nearer(
    stages: Records[FullStage],
    states: Array,
    knots: Array,
    lane: CurveRecord,
    taus: Array,
    count: int,
    others: Array,
) -> None:
    """Move the progress of each of the first stages to the team's τ, if the lane's point there is clearly nearer.

    If the drone cuts a cusp or a loop, θ can be left behind in it. There the lane runs backwards, so going on would
    increase the lag error, and θ cannot get out by itself. Linearising the lane where the drone is draws it out.
    """
    for k in range(count):
        others[k] = progress_near(knots, lane, taus[k], stages[k].progress)
    for k in range(count):
        position = position_of(states[k])
        from_own = norm(subtract(position, point_at(knots, lane, stages[k].progress)[0]))
        if norm(subtract(position, point_at(knots, lane, others[k])[0])) + PREFER_OWN < from_own:
            stages[k].progress = others[k]


@subroutine
def free_progress(states: Array, own: OwnObservation, timing: Timing) -> None:
    """A team that is slow in a cusp can come to rest with one θ trapped in it. That θ then moves up to the drone."""
    trapped = own.time > 0 and states[0, PROGRESS_SPEED] < STALLED and own.progress > states[0, PROGRESS] + LEFT_BEHIND
    timing.stalled = timing.stalled + timing.elapsed if trapped else 0.0
    if timing.stalled > PATIENCE:
        for stage in range(len(states)):
            states[stage, PROGRESS] = max(states[stage, PROGRESS], own.progress)


@subroutine
def turns_back(knots: Array, path: CurveRecord, start: float, stretch: float) -> bool:
    """Whether a stretch of the centre path doubles back, so that the whole team must all but stop in it."""
    first, last = max(start, 0.0), min(start + stretch, path.length)
    return norm(subtract(point_at(knots, path, last)[0], point_at(knots, path, first)[0])) < (last - first) / 2


# How far along the path the team is, as a whole.
#
# The paper has each drone read τ off its own progress. On the inside of a tight turn a lane all but stands still, or
# runs backwards, and says little about τ. The team's positions together always say it well.

PROBE = 0.2  # metres of path over which a derivative is taken
LONGEST_STEP = 3.0  # metres


@subroutine
def _reported_tau(courses: CourseTables, world: int, members: Records[Member], count: int) -> float:
    """The mean of the members' own τ, each weighted by how well its lane shows it."""
    total = weights = 0.0
    for index in range(count):
        member = members[index]
        lane: CurveRecord = courses.lanes[world, member.id]
        span = tau_at(courses.knots, lane, member.progress + 1.0) - tau_at(courses.knots, lane, member.progress - 1.0)
        weight = member.trust / (span * span + 1.0)
        total, weights = total + weight * tau_at(courses.knots, lane, member.progress), weights + weight
    return total / weights


@subroutine
def _refine_tau(
    courses: CourseTables, world: int, tau: float, members: Records[Member], count: int, positions: Array
) -> float:
    """One Gauss-Newton step towards the τ at which the members' places are nearest to their positions."""
    path = courses.centres[world]
    tau = min(tau, path.length - PROBE)
    here, there = point_at(courses.knots, path, tau)[0], point_at(courses.knots, path, tau + PROBE)[0]
    heading, next_heading = tau_at(courses.knots, path, tau), tau_at(courses.knots, path, tau + PROBE)
    frame, next_frame = keyframes_at(courses, world, tau), keyframes_at(courses, world, tau + PROBE)
    (cosine, sine), (next_cosine, next_sine) = cos_sin(heading), cos_sin(next_heading)
    gradient, curvature = 0.0, 1e-3
    for index in range(count):
        member = members[index]
        place = add(here, rotate_z(offset_at(courses, frame, member.id), cosine, sine))
        next_place = add(there, rotate_z(offset_at(courses, next_frame, member.id), next_cosine, next_sine))
        slope = scale(subtract(next_place, place), 1 / PROBE)
        gradient += member.trust * dot(slope, subtract(vector(positions[index]), place))
        curvature += member.trust * dot(slope, slope)
    return clip(tau + clip(gradient / curvature, -LONGEST_STEP, LONGEST_STEP), 0.0, path.length)


@subroutine
def team_taus(
    taus: Array, courses: CourseTables, world: int, members: Records[Member], count: int, positions: Array
) -> None:
    """The team's τ at each stage of `positions`. Each starts from the one before, and the first is refined twice."""
    tau, advance = _reported_tau(courses, world, members, count), 0.0
    for visit in range(len(positions) + 1):
        stage = max(visit - 1, 0)
        taus[stage] = _refine_tau(courses, world, tau + advance, members, count, positions[stage])
        tau, advance = taus[stage], taus[stage] - tau if stage else 0.0
