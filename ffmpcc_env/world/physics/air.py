"""The air at each drone: steady wind, gusts, and the downwash of the other drones.

Wind and gusts act through the vehicle's drag. Downwash has two models, which `air.downwash_model` chooses between:

- "drag": a wake is a jet of moving air that is added to the wind (`downwash`).
- "momentum": a drone feels as a force the part of a wake's momentum that flows through it (`add_wake_forces`). The wake
  is a round turbulent jet, whose flow of momentum equals its source's thrust at every distance. Lengths are in arm
  lengths and forces in thrusts, so the model suits any vehicle.

`docs/conditions.md` gives the sources and the accuracy of the models.
"""

import math

from ...compiler import Array, kernel, scratch, subroutine, vectorize
from ...core.geometry import UP, ZERO, Vector, add, add_scaled, dot, put, scale, subtract, to_world, unit, vector
from ...core.records import Records
from ...core.rng import Purpose, fill_normal, ornstein_uhlenbeck_step, stream
from ...vehicle.aerodynamics import AIR_DENSITY
from ...vehicle.dynamics import Drone, attitude_of, position_of, velocity_of
from ...vehicle.parameters import VehicleRecord
from ..parameters import EventRecord, WorldParameters, added_wind
from ..records import Flight

WAKE_SPREAD = 0.1  # the "drag" model: metres of width gained for each metre downstream


@subroutine
def downwash(source: Drone, radius: float, position: Vector) -> Vector:
    """Return the air velocity (m/s) that the wake of the drone `source` causes at a position, in the "drag" model.

    The wake is a Gaussian jet opposite to the thrust, which slows down as it widens. It starts at the induced velocity
    of momentum theory, √(thrust / 2ρA), for a disc of the given radius.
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
@vectorize(4)
def update_wind(
    world: int,
    flights: Records[Flight],
    parameters: Records[WorldParameters],
    events: Records[EventRecord],
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
) -> None:
    """Set each drone's `wind` for the coming step: the steady wind, gusts, gust events and "drag" downwash.

    Each drone's gusts are an Ornstein-Uhlenbeck process, whose noise is partly shared by the whole team.
    """
    flight, params, draws, shared = flights[world], parameters[world], scratch(3), ZERO
    decay = math.exp(-params.period / params.gust_time) if flight.step and params.gust > 0 else 0.0
    if params.gust_correlation > 0:
        fill_normal(stream(flight.key, Purpose.SHARED_GUST, flight.step, 0), draws)
        shared = scale(vector(draws), math.sqrt(params.gust_correlation))
    for index in range(drones.shape[1]):
        drone, gust = drones[world, index], ZERO
        if params.gust > 0:
            fill_normal(stream(flight.key, Purpose.GUST, flight.step, index), draws)
            noise = add_scaled(shared, vector(draws), math.sqrt(1 - params.gust_correlation))
            gust = ornstein_uhlenbeck_step(vector(drone.gust), noise, params.gust, decay)
        wind = add(add(vector(flight.wind), gust), added_wind(events[world], index, flight.step * params.period))
        if params.downwash > 0:
            for other in range(drones.shape[1]):
                wake = downwash(drones[world, other], nominals[world, other].arm_length, position_of(drone.state))
                wind = add_scaled(wind, wake, params.downwash)
        put(drone.gust, 0, gust)
        put(drone.wind, 0, wind)


# The "momentum" model.

SPREADING_RATE = 0.1  # metres of half-width for each metre downstream
VIRTUAL_ORIGIN = 11.6  # arm lengths upstream of the drone, where the jet would have no width
FLUX_VARIANCE = 1 / (4 * math.log(2))  # of a Gaussian jet's momentum flux, in squares of its velocity's half-width


@subroutine
def wake_direction(thrust: float, arm_length: float, down: Vector, oncoming: Vector) -> Vector:
    """Return the unit vector along a wake: the induced velocity against the thrust, plus the oncoming air's velocity.

    `down` is the unit vector against the thrust, and `oncoming` is the wind minus the drone's velocity (world frame).
    The induced velocity v is that of momentum theory in edgewise flight at the airspeed V: v² (V² + v²) = v_hover⁴.
    """
    hover_squared = thrust / (2 * AIR_DENSITY * math.pi * arm_length * arm_length)
    half = dot(oncoming, oncoming) / 2
    induced = math.sqrt(max(math.sqrt(half * half + hover_squared * hover_squared) - half, 0.0))
    return unit(add_scaled(oncoming, down, induced), down)


@subroutine
def momentum_share(gap: Vector, direction: Vector, source_arm: float, own_arm: float) -> float:
    """Return the fraction of a wake's momentum that flows through a drone which is `gap` (m) away from its source.

    `direction` is the unit vector along the wake, and `source_arm` and `own_arm` are the two drones' arm lengths (m).
    The drone is a Gaussian footprint with the area of the disc through its rotors, so the fraction is below 1.
    """
    downstream = dot(gap, direction)
    if downstream <= 0:
        return 0.0
    half_width, footprint = SPREADING_RATE * (downstream + VIRTUAL_ORIGIN * source_arm), own_arm * own_arm / 2
    variance = FLUX_VARIANCE * half_width * half_width + footprint
    return footprint / variance * math.exp(-(dot(gap, gap) - downstream * downstream) / (2 * variance))


@kernel
@vectorize(4)
def add_wake_forces(
    world: int,
    parameters: Records[WorldParameters],
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
    forces: Array,
) -> None:
    """Add the force of every wake in the coming step to the (worlds, drones, 3) `forces` (N, world frame).

    This reads each drone's wind, so `update_wind` must run first.
    """
    strength = parameters[world].wake_force
    if strength > 0:
        for index in range(drones.shape[1]):
            source, arm_length = drones[world, index], nominals[world, index].arm_length
            thrust = source.thrusts[0] + source.thrusts[1] + source.thrusts[2] + source.thrusts[3]
            down = scale(to_world(attitude_of(source.state), UP), -1.0)
            oncoming = subtract(vector(source.wind), velocity_of(source.state))
            direction = wake_direction(thrust, arm_length, down, oncoming)
            for other in range(drones.shape[1]):
                gap = subtract(position_of(drones[world, other].state), position_of(source.state))
                share = momentum_share(gap, direction, arm_length, nominals[world, other].arm_length)
                put(forces[world, other], 0, add_scaled(vector(forces[world, other]), down, strength * share * thrust))
