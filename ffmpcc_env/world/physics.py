"""Stepping the drones of the worlds that have the paper's model."""

from ..numerics.compiling import Array, kernel
from ..numerics.geometry import ZERO, add_scaled, clip_four, four, put, scale, subtract, vector
from ..numerics.records import Records
from ..numerics.wide import fetched, side_by_side
from ..vehicle.dynamics import FALLING, integrate
from ..vehicle.motion import Drone, delayed_control, rotor_command, substeps_of
from ..vehicle.onboard import ControlRange
from ..vehicle.parameters import VehicleRecord
from ..vehicle.state import read_state, write_state
from .tables import Flight


@kernel
@side_by_side(4)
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
    history: Array,
) -> None:
    """Advance a world by one control period. `forces` (N) is (worlds, drones, 3), or empty for none."""
    flight, substeps = flights[world], substeps_of(period)
    step = period / substeps
    flight.step += 1
    for index in range(drones.shape[1]):
        span, ring, newest = ranges[world, index], history[world, index], 0
        control = clip_four(four(controls[world, index]), four(span.lowest), four(span.highest))
        moved, force = drones[world, index], vector(forces[world, index]) if forces.size else ZERO
        delay = moved.actuation_delay
        if delay > 0:
            newest = flight.step % len(ring)
            put(ring[newest], 0, control)
        drone, body, nominal = fetched(moved), fetched(bodies[world, index]), fetched(nominals[world, index])
        pull = add_scaled(FALLING, force, 1 / body.mass)

        state, thrusts, turning = read_state(drone.state), four(drone.thrusts), vector(drone.angular_acceleration)
        for substep in range(substeps):
            acting = delayed_control(ring, newest, delay / step - substep, substeps) if delay > 0 else control
            command, rates = rotor_command(drone, nominal, mode, acting, state, turning), state[3]
            state, thrusts = integrate(body, state, thrusts, command, vector(drone.wind), pull, step, drone.motor_decay)
            turning = scale(subtract(state[3], rates), 1 / step)

        write_state(moved.state, state)
        put(moved.thrusts, 0, thrusts)
        put(moved.angular_acceleration, 0, turning)
        put(moved.control, 0, control)
