"""A `Simulator` for each world, as the physics of a `World`."""

import copy
import dataclasses
import math
import weakref
from typing import Any

import numpy as np

from ..files.errors import InputError
from ..numerics.compiling import Array, Indices
from ..numerics.layout import ATTITUDE, LARGE, RATES, STATE_SIZE, agent_name
from ..scenario.scenario import Scenario
from ..vehicle.onboard import Control
from ..world.detailed_physics import thrust_left
from ..world.own_physics import Tables
from .adapting import adapted
from .commands import fill_commands
from .named import SimulatorLike, find_simulator, make_simulator, mode_for, versions_of

MISMATCH = {"mass": "mass", "inertia": "inertia", "drag": "drag", "motor_lag": "motor_time_constant"}

# By a simulator's id, the bridge that reset it last. A user may give one object to several environments.
_last_reset: "weakref.WeakValueDictionary[int, Bridge]" = weakref.WeakValueDictionary()


def bridge_to(simulator: SimulatorLike | None, control: str, *, pushed: bool = False) -> "Bridge | None":
    """None stands for our own physics. `pushed` is whether the user gives forces."""
    return None if simulator is None else Bridge(simulator, control, pushed)


class Bridge:
    def __init__(self, given: SimulatorLike, control: str, pushed: bool) -> None:
        self._given = find_simulator(given)
        self._simulators = [first := make_simulator(self._given)]
        self.name, self.versions = first.name, versions_of(first)
        if (taken := mode_for(first, control)) is None:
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

    def reset(self, world: Tables, chosen: Indices) -> None:
        for index in chosen.tolist():
            simulator, drones = self._simulators[index], world.drones[index]
            self._commands(world, index, 0, 1)  # compiled before the clock of a real flight runs
            briefing = dataclasses.replace(world.briefings.peek(index), control=self._taken.name.lower())
            effects = {"mismatch": _mismatch(world, index)} if "mismatch" in simulator.effects else {}
            _last_reset[id(simulator)], seed = self, int(world.flights["key"][index]) % 2**32
            self._take(drones, simulator.reset(briefing, drones["state"].copy(), seed, **effects), "reset")

    def move(self, world: Tables, chosen: Indices, controls: Array, forces: Array) -> None:
        for index in chosen.tolist():
            simulator, drones, ranges = self._simulators[index], world.drones[index], world.ranges[index]
            if _last_reset.get(id(simulator), self) is not self:
                raise InputError(
                    f"another environment has reset the simulator {self.name} since this flight began. Give each "
                    "environment an object of its own, or the class."
                )
            world.flights["step"][index] += 1
            drones["control"] = np.clip(controls[index], ranges["lowest"], ranges["highest"])
            world.history[index, :, world.flights["step"][index] % world.history.shape[2]] = drones["control"]
            effects = {"wind": drones["wind"], "forces": forces[index] if forces.size else np.zeros((len(drones), 3))}
            self._fly(world, index, {name: value for name, value in effects.items() if name in simulator.effects})

    def close(self) -> None:
        for simulator in self._simulators:
            if _last_reset.get(id(simulator), self) is self:
                simulator.close()

    def _fly(self, world: Tables, index: int, effects: dict[str, Array]) -> None:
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

    def _commands(self, world: Tables, index: int, part: int, parts: int) -> Array:
        step, commands = int(world.flights["step"][index]), np.empty((world.drones.shape[1], 4))
        left = thrust_left(float(world.setups["battery_sag"][index]), (step - 0.5) * world.period)
        team = world.nominals[index], world.drones[index], world.history[index], step % world.history.shape[2]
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


def _mismatch(world: Tables, index: int) -> dict[str, Array]:
    pairs = {key: (world.bodies[index][name], world.nominals[index][name]) for key, name in MISMATCH.items()}
    return {
        key: np.divide(true, nominal, out=np.ones(true.shape), where=nominal > 0)
        for key, (true, nominal) in pairs.items()
    }
