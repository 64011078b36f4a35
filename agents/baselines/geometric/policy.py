"""The policy `geometric`: a cascade of a position loop, an attitude loop and a rate loop, for a batch of drones.

`examples/cascade.py` is a simpler version for one drone.
"""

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
from .potential_field import SPAN, avoid_obstacles, make_axes, make_lookahead
from .reference import (
    CONTROLLER_STATE,
    MOTOR_LAG,
    SETPOINT,
    ControllerState,
    Setpoint,
    TrajectoryKey,
    agility,
    compute_setpoints,
    make_trajectory,
    trajectory_key,
)

YAW_RATE_GAIN = 2.0  # 1/s
ONBOARD_GAIN = 3.0  # 1/s: the gain of the onboard velocity loop
MIN_THRUST = 0.3  # of the weight
INVALID_CONTROL = (math.nan,) * 4


@subroutine
def _thrust_and_rates(
    own: OwnObservation, vehicle: VehicleRecord, desired: Vector, jerk: Vector, tilt_gain: float
) -> Vector4:
    """Run the attitude loop: return the collective thrust and body rates for a `desired` acceleration and `jerk`.

    Both are in the world frame. The result is (thrust in N, roll rate, pitch rate, yaw rate in rad/s).
    """
    attitude, limit = unit_quaternion(attitude_of(own.state)), own.thrust_limit
    drag = to_world(attitude, hadamard(vector(vehicle.drag), to_body(attitude, velocity_of(own.state))))
    x, y, z = add(scale(add_scaled(desired, UP, GRAVITY), vehicle.mass), drag)
    max_horizontal = math.sqrt(max(limit * limit - z * z, 1e-9))  # Holding the height has priority over speed.
    horizontal_share = max_horizontal / max(max_horizontal, math.sqrt(x * x + y * y))
    force = to_body(attitude, (horizontal_share * x, horizontal_share * y, z))

    # Rotate the thrust axis towards that force. The jerk is fed forward, so the axis follows the force as it turns.
    min_thrust, max_rates = MIN_THRUST * vehicle.mass * GRAVITY, vehicle.max_rates
    turn = add_scaled(scale(force, tilt_gain), to_body(attitude, jerk), vehicle.mass)
    turn = scale(turn, 1 / max(norm(force), min_thrust))
    return (
        clip(force[2], min_thrust, limit),
        clip(-turn[1], -max_rates[0], max_rates[0]),
        clip(turn[0], -max_rates[1], max_rates[1]),
        0.0,
    )


@subroutine
def _rotor_thrusts(vehicle: VehicleRecord, control: Vector4, rates: Vector, gain: float) -> Vector4:
    """Run the rate loop: return the rotor thrusts for a collective thrust and body rates, inverting equation 2."""
    rate_error = subtract((control[1], control[2], control[3]), rates)
    torque = hadamard(vector(vehicle.inertia), hadamard((gain, gain, YAW_RATE_GAIN), rate_error))
    lever = vehicle.arm_length / math.sqrt(2.0)
    mean, roll, pitch = control[0] / 4, torque[0] / (4 * lever), torque[1] / (4 * lever)
    yaw = torque[2] / (4 * vehicle.torque_coefficient)
    return mean + roll - pitch + yaw, mean - roll - pitch - yaw, mean - roll + pitch + yaw, mean + roll + pitch - yaw


@subroutine
def _compensate_motor_lag(
    state: ControllerState, lag: float, desired: Vector4, last_command: Vector4, period: float
) -> Vector4:
    """Return the commands under which motors with the time constant `lag` follow `desired` with only `MOTOR_LAG`.

    `desired`, `last_command` and the result are rotor thrusts (N). The estimate `state.thrusts` is updated too.
    """
    if lag <= MOTOR_LAG:
        return desired
    slow, fast = -math.expm1(-period / lag), -math.expm1(-period / MOTOR_LAG)  # step responses after a period
    put(state.thrusts, 0, lerp4(vector4(state.thrusts), last_command, slow))
    return lerp4(vector4(state.thrusts), desired, fast / slow)


@subroutine
def _control(
    own: OwnObservation, setpoint: Setpoint, state: ControllerState, vehicle: VehicleRecord, mode: int, period: float
) -> Vector4:
    """Run the position loop, and then the inner loops that the control mode does not leave to the flight controller."""
    agility = state.agility
    desired = add_scaled(
        vector(setpoint.acceleration), vector(setpoint.position_error), agility * agility * state.position_gain
    )
    desired = add_scaled(desired, vector(setpoint.velocity_error), agility * state.velocity_gain)
    if mode == Control.VELOCITY:
        x, y, z = add_scaled(velocity_of(own.state), desired, 1 / ONBOARD_GAIN)
        return x, y, z, 0.0
    control = _thrust_and_rates(own, vehicle, desired, vector(setpoint.jerk), agility * state.tilt_gain)
    if mode == Control.RATES:
        return control
    thrusts = _rotor_thrusts(vehicle, control, rates_of(own.state), state.rate_gain)
    return _compensate_motor_lag(state, vehicle.motor_time_constant, thrusts, vector4(own.control), period)


@kernel
def compute_controls(
    rows: Indices,
    own: Records[OwnObservation],
    setpoints: Records[Setpoint],
    states: Records[ControllerState],
    vehicles: Records[VehicleRecord],
    mode: int,
    period: float,
    controls: Array,
) -> None:
    """Fill in the (len(rows), 4) `controls` of the drones `rows`, which index `states` and `vehicles`.

    An observation that is not finite gives NaN, which the environment refuses.
    """
    for index in range(len(rows)):
        row, setpoint = rows[index], setpoints[index]
        if setpoint.is_valid:
            put(controls[index], 0, _control(own[index], setpoint, states[row], vehicles[row], mode, period))
        else:
            put(controls[index], 0, INVALID_CONTROL)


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


def _make_states(briefing: Briefing, options: GeometricOptions) -> Records[ControllerState]:
    """Return the state of each drone of a team before its flight."""
    vehicles = briefing.vehicles or [briefing.vehicle]
    states = np.zeros(briefing.course.drones, CONTROLLER_STATE)
    states["agility"] = [agility(each) for each in vehicles]
    for gain in ("position_gain", "velocity_gain", "tilt_gain", "rate_gain"):
        states[gain] = getattr(options, gain)
    states["size"] = [min(each.span / SPAN, 1.0) for each in vehicles]
    states["thrusts"] = [[each.weight / 4] for each in vehicles]
    states["radius"], states["sensing_range"] = briefing.drone_radius, briefing.sensing_range
    states["cruise"] = states["desired_cruise"] = 1.0
    return states


class Geometric(BatchPolicy):
    """A cascaded controller that tracks a common trajectory, which each drone reads by a clock of its own."""

    control_modes = ("rotors", "rates", "velocity")
    option_names = tuple(GeometricOptions.model_fields)

    def __init__(self, **options: Any) -> None:
        self.options = GeometricOptions(**options)

    def describe(self) -> dict[str, Any]:
        """Return the options in force, as plain data."""
        return dict(self.options)

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """Return the actions. The policy makes no plans, so an agent's action is its control alone.

        The arrays for a vector environment include plans of constant velocity.
        """
        actions = super().act(observations)
        if "state" in observations:
            return actions | {"plan": coasting_plans(observations["state"])}
        return {agent: action["control"] for agent, action in actions.items()}

    def _start(self, rows: int) -> None:
        control = self._briefings[0].control
        for gain in sorted(self.options.model_fields_set.intersection(UNUSED_GAINS[control])):
            warnings.warn(f"{gain} is ignored: in {control} control, that loop runs on board.", stacklevel=3)
        briefings, indices = unique_by_identity(self._briefings)
        self._initial_states = np.array([_make_states(each, self.options) for each in briefings])[indices].ravel()
        self._states = self._initial_states.copy()
        keys = [trajectory_key(each, self.options.thrust_share) for each in briefings]
        self._keys = [keys[index] for index in indices]
        self._trajectories = RaggedArray(make_trajectory, self._keys)
        self._axes: RaggedArray[TrajectoryKey] | None = None  # only among obstacles

    def _change_briefing(self, world: int) -> None:
        briefing = self._briefings[world]
        self._initial_states[world * self._team : (world + 1) * self._team] = _make_states(briefing, self.options)
        self._keys[world] = key = trajectory_key(briefing, self.options.thrust_share)
        self._trajectories.put(world, key)
        if self._axes:
            self._axes.put(world, key)

    def decide(self, seen: ObservationBatch) -> tuple[Array, None]:
        observations, states, period = tuple(seen), self._states, self._period
        setpoints, controls = np.empty(len(seen.rows), SETPOINT), np.empty((len(seen.rows), 4))
        trajectories = self._trajectories.rows, self._trajectories.spans
        compute_setpoints(
            observations, self._course_tables, trajectories, self._initial_states, states, period, setpoints
        )
        if seen.obstacles.size:
            self._axes = axes = self._axes or RaggedArray(make_axes, self._keys)
            lookahead = make_lookahead(seen.obstacles.shape[1], seen.inbox.shape[1])
            avoid_obstacles(observations, trajectories, (axes.rows, axes.spans), states, period, setpoints, lookahead)
        vehicles = self._nominals.ravel()
        compute_controls(seen.rows, seen.own, setpoints, states, vehicles, int(self._mode), period, controls)
        return controls, None
