"""The cascade: a loop on position, one on attitude, and one on the body rates."""

import math
import warnings
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    Vector,
    Vector4,
    add,
    add_scaled,
    clip,
    hadamard,
    lerp4,
    norm,
    put,
    scale,
    subtract,
    to_body,
    to_world,
    unit_quaternion,
    vector,
    vector4,
)
from ffmpcc_env.core.ragged import RaggedArray, unique_by_identity
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.files.settings import Positive, Settings
from ffmpcc_env.vehicle.dynamics import attitude_of, rates_of, velocity_of
from ffmpcc_env.vehicle.onboard import Control
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ...policy.batch import BatchPolicy
from ...policy.observations import ObservationBatch
from ...policy.team import coasting_plans
from .potential_field import SPAN, avoid, make_axes, make_way
from .reference import AIM, MOTOR_LAG, PILOT, Aim, Pilot, Terms, agility, make_schedule, read_schedules, terms_of

YAW_RATE_GAIN = 2.0  # 1/s
ONBOARD_GAIN = 3.0  # 1/s: that of the velocity loop on board
LEAST_THRUST = 0.3  # of the weight
UNKNOWN = (math.nan,) * 4


@subroutine
def _thrust_and_rates(
    own: OwnObservation, vehicle: VehicleRecord, wanted: Vector, jerk: Vector, tilt_gain: float
) -> Vector4:
    """For a `wanted` acceleration, which changes by `jerk`."""
    attitude, limit = unit_quaternion(attitude_of(own.state)), own.thrust_limit
    drag = to_world(attitude, hadamard(vector(vehicle.drag), to_body(attitude, velocity_of(own.state))))
    x, y, z = add(scale(add_scaled(wanted, UP, GRAVITY), vehicle.mass), drag)
    room = math.sqrt(max(limit * limit - z * z, 1e-9))  # height comes before speed
    kept = room / max(room, math.sqrt(x * x + y * y))
    force = to_body(attitude, (kept * x, kept * y, z))

    # Turn the thrust axis towards that force, and along with it as it turns.
    least, most = LEAST_THRUST * vehicle.mass * GRAVITY, vehicle.max_rates
    turn = add_scaled(scale(force, tilt_gain), to_body(attitude, jerk), vehicle.mass)
    turn = scale(turn, 1 / max(norm(force), least))
    return clip(force[2], least, limit), clip(-turn[1], -most[0], most[0]), clip(turn[0], -most[1], most[1]), 0.0


@subroutine
def _rotor_thrusts(vehicle: VehicleRecord, control: Vector4, rates: Vector, gain: float) -> Vector4:
    """The rate loop, and the paper's thrust equation inverted."""
    error = subtract((control[1], control[2], control[3]), rates)
    torque = hadamard(vector(vehicle.inertia), hadamard((gain, gain, YAW_RATE_GAIN), error))
    lever = vehicle.arm_length / math.sqrt(2.0)
    mean, roll, pitch = control[0] / 4, torque[0] / (4 * lever), torque[1] / (4 * lever)
    yaw = torque[2] / (4 * vehicle.torque_coefficient)
    return mean + roll - pitch + yaw, mean - roll - pitch - yaw, mean - roll + pitch + yaw, mean + roll + pitch - yaw


@subroutine
def _lead(pilot: Pilot, lag: float, wanted: Vector4, last_command: Vector4, period: float) -> Vector4:
    """The rotor commands under which slow motors follow `wanted` with a lag of only `MOTOR_LAG`."""
    if lag <= MOTOR_LAG:
        return wanted
    slow, quick = -math.expm1(-period / lag), -math.expm1(-period / MOTOR_LAG)  # of the way, in a step
    put(pilot.thrusts, 0, lerp4(vector4(pilot.thrusts), last_command, slow))
    return lerp4(vector4(pilot.thrusts), wanted, quick / slow)


@subroutine
def _control(own: OwnObservation, aim: Aim, pilot: Pilot, vehicle: VehicleRecord, mode: int, period: float) -> Vector4:
    agility = pilot.agility
    wanted = add_scaled(vector(aim.acceleration), vector(aim.error), agility * agility * pilot.position_gain)
    wanted = add_scaled(wanted, vector(aim.slip), agility * pilot.velocity_gain)
    if mode == Control.VELOCITY:
        x, y, z = add_scaled(velocity_of(own.state), wanted, 1 / ONBOARD_GAIN)
        return x, y, z, 0.0
    control = _thrust_and_rates(own, vehicle, wanted, vector(aim.jerk), agility * pilot.tilt_gain)
    if mode == Control.RATES:
        return control
    thrusts = _rotor_thrusts(vehicle, control, rates_of(own.state), pilot.rate_gain)
    return _lead(pilot, vehicle.motor_time_constant, thrusts, vector4(own.control), period)


@kernel
def steer(
    rows: Indices,
    own: Records[OwnObservation],
    aims: Records[Aim],
    pilots: Records[Pilot],
    vehicles: Records[VehicleRecord],
    mode: int,
    period: float,
    controls: Array,
) -> None:
    """Fill in the `controls`. That for an observation which is not finite is NaN, and the environment refuses it."""
    for index in range(len(rows)):
        row, aim = rows[index], aims[index]
        control = _control(own[index], aim, pilots[row], vehicles[row], mode, period) if aim.known else UNKNOWN
        put(controls[index], 0, control)


# The geometric controller, for all the drones of a batch. `examples/cascade.py` is a simpler one for one drone.


class GeometricOptions(Settings):
    """The options of `geometric`. The first three gains are lowered for a vehicle that tilts slowly.

    Attributes:
        position_gain: the acceleration commanded for each metre of position error (1/s²). Default: 14.
        velocity_gain: the acceleration commanded for each m/s of velocity error (1/s). Default: 6.
        tilt_gain: the body rate commanded for each radian of tilt error (1/s), in `rotors` and `rates` control.
            Default: 11.
        rate_gain: the gain of the roll and pitch rate loops (1/s), in `rotors` control. Default: 20.
        thrust_share: the fraction of the spare horizontal acceleration that the speed profile uses. Default: 0.5.
    """

    position_gain: Positive = 14.0
    velocity_gain: Positive = 6.0
    tilt_gain: Positive = 11.0
    rate_gain: Positive = 20.0
    thrust_share: Annotated[Positive, Field(ge=0.01, le=1)] = 0.5


# The gains of the loops that a control mode leaves to the flight controller on board.
UNUSED_GAINS = {"rotors": (), "rates": ("rate_gain",), "velocity": ("rate_gain", "tilt_gain")}


def _pilots(briefing: Briefing, options: GeometricOptions) -> Records[Pilot]:
    """A team's, before its flight."""
    vehicles = briefing.vehicles or [briefing.vehicle]
    pilots = np.zeros(briefing.course.drones, PILOT)
    pilots["agility"] = [agility(each) for each in vehicles]
    for gain in ("position_gain", "velocity_gain", "tilt_gain", "rate_gain"):
        pilots[gain] = getattr(options, gain)
    pilots["size"] = [min(each.span / SPAN, 1.0) for each in vehicles]
    pilots["thrusts"] = [[each.weight / 4] for each in vehicles]
    pilots["radius"], pilots["sensing_range"] = briefing.drone_radius, briefing.sensing_range
    pilots["cruise"] = pilots["wanted_cruise"] = 1.0
    return pilots


class Geometric(BatchPolicy):
    """A cascade that follows a common schedule, by a clock for each drone."""

    control_modes = ("rotors", "rates", "velocity")
    option_names = tuple(GeometricOptions.model_fields)

    def __init__(self, **options: Any) -> None:
        self.options = GeometricOptions(**options)

    def describe(self) -> dict[str, Any]:
        """The options in force, as plain data."""
        return dict(self.options)

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """It makes no plans. An agent's action is its control alone, and a batch has plans of constant velocity."""
        actions = super().act(observations)
        if "state" in observations:
            return actions | {"plan": coasting_plans(observations["state"])}
        return {agent: action["control"] for agent, action in actions.items()}

    def _start(self, rows: int) -> None:
        control = self._briefings[0].control
        for gain in sorted(self.options.model_fields_set.intersection(UNUSED_GAINS[control])):
            warnings.warn(f"{gain} is ignored: in {control} control, that loop runs on board.", stacklevel=3)
        briefings, places = unique_by_identity(self._briefings)
        self._briefed = np.array([_pilots(each, self.options) for each in briefings])[places].ravel()
        self._pilots = self._briefed.copy()
        terms = [terms_of(each, self.options.thrust_share) for each in briefings]
        self._terms = [terms[place] for place in places]
        self._schedules = RaggedArray(make_schedule, self._terms)
        self._axes: RaggedArray[Terms] | None = None  # only among obstacles

    def _change_briefing(self, world: int) -> None:
        briefing = self._briefings[world]
        self._briefed[world * self._team : (world + 1) * self._team] = _pilots(briefing, self.options)
        self._terms[world] = terms = terms_of(briefing, self.options.thrust_share)
        self._schedules.put(world, terms)
        if self._axes:
            self._axes.put(world, terms)

    def decide(self, seen: ObservationBatch) -> tuple[Array, None]:
        rows, own, inbox, obstacles = seen
        aims, controls = np.empty(len(rows), AIM), np.empty((len(rows), 4))
        schedules, pilots, period = (self._schedules.rows, self._schedules.spans), self._pilots, self._period
        read_schedules(rows, own, inbox, self._course_tables, *schedules, self._briefed, pilots, period, aims)
        if obstacles.size:
            self._axes = axes = self._axes or RaggedArray(make_axes, self._terms)
            way = make_way(obstacles.shape[1], inbox.shape[1])
            avoid(rows, own, inbox, obstacles, *schedules, axes.rows, axes.spans, pilots, period, aims, way)
        steer(rows, own, aims, pilots, self._nominals.ravel(), int(self._mode), period, controls)
        return controls, None
