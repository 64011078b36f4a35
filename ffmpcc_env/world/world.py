"""Many worlds with teams of the same size, stepped together."""

import numbers
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..course.atlas import make_atlas
from ..course.hazards import fatal_hazards
from ..files.errors import InputError
from ..numerics.compiling import Array, Mask
from ..numerics.layout import OWN, PLAN_POINTS, Metrics
from ..numerics.sharing import distinct
from ..scenario.briefing import Briefing
from ..scenario.scenario import Scenario
from ..vehicle.motion import DRONE
from ..vehicle.onboard import Control, control_ranges
from ..vehicle.parameters import VEHICLE, vehicle_records
from . import air, drones, physics, radio, referee, reward
from .metrics import flight_metrics
from .tables import FLIGHT, STANDING, Outcome, event_records, setup_records


def neighbour_slots(scenario: Scenario) -> int:
    others = scenario.formation.team_size - 1
    return min(others, scenario.neighbours.limit or others)


class World:
    """The state of every world as plain arrays, so that a copy or a pickle continues exactly.

    A world whose flight has ended stands still until it is reset.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], control: str, reward_weights: reward.RewardWeightsLike | None = None
    ) -> None:
        self.scenarios = list(scenarios)
        self.mode = Control.named(control)
        weights = reward.named_weights(reward_weights)
        self.reward_terms, self.weights = tuple(weights), np.array(list(weights.values()))
        unique, rows = distinct(scenarios)
        sizes = sorted({(scenario.formation.team_size, neighbour_slots(scenario)) for scenario in unique})
        if len(sizes) != 1:
            raise InputError(
                f"worlds that are stepped together need the same numbers of drones and of neighbours, but have {sizes}."
            )
        self.team, self.slots = sizes[0]
        shape = (len(scenarios), self.team)

        briefings = [Briefing(scenario.course, scenario.vehicle, control) for scenario in unique]
        for scenario, briefing in zip(unique, briefings, strict=True):
            for hazard in fatal_hazards(briefing.course, scenario.rules.collision_distance):
                raise InputError(f"{scenario.name} cannot be flown: {hazard.message}")
        self.briefings = [briefings[row] for row in rows]
        self.atlas = make_atlas([briefing.course for briefing in self.briefings])
        self.setups, self.events = setup_records(unique)[rows], event_records(unique)[rows]
        self.nominals = vehicle_records([scenario.vehicle for scenario in unique])[rows]
        self.ranges = control_ranges(self.mode, [scenario.vehicle for scenario in unique])[rows]

        self.flights = np.zeros(len(scenarios), FLIGHT)
        self.flights["episode"] = -1
        self.changes = np.zeros(len(scenarios), np.int64)  # counts steps and resets
        self.drones, self.bodies = np.zeros(shape, DRONE), np.zeros(shape, VEHICLE)
        self.standings, self.own = np.zeros(shape, STANDING), np.zeros(shape, OWN)
        self.channels = radio.make_channels(self.setups, self.team, self.slots)

    def __len__(self) -> int:
        return len(self.flights)

    @property
    def started(self) -> bool:
        return bool(self.flights["episode"].min() >= 0)

    def checked_started(self) -> "World":
        if not self.started:
            raise RuntimeError("there is no flight yet. Call reset() first.")
        return self

    @property
    def flying(self) -> Mask:
        return np.asarray(self.flights["outcome"] == Outcome.FLYING.value)

    def reset(self, chosen: Mask | None = None, seeds: Sequence[int | None] | None = None) -> None:
        """Start new flights. A world with no seed goes on to the next flight of its last seed, or draws a seed."""
        chosen = np.ones(len(self), bool) if chosen is None else chosen
        seed, episode = self.flights["seed"].copy(), self.flights["episode"] + 1
        for world in np.flatnonzero(chosen & (episode == 0)):
            seed[world] = secrets.randbits(63)
        for index, given in enumerate(seeds or ()):
            if given is not None and chosen[index]:
                seed[index], episode[index] = checked_seed(given), 0
        for table in (self.flights, self.drones, self.standings):
            table[chosen] = np.zeros((), table.dtype)
        self.flights["seed"][chosen], self.flights["episode"][chosen] = seed[chosen], episode[chosen]
        radio.clear(self.channels, chosen)
        drones.place(
            chosen, self.flights, self.setups, self.atlas, self.nominals, self.ranges, self.bodies, self.drones
        )
        self._take_stock(chosen)

    def step(self, controls: Array, plans: Array | None = None, planned: Mask | None = None) -> Array:
        """Advance the flying worlds by one control period, and return the (worlds, drones, terms) weighted rewards.

        `controls` (worlds, drones, 4) must be finite, and are clipped. `planned` says who has a plan in `plans`.
        """
        flights, setups, events, stepped = self.flights, self.setups, self.events, self.flying
        if plans is None or planned is None:
            plans, planned = np.empty((0, 0, PLAN_POINTS, 3)), np.zeros(self.drones.shape, bool)
        radio.broadcast(flights, setups, events, self.drones, self.own, plans, planned, self.channels)
        air.blow(flights, setups, events, self.nominals, self.drones)
        physics.move(flights, setups, self.nominals, self.ranges, self.mode.value, controls, self.bodies, self.drones)
        radio.deliver(stepped, flights, events, self.channels)
        self._take_stock(stepped)
        return reward.reward_terms(stepped, flights, self.nominals, self.drones, self.standings, self.weights)

    def metrics(self, world: int) -> Metrics:
        return flight_metrics(self.flights[world], self.team)

    def _take_stock(self, chosen: Mask) -> None:
        self.changes += chosen
        flights, setups, atlas, standings = self.flights, self.setups, self.atlas, self.standings
        referee.judge(chosen, flights, setups, atlas, self.drones, standings)
        drones.sense(chosen, flights, setups, self.events, atlas, self.ranges, standings, self.drones, self.own)


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"a seed is a whole number from 0 to 2**63 - 1, but this is {seed!r}.")
    return int(seed)
