"""Turning a solution into the control for the vehicle, and into the plan that the radio carries."""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, optimize, subroutine, vectorize
from ffmpcc_env.core.geometry import (
    ZERO,
    Vector,
    Vector4,
    add,
    add_scaled,
    add_scaled4,
    clip4,
    hadamard,
    hadamard4,
    lerp,
    lerp4,
    put,
    reciprocal,
    vector,
    vector4,
)
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP
from ffmpcc_env.vehicle.dynamics import (
    Drone,
    limit_thrusts,
    mix,
    motor_decay,
    position_of,
    rates_of,
    read_state,
    velocity_of,
)
from ffmpcc_env.vehicle.onboard import Control, ControlRange, outer_loop, rate_loop
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ...policy.observations import row_indices
from ...solvers.interface import Batch
from ..estimation.actuation import angular_acceleration, force_scaling
from ..estimation.estimator import EstimatorState, Timing
from ..model import FIRST_THRUST, STEP
from .warm_start import Plans, copy_stages, set_coasting_plan, steps_in

BRAKE_AFTER = 0.16  # s of failures in a row, after which the last plan is no longer flown
# The commanded yaw rate is this fraction of the planned one. Flight controllers differ in what they give up for yaw
# when a rotor is at its limit, so inverting their yaw loop can spin the drone up.
YAW_SHARE = 0.5


class CommandContext(NamedTuple):
    """What is needed, beside a plan, to compute a control. Its arrays have an entry for each row."""

    estimates: EstimatorState
    ranges: Records[ControlRange]  # the limits of the controls, in any shape that flattens to the rows
    mode: int  # a `Control`
    period: float  # s between controls


class Plant(NamedTuple):
    """One drone as the estimator knows it, with its forces scaled as in the controller."""

    drone: Drone  # its state when the next control takes effect
    vehicle: VehicleRecord  # with the estimated parameters
    nominal: VehicleRecord
    timing: Timing


@subroutine
def _mean_thrusts(states: Array, stages: float) -> Vector4:
    """Return the mean rotor thrusts of a plan over its first `stages` stages, which need not be a whole number."""
    mean = vector4(states[0], FIRST_THRUST)
    for stage in range(steps_in(stages, 1.0)):
        fraction = min(1.0, stages - stage)
        middle = lerp4(vector4(states[stage], FIRST_THRUST), vector4(states[stage + 1], FIRST_THRUST), fraction / 2)
        mean = lerp4(mean, middle, fraction / (stage + fraction))
    return mean


@subroutine
def control_for_plan(states: Array, plant: Plant, mode: int, period: float, step: float) -> Vector4:
    """Return the control under which the real motors do what the plan does in the next control period.

    The plan's model has no motor lag, so the lag is inverted here. In `rates` control, so is the onboard rate loop.

    `states` are the plan's states, `step` seconds apart.
    """
    drone, vehicle, nominal, timing = plant
    thrusts, stage = vector4(drone.thrusts), steps_in(period, step) - 1
    before, after = vector4(states[stage], FIRST_THRUST), vector4(states[stage + 1], FIRST_THRUST)
    planned = lerp4(before, after, period / step - stage)  # the thrusts at the end of the period
    # `response` is the fraction of a step in the command that the motors follow.
    goal, response = planned, 1 - motor_decay(vehicle, period)
    if period > STEP + 1e-9:  # The motors settle early in so long a period, and the mean matters more than the end.
        goal, response = _mean_thrusts(states, period / step), 1 - response * vehicle.motor_time_constant / period
    command = add_scaled4(lerp4(thrusts, goal, 1 / response), vector4(timing.trim), -1.0)
    if mode == Control.ROTORS:
        return limit_thrusts(vehicle, command, drone.thrust_limit)
    # Find the body rates that make the rate loop give this command at the middle of the period.
    start, end = angular_acceleration(vehicle, thrusts), angular_acceleration(vehicle, planned)
    rates = add_scaled(rates_of(drone.state), lerp(start, end, 1 / 3), period / 2)
    derivative_term = hadamard(vector(timing.derivative_gains), lerp(start, end, 0.5))
    proportional_term = add(angular_acceleration(nominal, command), derivative_term)
    roll, pitch, _ = add(rates, hadamard(proportional_term, reciprocal(vector(timing.gains))))
    yaw = YAW_SHARE * rates_of(states[stage + 1])[2]
    return min(mix(vehicle, command)[0], drone.thrust_limit), roll, pitch, yaw


@subroutine
def _brake(drone: Drone, vehicle: VehicleRecord, mode: int) -> Vector4:
    """Return the control that brings the drone to a hover, by the onboard velocity loop."""
    standing_still = (0.0, 0.0, 0.0, 0.0)
    control = outer_loop(vehicle, Control.VELOCITY.value, standing_still, read_state(drone.state), drone.thrust_limit)
    if mode == Control.ROTORS:
        return rate_loop(vehicle, control, rates_of(drone.state), vector(drone.angular_acceleration))
    return control


@subroutine
def position_at(time: float, observed: Drone, latency: float, states: Array, step: float) -> Vector:
    """Return a drone's planned position `time` seconds after its observation, by cubic Hermite interpolation.

    The plan's `states` are `step` seconds apart, and start `latency` seconds after the `observed` state. Beyond its
    plan, the drone goes on at the last velocity.
    """
    if time < latency:
        position, velocity = position_of(observed.state), velocity_of(observed.state)
        following, fraction, duration = 0, time / latency, latency
    else:
        stages = (time - latency) / step
        stage = min(int(stages), len(states) - 1)
        position, velocity = position_of(states[stage]), velocity_of(states[stage])
        following, fraction, duration = stage + 1, stages - stage, step
    if following == len(states):
        return add_scaled(position, velocity, fraction * duration)
    position = lerp(position, position_of(states[following]), fraction * fraction * (3 - 2 * fraction))
    position = add_scaled(position, velocity, duration * fraction * (1 - fraction) * (1 - fraction))
    return add_scaled(position, velocity_of(states[following]), duration * fraction * fraction * (fraction - 1))


@kernel
@optimize("basic")
@vectorize(1)
def _commit(
    index: int,
    rows: Indices,
    solutions: tuple[Array, Array, Indices],
    plan_arrays: Any,
    estimate_arrays: Any,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
    step: float,
    outputs: tuple[Array, Array],
) -> None:
    """Do the work of `commit` for the drone `rows[index]`."""
    (states, inputs, status), (controls, positions) = solutions, outputs
    row, plans = rows[index], Plans(*plan_arrays)
    observed, drones, vehicles, nominals, timings, scales = estimate_arrays
    plant = Plant(drones[row], vehicles[row], nominals[row], timings[row])
    plan, plan_inputs = plans.states[row], plans.inputs[row]
    if status[index] == 0:  # solved
        copy_stages(plan, states[index])
        copy_stages(plan_inputs, inputs[index])
        plans.failures[row] = 0
    elif plans.failures[row] >= 0:
        plans.failures[row] += 1
    if 0 <= plans.failures[row] < steps_in(min(BRAKE_AFTER, len(plan_inputs) * step), period):
        control = control_for_plan(plan, plant, mode, period, step)
    else:
        control = _brake(plant.drone, plant.vehicle, mode)
        set_coasting_plan(plan, plan_inputs, plant.drone, step)
    control, limits = hadamard4(control, force_scaling(1 / scales[row], mode)), ranges[row]
    is_finite = math.isfinite(control[0] + control[1] + control[2] + control[3] + plan[len(plan) - 1, 0])
    control = clip4(control, vector4(limits.lowest), vector4(limits.highest)) if is_finite else vector4(limits.hover)
    put(controls[index], 0, control)
    for point in range(positions.shape[1]):
        time = point * PLAN_STEP
        put(
            positions[index, point],
            0,
            position_at(time, observed[row], plant.timing.latency, plan, step) if is_finite else ZERO,
        )


def commit(
    rows: Indices, solved: Batch, status: Indices, plans: Plans, context: CommandContext, step: float
) -> tuple[Array, Array]:
    """Store each solution in `plans`, and return the (rows, 4) controls and the (rows, points, 3) plans to broadcast.

    After a failed solve, the drone flies its last good plan. If it has none, or failures go on, it brakes to a hover.
    `step` is the time between stages (s).
    """
    known, ranges, mode, period = context
    outputs = np.empty((len(rows), 4)), np.empty((len(rows), PLAN_POINTS, 3))
    solutions = solved.states, solved.inputs, status
    estimates = known.observed, known.drones, known.bodies, known.nominals, known.timings, known.scales
    _commit(
        row_indices(len(rows)), rows, solutions, tuple(plans), estimates, ranges.ravel(), mode, period, step, outputs
    )
    return outputs
