"""From a plan to the control, and to the positions that the radio carries."""

import math
from typing import Any

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.compiler.simd import vectorize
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
from ffmpcc_env.vehicle.onboard import Control, ControlRange, rate_loop, velocity_loop
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ...policy.observations import row_indices
from ..estimation.actuation import angular_acceleration, force_scaling
from ..estimation.estimator import EstimatorState, Timing
from ..model import FIRST_THRUST, STEP
from .warm_start import Plans, copy_stages, hold, steps_in

BRAKE_AFTER = 0.16  # seconds of failures in a row, after which the last plan is no longer flown
# Of the planned yaw rate, as the command for it. Flight controllers differ in what they give up for yaw when a rotor is
# at its limit, so inverting their loop for it can spin the drone up.
YAW_SHARE = 0.5


@subroutine
def _mean_thrusts(states: Array, stages: float) -> Vector4:
    """Of a plan, over its first stages."""
    mean = vector4(states[0], FIRST_THRUST)
    for stage in range(steps_in(stages, 1.0)):
        part = min(1.0, stages - stage)
        middle = lerp4(vector4(states[stage], FIRST_THRUST), vector4(states[stage + 1], FIRST_THRUST), part / 2)
        mean = lerp4(mean, middle, part / (stage + part))
    return mean


@subroutine
def follow(
    states: Array,
    drone: Drone,
    vehicle: VehicleRecord,
    nominal: VehicleRecord,
    timing: Timing,
    mode: int,
    period: float,
    step: float,
) -> Vector4:
    """The control under which the lagging motors do what the plan does in the next period."""
    now, stage = vector4(drone.thrusts), steps_in(period, step) - 1
    wanted = lerp4(
        vector4(states[stage], FIRST_THRUST), vector4(states[stage + 1], FIRST_THRUST), period / step - stage
    )
    aim, answer = wanted, 1 - motor_decay(vehicle, period)
    if period > STEP + 1e-9:  # the motors settle early in so long a period, and the mean matters more than the end
        aim, answer = _mean_thrusts(states, period / step), 1 - answer * vehicle.motor_time_constant / period
    command = add_scaled4(lerp4(now, aim, 1 / answer), vector4(timing.trim), -1.0)
    if mode == Control.ROTORS:
        return limit_thrusts(vehicle, command, drone.thrust_limit)
    # The rate loop, inverted at the middle of the step.
    start, end = angular_acceleration(vehicle, now), angular_acceleration(vehicle, wanted)
    rates = add_scaled(rates_of(drone.state), lerp(start, end, 1 / 3), period / 2)
    damped = hadamard(vector(timing.derivative_gains), lerp(start, end, 0.5))
    push = add(angular_acceleration(nominal, command), damped)
    roll, pitch, _ = add(rates, hadamard(push, reciprocal(vector(timing.gains))))
    yaw = YAW_SHARE * rates_of(states[stage + 1])[2]
    return min(mix(vehicle, command)[0], drone.thrust_limit), roll, pitch, yaw


@subroutine
def _brake(drone: Drone, vehicle: VehicleRecord, mode: int) -> Vector4:
    control = velocity_loop(vehicle, (0.0, 0.0, 0.0, 0.0), read_state(drone.state), drone.thrust_limit)
    if mode == Control.ROTORS:
        return rate_loop(vehicle, control, rates_of(drone.state), vector(drone.angular_acceleration))
    return control


@subroutine
def position_at(time: float, observed: Drone, latency: float, states: Array, step: float) -> Vector:
    """Where a drone will be some time after its observation: on the cubic from one state to the next.

    Beyond its plan it goes on at the last velocity.
    """
    if time < latency:
        position, velocity = position_of(observed.state), velocity_of(observed.state)
        following, part, duration = 0, time / latency, latency
    else:
        stages = (time - latency) / step
        stage = min(int(stages), len(states) - 1)
        position, velocity = position_of(states[stage]), velocity_of(states[stage])
        following, part, duration = stage + 1, stages - stage, step
    if following == len(states):
        return add_scaled(position, velocity, part * duration)
    position = lerp(position, position_of(states[following]), part * part * (3 - 2 * part))
    position = add_scaled(position, velocity, duration * part * (1 - part) * (1 - part))
    return add_scaled(position, velocity_of(states[following]), duration * part * part * (part - 1))


@subroutine
def _broadcast(positions: Array, known: bool, observed: Drone, latency: float, states: Array, step: float) -> None:
    for point in range(len(positions)):
        put(positions[point], 0, position_at(point * PLAN_STEP, observed, latency, states, step) if known else ZERO)


@kernel
@vectorize(1)
def _commit(
    index: int,
    rows: Indices,
    states: Array,
    inputs: Array,
    status: Indices,
    tables: Any,
    mode: int,
    period: float,
    step: float,
    ranges: Records[ControlRange],
    controls: Array,
    positions: Array,
) -> None:
    (observed, drones, bodies, timings, nominals, scales), plans = tables[0], Plans(*tables[1])
    row = rows[index]
    drone, plan, plan_inputs = drones[row], plans.states[row], plans.inputs[row]
    body, timing = bodies[row], timings[row]
    if status[index] == 0:
        copy_stages(plan, states[index])
        copy_stages(plan_inputs, inputs[index])
        plans.failures[row] = 0
    elif plans.failures[row] >= 0:
        plans.failures[row] += 1
    if 0 <= plans.failures[row] < steps_in(min(BRAKE_AFTER, len(plan_inputs) * step), period):
        control = follow(plan, drone, body, nominals[row], timing, mode, period, step)
    else:
        control = _brake(drone, body, mode)
        hold(plan, plan_inputs, drone, step)
    control, span = hadamard4(control, force_scaling(1 / scales[row], mode)), ranges[row]
    known = math.isfinite(control[0] + control[1] + control[2] + control[3] + plan[len(plan) - 1, 0])
    put(
        controls[index],
        0,
        clip4(control, vector4(span.lowest), vector4(span.highest)) if known else vector4(span.hover),
    )
    _broadcast(positions[index], known, observed[row], timing.latency, plan, step)


def commit(
    rows: Indices,
    states: Array,
    inputs: Array,
    status: Indices,
    beliefs: EstimatorState,
    plans: Plans,
    mode: int,
    period: float,
    step: float,
    ranges: Records[ControlRange],
) -> tuple[Array, Array]:
    """Keep each plan that was solved, and return the controls and the positions to broadcast.

    After a failure the drone flies its last good plan. If it has none, or failures go on, it brakes to a hover.
    """
    controls, positions = np.empty((len(rows), 4)), np.empty((len(rows), PLAN_POINTS, 3))
    believed = beliefs.observed, beliefs.drones, beliefs.bodies, beliefs.timings, beliefs.nominals, beliefs.scales
    indices, tables = row_indices(len(rows)), (believed, tuple(plans))
    _commit(indices, rows, states, inputs, status, tables, mode, period, step, ranges.ravel(), controls, positions)
    return controls, positions
