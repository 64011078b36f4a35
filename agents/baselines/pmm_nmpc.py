"""The optimal control problem of the baseline: track a trajectory in time, with the same model and limits."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any

import casadi as ca
import numpy as np
from casadi import SX
from pydantic import Field

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import lerp, put, scale, vector
from ffmpcc_env.core.ragged import RaggedArray
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import GRAVITY, POSITION, RATES, VELOCITY, OwnObservation
from ffmpcc_env.course.knots import arc_length
from ffmpcc_env.files.settings import Positive
from ffmpcc_env.scenario.briefing import nominal_vehicles

from ..mpc.estimation.estimator import EstimatorState
from ..mpc.gains import TRACKING_GAINS
from ..mpc.model import (
    STAGES,
    STATE_DAMPING,
    STEP,
    THRUST_RATE_DAMPING,
    THRUSTS,
    TRACKING_CONSTANTS,
    TRACKING_STAGE,
    TrackingConstants,
    TrackingStage,
    quadrotor,
    runge_kutta,
    vehicle_limits,
)
from ..mpc.runtime.options import MpcOptions
from ..mpc.runtime.receding import RecedingHorizon
from ..mpc.runtime.warm_start import set_model
from ..policy.observations import ObservationBatch, is_under_way
from ..solvers.problem import Problem, Square, record_symbols
from .point_mass import plan_minimum_time


def tracking_problem(step: SX | float = STEP) -> Problem:
    x, thrust_rates = SX.sym("x", THRUSTS.stop), SX.sym("u", 4)
    parameters, stage = record_symbols(TRACKING_STAGE)
    constants, given = record_symbols(TRACKING_CONSTANTS)
    gain = dict(zip(TRACKING_GAINS, ca.vertsplit(given.gains), strict=True))
    return Problem(
        stages=STAGES,
        state=x,
        input=thrust_rates,
        parameters=parameters,
        constants=constants,
        next_state=runge_kutta(lambda x: quadrotor(x, thrust_rates, given), x, step),
        squares=[
            Square(gain["position"], x[POSITION] - stage.position),
            Square(gain["velocity"], x[VELOCITY] - stage.velocity),
            Square(gain["body_rate"], x[RATES]),
            Square(gain["thrust_rate"], thrust_rates),
        ],
        linear_cost=SX(0),
        limits=vehicle_limits(x, thrust_rates, stage, given),
        damping=(*STATE_DAMPING, *THRUST_RATE_DAMPING),
    )


# The clock by which `pmm_nmpc` reads its trajectory. It starts where the team is, and at the team's pace.

RUN_UP = 1.5  # seconds: the time constant with which a slow team reaches the trajectory's pace
LISTENING = 1.0  # seconds from the start, during which a neighbour's first message still moves the clock

Place = Callable[[int, int, float, Array], tuple[float, float]]  # (world, drone, progress, velocity) to (time, pace)


@subroutine
def reading(start: Array, time: float) -> tuple[float, float]:
    """The time on the trajectory and its rate, `time` seconds after a start at the time and pace in `start`."""
    if start[1] == 1:
        return start[0] + time, 1.0
    lacking = (1 - start[1]) * math.exp(-time / RUN_UP)
    return start[0] + time - RUN_UP * (1 - start[1] - lacking), 1 - lacking


class Clocks:
    """A drone that starts under way takes the mean of its own place and of each neighbour's in its first message.

    Attributes:
        starts: (rows, 2): each drone's time on the trajectory at the start (s), and its pace then.
    """

    def __init__(self, rows: int, team: int) -> None:
        self.starts, self._team = np.tile([0.0, 1.0], (rows, 1)), team
        self._known: dict[int, dict[int, tuple[float, float]]] = {}  # by row and drone, while a row listens

    def set(self, seen: ObservationBatch, place: Place) -> None:
        if not seen.own["time"].all():
            for row, own in zip(*(each[seen.own["time"] == 0] for each in seen[:2]), strict=True):
                self.starts[row] = 0.0, 1.0
                self._known.pop(row, None)
                if is_under_way(own):
                    self._known[row] = {}
        for index in np.flatnonzero(np.isin(seen.rows, list(self._known))) if self._known else ():
            row, own, inbox = seen.rows[index], seen.own[index], seen.inbox[index]
            (world, drone), known = divmod(int(row), self._team), self._known[row]
            reports = [(drone, own, 0.0), *((int(each["id"]), each, each["age"]) for each in inbox if each["heard"])]
            for sender, report, age in reports:
                if sender not in known and np.isfinite([report["progress"], *report["state"], own["time"], age]).all():
                    time, pace = place(world, sender, report["progress"], report["state"][VELOCITY])
                    known[sender] = max(0.0, time - pace * (own["time"] - age)), pace
            if known:
                self.starts[row] = np.mean([known[sender] for sender in sorted(known)], axis=0)
            if len(known) == self._team or own["time"] >= LISTENING:
                del self._known[row]


# The paper's comparison: a minimum-time trajectory for the centre, offset by the shape, tracked in time by NMPC.

TICK = 0.01  # seconds


class TrackingOptions(MpcOptions):
    """The options of `pmm_nmpc`.

    Attributes:
        thrust_share: the fraction of the thrust beyond hovering that the trajectory may use. Default: 0.7.
        waypoint_spacing: along the path (m). Default: 10.
    """

    thrust_share: Annotated[Positive, Field(le=1)] = 0.7
    waypoint_spacing: Positive = 10.0


@functools.lru_cache(maxsize=32)
def team_trajectory(
    course: Course, vehicles: tuple[Vehicle, ...], thrust_share: float, waypoint_spacing: float
) -> Array:
    """Each drone's position, velocity and τ at every tick, (ticks, drones, 7), to rest. The weakest sets the pace."""
    taus = np.linspace(0, course.length, max(8, math.ceil(course.length / waypoint_spacing)) + 1)
    max_thrust = GRAVITY + thrust_share * (min(each.thrust_limit / each.mass for each in vehicles) - GRAVITY)
    drag = max(sum(each.drag) / 3 / each.mass for each in vehicles)
    trajectory = plan_minimum_time(course.centre(taus), max_thrust, drag, min(each.max_speed for each in vehicles))
    time = np.arange(0, trajectory.duration + 3 * TICK, TICK)
    centre = trajectory.sample(time)[0]
    # Between two waypoints, τ goes with the distance flown.
    flown = arc_length(centre)
    tau = np.interp(flown, np.interp(trajectory.waypoint_times, time, flown), taus)
    positions = course.places(tau) + (centre - course.centre(tau))[:, None]
    label = np.broadcast_to(tau[:, None, None], (*positions.shape[:2], 1))
    return np.concatenate([positions, np.gradient(positions, TICK, axis=0), label], axis=-1)


def _trajectory(options: TrackingOptions, briefing: Briefing) -> Array:
    return team_trajectory(briefing.course, nominal_vehicles(briefing), options.thrust_share, options.waypoint_spacing)


@kernel
def _prepare(
    rows: Indices,
    own: Records[OwnObservation],
    references: Array,
    spans: Indices,
    beliefs: EstimatorState,
    gains: Array,
    clocks: Array,
    points: int,
    step: float,
) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
    """`spans` (worlds, 2) holds each world's first tick in `references`, and how many follow."""
    stages, constants = np.empty((len(rows), points), TRACKING_STAGE), np.empty(len(rows), TRACKING_CONSTANTS)
    for index in range(len(rows)):
        world, drone = divmod(rows[index], references.shape[1])
        set_model(constants[index], stages[index], beliefs, rows[index], 0.0, step)
        put(constants[index].gains, 0, gains[index])
        now = own[index].time if 0 <= own[index].time < 1e9 else 0.0
        if clocks[rows[index], 0] > 0:  # at a take-off, the trajectory waits for the first control to take effect
            now += beliefs.timings[rows[index]].latency
        for k in range(points):
            time, pace = reading(clocks[rows[index]], now + k * step)
            tick = int(time / TICK + 1e-6)
            part = time / TICK - tick if time / TICK - tick > 1e-6 else 0.0
            before = references[spans[world, 0] + min(tick, spans[world, 1]), drone]
            after = references[spans[world, 0] + min(tick + 1, spans[world, 1]), drone]
            put(stages[index, k].position, 0, lerp(vector(before), vector(after), part))
            put(stages[index, k].velocity, 0, scale(lerp(vector(before, 3), vector(after, 3), part), pace))
    return stages, constants


class PmmNmpc(RecedingHorizon):
    """The drones share a clock and a trajectory, and pay no heed to each other once the clock is set."""

    default_gains = TRACKING_GAINS
    problem = staticmethod(tracking_problem)
    option_names = tuple(TrackingOptions.model_fields)
    options: TrackingOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(TrackingOptions, options)

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._references = RaggedArray(functools.partial(_trajectory, self.options), self._briefings)
        self._clocks = Clocks(rows, self._team)

    def _change_briefing(self, world: int) -> None:
        super()._change_briefing(world)
        self._references.put(world, self._briefings[world])

    def _before_step(self, seen: ObservationBatch) -> None:
        self._clocks.set(seen, self._place)

    def _place(self, world: int, drone: int, progress: float, velocity: Array) -> tuple[float, float]:
        """When the trajectory has a drone at some progress, and what part of its velocity then the drone has."""
        first, following = self._references.spans[world]
        _, due, taus = np.split(self._references.rows[first : first + following + 1, drone], [3, 6], axis=1)
        tick = np.interp(self._briefings[world].course.tau(drone, progress), taus[:, 0], np.arange(len(taus)))
        wanted = due[round(float(tick))]
        return float(tick * TICK), float(np.clip((wanted @ velocity + 1) / (wanted @ wanted + 1), 0, 1))

    def _problem_parameters(
        self, seen: ObservationBatch, states: Array
    ) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
        tables = self._references.rows, self._references.spans, self._estimates, self._own_gains(seen.rows)
        return _prepare(seen.rows, seen.own, *tables, self._clocks.starts, states.shape[1], self.options.stage_time)
