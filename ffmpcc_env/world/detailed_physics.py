"""Stepping the worlds that have aerodynamics or a sagging battery. The others never come here, nor compile it."""

import math

from ..numerics.compiling import Array, Indices, kernel, subroutine
from ..numerics.geometry import (
    ZERO,
    Vector,
    add_scaled,
    clip_four,
    four,
    put,
    scale,
    subtract,
    times,
    times_four,
    vector,
)
from ..numerics.layout import GRAVITY
from ..numerics.records import Records
from ..vehicle.aerodynamics import AIR_DENSITY, Coefficients, integrate_in_air
from ..vehicle.dynamics import FALLING, motor_decay
from ..vehicle.motion import Drone, delayed_control, rotor_command, substeps_of
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord
from ..vehicle.state import read_state, write_state
from .chance import Purpose, normal_vector, stream, wander
from .tables import Flight, Setup

STEPS_IN_A_LAG, MOST_PIECES = 6, 8  # a physics step is cut into pieces for motors that are too quick for it


@subroutine
def thrust_left(battery_sag: float, time: float) -> float:
    """The fraction of their command that the rotors give, `time` seconds after take-off."""
    return math.exp(math.log(1 - battery_sag) * time / 60)


@subroutine
def _coefficients(setup: Setup, body: VehicleRecord, nominal: VehicleRecord, buffet: Vector) -> Coefficients:
    near_hover = times(vector(setup.hover_drag), vector(body.drag))
    of_rotors = times(near_hover, (setup.rotor_drag, setup.rotor_drag, setup.inflow))
    half_rho_area = AIR_DENSITY / 2 * body.arm_length**2
    return Coefficients(
        subtract(subtract(near_hover, of_rotors), vector(body.drag)),
        scale(of_rotors, 1 / (4 * math.sqrt(nominal.mass * GRAVITY / 4))),
        scale(vector(setup.quadratic_drag), half_rho_area),
        setup.translational_lift * half_rho_area / 4,
        times(vector(setup.buffeting), buffet),
        setup.rotor_speed_lag != 0,
    )


@kernel
def move_in_detail(
    worlds: Indices,
    setups: Records[Setup],
    flights: Records[Flight],
    nominals: Records[VehicleRecord],
    ranges: Records[ControlRange],
    mode: int,
    controls: Array,
    forces: Array,
    bodies: Records[VehicleRecord],
    drones: Records[Drone],
    history: Array,
    buffets: Array,
) -> None:
    """`physics.move`, for the detailed worlds. `buffets` (worlds, drones, 3) holds their random forces, in σ."""
    for world in worlds:
        flight, setup = flights[world], setups[world]
        substeps = substeps_of(setup.period)
        step, began = setup.period / substeps, flight.step * setup.period
        memory = math.exp(-setup.period / setup.buffeting_time) if flight.step else 0.0
        flight.step += 1
        newest = flight.step % history.shape[2]
        for index in range(drones.shape[1]):
            drone, body, nominal = drones[world, index], bodies[world, index], nominals[world, index]
            span, ring = ranges[world, index], history[world, index]
            put(drone.control, 0, clip_four(four(controls[world, index]), four(span.lowest), four(span.highest)))
            put(ring[newest], 0, four(drone.control))
            kick = normal_vector(stream(flight.key, Purpose.BUFFET, flight.step, index), 0)
            put(buffets[world, index], 0, wander(vector(buffets[world, index]), kick, 1.0, memory))
            air, wind = _coefficients(setup, body, nominal, vector(buffets[world, index])), vector(drone.wind)
            pull = add_scaled(FALLING, vector(forces[world, index]) if forces.size else ZERO, 1 / body.mass)
            lag = body.motor_time_constant
            pieces = math.ceil(min(STEPS_IN_A_LAG * step / lag, MOST_PIECES)) if lag > 0 else 1
            piece = step / pieces
            decay = motor_decay(body, piece / 2)

            state, thrusts, turning = read_state(drone.state), four(drone.thrusts), vector(drone.angular_acceleration)
            for substep in range(substeps):
                control = delayed_control(ring, newest, drone.actuation_delay / step - substep, substeps)
                rates, left = state[3], thrust_left(setup.battery_sag, began + (substep + 0.5) * step)
                command = rotor_command(drone, nominal, mode, control, state, turning)
                command = times_four(command, (left, left, left, left))
                for _ in range(pieces):
                    state, thrusts = integrate_in_air(body, air, state, thrusts, command, wind, pull, piece, decay)
                turning = scale(subtract(state[3], rates), 1 / step)
            write_state(drone.state, state)
            put(drone.thrusts, 0, thrusts)
            put(drone.angular_acceleration, 0, turning)
