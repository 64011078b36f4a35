"""The bridge that lets external simulators act as the physics of a `World`, with one `Simulator` for each world.

It removes from a scenario what the simulator cannot model, converts the policy's controls into the simulator's
commands, and checks the states and the estimates that come back.
"""

import contextlib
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
from ..vehicle.onboard import Control, delayed_control, outer_loop, rotor_command
from ..vehicle.parameters import Vehicle, VehicleRecord
from ..world.physics.motion import PhysicsState, battery_thrust_fraction
from ..world.sensors.estimates import Estimates
from .interface import MISMATCH, Simulator
from .registry import SimulatorLike, accepted_mode, find_simulator, make_simulator, simulator_versions

# The bridge that last reset each simulator, by the simulator's id. This detects an instance that a user has given to
# several environments at once.
_last_reset: "weakref.WeakValueDictionary[int, SimulatorBridge]" = weakref.WeakValueDictionary()


def make_bridge(simulator: SimulatorLike | None, control: str, *, pushed: bool = False) -> "SimulatorBridge | None":
    """Return a bridge to a simulator, or None for the built-in physics.

    `control` is the policy's control mode. With `pushed`, the simulator must accept external forces.
    """
    return None if simulator is None else SimulatorBridge(simulator, control, pushed)


class SimulatorBridge:
    """The physics of a `World`, provided by external simulators. It implements the world's `Physics` protocol.

    Attributes:
        name: the simulator's name.
        versions: the versions of the simulator's packages, by name.
    """

    def __init__(self, given: SimulatorLike, control: str, pushed: bool) -> None:
        self._given = find_simulator(given)
        self._simulators = [first := make_simulator(self._given)]
        self.name, self.versions = first.name, simulator_versions(first)
        if (simulator_mode := accepted_mode(first, control)) is None:
            raise InputError(
                f"the simulator {self.name} takes {' or '.join(first.control_modes)} control, which {control} control "
                f"cannot be turned into. Fly in {first.control_modes[0]} control."
            )
        if pushed and "forces" not in first.effects:
            raise InputError(f"the simulator {self.name} takes no forces. Leave out forces=, or add it to its effects.")
        self._simulator_mode = simulator_mode
        self._has_estimates: bool | None = None  # unknown until the first reset

    def serve(self, worlds: int) -> None:
        """Create more simulators, until there is one for each of `worlds` worlds."""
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
        """Return the scenario as this simulator can fly it."""
        return _supported_scenario(scenario, self._simulators[0], self._simulator_mode)

    def reset(self, world: PhysicsState, chosen: Indices) -> None:
        """Start a new flight in the simulators of some worlds. `world` is the batch, and `chosen` their indices."""
        for index in chosen.tolist():
            simulator, drones = self._simulators[index], world.drones[index]
            self._commands(world, index, 0, 1)  # compile the kernel before a real-time flight starts
            briefing = dataclasses.replace(world.briefings.peek(index), control=self._simulator_mode.name.lower())
            effects = {"mismatch": _mismatch(world, index), "aerodynamics": _aerodynamics(world, index)}
            effects = {name: value for name, value in effects.items() if name in simulator.effects}
            _last_reset[id(simulator)], seed = self, int(world.flights["key"][index]) % 2**32
            self._store_states(drones, simulator.reset(briefing, drones["state"].copy(), seed, **effects), "reset")
            self._store_estimates(world, index)

    def move(self, world: PhysicsState, chosen: Indices, controls: Array, forces: Array) -> None:
        """Advance the worlds with the indices `chosen` in the batch `world` by one control period.

        `controls` is (worlds, drones, 4). `forces` is (worlds, drones, 3) external forces (N), or is empty.
        """
        for index in chosen.tolist():
            simulator = self._simulators[index]
            drones = world.drones[index]
            ranges = world.ranges[index]
            if _last_reset.get(id(simulator), self) is not self:
                raise InputError(
                    f"another environment has reset the simulator {self.name} since this flight began. Give each "
                    "environment an object of its own, or the class."
                )
            world.flights["step"][index] += 1
            drones["control"] = np.clip(controls[index], ranges["lowest"], ranges["highest"])
            newest = world.flights["step"][index] % world.control_history.shape[2]
            world.control_history[index, :, newest] = drones["control"]
            effects = {"wind": drones["wind"], "forces": forces[index] if forces.size else np.zeros((len(drones), 3))}
            accepted = {name: value for name, value in effects.items() if name in simulator.effects}
            self._simulate_period(world, index, accepted)

    def close(self) -> None:
        """Close the simulators, except any that another environment has reset since."""
        with contextlib.ExitStack() as stack:  # so that an error in one leaves none of the others open
            for simulator in reversed(self._simulators):
                if _last_reset.get(id(simulator), self) is self:
                    stack.callback(simulator.close)

    def _simulate_period(self, world: PhysicsState, index: int, effects: dict[str, Array]) -> None:
        """Simulate one control period of one world, in substeps no longer than the simulator's `loop_period`.

        `index` selects it in the batch `world`, and `effects` holds the wind and the forces for `Simulator.step`.
        If no onboard loop needs the state in between, consecutive substeps with equal commands are merged into one.
        """
        simulator = self._simulators[index]
        drones = world.drones[index]
        lags = world.nominals[index]["motor_time_constant"]
        substeps = max(1, math.ceil(world.period / simulator.loop_period - 1e-9))
        substep = 0
        while substep < substeps:
            commands = self._commands(world, index, substep, substeps)
            first, substep = substep, substep + 1
            while (
                world.mode == self._simulator_mode
                and substep < substeps
                and (self._commands(world, index, substep, substeps) == commands).all()
            ):
                substep += 1
            duration = world.period * (substep - first) / substeps
            rates = drones["state"][:, RATES].copy()
            answer = simulator.step(commands.copy(), duration, **{name: each.copy() for name, each in effects.items()})
            if self._simulator_mode < Control.VELOCITY:
                # Estimate the thrusts with a first-order lag, in case the simulator does not report them.
                wanted = commands if self._simulator_mode == Control.ROTORS else commands[:, :1] / 4
                drones["thrusts"] = wanted + (drones["thrusts"] - wanted) * np.exp(-duration / (lags + 1e-12))[:, None]
            self._store_states(drones, answer, "step")
            self._store_estimates(world, index)
            drones["angular_acceleration"] = (drones["state"][:, RATES] - rates) / duration

    def _commands(self, world: PhysicsState, index: int, substep: int, substeps: int) -> Array:
        """Return the (drones, 4) commands for one substep of this control period, for world `index` of the batch."""
        step = int(world.flights["step"][index])
        commands = np.empty((world.drones.shape[1], 4))
        sag = float(world.parameters["battery_sag"][index])
        thrust_left = battery_thrust_fraction(sag, (step - 0.5) * world.period)
        drones = world.drones[index]
        if world.estimates:  # the onboard loops know no more than the policy does
            drones = drones.copy()
            drones["state"] = world.estimates.states[index]
        team = world.nominals[index], drones, world.control_history[index]
        newest = step % world.control_history.shape[2]
        modes = int(world.mode), int(self._simulator_mode)
        fill_commands(*team, newest, *modes, world.period, substep, substeps, thrust_left, commands)
        return commands

    def _store_states(self, drones: Any, answer: Any, method: str) -> None:
        """Validate the `answer` of the simulator's `method`, and store it as the true state in the records `drones`."""
        values = self._checked(answer, method, [(len(drones), STATE_SIZE + more) for more in (0, 4)])
        drones["state"] = values[:, :STATE_SIZE]
        if values.shape[1] > STATE_SIZE:
            drones["thrusts"] = values[:, STATE_SIZE:].clip(0)  # the downwash model needs thrusts of 0 or more

    def _store_estimates(self, world: PhysicsState, index: int) -> None:
        """Ask the simulator of world `index` of the batch for its estimates, and validate and store them."""
        answer = self._simulators[index].estimates()
        if self._has_estimates is None:
            self._has_estimates = answer is not None
        if self._has_estimates != (answer is not None):
            raise InputError(f"the simulator {self.name}: estimates must return states always or never, but gave both.")
        if answer is not None:
            world.estimates = world.estimates or Estimates(*world.drones.shape)
            world.estimates.states[index] = self._checked(answer, "estimates", [(world.drones.shape[1], STATE_SIZE)])

    def _checked(self, answer: Any, method: str, shapes: list[tuple[int, int]]) -> Array:
        """Return the `answer` of the simulator's `method` as states with unit quaternions, in one of the `shapes`."""
        owner = f"the simulator {self.name}: {method}"
        try:
            values = np.array(answer)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu" or values.shape not in shapes:
            got = f"shape {values.shape}" if values.dtype.kind in "fiu" else repr(answer)[:60]
            others = "".join(f", or {shape} with thrusts" for shape in shapes[1:])
            raise InputError(f"{owner} must return {shapes[0]} states{others}, but gave {got}.")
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
        return values


def _mismatch(world: PhysicsState, index: int) -> dict[str, Array]:
    """Return the factors from nominal to true vehicles in world `index` of the batch, for `Simulator.reset`."""
    pairs = {key: (world.bodies[index][name], world.nominals[index][name]) for key, name in MISMATCH.items()}
    return {
        key: np.divide(true, nominal, out=np.ones(true.shape), where=nominal > 0)
        for key, (true, nominal) in pairs.items()
    }


def _aerodynamics(world: PhysicsState, index: int) -> dict[str, Any]:
    """Return the aerodynamic conditions of world `index` of the batch, for `Simulator.reset`."""
    return dict(Aerodynamics(**{name: world.parameters[name][index].tolist() for name in Aerodynamics.model_fields}))


def _supported_scenario(scenario: Scenario, simulator: Simulator, simulator_mode: Control) -> Scenario:
    """Return the scenario with the simulator's airframes, and without the conditions and events that it cannot model.

    These are removed with a warning, so that a recording describes what was really flown. `simulator_mode` is the
    control mode in which the simulator receives its commands.
    """
    conditions = scenario.conditions
    changes = _with_airframes(scenario, simulator)
    has_thrust = simulator_mode < Control.VELOCITY
    removed: dict[str, Any] = {} if "aerodynamics" in simulator.effects else {"aerodynamics": Aerodynamics()}
    removed |= {"air": _supported_air(conditions.air, simulator)}
    removed |= {} if "mismatch" in simulator.effects else {"mismatch": Mismatch()}
    removed |= {} if has_thrust else {"battery_sag": 0.0}
    removed = {key: value for key, value in removed.items() if getattr(conditions, key) != value}
    unsupported = (*([] if "wind" in simulator.effects else [Gust]), *([] if has_thrust else [ThrustCap]))
    dropped = dict.fromkeys(event.type for event in scenario.events if isinstance(event, unsupported))
    if removed or dropped:
        only_wakes = {"air": "air.downwash"} if "wind" in simulator.effects else {}
        what = ", ".join(
            [*(f"conditions.{only_wakes.get(key, key)}" for key in removed), *(f"{kind} events" for kind in dropped)]
        )
        warnings.warn(
            f"the simulator {simulator.name} cannot take {what}, and flies with its own physics alone there. "
            "Switch them off to be rid of this warning.",
            stacklevel=2,
        )
        changes |= {
            "conditions": removed,
            "events": [each for each in scenario.events if not isinstance(each, unsupported)],
        }
    return scenario.replace(**changes) if changes else scenario


def _supported_air(air: Air, simulator: Simulator) -> Air:
    """Return the air settings that the simulator can model. Downwash reaches it as wind or as forces."""
    supported = air if "wind" in simulator.effects else Air()
    if air.downwash_model == "drag":
        return supported
    wakes = air if "forces" in simulator.effects else Air()
    return supported.replace(downwash=wakes.downwash, downwash_model=wakes.downwash_model)


def _with_airframes(scenario: Scenario, simulator: Simulator) -> dict[str, Any]:
    """Return the changes to a scenario that replace its vehicles with the simulator's descriptions of them."""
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
    simulator_mode: int,
    period: float,
    substep: int,
    substeps: int,
    thrust_left: float,
    commands: Array,
) -> None:
    """Write a team's commands for one of the equal `substeps` of a control period into the (drones, 4) `commands`.

    This applies the actuation delay, converts from the policy's `mode` to `simulator_mode` with the onboard loops, and
    applies the thrust limit and the battery sag. `history` is a (drones, slots, 4) ring buffer of controls, whose
    latest slot is `newest`. `thrust_left` is the fraction of the thrust that remains after battery sag.
    """
    for index in range(len(drones)):
        drone, nominal, state = drones[index], nominals[index], read_state(drones[index].state)
        control = delayed_control(history[index], newest, drone.actuation_delay * substeps / period - substep, substeps)
        if simulator_mode == Control.ROTORS:
            control = rotor_command(drone, nominal, mode, control, state, vector(drone.angular_acceleration))
            control = hadamard4(control, (thrust_left, thrust_left, thrust_left, thrust_left))
        elif simulator_mode == Control.RATES:
            if mode >= Control.VELOCITY:
                control = outer_loop(nominal, mode, control, state, drone.thrust_limit)
            control = (thrust_left * min(control[0], drone.thrust_limit), control[1], control[2], control[3])
        put(commands[index], 0, control)
