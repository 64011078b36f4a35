"""Flying the controller's model over controls that were given already."""

import math
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Vehicle
from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.compiler.simd import vectorize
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
    force_scaling,
    from_outside,
    given_at,
    history_length,
    loop_command,
    loop_gains,
    remember,
    thrusts_for,
)
from .identification import HYPOTHESIS, Hypothesis, apply_response, corrected_thrusts, identify, start_identifying
from .motion_filter import (
    DISTURBANCE,
    MOTION_FILTER,
    MotionFilter,
    apply_filter,
    correct,
    rotor_drag,
    rotor_drag_factor,
    start_filtering,
)


@subroutine
def predict(
    drone: Drone,
    body: VehicleRecord,
    nominal: VehicleRecord,
    mode: int,
    history: Array,
    period: float,
    ago: float,
    duration: float,
    response: Array,
    gains: Gains,
    rotor_drag_factor: float,
    disturbance: Vector,
) -> None:
    """Move a drone on by `duration` seconds, under the controls that were given from `ago` seconds ago."""
    state, thrusts, turning = read_state(drone.state), vector4(drone.thrusts), vector(drone.angular_acceleration)
    step, pull = duration / substeps_of(duration), add(GRAVITY_VECTOR, disturbance)
    decay = motor_decay(body, step / 2)
    for substep in range(substeps_of(duration)):
        control, (_, attitude, velocity, rates) = given_at(history, ago - substep * step, step, period), state
        if mode == RATE_LOOP:
            control = loop_command(nominal, gains, control, rates, turning, drone.thrust_limit)
        command = limit_thrusts(nominal, control, drone.thrust_limit)
        drag = rotor_drag(nominal, attitude, velocity, mix(body, thrusts)[0])
        state, thrusts = integrate(
            body, state, thrusts, command, ZERO, add_scaled(pull, drag, rotor_drag_factor), step, decay
        )
        state = state[0], state[1], state[2], add_scaled(state[3], from_outside(response, rates), step)
        turning = scale(subtract(state[3], rates), 1 / step)
    write_state(drone.state, state)
    put(drone.thrusts, 0, thrusts)
    put(drone.angular_acceleration, 0, turning)


# What a drone makes of its own observations: how it differs from the nominal, and where its next control finds it.
#
# Rotor thrusts are not observed, so they always come from the model, driven by the drone's own controls. A drone cannot
# tell a late observation from a late control, so it takes the observation to be of the present and all its latency to
# lie ahead.

LEAST_LATENCY = 1e-4  # seconds: less counts as none
USABLE_THRUST = 0.75  # of the rotors' beyond hovering. With all four at their limit, none is left to turn with.


class Timing(Record):
    """When a drone's plan starts, and what its controls need."""

    latency: float = field("s")  # from the observation to the start of the plan
    elapsed: float = field("s")  # from the start of the last plan to that of this one
    stalled: float = field("s")  # for which its progress has stood still, behind the drone
    trim: Array = field("N", 4)  # the rotor thrusts that stand for torques from outside, which the plan does not model
    gains: Array = field("1/s", 3)  # of the rate loop
    derivative_gains: Array = field("1", 3)


TIMING = dtype_of(Timing)


class EstimatorState(NamedTuple):
    """A row for each drone. Kernels get it as a plain tuple, because Numba is slow to find a named one's type."""

    observed: Records[Drone]  # at the time of the observation
    drones: Records[Drone]  # when the next control takes effect
    bodies: Records[VehicleRecord]
    timings: Records[Timing]
    filters: Records[MotionFilter]
    hypotheses: Records[Hypothesis]  # (rows, hypotheses)
    histories: Array  # (rows, ages, 4) controls, the latest first
    nominals: Records[VehicleRecord]
    scales: Array  # the controller's newtons for each real one


def make_estimator_state(nominals: Records[VehicleRecord], hypotheses: int, period: float) -> EstimatorState:
    """For (worlds, drones) vehicles."""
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
    """A vehicle moves the same if its mass and all its forces are scaled alike. The controller scales each to the
    benchmark's mass, so that one set of gains and tolerances suits a vehicle of 30 g and one of 10 kg."""
    scaled = nominals.flatten()
    scales = Vehicle().mass / scaled["mass"]
    for name in ("mass", "inertia", "drag", "min_rotor_thrust", "max_rotor_thrust", "max_collective_thrust"):
        scaled[name].T[...] *= scales
    return scaled, scales


@subroutine
def _is_finite(state: Array) -> bool:
    total = 0.0
    for index in range(len(state)):
        total += state[index]
    return math.isfinite(total)


@subroutine
def _start(drone: Drone, kalman: MotionFilter, nominal: VehicleRecord, seen: OwnObservation) -> None:
    share = nominal.mass * GRAVITY / 4
    write_state(drone.state, read_state(seen.state))
    put(drone.angular_acceleration, 0, ZERO)
    put(drone.thrusts, 0, (share, share, share, share))
    start_filtering(kalman, position_of(seen.state), velocity_of(seen.state))
    kalman.samples = 1 if _is_finite(seen.state) else 0


@subroutine
def _observe(
    drone: Drone,
    kalman: MotionFilter,
    nominal: VehicleRecord,
    found: Array,
    before: Quaternion,
    seen: OwnObservation,
    filtering: bool,
    period: float,
) -> bool:
    """Correct the predicted drone by what is seen. False if it is no longer finite."""
    if _is_finite(seen.state):
        if filtering:
            put(drone.thrusts, 0, corrected_thrusts(found, nominal, vector4(drone.thrusts)))
            correct(drone, kalman, nominal, before, read_state(seen.state), period)
        else:
            write_state(drone.state, read_state(seen.state))
    thrusts = vector4(drone.thrusts)
    return _is_finite(drone.state) and math.isfinite(thrusts[0] + thrusts[1] + thrusts[2] + thrusts[3])


@subroutine
def _estimate_row(
    row: int,
    seen: OwnObservation,
    mode: int,
    period: float,
    filtering: bool,
    first: Records[Hypothesis],
    beliefs: EstimatorState,
) -> None:
    drone, ahead, kalman = beliefs.observed[row], beliefs.drones[row], beliefs.filters[row]
    nominal, body, timing = beliefs.nominals[row], beliefs.bodies[row], beliefs.timings[row]
    hypotheses, history, rates = beliefs.hypotheses[row], beliefs.histories[row], rates_of(seen.state)
    earlier, before, afresh = timing.latency, attitude_of(drone.state), seen.time == 0 or kalman.samples == 0
    remember(history, hadamard4(vector4(seen.control), force_scaling(beliefs.scales[row], mode)), afresh)
    best = -1 if afresh else identify(hypotheses, history, nominal, mode, period, rates, drone.thrust_limit)

    # The model is flown twice: up to the observation, and then from there across the latency.
    for across in range(1 if best < 0 else 0, 2):
        if across:
            found = hypotheses[max(best, 0)].mean
            if best < 0 or not _observe(drone, kalman, nominal, found, before, seen, filtering, period):
                _start(drone, kalman, nominal, seen)
                start_identifying(hypotheses, first, rates)
                best = 0
            drone.thrust_limit = seen.thrust_limit * beliefs.scales[row]
        beliefs.drones[row], beliefs.bodies[row], found = drone, nominal, hypotheses[best].mean
        apply_response(found, body)
        apply_filter(kalman, body)
        gains, latency = loop_gains(found, nominal), found[LATENCY] if found[LATENCY] >= LEAST_LATENCY else 0.0
        put(timing.gains, 0, gains[0])
        put(timing.derivative_gains, 0, gains[1])
        timing.latency = latency
        ago, duration = (latency, latency) if across else (latency + period, period)
        if duration > 0:
            factor, pull = rotor_drag_factor(kalman), vector(kalman.mean, DISTURBANCE) if across else ZERO
            force = vector(kalman.force_ahead) if across else vector(kalman.force_before)
            pull = add_scaled(pull, force, 1 / body.mass)
            predict(ahead, body, nominal, mode, history, period, ago, duration, found, gains, factor, pull)
        if not across:
            beliefs.observed[row] = ahead

    timing.elapsed = max(0.0, period + timing.latency - earlier)
    usable = HOVER_THRUST + USABLE_THRUST * (4 * nominal.max_rotor_thrust - HOVER_THRUST)
    ahead.thrust_limit = min(ahead.thrust_limit, usable)
    put(timing.trim, 0, thrusts_for(body, from_outside(hypotheses[best].mean, rates_of(ahead.state))))
    put(ahead.thrusts, 0, add_scaled4(vector4(ahead.thrusts), vector4(timing.trim), 1.0))


@kernel
@vectorize(1)
def _estimate(
    index: int,
    rows: Indices,
    own: Records[OwnObservation],
    mode: int,
    period: float,
    filtering: bool,
    first: Records[Hypothesis],
    arrays: Any,
) -> None:
    _estimate_row(rows[index], own[index], mode, period, filtering, first, EstimatorState(*arrays))


def estimate(
    rows: Indices,
    own: Records[OwnObservation],
    mode: int,
    period: float,
    filtering: bool,
    first: Records[Hypothesis],
    beliefs: EstimatorState,
) -> None:
    """Bring each row's belief up to its observation, and on across its latency. An observation that is not finite is
    skipped. `first` is what is believed of the response before take-off."""
    _estimate(row_indices(len(rows)), rows, own, mode, period, filtering, first, tuple(beliefs))
