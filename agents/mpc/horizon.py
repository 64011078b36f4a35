"""The receding horizon: carrying a plan from one step to the next, and turning it into a control."""

from typing import NamedTuple

import numpy as np

from ffmpcc_env.internal import (
    ATTITUDE_AT,
    GRAVITY,
    POSITION_AT,
    RATES_AT,
    ZERO,
    Array,
    Control,
    ControlRange,
    Drone,
    Four,
    Indices,
    Own,
    Records,
    Vector,
    VehicleRecord,
    add_scaled,
    attitude_of,
    clip_four,
    four,
    inverse,
    kernel,
    lerp,
    lerp_four,
    limit_thrusts,
    mix,
    motor_decay,
    position_of,
    put,
    rate_gains,
    rate_loop,
    rates_of,
    read_state,
    scale,
    subroutine,
    times,
    times_four,
    vector,
    velocity_loop,
    velocity_of,
)

from .estimator import DISTURBANCE, Beliefs, scaling
from .layout import FIRST_THRUST, STAGES, STEP, Model, StageLimits

RESTART_AFTER = 2  # failures in a row, after which the last plan is no longer used as the guess
BRAKE_AFTER = 8  # failures in a row, after which the last plan is no longer flown
THRUST_RATE = 0.53  # of a rotor's full thrust in one motor time constant: 180 N/s for the benchmark's vehicle
LONGEST_TURN = 0.3  # in any entry of the quaternion, in one iteration: about 35°
RECOVERY_THRUST = 1.0  # N on each rotor: what can surely be spared to bring a body rate back within its limit


class Plans(NamedTuple):
    """Each row's last good plan, shifted to the present."""

    states: Array  # (rows, stages + 1, states)
    inputs: Array  # (rows, stages, inputs)
    failures: Indices  # in a row; -1 while there is no plan


@subroutine
def _shift(values: Array, extrapolated: int, period: float) -> None:
    """Move a trajectory one control period on. At its end, the first `extrapolated` entries go on and the rest hold."""
    last = len(values) - 1
    for stage in range(last):
        for entry in range(values.shape[1]):
            change = period / STEP * (values[stage + 1, entry] - values[stage, entry])
            values[stage, entry] += change
            if stage == last - 1 and entry < extrapolated:
                values[last, entry] += change


@subroutine
def _hold(states: Array, inputs: Array, drone: Drone) -> None:
    """A guess that needs no history: the present state, coasting. States beyond the vehicle's are left as NaN."""
    for stage in range(STAGES + 1):
        for entry in range(states.shape[1]):
            states[stage, entry] = np.nan
        put(states[stage], 0, drone.state)
        put(states[stage], POSITION_AT, add_scaled(position_of(drone.state), velocity_of(drone.state), stage * STEP))
        put(states[stage], RATES_AT, ZERO)
        put(states[stage], FIRST_THRUST, four(drone.thrusts))
    for stage in range(STAGES):
        for entry in range(inputs.shape[1]):
            inputs[stage, entry] = 0.0


@kernel
def guess(rows: Indices, own: Records[Own], beliefs: Beliefs, plans: Plans, period: float) -> tuple[Array, Array]:
    """Shift each row's plan to the present, and return it with the believed state at its start."""
    states = np.empty((len(rows), STAGES + 1, plans.states.shape[2]))
    inputs = np.empty((len(rows), STAGES, plans.inputs.shape[2]))
    for index in range(len(rows)):
        row = rows[index]
        drone = beliefs.drones[row]
        if own[index].time == 0:
            plans.failures[row] = -1
        _shift(plans.states[row], 3, period)
        _shift(plans.inputs[row], 0, period)
        _copy(states[index], plans.states[row])
        _copy(inputs[index], plans.inputs[row])
        if not 0 <= plans.failures[row] < RESTART_AFTER:
            _hold(states[index], inputs[index], drone)
        put(states[index, 0], 0, drone.state)
        put(states[index, 0], FIRST_THRUST, four(drone.thrusts))
        # q and -q are the same attitude. The solver must see the one that the plan goes on from.
        q, r = attitude_of(states[index, 0]), attitude_of(states[index, 1])
        if q[0] * r[0] + q[1] * r[1] + q[2] * r[2] + q[3] * r[3] < 0:
            for entry in range(ATTITUDE_AT, ATTITUDE_AT + 4):
                states[index, 0, entry] *= -1
    return states, inputs


@kernel
def limit_step(states: Array, inputs: Array, old_states: Array, old_inputs: Array) -> None:
    """Shorten any step that turns the attitude farther than the linearised model holds. Plans would diverge."""
    for index in range(len(states)):
        turn = 0.0
        for stage in range(STAGES + 1):
            for entry in range(ATTITUDE_AT, ATTITUDE_AT + 4):
                turn = max(turn, abs(states[index, stage, entry] - old_states[index, stage, entry]))
        if turn > LONGEST_TURN:
            for new, old in ((states[index], old_states[index]), (inputs[index], old_inputs[index])):
                for stage, entry in np.ndindex(new.shape):
                    new[stage, entry] += (1 - LONGEST_TURN / turn) * (old[stage, entry] - new[stage, entry])


@subroutine
def _copy(target: Array, source: Array) -> None:
    for stage in range(len(source)):
        put(target[stage], 0, source[stage])


@subroutine
def _angular_acceleration(vehicle: VehicleRecord, thrusts: Four) -> Vector:
    return times(inverse(vector(vehicle.inertia)), mix(vehicle, thrusts)[1])


@subroutine
def set_model(constants: Model, stages: Records[StageLimits], beliefs: Beliefs, row: int, least_thrust: float) -> None:
    """Fill in the vehicle and its limits. `least_thrust` is the part of its weight that a plan must keep.

    A body rate may be measured beyond its limit or be bound to pass it, and the thrust limit may just have dropped.
    The limit is then widened, by no more than a gentle recovery needs, so that the problem stays feasible.
    """
    body, drone = beliefs.bodies[row], beliefs.drones[row]
    constants.mass, constants.arm_length = body.mass, body.arm_length
    constants.torque_coefficient = body.torque_coefficient
    constants.max_thrust_rate = THRUST_RATE * body.max_rotor_thrust / max(body.motor_time_constant, STEP)
    constants.min_rotor_thrust, constants.max_rotor_thrust = body.min_rotor_thrust, body.max_rotor_thrust
    put(constants.inertia, 0, body.inertia)
    put(constants.drag, 0, body.drag)
    put(constants.disturbance, 0, vector(beliefs.filters[row].mean, DISTURBANCE))

    reached = add_scaled(rates_of(drone.state), _angular_acceleration(body, four(drone.thrusts)), STEP / 2)
    lever = body.arm_length / 2**0.5
    recovery = times((lever, lever, body.torque_coefficient), scale(inverse(vector(body.inertia)), 4 * RECOVERY_THRUST))
    thrust = mix(body, four(drone.thrusts))[0]
    least = least_thrust * min(body.mass * GRAVITY, drone.thrust_limit)
    for stage in range(STAGES + 1):
        stages[stage].max_collective_thrust = max(drone.thrust_limit, thrust - constants.max_thrust_rate * STEP * stage)
        stages[stage].min_collective_thrust = min(least, thrust + constants.max_thrust_rate * STEP * stage)
        for axis in range(3):
            needed = abs(reached[axis]) - recovery[axis] * STEP * (stage - 0.5)
            stages[stage].max_rates[axis] = max(body.max_rates[axis], needed)


@subroutine
def _follow(states: Array, drone: Drone, vehicle: VehicleRecord, mode: int, period: float) -> Four:
    """The control under which the lagging motors do what the first stage of the plan does."""
    now, following = four(drone.thrusts), four(states[1], FIRST_THRUST)
    wanted = lerp_four(four(states[0], FIRST_THRUST), following, period / STEP)
    command = lerp_four(now, wanted, 1 / (1 - motor_decay(vehicle, period)))
    if mode == Control.ROTORS:
        return limit_thrusts(vehicle, command, drone.thrust_limit)
    # The rate loop, inverted at the middle of the step.
    proportional, derivative = rate_gains(vehicle)
    start, end = _angular_acceleration(vehicle, now), _angular_acceleration(vehicle, wanted)
    rates = add_scaled(rates_of(drone.state), lerp(start, end, 1 / 3), period / 2)
    push = add_scaled(_angular_acceleration(vehicle, command), lerp(start, end, 0.5), derivative)
    return (mix(vehicle, command)[0], *add_scaled(rates, push, 1 / proportional))


@subroutine
def _brake(drone: Drone, vehicle: VehicleRecord, mode: int) -> Four:
    control = velocity_loop(vehicle, (0.0, 0.0, 0.0, 0.0), read_state(drone.state), drone.thrust_limit)
    if mode == Control.ROTORS:
        return rate_loop(vehicle, control, rates_of(drone.state), vector(drone.angular_acceleration))
    return control


@kernel
def commit(
    rows: Indices,
    states: Array,
    inputs: Array,
    status: Indices,
    beliefs: Beliefs,
    plans: Plans,
    mode: int,
    period: float,
    ranges: Records[ControlRange],
) -> tuple[Array, Array]:
    """Keep each plan that was solved, and return the controls and the positions to broadcast.

    After a failure the drone flies its last good plan. If it has none, or failures go on, it brakes to a hover.
    """
    controls, positions = np.empty((len(rows), 4)), np.empty((len(rows), STAGES + 1, 3))
    for index in range(len(rows)):
        row = rows[index]
        drone, body, span = beliefs.drones[row], beliefs.bodies[row], ranges[divmod(row, ranges.shape[1])]
        if status[index] == 0:
            _copy(plans.states[row], states[index])
            _copy(plans.inputs[row], inputs[index])
            plans.failures[row] = 0
        elif plans.failures[row] >= 0:
            plans.failures[row] += 1
        if 0 <= plans.failures[row] < BRAKE_AFTER:
            control = _follow(plans.states[row], drone, body, mode, period)
        else:
            control = _brake(drone, body, mode)
            _hold(plans.states[row], plans.inputs[row], drone)
        control = times_four(control, scaling(1 / beliefs.scales[row], mode))
        known = np.isfinite(control[0] + control[1] + control[2] + control[3] + plans.states[row, STAGES, 0])
        control = clip_four(control, four(span.lowest), four(span.highest)) if known else four(span.hover)
        put(controls[index], 0, control)
        for stage in range(STAGES + 1):
            put(positions[index, stage], 0, position_of(plans.states[row, stage]) if known else ZERO)
    return controls, positions
