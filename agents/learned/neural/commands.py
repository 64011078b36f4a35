"""From the networks' outputs to the control, and to the plan that the radio carries."""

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
from .course_table import PLACE, Route, lane_at
from .memory import Pilot, errors_of, from_path
from .networks import KNOTS, Outputs

# What an output of 1 means.
PACE_UNIT = 0.6  # of the spare acceleration
ACCELERATION_UNIT, THRUST_UNIT = 15.0, 5.0  # m/s²
DETOUR_UNIT = 0.3  # m

TILT_GAIN = 12.0  # 1/s, from the angle to the wanted thrust to the rate of tilting
TOP_RATE = 1.15  # times the vehicle's limit, which holds for each axis by itself
LEAST_THRUST = 0.4 * GRAVITY  # m/s²: idle rotors cannot turn the drone
INFLOW = 0.7  # of the drag along the axis, more: in a strong inflow, a slow rotor that speeds up pushes less
SOFTNESS = 1.0  # m/s² within which a limit on thrust sets in
FADE = 0.3  # seconds after which half of a planned offset is the planner's, and half the present one
KNOT_TIMES = np.array(KNOTS)


@subroutine
def softly_above(value: Any, limit: Any) -> Any:
    """A smooth maximum, of numbers or of tensors."""
    return (value + limit + ((value - limit) * (value - limit) + SOFTNESS**2) ** 0.5) / 2


@subroutine
def faded(time: Any) -> tuple[Any, Any, Any]:
    """The weights in a planned offset: of the present offset, of the slip (s), and of the planner's outputs (m)."""
    kept = FADE**2 / (FADE**2 + time * time)
    return kept, time * kept * kept, DETOUR_UNIT * (1 - kept)


@subroutine
def _thrust_and_tilting(pilot: Pilot, outputs: Floats) -> tuple[float, Vector]:
    """The thrust (m/s²), and the angular velocity that turns it towards the wanted acceleration."""
    wanted = from_path(pilot, scale((float(outputs[0]), float(outputs[1]), float(outputs[2])), ACCELERATION_UNIT))
    force, axis = subtract(add_scaled(wanted, UP, GRAVITY), vector(pilot.air)), vector(pilot.axis)
    least = LEAST_THRUST + INFLOW * pilot.drag[1] * max(dot(vector(pilot.velocity), axis), 0.0)
    thrust = softly_above(dot(force, axis) + THRUST_UNIT * outputs[3], least)
    tilting = scale(cross(axis, force), TILT_GAIN / math.sqrt(dot(force, force) + LEAST_THRUST**2))
    tilting = scale(tilting, 1 / math.sqrt(1 + dot(tilting, tilting) / (TOP_RATE * pilot.max_rate) ** 2))
    return -softly_above(-thrust, -pilot.thrust_limit), tilting


@subroutine
def _control(thrust: float, tilting: Vector, beliefs: EstimatorState, row: int, mode: int, period: float) -> Vector4:
    """The control under which the drone turns as the nominal rate loop would turn it, whatever loop it has."""
    drone, body, nominal, timing = beliefs.drones[row], beliefs.bodies[row], beliefs.nominals[row], beliefs.timings[row]
    roll, pitch, _ = to_body(attitude_of(drone.state), tilting)
    turning = angular_acceleration(body, vector4(drone.thrusts))
    rates = add_scaled(rates_of(drone.state), turning, period / 2)
    push = add_scaled(
        scale(subtract((roll, pitch, 0.0), rates), nominal.rate_gain), turning, -nominal.rate_derivative_gain
    )
    if mode == Control.ROTORS:
        inertia = vector(body.inertia)
        rotors = allocate(
            body, thrust * body.mass, add(hadamard(inertia, push), cross(rates, hadamard(inertia, rates)))
        )
        return limit_thrusts(body, add_scaled4(rotors, vector4(timing.trim), -1.0), drone.thrust_limit)
    push = add(push, hadamard(vector(timing.derivative_gains), turning))
    roll, pitch, _ = add(rates, hadamard(push, reciprocal(vector(timing.gains))))
    return thrust * body.mass, roll, pitch, 0.0


@subroutine
def _plan(positions: Array, pilot: Pilot, route: Route, outputs: Floats) -> None:
    """For each knot, the outputs are the mean acceleration of τ until then, and an offset from the lane."""
    (offset, slip), knot = errors_of(pilot, route), 0
    acceleration = add_scaled(add_scaled(vector(pilot.air), UP, -GRAVITY), vector(pilot.axis), pilot.thrust)
    for point in range(len(positions)):
        time = point * PLAN_STEP - pilot.latency
        if time <= 0:
            velocity = add_scaled(vector(pilot.velocity), acceleration, time / 2)
            put(positions[point], 0, add_scaled(vector(pilot.position), velocity, time))
            continue
        while knot < len(KNOT_TIMES) - 2 and time > KNOT_TIMES[knot + 1]:
            knot += 1
        part, at = max(0.0, (time - KNOT_TIMES[knot]) / (KNOT_TIMES[knot + 1] - KNOT_TIMES[knot])), 4 * knot
        change = PACE_UNIT * pilot.spare * (outputs[at] + part * (outputs[at + 4] - outputs[at]))
        detour = from_path(pilot, lerp(vector(outputs, at + 1), vector(outputs, at + 5), part))
        place = lane_at(route, pilot.drone, PLACE, pilot.tau + max(0.0, (pilot.speed + change * time / 2) * time))
        kept, slipped, planned = faded(time)
        put(
            positions[point], 0, add_scaled(add_scaled(add_scaled(place, offset, kept), slip, slipped), detour, planned)
        )


@kernel
def _command(
    rows: Indices,
    outputs: Any,
    arrays: Any,
    pilots: Records[Pilot],
    table: Array,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
    controls: Array,
    plans: Array,
) -> None:
    beliefs, (paces, wishes, forecasts) = EstimatorState(*arrays), outputs
    for index in range(len(rows)):
        row = rows[index]
        pilot, span = pilots[row], ranges[row]
        pilot.wish = PACE_UNIT * pilot.spare * paces[index, 0]
        thrust, tilting = _thrust_and_tilting(pilot, wishes[index])
        control = hadamard4(
            _control(thrust, tilting, beliefs, row, mode, period), force_scaling(1 / beliefs.scales[row], mode)
        )
        _plan(plans[index], pilot, Route(table, pilot.first, pilot.last, pilot.last / pilot.length), forecasts[index])
        if math.isfinite(control[0] + control[1] + control[2] + control[3] + plans[index, PLAN_POINTS - 1, 0]):
            put(controls[index], 0, clip4(control, vector4(span.lowest), vector4(span.highest)))
        else:  # it has had no finite observation yet
            put(controls[index], 0, vector4(span.hover))
            for point in range(PLAN_POINTS):
                put(plans[index, point], 0, ZERO)


def command(
    rows: Indices,
    outputs: Outputs,
    beliefs: EstimatorState,
    pilots: Records[Pilot],
    table: Array,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
) -> tuple[Array, Array]:
    """The controls and the plans. Each pilot takes note of its pace network's wish."""
    controls, plans = np.empty((len(rows), 4)), np.empty((len(rows), PLAN_POINTS, 3))
    _command(rows, tuple(outputs), tuple(beliefs), pilots, table, ranges.ravel(), mode, period, controls, plans)
    return controls, plans
