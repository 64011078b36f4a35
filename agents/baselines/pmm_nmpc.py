"""The paper's comparison: a minimum-time trajectory for the centre, offset by the shape, tracked in time by NMPC."""

import functools
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ffmpcc_env import Briefing, Course, Vehicle
from ffmpcc_env.internal import (
    CONTROL_PERIOD,
    GRAVITY,
    Array,
    Indices,
    Own,
    Positive,
    Records,
    Shelf,
    arc_length,
    kernel,
    put,
    vector,
)

from ..mpc.estimator import Beliefs
from ..mpc.gains import TRACKING_GAINS
from ..mpc.horizon import set_model
from ..mpc.layout import STAGES, STEP, TRACKING_CONSTANTS, TRACKING_STAGE, TrackingConstants, TrackingStage
from ..mpc.receding import MpcOptions, RecedingHorizon
from ..policy.batch import Seen
from .point_mass import plan_minimum_time
from .tracking_problem import tracking_problem

TICK = CONTROL_PERIOD / 2  # divides both the control period and a stage


class TrackingOptions(MpcOptions):
    """`thrust_share` is the part of the thrust beyond hovering that the trajectory may use. `waypoint_spacing` is
    in metres of path."""

    thrust_share: Annotated[Positive, Field(le=1)] = 0.7
    waypoint_spacing: Positive = 10.0


@functools.lru_cache(maxsize=16)
def team_trajectory(course: Course, vehicle: Vehicle, thrust_share: float, waypoint_spacing: float) -> Array:
    """Each drone's position and velocity at every tick, (ticks, drones, 6), ending at rest."""
    taus = np.linspace(0, course.length, max(8, math.ceil(course.length / waypoint_spacing)) + 1)
    max_thrust = GRAVITY + thrust_share * (vehicle.thrust_limit / vehicle.mass - GRAVITY)
    drag = sum(vehicle.drag) / 3 / vehicle.mass
    trajectory = plan_minimum_time(course.centre(taus), max_thrust, drag, vehicle.max_speed)
    time = np.arange(0, trajectory.duration + 3 * TICK, TICK)
    centre = trajectory.sample(time)[0]
    # Between two waypoints, τ goes with the distance flown.
    flown = arc_length(centre)
    tau = np.interp(flown, np.interp(trajectory.waypoint_times, time, flown), taus)
    positions = course.places(tau) + (centre - course.centre(tau))[:, None]
    return np.concatenate([positions, np.gradient(positions, TICK, axis=0)], axis=-1)


def _trajectory(options: TrackingOptions, briefing: Briefing) -> Array:
    return team_trajectory(briefing.course, briefing.vehicle, options.thrust_share, options.waypoint_spacing)


@kernel
def _prepare(
    rows: Indices, own: Records[Own], references: Array, spans: Indices, beliefs: Beliefs, gains: Array
) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
    """`spans` (worlds, 2) holds each world's first tick in `references`, and how many follow."""
    stages, constants = np.empty((len(rows), STAGES + 1), TRACKING_STAGE), np.empty(len(rows), TRACKING_CONSTANTS)
    for index in range(len(rows)):
        world, drone = divmod(rows[index], references.shape[1])
        set_model(constants[index], stages[index], beliefs, rows[index], 0.0)
        put(constants[index].gains, 0, gains[index])
        now = own[index].time if 0 <= own[index].time < 1e9 else 0.0
        for k in range(STAGES + 1):
            reference = references[spans[world, 0] + min(round((now + k * STEP) / TICK), spans[world, 1]), drone]
            put(stages[index, k].position, 0, vector(reference))
            put(stages[index, k].velocity, 0, vector(reference, 3))
    return stages, constants


class PmmNmpc(RecedingHorizon):
    """The drones share a clock and a trajectory, and pay no heed to each other."""

    default_gains = TRACKING_GAINS
    problem = staticmethod(tracking_problem)
    option_names = tuple(TrackingOptions.model_fields)
    options: TrackingOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(TrackingOptions, options)

    def _start(self, rows: int) -> None:
        super()._start(rows)
        self._references = Shelf(functools.partial(_trajectory, self.options), self._briefings)

    def _rebrief(self, world: int) -> None:
        super()._rebrief(world)
        self._references.put(world, self._briefings[world])

    def _pose(self, seen: Seen, states: Array) -> tuple[Records[TrackingStage], Records[TrackingConstants]]:
        return _prepare(
            seen.rows, seen.own, self._references.rows, self._references.spans, self._beliefs, self._gains[seen.rows]
        )
