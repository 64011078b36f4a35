"""The arrays that hold the state of a batch of worlds, and the assignment of a scenario to each world."""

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
from .obstacles import ObstacleTables, check_forest_size
from .parameters import EVENT, WORLD_PARAMETERS, Effect, SharedTables, period_of
from .physics.motion import BuiltinPhysics, Physics
from .radio import channel
from .radio.learned import NO_MESSAGES, LearnedMessages, MessageFormat
from .records import DRONE_METRICS, FLIGHT
from .reset import checked_start
from .scenarios import PreparedScenario, Scenarios, ScenarioSource, as_list, check_spaces, next_flights, prepare
from .sensors.estimates import Estimates
from .sensors.own_state import HISTORY_ROW_SIZE, SENSOR, state_history_length


class WorldState:
    """State arrays and scenario assignment for a batch of worlds. `World` adds `reset` and `step`.

    The arguments are those of `vector_env`. `worlds` is `num_envs`, and `max_steps` limits a flight's control steps.

    Attributes:
        team: the number of drones in each world.
        slots: the number of slots in each drone's inbox, which is how many neighbours it can track.
        control: the name of the control mode. `mode` is the same as a `Control`.
        period: the control period (s).
        flights: (worlds,) the `Flight` records.
        parameters: (worlds,) the `WorldParameters`.
        events: (worlds, events) the `EventRecord`s.
        drones: (worlds, drones) the true state of each drone, as `Drone` records.
        drone_metrics: (worlds, drones) the `DroneMetrics`.
        own: (worlds, drones) each drone's `OwnObservation`.
        nominals: (worlds, drones) the nominal vehicles, which the policies and the onboard loops know.
        bodies: (worlds, drones) the true vehicles, which differ from the nominal ones by the flight's mismatch.
        ranges: (worlds, drones) the `ControlRange`s.
        control_history: (worlds, drones, rows, 4) a ring buffer of each drone's last controls, for the actuation delay.
        sensors: (worlds, drones) the `Sensor` records, or an empty array while nothing needs them.
        lazy_channels: the radio's state, in which a message's plan may be omitted. `World.channels` has all plans.
        message_format: what a broadcast holds.
        learned_messages: the policies' own messages, or None without a `message_size`.
        sent: (worlds, drones) the bytes that each drone has sent. A reader may replace the array with zeros.
        briefings: each world's briefing. It is always the same list object, so its holder sees a change of scenario.
        obstacle_tables: the obstacles, or None if none of the initial scenarios has any. Then no later scenario may
            have any.
        effects: the optional effects that any flight so far has needed.
        reward_terms: the names of the reported reward terms. `weights` holds their weights.
        physics: what moves the drones; a `BuiltinPhysics` by default.
        estimates: what the drones observe in place of their true states, if another simulator estimates them.
        started: whether every world has been reset at least once.
    """

    estimates: Estimates | None = None
    _on_request = False  # whether any step has had broadcast requests, which need a longer outbox
    _compact: SharedTables | None = None

    def __init__(
        self,
        scenarios: Scenarios,
        control: str,
        reward_weights: reward.RewardWeightsLike | None = None,
        *,
        worlds: int | None = None,
        conditions: ConditionsLike | None = None,
        control_rate: float = CONTROL_RATE,
        max_steps: float = math.inf,
        physics: Physics | None = None,
        threads: int = 1,
        message_format: MessageFormat = NO_MESSAGES,
    ) -> None:
        self.threads, self.started, self.effects = threads, False, set[Effect]()
        self.physics = BuiltinPhysics() if physics is None else physics
        self.control, self.mode, self.period = control, Control.named(control), period_of(control_rate)
        self._conditions, self._max_steps, self._size = conditions, max_steps, (0, 0)
        scenarios = scenarios if callable(scenarios) else as_list(scenarios)
        count = worlds or len(as_list(scenarios)) or 1
        self._count, self._takes_obstacles = count, True
        self._source = source = ScenarioSource(scenarios, count, self._prepare)
        # If a function draws the scenarios, its first draw fixes the team's size and is used until the first reset.
        pool = source.pool or [source.scenario_for(0, 0, 0, self._prepare)]
        self._prepared = first = [pool[world % len(pool)] for world in range(count)]
        self._scenarios_fixed = not source.draws  # whether every world keeps its scenario at its next reset
        self.team, self.slots = self._size
        shape, self._takes_obstacles = (count, self.team), any(each.layout for each in pool)
        self.obstacle_tables = (
            ObstacleTables([each.layout for each in first], self.team) if self._takes_obstacles else None
        )
        weights = reward.named_weights(reward_weights, obstacles=self._takes_obstacles)
        self.reward_terms, self.weights = tuple(weights), np.array(list(weights.values()))

        self.briefings = CurrentBriefings.of(each.briefing for each in first)
        self._courses = self._make_courses()
        most_used = [((count,), FLIGHT), *((shape, kind) for kind in (DRONE, VEHICLE, DRONE_METRICS, OWN_OBSERVATION))]
        tables = contiguous_zeros(*most_used, ((*shape, self.slots), MESSAGE))
        self.flights, self.drones, self.bodies, self.drone_metrics, self.own, inbox = tables
        self.parameters, self.events = np.zeros(count, WORLD_PARAMETERS), np.zeros((count, 0), EVENT)
        self.nominals, self.ranges = np.zeros(shape, VEHICLE), np.zeros(shape, CONTROL_RANGE)
        self.flights["episode"] = -1
        self.sent = np.zeros(shape, np.int64)
        self.control_history = np.zeros((*shape, control_history_length(self.period), 4))
        self.sensors, self._state_history = np.zeros((count, 0), SENSOR), np.zeros((*shape, 0, HISTORY_ROW_SIZE))
        self.lazy_channels = channel.make_channels(count, 1, self.team, self.slots)._replace(inbox=inbox)
        self.message_format = message_format
        self.learned_messages = LearnedMessages(message_format, inbox) if message_format.message_size else None
        for world, each in enumerate(first):
            self._write_scenario(world, each)

    def __len__(self) -> int:
        return self._count

    @property
    def scenarios(self) -> list[Scenario]:
        """The scenario of each world's present flight."""
        return [each.scenario for each in self._prepared]

    @property
    def courses(self) -> CourseTables:
        """The courses of all worlds, as the tables that kernels read."""
        return self._courses.courses

    @property
    def compact(self) -> SharedTables:
        """The scenarios' tables for `vectorize`d kernels, with a single row if all worlds have the same scenario."""
        if self._compact is None:
            all_alike = all(each is self._prepared[0] for each in self._prepared)
            rows, courses = slice(1 if all_alike else None), self.courses
            courses = courses._replace(
                centres=courses.centres[rows], lanes=courses.lanes[rows], keyframes=courses.keyframes[rows]
            )
            self._compact = SharedTables(self.parameters[rows], self.nominals[rows], self.ranges[rows], courses)
        return self._compact

    def known_ranges(self) -> Any:
        """Return the (scenarios, drones) control ranges of the present flights and of the other listed scenarios."""
        return np.concatenate([self.ranges, *(each.ranges[None] for each in self._source.pool[len(self) :])])

    def take_scenarios_from(self, scenarios: Scenarios) -> None:
        """Replace the source of scenarios. Each world takes from the new source from its next reset on."""
        self._source, self._scenarios_fixed = ScenarioSource(scenarios, len(self), self._prepare), False
        self._courses, self._compact = self._make_courses(), None

    def _assign_next_flights(
        self, worlds: Indices, seeds: Sequence[int | None] | None, scenarios: Scenarios | None, states: Array | None
    ) -> dict[int, tuple[Array, Array]]:
        """Give the listed worlds the seeds and the scenarios of their next flights.

        If the user gave initial `states`, return each world's checked states and progress. Everything is checked before
        anything is changed.
        """
        seed, episode = next_flights(self.flights, worlds, seeds or ())
        next_scenarios, starts = {}, {}
        if scenarios is not None or states is not None or not self._scenarios_fixed:
            source = self._source if scenarios is None else ScenarioSource(scenarios, len(self), self._prepare)
            for index, *flight in np.column_stack([worlds, seed, episode]).tolist():
                next_scenarios[index] = source.scenario_for(index, flight[0], flight[1], self._prepare)
                if states is not None:
                    starts[index] = checked_start(
                        next_scenarios[index].scenario, next_scenarios[index].layout, states[index]
                    )
            self._scenarios_fixed &= scenarios is None

        for index, prepared in next_scenarios.items():
            if prepared is not self._prepared[index]:
                self._courses.put(index, prepared.briefing.course)
                self.briefings.put(index, prepared.briefing)
                self._write_scenario(index, prepared)
                if self.obstacle_tables:
                    self.obstacle_tables.put(index, prepared.layout)
        self.flights["seed"][worlds], self.flights["episode"][worlds] = seed, episode - 1  # `reset_world` adds 1
        return starts

    def _prepare(self, scenario: ScenarioLike) -> PreparedScenario:
        """Load and prepare a scenario, and check that it fits this batch."""
        adapted = self.physics.adapt(load_scenario(scenario, self._conditions))
        prepared = prepare(adapted, self.control, self.period, self._max_steps)
        self._size = self._size if self._size[0] else prepared.size
        check_spaces(prepared, self._size, takes_obstacles=self._takes_obstacles)
        if prepared.layout:
            check_forest_size(prepared.layout, len(self), adapted.name)
        return prepared

    def _make_courses(self) -> CourseStore:
        """Return a store of the worlds' courses, which also keeps every course that a later flight may draw."""
        pool = self._source.pool if self._source.draws else []
        return CourseStore(*([each.briefing.course for each in some] for some in (self._prepared, pool)))

    def _write_scenario(self, world: int, prepared: PreparedScenario) -> None:
        """Write a scenario into one world's row of each table, and enlarge the tables that it needs."""
        self._prepared[world], self._compact = prepared, None
        as_words(self.parameters)[world] = as_words(prepared.parameters)
        as_words(self.nominals)[world] = as_words(prepared.nominals)
        as_words(self.ranges)[world] = as_words(prepared.ranges)
        if (missing := len(prepared.events) - self.events.shape[1]) > 0:
            self.events = np.concatenate([self.events, np.zeros((len(self), missing), EVENT)], axis=1)
        if self.events.size:
            as_words(self.events)[world] = 0  # EventKind.NONE
            self.events[world, : len(prepared.events)] = prepared.events
        self._grow_outbox(prepared.outbox_lengths[self._on_request])
        if self.learned_messages:
            self.learned_messages.keep_steps(prepared.outbox_lengths[True], self.flights["step"])
        self.effects |= prepared.effects
        if (self.obstacle_tables or Effect.DELAY_OR_DRIFT in self.effects) and not self.sensors.size:
            self.sensors = np.zeros(self.own.shape, SENSOR)
        if prepared.scenario.conditions.sensing_delay and not self._state_history.size:
            self._state_history = np.zeros((len(self), self.team, state_history_length(self.period), HISTORY_ROW_SIZE))

    def _grow_outbox(self, length: int) -> None:
        """Make sure that the radio's outbox has at least `length` rows."""
        if length > self.lazy_channels.outbox.shape[1]:
            self.lazy_channels = channel.with_longer_ring(self.lazy_channels, self.flights, length)
