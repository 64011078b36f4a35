"""Moving a vehicle through time: its controls and their delay, and open-loop rollouts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..files.errors import InputError
from ..numerics.compiling import Array, kernel, subroutine
from ..numerics.geometry import ZERO, Four, Vector, four, lerp_four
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
def _roll_out(vehicle: VehicleRecord, states: Array, commands: Array, step: float, substeps: int) -> None:
    state = read_state(states[0])
    thrusts = limit_thrusts(vehicle, four(commands[0]), vehicle.max_collective_thrust)
    decay = motor_decay(vehicle, step / 2)
    for row in range(len(commands)):
        command = limit_thrusts(vehicle, four(commands[row]), vehicle.max_collective_thrust)
        for _ in range(substeps):
            state, thrusts = integrate(vehicle, state, thrusts, command, ZERO, FALLING, step, decay)
        write_state(states[row + 1], state)


def rollout(vehicle: Vehicle, state: ArrayLike, thrusts: ArrayLike, dt: float) -> Array:
    """Run the environment's physics open loop, in still air, and return the (T + 1, 13) states.

    Args:
        vehicle: the quadrotor.
        state: (13,) position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s).
        thrusts: (T, 4) rotor commands (N), held within the vehicle's limits. The rotors start at the first.
        dt: how long each row is commanded (s).
    """
    start, commands = np.array(state, float), np.array(thrusts, float, order="C")
    if start.shape != (STATE_SIZE,) or commands.ndim != 2 or commands.shape[1] != 4:
        raise InputError(f"rollout needs a (13,) state and (T, 4) thrusts, but got {start.shape} and {commands.shape}.")
    if not (np.isfinite(start).all() and np.isfinite(commands).all()):
        raise InputError("rollout needs a finite state and finite thrusts, but got NaN or infinity.")
    if not 0 < dt < math.inf:
        raise InputError(f"rollout needs a positive dt, but got {dt}.")
    if abs(np.linalg.norm(start[ATTITUDE]) - 1) > 1e-3:
        raise InputError(f"rollout needs a unit quaternion (wxyz) in state[3:7], but got {start[ATTITUDE]}.")
    states = np.empty((len(commands) + 1, STATE_SIZE))
    states[0] = start
    if len(commands):
        substeps = substeps_of(dt)
        _roll_out(vehicle_records([vehicle])[0], states, commands, dt / substeps, substeps)
    return states
