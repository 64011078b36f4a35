"""Move the drones through one control period.

`Physics` is the interface that a `World` calls, and that other simulators implement too. `BuiltinPhysics` has two
kernels: `move` for the paper's model, and `move_with_detailed_physics` for worlds with aerodynamics or battery sag. The
second is compiled only if a world needs it.
"""

import math
from functools import partial
from typing import Protocol

import numpy as np

from ...compiler import Array, Indices, kernel, load_record, subroutine, vectorize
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
from ..parameters import Effect, SharedTables, WorldParameters
from ..records import Flight
from ..sensors.estimates import Estimates


class PhysicsState(Protocol):
    """The attributes of a `World` that a `Physics` may read and write. `WorldState` describes them."""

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
    estimates: Estimates | None

    @property
    def compact(self) -> SharedTables: ...


class Physics(Protocol):
    """The interface of a model that moves the drones. The world still supplies air, radio, sensors and evaluation."""

    def adapt(self, scenario: Scenario) -> Scenario:
        """Return the scenario as this physics will fly it, for example with the simulator's own vehicle."""

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        """Begin the flights of the worlds with the indices `chosen` in the batch `world`.

        Their drones have been placed, but not yet evaluated or sensed.
        """

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        """Advance the worlds with the indices `chosen` in the batch `world` by one control period.

        This must add one to the world's `flights["step"]`, and write the `state`, the `thrusts` and the clipped
        `control` of its `drones`. Their `wind`, `thrust_limit` and `actuation_delay` are inputs. `controls` is (worlds,
        drones, 4). `forces` (N, world frame) is (worlds, drones, 3), or empty if there are none.
        """


class BuiltinPhysics:
    """The default `Physics`: the paper's quadrotor, with aerodynamics and battery sag if the conditions have them."""

    def __init__(self) -> None:
        self._buffeting = np.empty((0, 0, 3))

    def adapt(self, scenario: Scenario) -> Scenario:
        return scenario

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        if Effect.DETAILED_PHYSICS in world.effects and not self._buffeting.size:  # a flight's first step redraws it
            self._buffeting = np.zeros((*world.drones.shape, 3))

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        run_in_order(self.calls(world, chosen, controls, forces))

    def calls(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> list[KernelCall]:
        """Return the kernel calls that `move` makes: one for the paper's model, one for the detailed, or both."""
        given, calls = (int(world.mode), controls, forces, world.bodies, world.drones, world.control_history), []
        if (
            Effect.DETAILED_PHYSICS in world.effects
            and (detailed := world.parameters["has_detailed_physics"][chosen] != 0).any()
        ):
            arguments = (world.parameters, world.flights, world.nominals, world.ranges, *given, self._buffeting)
            calls.append(partial(move_with_detailed_physics, chosen[detailed], *arguments))
            chosen = chosen[~detailed]
        if len(chosen):
            _, nominals, ranges, _ = world.compact
            calls.append(partial(move, chosen, world.period, world.flights, nominals, ranges, *given))
        return calls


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
    """Advance a world by one control period with the paper's model.

    Each physics step takes the delayed control, turns it into rotor commands with the `nominals` vehicle, and
    integrates the true vehicle in `bodies`. `forces` (N) is (worlds, drones, 3), or empty if there are none.
    """
    flight, substeps = flights[world], substeps_of(period)
    step = period / substeps
    flight.step += 1
    for index in range(drones.shape[1]):
        limits, ring, newest = ranges[world, index], control_history[world, index], 0
        control = clip4(vector4(controls[world, index]), vector4(limits.lowest), vector4(limits.highest))
        stored, force = drones[world, index], vector(forces[world, index]) if forces.size else ZERO
        delay = stored.actuation_delay
        if delay > 0:
            newest = flight.step % len(ring)
            put(ring[newest], 0, control)
        drone = load_record(stored)
        body, nominal = load_record(bodies[world, index]), load_record(nominals[world, index])
        external = add_scaled(GRAVITY_VECTOR, force, 1 / body.mass)

        state, thrusts = read_state(drone.state), vector4(drone.thrusts)
        angular_acceleration = vector(drone.angular_acceleration)
        for substep in range(substeps):
            acting = delayed_control(ring, newest, delay / step - substep, substeps) if delay > 0 else control
            command, rates = rotor_command(drone, nominal, mode, acting, state, angular_acceleration), state[3]
            state, thrusts = integrate(
                body, state, thrusts, command, vector(drone.wind), external, step, drone.motor_decay
            )
            angular_acceleration = scale(subtract(state[3], rates), 1 / step)

        write_state(stored.state, state)
        put(stored.thrusts, 0, thrusts)
        put(stored.angular_acceleration, 0, angular_acceleration)
        put(stored.control, 0, control)


# With aerodynamics, a physics step is divided until the motor time constant spans STEPS_PER_LAG pieces.
STEPS_PER_LAG, MOST_PIECES = 6, 8


@subroutine
def battery_thrust_fraction(battery_sag: float, time: float) -> float:
    """Return the fraction of their commanded thrust that the rotors give, `time` seconds after take-off."""
    return math.exp(math.log(1 - battery_sag) * time / 60)


@subroutine
def _coefficients(params: WorldParameters, body: VehicleRecord, nominal: VehicleRecord, buffet: Vector) -> Coefficients:
    """Return a vehicle's aerodynamic coefficients in SI units, from the dimensionless ones of the conditions.

    `body` is the true vehicle. `buffet` is the present random force on each axis, with a standard deviation of 1.
    """
    near_hover = hadamard(vector(params.hover_drag), vector(body.drag))
    rotor_part = hadamard(near_hover, (params.rotor_drag, params.rotor_drag, params.inflow))
    half_rho_area = AIR_DENSITY / 2 * body.arm_length**2
    return Coefficients(
        subtract(subtract(near_hover, rotor_part), vector(body.drag)),
        scale(rotor_part, 1 / (4 * math.sqrt(nominal.mass * GRAVITY / 4))),
        scale(vector(params.quadratic_drag), half_rho_area),
        params.translational_lift * half_rho_area / 4,
        hadamard(vector(params.buffeting), buffet),
        params.rotor_speed_lag != 0,
    )


@kernel
def move_with_detailed_physics(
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
    buffeting: Array,
) -> None:
    """Advance the listed worlds like `move`, with aerodynamics and battery sag.

    `buffeting` (worlds, drones, 3) is the state of the random aerodynamic force: an Ornstein-Uhlenbeck process with a
    standard deviation of 1.
    """
    for world in worlds:
        flight, params = flights[world], parameters[world]
        substeps = substeps_of(params.period)
        step, start_time = params.period / substeps, flight.step * params.period
        buffet_decay = math.exp(-params.period / params.buffeting_time) if flight.step else 0.0
        flight.step += 1
        newest = flight.step % control_history.shape[2]
        for index in range(drones.shape[1]):
            drone, body, nominal = drones[world, index], bodies[world, index], nominals[world, index]
            limits, ring = ranges[world, index], control_history[world, index]
            put(
                drone.control,
                0,
                clip4(vector4(controls[world, index]), vector4(limits.lowest), vector4(limits.highest)),
            )
            put(ring[newest], 0, vector4(drone.control))
            noise = normal_vector(stream(flight.key, Purpose.BUFFET, flight.step, index), 0)
            buffet = ornstein_uhlenbeck_step(vector(buffeting[world, index]), noise, 1.0, buffet_decay)
            put(buffeting[world, index], 0, buffet)
            air, wind = _coefficients(params, body, nominal, buffet), vector(drone.wind)
            external = add_scaled(GRAVITY_VECTOR, vector(forces[world, index]) if forces.size else ZERO, 1 / body.mass)
            lag = body.motor_time_constant
            pieces = math.ceil(min(STEPS_PER_LAG * step / lag, MOST_PIECES)) if lag > 0 else 1
            piece = step / pieces
            decay = motor_decay(body, piece / 2)

            state, thrusts = read_state(drone.state), vector4(drone.thrusts)
            angular_acceleration = vector(drone.angular_acceleration)
            for substep in range(substeps):
                control = delayed_control(ring, newest, drone.actuation_delay / step - substep, substeps)
                rates = state[3]
                battery = battery_thrust_fraction(params.battery_sag, start_time + (substep + 0.5) * step)
                command = rotor_command(drone, nominal, mode, control, state, angular_acceleration)
                command = hadamard4(command, (battery, battery, battery, battery))
                for _ in range(pieces):
                    state, thrusts = integrate_in_air(body, air, state, thrusts, command, wind, external, piece, decay)
                angular_acceleration = scale(subtract(state[3], rates), 1 / step)
            write_state(drone.state, state)
            put(drone.thrusts, 0, thrusts)
            put(drone.angular_acceleration, 0, angular_acceleration)
