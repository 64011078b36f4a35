"""What a world asks of its physics, and our own answer."""

from functools import partial
from typing import Protocol

import numpy as np

from ..numerics.blocks import Call, in_turn
from ..numerics.compiling import Array, Indices
from ..numerics.records import Records
from ..scenario.current_briefings import CurrentBriefings
from ..scenario.scenario import Scenario
from ..vehicle.motion import Drone
from ..vehicle.onboard import Control, ControlRange
from ..vehicle.parameters import VehicleRecord
from .detailed_physics import move_in_detail
from .physics import move
from .tables import Compact, Effect, Flight, Setup


class Tables(Protocol):
    """What physics may read and write of a `World`."""

    mode: Control
    period: float
    flights: Records[Flight]
    setups: Records[Setup]
    nominals: Records[VehicleRecord]
    ranges: Records[ControlRange]
    bodies: Records[VehicleRecord]
    drones: Records[Drone]
    history: Array
    briefings: CurrentBriefings
    effects: set[Effect]

    @property
    def compact(self) -> Compact: ...


class Physics(Protocol):
    """Moves the drones of one `World`, under its air, radio, sensors and referee."""

    def adapt(self, scenario: Scenario) -> Scenario:
        """The scenario as this physics flies it."""

    def reset(self, world: Tables, chosen: Indices) -> None:
        """Begin the chosen worlds' flights. Their drones have been placed, and not yet been sensed or judged."""

    def move(self, world: Tables, chosen: Indices, controls: Array, forces: Array) -> None:
        """Advance each chosen world by one control period.

        That is, add one to its `flights["step"]`, and write the `state`, the `thrusts` and the clipped `control` of
        its `drones`, which give each one's `wind`, `thrust_limit` and `actuation_delay`. `controls` is
        (worlds, drones, 4), and `forces` (N) is (worlds, drones, 3), or empty for none.
        """


class OwnPhysics:
    """The paper's quadrotor, with the aerodynamics and the battery of the conditions."""

    def __init__(self) -> None:
        self._buffets = np.empty((0, 0, 3))

    def adapt(self, scenario: Scenario) -> Scenario:
        return scenario

    def reset(self, world: Tables, chosen: Indices) -> None:
        if Effect.DETAIL in world.effects and not self._buffets.size:  # a flight's first step draws them afresh
            self._buffets = np.zeros((*world.drones.shape, 3))

    def move(self, world: Tables, chosen: Indices, controls: Array, forces: Array) -> None:
        in_turn(self.calls(world, chosen, controls, forces))

    def calls(self, world: Tables, chosen: Indices, controls: Array, forces: Array) -> list[Call]:
        """Those that `move` makes: one for each model that any of the chosen worlds has."""
        given, calls = (int(world.mode), controls, forces, world.bodies, world.drones, world.history), []
        if Effect.DETAIL in world.effects and (detailed := world.setups["detailed"][chosen] != 0).any():
            arguments = (world.setups, world.flights, world.nominals, world.ranges, *given, self._buffets)
            calls.append(partial(move_in_detail, chosen[detailed], *arguments))
            chosen = chosen[~detailed]
        if len(chosen):
            _, nominals, ranges, _ = world.compact
            calls.append(partial(move, chosen, world.period, world.flights, nominals, ranges, *given))
        return calls
