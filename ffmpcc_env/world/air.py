"""The air at each drone: steady wind, gusts and the others' downwash. It acts through the vehicle's drag."""

import math

from ..numerics.compiling import kernel, subroutine
from ..numerics.geometry import UP, ZERO, Vector, add, add_scaled, dot, put, scale, subtract, to_world, vector
from ..numerics.records import Records
from ..numerics.wide import scratch, side_by_side
from ..vehicle.aerodynamics import AIR_DENSITY
from ..vehicle.motion import Drone
from ..vehicle.parameters import VehicleRecord
from ..vehicle.state import attitude_of, position_of
from .chance import Purpose, fill_normal, stream, wander
from .events import added_wind
from .tables import EventRecord, Flight, Setup

WAKE_SPREAD = 0.1  # metres of width for each metre downstream


@subroutine
def downwash(source: Drone, radius: float, position: Vector) -> Vector:
    """The air velocity in a drone's wake: a Gaussian jet against its thrust, which slows as it widens.

    It starts at the induced velocity of momentum theory, √(thrust / 2ρA), for a disc of the given radius.
    """
    axis = scale(to_world(attitude_of(source.state), UP), -1.0)
    gap = subtract(position, position_of(source.state))
    downstream = dot(gap, axis)
    if downstream <= 0:
        return ZERO
    thrust = source.thrusts[0] + source.thrusts[1] + source.thrusts[2] + source.thrusts[3]
    width = radius + WAKE_SPREAD * downstream
    induced = math.sqrt(thrust / (2 * AIR_DENSITY * math.pi * radius**2))
    return scale(axis, induced * radius / width * math.exp(-(dot(gap, gap) - downstream**2) / (2 * width**2)))


@kernel
@side_by_side(4)
def blow(
    world: int,
    flights: Records[Flight],
    setups: Records[Setup],
    events: Records[EventRecord],
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
) -> None:
    """Set each drone's wind for the coming step. Gusts are an Ornstein-Uhlenbeck process for each drone."""
    flight, setup, draws, shared = flights[world], setups[world], scratch(3), ZERO
    memory = math.exp(-setup.period / setup.gust_time) if flight.step and setup.gust > 0 else 0.0
    if setup.gust_correlation > 0:
        fill_normal(stream(flight.key, Purpose.SHARED_GUST, flight.step, 0), draws)
        shared = scale(vector(draws), math.sqrt(setup.gust_correlation))
    for index in range(drones.shape[1]):
        drone, gust = drones[world, index], ZERO
        if setup.gust > 0:
            fill_normal(stream(flight.key, Purpose.GUST, flight.step, index), draws)
            kick = add_scaled(shared, vector(draws), math.sqrt(1 - setup.gust_correlation))
            gust = wander(vector(drone.gust), kick, setup.gust, memory)
        wind = add(add(vector(flight.wind), gust), added_wind(events[world], index, flight.step * setup.period))
        if setup.downwash > 0:
            for other in range(drones.shape[1]):
                wake = downwash(drones[world, other], nominals[world, other].arm_length, position_of(drone.state))
                wind = add_scaled(wind, wake, setup.downwash)
        put(drone.gust, 0, gust)
        put(drone.wind, 0, wind)
