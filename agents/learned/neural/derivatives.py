"""The derivatives of the parts of `neural` that are not learned, for training. A flight does not use them.

They are derivatives by a drone's *state*: the vehicle's 13 numbers, its four rotor thrusts, and its reference point's
τ, speed and acceleration. The estimator is taken to be exact, so that an estimate changes as much as the truth does.
Nothing here says how a vehicle moves, which is the environment's part of the gradient.
"""

from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, Vector4, add_scaled, dot, put, unit_quaternion, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import STATE_SIZE
from ffmpcc_env.envs.flat import Floats
from ffmpcc_env.vehicle.dynamics import ATTITUDE_AT, DRONE, Drone, attitude_of

from ...mpc.estimation.estimator import EstimatorState
from .commands import pilot_control
from .encounters import TIME_OFFSET, error_persistence
from .features import fill_motion, fill_own_inputs
from .inputs import (
    ENCOUNTER_INPUTS,
    NEIGHBOUR_INPUTS,
    OWN_COLUMNS,
    OWN_INPUTS,
    OWN_SCALES,
    EncounterInputs,
    NeighbourInputs,
    OwnInputs,
    as_rows,
)
from .lane_table import LaneTable
from .memory import DRONE_MEMORY, DroneMemory, copy_estimate, inverse_slope, update_path_frame
from .networks import PILOT_OUTPUTS, NetworkInputs

# The layout of a state: first the vehicle with its rotor thrusts, and then the reference point.
VEHICLE_SIZE, REFERENCE_SIZE = STATE_SIZE + 4, 3
TAU, TAU_SPEED = VEHICLE_SIZE, VEHICLE_SIZE + 1
SIZE = VEHICLE_SIZE + REFERENCE_SIZE

MOTION_COLUMNS = OWN_COLUMNS["thrust"].stop  # only so many of the own inputs, the first, depend on the vehicle's state
DIFFERENCE_STEP = 1e-4  # of the finite differences, in the unit of each variable


# The own inputs and the control, by finite differences of the code that flies.


class Jacobians(NamedTuple):
    """The derivatives of one step. Each has the shape (drones, variables, results)."""

    own_by_vehicle: Floats  # of the first `MOTION_COLUMNS` own inputs
    own_by_reference: Floats  # of all the own inputs
    control: Floats  # by the whole state, and then by the outputs of `pilot`

    @classmethod
    def empty(cls, *batch: int) -> "Jacobians":
        """Allocate the arrays for a `batch` of (drones,), or of (steps, drones)."""
        shapes = (VEHICLE_SIZE, MOTION_COLUMNS), (REFERENCE_SIZE, len(OWN_SCALES)), (SIZE + PILOT_OUTPUTS, 4)
        return cls(*(np.empty((*batch, *shape), np.float32) for shape in shapes))


@subroutine
def _difference(result: Floats, after: Array, before: Array) -> None:
    for column in range(len(result)):
        result[column] = (after[column] - before[column]) * (1 / DIFFERENCE_STEP)


@subroutine
def _control_difference(result: Floats, after: Vector4, before: Vector4) -> None:
    for column in range(4):
        result[column] = (after[column] - before[column]) * (1 / DIFFERENCE_STEP)


@subroutine
def _shift_vehicle(drone: Drone, variable: int, force_scale: float) -> None:
    """Add `DIFFERENCE_STEP` to one variable of an estimated vehicle, whose thrusts are `force_scale` times the real."""
    if variable >= STATE_SIZE:
        drone.thrusts[variable - STATE_SIZE] += DIFFERENCE_STEP * force_scale
    else:
        drone.state[variable] += DIFFERENCE_STEP
        if ATTITUDE_AT <= variable < ATTITUDE_AT + 4:
            put(drone.state, ATTITUDE_AT, unit_quaternion(attitude_of(drone.state)))


@kernel
def _differentiate(
    pilot: Array,
    estimator_arrays: Any,
    memories: Records[DroneMemory],
    tables: Array,
    mode: int,
    period: float,
    scratch: Any,
    jacobians: Any,
) -> None:
    """Fill in the `Jacobians`, which come as a plain tuple like the `EstimatorState`, by forward differences.

    `scratch` is workspace: a memory, a drone, two input records, and a view of those two as rows. `pilot` is changed.
    """
    estimates, (own_by_vehicle, own_by_reference, of_control) = EstimatorState(*estimator_arrays), jacobians
    shifted_memories, saved_drones, inputs, input_rows = scratch
    shifted, before, after = shifted_memories[0], input_rows[0], input_rows[1]
    for row in range(len(memories)):
        memory, outputs = memories[row], pilot[row]
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        fill_own_inputs(inputs[0], memory, table)
        control = pilot_control(memory, outputs, estimates, row, mode, period)
        shifted_memories[0], saved_drones[0] = memory, estimates.drones[row]
        for variable in range(SIZE + PILOT_OUTPUTS):
            if variable < VEHICLE_SIZE:
                _shift_vehicle(estimates.drones[row], variable, estimates.scales[row])
                copy_estimate(shifted, estimates, row)
                fill_motion(inputs[1], shifted, table)
                _difference(own_by_vehicle[row, variable], after, before)
            elif variable < SIZE:
                shifted_memories[0] = memory
                shifted.tau += DIFFERENCE_STEP * (variable == TAU)
                shifted.tau_speed += DIFFERENCE_STEP * (variable == TAU_SPEED)
                shifted.tau_acceleration += DIFFERENCE_STEP * (variable == TAU_SPEED + 1)
                update_path_frame(shifted, table)
                fill_own_inputs(inputs[1], shifted, table)
                _difference(own_by_reference[row, variable - VEHICLE_SIZE], after, before)
            else:  # `shifted` now differs only in the acceleration of τ, which the control does not depend on
                outputs[variable - SIZE] += DIFFERENCE_STEP
            changed = pilot_control(shifted, outputs, estimates, row, mode, period)
            _control_difference(of_control[row, variable], changed, control)
            if variable < VEHICLE_SIZE:
                estimates.drones[row] = saved_drones[0]
            elif variable >= SIZE:
                outputs[variable - SIZE] -= DIFFERENCE_STEP


def fill_jacobians(
    pilot: Floats,
    estimates: EstimatorState,
    memories: Records[DroneMemory],
    tables: Array,
    mode: int,
    period: float,
    jacobians: Jacobians,
) -> None:
    """Fill in the `jacobians` of every drone, at its present estimate and memory, and at these outputs of `pilot`."""
    if any(len(each) != len(memories) for each in (pilot, *jacobians)):  # the kernel checks no bounds
        raise ValueError(f"the outputs and the Jacobians must have a row for each of the {len(memories)} drones.")
    inputs = np.empty(2, OWN_INPUTS)
    scratch = np.empty(1, DRONE_MEMORY), np.empty(1, DRONE), inputs, as_rows(inputs)
    _differentiate(pilot.astype(float), tuple(estimates), memories, tables, mode, period, scratch, tuple(jacobians))


# The chain rule from all the networks' inputs back to the states. A name that begins with `by_` is a gradient: the
# derivative of the loss by the quantity that follows.


@subroutine
def _accumulate(total: Array, direction: Vector, factor: float) -> None:
    put(total, 0, add_scaled(vector(total), direction, factor))


@subroutine
def _share_between(by_receiver: Array, by_sender: Array, by_error: Vector, by_lead: float, slope: Vector) -> float:
    """Pass the gradient by a message's error and lead on to the errors of its two drones, for position or velocity.

    Return the gradient by the sender's τ (or its speed) minus the receiver's.
    """
    by_senders_error = add_scaled(by_error, inverse_slope(slope), by_lead)
    _accumulate(by_sender, by_senders_error, 1.0)
    _accumulate(by_receiver, by_error, -1.0)
    return dot(by_senders_error, slope)


@kernel
def _backpropagate_messages(
    messages: Records[NeighbourInputs],
    by_messages: Records[NeighbourInputs],
    receivers: Indices,
    senders: Indices,
    by_own: Records[OwnInputs],
    by_state: Array,
) -> None:
    """Add what follows from `by_messages` to `by_own` and `by_state`.

    A sender's plan is assumed to come true, so a message changes with its sender's present errors.
    """
    for entry in range(len(messages)):
        by, slope, receiver, sender = (
            by_messages[entry],
            vector(messages[entry].slope),
            receivers[entry],
            senders[entry],
        )
        ours, theirs = by_own[receiver], by_own[sender]
        by_tau = _share_between(ours.position_error, theirs.position_error, vector(by.position_error), by.lead, slope)
        by_speed = _share_between(
            ours.velocity_error, theirs.velocity_error, vector(by.velocity_error), by.lead_rate, slope
        )
        by_state[sender, TAU] += by_tau
        by_state[receiver, TAU] -= by_tau
        by_state[sender, TAU_SPEED] += by_speed
        by_state[receiver, TAU_SPEED] -= by_speed


@kernel
def _backpropagate_encounters(
    encounters: Records[EncounterInputs],
    by_encounters: Records[EncounterInputs],
    drones: Indices,
    by_own: Records[OwnInputs],
    by_state: Array,
) -> None:
    """Add what follows from `by_encounters` to `by_own` and `by_state`. Each normal, and what is passed, stay fixed."""
    for entry in range(len(encounters)):
        encounter, by, drone = encounters[entry], by_encounters[entry], drones[entry]
        normal, time, time_left = vector(encounter.normal), encounter.time, encounter.time + TIME_OFFSET
        # The imminence and the urgency are functions of the gap and the time.
        by_gap = by.gap - by.urgency * (encounter.urgency > 0) / time_left**2
        by_time = by.time - (by.imminence * encounter.imminence + 2 * by.urgency * encounter.urgency) / time_left
        position_factor, velocity_factor = error_persistence(time)
        _accumulate(by_own[drone].position_error, normal, position_factor * by_gap)
        _accumulate(by_own[drone].velocity_error, normal, velocity_factor * by_gap + by.normal_velocity)
        _accumulate(by_own[drone].thrust_axis, normal, by.normal_tilt)
        by_state[drone, TAU] -= by_time * (time > 0) / encounter.speed
        by_state[drone, TAU_SPEED] += by.speed - by_time * time / encounter.speed


def _as_records(rows: Array | Floats, layout: np.dtype[np.void]) -> Any:
    """Return (records, columns) floats as an array of input records. Rows in float64 are viewed, and not copied."""
    return np.ascontiguousarray(rows, float).reshape(-1).view(layout)


def backpropagate_inputs(
    inputs: NetworkInputs, jacobians: Jacobians, by_own: Floats, by_messages: Floats, by_encounters: Floats
) -> Array:
    """Return the (drones, `SIZE`) gradient by the states, given the gradients by one step's `inputs`.

    The senders of the messages must be numbered as their receivers are, and not within their team.
    """
    (_, neighbours, encounters), by_state = inputs, np.zeros((len(by_own), SIZE))
    total = _as_records(by_own.astype(float), OWN_INPUTS)
    values, by_values = (_as_records(each, NEIGHBOUR_INPUTS) for each in (neighbours.inputs, by_messages))
    _backpropagate_messages(values, by_values, neighbours.receivers, neighbours.senders, total, by_state)
    values, by_values = (_as_records(each, ENCOUNTER_INPUTS) for each in (encounters.inputs, by_encounters))
    _backpropagate_encounters(values, by_values, encounters.drones, total, by_state)
    columns = as_rows(total).astype(np.float32)
    by_state[:, :VEHICLE_SIZE] = np.einsum("dvc,dc->dv", jacobians.own_by_vehicle, columns[:, :MOTION_COLUMNS])
    by_state[:, VEHICLE_SIZE:] += np.einsum("dvc,dc->dv", jacobians.own_by_reference, columns)
    return by_state
