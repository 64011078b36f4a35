"""Many worlds with teams of the same size, stepped together."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.records import Records
from ..core.schema import PLAN_POINTS, POSITION, STATE_SIZE, Metrics
from ..core.threads import KernelCall, run_in_blocks, run_in_order
from ..files.errors import InputError
from ..obstacles.solids import Obstacle, no_obstacles
from . import reset
from .evaluation import referee
from .evaluation.metrics import flight_metrics
from .evaluation.progress import locate
from .parameters import Effect
from .physics import air
from .physics import air as wakes
from .physics.motion import BuiltinPhysics
from .radio import channel
from .radio.messages import write_out
from .records import Truth, truth_of
from .scenarios import Scenarios
from .sensors.own_state import estimate, sense
from .state import WorldState

NO_PLANS, NO_FORCES, NO_WISHES = np.empty((0, 0, PLAN_POINTS, 3)), np.empty((0, 0, 3)), np.empty((0, 0), np.int64)
NOBODY, NO_TERMS = np.empty((0, 0), bool), np.empty((0, 0, 0))

Stage = Callable[[Indices], list[KernelCall]]  # the calls that do one part of a step for some worlds


class World(WorldState):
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
    def channels(self) -> channel.Channels:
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
    def state_versions(self) -> Indices:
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
        if states is not None and states.shape[-1] > STATE_SIZE and not isinstance(self.physics, BuiltinPhysics):
            raise InputError("states: another simulator starts its rotors itself. Give 13 numbers for each drone.")
        flights, worlds = self.flights, np.arange(len(self)) if chosen is None else chosen.nonzero()[0]
        as_it_comes = self.started and self._settled and not seeds and scenarios is None and states is None
        starts = {} if as_it_comes else self._arrange(worlds, seeds, scenarios, states)
        parameters, nominals, ranges, courses = self.compact
        tables = (flights, parameters, courses, nominals, ranges, self.bodies, self.drones)
        reset.place(worlds, *tables, self.drone_metrics, self.control_history, self.brief_channels)
        self.started = self.started or bool(flights["episode"].min() >= 0)
        if self.obstacle_tables:
            self.obstacle_tables.clear_starts(worlds, flights, self.parameters, self.courses, self.drones)
        for index, (state, progress) in starts.items():
            self.drones["state"][index], self.drone_metrics["foot"][index] = state[:, :STATE_SIZE], progress
            if state.shape[1] > STATE_SIZE:
                self.drones["thrusts"][index] = state[:, STATE_SIZE:]
            flights["flown"][index] = np.mean(progress / self.courses.lanes["length"][index])
        self.physics.reset(self, worlds)
        if self.obstacle_tables:
            positions = self.drones["state"][worlds, :, POSITION]
            self.obstacle_tables.grow(worlds, flights["seed"][worlds], flights["episode"][worlds], positions)
        run_in_order(self._stocktaking(worlds, True, NO_TERMS))

    def step(
        self,
        controls: Array,
        plans: Array | None = None,
        planned: Mask | None = None,
        broadcast_requests: Indices | None = None,
        *,
        restart: bool = False,
        first: Stage | None = None,
        then: Stage | None = None,
    ) -> Array:
        """Advance the flying worlds by one control period, and return the (worlds, drones, terms) weighted rewards.

        `controls` (worlds, drones, 4) must be finite, and are clipped. `planned` says who has a plan in `plans`, and
        `broadcast_requests` when each drone is to broadcast. With `restart`, the other worlds are reset. What is to come `first` is
        done for the flying worlds, and what comes `then` for those that have been stepped or reset.
        """
        self.last_forces = forces = self.forces(self) if self.forces else NO_FORCES  # first, as it may raise
        if plans is None or planned is None:
            plans, planned, self._any_brief = NO_PLANS, NOBODY, True
        if broadcast_requests is not None and not self._at_will:
            self._at_will = True
            self._fit_ring(max(each.rings[True] for each in self._prepared))
        flights, events, (parameters, nominals, _, _) = self.flights, self.events, self.compact
        messages = (
            self.own,
            plans,
            planned,
            NO_WISHES if broadcast_requests is None else broadcast_requests,
            self.sent,
            self.brief_channels,
        )
        flying = self.flying
        worlds, terms = flying.nonzero()[0], np.zeros(self.own.shape + self.weights.shape)

        calls = first(worlds) if first else []
        if Effect.AIR in self.effects:
            calls.append(partial(air.blow, worlds, flights, parameters, events, nominals, self.drones))
        if Effect.WAKE_FORCES in self.effects:
            forces = forces.copy() if forces.size else np.zeros((*self.own.shape, 3))
            calls.append(partial(wakes.add_wake_forces, worlds, parameters, nominals, self.drones, forces))
        moves = self.physics.calls(self, worlds, controls, forces) if isinstance(self.physics, BuiltinPhysics) else []
        if len(moves) == 1:
            calls += moves
        else:  # it is not one kernel that moves them all
            run_in_order(calls)
            self.physics.move(self, worlds, controls, forces)
            calls = []
        calls.append(
            partial(channel.transmit, worlds, flights, parameters, events, self.drones, self.drone_metrics, *messages)
        )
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
            run_in_order(then(ended.nonzero()[0]))

    def metrics(self, world: int) -> Metrics:
        return flight_metrics(self.flights, world, self.team, self.period)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """All that one world's present flight has, in the order of their ids."""
        return self.obstacle_tables.obstacles(world) if self.obstacle_tables else no_obstacles()

    def truth(self, worlds: int | slice = slice(None)) -> Truth:
        return truth_of(self.flights["step"][worlds] * self.period, self.drones[worlds], self.drone_metrics[worlds])

    def _stocktaking(self, worlds: Indices, starting: bool, terms: Array) -> list[KernelCall]:
        """The referee's calls, and then the sensors'."""
        flights, drone_metrics, team = self.flights, self.drone_metrics, self.drones
        parameters, nominals, ranges, courses = self.compact
        judged, sensed = (nominals, team, drone_metrics, self.weights, terms), (self.sensors, self.own)
        calls = [self.obstacle_tables.watching(worlds, flights, team, drone_metrics)] if self.obstacle_tables else []
        calls.append(partial(locate, worlds, starting, flights, courses, team, drone_metrics))
        calls.append(partial(referee.judge, worlds, starting, flights, parameters, courses, *judged))
        if Effect.ESTIMATES in self.effects:
            tables = (flights, self.parameters, self.courses, drone_metrics, team, self._past)
            calls.append(partial(estimate, worlds, *tables, *sensed))
        calls.append(
            partial(sense, worlds, flights, parameters, self.events, courses, ranges, drone_metrics, team, *sensed)
        )
        return calls


# Dividing a batch's worlds between threads.

LEAST_SHARE = 192  # drones: with fewer, a thread costs more than it saves
BLOCK = 96  # drones that a thread takes at a time
REGISTER = 8  # worlds, in the widest kernel


def threads_for(drones: int, threads: int) -> int:
    """How many of the threads are worth using."""
    return max(1, min(threads, drones // LEAST_SHARE))


def share(
    calls: Sequence[KernelCall], worlds: int, team: int, threads: int, chore: Callable[[], None] | None = None
) -> None:
    """Make the calls, which are for the same number of `worlds`. The `chore` is for others, and is done meanwhile."""
    if (threads := threads_for(worlds * team, threads)) > 1:
        run_in_blocks(calls, worlds, REGISTER * max(1, BLOCK // (team * REGISTER)), threads, chore)
        return
    run_in_order(calls)
    if chore:
        chore()


# One moment of one world, as a recording or a frame needs it.


def sample(world: World, index: int = 0) -> dict[str, Array]:
    """One row of each of a recording's arrays."""
    drones, drone_metrics, inbox = world.drones[index], world.drone_metrics[index], world.channels.inbox[index]
    plan = world.channels.outbox[index, world.flights["ring"][index]]["plan"]
    ages = np.where(inbox["heard"], world.channels.ages[index], np.nan)
    return {
        **{name: drones[name].copy() for name in ("state", "thrusts", "thrust_limit")},
        **{name: drone_metrics[name].copy() for name in ("progress", "path_error", "formation_error")},
        "message_age": np.fmax.reduce(ages, axis=1, initial=np.nan),
        "plan": np.where(drones["broadcasts"][:, None, None] > 0, plan, np.nan),
    }
