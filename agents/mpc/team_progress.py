"""How far along the path the team is, as a whole.

The paper has each drone read τ off its own progress. On the inside of a tight turn a lane all but stands still, or
runs backwards, and says little about τ. The team's positions together always say it well.
"""

from ffmpcc_env.internal import (
    Array,
    Atlas,
    CurveRecord,
    Records,
    add,
    clip,
    dot,
    frame_at,
    label_at,
    offset_at,
    point_at,
    scale,
    subroutine,
    subtract,
    turn,
    vector,
)

from .layout import Member
from .lookups import cos_sin

PROBE = 0.2  # metres of path over which a derivative is taken
LONGEST_STEP = 3.0  # metres


@subroutine
def _reported_tau(atlas: Atlas, world: int, members: Records[Member], count: int) -> float:
    """The mean of the members' own τ, each weighted by how well its lane shows it."""
    total = weights = 0.0
    for index in range(count):
        member = members[index]
        lane: CurveRecord = atlas.lanes[world, member.id]
        span = label_at(atlas.knots, lane, member.progress + 1.0) - label_at(atlas.knots, lane, member.progress - 1.0)
        weight = member.trust / (span * span + 1.0)
        total, weights = total + weight * label_at(atlas.knots, lane, member.progress), weights + weight
    return total / weights


@subroutine
def _refine_tau(atlas: Atlas, world: int, tau: float, members: Records[Member], count: int, positions: Array) -> float:
    """One Gauss-Newton step towards the τ at which the members' places are nearest to their positions."""
    path = atlas.centres[world]
    tau = min(tau, path.length - PROBE)
    here, there = point_at(atlas.knots, path, tau)[0], point_at(atlas.knots, path, tau + PROBE)[0]
    heading, next_heading = label_at(atlas.knots, path, tau), label_at(atlas.knots, path, tau + PROBE)
    frame, next_frame = frame_at(atlas, world, tau), frame_at(atlas, world, tau + PROBE)
    (cosine, sine), (next_cosine, next_sine) = cos_sin(heading), cos_sin(next_heading)
    gradient, curvature = 0.0, 1e-3
    for index in range(count):
        member = members[index]
        place = add(here, turn(offset_at(atlas, frame, member.id), cosine, sine))
        next_place = add(there, turn(offset_at(atlas, next_frame, member.id), next_cosine, next_sine))
        slope = scale(subtract(next_place, place), 1 / PROBE)
        gradient += member.trust * dot(slope, subtract(vector(positions[index]), place))
        curvature += member.trust * dot(slope, slope)
    return clip(tau + clip(gradient / curvature, -LONGEST_STEP, LONGEST_STEP), 0.0, path.length)


@subroutine
def team_taus(taus: Array, atlas: Atlas, world: int, members: Records[Member], count: int, positions: Array) -> None:
    """The team's τ at each stage of `positions`. Each starts from the one before, and the first is refined twice."""
    tau, advance = _reported_tau(atlas, world, members, count), 0.0
    for visit in range(len(positions) + 1):
        stage = max(visit - 1, 0)
        taus[stage] = _refine_tau(atlas, world, tau + advance, members, count, positions[stage])
        tau, advance = taus[stage], taus[stage] - tau if stage else 0.0
