"""Many worlds with teams of the same size, stepped together."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..course.atlas import Atlas, Courses
from ..numerics.compiling import Array, Indices, Mask
from ..numerics.layout import CONTROL_RATE, OWN, PLAN_POINTS, POSITION, Metrics
from ..numerics.records import Records, raw
from ..numerics.threads import in_parallel
from ..obstacles.solids import Obstacle, no_obstacles
from ..scenario.conditions import ConditionsLike
from ..scenario.loading import ScenarioLike, load_scenario
from ..scenario.scenario import Scenario
from ..vehicle.motion import DRONE, history_length
from ..vehicle.onboard import RANGE, Control
from ..vehicle.parameters import VEHICLE
from . import air, drones, radio, referee, reward
from .clutter import Clutter, check_room
from .composing import write_out
from .locating import locate
from .metrics import flight_metrics
from .own_physics import OwnPhysics, Physics
from .past import MOMENT_SIZE, past_length
from .prepared import Prepared, check_spaces, period_of, prepare
from .sensors import SENSOR, estimate, sense
from .source import Scenarios, Source, as_list, next_flights
from .start import checked_start
from .tables import EVENT, FLIGHT, SETUP, STANDING, Effect
from .truth import Truth, truth_of

NO_PLANS, NO_FORCES, NO_WISHES = np.empty((0, 0, PLAN_POINTS, 3)), np.empty((0, 0, 3)), np.empty((0, 0), np.int64)
NOBODY, NO_TERMS = np.empty((0, 0), bool), np.empty((0, 0, 0))
LEAST_SHARE = 192  # drones: with fewer, waking a thread takes longer than their step


class World:
    """The state of every world as plain arrays, so that a copy or a pickle continues exactly.

    A world whose flight has ended stands still until it is reset.

    Attributes:
        brief_channels: the radio's tables, in which a message may lack its plan.
        briefings: each world's. The list is the same for good, so whoever holds it sees a change of scenario.
        clutter: the obstacles, if any of the first scenarios has some. Otherwise no later one may.
        effects: those that any of its flights has had.
        forces: if it is set, it gives the (worlds, drones, 3) forces for each step, from this object.
        physics: moves the drones. By default it is our own.
        started: whether every world has been reset.
    """

    forces: Callable[["World"], Array] | None = None
    _any_brief = _at_will = False

    def __init__(
        self,
        scenarios: Scenarios,
        control: str,
        reward_weights: reward.RewardWeightsLike | None = None,
        *,
        worlds: int | None = None,
        conditions: ConditionsLike | None = None,
        control_rate: float = CONTROL_RATE,
        most_steps: float = math.inf,
        physics: Physics | None = None,
        threads: int = 1,
    ) -> None:
        self.threads, self.started, self.effects = threads, False, set[Effect]()
        self.physics = OwnPhysics() if physics is None else physics
        self.control, self.mode, self.period = control, Control.named(control), period_of(control_rate)
        self._conditions, self._most_steps, self._size = conditions, most_steps, (0, 0)
        scenarios = scenarios if callable(scenarios) else as_list(scenarios)
        count = worlds or len(as_list(scenarios)) or 1
        self.flights, self._takes_obstacles = np.zeros(count, FLIGHT), True
        self._source = source = Source(scenarios, count, self._prepare)
        # Until the first reset, a function's first answer stands in. It settles the size of the team.
        pool = source.pool or [source.scenario_for(0, 0, 0, self._prepare)]
        self._prepared = first = [pool[world % len(pool)] for world in range(count)]
        self._settled = not source.draws  # whether every world's next scenario is the one that it has
        self.team, self.slots = self._size
        shape, self._takes_obstacles = (count, self.team), any(each.layout for each in pool)
        self.clutter = Clutter([each.layout for each in first], self.team) if self._takes_obstacles else None
        weights = reward.named_weights(reward_weights, obstacles=self._takes_obstacles)
        self.reward_terms, self.weights = tuple(weights), np.array(list(weights.values()))

        self.briefings = [each.briefing for each in first]
        self._courses = self._make_courses()
        self.setups, self.events = np.zeros(count, SETUP), np.zeros((count, 0), EVENT)
        self.nominals, self.ranges = np.zeros(shape, VEHICLE), np.zeros(shape, RANGE)
        self.flights["episode"] = -1
        self.sent = np.zeros(shape, np.int64)  # bytes, by each drone. Whoever reads it may put zeros in its place.
        self.drones, self.bodies = np.zeros(shape, DRONE), np.zeros(shape, VEHICLE)
        self.history = np.zeros((*shape, history_length(self.period), 4))  # a ring of each drone's last controls
        self.standings, self.own = np.zeros(shape, STANDING), np.zeros(shape, OWN)
        self.sensors, self._past = np.zeros((count, 0), SENSOR), np.zeros((*shape, 0, MOMENT_SIZE))
        self.brief_channels = radio.make_channels(count, 1, self.team, self.slots)
        for world, each in enumerate(first):
            self._enter(world, each)

    def __len__(self) -> int:
        return len(self.flights)

    @property
    def scenarios(self) -> list[Scenario]:
        return [each.scenario for each in self._prepared]

    @property
    def channels(self) -> radio.Channels:
        """`brief_channels`, with every message's plan written out."""
        if self._any_brief:
            self._any_brief = False
            write_out(np.arange(len(self)), self.brief_channels.outbox, self.brief_channels.inbox)
        return self.brief_channels

    @property
    def atlas(self) -> Atlas:
        return self._courses.atlas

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

    def known_ranges(self) -> Any:
        """(scenarios, drones) control ranges: of the present flights, and of those that are known to come."""
        return np.concatenate([self.ranges, *(each.ranges[None] for each in self._source.pool[len(self) :])])

    def take_scenarios_from(self, scenarios: Scenarios) -> None:
        """For each world from its next reset on."""
        self._source, self._settled = Source(scenarios, len(self), self._prepare), False
        self._courses = self._make_courses()

    def reset(
        self,
        chosen: Mask | None = None,
        seeds: Sequence[int | None] | None = None,
        scenarios: Scenarios | None = None,
        states: Array | None = None,
    ) -> None:
        """Start new flights. A world with no seed goes on to the next flight of its last seed, or draws a seed.

        `scenarios` and the (worlds, drones, 13) `states` hold for these flights only. A refusal changes nothing.
        """
        flights, worlds = self.flights, np.arange(len(self)) if chosen is None else chosen.nonzero()[0]
        as_it_comes = self.started and self._settled and not seeds and scenarios is None and states is None
        starts = {} if as_it_comes else self._arrange(worlds, seeds, scenarios, states)
        tables = (flights, self.setups, self.atlas, self.nominals, self.ranges, self.bodies, self.drones)
        drones.place(worlds, *tables, self.standings, self.history, self.brief_channels)
        self.started = self.started or bool(flights["episode"].min() >= 0)
        if self.clutter:
            self.clutter.clear_starts(worlds, flights, self.setups, self.atlas, self.drones)
        for index, (state, progress) in starts.items():
            self.drones["state"][index], self.standings["foot"][index] = state, progress
            flights["flown"][index] = np.mean(progress / self.atlas.lanes["length"][index])
        self.physics.reset(self, worlds)
        if self.clutter:
            positions = self.drones["state"][worlds, :, POSITION]
            self.clutter.grow(worlds, flights["seed"][worlds], flights["episode"][worlds], positions)
        self._take_stock(worlds, True, NO_TERMS)

    def step(
        self, controls: Array, plans: Array | None = None, planned: Mask | None = None, wishes: Indices | None = None
    ) -> Array:
        """Advance the flying worlds by one control period, and return the (worlds, drones, terms) weighted rewards.

        `controls` (worlds, drones, 4) must be finite, and are clipped. `planned` says who has a plan in `plans`, and
        `wishes` when each drone is to broadcast.
        """
        forces = self.forces(self) if self.forces else NO_FORCES  # first, as it may raise
        if plans is None or planned is None:
            plans, planned, self._any_brief = NO_PLANS, NOBODY, True
        if wishes is not None and not self._at_will:
            self._at_will = True
            self._fit_ring(max(each.rings[True] for each in self._prepared))
        flights, setups, events = self.flights, self.setups, self.events
        terms = np.zeros(self.own.shape + self.weights.shape)
        messages = (self.own, plans, planned, NO_WISHES if wishes is None else wishes, self.sent, self.brief_channels)

        def advance(worlds: Indices) -> None:
            if Effect.AIR in self.effects:
                air.blow(worlds, flights, setups, events, self.nominals, self.drones)
            self.physics.move(self, worlds, controls, forces)
            radio.transmit(worlds, flights, setups, events, self.drones, self.standings, *messages)
            self._take_stock(worlds, False, terms)

        self.share(advance, self.flying.nonzero()[0], self.team)
        return terms

    def threads_for(self, drones: int) -> int:
        return self.threads if self.threads == 1 else max(1, min(self.threads, drones // LEAST_SHARE))

    def share(self, work: Callable[[Indices], None], items: Indices, drones: int) -> None:
        """Divide some worlds or rows, of so many `drones` each, between the threads."""
        if (threads := self.threads_for(len(items) * drones)) == 1:
            return work(items)
        lead = LEAST_SHARE // drones // 2  # this thread gets more, as the others must first wake up
        in_parallel(
            lambda part: work(items[part.start and part.start + lead : part.stop + lead]), len(items) - lead, threads, 8
        )

    def metrics(self, world: int) -> Metrics:
        return flight_metrics(self.flights, world, self.team, self.period)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """All that one world's present flight has, in the order of their ids."""
        return self.clutter.obstacles(world) if self.clutter else no_obstacles()

    def truth(self, worlds: int | slice = slice(None)) -> Truth:
        return truth_of(self.flights["step"][worlds] * self.period, self.drones[worlds], self.standings[worlds])

    def _arrange(
        self, worlds: Indices, seeds: Sequence[int | None] | None, scenarios: Scenarios | None, states: Array | None
    ) -> dict[int, tuple[Array, Array]]:
        """Give the worlds their next seeds and scenarios. Returns the states and progress of the user's own starts."""
        seed, episode = next_flights(self.flights, worlds, seeds or ())
        coming, starts = {}, {}
        if scenarios is not None or states is not None or not self._settled:
            source = self._source if scenarios is None else Source(scenarios, len(self), self._prepare)
            for index, *flight in np.column_stack([worlds, seed, episode]).tolist():
                coming[index] = source.scenario_for(index, flight[0], flight[1], self._prepare)
                if states is not None:
                    starts[index] = checked_start(coming[index].scenario, coming[index].layout, states[index])
            self._settled &= scenarios is None

        for index, prepared in coming.items():
            if prepared is not self._prepared[index]:
                self._courses.put(index, prepared.briefing.course)
                self._enter(index, prepared)
                if self.clutter:
                    self.clutter.put(index, prepared.layout)
        self.flights["seed"][worlds], self.flights["episode"][worlds] = seed, episode - 1  # `place` counts it
        return starts

    def _take_stock(self, worlds: Indices, starting: bool, terms: Array) -> None:
        flights, setups, atlas, standings, team = self.flights, self.setups, self.atlas, self.standings, self.drones
        if self.clutter:
            self.clutter.watch(worlds, flights, team, standings)
        locate(worlds, starting, flights, atlas, team, standings)
        referee.judge(worlds, starting, flights, setups, atlas, self.nominals, team, standings, self.weights, terms)
        if Effect.ESTIMATES in self.effects:
            estimate(worlds, flights, setups, atlas, standings, team, self._past, self.sensors, self.own)
        sense(worlds, flights, setups, self.events, atlas, self.ranges, standings, team, self.sensors, self.own)

    def _prepare(self, scenario: ScenarioLike) -> Prepared:
        adapted = self.physics.adapt(load_scenario(scenario, self._conditions))
        prepared = prepare(adapted, self.control, self.period, self._most_steps)
        self._size = self._size if self._size[0] else prepared.size
        check_spaces(prepared, self._size, takes_obstacles=self._takes_obstacles)
        if prepared.layout:
            check_room(prepared.layout, len(self), adapted.name)
        return prepared

    def _make_courses(self) -> Courses:
        pool = self._source.pool if self._source.draws else []
        return Courses(*([each.briefing.course for each in some] for some in (self._prepared, pool)))

    def _enter(self, world: int, prepared: Prepared) -> None:
        """Write a scenario into one world's row of each table."""
        self._prepared[world], self.briefings[world] = prepared, prepared.briefing
        raw(self.setups)[world], raw(self.nominals)[world] = raw(prepared.setup), raw(prepared.nominals)
        raw(self.ranges)[world] = raw(prepared.ranges)
        if (missing := len(prepared.events) - self.events.shape[1]) > 0:
            self.events = np.concatenate([self.events, np.zeros((len(self), missing), EVENT)], axis=1)
        if self.events.size:
            raw(self.events)[world] = 0  # events of no kind
            self.events[world, : len(prepared.events)] = prepared.events
        self._fit_ring(prepared.rings[self._at_will])
        self.effects |= prepared.effects
        if (self.clutter or Effect.ESTIMATES in self.effects) and not self.sensors.size:
            self.sensors = np.zeros(self.own.shape, SENSOR)
        if prepared.scenario.conditions.sensing_delay and not self._past.size:
            self._past = np.zeros((len(self), self.team, past_length(self.period), MOMENT_SIZE))

    def _fit_ring(self, length: int) -> None:
        if length > self.brief_channels.outbox.shape[1]:
            self.brief_channels = radio.with_longer_ring(self.brief_channels, self.flights, length)
