"""Computing the networks' inputs for the drone itself (`OwnInputs`) and for each message (`NeighbourInputs`).

In every kernel, `tables` holds the lane tables of all the worlds, and `memories` has a record for every drone of the
batch. `rows` selects the drones that act in this step.
"""

import math
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import Vector, add, add_scaled, dot, lerp, put, scale, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_STEP, Message
from ffmpcc_env.vehicle.dynamics import GRAVITY_VECTOR
from ffmpcc_env.world.radio.messages import planned_motion

from .inputs import LANE_PREVIEW, NEIGHBOUR_INPUTS, OWN_INPUTS, TEAM_PREVIEW, NeighbourInputs, OwnInputs, as_rows
from .lane_table import CLIMB, LANE_DISTANCE, LANE_RATIO, PLACE, SLOPE, TOTAL_TURNING, LaneTable, lane_at, team_at
from .memory import DroneMemory, inverse_slope, to_path_frame, tracking_errors

MIN_PREVIEW_SPEED = 0.1  # as a fraction of the speed cap, so that a drone at rest still sees the course ahead
BRAKING_FRACTION = 0.7  # of `max_acceleration`: the deceleration with which the team is to stop at the end
ARRIVAL_SPEED = 0.05  # as a fraction of the speed cap: the speed that counts as having stopped
HALF_WEIGHT_AGE = 0.7  # s: the age at which a message has half the weight of a new one
MIN_MESSAGE_WEIGHT = 1e-3  # a message with less weight is left out

_LANE_PREVIEW, _TEAM_PREVIEW = np.array(LANE_PREVIEW), np.array(TEAM_PREVIEW)


# The drone's own inputs.


@subroutine
def preview_speed(memory: DroneMemory) -> float:
    """Return the speed of τ (m/s) that turns times ahead into distances: the present speed, with a smooth minimum."""
    return math.sqrt(memory.tau_speed**2 + (MIN_PREVIEW_SPEED * memory.speed_cap) ** 2)


@subroutine
def fill_motion(inputs: OwnInputs, memory: DroneMemory, table: LaneTable) -> None:
    """Fill in the inputs that describe the drone's motion and its vehicle."""
    position_error, velocity_error = tracking_errors(memory, table)
    put(inputs.position_error, 0, to_path_frame(memory, position_error))
    put(inputs.velocity_error, 0, to_path_frame(memory, velocity_error))
    put(inputs.thrust_axis, 0, to_path_frame(memory, vector(memory.thrust_axis)))
    put(inputs.tilt_rate, 0, to_path_frame(memory, vector(memory.tilt_rate)))
    put(inputs.tilt_acceleration, 0, to_path_frame(memory, vector(memory.tilt_acceleration)))
    put(inputs.velocity, 0, to_path_frame(memory, vector(memory.velocity)))
    put(inputs.air_acceleration, 0, to_path_frame(memory, vector(memory.air_acceleration)))
    without_thrust = add(GRAVITY_VECTOR, vector(inputs.air_acceleration))
    put(inputs.acceleration, 0, add_scaled(without_thrust, vector(inputs.thrust_axis), memory.thrust))
    inputs.thrust, inputs.thrust_limit, inputs.latency = memory.thrust, memory.thrust_limit, memory.latency
    inputs.motor_lag, inputs.torque_lag, inputs.rate_lag = memory.motor_lag, memory.torque_lag, memory.rate_lag
    inputs.max_rate, inputs.drag[0], inputs.drag[1] = memory.max_rate, memory.drag[0], memory.drag[1]
    inputs.tau_speed, inputs.tau_acceleration = memory.tau_speed, memory.tau_acceleration
    inputs.max_acceleration, inputs.speed_cap = memory.max_acceleration, memory.speed_cap
    inputs.drag_load = memory.drag[0] * memory.speed_cap / memory.max_acceleration
    inputs.clutter = memory.clutter


@subroutine
def _fill_lane_preview(inputs: OwnInputs, memory: DroneMemory, table: LaneTable) -> None:
    """Fill in the slope of the drone's lane, and the accelerations that following the lane will take."""
    speed, before = preview_speed(memory), lane_at(table, memory.drone, SLOPE, memory.tau)
    put(inputs.slope, 0, to_path_frame(memory, before))
    put(inputs.tangential_acceleration, 0, scale(vector(inputs.slope), memory.tau_acceleration))
    for k in range(len(_LANE_PREVIEW) - 1):
        after = lane_at(table, memory.drone, SLOPE, memory.tau + speed * _LANE_PREVIEW[k + 1])
        acceleration = scale(subtract(after, before), speed / (_LANE_PREVIEW[k + 1] - _LANE_PREVIEW[k]))
        put(inputs.curve_accelerations[k], 0, to_path_frame(memory, acceleration))
        before = after


@subroutine
def _fill_team_preview(inputs: OwnInputs, memory: DroneMemory, table: LaneTable) -> None:
    """Fill in what the course ahead demands of the whole team.

    These inputs are equal for all drones with the same τ and speed of τ. So the drones choose the same accelerations of
    τ, and stay in step with little communication.
    """
    speed, tau, cap = preview_speed(memory), memory.tau, memory.speed_cap
    team_speed = memory.tau_speed * team_at(table, LANE_RATIO, tau)
    distance, turning = team_at(table, LANE_DISTANCE, tau), team_at(table, TOTAL_TURNING, tau)
    to_go = team_at(table, LANE_DISTANCE, memory.path_length) - distance
    braking = BRAKING_FRACTION * memory.max_acceleration
    stoppable_speed = math.sqrt(2 * braking * max(to_go, 0.0) + (ARRIVAL_SPEED * cap) ** 2)
    inputs.speed_excess = team_speed / cap - 1
    inputs.braking_excess = (team_speed - stoppable_speed) / cap
    inputs.time_to_go = to_go / cap
    inputs.climb[0], inputs.climb[1] = team_at(table, CLIMB, tau), team_at(table, CLIMB, tau + speed / 2)
    for k in range(len(_TEAM_PREVIEW) - 1):
        next_tau, per_second = tau + speed * _TEAM_PREVIEW[k + 1], 1 / (_TEAM_PREVIEW[k + 1] - _TEAM_PREVIEW[k])
        next_distance, next_turning = team_at(table, LANE_DISTANCE, next_tau), team_at(table, TOTAL_TURNING, next_tau)
        inputs.speed_excess_ahead[k] = (next_distance - distance) * per_second / cap - 1
        inputs.curve_load_ahead[k] = (next_turning - turning) * per_second * speed / memory.max_acceleration
        distance, turning = next_distance, next_turning


@subroutine
def fill_own_inputs(inputs: OwnInputs, memory: DroneMemory, table: LaneTable) -> None:
    """Fill in all of a drone's own inputs."""
    fill_motion(inputs, memory, table)
    _fill_lane_preview(inputs, memory, table)
    _fill_team_preview(inputs, memory, table)


@kernel
def _compute_own_inputs(
    rows: Indices, memories: Records[DroneMemory], tables: Array, inputs: Records[OwnInputs]
) -> None:
    for index in range(len(rows)):
        memory = memories[rows[index]]
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        fill_own_inputs(inputs[index], memory, table)


def own_inputs(rows: Indices, memories: Records[DroneMemory], tables: Array) -> Array:
    """Return the `OwnInputs` of some drones as a (rows, columns) array."""
    inputs = np.empty(len(rows), OWN_INPUTS)
    _compute_own_inputs(rows, memories, tables, inputs)
    return as_rows(inputs)


# The inputs from the neighbours' messages.


class Neighbours(NamedTuple):
    """The messages that the networks read in one step: a row for each, ordered by receiver."""

    inputs: Array  # `NeighbourInputs`, as (messages, columns)
    receivers: Indices  # indices into the `rows` of this step
    senders: Indices  # numbers within the team
    weights: Array  # in the receiver's mean. They add up to 1, or to less if its messages are old.


@subroutine
def sender_motion(message: Message, latency: float) -> tuple[Vector, Vector]:
    """Return the sender's planned position and velocity at the time when the receiver's next control takes effect.

    The velocity of each segment of the plan is taken to hold at the segment's middle, and is interpolated from there.
    """
    time = message.age + latency
    segment = math.floor(max(time / PLAN_STEP - 0.5, 0.0))  # the last one whose middle is before that time
    middle = (segment + 0.5) * PLAN_STEP
    before, after = planned_motion(message, middle)[1], planned_motion(message, middle + PLAN_STEP)[1]
    return planned_motion(message, time)[0], lerp(before, after, (time - middle) / PLAN_STEP)


@subroutine
def message_weight(message: Message) -> float:
    """Return a message's weight in its receiver's mean: 1 / (1 + (age / HALF_WEIGHT_AGE)⁸), or 0 if none was heard."""
    return 1 / (1 + (((message.age / HALF_WEIGHT_AGE) ** 2) ** 2) ** 2) if message.heard else 0.0


@kernel
def _compute_neighbour_inputs(
    rows: Indices,
    inbox: Records[Message],
    memories: Records[DroneMemory],
    tables: Array,
    inputs: Records[NeighbourInputs],
    receivers: Indices,
    senders: Indices,
    weights: Array,
) -> int:
    """Fill the last four arrays, the fields of `Neighbours`, from their start, and return the number of messages.

    A message whose plan is not finite is skipped.
    """
    count = 0
    for index in range(len(rows)):
        memory, first, total_weight = memories[rows[index]], count, 0.0
        table = LaneTable(tables, memory.first_row, memory.intervals, memory.intervals / memory.path_length)
        own_position_error, own_velocity_error = tracking_errors(memory, table)
        for slot in range(inbox.shape[1]):
            message = inbox[index, slot]
            weight = message_weight(message)
            if not weight > MIN_MESSAGE_WEIGHT:
                continue
            position, velocity = sender_motion(message, memory.latency)
            slope = lane_at(table, message.id, SLOPE, memory.tau)
            position_error = subtract(position, lane_at(table, message.id, PLACE, memory.tau))
            velocity_error = add_scaled(velocity, slope, -memory.tau_speed)
            neighbour = inputs[count]
            neighbour.lead = dot(position_error, inverse_slope(slope))
            neighbour.lead_rate = dot(velocity_error, inverse_slope(slope))
            put(neighbour.position_error, 0, to_path_frame(memory, subtract(position_error, own_position_error)))
            put(neighbour.velocity_error, 0, to_path_frame(memory, subtract(velocity_error, own_velocity_error)))
            put(neighbour.slope, 0, to_path_frame(memory, slope))
            neighbour.age = message.age
            if math.isfinite(neighbour.lead + neighbour.lead_rate):
                receivers[count], senders[count], weights[count] = index, message.id, weight
                count, total_weight = count + 1, total_weight + weight
        for entry in range(first, count):
            weights[entry] /= max(total_weight, 1.0)
    return count


def neighbour_inputs(
    rows: Indices, inbox: Records[Message], memories: Records[DroneMemory], tables: Array
) -> Neighbours:
    """Return the inputs from the messages in `inbox`, which has the shape (rows, slots)."""
    inputs, weights = np.empty(inbox.size, NEIGHBOUR_INPUTS), np.empty(inbox.size)
    receivers, senders = np.empty((2, inbox.size), np.int64)
    count = _compute_neighbour_inputs(rows, inbox, memories, tables, inputs, receivers, senders, weights)
    return Neighbours(as_rows(inputs[:count]), receivers[:count], senders[:count], weights[:count])
