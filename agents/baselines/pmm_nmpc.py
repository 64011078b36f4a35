"""The paper's baseline: a minimum-time point-mass trajectory (PMM), tracked in time by nonlinear MPC (NMPC).

The trajectory is planned once, for the centre of the formation. Each drone's reference is that trajectory plus its
offset in the shape.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import casadi as ca
import numpy as np
from casadi import SX
from pydantic import Field

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import lerp, put, scale, vector
from ffmpcc_env.core.ragged import RaggedArray
from ffmpcc_env.core.records import Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, POSITION, RATES, VELOCITY, OwnObservation
from ffmpcc_env.course.knots import arc_length
from ffmpcc_env.files.settings import Positive
from ffmpcc_env.scenario.briefing import nominal_vehicles

from ..mpc.additions.estimated_forces import EstimatedForces, corrected_quadrotor, set_estimated_forces
from ..mpc.estimation.estimator import EstimatorState
from ..mpc.model import (
    STAGES,
    STATE_DAMPING,
    STEP,
    THRUST_RATE_DAMPING,
    THRUSTS,
    StageLimits,
    VehicleConstants,
    runge_kutta,
    vehicle_limits,
)
from ..mpc.runtime.options import MpcOptions
from ..mpc.runtime.receding import RecedingHorizon
from ..mpc.runtime.vehicle_constants import set_vehicle
from ..policy.observations import ObservationBatch, is_under_way
from ..solvers.problem import Problem, Square, record_symbols
from .point_mass import plan_minimum_time

TRACKING_GAINS = {"position": 32.0, "velocity": 4.4, "body_rate": 0.017, "thrust_rate": 0.0001}

TICK = 0.01  # s between the samples of a trajectory
# Where each part of a sample starts: the position (m) and the velocity (m/s) in the world frame, and τ (m).
POSITION_COLUMN, VELOCITY_COLUMN, TAU_COLUMN = 0, 3, 6

RUN_UP = 1.5  # s: the time constant with which a team that starts slowly reaches the trajectory's pace
LISTENING_TIME = 1.0  # s from the start, during which a neighbour's first message still changes a drone's clock


class TrackingOptions(MpcOptions):
    """The options of `pmm_nmpc`.

    Attributes:
        thrust_share: the fraction of the thrust beyond hovering that the trajectory may use. Default: 0.7.
        waypoint_spacing: the distance between the trajectory's waypoints, along the path (m). Default: 10.
    """

    thrust_share: Annotated[Positive, Field(le=1)] = 0.7
    waypoint_spacing: Positive = 10.0


class TrackingStage(StageLimits):
    """The parameters of the problem at one stage: the reference, in the world frame."""

    position: Array = field("m", 3)
    velocity: Array = field("m/s", 3)


class TrackingConstants(EstimatedForces, VehicleConstants):
    """The parameters of the problem that hold for the whole horizon."""

    gains: Array = field("1 over each term's", len(TRACKING_GAINS))  # in the order of `TRACKING_GAINS`


TRACKING_STAGE, TRACKING_CONSTANTS = dtype_of(TrackingStage), dtype_of(TrackingConstants)


def tracking_problem(step: SX | float = STEP) -> Problem:
    """Return the optimal control problem of tracking a trajectory in time, with FF-MPCC's model and limits."""
    x, thrust_rates = SX.sym("x", THRUSTS.stop), SX.sym("u", 4)
    stage_symbols, stage = record_symbols(TRACKING_STAGE)
    constant_symbols, constants = record_symbols(TRACKING_CONSTANTS)
    gain = dict(zip(TRACKING_GAINS, ca.vertsplit(constants.gains), strict=True))
    return Problem(
        stages=STAGES,
        state=x,
        input=thrust_rates,
        parameters=stage_symbols,
        constants=constant_symbols,
        next_state=runge_kutta(lambda x: corrected_quadrotor(x, thrust_rates, constants, forces=constants), x, step),
        squares=[
            Square(gain["position"], x[POSITION] - stage.position),
            Square(gain["velocity"], x[VELOCITY] - stage.velocity),
            Square(gain["body_rate"], x[RATES]),
            Square(gain["thrust_rate"], thrust_rates),
        ],
        linear_cost=SX(0),
        limits=vehicle_limits(x, thrust_rates, stage, constants),
        damping=(*STATE_DAMPING, *THRUST_RATE_DAMPING),
    )


@functools.lru_cache(maxsize=32)
def team_trajectory(
    course: Course, vehicles: tuple[Vehicle, ...], thrust_share: float, waypoint_spacing: float
) -> Array:
    """Return each drone's position, velocity and τ at every `TICK`, from rest to rest, as (ticks, drones, 7).

    The trajectory keeps within the limits of the weakest vehicle.
    """
    taus = np.linspace(0, course.length, max(8, math.ceil(course.length / waypoint_spacing)) + 1)
    max_thrust = GRAVITY + thrust_share * (min(each.thrust_limit / each.mass for each in vehicles) - GRAVITY)
    drag = max(sum(each.drag) / 3 / each.mass for each in vehicles)
    trajectory = plan_minimum_time(course.centre(taus), max_thrust, drag, min(each.max_speed for each in vehicles))
    time = np.arange(0, trajectory.duration + 3 * TICK, TICK)
    centre = trajectory.sample(time)[0]
    # Between two waypoints, τ grows in proportion to the distance flown.
    flown = arc_length(centre)
    tau = np.interp(flown, np.interp(trajectory.waypoint_times, time, flown), taus)
    positions = course.places(tau) + (centre - course.centre(tau))[:, None]
    tau_column = np.broadcast_to(tau[:, None, None], (*positions.shape[:2], 1))
    return np.concatenate([positions, np.gradient(positions, TICK, axis=0), tau_column], axis=-1)


def _trajectory(options: TrackingOptions, briefing: Briefing) -> Array:
    return team_trajectory(briefing.course, nominal_vehicles(briefing), options.thrust_share, options.waypoint_spacing)


# A function from (world index, drone, progress, velocity) to the time on the trajectory (s) and the pace.
Locate = Callable[[int, int, float, Array], tuple[float, float]]


class Clocks:
    """The clocks by which the drones read their trajectory. A clock's pace is its rate, from 0 to 1.

    At take-off a clock starts at time 0 and at full pace. If a drone starts in mid-course, its clock starts where the
    team is: at the mean of what its own observation and the first message of each neighbour show.

    Attributes:
        starts: (rows, 2): each drone's time on the trajectory (s) and its pace, both at the start of its flight.
    """

    def __init__(self, rows: int, team: int) -> None:
        self.starts, self._team = np.tile([0.0, 1.0], (rows, 1)), team
        self._reports: dict[int, dict[int, tuple[float, float]]] = {}  # by row and sender, while a row still listens

    def update(self, seen: ObservationBatch, locate: Locate) -> None:
        """Start the clocks of the drones whose flight begins, and refine those that still await a first message."""
        if not seen.own["time"].all():
            fresh = seen.own["time"] == 0
            for row, own in zip(seen.rows[fresh], seen.own[fresh], strict=True):
                self.starts[row] = 0.0, 1.0
                self._reports.pop(row, None)
                if is_under_way(own):
                    self._reports[row] = {}
        for index in np.flatnonzero(np.isin(seen.rows, list(self._reports))) if self._reports else ():
            row, own, inbox = seen.rows[index], seen.own[index], seen.inbox[index]
            (world, drone), known = divmod(int(row), self._team), self._reports[row]
            reports = [(drone, own, 0.0), *((int(each["id"]), each, each["age"]) for each in inbox if each["heard"])]
            for sender, report, age in reports:
                if sender not in known and np.isfinite([report["progress"], *report["state"], own["time"], age]).all():
                    time, pace = locate(world, sender, report["progress"], report["state"][VELOCITY])
                    known[sender] = max(0.0, time - pace * (own["time"] - age)), pace
            if known:
                self.starts[row] = np.mean([known[sender] for sender in sorted(known)], axis=0)
            if len(known) == self._team or own["time"] >= LISTENING_TIME:
                del self._reports[row]


@subroutine
def _read_clock(start_time: float, start_pace: float, elapsed: float) -> tuple[float, float]:
    """Return the time on the trajectory and the pace, `elapsed` seconds into a flight. The pace rises towards 1."""
    if start_pace == 1:
        return start_time + elapsed, 1.0
    shortfall = (1 - start_pace) * math.exp(-elapsed / RUN_UP)
    return start_time + elapsed - RUN_UP * (1 - start_pace - shortfall), 1 - shortfall


class References(NamedTuple):
    """What each drone is to track."""

    samples: Array  # the `team_trajectory` of every course, end to end
    spans: Indices  # (worlds, 2): each world's first row in `samples`, and how many rows follow it
    starts: Array  # `Clocks.starts`


@subroutine
def _set_references(
    stages: Records[TrackingStage], references: References, row: int, elapsed: float, step: float
) -> None:
    """Set the reference position and velocity of the drone `row` at each stage, by interpolating its trajectory.

    The first stage is `elapsed` seconds into the flight, and the stages are `step` seconds apart.
    """
    world, drone = divmod(row, references.samples.shape[1])
    first, last = references.spans[world, 0], references.spans[world, 1]
    for k in range(len(stages)):
        time, pace = _read_clock(references.starts[row, 0], references.starts[row, 1], elapsed + k * step)
        tick = int(time / TICK + 1e-6)
        fraction = time / TICK - tick if time / TICK - tick > 1e-6 else 0.0
        before = references.samples[first + min(tick, last), drone]
        after = references.samples[first + min(tick + 1, last), drone]
        put(stages[k].position, 0, lerp(vector(before, POSITION_COLUMN), vector(after, POSITION_COLUMN), fraction))
        velocity = lerp(vector(before, VELOCITY_COLUMN), vector(after, VELOCITY_COLUMN), fraction)
        put(stages[k].velocity, 0, scale(velocity, pace))


@kernel
def _make_parameters(
    rows: Indices,
    own: Records[OwnObservation],
    tables: tuple[Array, Indices, Array],
    estimates: EstimatorState,
    gains: Array,
    points: int,
    step: float,
) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
    """Return the (rows, points) parameters and the (rows,) constants of the drones' MPC problems.

    `points` is the number of stages plus 1, `step` is the time between them (s), and `tables` are the `References`.
    """
    stages, constants = np.empty((len(rows), points), TRACKING_STAGE), np.empty(len(rows), TRACKING_CONSTANTS)
    references = References(*tables)
    for index in range(len(rows)):
        row = rows[index]
        set_vehicle(constants[index], stages[index], estimates, row, step)
        set_estimated_forces(constants[index], estimates, row)
        put(constants[index].gains, 0, gains[index])
        elapsed = own[index].time if 0 <= own[index].time < 1e9 else 0.0
        if references.starts[row, 0] > 0:  # At take-off, the trajectory waits for the first control to take effect.
            elapsed += estimates.timings[row].latency
        _set_references(stages[index], references, row, elapsed, step)
    return stages, constants


class PmmNmpc(RecedingHorizon):
    """Each drone tracks its part of a common trajectory. Once their clocks are set, the drones ignore each other."""

    default_gains = TRACKING_GAINS
    problem = staticmethod(tracking_problem)
    option_names = tuple(TrackingOptions.model_fields)
    options: TrackingOptions
    _option_class = TrackingOptions

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._trajectories = RaggedArray(functools.partial(_trajectory, self.options), self._briefings)
        self._clocks = Clocks(rows, self._team)

    def _change_briefing(self, world: int) -> None:
        super()._change_briefing(world)
        self._trajectories.put(world, self._briefings[world])

    def _before_step(self, seen: ObservationBatch) -> None:
        self._clocks.update(seen, self._locate)

    def _locate(self, world: int, drone: int, progress: float, velocity: Array) -> tuple[float, float]:
        """Return the time (s) at which a drone's trajectory reaches `progress` (m), and the drone's pace there.

        The pace is the drone's `velocity` as a fraction of the trajectory's, from 0 to 1.
        """
        first, following = self._trajectories.spans[world]
        samples = self._trajectories.rows[first : first + following + 1, drone]
        tau = self._briefings[world].course.tau(drone, progress)
        tick = np.interp(tau, samples[:, TAU_COLUMN], np.arange(len(samples)))
        nominal = samples[round(float(tick)), VELOCITY_COLUMN:TAU_COLUMN]
        return float(tick * TICK), float(np.clip((nominal @ velocity + 1) / (nominal @ nominal + 1), 0, 1))

    def _problem_parameters(
        self, seen: ObservationBatch, states: Array
    ) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
        tables = self._trajectories.rows, self._trajectories.spans, self._clocks.starts
        gains, step = self._builtin_gains(seen.rows), self.options.stage_time
        return _make_parameters(seen.rows, seen.own, tables, self._estimates, gains, states.shape[1], step)
