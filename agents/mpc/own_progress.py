"""A drone's own progress θ: where it starts, where its lane is linearised, and how it gets out of a cusp."""

from ffmpcc_env.internal import (
    Array,
    CurveRecord,
    Own,
    Records,
    clip,
    dot,
    norm,
    point_at,
    position_of,
    subroutine,
    subtract,
    velocity_of,
)

from .estimator import Timing
from .layout import PROGRESS, PROGRESS_SPEED, ContouringStage
from .lookups import progress_near
from .take_over import has_left_start

PREFER_OWN = 0.03  # metres
STALLED, LEFT_BEHIND, PATIENCE = 0.3, 0.3, 1.0  # m/s, m and s


@subroutine
def start_progress(
    states: Array, knots: Array, lane: CurveRecord, own: Own, max_speed: float, step: float, latency: float
) -> None:
    """Complete a guess that has no history: on from the observed progress, at the speed along the lane."""
    progress = own.progress if own.time != 0 or has_left_start(own.progress, own.state) else 0.0
    speed = clip(dot(velocity_of(states[0]), point_at(knots, lane, progress)[1]), 0.0, max_speed)
    for stage in range(len(states)):
        states[stage, PROGRESS], states[stage, PROGRESS_SPEED] = progress + speed * (latency + stage * step), speed


@subroutine
def linearise_nearer(
    stages: Records[ContouringStage],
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
def free_progress(states: Array, own: Own, timing: Timing) -> None:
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
