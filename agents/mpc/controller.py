"""The paper's controller: what each drone computes, at each control step, in order to set up its problem.

Start with `fill_parameters`, which lists the steps. Its input is a guess, which is the drone's last plan shifted to the
present, and the neighbours' messages. Its output is the parameters of the problem in `problem.py`. The base class
`RecedingHorizon` makes the guess before that, and solves the problem after it.

Where the paper leaves a choice, such as at the end of a lane, `docs/method.md` gives our reasons under "Our choices".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, Mask, kernel, optimize, subroutine, vectorize
from ffmpcc_env.core.geometry import add_scaled, clip, dot, norm, put, subtract
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import Message, OwnObservation
from ffmpcc_env.course.tables import CourseTables, CurveRecord, heading_at, point_at, tau_at
from ffmpcc_env.files.settings import NonNegative, Positive
from ffmpcc_env.vehicle.dynamics import position_of, velocity_of
from ffmpcc_env.world.radio.messages import planned_motion

from ..policy.observations import ObservationBatch, has_left_start, row_indices
from .estimation.estimator import EstimatorState
from .formation import EGO, MEMBER, Member, Team, formation_target, read_shape
from .gains import PAPER_GAINS
from .model import PLAN_TIME, PROGRESS, PROGRESS_SPEED
from .problem import CONTOURING_CONSTANTS, CONTOURING_STAGE, ContouringConstants, ContouringStage, contouring_problem
from .runtime.formulation import Builder
from .runtime.options import MpcOptions, options_record
from .runtime.receding import RecedingHorizon
from .runtime.vehicle_constants import set_vehicle

END_MARGIN = 0.02  # m beyond the end of the lane. An interior-point method needs some room inside every limit.
SLOW_SPEED = 3.0  # m/s: below this speed, a drone prepares to stop at the end of its lane or at a reversal
STOPPING_ZONE = 5.0  # m before such a place, within which it does so
REST_SPEED = 0.1  # m/s: the limit on v_θ at the last stage of a plan that must end at rest
REVERSAL_REACH = 0.25  # m of path on either side of a reversal
REVERSAL_SPEED = 0.8  # m/s: the limit on v_θ within that reach


class KernelOptions(Record):
    """The controller's options, in the form in which compiled code reads them."""

    stage_time: float = field("s")
    delay_compensation: int = field("flag")
    max_progress_acceleration: float = field("m/s²")
    heading_prior: float = field("1")


class Ego(NamedTuple):
    """One drone at one control step: what it knows, and the parameters of its problem, which are to be filled in."""

    row: int
    world: int
    drone: int  # its number in its team
    own: OwnObservation
    inbox: Records[Message]  # the latest message from each neighbour
    estimates: EstimatorState  # of all the rows
    latency: float  # s from the observation to the first stage
    max_speed: float  # m/s
    courses: CourseTables  # of all the worlds
    path: CurveRecord  # the centre path, by τ
    lane: CurveRecord  # this drone's reference path, by θ
    options: KernelOptions
    gains: Array
    guess: Array  # (stages + 1, 19): the states at which the problem is linearised
    taus: Array  # (stages + 1,): the path parameter τ at each stage (m)
    stages: Records[ContouringStage]  # (stages + 1,)
    constants: ContouringConstants


@subroutine
def fill_parameters(ego: Ego, team: Team) -> None:
    """Fill in `ego.stages` and `ego.constants`, which are all zeros at first. `team` is empty at first."""
    set_initial_progress(ego)  # (9b)
    set_constants(ego)  # (1), (2), (9a), (9d), (9e), (9g), (9h)
    team = predict_team(ego, team)  # delay compensation
    locate_stages(ego)  # (13)
    linearise_lane(ego)  # (12)
    limit_progress_speed(ego)  # (9f)
    stop_at_ends(ego, is_near_reversal(ego))
    set_formation_targets(ego, team)  # Algorithm 1


@subroutine
def set_initial_progress(ego: Ego) -> None:
    """Keep the progress θ and its speed v_θ within their limits, in the first state of the initial trajectory.

    Both are virtual states, and come from the last plan. With no last plan, `ego.guess` has NaN for them. Then θ starts
    at the observed progress, or at 0 at take-off, and goes on at the drone's speed along the lane.
    """
    guess, own = ego.guess, ego.own
    if not math.isfinite(guess[0, PROGRESS]):
        progress = own.progress if own.time != 0 or has_left_start(own.progress, own.state) else 0.0
        _, tangent = point_at(ego.courses.knots, ego.lane, progress)
        speed = clip(dot(velocity_of(guess[0]), tangent), 0.0, ego.max_speed)
        for k in range(len(guess)):
            guess[k, PROGRESS] = progress + speed * (ego.latency + k * ego.options.stage_time)
            guess[k, PROGRESS_SPEED] = speed
    guess[0, PROGRESS] = min(guess[0, PROGRESS], ego.lane.length)
    guess[0, PROGRESS_SPEED] = clip(guess[0, PROGRESS_SPEED], 0.0, ego.max_speed)


@subroutine
def set_constants(ego: Ego) -> None:
    """Set the vehicle with its limits, the gains, and the limits on θ and on its acceleration."""
    constants, options = ego.constants, ego.options
    set_vehicle(constants, ego.stages, ego.estimates, ego.row, options.stage_time)
    for index in range(len(ego.gains)):
        constants.gains[index] = ego.gains[index]
    constants.max_progress_acceleration = options.max_progress_acceleration
    # θ ends with the lane, unless it can no longer stop there. The problem would then be infeasible.
    progress, speed = ego.guess[0, PROGRESS], ego.guess[0, PROGRESS_SPEED]
    stopping_distance = speed * speed / (2 * options.max_progress_acceleration)
    constants.max_progress = max(ego.lane.length, progress + stopping_distance) + END_MARGIN


@subroutine
def predict_team(ego: Ego, team: Team) -> Team:
    """Return the team, with the predicted positions P_m of the ego drone and of each neighbour that it has heard.

    This is the paper's delay compensation. For stage k, a neighbour's plan is read at the time δ + k Δt, where δ is
    the age of its message at the first stage. A message with numbers that are not finite is left out.
    """
    members, positions, size = team.members, team.positions, 1
    _set_member(members[EGO], ego.drone, 0.0, ego.guess[0, PROGRESS])
    for k in range(len(positions)):
        put(positions[k, EGO], 0, position_of(ego.guess[k]))
    for slot in range(len(ego.inbox)):
        message = ego.inbox[slot]
        if not (message.heard and math.isfinite(message.age)):
            continue
        delay = message.age * ego.options.delay_compensation + ego.latency
        speed = norm(velocity_of(message.state))
        checksum = message.progress + speed
        for k in range(len(positions)):
            position, _ = planned_motion(message, delay + k * ego.options.stage_time)
            put(positions[k, size], 0, position)
            checksum += position[0] + position[1] + position[2]
        if math.isfinite(checksum):
            _set_member(members[size], message.id, message.age, message.progress + delay * speed)
            size += 1
    return Team(size, members, positions, team.shape)


@subroutine
def _set_member(member: Member, drone: int, age: float, progress: float) -> None:
    member.id, member.weight, member.age, member.progress = drone, 1.0, age, progress


@subroutine
def locate_stages(ego: Ego) -> None:
    """Take θ at each stage from the initial trajectory, and find the path parameter τ = F⁻¹(θ) of equation 13."""
    for k in range(len(ego.stages)):
        progress = clip(ego.guess[k, PROGRESS], 0.0, ego.lane.length)
        ego.stages[k].progress, ego.taus[k] = progress, tau_at(ego.courses.knots, ego.lane, progress)


@subroutine
def linearise_lane(ego: Ego) -> None:
    """Set the point and the tangent of the lane at each stage, from the spline of equation 12."""
    for k in range(len(ego.stages)):
        stage = ego.stages[k]
        point, tangent = point_at(ego.courses.knots, ego.lane, stage.progress)
        put(stage.point, 0, point)
        put(stage.tangent, 0, tangent)
        put(stage.target, 0, point)  # for the stages that get no formation target


@subroutine
def limit_progress_speed(ego: Ego) -> None:
    """Limit v_θ to the vehicle's top speed at every stage: constraint 9f."""
    for k in range(len(ego.stages)):
        ego.stages[k].max_progress_speed = ego.max_speed


@subroutine
def set_formation_targets(ego: Ego, team: Team) -> None:
    """Set the target λ at each stage that the neighbours' plans reach, by Algorithm 1."""
    share = formation_share(team)
    for k in range(len(team.positions)):
        read_shape(team, ego.courses, ego.world, ego.taus[k])
        path_heading = heading_at(ego.courses.knots, ego.path, ego.taus[k])
        put(ego.stages[k].target, 0, formation_target(team, k, path_heading, ego.options.heading_prior))
        ego.stages[k].formation_share = share


@subroutine
def formation_share(team: Team) -> float:
    """Return the factor on the formation gain: the neighbours' total weight, up to 1. It is 0 until one is heard."""
    total = 0.0
    for member in range(1, team.size):
        total += team.members[member].weight
    return min(total, 1.0)


# The paper does not say how a drone stops. The next four functions are our choice.


@subroutine
def stop_at_ends(ego: Ego, near_reversal: bool) -> None:
    """Make a slow drone's plan end at rest, if the end of its lane or a reversal of the path is near.

    The speed at the last stage is rewarded but uses up no lane, so the drone would otherwise hold back for a run-up.
    θ also takes the reversal itself slowly, or it would go round and leave the drone short of it.
    """
    stages, last = ego.stages, len(ego.stages) - 1
    if near_reversal:
        for k in range(len(stages)):
            if _reverses(ego, ego.taus[k] - REVERSAL_REACH, 2 * REVERSAL_REACH):
                stages[k].max_progress_speed = min(stages[k].max_progress_speed, feasible_speed(ego, k, REVERSAL_SPEED))
    near_end = ego.lane.length - ego.guess[0, PROGRESS] < STOPPING_ZONE
    if ego.guess[0, PROGRESS_SPEED] < SLOW_SPEED and (near_reversal or near_end):
        stages[last].max_progress_speed = feasible_speed(ego, last, REST_SPEED)


@subroutine
def feasible_speed(ego: Ego, k: int, limit: float) -> float:
    """Return `limit` (m/s), raised if v_θ cannot come down to it by stage k at half of its greatest deceleration."""
    braking = ego.options.max_progress_acceleration / 2
    return float(max(limit, ego.guess[0, PROGRESS_SPEED] - braking * k * ego.options.stage_time))


@subroutine
def is_near_reversal(ego: Ego) -> bool:
    """Return whether the drone is slow and the centre path doubles back just ahead, so that the team must stop."""
    if not ego.guess[0, PROGRESS_SPEED] < SLOW_SPEED:
        return False
    tau = tau_at(ego.courses.knots, ego.lane, ego.guess[0, PROGRESS])
    return _reverses(ego, tau - REVERSAL_REACH, STOPPING_ZONE)


@subroutine
def _reverses(ego: Ego, start: float, length: float) -> bool:
    """Return whether the centre path doubles back within `length` metres from τ = `start`."""
    knots, path = ego.courses.knots, ego.path
    first, last = max(start, 0.0), min(start + length, path.length)
    return norm(subtract(point_at(knots, path, last)[0], point_at(knots, path, first)[0])) < (last - first) / 2


# The rest of this file runs `fill_parameters` for a batch of drones.


class ProblemBatch(NamedTuple):
    """The arrays from which `select_drone` makes an `Ego` and a `Team`.

    Kernels get this and its two tables as plain tuples, because Numba is slow to find the type of a named tuple.
    """

    # These have an entry for each drone of the batch.
    rows: Indices
    own: Records[OwnObservation]
    inbox: Records[Message]
    gains: Array
    guesses: Array
    stages: Records[Any]
    constants: Records[Any]
    # These are shared.
    estimates: tuple[Any, ...]  # an `EstimatorState`
    courses: tuple[Any, ...]  # a `CourseTables`
    options: Records[Any]  # (1,)
    # These are a workspace, which the drones use in turn.
    taus: Array
    members: Records[Member]
    positions: Array
    shape: Array


@subroutine
def select_drone(batch: ProblemBatch, index: int) -> tuple[Ego, Team]:
    """Return the `Ego` of the drone at `index` in a batch, and a `Team` of size 0 for `predict_team` to fill."""
    row, estimates, courses = batch.rows[index], EstimatorState(*batch.estimates), CourseTables(*batch.courses)
    world, drone = row // courses.lanes.shape[1], row % courses.lanes.shape[1]
    ego = Ego(
        row,
        world,
        drone,
        batch.own[index],
        batch.inbox[index],
        estimates,
        estimates.timings[row].latency,
        estimates.bodies[row].max_speed,
        courses,
        courses.centres[world],
        courses.lanes[world, drone],
        batch.options[0],
        batch.gains[index],
        batch.guesses[index],
        batch.taus,
        batch.stages[index],
        batch.constants[index],
    )
    return ego, Team(0, batch.members, batch.positions, batch.shape)


@kernel
@optimize("basic")
@vectorize(1)  # one drone at a time, because they share the workspace
def _fill_batch(index: int, batch: Any) -> None:
    ego, team = select_drone(ProblemBatch(*batch), index)
    fill_parameters(ego, team)


@kernel
@vectorize(1)
def _measure_errors(
    row: int, knots: Array, lanes: Records[CurveRecord], states: Array, lag: Array, contour: Array
) -> None:
    """Write one row's lag error and the size of its contour error (m), at the first stage of its plan."""
    point, tangent = point_at(knots, lanes[row], states[row, 0, PROGRESS])
    error = subtract(position_of(states[row, 0]), point)
    lag[row] = dot(error, tangent)
    contour[row] = norm(add_scaled(error, tangent, -lag[row]))


class ControllerOptions(MpcOptions):
    """The options of the paper's controller. `ContouringOptions` describes them, together with the additions."""

    delay_compensation: bool = True
    max_progress_acceleration: Positive = 36.0  # The paper gives no value. This one was tuned with `PAPER_GAINS`.
    heading_prior: NonNegative = 3.0


class ContouringController(RecedingHorizon):
    """The paper's controller as a policy. Each drone solves its own problem, given its neighbours' plans."""

    default_gains = PAPER_GAINS
    problem: Builder = staticmethod(contouring_problem)
    options: ControllerOptions
    _option_class = ControllerOptions
    # A subclass with more parameters or options replaces these by layouts that start with the same fields.
    _stage_layout, _constants_layout = CONTOURING_STAGE, CONTOURING_CONSTANTS
    _options_layout = dtype_of(KernelOptions)

    def diagnostics(self) -> dict[str, Array]:
        """Return the base class's diagnostics, with each drone's `lag_error` and `contour_error` (m) added."""
        courses, states = self._course_tables, self._plans.states
        lag, contour = np.empty(len(states)), np.empty(len(states))
        _measure_errors(row_indices(len(states)), courses.knots, courses.lanes.ravel(), states, lag, contour)
        return super().diagnostics() | {"lag_error": lag, "contour_error": contour}

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._kernel_options = options_record(self.options, self._options_layout)

    def _problem_parameters(self, seen: ObservationBatch, states: Array) -> tuple[Records[Any], Records[Any]]:
        batch = self._problem_batch(seen, states)
        _fill_batch(row_indices(len(states)), tuple(batch))
        return batch.stages, batch.constants

    def _problem_batch(self, seen: ObservationBatch, guesses: Array) -> ProblemBatch:
        """Gather the inputs of `fill_parameters`, and allocate its outputs and its workspace.

        `guesses` are the (drones, stages + 1, 19) states of the solver's initial trajectories.
        """
        (count, points, _), members = guesses.shape, seen.inbox.shape[1] + 1
        reached = min(points, int(PLAN_TIME / self.options.stage_time + 1e-9) + 1)  # by the neighbours' plans
        return ProblemBatch(
            rows=seen.rows,
            own=seen.own,
            inbox=seen.inbox,
            gains=self._builtin_gains(seen.rows),
            guesses=guesses,
            stages=self._cleared_stages(seen, self._stage_layout),
            constants=np.zeros(count, self._constants_layout),
            estimates=tuple(self._estimates),
            courses=tuple(self._course_tables),
            options=self._kernel_options,
            taus=np.empty(points),
            members=np.empty(members, MEMBER),
            positions=np.empty((reached, members, 3)),
            shape=np.empty((members, 3)),
        )

    def _is_end_in_reach(self, states: Array, stages: Records[Any], constants: Records[Any]) -> Mask:
        reach = self.options.stage_time * stages["max_progress_speed"].sum(axis=1)
        return np.asarray(constants["max_progress"] - states[:, 0, PROGRESS] < reach)
