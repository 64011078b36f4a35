"""The built-in dynamics of one team, stepped at the rate of PX4's control loop and driven by its rotor commands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...compiler import Array
from ...vehicle.dynamics import DRONE
from ...vehicle.onboard import Control, control_ranges
from ...vehicle.parameters import Vehicle, vehicle_records
from ...world.parameters import WORLD_PARAMETERS
from ...world.physics.motion import move_with_detailed_physics
from ...world.records import FLIGHT
from ..interface import MISMATCH


class Airframes:
    """A team's true vehicles, as the tables of a world in which only the physics runs.

    `states` is (drones, 13), and `step` is the length of one step (s). `seed` is for the buffeting. `mismatch` and
    `aerodynamics` are the effects of those names; see `Simulator.reset`.
    """

    def __init__(
        self,
        vehicles: Sequence[Vehicle],
        states: Array,
        step: float,
        seed: int,
        mismatch: Mapping[str, Array],
        aerodynamics: Mapping[str, Any],
    ) -> None:
        self._nominals = vehicle_records(vehicles)[None]
        self._ranges = control_ranges(Control.ROTORS, vehicles)[None]
        self._bodies = self._nominals.copy()
        for key, name in MISMATCH.items():
            self._bodies[name] *= mismatch[key]
        self._parameters, self._flights = np.zeros(1, WORLD_PARAMETERS), np.zeros(1, FLIGHT)
        for name, value in {**aerodynamics, "period": step}.items():
            self._parameters[name] = value
        self._flights["key"] = seed
        self._drones = np.zeros(self._nominals.shape, DRONE)
        self._drones["state"], self._drones["thrusts"] = states, self._ranges["hover"]
        self._drones["thrust_limit"] = self._ranges["thrust_limit"]
        self._history, self._buffeting = np.zeros((1, len(vehicles), 1, 4)), np.zeros((1, len(vehicles), 3))

    @property
    def states(self) -> Array:
        """A copy of the (drones, 13) true states."""
        return np.array(self._drones["state"][0])

    @property
    def thrusts(self) -> Array:
        """A copy of the (drones, 4) true rotor thrusts (N)."""
        return np.array(self._drones["thrusts"][0])

    def step(self, commands: Array, wind: Array, forces: Array) -> None:
        """Advance by one step under (drones, 4) rotor `commands` (N), and (drones, 3) `wind` (m/s) and `forces` (N)."""
        self._drones["wind"] = wind
        tables = (self._parameters, self._flights, self._nominals, self._ranges)
        inputs = (int(Control.ROTORS), commands[None], forces[None])
        state = (self._bodies, self._drones, self._history, self._buffeting)
        move_with_detailed_physics(np.zeros(1, np.int64), *tables, *inputs, *state)
