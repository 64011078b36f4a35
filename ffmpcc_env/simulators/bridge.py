"""A `Simulator` for each world, as the physics of a `World`."""

import copy
import dataclasses
import math
import warnings
import weakref
from typing import Any

import numpy as np

from ..compiler import Array, Indices, kernel
from ..core.geometry import hadamard4, put, vector
from ..core.records import Records
from ..core.schema import ATTITUDE, LARGE, RATES, STATE_SIZE, agent_name
from ..files.errors import InputError
from ..scenario.conditions import Aerodynamics, Air, Mismatch
from ..scenario.events import Gust, ThrustCap
from ..scenario.scenario import Scenario
from ..vehicle.dynamics import Drone, read_state
from ..vehicle.onboard import Control, delayed_control, rotor_command, velocity_loop
from ..vehicle.parameters import Vehicle, VehicleRecord
from ..world.physics.motion import PhysicsState, battery_thrust_fraction
from .interface import Simulator
from .registry import SimulatorLike, accepted_mode, find_simulator, make_simulator, simulator_versions

MISMATCH = {"mass": "mass", "inertia": "inertia", "drag": "drag", "motor_lag": "motor_time_constant"}

# By a simulator's id, the bridge that reset it last. A user may give one object to several environments.
_last_reset: "weakref.WeakValueDictionary[int, SimulatorBridge]" = weakref.WeakValueDictionary()


def make_bridge(simulator: SimulatorLike | None, control: str, *, pushed: bool = False) -> "SimulatorBridge | None":
    """None stands for our own physics. `pushed` is whether the user gives forces."""
    return None if simulator is None else SimulatorBridge(simulator, control, pushed)


class SimulatorBridge:
    def __init__(self, given: SimulatorLike, control: str, pushed: bool) -> None:
        self._given = find_simulator(given)
        self._simulators = [first := make_simulator(self._given)]
        self.name, self.versions = first.name, simulator_versions(first)
        if (taken := accepted_mode(first, control)) is None:
            raise InputError(
                f"the simulator {self.name} takes {' or '.join(first.control_modes)} control, which {control} control "
                f"cannot be turned into. Fly in {first.control_modes[0]} control."
            )
        if pushed and "forces" not in first.effects:
            raise InputError(f"the simulator {self.name} takes no forces. Leave out forces=, or add it to its effects.")
        self._taken = taken

    def serve(self, worlds: int) -> None:
        """Have a simulator for each world."""
        if worlds > 1 and self._simulators[0].real_time:
            raise InputError(f"the simulator {self.name} flies in real time, so it serves one world, not {worlds}.")
        try:
            more = [copy.deepcopy(self._given) for _ in range(len(self._simulators), worlds)]
        except (TypeError, RuntimeError, copy.Error) as error:
            raise InputError(
                f"each world needs a simulator of its own, and {self.name} cannot be copied ({error}). Give its class, "
                "or a function that makes one."
            ) from None
        self._simulators += map(make_simulator, more)
        if len(set(map(id, self._simulators))) < worlds:
            raise InputError(f"each world needs a simulator of its own, but the function gives the same {self.name}.")

    def adapt(self, scenario: Scenario) -> Scenario:
        return adapted(scenario, self._simulators[0], self._taken)

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        for index in chosen.tolist():
            simulator, drones = self._simulators[index], world.drones[index]
            self._commands(world, index, 0, 1)  # compiled before the clock of a real flight runs
            briefing = dataclasses.replace(world.briefings.peek(index), control=self._taken.name.lower())
            effects = {"mismatch": _mismatch(world, index)} if "mismatch" in simulator.effects else {}
            _last_reset[id(simulator)], seed = self, int(world.flights["key"][index]) % 2**32
            self._take(drones, simulator.reset(briefing, drones["state"].copy(), seed, **effects), "reset")

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        for index in chosen.tolist():
            simulator, drones, ranges = self._simulators[index], world.drones[index], world.ranges[index]
            if _last_reset.get(id(simulator), self) is not self:
                raise InputError(
                    f"another environment has reset the simulator {self.name} since this flight began. Give each "
                    "environment an object of its own, or the class."
                )
            world.flights["step"][index] += 1
            drones["control"] = np.clip(controls[index], ranges["lowest"], ranges["highest"])
            world.control_history[index, :, world.flights["step"][index] % world.control_history.shape[2]] = drones[
                "control"
            ]
            effects = {"wind": drones["wind"], "forces": forces[index] if forces.size else np.zeros((len(drones), 3))}
            self._fly(world, index, {name: value for name, value in effects.items() if name in simulator.effects})

    def close(self) -> None:
        for simulator in self._simulators:
            if _last_reset.get(id(simulator), self) is self:
                simulator.close()

    def _fly(self, world: PhysicsState, index: int, effects: dict[str, Array]) -> None:
        """One control period. Where no loop of ours reads the state, parts with the same commands are one step."""
        simulator, drones, lags = (
            self._simulators[index],
            world.drones[index],
            world.nominals[index]["motor_time_constant"],
        )
        parts, part = max(1, math.ceil(world.period / simulator.loop_period - 1e-9)), 0
        while part < parts:
            commands, first, part = self._commands(world, index, part, parts), part, part + 1
            while (
                world.mode == self._taken
                and part < parts
                and (self._commands(world, index, part, parts) == commands).all()
            ):
                part += 1
            duration, rates = world.period * (part - first) / parts, drones["state"][:, RATES].copy()
            answer = simulator.step(commands.copy(), duration, **{name: each.copy() for name, each in effects.items()})
            if self._taken != Control.VELOCITY:  # our estimate, for a simulator that gives no thrusts
                wanted = commands if self._taken == Control.ROTORS else commands[:, :1] / 4
                drones["thrusts"] = wanted + (drones["thrusts"] - wanted) * np.exp(-duration / (lags + 1e-12))[:, None]
            self._take(drones, answer, "step")
            drones["angular_acceleration"] = (drones["state"][:, RATES] - rates) / duration

    def _commands(self, world: PhysicsState, index: int, part: int, parts: int) -> Array:
        step, commands = int(world.flights["step"][index]), np.empty((world.drones.shape[1], 4))
        left = battery_thrust_fraction(float(world.parameters["battery_sag"][index]), (step - 0.5) * world.period)
        team = (
            world.nominals[index],
            world.drones[index],
            world.control_history[index],
            step % world.control_history.shape[2],
        )
        fill_commands(*team, int(world.mode), int(self._taken), world.period, part, parts, left, commands)
        return commands

    def _take(self, drones: Any, answer: Any, method: str) -> None:
        """Check what a simulator's method has returned, and make it the drones' true state."""
        owner, shapes = f"the simulator {self.name}: {method}", [(len(drones), STATE_SIZE + more) for more in (0, 4)]
        try:
            values = np.array(answer)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu" or values.shape not in shapes:
            got = f"shape {values.shape}" if values.dtype.kind in "fiu" else repr(answer)[:60]
            raise InputError(f"{owner} must return {shapes[0]} states, or {shapes[1]} with thrusts, but gave {got}.")
        values = values.astype(float)
        if not (finite := (np.abs(values) < LARGE).all(axis=1)).all():
            raise InputError(
                f"{owner} gave NaN, infinity or more than {LARGE:g} for {agent_name(int(finite.argmin()))}."
            )
        norms = np.linalg.norm(values[:, ATTITUDE], axis=1)
        if abs(norms[worst := int(np.abs(norms - 1).argmax())] - 1) > 0.01:
            raise InputError(
                f"{owner} gave {agent_name(worst)} a quaternion of length {norms[worst]:.3g}. A state is the position, "
                "a unit quaternion (wxyz), the velocity and the body rates."
            )
        values[:, ATTITUDE] /= norms[:, None]
        drones["state"] = values[:, :STATE_SIZE]
        if values.shape == shapes[1]:
            drones["thrusts"] = values[:, STATE_SIZE:].clip(0)  # the wake of a rotor that pulls down is not modelled


def _mismatch(world: PhysicsState, index: int) -> dict[str, Array]:
    pairs = {key: (world.bodies[index][name], world.nominals[index][name]) for key, name in MISMATCH.items()}
    return {
        key: np.divide(true, nominal, out=np.ones(true.shape), where=nominal > 0)
        for key, (true, nominal) in pairs.items()
    }


def adapted(scenario: Scenario, simulator: Simulator, taken: Control) -> Scenario:
    """What is left out is warned of and removed, so that a recording holds what was flown. `taken` is its mode."""
    conditions, changes, has_thrust = (
        scenario.conditions,
        _with_airframes(scenario, simulator),
        taken != Control.VELOCITY,
    )
    off: dict[str, Any] = {"aerodynamics": Aerodynamics()}
    off |= {"air": _air_taken(conditions.air, simulator)}
    off |= {} if "mismatch" in simulator.effects else {"mismatch": Mismatch()}
    off |= {} if has_thrust else {"battery_sag": 0.0}
    off = {key: value for key, value in off.items() if getattr(conditions, key) != value}
    impossible = (*([] if "wind" in simulator.effects else [Gust]), *([] if has_thrust else [ThrustCap]))
    dropped = dict.fromkeys(event.type for event in scenario.events if isinstance(event, impossible))
    if off or dropped:
        only_wakes = {"air": "air.downwash"} if "wind" in simulator.effects else {}
        what = ", ".join(
            [*(f"conditions.{only_wakes.get(key, key)}" for key in off), *(f"{kind} events" for kind in dropped)]
        )
        warnings.warn(
            f"the simulator {simulator.name} cannot take {what}, and flies with its own physics alone there. "
            "Switch them off to be rid of this warning.",
            stacklevel=2,
        )
        changes |= {"conditions": off, "events": [each for each in scenario.events if not isinstance(each, impossible)]}
    return scenario.replace(**changes) if changes else scenario


def _air_taken(air: Air, simulator: Simulator) -> Air:
    """Return the part of the air that the simulator can take. The downwash reaches it as wind or as forces."""
    taken = air if "wind" in simulator.effects else Air()
    if air.downwash_model == "drag":
        return taken
    wakes = air if "forces" in simulator.effects else Air()
    return taken.replace(downwash=wakes.downwash, downwash_model=wakes.downwash_model)


def _with_airframes(scenario: Scenario, simulator: Simulator) -> dict[str, Any]:
    asked = scenario.vehicles or (scenario.vehicle,)
    try:
        described = tuple(map(simulator.describe, asked))
    except InputError as error:
        raise InputError(f"{scenario.name}: {error}") from None
    if not all(isinstance(each, Vehicle) for each in described):
        raise InputError(f"the simulator {simulator.name}: describe must return a Vehicle.")
    if described == asked:
        return {}
    return {"vehicles": described} if scenario.vehicles else {"vehicle": described[0]}


@kernel
def fill_commands(
    nominals: Records[VehicleRecord],
    drones: Records[Drone],
    history: Array,
    newest: int,
    mode: int,
    taken: int,
    period: float,
    part: int,
    parts: int,
    thrust_left: float,
    commands: Array,
) -> None:
    """For one of the equal `parts` of a control period. The controls are in `mode`, and the commands in `taken`."""
    for index in range(len(drones)):
        drone, nominal, state = drones[index], nominals[index], read_state(drones[index].state)
        control = delayed_control(history[index], newest, drone.actuation_delay * parts / period - part, parts)
        if taken == Control.ROTORS:
            control = rotor_command(drone, nominal, mode, control, state, vector(drone.angular_acceleration))
            control = hadamard4(control, (thrust_left, thrust_left, thrust_left, thrust_left))
        elif taken == Control.RATES:
            if mode == Control.VELOCITY:
                control = velocity_loop(nominal, control, state, drone.thrust_limit)
            control = (thrust_left * min(control[0], drone.thrust_limit), control[1], control[2], control[3])
        put(commands[index], 0, control)
