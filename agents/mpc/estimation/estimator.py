"""The estimator: from a drone's own observations to its vehicle's parameters, and its state when the next control acts.

Rotor thrusts are not observed, so they always come from the model, driven by the drone's own controls. A drone cannot
tell a late observation from a late control. So it assumes that the observation is of the present, and that its whole
latency lies ahead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine, vectorize
from ffmpcc_env.core.geometry import (
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    add_scaled4,
    hadamard4,
    put,
    scale,
    subtract,
    vector,
    vector4,
)
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.vehicle.dynamics import (
    DRONE,
    GRAVITY_VECTOR,
    Drone,
    attitude_of,
    integrate,
    limit_thrusts,
    mix,
    motor_decay,
    position_of,
    rates_of,
    read_state,
    substeps_of,
    velocity_of,
    write_state,
)
from ffmpcc_env.vehicle.parameters import VEHICLE, VehicleRecord

from ...policy.observations import row_indices
from .actuation import (
    HOVER_THRUST,
    LATENCY,
    RATE_LOOP,
    Gains,
    external_acceleration,
    force_scaling,
    history_length,
    loop_gains,
    mean_control,
    push_control,
    rate_loop_command,
    thrusts_for,
)
from .identification import HYPOTHESIS, Hypothesis, apply_identified, corrected_thrusts, identify, reset_hypotheses
from .motion_filter import (
    DISTURBANCE,
    MOTION_FILTER,
    MotionFilter,
    apply_filter,
    correct,
    reset_filter,
    rotor_drag,
    rotor_drag_factor,
)

MIN_LATENCY = 1e-4  # s: a shorter latency counts as none
# A plan may use this fraction of the rotors' thrust beyond hovering. With all four at their limit, a drone cannot turn.
USABLE_THRUST = 0.75


class Timing(Record):
    """When a drone's plan starts, and what is known of the way from its controls to its rotors."""

    latency: float = field("s")  # from the observation to the start of the plan
    elapsed: float = field("s")  # from the start of the last plan to that of this one
    stalled: float = field("s")  # for which θ has been trapped behind the drone; see `team_progress.py`
    trim: Array = field("N", 4)  # rotor thrusts equivalent to the external torques, which the plan does not model
    gains: Array = field("1/s", 3)  # the estimated gains of the rate loop
    derivative_gains: Array = field("1", 3)


TIMING = dtype_of(Timing)


class EstimatorState(NamedTuple):
    """The estimates of a batch of drones, with a row for each.

    Kernels get it as a plain tuple, because Numba is slow to find the type of a named tuple.
    """

    observed: Records[Drone]  # the estimated state at the time of the observation
    drones: Records[Drone]  # the state predicted for when the next control takes effect
    bodies: Records[VehicleRecord]  # the vehicle with its estimated parameters
    timings: Records[Timing]
    filters: Records[MotionFilter]
    hypotheses: Records[Hypothesis]  # (rows, hypotheses)
    histories: Array  # (rows, ages, 4): the last controls, the latest first
    nominals: Records[VehicleRecord]  # the vehicle of the briefing
    scales: Array  # the factor from real newtons to the scaled ones of all the other fields; see `scaled_vehicles`


class Dynamics(NamedTuple):
    """All that `predict` knows of one drone's dynamics."""

    vehicle: VehicleRecord  # with its estimated parameters
    nominal: VehicleRecord
    model: Array  # the state of the identification filter
    gains: Gains  # of the rate loop
    rotor_drag_factor: float
    disturbance: Vector  # m/s², in the world frame


class Controls(NamedTuple):
    """One drone's last controls."""

    history: Array  # (ages, 4), the latest first
    mode: int  # a `Control`
    period: float  # s between them


def make_estimator_state(nominals: Records[VehicleRecord], hypotheses: int, period: float) -> EstimatorState:
    """Allocate the estimates for (worlds, drones) nominal vehicles.

    `hypotheses` is the number of identification filters for each drone, and `period` is the control period (s).
    """
    rows = nominals.size
    return EstimatorState(
        np.zeros(rows, DRONE),
        np.zeros(rows, DRONE),
        np.zeros(rows, VEHICLE),
        np.zeros(rows, TIMING),
        np.zeros(rows, MOTION_FILTER),
        np.zeros((rows, hypotheses), HYPOTHESIS),
        np.zeros((rows, history_length(period), 4)),
        *scaled_vehicles(nominals),
    )


def scaled_vehicles(nominals: Records[VehicleRecord]) -> tuple[Records[VehicleRecord], Array]:
    """Return a flat copy of the vehicles, each scaled to the default vehicle's mass, and the factor for each.

    A vehicle moves the same if its mass and all its forces are scaled alike. So one set of gains and tolerances suits
    both a vehicle of 30 g and one of 10 kg.
    """
    scaled = nominals.flatten()
    scales = Vehicle().mass / scaled["mass"]
    for name in ("mass", "inertia", "drag", "min_rotor_thrust", "max_rotor_thrust", "max_collective_thrust"):
        scaled[name].T[...] *= scales
    return scaled, scales


def estimate(
    rows: Indices,
    own: Records[OwnObservation],
    mode: int,
    period: float,
    with_filter: bool,
    priors: Records[Hypothesis],
    estimates: EstimatorState,
) -> None:
    """Update the estimates of the drones `rows` with their observations, and predict their states across the latency.

    An observation that is not finite is skipped. Without `with_filter`, the observed state is used as it is. `priors`
    come from `initial_hypotheses`.
    """
    _estimate(row_indices(len(rows)), rows, own, mode, period, with_filter, priors, tuple(estimates))


@kernel
@vectorize(1)
def _estimate(
    index: int,
    rows: Indices,
    observations: Records[OwnObservation],
    mode: int,
    period: float,
    with_filter: bool,
    priors: Records[Hypothesis],
    arrays: Any,
) -> None:
    """Do the work of `estimate` for the drone `rows[index]`. `arrays` is the `EstimatorState` as a plain tuple."""
    row, own, estimates = rows[index], observations[index], EstimatorState(*arrays)
    drone, predicted, motion = estimates.observed[row], estimates.drones[row], estimates.filters[row]
    nominal, vehicle, timing = estimates.nominals[row], estimates.bodies[row], estimates.timings[row]
    hypotheses, history, rates = estimates.hypotheses[row], estimates.histories[row], rates_of(own.state)
    last_latency = timing.latency
    last_attitude = attitude_of(drone.state)
    restart = own.time == 0 or motion.samples == 0
    push_control(history, hadamard4(vector4(own.control), force_scaling(estimates.scales[row], mode)), restart)
    best = -1 if restart else identify(hypotheses, history, nominal, mode, period, rates, drone.thrust_limit)

    # The model is integrated twice: from the last observation to this one, and, after the correction, across the
    # latency. This is a loop so that `predict` is compiled only once. After a restart, the first pass is left out.
    for across_latency in range(1 if best < 0 else 0, 2):
        if across_latency:
            model = hypotheses[max(best, 0)].mean
            if best < 0 or not _correct_by_observation(
                drone, motion, nominal, model, last_attitude, own, with_filter, period
            ):
                _reset(drone, motion, nominal, own)
                reset_hypotheses(hypotheses, priors, rates)
                best = 0
            drone.thrust_limit = own.thrust_limit * estimates.scales[row]
        estimates.drones[row], estimates.bodies[row], model = drone, nominal, hypotheses[best].mean
        apply_identified(model, vehicle)
        apply_filter(motion, vehicle)
        gains, latency = loop_gains(model, nominal), model[LATENCY] if model[LATENCY] >= MIN_LATENCY else 0.0
        put(timing.gains, 0, gains[0])
        put(timing.derivative_gains, 0, gains[1])
        timing.latency = latency
        ago, duration = (latency, latency) if across_latency else (latency + period, period)
        if duration > 0:
            # In the first pass, `correct` adds the estimated disturbance. A known force acts in both passes.
            disturbance = vector(motion.mean, DISTURBANCE) if across_latency else ZERO
            force = vector(motion.force_ahead) if across_latency else vector(motion.force_before)
            disturbance = add_scaled(disturbance, force, 1 / vehicle.mass)
            dynamics = Dynamics(vehicle, nominal, model, gains, rotor_drag_factor(motion), disturbance)
            predict(predicted, dynamics, Controls(history, mode, period), ago, duration)
        if not across_latency:
            estimates.observed[row] = predicted

    timing.elapsed = max(0.0, period + timing.latency - last_latency)
    # Adapt the predicted drone to the plan's model, which has no external torques.
    usable_thrust = HOVER_THRUST + USABLE_THRUST * (4 * nominal.max_rotor_thrust - HOVER_THRUST)
    predicted.thrust_limit = min(predicted.thrust_limit, usable_thrust)
    put(timing.trim, 0, thrusts_for(vehicle, external_acceleration(hypotheses[best].mean, rates_of(predicted.state))))
    put(predicted.thrusts, 0, add_scaled4(vector4(predicted.thrusts), vector4(timing.trim), 1.0))


@subroutine
def _reset(drone: Drone, motion: MotionFilter, nominal: VehicleRecord, own: OwnObservation) -> None:
    """Start the estimate of a drone at its observed state, with its rotors at the thrust of hovering."""
    hover = nominal.mass * GRAVITY / 4
    write_state(drone.state, read_state(own.state))
    put(drone.angular_acceleration, 0, ZERO)
    put(drone.thrusts, 0, (hover, hover, hover, hover))
    reset_filter(motion, position_of(own.state), velocity_of(own.state))
    motion.samples = 1 if _is_finite(own.state) else 0


@subroutine
def _correct_by_observation(
    drone: Drone,
    motion: MotionFilter,
    nominal: VehicleRecord,
    model: Array,
    last_attitude: Quaternion,
    own: OwnObservation,
    with_filter: bool,
    period: float,
) -> bool:
    """Correct the predicted drone by its observation. Return whether the estimate is still finite."""
    if _is_finite(own.state):
        if with_filter:
            put(drone.thrusts, 0, corrected_thrusts(model, nominal, vector4(drone.thrusts)))
            correct(drone, motion, nominal, last_attitude, read_state(own.state), period)
        else:
            write_state(drone.state, read_state(own.state))
    thrusts = vector4(drone.thrusts)
    return _is_finite(drone.state) and math.isfinite(thrusts[0] + thrusts[1] + thrusts[2] + thrusts[3])


@subroutine
def predict(drone: Drone, dynamics: Dynamics, controls: Controls, ago: float, duration: float) -> None:
    """Integrate a drone for `duration` seconds, under the controls that were given from `ago` seconds ago onwards."""
    vehicle, nominal, model, gains, drag_factor, disturbance = dynamics
    history, mode, period = controls
    state, thrusts, acceleration = read_state(drone.state), vector4(drone.thrusts), vector(drone.angular_acceleration)
    step, constant_acceleration = duration / substeps_of(duration), add(GRAVITY_VECTOR, disturbance)
    decay = motor_decay(vehicle, step / 2)
    for substep in range(substeps_of(duration)):
        control, (_, attitude, velocity, rates) = mean_control(history, ago - substep * step, step, period), state
        if mode == RATE_LOOP:
            control = rate_loop_command(nominal, gains, control, rates, acceleration, drone.thrust_limit)
        command = limit_thrusts(nominal, control, drone.thrust_limit)
        drag = rotor_drag(nominal, attitude, velocity, mix(vehicle, thrusts)[0])
        state, thrusts = integrate(
            vehicle,
            state,
            thrusts,
            command,
            ZERO,
            add_scaled(constant_acceleration, drag, drag_factor),
            step,
            decay,
        )
        state = state[0], state[1], state[2], add_scaled(state[3], external_acceleration(model, rates), step)
        acceleration = scale(subtract(state[3], rates), 1 / step)
    write_state(drone.state, state)
    put(drone.thrusts, 0, thrusts)
    put(drone.angular_acceleration, 0, acceleration)


@subroutine
def _is_finite(state: Array) -> bool:
    total = 0.0
    for index in range(len(state)):
        total += state[index]
    return math.isfinite(total)
