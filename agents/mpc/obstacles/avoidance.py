"""Averaging the noise out of what a drone sees."""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, dot, lerp, norm, put, scale, subtract, unit, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.course.tables import CourseTables, CurveRecord, point_at
from ffmpcc_env.obstacles.solids import OBSTACLE, OBSTACLE_SLOTS, Kind, Obstacle, signed_distance
from ffmpcc_env.vehicle.dynamics import position_of

from ..additions.problem import AVOIDED, FullConstants, FullStage
from ..estimation.estimator import EstimatorState
from ..model import PROGRESS_SPEED
from .detour import Search, closest_on_segment, find_detour
from .offsets import SOFTNESS, TICK, TICKS, Responses, carry_on, sample_at

NEWEST_SHARE = 0.2  # of each sighting in an obstacle's position


@subroutine
def take_sightings(known: Records[Obstacle], seen: Records[Obstacle], before: Records[Obstacle]) -> int:
    """Bring the `known` obstacles up to those that are seen, and return their number. `before` is room to work in."""
    held = count = 0
    while held < len(known) and known[held].kind != Kind.EMPTY:
        before[held] = known[held]
        held += 1
    for slot in range(min(len(seen), len(known))):
        sighting = seen[slot]
        if sighting.kind == Kind.EMPTY or not abs(sighting.position.sum() + sighting.size.sum() + sighting.yaw) < 1e12:
            continue
        known[count] = sighting
        for tried in range(2 * max(held, slot + 1)):  # both lists are by distance, so it is near its last place
            place = slot + (tried // 2 if tried % 2 == 0 else -1 - tried // 2)
            if 0 <= place < held and before[place].id == sighting.id:
                put(
                    known[count].position,
                    0,
                    lerp(vector(before[place].position), vector(sighting.position), NEWEST_SHARE),
                )
                break
        count += 1
    if count < len(known):
        known[count].kind = Kind.EMPTY.value
    return count


# How fast a drone may fly among obstacles, and how much thrust it keeps in hand.

BRAKING_SHARE = 0.5  # of the spare level acceleration: what a drone counts on to stop, or to swerve
REACTION = 0.3  # seconds before braking starts, beside the latency
CRAWL, SWERVING = 0.5, 3.0  # m/s, which are allowed however little is seen, and however sharp the detour
UNHURRIED = 0.7  # of a detour's width times its bandwidth squared: the acceleration that it takes at any speed
RESERVE = 0.35  # of the thrust beyond hovering, which a plan leaves for swerves that it does not yet know of
RESERVE_FROM = 0.4  # seconds ahead, by which it is kept in full
CROWD = 20  # obstacles in sight, from which it is kept in full


@subroutine
def safe_speed(
    thrust: float, sight: float, latency: float, speed: float, swerve: float, width: float, bandwidth: float
) -> float:
    """The speed at which a drone can stop within `sight` metres, and follow its detour.

    `thrust` is the most that it has, and `swerve` the most that the detour takes at its present `speed`, in m/s². A
    detour of some `width` (m) takes a certain acceleration however slowly it is flown, and only more calls for braking.
    """
    braking = BRAKING_SHARE * math.sqrt(max(thrust**2 - GRAVITY**2, 1.0))
    lost = braking * (REACTION + latency)
    safe = max(math.sqrt(lost**2 + 2 * braking * max(sight, 0.0)) - lost, CRAWL)
    calm = max(braking, UNHURRIED * bandwidth**2 * width)
    return min(safe, max(speed * math.sqrt(calm / swerve), SWERVING)) if swerve > calm else safe


@subroutine
def keep_reserve(stage: FullStage, ahead: float, mass: float, obstacles: int) -> None:
    """Lower the thrust limit of a stage that is `ahead` seconds off, so that the team brakes earlier for a bend."""
    share = RESERVE * min(1.0, obstacles / CROWD) * min(1.0, ahead / RESERVE_FROM)
    stage.max_collective_thrust -= share * max(stage.max_collective_thrust - mass * GRAVITY, 0.0)


# Planes that keep a stage of the plan from the obstacles nearest to its detour.

NOTICE = 1.0  # metres beyond the distance to keep, within which an obstacle gets a plane
SPAN = 0.75  # stages, on either side of one
FACTOR = 4.0  # on an intrusion, against one towards a neighbour: so a neighbour's push is the weaker


@subroutine
def set_obstacle_planes(
    stage: FullStage, path: Array, at: float, step: float, obstacles: Records[Obstacle], keep: float
) -> None:
    """At `keep` metres from the two obstacles that are nearest to the path around a stage. Times are in ticks.

    At 20 m/s a trunk fits between two stages. So a plane faces the path where that is nearest, and holds for the stages
    on both sides.
    """
    start, end = sample_at(path, max(at - SPAN * step, 0.0)), sample_at(path, at + SPAN * step)
    here = sample_at(path, at)
    reach = max(norm(subtract(start, here)), norm(subtract(end, here)))
    first = second = keep + NOTICE
    for slot in range(len(obstacles)):
        if not signed_distance(obstacles[slot], here)[0] < second + reach:
            continue
        point = lerp(start, end, closest_on_segment(obstacles[slot], start, end))
        distance, normal = signed_distance(obstacles[slot], point)
        if distance < second:
            plane, second = AVOIDED + 1, distance
            if distance < first:
                put(stage.clear_normals, 3 * plane, vector(stage.clear_normals, 3 * AVOIDED))
                stage.clear_offsets[plane] = stage.clear_offsets[AVOIDED]
                plane, first, second = AVOIDED, distance, first
            put(stage.clear_normals, 3 * plane, scale(normal, FACTOR))
            stage.clear_offsets[plane] = FACTOR * (dot(normal, point) - distance + keep)


# What a detour means for each stage of FF-MPCC's problem: a shifted lane, planes to keep behind, and a top speed.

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
    points: Array, stages: Records[FullStage], step: float, speed: float, courses: CourseTables, lane: CurveRecord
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
            put(points[tick], 0, point_at(courses.knots, lane, min(progress, lane.length))[0])


@subroutine
def _start_nearby(start: Array, position: Vector, stage: FullStage) -> None:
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
def _shift_lane(stage: FullStage, offset: Vector, drift: Vector, speed: float, held: bool) -> None:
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
    own: Records[OwnObservation],
    seen: Records[Obstacle],
    courses: CourseTables,
    lookouts: Records[Lookout],
    beliefs: EstimatorState,
    states: Array,
    stages: Records[FullStage],
    constants: Records[FullConstants],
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
        world, drone = divmod(row, courses.lanes.shape[1])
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
        _sample_lane(search.lane, posed, step, onward, courses, courses.lanes[world, drone])
        if not math.isfinite(start.sum() + search.lane.sum()):
            continue
        tables, bandwidth = Responses(free[levels[index]], pushed[levels[index]], SOFTNESS), bandwidths[levels[index]]
        find_detour(offsets, search, obstacles, start, radius + margin, tables)

        body, speed, sight = beliefs.bodies[row], guess[0, PROGRESS_SPEED], lookouts[world].sensing_range
        if len(obstacles) == len(known):  # there may be more, just beyond the last
            sight = min(sight, signed_distance(obstacles[-1], position_of(own[index].state))[0])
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
