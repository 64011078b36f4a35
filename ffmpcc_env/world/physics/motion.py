"""What a world asks of its physics, and our own answer."""

import math
from functools import partial
from typing import Protocol

import numpy as np

from ...compiler import Array, Indices, kernel, subroutine
from ...compiler.simd import load_record, vectorize
from ...core.geometry import ZERO, Vector, add_scaled, clip4, hadamard, hadamard4, put, scale, subtract, vector, vector4
from ...core.records import Records
from ...core.rng import Purpose, normal_vector, ornstein_uhlenbeck_step, stream
from ...core.schema import GRAVITY
from ...core.threads import KernelCall, run_in_order
from ...scenario.briefing import CurrentBriefings
from ...scenario.scenario import Scenario
from ...vehicle.aerodynamics import AIR_DENSITY, Coefficients, integrate_in_air
from ...vehicle.dynamics import GRAVITY_VECTOR, Drone, integrate, motor_decay, read_state, substeps_of, write_state
from ...vehicle.onboard import Control, ControlRange, delayed_control, rotor_command
from ...vehicle.parameters import VehicleRecord
from ..parameters import Compact, Effect, WorldParameters
from ..records import Flight


class PhysicsState(Protocol):
    """What physics may read and write of a `World`."""

    mode: Control
    period: float
    flights: Records[Flight]
    parameters: Records[WorldParameters]
    nominals: Records[VehicleRecord]
    ranges: Records[ControlRange]
    bodies: Records[VehicleRecord]
    drones: Records[Drone]
    control_history: Array
    briefings: CurrentBriefings
    effects: set[Effect]

    @property
    def compact(self) -> Compact: ...


class Physics(Protocol):
    """Moves the drones of one `World`, under its air, radio, sensors and referee."""

    def adapt(self, scenario: Scenario) -> Scenario:
        """The scenario as this physics flies it."""

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        """Begin the chosen worlds' flights. Their drones have been placed, and not yet been sensed or judged."""

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        """Advance each chosen world by one control period.

        That is, add one to its `flights["step"]`, and write the `state`, the `thrusts` and the clipped `control` of
        its `drones`, which give each one's `wind`, `thrust_limit` and `actuation_delay`. `controls` is
        (worlds, drones, 4), and `forces` (N) is (worlds, drones, 3), or empty for none.
        """


class BuiltinPhysics:
    """The paper's quadrotor, with the aerodynamics and the battery of the conditions."""

    def __init__(self) -> None:
        self._buffets = np.empty((0, 0, 3))

    def adapt(self, scenario: Scenario) -> Scenario:
        return scenario

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        if Effect.DETAIL in world.effects and not self._buffets.size:  # a flight's first step draws them afresh
            self._buffets = np.zeros((*world.drones.shape, 3))

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        run_in_order(self.calls(world, chosen, controls, forces))

    def calls(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> list[KernelCall]:
        """Those that `move` makes: one for each model that any of the chosen worlds has."""
        given, calls = (int(world.mode), controls, forces, world.bodies, world.drones, world.control_history), []
        if Effect.DETAIL in world.effects and (detailed := world.parameters["detailed"][chosen] != 0).any():
            arguments = (world.parameters, world.flights, world.nominals, world.ranges, *given, self._buffets)
            calls.append(partial(move_in_detail, chosen[detailed], *arguments))
            chosen = chosen[~detailed]
        if len(chosen):
            _, nominals, ranges, _ = world.compact
            calls.append(partial(move, chosen, world.period, world.flights, nominals, ranges, *given))
        return calls


# Stepping the drones of the worlds that have the paper's model.


@kernel
@vectorize(4)
def move(
    world: int,
    period: float,
    flights: Records[Flight],
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    mode: int,
    controls: Array,
    forces: Array,
    bodies: Records[VehicleRecord],
    drones: Records[Drone],
    control_history: Array,
) -> None:
    """Advance a world by one control period. `forces` (N) is (worlds, drones, 3), or empty for none."""
    flight, substeps = flights[world], substeps_of(period)
    step = period / substeps
    flight.step += 1
    for index in range(drones.shape[1]):
        span, ring, newest = ranges[world, index], control_history[world, index], 0
        control = clip4(vector4(controls[world, index]), vector4(span.lowest), vector4(span.highest))
        moved, force = drones[world, index], vector(forces[world, index]) if forces.size else ZERO
        delay = moved.actuation_delay
        if delay > 0:
            newest = flight.step % len(ring)
            put(ring[newest], 0, control)
        drone, body, nominal = (
            load_record(moved),
            load_record(bodies[world, index]),
            load_record(nominals[world, index]),
        )
        pull = add_scaled(GRAVITY_VECTOR, force, 1 / body.mass)

        state, thrusts, turning = read_state(drone.state), vector4(drone.thrusts), vector(drone.angular_acceleration)
        for substep in range(substeps):
            acting = delayed_control(ring, newest, delay / step - substep, substeps) if delay > 0 else control
            command, rates = rotor_command(drone, nominal, mode, acting, state, turning), state[3]
            state, thrusts = integrate(body, state, thrusts, command, vector(drone.wind), pull, step, drone.motor_decay)
            turning = scale(subtract(state[3], rates), 1 / step)

        write_state(moved.state, state)
        put(moved.thrusts, 0, thrusts)
        put(moved.angular_acceleration, 0, turning)
        put(moved.control, 0, control)


# Stepping the worlds that have aerodynamics or a sagging battery. The others never come here, nor compile it.

STEPS_IN_A_LAG, MOST_PIECES = 6, 8  # a physics step is cut into pieces for motors that are too quick for it


@subroutine
def battery_thrust_fraction(battery_sag: float, time: float) -> float:
    """The fraction of their command that the rotors give, `time` seconds after take-off."""
    return math.exp(math.log(1 - battery_sag) * time / 60)


@subroutine
def _coefficients(setup: WorldParameters, body: VehicleRecord, nominal: VehicleRecord, buffet: Vector) -> Coefficients:
    near_hover = hadamard(vector(setup.hover_drag), vector(body.drag))
    of_rotors = hadamard(near_hover, (setup.rotor_drag, setup.rotor_drag, setup.inflow))
    half_rho_area = AIR_DENSITY / 2 * body.arm_length**2
    return Coefficients(
        subtract(subtract(near_hover, of_rotors), vector(body.drag)),
        scale(of_rotors, 1 / (4 * math.sqrt(nominal.mass * GRAVITY / 4))),
        scale(vector(setup.quadratic_drag), half_rho_area),
        setup.translational_lift * half_rho_area / 4,
        hadamard(vector(setup.buffeting), buffet),
        setup.rotor_speed_lag != 0,
    )


@kernel
def move_in_detail(
    worlds: Indices,
    parameters: Records[WorldParameters],
    flights: Records[Flight],
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    mode: int,
    controls: Array,
    forces: Array,
    bodies: Records[VehicleRecord],
    drones: Records[Drone],
    control_history: Array,
    buffets: Array,
) -> None:
    """`physics.move`, for the detailed worlds. `buffets` (worlds, drones, 3) holds their random forces, in σ."""
    for world in worlds:
        flight, setup = flights[world], parameters[world]
        substeps = substeps_of(setup.period)
        step, began = setup.period / substeps, flight.step * setup.period
        memory = math.exp(-setup.period / setup.buffeting_time) if flight.step else 0.0
        flight.step += 1
        newest = flight.step % control_history.shape[2]
        for index in range(drones.shape[1]):
            drone, body, nominal = drones[world, index], bodies[world, index], nominals[world, index]
            span, ring = ranges[world, index], control_history[world, index]
            put(drone.control, 0, clip4(vector4(controls[world, index]), vector4(span.lowest), vector4(span.highest)))
            put(ring[newest], 0, vector4(drone.control))
            kick = normal_vector(stream(flight.key, Purpose.BUFFET, flight.step, index), 0)
            put(buffets[world, index], 0, ornstein_uhlenbeck_step(vector(buffets[world, index]), kick, 1.0, memory))
            air, wind = _coefficients(setup, body, nominal, vector(buffets[world, index])), vector(drone.wind)
            pull = add_scaled(GRAVITY_VECTOR, vector(forces[world, index]) if forces.size else ZERO, 1 / body.mass)
            lag = body.motor_time_constant
            pieces = math.ceil(min(STEPS_IN_A_LAG * step / lag, MOST_PIECES)) if lag > 0 else 1
            piece = step / pieces
            decay = motor_decay(body, piece / 2)

            state, thrusts, turning = (
                read_state(drone.state),
                vector4(drone.thrusts),
                vector(drone.angular_acceleration),
            )
            for substep in range(substeps):
                control = delayed_control(ring, newest, drone.actuation_delay / step - substep, substeps)
                rates, left = state[3], battery_thrust_fraction(setup.battery_sag, began + (substep + 0.5) * step)
                command = rotor_command(drone, nominal, mode, control, state, turning)
                command = hadamard4(command, (left, left, left, left))
                for _ in range(pieces):
                    state, thrusts = integrate_in_air(body, air, state, thrusts, command, wind, pull, piece, decay)
                turning = scale(subtract(state[3], rates), 1 / step)
            write_state(drone.state, state)
            put(drone.thrusts, 0, thrusts)
            put(drone.angular_acceleration, 0, turning)
