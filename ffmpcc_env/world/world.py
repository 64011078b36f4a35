"""Many worlds with teams of the same size, stepped together."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..files.errors import InputError
from ..numerics.blocks import Call, in_turn
from ..numerics.compiling import Array, Indices, Mask
from ..numerics.layout import PLAN_POINTS, POSITION, STATE_SIZE, Metrics
from ..numerics.records import Records
from ..obstacles.solids import Obstacle, no_obstacles
from . import air, drones, radio, referee, wakes
from .composing import write_out
from .locating import locate
from .metrics import flight_metrics
from .own_physics import OwnPhysics
from .sensors import estimate, sense
from .sharing import share
from .source import Scenarios
from .staging import StagedWorlds
from .tables import Effect
from .truth import Truth, truth_of

NO_PLANS, NO_FORCES, NO_WISHES = np.empty((0, 0, PLAN_POINTS, 3)), np.empty((0, 0, 3)), np.empty((0, 0), np.int64)
NOBODY, NO_TERMS = np.empty((0, 0), bool), np.empty((0, 0, 0))

Stage = Callable[[Indices], list[Call]]  # the calls that do one part of a step for some worlds


class World(StagedWorlds):
    """The state of every world as plain arrays, so that a copy or a pickle continues exactly.

    A world whose flight has ended stands still until it is reset.

    Attributes:
        forces: if it is set, it gives the (worlds, drones, 3) forces for each step, from this object.
        last_forces: what `forces` gave for the last step.
    """

    forces: Callable[["World"], Array] | None = None
    last_forces: Array = NO_FORCES
    _any_brief = False

    @property
    def channels(self) -> radio.Channels:
        """`brief_channels`, with every message's plan written out."""
        if self._any_brief:
            self._any_brief = False
            write_out(np.arange(len(self)), self.brief_channels.outbox, self.brief_channels.inbox)
        return self.brief_channels

    def checked_started(self) -> "World":
        if not self.started:
            raise RuntimeError("there is no flight yet. Call reset() first.")
        return self

    @property
    def flying(self) -> Mask:
        return np.logical_not(self.flights["outcome"])  # type: ignore[no-any-return]  # FLYING is 0

    @property
    def changes(self) -> Indices:
        """For each world, a number that differs after every step and reset."""
        return np.asarray((self.flights["resets"] << 32) + self.flights["step"])

    def reset(
        self,
        chosen: Mask | None = None,
        seeds: Sequence[int | None] | None = None,
        scenarios: Scenarios | None = None,
        states: Array | None = None,
    ) -> None:
        """Start new flights. A world with no seed goes on to the next flight of its last seed, or draws a seed.

        `scenarios` and the (worlds, drones, 13 or 17) `states` hold for these flights only. A refusal changes nothing.
        """
        if states is not None and states.shape[-1] > STATE_SIZE and not isinstance(self.physics, OwnPhysics):
            raise InputError("states: another simulator starts its rotors itself. Give 13 numbers for each drone.")
        flights, worlds = self.flights, np.arange(len(self)) if chosen is None else chosen.nonzero()[0]
        as_it_comes = self.started and self._settled and not seeds and scenarios is None and states is None
        starts = {} if as_it_comes else self._arrange(worlds, seeds, scenarios, states)
        setups, nominals, ranges, atlas = self.compact
        tables = (flights, setups, atlas, nominals, ranges, self.bodies, self.drones)
        drones.place(worlds, *tables, self.standings, self.history, self.brief_channels)
        self.started = self.started or bool(flights["episode"].min() >= 0)
        if self.clutter:
            self.clutter.clear_starts(worlds, flights, self.setups, self.atlas, self.drones)
        for index, (state, progress) in starts.items():
            self.drones["state"][index], self.standings["foot"][index] = state[:, :STATE_SIZE], progress
            if state.shape[1] > STATE_SIZE:
                self.drones["thrusts"][index] = state[:, STATE_SIZE:]
            flights["flown"][index] = np.mean(progress / self.atlas.lanes["length"][index])
        self.physics.reset(self, worlds)
        if self.clutter:
            positions = self.drones["state"][worlds, :, POSITION]
            self.clutter.grow(worlds, flights["seed"][worlds], flights["episode"][worlds], positions)
        in_turn(self._stocktaking(worlds, True, NO_TERMS))

    def step(
        self,
        controls: Array,
        plans: Array | None = None,
        planned: Mask | None = None,
        wishes: Indices | None = None,
        *,
        restart: bool = False,
        first: Stage | None = None,
        then: Stage | None = None,
    ) -> Array:
        """Advance the flying worlds by one control period, and return the (worlds, drones, terms) weighted rewards.

        `controls` (worlds, drones, 4) must be finite, and are clipped. `planned` says who has a plan in `plans`, and
        `wishes` when each drone is to broadcast. With `restart`, the other worlds are reset. What is to come `first` is
        done for the flying worlds, and what comes `then` for those that have been stepped or reset.
        """
        self.last_forces = forces = self.forces(self) if self.forces else NO_FORCES  # first, as it may raise
        if plans is None or planned is None:
            plans, planned, self._any_brief = NO_PLANS, NOBODY, True
        if wishes is not None and not self._at_will:
            self._at_will = True
            self._fit_ring(max(each.rings[True] for each in self._prepared))
        flights, events, (setups, nominals, _, _) = self.flights, self.events, self.compact
        messages = (self.own, plans, planned, NO_WISHES if wishes is None else wishes, self.sent, self.brief_channels)
        flying = self.flying
        worlds, terms = flying.nonzero()[0], np.zeros(self.own.shape + self.weights.shape)

        calls = first(worlds) if first else []
        if Effect.AIR in self.effects:
            calls.append(partial(air.blow, worlds, flights, setups, events, nominals, self.drones))
        if Effect.WAKE_FORCES in self.effects:
            forces = forces.copy() if forces.size else np.zeros((*self.own.shape, 3))
            calls.append(partial(wakes.add_wake_forces, worlds, setups, nominals, self.drones, forces))
        moves = self.physics.calls(self, worlds, controls, forces) if isinstance(self.physics, OwnPhysics) else []
        if len(moves) == 1:
            calls += moves
        else:  # it is not one kernel that moves them all
            in_turn(calls)
            self.physics.move(self, worlds, controls, forces)
            calls = []
        calls.append(partial(radio.transmit, worlds, flights, setups, events, self.drones, self.standings, *messages))
        calls += self._stocktaking(worlds, False, terms) + (then(worlds) if then else [])

        resets = partial(self._restart, ~flying, then) if restart and len(worlds) < len(self) else None
        meanwhile = self._settled  # a reset to the same scenario touches only its own rows
        share(calls, len(worlds), self.team, self.threads, resets if meanwhile else None)
        if resets and not meanwhile:
            resets()
        return terms

    def _restart(self, ended: Mask, then: Stage | None) -> None:
        self.reset(ended)
        if then:
            in_turn(then(ended.nonzero()[0]))

    def metrics(self, world: int) -> Metrics:
        return flight_metrics(self.flights, world, self.team, self.period)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """All that one world's present flight has, in the order of their ids."""
        return self.clutter.obstacles(world) if self.clutter else no_obstacles()

    def truth(self, worlds: int | slice = slice(None)) -> Truth:
        return truth_of(self.flights["step"][worlds] * self.period, self.drones[worlds], self.standings[worlds])

    def _stocktaking(self, worlds: Indices, starting: bool, terms: Array) -> list[Call]:
        """The referee's calls, and then the sensors'."""
        flights, standings, team = self.flights, self.standings, self.drones
        setups, nominals, ranges, atlas = self.compact
        judged, sensed = (nominals, team, standings, self.weights, terms), (self.sensors, self.own)
        calls = [self.clutter.watching(worlds, flights, team, standings)] if self.clutter else []
        calls.append(partial(locate, worlds, starting, flights, atlas, team, standings))
        calls.append(partial(referee.judge, worlds, starting, flights, setups, atlas, *judged))
        if Effect.ESTIMATES in self.effects:
            tables = (flights, self.setups, self.atlas, standings, team, self._past)
            calls.append(partial(estimate, worlds, *tables, *sensed))
        calls.append(partial(sense, worlds, flights, setups, self.events, atlas, ranges, standings, team, *sensed))
        return calls
