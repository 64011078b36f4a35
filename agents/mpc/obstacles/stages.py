"""What a detour means for each stage of FF-MPCC's problem: a shifted lane, planes to keep behind, and a top speed."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.internal import (
    OBSTACLE,
    OBSTACLE_SLOTS,
    Array,
    Atlas,
    CurveRecord,
    Indices,
    Kind,
    Obstacle,
    Own,
    Record,
    Records,
    Vector,
    add,
    add_scaled,
    dot,
    dtype_of,
    field,
    kernel,
    lerp,
    norm,
    point_at,
    position_of,
    put,
    subroutine,
    subtract,
    surface,
    unit,
    vector,
)

from ..estimator import Beliefs
from ..layout import PROGRESS_SPEED, ContouringConstants, ContouringStage
from .caution import keep_reserve, safe_speed
from .detour import Search, find_detour
from .offsets import SOFTNESS, TICK, TICKS, Responses, carry_on, sample_at
from .planes import NOTICE, set_obstacle_planes
from .sightings import take_sightings

SLOWEST_LOOK = 4.0  # m/s: the least speed at which the lane is searched beyond the horizon
ASTRAY = 0.4  # metres from its detour, beyond which a drone starts the next from nearer to where it is
PLANE_SHARE = 0.6  # of the detour's margin, at which the planes stand
SLOW, OUT_OF_PLACE = 3.0, 0.5  # m/s, and metres beside the formation's target
AT_THE_LIMIT = 0.3  # m/s below the safe speed
STEERING_SPEED = 5.0  # m/s: below it, an offset's velocity turns the lane no further


class Lookout(Record):
    """What one world's briefing says of obstacles."""

    radius: float = field("m")  # of a drone
    sensing_range: float = field("m")


LOOKOUT = dtype_of(Lookout)


class Detours(NamedTuple):
    """What each row remembers."""

    known: Records[Obstacle]  # (rows, slots)
    offsets: Array  # (rows, 3, samples, 3): from the lane, then their velocities and their accelerations
    times: Array  # on the drone's clock, of the first sample


def make_detours(rows: int) -> Detours:
    return Detours(np.zeros((rows, OBSTACLE_SLOTS), OBSTACLE), np.zeros((rows, 3, TICKS + 1, 3)), np.zeros(rows))


@subroutine
def _sample_lane(
    points: Array, stages: Records[ContouringStage], step: float, speed: float, atlas: Atlas, lane: CurveRecord
) -> None:
    """Where on its lane a drone expects to be at each tick. Beyond the horizon it goes on at `speed`."""
    final = len(stages) - 1
    for tick in range(TICKS + 1):
        at = tick * TICK / step
        if at <= final:
            k = min(int(at), final - 1)
            put(points[tick], 0, lerp(vector(stages[k].point), vector(stages[k + 1].point), at - k))
        else:
            progress = stages[final].progress + (at - final) * step * speed
            put(points[tick], 0, point_at(atlas.knots, lane, min(progress, lane.length))[0])


@subroutine
def _start_nearby(start: Array, position: Vector, stage: ContouringStage) -> None:
    """Move the start of a detour sideways, until it is within `ASTRAY` of the drone."""
    error, tangent = subtract(position, add(vector(stage.point), vector(start[0]))), vector(stage.tangent)
    error = add_scaled(error, tangent, -dot(error, tangent))
    if norm(error) > ASTRAY:
        put(start[0], 0, add_scaled(vector(start[0]), error, 1 - ASTRAY / norm(error)))


@subroutine
def _longest(vectors: Array) -> float:
    longest = 0.0
    for index in range(len(vectors)):
        longest = max(longest, dot(vector(vectors[index]), vector(vectors[index])))
    return math.sqrt(longest)


@subroutine
def _shift_lane(stage: ContouringStage, offset: Vector, drift: Vector, speed: float, held: bool) -> None:
    """The formation's target keeps its say along the lane only, so no neighbour's swerve pulls this drone aside.

    Nor does the team pull on a drone that is `held` to a safe speed. It sees that drone's plan, and slows with it. But
    a slow drone that is far from the target may be caught in a cusp of its lane, and the target must draw it out.
    """
    point, tangent = vector(stage.point), vector(stage.tangent)
    pull = subtract(vector(stage.target), point)
    ahead = dot(pull, tangent)
    aside = add_scaled(pull, tangent, -ahead)
    kept = 1 - OUT_OF_PLACE / norm(aside) if speed < SLOW and norm(aside) > OUT_OF_PLACE else 0.0
    ahead = min(ahead, 0.0) if held else ahead
    point, tangent = add(point, offset), unit(add_scaled(tangent, drift, 1 / max(speed, STEERING_SPEED)), tangent)
    put(stage.point, 0, point)
    put(stage.tangent, 0, tangent)
    put(stage.target, 0, add_scaled(add_scaled(point, tangent, ahead), aside, kept))


@kernel
def avoid(
    rows: Indices,
    own: Records[Own],
    seen: Records[Obstacle],
    atlas: Atlas,
    lookouts: Records[Lookout],
    beliefs: Beliefs,
    states: Array,
    stages: Records[ContouringStage],
    constants: Records[ContouringConstants],
    step: float,
    detours: Detours,
    search: Search,
    responses: tuple[Array, Array, Array],
    margins: Array,
    levels: Indices,
) -> None:
    """Change the stages that were prepared for a clear course. A row's level is its entry of the `responses`."""
    spare, start = np.empty(OBSTACLE_SLOTS, OBSTACLE), np.empty((3, 3))
    free, pushed, bandwidths = responses
    for index in range(len(rows)):
        row, guess, posed, margin = rows[index], states[index], stages[index], margins[index]
        world, drone = divmod(row, atlas.lanes.shape[1])
        offsets, known, latency = detours.offsets[row], detours.known[row], beliefs.timings[row].latency
        now, radius = own[index].time + latency, lookouts[world].radius
        if own[index].time == 0 or not math.isfinite(offsets[0, 0, 0]):
            offsets[:], known[0].kind = 0.0, Kind.EMPTY.value
        obstacles = known[: take_sightings(known, seen[index], spare)]
        carry_on(offsets, search.last, start, now - detours.times[row] if now > detours.times[row] else 0.0)
        detours.times[row] = now
        if len(obstacles):
            _start_nearby(start, position_of(guess[0]), posed[0])
        onward = max(guess[-1, PROGRESS_SPEED], SLOWEST_LOOK)
        _sample_lane(search.lane, posed, step, onward, atlas, atlas.lanes[world, drone])
        if not math.isfinite(start.sum() + search.lane.sum()):
            continue
        tables, bandwidth = Responses(free[levels[index]], pushed[levels[index]], SOFTNESS), bandwidths[levels[index]]
        find_detour(offsets, search, obstacles, start, radius + margin, tables)

        body, speed, sight = beliefs.bodies[row], guess[0, PROGRESS_SPEED], lookouts[world].sensing_range
        if len(obstacles) == len(known):  # there may be more, just beyond the last
            sight = min(sight, surface(obstacles[-1], position_of(own[index].state))[0])
        thrust = beliefs.drones[row].thrust_limit / body.mass
        widest, keep, near = _longest(offsets[0]), radius + PLANE_SHARE * margin, 0
        safe = safe_speed(thrust, sight - radius - margin, latency, speed, _longest(offsets[2]), widest, bandwidth)
        for slot in range(len(obstacles)):
            spare[near] = obstacles[slot]
            near += search.distances[slot] < widest + keep + NOTICE
        for k in range(len(posed)):
            stage, at, planned = posed[k], k * step / TICK, guess[k, PROGRESS_SPEED]
            fastest = max(safe, speed - constants[index].max_progress_acceleration / 2 * k * step)
            stage.max_progress_speed = min(stage.max_progress_speed, fastest)
            keep_reserve(stage, k * step, body.mass, len(obstacles))
            if len(obstacles) or widest > 1e-3:
                held = safe < body.max_speed and fastest < planned + AT_THE_LIMIT
                _shift_lane(stage, sample_at(offsets[0], at), sample_at(offsets[1], at), planned, held)
            if at <= TICKS:
                set_obstacle_planes(stage, search.path, at, step / TICK, spare[:near], keep)
