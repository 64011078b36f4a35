"""The paper's comparison: a minimum-time trajectory for the centre, offset by the shape, tracked in time by NMPC."""

import functools
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.internal import (
    GRAVITY,
    Array,
    Indices,
    Own,
    Positive,
    Records,
    Shelf,
    arc_length,
    fleet,
    kernel,
    lerp,
    put,
    scale,
    vector,
)

from ..mpc.estimator import Beliefs
from ..mpc.gains import TRACKING_GAINS
from ..mpc.horizon import set_model
from ..mpc.layout import TRACKING_CONSTANTS, TRACKING_STAGE, TrackingConstants, TrackingStage
from ..mpc.options import MpcOptions
from ..mpc.receding import RecedingHorizon
from ..policy.batch import Seen
from .clocks import Clocks, reading
from .point_mass import plan_minimum_time
from .tracking_problem import tracking_problem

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
    return team_trajectory(briefing.course, fleet(briefing), options.thrust_share, options.waypoint_spacing)


@kernel
def _prepare(
    rows: Indices,
    own: Records[Own],
    references: Array,
    spans: Indices,
    beliefs: Beliefs,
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
        self._references = Shelf(functools.partial(_trajectory, self.options), self._briefings)
        self._clocks = Clocks(rows, self._team)

    def _rebrief(self, world: int) -> None:
        super()._rebrief(world)
        self._references.put(world, self._briefings[world])

    def decide(self, seen: Seen) -> tuple[Array, Array]:
        self._clocks.set(seen, self._place)
        return super().decide(seen)

    def _place(self, world: int, drone: int, progress: float, velocity: Array) -> tuple[float, float]:
        """When the trajectory has a drone at some progress, and what part of its velocity then the drone has."""
        first, following = self._references.spans[world]
        _, due, taus = np.split(self._references.rows[first : first + following + 1, drone], [3, 6], axis=1)
        tick = np.interp(self._briefings[world].course.tau(drone, progress), taus[:, 0], np.arange(len(taus)))
        wanted = due[round(float(tick))]
        return float(tick * TICK), float(np.clip((wanted @ velocity + 1) / (wanted @ wanted + 1), 0, 1))

    def _pose(self, seen: Seen, states: Array) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
        tables = self._references.rows, self._references.spans, self._beliefs, self._own_gains(seen.rows)
        return _prepare(seen.rows, seen.own, *tables, self._clocks.starts, states.shape[1], self.options.stage_time)
