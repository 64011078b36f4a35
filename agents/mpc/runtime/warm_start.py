"""The warm start of a real-time iteration: each drone's last plan, shifted to the present, is its next guess.

A guess is the solver's initial trajectory: the states and the inputs at which it linearises the problem.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine, vectorize
from ffmpcc_env.core.geometry import ZERO, add_scaled, put, subtract, vector4
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import OwnObservation
from ffmpcc_env.vehicle.dynamics import Drone, attitude_of, position_of, read_state, write_state

from ...policy.observations import row_indices
from ..estimation.estimator import EstimatorState, Timing
from ..model import FIRST_THRUST, PROGRESS, PROGRESS_SPEED

NO_PLAN = -1  # in place of the count of failures, for a drone that has not solved a problem yet
RESTART_AFTER = 0.04  # s of failures in a row, after which the last plan is no longer used as the guess
LONGEST_TURN = 0.3  # the greatest change of any entry of a quaternion in one iteration, which is about 35°


class Plans(NamedTuple):
    """Each drone's last good plan, shifted to the present."""

    states: Array  # (rows, stages + 1, states)
    inputs: Array  # (rows, stages, inputs)
    failures: Indices  # how many solves in a row have failed, or `NO_PLAN`


@subroutine
def steps_in(seconds: float, period: float) -> int:
    """Return the number of periods that it takes to cover a time, rounded up."""
    return math.ceil(seconds / period - 1e-9)


@subroutine
def copy_stages(target: Array, source: Array) -> None:
    """Copy a (stages, entries) array."""
    for stage in range(len(source)):
        for entry in range(source.shape[1]):
            target[stage, entry] = source[stage, entry]


@subroutine
def _blend_towards(target: Array, source: Array, shift: int, fraction: float) -> None:
    """Move each stage of `target` by a fraction of the way to the stage of `source` that is `shift` stages later."""
    for stage in range(len(source) - shift):
        for entry in range(source.shape[1]):
            target[stage, entry] += fraction * (source[stage + shift, entry] - target[stage, entry])


@subroutine
def _shift(states: Array, inputs: Array, fraction: float) -> None:
    """Shift a plan forwards in time by a fraction of one stage.

    At its end, the position is extrapolated and the rest is held.
    """
    end, before = position_of(states[len(states) - 1]), position_of(states[len(states) - 2])
    _blend_towards(states, states, 1, fraction)
    _blend_towards(inputs, inputs, 1, fraction)
    put(states[len(states) - 1], 0, add_scaled(end, subtract(end, before), fraction))


@subroutine
def set_coasting_plan(states: Array, inputs: Array, drone: Drone, step: float) -> None:
    """Write a plan that needs no history: the drone coasts at its present velocity and attitude.

    θ and v_θ are set to NaN, which tells the controller to start them afresh.
    """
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
def _set_first_state(states: Array, drone: Drone) -> None:
    """Write the drone's estimated state and rotor thrusts into the first stage: constraint 9b."""
    position, q, velocity, rates = read_state(drone.state)
    # q and -q are the same attitude. Take the one that is nearer to the next stage's.
    following = attitude_of(states[1])
    if q[0] * following[0] + q[1] * following[1] + q[2] * following[2] + q[3] * following[3] < 0:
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
    """Shift one drone's stored plan, and write its initial trajectory into `states[index]` and `inputs[index]`."""
    plans, row = Plans(*arrays), rows[index]
    last_states, last_inputs, elapsed = plans.states[row], plans.inputs[row], timings[row].elapsed
    if own[index].time == 0:
        plans.failures[row] = NO_PLAN
    for passed in range(steps_in(elapsed, step)):
        _shift(last_states, last_inputs, min(1.0, elapsed / step - passed))
    if 0 <= plans.failures[row] < steps_in(RESTART_AFTER, period):
        copy_stages(states[index], last_states)
        copy_stages(inputs[index], last_inputs)
    else:
        set_coasting_plan(states[index], inputs[index], drones[row], step)
    _set_first_state(states[index], drones[row])


def guess(
    rows: Indices, own: Records[OwnObservation], estimates: EstimatorState, plans: Plans, period: float, step: float
) -> tuple[Array, Array]:
    """Return the states and the inputs at which to linearise the problems of the drones `rows`, shaped as in `Plans`.

    Each is the drone's last plan, shifted to the present, with the estimated state as its first. `plans` is shifted
    in place. `period` is the control period, and `step` is the time between stages (s).
    """
    states, inputs = np.empty((len(rows), *plans.states.shape[1:])), np.empty((len(rows), *plans.inputs.shape[1:]))
    indices = row_indices(len(rows))
    _guess(indices, rows, own, estimates.drones, estimates.timings, tuple(plans), period, step, states, inputs)
    return states, inputs


def limit_step(states: Array, inputs: Array, old_states: Array, old_inputs: Array) -> None:
    """Shorten each iteration that turned the attitude further than the linearised model is valid.

    `states` and `inputs` are moved back in place, towards the old ones from before the iteration. Plans would diverge
    otherwise.
    """
    _limit_step(row_indices(len(states)), states, inputs, old_states, old_inputs)


@kernel
@vectorize(1)
def _limit_step(index: int, states: Array, inputs: Array, old_states: Array, old_inputs: Array) -> None:
    turn = 0.0
    for stage in range(states.shape[1]):
        new, old = attitude_of(states[index, stage]), attitude_of(old_states[index, stage])
        turn = max(turn, abs(new[0] - old[0]), abs(new[1] - old[1]), abs(new[2] - old[2]), abs(new[3] - old[3]))
    if turn > LONGEST_TURN:
        _blend_towards(states[index], old_states[index], 0, 1 - LONGEST_TURN / turn)
        _blend_towards(inputs[index], old_inputs[index], 0, 1 - LONGEST_TURN / turn)
