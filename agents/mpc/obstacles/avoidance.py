"""Changing the parameters of FF-MPCC's problem so that a drone avoids the obstacles that it sees.

At each step, a drone updates its list of obstacles and plans a detour. Then its lane is shifted by the detour, each
stage gets planes that keep it from the nearest obstacles, and its speed and thrust are limited.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, dot, lerp, norm, put, scale, subtract, unit, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY
from ffmpcc_env.course.tables import CourseTables, CurveRecord, point_at
from ffmpcc_env.obstacles.solids import OBSTACLE, OBSTACLE_SLOTS, Kind, Obstacle, signed_distance
from ffmpcc_env.vehicle.dynamics import position_of

from ..additions.problem import NEIGHBOUR_PLANES, FullConstants, FullStage
from ..controller import ProblemBatch
from ..estimation.estimator import EstimatorState
from ..model import PROGRESS_SPEED
from .detour import Search, closest_on_segment, find_detour, make_search
from .offsets import (
    ACCELERATION,
    OFFSET,
    SOFTNESS,
    TICK,
    TICKS,
    VELOCITY,
    Responses,
    carry_on,
    sample_at,
    stacked_responses,
)

SIGHTING_WEIGHT = 0.2  # of each new sighting, in the moving average of an obstacle's position

# Planning the detour.
MIN_SEARCH_SPEED = 4.0  # m/s: the lane beyond the horizon is searched as if it were flown at least this fast
MAX_START_ERROR = 0.4  # m: a detour starts no further than this from the drone, across the lane

# Shifting the lane.
STEERING_SPEED = 5.0  # m/s: at a lower speed, the offset's velocity turns the tangent no further than at this one
SLOW_SPEED = 3.0  # m/s: below this speed, the formation target may still pull a drone sideways
TARGET_DEAD_ZONE = 0.5  # m beside the lane, within which it does not

# The planes.
PLANE_SHARE = 0.6  # of the detour's margin: the distance at which the planes stand
PLANE_RANGE = 1.0  # m beyond that distance, within which an obstacle gets a plane
PLANE_SPAN = 0.75  # stages on either side of a stage, within which its planes face the nearest point of the path
PLANE_SCALE = 4.0  # on the normal and the offset, so that an obstacle's penalty is 16 times a neighbour's

# The limit on speed.
BRAKING_SHARE = 0.5  # of the level acceleration at full thrust: what a drone counts on for stopping or swerving
REACTION_TIME = 0.3  # s before braking starts, beside the latency
MIN_BLIND_SPEED = 0.5  # m/s, which is allowed however short the sensing range is
MIN_SWERVE_SPEED = 3.0  # m/s, which is allowed however sharp the detour is
UNHURRIED = 0.7  # times a detour's width and its bandwidth squared: the acceleration that it needs at any speed
AT_THE_LIMIT = 0.3  # m/s: a drone that plans to be this near to its safe speed counts as held back by it

# The thrust reserve.
RESERVE = 0.35  # of the thrust beyond hovering, which a plan leaves for swerves that it does not know of yet
RESERVE_FROM = 0.4  # s ahead, from which the full reserve is kept
CROWD = 20  # obstacles in sight, from which the full reserve is kept


class Sensing(Record):
    """What a world's briefing says about sensing and avoiding obstacles."""

    radius: float = field("m")  # of a drone
    sensing_range: float = field("m")


SENSING = dtype_of(Sensing)


class DetourSettings(NamedTuple):
    """How each drone of a batch plans its detour."""

    margins: Array  # m to keep from obstacles, beyond the drone's radius
    levels: Indices  # which of the bandwidths its offset has


class Memory(NamedTuple):
    """What each drone remembers from one step to the next."""

    obstacles: Records[Obstacle]  # (rows, slots), with averaged positions. The first empty slot ends a row's list.
    detours: Array  # (rows, 3, samples, 3): the offsets from the lane, their velocities and their accelerations
    times: Array  # (rows,): the time of each detour's first sample, on the drone's clock (s)


class Avoider(NamedTuple):
    """One drone at one control step, with the parameters of its problem."""

    position: Vector  # as it was observed
    latency: float  # s
    max_speed: float  # m/s
    thrust_limit: float  # N
    stage_time: float  # s
    guess: Array  # (stages + 1, 19): the states at which the problem is linearised
    stages: Records[FullStage]
    constants: FullConstants


class Detour(NamedTuple):
    """One drone's detour at this step, with what it was planned for."""

    offsets: Array  # (3, samples, 3), as in `Memory.detours`
    obstacles: Records[Obstacle]  # the nearest first
    radius: float  # of the drone (m)
    margin: float  # m
    bandwidth: float  # rad/s


class ObstacleAvoidance:
    """Keeps each drone's obstacles and detour, and changes the parameters of a batch of problems accordingly."""

    def __init__(self, briefings: Sequence[Briefing], bandwidths: tuple[float, ...]) -> None:
        """`bandwidths` (rad/s) are those from which `DetourSettings.levels` chooses."""
        self._sensing = np.array([(each.drone_radius, each.sensing_range) for each in briefings], SENSING)
        self._bandwidths = bandwidths
        self._memory: Memory | None = None  # Most flights never need it.

    def change_briefing(self, world: int, briefing: Briefing) -> None:
        """Take the new briefing of one world."""
        self._sensing[world] = briefing.drone_radius, briefing.sensing_range

    def allocate(self, rows: int) -> None:
        """Make the memory if there is none yet. Call this before several threads call `adjust_parameters`."""
        if self._memory is None:
            obstacles, detours = np.zeros((rows, OBSTACLE_SLOTS), OBSTACLE), np.zeros((rows, 3, TICKS + 1, 3))
            self._memory = Memory(obstacles, detours, np.zeros(rows))

    def adjust_parameters(self, batch: ProblemBatch, sightings: Records[Obstacle], settings: DetourSettings) -> None:
        """Change `batch.stages`, which were filled in for a clear course. `sightings` has what each drone sees."""
        assert self._memory is not None
        responses = stacked_responses(self._bandwidths)
        _adjust_batch(tuple(batch), sightings, self._sensing, settings, responses, self._memory, make_search())


@kernel
def _adjust_batch(
    problems: Any,
    sightings: Records[Obstacle],
    sensing: Records[Sensing],
    settings: DetourSettings,
    responses: tuple[Array, Array, Array],
    memory: Memory,
    search: Search,
) -> None:
    """For each drone in turn, update its obstacles, plan its detour and change its stages."""
    batch, (free, forced, bandwidths) = ProblemBatch(*problems), responses
    estimates, courses = EstimatorState(*batch.estimates), CourseTables(*batch.courses)
    workspace, start = np.empty(OBSTACLE_SLOTS, OBSTACLE), np.empty((3, 3))
    for index in range(len(batch.rows)):
        row, own = batch.rows[index], batch.own[index]
        world, drone = divmod(row, courses.lanes.shape[1])
        ego = Avoider(
            position_of(own.state),
            estimates.timings[row].latency,
            estimates.bodies[row].max_speed,
            estimates.drones[row].thrust_limit,
            batch.options[0].stage_time,
            batch.guesses[index],
            batch.stages[index],
            batch.constants[index],
        )
        offsets, known = memory.detours[row], memory.obstacles[row]
        if own.time == 0 or not math.isfinite(offsets[OFFSET, 0, 0]):
            offsets[:], known[0].kind = 0.0, Kind.EMPTY.value
        obstacles = known[: _update_obstacles(known, sightings[index], workspace)]

        # The new detour starts where the last one is by now.
        now, last_time = own.time + ego.latency, memory.times[row]
        carry_on(offsets, search.last, start, now - last_time if now > last_time else 0.0)
        memory.times[row] = now
        if len(obstacles):
            _start_near_drone(start, position_of(ego.guess[0]), ego.stages[0])
        _sample_lane(search.lane, ego, courses.knots, courses.lanes[world, drone])
        if not math.isfinite(start.sum() + search.lane.sum()):
            continue
        radius, margin, level = sensing[world].radius, settings.margins[index], settings.levels[index]
        find_detour(offsets, search, obstacles, start, radius + margin, Responses(free[level], forced[level], SOFTNESS))

        detour = Detour(offsets, obstacles, radius, margin, bandwidths[level])
        _follow_detour(ego, detour, sensing[world].sensing_range)
        _set_planes(ego.stages, ego.stage_time, detour, search, workspace)


@subroutine
def _update_obstacles(known: Records[Obstacle], sightings: Records[Obstacle], previous: Records[Obstacle]) -> int:
    """Replace the `known` obstacles by those that are seen now, and return their number. `previous` is a workspace.

    The position of an obstacle that was known before is a moving average, which takes out the sensor's noise. Sightings
    that are not finite are left out.
    """
    previous_count = count = 0
    while previous_count < len(known) and known[previous_count].kind != Kind.EMPTY:
        previous[previous_count] = known[previous_count]
        previous_count += 1
    for slot in range(min(len(sightings), len(known))):
        sighting = sightings[slot]
        if sighting.kind == Kind.EMPTY or not abs(sighting.position.sum() + sighting.size.sum() + sighting.yaw) < 1e12:
            continue
        known[count] = sighting
        # Both lists are sorted by distance, so search outwards from the same slot.
        for tried in range(2 * max(previous_count, slot + 1)):
            old_slot = slot + (tried // 2 if tried % 2 == 0 else -1 - tried // 2)
            if 0 <= old_slot < previous_count and previous[old_slot].id == sighting.id:
                mean = lerp(vector(previous[old_slot].position), vector(sighting.position), SIGHTING_WEIGHT)
                put(known[count].position, 0, mean)
                break
        count += 1
    if count < len(known):
        known[count].kind = Kind.EMPTY.value
    return count


@subroutine
def _start_near_drone(start: Array, position: Vector, stage: FullStage) -> None:
    """Move the start of a detour across the lane, until it is within `MAX_START_ERROR` of the drone's `position`.

    `start` is the detour's (3, 3) offset, velocity and acceleration at its first sample.
    """
    error, tangent = subtract(position, add(vector(stage.point), vector(start[OFFSET]))), vector(stage.tangent)
    error = add_scaled(error, tangent, -dot(error, tangent))
    if norm(error) > MAX_START_ERROR:
        put(start[OFFSET], 0, add_scaled(vector(start[OFFSET]), error, 1 - MAX_START_ERROR / norm(error)))


@subroutine
def _sample_lane(points: Array, ego: Avoider, knots: Array, lane: CurveRecord) -> None:
    """Write where on its lane the drone expects to be at each sample of a detour, within its horizon and beyond."""
    stages, last, step = ego.stages, len(ego.stages) - 1, ego.stage_time
    speed = max(ego.guess[last, PROGRESS_SPEED], MIN_SEARCH_SPEED)
    for tick in range(TICKS + 1):
        at = tick * TICK / step  # in stages
        if at <= last:
            k = min(int(at), last - 1)
            put(points[tick], 0, lerp(vector(stages[k].point), vector(stages[k + 1].point), at - k))
        else:
            progress = stages[last].progress + (at - last) * step * speed
            put(points[tick], 0, point_at(knots, lane, min(progress, lane.length))[0])


@subroutine
def _follow_detour(ego: Avoider, detour: Detour, sensing_range: float) -> None:
    """Shift the lane of each stage by the detour, and lower its limits on speed and thrust."""
    offsets, count, step = detour.offsets, len(detour.obstacles), ego.stage_time
    stages, visible = ego.stages, sensing_range
    if count == OBSTACLE_SLOTS:  # The list is full, so there may be more obstacles just beyond its last.
        visible = min(visible, signed_distance(detour.obstacles[count - 1], ego.position)[0])
    width = _greatest_norm(offsets[OFFSET])
    safe_speed = _safe_speed(ego, detour, visible - detour.radius - detour.margin, width)
    for k in range(len(stages)):
        stage, at, planned_speed = stages[k], k * step / TICK, ego.guess[k, PROGRESS_SPEED]
        # As in `controller.feasible_speed`, the limit falls no faster than v_θ can follow.
        limit = max(safe_speed, ego.guess[0, PROGRESS_SPEED] - ego.constants.max_progress_acceleration / 2 * k * step)
        stage.max_progress_speed = min(stage.max_progress_speed, limit)
        _keep_thrust_reserve(stage, k * step, ego.constants.mass, count)
        if count or width > 1e-3:
            held_back = safe_speed < ego.max_speed and limit < planned_speed + AT_THE_LIMIT
            _shift_lane(
                stage, sample_at(offsets[OFFSET], at), sample_at(offsets[VELOCITY], at), planned_speed, held_back
            )


@subroutine
def _safe_speed(ego: Avoider, detour: Detour, visible: float, width: float) -> float:
    """Return the speed (m/s) at which the drone can stop within `visible` metres, and can follow its detour.

    A detour of some `width` (m) needs a certain acceleration however slowly it is flown. Only more than that is a
    reason to slow down.
    """
    thrust = ego.thrust_limit / ego.constants.mass  # m/s²
    braking = BRAKING_SHARE * math.sqrt(max(thrust**2 - GRAVITY**2, 1.0))
    lost = braking * (REACTION_TIME + ego.latency)
    safe = max(math.sqrt(lost**2 + 2 * braking * max(visible, 0.0)) - lost, MIN_BLIND_SPEED)
    needed = _greatest_norm(detour.offsets[ACCELERATION])
    harmless = max(braking, UNHURRIED * detour.bandwidth**2 * width)
    if needed > harmless:
        return float(min(safe, max(ego.guess[0, PROGRESS_SPEED] * math.sqrt(harmless / needed), MIN_SWERVE_SPEED)))
    return safe


@subroutine
def _keep_thrust_reserve(stage: FullStage, ahead: float, mass: float, obstacles: int) -> None:
    """Lower the thrust limit of the stage that is `ahead` seconds away, so that the team brakes earlier for a bend.

    The reserve grows with `obstacles`, the number of obstacles in sight.
    """
    share = RESERVE * min(1.0, obstacles / CROWD) * min(1.0, ahead / RESERVE_FROM)
    stage.max_collective_thrust -= share * max(stage.max_collective_thrust - mass * GRAVITY, 0.0)


@subroutine
def _shift_lane(stage: FullStage, offset: Vector, offset_velocity: Vector, speed: float, held_back: bool) -> None:
    """Shift one stage's point and tangent by the detour. `speed` is the planned v_θ at that stage.

    The formation target then acts only along the lane, so that one drone's swerve pulls no other aside. It does not
    pull forwards on a drone that is `held_back` by its safe speed: the team sees that drone's plan, and slows with it.
    But a slow drone that is far from its target may be caught in a cusp of its lane, so there the target keeps its
    sideways pull.
    """
    point, tangent = vector(stage.point), vector(stage.tangent)
    pull = subtract(vector(stage.target), point)
    ahead = dot(pull, tangent)
    sideways = add_scaled(pull, tangent, -ahead)
    may_be_caught = speed < SLOW_SPEED and norm(sideways) > TARGET_DEAD_ZONE
    sideways_share = 1 - TARGET_DEAD_ZONE / norm(sideways) if may_be_caught else 0.0
    ahead = min(ahead, 0.0) if held_back else ahead
    point = add(point, offset)
    tangent = unit(add_scaled(tangent, offset_velocity, 1 / max(speed, STEERING_SPEED)), tangent)
    put(stage.point, 0, point)
    put(stage.tangent, 0, tangent)
    put(stage.target, 0, add_scaled(add_scaled(point, tangent, ahead), sideways, sideways_share))


@subroutine
def _set_planes(
    stages: Records[FullStage], step: float, detour: Detour, search: Search, workspace: Records[Obstacle]
) -> None:
    """Set the planes that separate the drone from the nearest obstacles, at each stage that the detour reaches.

    `step` is the time between stages (s), and `workspace` has a slot for every obstacle.
    """
    distance = detour.radius + PLANE_SHARE * detour.margin
    reach, count = _greatest_norm(detour.offsets[OFFSET]) + distance + PLANE_RANGE, 0
    for slot in range(len(detour.obstacles)):
        if search.distances[slot] < reach:
            workspace[count] = detour.obstacles[slot]
            count += 1
    for k in range(len(stages)):
        at = k * step / TICK
        if at <= TICKS:
            _set_stage_planes(stages[k], search.path, at, step / TICK, workspace[:count], distance)


@subroutine
def _set_stage_planes(
    stage: FullStage, path: Array, at: float, step: float, obstacles: Records[Obstacle], clearance: float
) -> None:
    """Set planes at `clearance` metres from the two obstacles that are nearest to the `path` around one stage.

    `at` is the stage's time and `step` the time between stages, both in ticks. At 20 m/s a trunk fits between two
    stages. So a plane faces the point where the path is nearest to the obstacle, and holds for the stages on both
    sides.
    """
    start, end = sample_at(path, max(at - PLANE_SPAN * step, 0.0)), sample_at(path, at + PLANE_SPAN * step)
    here = sample_at(path, at)
    reach = max(norm(subtract(start, here)), norm(subtract(end, here)))
    nearest = second_nearest = clearance + PLANE_RANGE
    for slot in range(len(obstacles)):
        if not signed_distance(obstacles[slot], here)[0] < second_nearest + reach:
            continue
        point = lerp(start, end, closest_on_segment(obstacles[slot], start, end))
        distance, normal = signed_distance(obstacles[slot], point)
        if distance < second_nearest:
            plane, second_nearest = NEIGHBOUR_PLANES + 1, distance
            if distance < nearest:
                put(stage.plane_normals, 3 * plane, vector(stage.plane_normals, 3 * NEIGHBOUR_PLANES))
                stage.plane_offsets[plane] = stage.plane_offsets[NEIGHBOUR_PLANES]
                plane, nearest, second_nearest = NEIGHBOUR_PLANES, distance, nearest
            put(stage.plane_normals, 3 * plane, scale(normal, PLANE_SCALE))
            stage.plane_offsets[plane] = PLANE_SCALE * (dot(normal, point) - distance + clearance)


@subroutine
def _greatest_norm(vectors: Array) -> float:
    """Return the greatest length among (count, 3) vectors."""
    longest = 0.0
    for index in range(len(vectors)):
        longest = max(longest, dot(vector(vectors[index]), vector(vectors[index])))
    return math.sqrt(longest)
