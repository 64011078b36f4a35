"""The receding horizon: carrying a plan from one step to the next."""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.compiler.simd import vectorize
from ffmpcc_env.core.geometry import ZERO, add_scaled, hadamard, put, reciprocal, scale, subtract, vector, vector4
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.vehicle.dynamics import (
    ATTITUDE_AT,
    Drone,
    attitude_of,
    mix,
    position_of,
    rates_of,
    read_state,
    write_state,
)

from ...policy.observations import row_indices
from ..estimation.actuation import HOVER_THRUST, angular_acceleration
from ..estimation.estimator import EstimatorState, Timing
from ..estimation.motion_filter import DISTURBANCE, rotor_drag_factor
from ..model import FIRST_THRUST, PROGRESS, PROGRESS_SPEED, STEP, Model, StageLimits

RESTART_AFTER = 0.04  # seconds of failures in a row, after which the last plan is no longer used as the guess
THRUST_RATE = 0.641  # of a rotor's thrust beyond hovering, in one motor time constant: 180 N/s for the paper's vehicle
LONGEST_TURN = 0.3  # in any entry of the quaternion, in one iteration: about 35°
RECOVERY_THRUST = 1.0  # N on each rotor: what can surely be spared to bring a body rate back within its limit


class Plans(NamedTuple):
    """Each row's last good plan, shifted to the present."""

    states: Array  # (rows, stages + 1, states)
    inputs: Array  # (rows, stages, inputs)
    failures: Indices  # in a row; -1 while there is no plan


@subroutine
def steps_in(seconds: float, period: float) -> int:
    """How many periods it takes to fill a time."""
    return math.ceil(seconds / period - 1e-9)


@subroutine
def copy_stages(target: Array, source: Array) -> None:
    for stage in range(len(source)):
        for entry in range(source.shape[1]):
            target[stage, entry] = source[stage, entry]


@subroutine
def _draw_towards(target: Array, source: Array, skipped: int, part: float) -> None:
    """Move each stage a part of the way to that of `source` which lies `skipped` stages later."""
    for stage in range(len(source) - skipped):
        for entry in range(source.shape[1]):
            target[stage, entry] += part * (source[stage + skipped, entry] - target[stage, entry])


@subroutine
def _shift(states: Array, inputs: Array, part: float) -> None:
    """Move a plan on by up to one stage. At its end the position goes on, and the rest holds."""
    end, before = position_of(states[len(states) - 1]), position_of(states[len(states) - 2])
    _draw_towards(states, states, 1, part)
    _draw_towards(inputs, inputs, 1, part)
    put(states[len(states) - 1], 0, add_scaled(end, subtract(end, before), part))


@subroutine
def hold(states: Array, inputs: Array, drone: Drone, step: float) -> None:
    """A guess that needs no history: the present state, coasting. States beyond the vehicle's are left as NaN."""
    position, attitude, velocity, _ = read_state(drone.state)
    for stage in range(len(states)):
        write_state(states[stage], (add_scaled(position, velocity, stage * step), attitude, velocity, ZERO))
        put(states[stage], FIRST_THRUST, vector4(drone.thrusts))
        if states.shape[1] > PROGRESS:
            states[stage, PROGRESS] = states[stage, PROGRESS_SPEED] = math.nan
    for stage in range(len(inputs)):
        for entry in range(inputs.shape[1]):
            inputs[stage, entry] = 0.0


@subroutine
def _start_from(states: Array, drone: Drone) -> None:
    position, q, velocity, rates = read_state(drone.state)
    # q and -q are the same attitude. The solver must see the one that the plan goes on from.
    r = attitude_of(states[1])
    if q[0] * r[0] + q[1] * r[1] + q[2] * r[2] + q[3] * r[3] < 0:
        q = -q[0], -q[1], -q[2], -q[3]
    write_state(states[0], (position, q, velocity, rates))
    put(states[0], FIRST_THRUST, vector4(drone.thrusts))


@kernel
@vectorize(1)
def _guess(
    index: int,
    rows: Indices,
    own: Records[OwnObservation],
    drones: Records[Drone],
    timings: Records[Timing],
    arrays: Any,
    period: float,
    step: float,
    states: Array,
    inputs: Array,
) -> None:
    plans, row = Plans(*arrays), rows[index]
    last_states, last_inputs, elapsed = plans.states[row], plans.inputs[row], timings[row].elapsed
    if own[index].time == 0:
        plans.failures[row] = -1
    for passed in range(steps_in(elapsed, step)):
        _shift(last_states, last_inputs, min(1.0, elapsed / step - passed))
    if 0 <= plans.failures[row] < steps_in(RESTART_AFTER, period):
        copy_stages(states[index], last_states)
        copy_stages(inputs[index], last_inputs)
    else:
        hold(states[index], inputs[index], drones[row], step)
    _start_from(states[index], drones[row])


def guess(
    rows: Indices, own: Records[OwnObservation], beliefs: EstimatorState, plans: Plans, period: float, step: float
) -> tuple[Array, Array]:
    """Shift each row's plan to the present, and return it with the believed state at its start."""
    states, inputs = np.empty((len(rows), *plans.states.shape[1:])), np.empty((len(rows), *plans.inputs.shape[1:]))
    indices = row_indices(len(rows))
    _guess(indices, rows, own, beliefs.drones, beliefs.timings, tuple(plans), period, step, states, inputs)
    return states, inputs


@kernel
def limit_step(states: Array, inputs: Array, old_states: Array, old_inputs: Array) -> None:
    """Shorten any step that turns the attitude farther than the linearised model holds. Plans would diverge."""
    for index in range(len(states)):
        turn = 0.0
        for stage in range(states.shape[1]):
            for entry in range(ATTITUDE_AT, ATTITUDE_AT + 4):
                turn = max(turn, abs(states[index, stage, entry] - old_states[index, stage, entry]))
        if turn > LONGEST_TURN:
            _draw_towards(states[index], old_states[index], 0, 1 - LONGEST_TURN / turn)
            _draw_towards(inputs[index], old_inputs[index], 0, 1 - LONGEST_TURN / turn)


@subroutine
def set_model(
    constants: Model, stages: Records[StageLimits], beliefs: EstimatorState, row: int, least_thrust: float, step: float
) -> None:
    """Fill in the vehicle and its limits. `least_thrust` is the part of its weight that a plan must keep.

    A body rate may be measured beyond its limit or be bound to pass it, and the thrust limit may just have dropped.
    The limit is then widened, by no more than a gentle recovery needs, so that the problem stays feasible.
    """
    body, drone = beliefs.bodies[row], beliefs.drones[row]
    constants.mass, constants.arm_length = body.mass, body.arm_length
    constants.torque_coefficient = body.torque_coefficient
    headroom = body.max_rotor_thrust - HOVER_THRUST / 4
    constants.max_thrust_rate = THRUST_RATE * headroom / max(body.motor_time_constant, STEP)
    constants.min_rotor_thrust, constants.max_rotor_thrust = body.min_rotor_thrust, body.max_rotor_thrust
    put(constants.inertia, 0, vector(body.inertia))
    put(constants.drag, 0, vector(body.drag))
    nominal, factor = beliefs.nominals[row], rotor_drag_factor(beliefs.filters[row])
    put(constants.rotor_drag, 0, scale(vector(nominal.drag), factor * body.mass / nominal.mass))
    put(constants.disturbance, 0, vector(beliefs.filters[row].mean, DISTURBANCE))

    lever, turning = body.arm_length / math.sqrt(2.0), angular_acceleration(body, vector4(drone.thrusts))
    per_newton = hadamard((lever, lever, body.torque_coefficient), scale(reciprocal(vector(body.inertia)), 4.0))
    spared = min(RECOVERY_THRUST, constants.max_thrust_rate * STEP / 2)
    thrust = mix(body, vector4(drone.thrusts))[0]
    least = least_thrust * min(body.mass * GRAVITY, drone.thrust_limit)
    rate, limit = constants.max_thrust_rate, drone.thrust_limit
    for stage in range(len(stages)):
        stages[stage].max_collective_thrust = max(limit, thrust - rate * step * stage)
        stages[stage].min_collective_thrust = min(least, thrust + rate * step * stage)
    for axis in (0, 1, 2):
        # The time in which the rotors can take back their torque, at half their speed.
        lead = max(max(step, STEP), 2 * abs(turning[axis]) / (per_newton[axis] * rate))
        now, usual, recovery = rates_of(drone.state)[axis], body.max_rates[axis], per_newton[axis] * spared
        reached = now + turning[axis] * lead / 2
        for stage in range(len(stages)):
            needed = abs(reached) - recovery * (step * stage - lead / 2)
            if step * stage < lead - 1e-9:
                needed = max(needed, abs(now))
            stages[stage].max_rates[axis] = max(usual, needed)
