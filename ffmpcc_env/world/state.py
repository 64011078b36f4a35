"""The tables of many worlds, and which scenario each of them holds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compiler import Array, Indices
from ..core.records import as_words, contiguous_zeros
from ..core.schema import CONTROL_RATE, MESSAGE, OWN_OBSERVATION
from ..course.tables import CourseStore, CourseTables
from ..scenario.briefing import CurrentBriefings
from ..scenario.conditions import ConditionsLike
from ..scenario.loading import ScenarioLike, load_scenario
from ..scenario.scenario import Scenario
from ..vehicle.dynamics import DRONE
from ..vehicle.onboard import CONTROL_RANGE, Control, control_history_length
from ..vehicle.parameters import VEHICLE
from .evaluation import reward
from .obstacles import ObstacleTables, check_room
from .parameters import EVENT, WORLD_PARAMETERS, Compact, Effect, period_of
from .physics.motion import BuiltinPhysics, Physics
from .radio import channel
from .records import DRONE_METRICS, FLIGHT
from .reset import checked_start
from .scenarios import Prepared, Scenarios, Source, as_list, check_spaces, next_flights, prepare
from .sensors.own_state import MOMENT_SIZE, SENSOR, past_length


class WorldState:
    """All of a `World` but its flying.

    Attributes:
        brief_channels: the radio's tables, in which a message may lack its plan.
        briefings: each world's. The list is the same for good, so whoever holds it sees a change of scenario.
        clutter: the obstacles, if any of the first scenarios has some. Otherwise no later one may.
        effects: those that any of its flights has had.
        physics: moves the drones. By default it is our own.
        started: whether every world has been reset.
    """

    _at_will = False
    _compact: Compact | None = None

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
        self.physics = BuiltinPhysics() if physics is None else physics
        self.control, self.mode, self.period = control, Control.named(control), period_of(control_rate)
        self._conditions, self._most_steps, self._size = conditions, most_steps, (0, 0)
        scenarios = scenarios if callable(scenarios) else as_list(scenarios)
        count = worlds or len(as_list(scenarios)) or 1
        self._count, self._takes_obstacles = count, True
        self._source = source = Source(scenarios, count, self._prepare)
        # Until the first reset, a function's first answer stands in. It settles the size of the team.
        pool = source.pool or [source.scenario_for(0, 0, 0, self._prepare)]
        self._prepared = first = [pool[world % len(pool)] for world in range(count)]
        self._settled = not source.draws  # whether every world's next scenario is the one that it has
        self.team, self.slots = self._size
        shape, self._takes_obstacles = (count, self.team), any(each.layout for each in pool)
        self.obstacle_tables = (
            ObstacleTables([each.layout for each in first], self.team) if self._takes_obstacles else None
        )
        weights = reward.named_weights(reward_weights, obstacles=self._takes_obstacles)
        self.reward_terms, self.weights = tuple(weights), np.array(list(weights.values()))

        self.briefings = CurrentBriefings.of(each.briefing for each in first)
        self._courses = self._make_courses()
        busiest = [((count,), FLIGHT), *((shape, kind) for kind in (DRONE, VEHICLE, DRONE_METRICS, OWN_OBSERVATION))]
        tables = contiguous_zeros(*busiest, ((*shape, self.slots), MESSAGE))
        self.flights, self.drones, self.bodies, self.drone_metrics, self.own, inbox = tables
        self.parameters, self.events = np.zeros(count, WORLD_PARAMETERS), np.zeros((count, 0), EVENT)
        self.nominals, self.ranges = np.zeros(shape, VEHICLE), np.zeros(shape, CONTROL_RANGE)
        self.flights["episode"] = -1
        self.sent = np.zeros(shape, np.int64)  # bytes, by each drone. Whoever reads it may put zeros in its place.
        self.control_history = np.zeros(
            (*shape, control_history_length(self.period), 4)
        )  # a ring of each drone's last controls
        self.sensors, self._past = np.zeros((count, 0), SENSOR), np.zeros((*shape, 0, MOMENT_SIZE))
        self.brief_channels = channel.make_channels(count, 1, self.team, self.slots)._replace(inbox=inbox)
        for world, each in enumerate(first):
            self._enter(world, each)

    def __len__(self) -> int:
        return self._count

    @property
    def scenarios(self) -> list[Scenario]:
        return [each.scenario for each in self._prepared]

    @property
    def courses(self) -> CourseTables:
        return self._courses.courses

    @property
    def compact(self) -> Compact:
        """Rows that the worlds share stay in the cache."""
        if self._compact is None:
            rows, courses = (
                slice(1 if all(each is self._prepared[0] for each in self._prepared) else None),
                self.courses,
            )
            courses = courses._replace(
                centres=courses.centres[rows], lanes=courses.lanes[rows], keyframes=courses.keyframes[rows]
            )
            self._compact = Compact(self.parameters[rows], self.nominals[rows], self.ranges[rows], courses)
        return self._compact

    def known_ranges(self) -> Any:
        """(scenarios, drones) control ranges: of the present flights, and of those that are known to come."""
        return np.concatenate([self.ranges, *(each.ranges[None] for each in self._source.pool[len(self) :])])

    def take_scenarios_from(self, scenarios: Scenarios) -> None:
        """For each world from its next reset on."""
        self._source, self._settled = Source(scenarios, len(self), self._prepare), False
        self._courses, self._compact = self._make_courses(), None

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
                self.briefings.put(index, prepared.briefing)
                self._enter(index, prepared)
                if self.obstacle_tables:
                    self.obstacle_tables.put(index, prepared.layout)
        self.flights["seed"][worlds], self.flights["episode"][worlds] = seed, episode - 1  # `place` counts it
        return starts

    def _prepare(self, scenario: ScenarioLike) -> Prepared:
        adapted = self.physics.adapt(load_scenario(scenario, self._conditions))
        prepared = prepare(adapted, self.control, self.period, self._most_steps)
        self._size = self._size if self._size[0] else prepared.size
        check_spaces(prepared, self._size, takes_obstacles=self._takes_obstacles)
        if prepared.layout:
            check_room(prepared.layout, len(self), adapted.name)
        return prepared

    def _make_courses(self) -> CourseStore:
        pool = self._source.pool if self._source.draws else []
        return CourseStore(*([each.briefing.course for each in some] for some in (self._prepared, pool)))

    def _enter(self, world: int, prepared: Prepared) -> None:
        """Write a scenario into one world's row of each table."""
        self._prepared[world], self._compact = prepared, None
        as_words(self.parameters)[world], as_words(self.nominals)[world] = (
            as_words(prepared.setup),
            as_words(prepared.nominals),
        )
        as_words(self.ranges)[world] = as_words(prepared.ranges)
        if (missing := len(prepared.events) - self.events.shape[1]) > 0:
            self.events = np.concatenate([self.events, np.zeros((len(self), missing), EVENT)], axis=1)
        if self.events.size:
            as_words(self.events)[world] = 0  # events of no kind
            self.events[world, : len(prepared.events)] = prepared.events
        self._fit_ring(prepared.rings[self._at_will])
        self.effects |= prepared.effects
        if (self.obstacle_tables or Effect.ESTIMATES in self.effects) and not self.sensors.size:
            self.sensors = np.zeros(self.own.shape, SENSOR)
        if prepared.scenario.conditions.sensing_delay and not self._past.size:
            self._past = np.zeros((len(self), self.team, past_length(self.period), MOMENT_SIZE))

    def _fit_ring(self, length: int) -> None:
        if length > self.brief_channels.outbox.shape[1]:
            self.brief_channels = channel.with_longer_ring(self.brief_channels, self.flights, length)
