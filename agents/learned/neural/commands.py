"""Turning the networks' outputs into the control, and into the plan that the drone broadcasts.

Nothing here is learned. A proportional attitude law tilts the thrust axis towards the acceleration that `pilot` asks
for.
"""

import math
from typing import Any

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import (
    UP,
    ZERO,
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    clip4,
    cross,
    dot,
    hadamard,
    hadamard4,
    lerp,
    put,
    reciprocal,
    scale,
    subtract,
    to_body,
    vector,
    vector4,
)
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import GRAVITY, PLAN_POINTS, PLAN_STEP
from ffmpcc_env.envs.flat import Floats
from ffmpcc_env.vehicle.dynamics import attitude_of, limit_thrusts, rates_of
from ffmpcc_env.vehicle.onboard import Control, ControlRange, allocate

from ...mpc.estimation.actuation import angular_acceleration, force_scaling
from ...mpc.estimation.estimator import EstimatorState
from .lane_table import PLACE, LaneTable, lane_at
from .memory import DroneMemory, from_path_frame, tracking_errors
from .networks import KNOT_OUTPUTS, PLAN_KNOTS, NetworkOutputs

# What a network's output of 1 stands for.
TAU_ACCELERATION_UNIT = 0.6  # as a fraction of `max_acceleration`
ACCELERATION_UNIT = 15.0  # m/s²
THRUST_UNIT = 5.0  # m/s²
PLAN_ERROR_UNIT = 0.3  # m

TILT_GAIN = 12.0  # 1/s: the tilt rate for each radian between the thrust axis and the desired force
MAX_RATE_FACTOR = 1.15  # the top tilt rate over the vehicle's rate limit, which holds for roll and pitch separately
MIN_THRUST = 0.4 * GRAVITY  # m/s²: idle rotors cannot turn the drone
# The minimum thrust rises by this fraction of the drag along the thrust axis, because in a strong inflow a slow rotor
# gives less thrust when it speeds up.
INFLOW_FACTOR = 0.7
THRUST_LIMIT_WIDTH = 1.0  # m/s²: the width over which the thrust saturates at either limit
PLAN_BLEND_TIME = 0.3  # s ahead: here a plan's position error is half the present one, and half `planner`'s prediction

_KNOTS = np.array(PLAN_KNOTS)


@subroutine
def smooth_max(thrust: Any, limit: Any) -> Any:
    """Return a differentiable maximum of two thrusts (m/s²)."""
    return (thrust + limit + ((thrust - limit) * (thrust - limit) + THRUST_LIMIT_WIDTH**2) ** 0.5) / 2


@subroutine
def plan_blend(time: Any) -> tuple[Any, Any, Any]:
    """Return the three factors that make up a plan's position error `time` seconds ahead.

    They multiply the present position error, the present velocity error (s), and the `planner` network's outputs (m).
    """
    kept = PLAN_BLEND_TIME**2 / (PLAN_BLEND_TIME**2 + time * time)
    return kept, time * kept * kept, PLAN_ERROR_UNIT * (1 - kept)


@subroutine
def _thrust_and_tilt_rate(memory: DroneMemory, outputs: Array | Floats) -> tuple[float, Vector]:
    """Return the thrust (m/s²) and the world-frame angular velocity (rad/s) for the `pilot` network's outputs."""
    in_path_frame = scale((float(outputs[0]), float(outputs[1]), float(outputs[2])), ACCELERATION_UNIT)
    acceleration, axis = from_path_frame(memory, in_path_frame), vector(memory.thrust_axis)
    force = subtract(add_scaled(acceleration, UP, GRAVITY), vector(memory.air_acceleration))  # over the mass
    min_thrust = MIN_THRUST + INFLOW_FACTOR * memory.drag[1] * max(dot(vector(memory.velocity), axis), 0.0)
    thrust = smooth_max(dot(force, axis) + THRUST_UNIT * outputs[3], min_thrust)
    rate = scale(cross(axis, force), TILT_GAIN / math.sqrt(dot(force, force) + MIN_THRUST**2))
    rate = scale(rate, 1 / math.sqrt(1 + dot(rate, rate) / (MAX_RATE_FACTOR * memory.max_rate) ** 2))
    return -smooth_max(-thrust, -memory.thrust_limit), rate


@subroutine
def _control(
    thrust: float, tilt_rate: Vector, estimates: EstimatorState, row: int, mode: int, period: float
) -> Vector4:
    """Return the control that gives the angular acceleration with which the nominal rate loop would follow `tilt_rate`.

    In `rotors` control that loop is computed here. In `rates` control the drone's real loop, whose gains the estimator
    has identified, is inverted. So the networks meet the same response in both modes. Forces are in the estimator's
    scaled newtons.
    """
    drone, body = estimates.drones[row], estimates.bodies[row]
    nominal, timing = estimates.nominals[row], estimates.timings[row]
    roll_rate, pitch_rate, _ = to_body(attitude_of(drone.state), tilt_rate)
    present = angular_acceleration(body, vector4(drone.thrusts))
    rates = add_scaled(rates_of(drone.state), present, period / 2)  # in the middle of the control period
    rate_error = subtract((roll_rate, pitch_rate, 0.0), rates)
    desired = add_scaled(scale(rate_error, nominal.rate_gain), present, -nominal.rate_derivative_gain)
    if mode == Control.ROTORS:
        inertia = vector(body.inertia)
        torque = add(hadamard(inertia, desired), cross(rates, hadamard(inertia, rates)))
        rotors = allocate(body, thrust * body.mass, torque)
        return limit_thrusts(body, add_scaled4(rotors, vector4(timing.trim), -1.0), drone.thrust_limit)
    proportional_term = add(desired, hadamard(vector(timing.derivative_gains), present))
    roll_rate, pitch_rate, _ = add(rates, hadamard(proportional_term, reciprocal(vector(timing.gains))))
    return thrust * body.mass, roll_rate, pitch_rate, 0.0


@subroutine
def pilot_control(
    memory: DroneMemory, outputs: Array | Floats, estimates: EstimatorState, row: int, mode: int, period: float
) -> Vector4:
    """Return the control for the `pilot` network's outputs, before it is clipped to the vehicle's limits."""
    thrust, tilt_rate = _thrust_and_tilt_rate(memory, outputs)
    scaled_control = _control(thrust, tilt_rate, estimates, row, mode, period)
    return hadamard4(scaled_control, force_scaling(1 / estimates.scales[row], mode))


@subroutine
def _fill_plan(positions: Array, memory: DroneMemory, table: LaneTable, outputs: Floats) -> None:
    """Fill in the plan's (points, 3) positions by interpolating the `planner` network's outputs between `PLAN_KNOTS`.

    The plan starts at the time of the observation. Its points before the next control takes effect are extrapolated
    backwards from the estimated state.
    """
    position_error, velocity_error = tracking_errors(memory, table)
    without_thrust = add_scaled(vector(memory.air_acceleration), UP, -GRAVITY)
    acceleration = add_scaled(without_thrust, vector(memory.thrust_axis), memory.thrust)
    knot = 0
    for point in range(len(positions)):
        time = point * PLAN_STEP - memory.latency
        if time <= 0:
            mean_velocity = add_scaled(vector(memory.velocity), acceleration, time / 2)
            put(positions[point], 0, add_scaled(vector(memory.position), mean_velocity, time))
            continue
        while knot < len(_KNOTS) - 2 and time > _KNOTS[knot + 1]:
            knot += 1
        fraction = max(0.0, (time - _KNOTS[knot]) / (_KNOTS[knot + 1] - _KNOTS[knot]))
        before, after = KNOT_OUTPUTS * knot, KNOT_OUTPUTS * (knot + 1)
        tau_output = outputs[before] + fraction * (outputs[after] - outputs[before])
        error_output = from_path_frame(memory, lerp(vector(outputs, before + 1), vector(outputs, after + 1), fraction))

        tau_acceleration = TAU_ACCELERATION_UNIT * memory.max_acceleration * tau_output
        tau = memory.tau + max(0.0, (memory.tau_speed + tau_acceleration * time / 2) * time)
        position_factor, velocity_factor, output_factor = plan_blend(time)
        position = add_scaled(lane_at(table, memory.drone, PLACE, tau), position_error, position_factor)
        position = add_scaled(position, velocity_error, velocity_factor)
        put(positions[point], 0, add_scaled(position, error_output, output_factor))


@kernel
def _compute_commands(
    rows: Indices,
    outputs: Any,
    estimator_arrays: Any,
    memories: Records[DroneMemory],
    tables: Array,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
    controls: Array,
    plans: Array,
) -> None:
    """Fill in `controls` and `plans`. The `NetworkOutputs` and the `EstimatorState` come as plain tuples."""
    estimates, (pace, pilot, planner) = EstimatorState(*estimator_arrays), outputs
    for index in range(len(rows)):
        row = rows[index]
        memory, limits = memories[row], ranges[row]
        memory.tau_command = TAU_ACCELERATION_UNIT * memory.max_acceleration * pace[index, 0]
        control = pilot_control(memory, pilot[index], estimates, row, mode, period)
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        _fill_plan(plans[index], memory, table, planner[index])
        if math.isfinite(control[0] + control[1] + control[2] + control[3] + plans[index, PLAN_POINTS - 1, 0]):
            put(controls[index], 0, clip4(control, vector4(limits.lowest), vector4(limits.highest)))
        else:  # the drone has had no finite observation yet
            put(controls[index], 0, vector4(limits.hover))
            for point in range(PLAN_POINTS):
                put(plans[index, point], 0, ZERO)


def controls_and_plans(
    rows: Indices,
    outputs: NetworkOutputs,
    estimates: EstimatorState,
    memories: Records[DroneMemory],
    tables: Array,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
) -> tuple[Array, Array]:
    """Return the (rows, 4) controls and the (rows, points, 3) planned positions of the drones that `rows` selects.

    Each drone's commanded acceleration along the centre path (m/s²) is stored in its memory, as `tau_command`. `tables`
    holds the lane tables of all the worlds, `ranges` the limits of the controls, and `mode` is the control mode.
    """
    controls, plans = np.empty((len(rows), 4)), np.empty((len(rows), PLAN_POINTS, 3))
    _compute_commands(
        rows, tuple(outputs), tuple(estimates), memories, tables, ranges.ravel(), mode, period, controls, plans
    )
    return controls, plans
