"""Open-loop simulation of one vehicle under given rotor commands, outside any environment."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array, kernel
from ..core.geometry import add_scaled, put, vector, vector4
from ..core.schema import ATTITUDE, STATE_SIZE
from ..files.errors import InputError
from .dynamics import GRAVITY_VECTOR, integrate, limit_thrusts, motor_decay, read_state, substeps_of, write_state
from .parameters import Vehicle, VehicleRecord, vehicle_records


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
    """Fill `states` and the rotor thrusts `rotors` from their first rows, with one more row for each command.

    If `rotors` is empty, the thrusts start at the first command.
    """
    state = read_state(states[0])
    thrusts = limit_thrusts(vehicle, vector4(commands[0]), vehicle.max_collective_thrust)
    if rotors.size:
        thrusts = vector4(rotors[0])
    decay = motor_decay(vehicle, step / 2)
    for row in range(len(commands)):
        command = limit_thrusts(vehicle, vector4(commands[row]), vehicle.max_collective_thrust)
        wind, external = vector(winds[row]), add_scaled(GRAVITY_VECTOR, vector(forces[row]), 1 / vehicle.mass)
        for _ in range(substeps):
            state, thrusts = integrate(vehicle, state, thrusts, command, wind, external, step, decay)
        write_state(states[row + 1], state)
        if rotors.size:
            put(rotors[row + 1], 0, thrusts)


def _finite(values: ArrayLike, name: str) -> Array:
    """Return an argument of `rollout` as an array of floats, or raise if it holds anything but finite numbers."""
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"rollout needs numbers as its {name}, but got {repr(values)[:60]}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"rollout needs finite numbers as its {name}, but got NaN or infinity.")
    return array


def _for_each_step(vectors: ArrayLike | None, name: str, steps: int) -> Array:
    """Return a (steps, 3) array from a vector for each step, from one vector for all, or from None for zeros."""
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
        thrusts: (T, 4) rotor commands (N), which are clipped to the vehicle's limits.
        dt: the time for which each command is held (s).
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
    disturbances = _for_each_step(wind, "wind", len(commands)), _for_each_step(forces, "forces", len(commands))
    states, rotors = (np.tile(part, (len(commands) + 1, 1)) for part in np.split(start, [STATE_SIZE]))
    if len(commands):
        substeps = substeps_of(dt)
        _roll_out(vehicle_records([vehicle])[0], states, rotors, commands, *disturbances, dt / substeps, substeps)
    return np.hstack([states, rotors])
