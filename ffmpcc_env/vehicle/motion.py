"""Moving a vehicle through time: its controls and their delay, and open-loop rollouts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..files.errors import InputError
from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import Four, Vector, add_scaled, four, lerp_four, put, vector
from ..numerics.layout import ATTITUDE, PHYSICS_STEP, STATE_SIZE
from ..numerics.records import Record, dtype_of, field
from .dynamics import FALLING, integrate, limit_thrusts, motor_decay
from .onboard import Control, rate_loop, velocity_loop
from .parameters import Vehicle, VehicleRecord, vehicle_records
from .state import State, read_state, write_state

MAX_ACTUATION_DELAY, MAX_SENSING_DELAY, MAX_DELAY_SPREAD = 0.1, 0.2, 0.04  # s


class Drone(Record):
    """The true state of one drone."""

    state: Array = field("m, wxyz, m/s, rad/s", STATE_SIZE)
    thrusts: Array = field("N", 4)
    angular_acceleration: Array = field("rad/s²", 3)
    control: Array = field("N, rad/s or m/s", 4)  # its last
    thrust_limit: float = field("N")
    wind: Array = field("m/s", 3)  # all the air's motion at the drone
    gust: Array = field("m/s", 3)
    motor_decay: float = field("1")  # over half a physics step
    broadcasts: int = field("messages")  # so far
    actuation_delay: float = field("s")  # its own, in this flight
    sensing_delay: float = field("s")


DRONE = dtype_of(Drone)


@subroutine
def substeps_of(period: float) -> int:
    """The number of equal physics steps in a control period."""
    return max(1, math.ceil(period / PHYSICS_STEP - 1e-9))


def history_length(period: float) -> int:
    """How many controls of a drone may be under way."""
    return math.ceil((MAX_ACTUATION_DELAY + MAX_DELAY_SPREAD) / period - 1e-9) + 2


@subroutine
def delayed_control(history: Array, newest: int, lateness: float, substeps: int) -> Four:
    """The mean of the controls that act during a physics step.

    `history` is a ring of controls, and its row `newest` takes effect `lateness` physics steps after this one starts.
    """
    age = math.ceil(lateness / substeps - 1e-9)
    if age <= 0:
        return four(history[newest])
    newer_share = max(0.0, 1 - (lateness - (age - 1) * substeps))
    older = (newest - age) % len(history)
    return lerp_four(four(history[older]), four(history[(older + 1) % len(history)]), newer_share)


@subroutine
def rotor_command(
    drone: Drone, nominal: VehicleRecord, mode: int, control: Four, state: State, turning: Vector
) -> Four:
    """What the flight controller, which knows the nominal vehicle only, asks of the rotors for one physics step."""
    if mode == Control.VELOCITY:
        control = velocity_loop(nominal, control, state, drone.thrust_limit)
    if mode != Control.ROTORS:
        _, _, _, rates = state
        control = (min(control[0], drone.thrust_limit), control[1], control[2], control[3])
        control = rate_loop(nominal, control, rates, turning)
    return limit_thrusts(nominal, control, drone.thrust_limit)


@kernel
def _roll_out(
    vehicle: VehicleRecord,
    states: Array,
    rotors: Array,
    commands: Array,
    winds: Array,
    forces: Array,
    step: float,
    substeps: int,
) -> None:
    """Fill `states` and `rotors` from their first rows. With no `rotors`, the thrusts start at the first command."""
    state = read_state(states[0])
    thrusts = limit_thrusts(vehicle, four(commands[0]), vehicle.max_collective_thrust)
    if rotors.size:
        thrusts = four(rotors[0])
    decay = motor_decay(vehicle, step / 2)
    for row in range(len(commands)):
        command = limit_thrusts(vehicle, four(commands[row]), vehicle.max_collective_thrust)
        wind, pull = vector(winds[row]), add_scaled(FALLING, vector(forces[row]), 1 / vehicle.mass)
        for _ in range(substeps):
            state, thrusts = integrate(vehicle, state, thrusts, command, wind, pull, step, decay)
        write_state(states[row + 1], state)
        if rotors.size:
            put(rotors[row + 1], 0, thrusts)


def _finite(values: ArrayLike, name: str) -> Array:
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"rollout needs numbers as its {name}, but got {repr(values)[:60]}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"rollout needs finite numbers as its {name}, but got NaN or infinity.")
    return array


def _for_each_step(vectors: ArrayLike | None, name: str, steps: int) -> Array:
    array = np.zeros(3) if vectors is None else _finite(vectors, name)
    if array.shape not in ((3,), (steps, 3)):
        raise InputError(f"rollout needs {name} of shape (3,) or ({steps}, 3), but got {array.shape}.")
    return np.array(np.broadcast_to(array, (steps, 3)), order="C")


def rollout(
    vehicle: Vehicle,
    state: ArrayLike,
    thrusts: ArrayLike,
    dt: float,
    *,
    wind: ArrayLike | None = None,
    forces: ArrayLike | None = None,
) -> Array:
    """Run the environment's physics open loop, and return the (T + 1, 13) states, or (T + 1, 17) from 17 numbers.

    The model is the paper's, with linear drag and motor lag. It has no actuation delay, `aerodynamics` or battery sag.

    Args:
        vehicle: the quadrotor.
        state: (13,) position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s); or (17,) with the
            four rotors' true thrusts (N) after those. Without them the rotors start at the first command, which hides
            a part of their lag. So give all 17 to continue a flight, or to fit a vehicle to one.
        thrusts: (T, 4) rotor commands (N), held within the vehicle's limits.
        dt: how long each row is commanded (s).
        wind: (3,) or (T, 3), the air's velocity in the world frame (m/s). By default the air is still.
        forces: (3,) or (T, 3), an external force in the world frame (N). By default there is none.
    """
    start, commands = _finite(state, "state"), _finite(thrusts, "thrusts")
    if start.shape not in ((STATE_SIZE,), (STATE_SIZE + 4,)) or commands.ndim != 2 or commands.shape[1] != 4:
        raise InputError(
            f"rollout needs a (13,) state, or (17,) with the rotors' thrusts, and (T, 4) thrusts, but got "
            f"{start.shape} and {commands.shape}."
        )
    if not 0 < dt < math.inf:
        raise InputError(f"rollout needs a positive dt, but got {dt}.")
    if abs(np.linalg.norm(start[ATTITUDE]) - 1) > 1e-3:
        raise InputError(f"rollout needs a unit quaternion (wxyz) in state[3:7], but got {start[ATTITUDE]}.")
    if (start[STATE_SIZE:] < 0).any():
        raise InputError(f"rollout needs rotor thrusts of 0 N or more in state[13:], but got {start[STATE_SIZE:]}.")
    outside = _for_each_step(wind, "wind", len(commands)), _for_each_step(forces, "forces", len(commands))
    states, rotors = (np.tile(part, (len(commands) + 1, 1)) for part in np.split(start, [STATE_SIZE]))
    if len(commands):
        substeps = substeps_of(dt)
        _roll_out(vehicle_records([vehicle])[0], states, rotors, commands, *outside, dt / substeps, substeps)
    return np.hstack([states, rotors])
