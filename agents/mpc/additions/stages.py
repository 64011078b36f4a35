"""From a guess and the neighbours' messages to the parameters of each stage of FF-MPCC's problem."""

import math
from typing import Any

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.compiler.simd import vectorize
from ffmpcc_env.core.geometry import add_scaled, clip, dot, norm, put, subtract
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.course.tables import CourseTables, CurveRecord, point_at, tau_at
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.world.radio.messages import planned_motion

from ...policy.observations import row_indices
from ..estimation.estimator import EstimatorState
from ..formation import formation_target
from ..model import MEMBER, PLAN_TIME, PROGRESS, PROGRESS_SPEED, Member
from ..runtime.warm_start import set_model
from .body_rate_scaling import body_rate_factor
from .collision_avoidance import find_sides, set_planes
from .problem import FULL_CONSTANTS, FULL_STAGE, FullConstants, FullStage
from .team_pace import Paces, pace_at
from .team_progress import free_progress, linearise_nearer, start_progress, team_taus, turns_back
from .thrust_floor import drag_can_cancel_thrust, raise_thrust_floor


class Options(Record):
    """FF-MPCC's options, as the kernel reads them."""

    heading: int = field("Heading")
    team_progress: int = field("flag")
    team_pace: int = field("flag")
    scale_body_rate: int = field("flag")
    heading_prior: float = field("1")  # times the shape's moment
    delay_compensation: int = field("flag")
    stale_after: float = field("s")
    collision_weight: float = field("1/m²")
    max_progress_acceleration: float = field("m/s²")
    least_thrust: float = field("1")  # of the weight
    formation_fade: float = field("1")
    stage_time: float = field("s")


OPTIONS = dtype_of(Options)
END_ROOM = 0.02  # metres: an interior-point method needs some room inside every limit
LAST_STRETCH, SLOW, AT_REST = 5.0, 3.0, 0.1  # m, m/s and m/s
TURN, TURN_SPEED = 0.25, 0.8  # metres on either side of a place where the path turns back, and m/s there


@subroutine
def _gather(
    members: Records[Member],
    positions: Array,
    states: Array,
    inbox: Records[Message],
    drone: int,
    latency: float,
    options: Options,
) -> int:
    """Where this drone and each neighbour it has heard will be at each stage of `positions`. Returns their number."""
    members[0].id, members[0].trust, count = drone, 1.0, 1
    members[0].progress, step = states[0, PROGRESS], options.stage_time
    for stage in range(len(positions)):
        put(positions[stage, 0], 0, position_of(states[stage]))
    for slot in range(len(inbox)):
        message = inbox[slot]
        staleness = (((message.age / options.stale_after) ** 2) ** 2) ** 2  # `vectorize` has no other power
        trust = 1 / (1 + staleness) if message.heard else 0.0
        if not trust > 1e-3:
            continue
        delay, speed = message.age * options.delay_compensation + latency, norm(velocity_of(message.state))
        total = message.progress + speed
        for stage in range(len(positions)):
            position = planned_motion(message, delay + stage * step)[0]
            put(positions[stage, count], 0, position)
            total += position[0] + position[1] + position[2]
        if math.isfinite(total):
            members[count].id, members[count].trust = message.id, trust
            members[count].progress = message.progress + delay * speed
            count += 1
    return count


@subroutine
def _prepare_row(
    row: int,
    own: OwnObservation,
    inbox: Records[Message],
    courses: CourseTables,
    paces: Paces,
    beliefs: EstimatorState,
    guess: Array,
    clearances: Array,
    options: Options,
    room: tuple[Records[Member], Array, Array, Array],
    stages: Records[FullStage],
    given: FullConstants,
) -> None:
    last, step, knots = len(guess) - 1, options.stage_time, courses.knots
    members, positions, sides, taus, spare = room[0], room[1], room[2], room[3][0], room[3][1]
    shared = len(positions) - 1
    world, drone = row // courses.lanes.shape[1], row % courses.lanes.shape[1]
    path, lane, max_speed = courses.centres[world], courses.lanes[world, drone], beliefs.bodies[row].max_speed
    timing, clearance, braking = beliefs.timings[row], clearances[world], options.max_progress_acceleration / 2
    if not math.isfinite(guess[0, PROGRESS]):
        start_progress(guess, knots, lane, own, max_speed, step, timing.latency)
    guess[0, PROGRESS_SPEED] = speed = clip(guess[0, PROGRESS_SPEED], 0.0, max_speed)

    set_model(given, stages, beliefs, row, options.least_thrust, step)
    if options.least_thrust > 0 and drag_can_cancel_thrust(beliefs.nominals[row], beliefs.scales[row]):
        raise_thrust_floor(stages, given, guess, options.least_thrust, step)
    given.extra_body_rate = body_rate_factor(beliefs.nominals[row]) - 1 if options.scale_body_rate else 0.0
    given.collision_weight = options.collision_weight
    given.max_progress_acceleration = options.max_progress_acceleration
    # The end of the lane, unless progress can no longer stop there.
    guess[0, PROGRESS] = min(guess[0, PROGRESS], lane.length)
    stopping = speed * speed / (2 * options.max_progress_acceleration)
    given.max_progress = max(lane.length, guess[0, PROGRESS] + stopping) + END_ROOM

    count, heard = _gather(members, positions, guess, inbox, drone, timing.latency, options), 0.0
    for member in range(1, count):
        heard += members[member].trust
    crowded = clearance > 0 and find_sides(sides, positions, members, count, clearance)
    together = options.team_progress != 0 and count > 1
    turning = speed < SLOW and turns_back(knots, path, tau_at(knots, lane, guess[0, PROGRESS]) - TURN, LAST_STRETCH)
    if together and not turning:
        free_progress(guess, own, timing)
    # Several short loops over the stages run faster than one long one: the processor overlaps their turns.
    for k in range(last + 1):
        stages[k].progress = clip(guess[k, PROGRESS], 0.0, lane.length)
        taus[k] = tau_at(knots, lane, stages[k].progress)
    if together:
        team_taus(taus, courses, world, members, count, positions)
        linearise_nearer(stages, guess, knots, lane, taus, shared + 1, spare)
    for k in range(last + 1):
        stage, tau = stages[k], taus[k]
        point, tangent = point_at(knots, lane, stage.progress)
        put(stage.point, 0, point)
        put(stage.tangent, 0, tangent)
        put(stage.target, 0, point)
        stage.formation_share = 0.0
        pace = pace_at(paces, world, drone, tau) if options.team_pace else 1.0
        if turning and turns_back(knots, path, tau - TURN, 2 * TURN):
            pace = min(pace, TURN_SPEED / max_speed)  # or θ would go round the turn and leave the drone short of it
        stage.max_progress_speed = max(pace * max_speed, speed - braking * k * step)
        set_planes(stage, positions[min(k, shared)], sides, count if crowded and k <= shared else 1, clearance)
    rule, prior, fade = options.heading, options.heading_prior, options.formation_fade
    for k in range(shared + 1):
        put(stages[k].target, 0, formation_target(courses, world, taus[k], members, count, positions[k], rule, prior))
        stages[k].formation_share = min(heard, 1.0) * max(0.0, 1 - fade * k / shared)
    if speed < SLOW and (turning or lane.length - guess[0, PROGRESS] < LAST_STRETCH):
        # The last stage's speed is rewarded but uses up no lane, so the drone would hold back for a run-up.
        stages[last].max_progress_speed = max(AT_REST, speed - braking * last * step)


@kernel
@vectorize(1)  # the rows take turns in the `room`
def _prepare(
    i: int,
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    tables: Any,
    states: Array,
    gains: Array,
    clearances: Array,
    options: Records[Options],
    room: tuple[Records[Member], Array, Array, Array],
    stages: Records[FullStage],
    constants: Records[FullConstants],
) -> None:
    courses, paces, beliefs = CourseTables(*tables[0]), Paces(*tables[1]), EstimatorState(*tables[2])
    row, guess, given = rows[i], states[i], constants[i]
    _prepare_row(row, own[i], inbox[i], courses, paces, beliefs, guess, clearances, options[0], room, stages[i], given)
    for gain in range(gains.shape[1]):
        given.gains[gain] = gains[i, gain]


def prepare(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    courses: CourseTables,
    paces: Paces,
    beliefs: EstimatorState,
    states: Array,
    gains: Array,
    clearances: Array,
    options: Options,
) -> tuple[Records[FullStage], Records[FullConstants]]:
    """The parameters and the constants of each row's problem."""
    count, points, team = len(rows), states.shape[1], inbox.shape[1] + 1
    record: Any = np.array(options, ndmin=1)
    shared = min(points, int(PLAN_TIME / record["stage_time"][0] + 1e-9) + 1)  # stages that the neighbours' plans reach
    room = np.empty(team, MEMBER), np.empty((shared, team, 3)), np.empty((team, 3)), np.empty((2, points))
    stages, constants = np.empty((count, points), FULL_STAGE), np.empty(count, FULL_CONSTANTS)
    tables = tuple(courses), tuple(paces), tuple(beliefs)  # Numba is slow to find the type of a named tuple
    _prepare(row_indices(count), rows, own, inbox, tables, states, gains, clearances, record, room, stages, constants)
    return stages, constants


@kernel
def _errors(knots: Array, lanes: Records[CurveRecord], states: Array, lag: Array, contour: Array) -> None:
    for row in range(len(states)):
        point, tangent = point_at(knots, lanes[row], states[row, 0, PROGRESS])
        error = subtract(position_of(states[row, 0]), point)
        lag[row] = dot(error, tangent)
        contour[row] = norm(add_scaled(error, tangent, -lag[row]))


def errors(courses: CourseTables, states: Array) -> tuple[Array, Array]:
    """Each row's lag and contour error at the start of its plan."""
    lag, contour = np.empty(len(states)), np.empty(len(states))
    _errors(courses.knots, courses.lanes.ravel(), states, lag, contour)
    return lag, contour
