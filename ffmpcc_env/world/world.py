"""A batch of worlds whose teams have the same size, and the control step that advances them all.

One step runs these kernels in order. Those in brackets run only if a world needs them.

    physics      [update_wind], [add_wake_forces], move
    radio        transmit, [deliver_messages]
    evaluation   [update_clearances], locate, evaluate
    sensors      [delay_and_drift], sense

Each kernel takes the list of the worlds to work on as its first argument, and no world reads another's state. So a step
is first built as a list of kernel calls, and several threads can then run that list on different worlds.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.records import Records
from ..core.schema import PLAN_POINTS, POSITION, STATE_SIZE, Metrics
from ..core.threads import KernelCall, run_in_blocks, run_in_order
from ..files.errors import InputError
from ..obstacles.solids import Obstacle, no_obstacles
from .evaluation.metrics import flight_metrics
from .evaluation.progress import locate
from .evaluation.referee import evaluate
from .parameters import Effect
from .physics.air import add_wake_forces, update_wind
from .physics.motion import BuiltinPhysics
from .radio.channel import Channels, transmit
from .radio.messages import fill_omitted_plans
from .records import Truth, truth_of
from .reset import reset_world
from .scenarios import Scenarios
from .sensors.own_state import delay_and_drift, sense
from .state import WorldState

# A kernel takes an empty array in place of an argument that is not given.
NO_PLANS, NONE_PLANNED = np.empty((0, 0, PLAN_POINTS, 3)), np.empty((0, 0), bool)
NO_FORCES, NO_REQUESTS, NO_TERMS = np.empty((0, 0, 3)), np.empty((0, 0), np.int64), np.empty((0, 0, 0))

MIN_DRONES_PER_THREAD = 192  # with fewer, a thread takes more time than it saves
DRONES_PER_BLOCK = 96  # about how many a thread takes at a time
WIDEST_KERNEL = 8  # the most worlds that a `vectorize`d kernel runs at once. A block is a multiple of this.

CallsFor = Callable[[Indices], list[KernelCall]]  # returns the kernel calls for one part of a step in the listed worlds


class World(WorldState):
    """A batch of worlds that can be reset and stepped. Every environment is a wrapper around one `World`.

    All the state is in plain arrays, so a copy or a pickle continues exactly as the original does. A world whose flight
    has ended does not change until it is reset.

    Attributes:
        forces: an optional function that takes this object before each step, and returns the (worlds, drones, 3)
            external forces (N).
        last_forces: what `forces` returned for the last step.
    """

    forces: Callable[["World"], Array] | None = None
    last_forces: Array = NO_FORCES
    _plans_omitted = False

    @property
    def channels(self) -> Channels:
        """The radio's state, with the plan of every message written out."""
        if self._plans_omitted:
            self._plans_omitted = False
            boxes = self.lazy_channels.outbox, self.lazy_channels.inbox
            run_in_order([partial(fill_omitted_plans, np.arange(len(self)), *boxes)])
        return self.lazy_channels

    def checked_started(self) -> "World":
        """Return this object, or raise if it has not been reset yet."""
        if not self.started:
            raise RuntimeError("there is no flight yet. Call reset() first.")
        return self

    @property
    def flying(self) -> Mask:
        """For each world, whether its flight is still under way."""
        return np.logical_not(self.flights["outcome"])  # type: ignore[no-any-return]  # FLYING is 0

    @property
    def state_versions(self) -> Indices:
        """For each world, a number that changes with every step and every reset."""
        return np.asarray((self.flights["resets"] << 32) + self.flights["step"])

    def reset(
        self,
        chosen: Mask | None = None,
        seeds: Sequence[int | None] | None = None,
        scenarios: Scenarios | None = None,
        states: Array | None = None,
    ) -> None:
        """Start new flights in the `chosen` worlds, by default in all.

        A world that gets no seed goes on to the next flight of its last seed, or draws a seed if it never had one.
        `scenarios` and the (worlds, drones, 13 or 17) initial `states` apply to these flights only. If an argument is
        refused, nothing changes.
        """
        if states is not None and states.shape[-1] > STATE_SIZE and not isinstance(self.physics, BuiltinPhysics):
            raise InputError("states: another simulator starts its rotors itself. Give 13 numbers for each drone.")
        flights, worlds = self.flights, np.arange(len(self)) if chosen is None else chosen.nonzero()[0]
        same_as_before = self.started and self._scenarios_fixed and not seeds and scenarios is None and states is None
        starts = {} if same_as_before else self._assign_next_flights(worlds, seeds, scenarios, states)
        parameters, nominals, ranges, courses = self.compact
        tables = (flights, parameters, courses, nominals, ranges, self.bodies, self.drones)
        histories = (self.control_history, self.lazy_channels)
        run_in_order([partial(reset_world, worlds, *tables, self.drone_metrics, *histories)])
        if self.learned_messages:
            self.learned_messages.clear(worlds, self.lazy_channels.inbox)
        self.started = self.started or bool(flights["episode"].min() >= 0)
        if self.obstacle_tables:
            self.obstacle_tables.redraw_blocked_starts(worlds, flights, self.parameters, self.courses, self.drones)
        for index, (state, progress) in starts.items():
            self.drones["state"][index], self.drone_metrics["projection"][index] = state[:, :STATE_SIZE], progress
            if state.shape[1] > STATE_SIZE:
                self.drones["thrusts"][index] = state[:, STATE_SIZE:]
            flights["course_fraction"][index] = np.mean(progress / self.courses.lanes["length"][index])
        self.physics.reset(self, worlds)
        if self.obstacle_tables:
            positions = self.drones["state"][worlds, :, POSITION]
            self.obstacle_tables.draw_forests(worlds, flights["seed"][worlds], flights["episode"][worlds], positions)
        run_in_order(self._evaluate_and_sense(worlds, True, NO_TERMS))

    def step(
        self,
        controls: Array,
        plans: Array | None = None,
        planned: Mask | None = None,
        broadcast_requests: Indices | None = None,
        messages: Array | None = None,
        *,
        restart: bool = False,
        first: CallsFor | None = None,
        then: CallsFor | None = None,
    ) -> Array:
        """Advance the flying worlds by one control period. Return the (worlds, drones, terms) weighted reward terms.

        Args:
            controls: (worlds, drones, 4) finite numbers, which are clipped to the control range.
            plans: the (worlds, drones, points, 3) plans to broadcast.
            planned: (worlds, drones) which drones have a plan in `plans`. The others send a constant-velocity plan.
            broadcast_requests: (worlds, drones) `ON_SCHEDULE`, `NEVER` or `NOW`. By default all are on schedule.
            messages: the (worlds, drones, message_size) learned messages to broadcast. By default they are zeros.
            restart: whether to reset the worlds whose flights had ended before this step.
            first: returns the kernel calls to run before the physics, for the worlds that are still flying.
            then: returns the kernel calls to run at the end, for the worlds that were stepped or reset.
        """
        self.last_forces = forces = self.forces(self) if self.forces else NO_FORCES  # before any change: it may raise
        if plans is None or planned is None or self.message_format.message_only:
            plans, planned, self._plans_omitted = NO_PLANS, NONE_PLANNED, True
        if broadcast_requests is not None and not self._on_request:
            self._on_request = True
            self._grow_outbox(max(each.outbox_lengths[True] for each in self._prepared))
        flights, events, (parameters, nominals, _, _) = self.flights, self.events, self.compact
        requests = NO_REQUESTS if broadcast_requests is None else broadcast_requests
        flying = self.flying
        worlds, terms = flying.nonzero()[0], np.zeros(self.own.shape + self.weights.shape)

        calls = first(worlds) if first else []
        if Effect.AIR in self.effects:
            calls.append(partial(update_wind, worlds, flights, parameters, events, nominals, self.drones))
        if Effect.WAKE_FORCES in self.effects:
            forces = forces.copy() if forces.size else np.zeros((*self.own.shape, 3))
            calls.append(partial(add_wake_forces, worlds, parameters, nominals, self.drones, forces))
        moves = self.physics.calls(self, worlds, controls, forces) if isinstance(self.physics, BuiltinPhysics) else []
        if len(moves) == 1:
            calls += moves
        else:  # another simulator, or a batch with both models: no single kernel call moves all the worlds
            run_in_order(calls)
            self.physics.move(self, worlds, controls, forces)
            calls = []
        radio = (worlds, flights, parameters, events, self.drones, self.drone_metrics)
        if learned := self.learned_messages:
            own = learned.blank if self.message_format.message_only else self.own
            channels = self.lazy_channels._replace(inbox=learned.headers)
            calls.append(partial(transmit, *radio, own, plans, planned, requests, learned.broadcasting, channels))
            calls.append(learned.delivery_call(worlds, flights, self.period, channels.ages, messages, self.sent))
        else:
            calls.append(partial(transmit, *radio, self.own, plans, planned, requests, self.sent, self.lazy_channels))
        calls += self._evaluate_and_sense(worlds, False, terms) + (then(worlds) if then else [])

        resets = partial(self._restart, ~flying, then) if restart and len(worlds) < len(self) else None
        in_parallel = self._scenarios_fixed  # a reset that keeps its scenario changes only its own world's rows
        run_shared(calls, len(worlds), self.team, self.threads, resets if in_parallel else None)
        if resets and not in_parallel:
            resets()
        return terms

    def _restart(self, ended: Mask, then: CallsFor | None) -> None:
        """Reset the `ended` worlds, and run the kernel calls that `then` returns for their indices."""
        self.reset(ended)
        if then:
            run_in_order(then(ended.nonzero()[0]))

    def metrics(self, world: int) -> Metrics:
        """Return the metrics of one world's flight so far."""
        return flight_metrics(self.flights, world, self.team, self.period)

    def obstacles(self, world: int) -> Records[Obstacle]:
        """Return all the obstacles of one world's present flight, in the order of their ids."""
        return self.obstacle_tables.obstacles(world) if self.obstacle_tables else no_obstacles()

    def truth(self, worlds: int | slice = slice(None)) -> Truth:
        """Return a copy of the true state of one world, or by default of all."""
        return truth_of(self.flights["step"][worlds] * self.period, self.drones[worlds], self.drone_metrics[worlds])

    def true_parameters(self, worlds: int | slice = slice(None)) -> dict[str, Array]:
        """Return a copy of what was drawn for the present flight of one world, or by default of all.

        Every array has a row for each drone. The names are those of the conditions that set the ranges of the draws.
        """
        bodies, drones = self.bodies[worlds], self.drones[worlds]
        drawn = {
            "mass": bodies["mass"],
            "inertia": bodies["inertia"],
            "drag": bodies["drag"],
            "motor_lag": bodies["motor_time_constant"],
            "actuation_delay": drones["actuation_delay"],
            "sensing_delay": drones["sensing_delay"],
            "clock_offset": self.lazy_channels.clocks[worlds],
            "wind": np.broadcast_to(self.flights["wind"][worlds, None], drones["wind"].shape),
        }
        return {name: values.copy() for name, values in drawn.items()}

    def _evaluate_and_sense(self, worlds: Indices, starting: bool, terms: Array) -> list[KernelCall]:
        """Return the kernel calls that evaluate the new true state, and then write the observations of it.

        `starting` is true at a reset. Otherwise the calls write the step's reward terms into `terms`.
        """
        flights, drones, metrics, obstacles = self.flights, self.drones, self.drone_metrics, self.obstacle_tables
        parameters, nominals, ranges, courses = self.compact
        rewards, sensed = (self.weights, terms, "speeding" in self.reward_terms), (self.sensors, self.own)
        calls = [obstacles.clearance_call(worlds, flights, drones, metrics)] if obstacles else []
        calls += [
            partial(locate, worlds, starting, flights, courses, drones, metrics),
            partial(evaluate, worlds, starting, flights, parameters, courses, nominals, drones, metrics, *rewards),
        ]
        sensing = []
        if Effect.DELAY_OR_DRIFT in self.effects:  # this kernel is not vectorized, so it needs the full tables
            tables = (flights, self.parameters, self.courses, metrics, drones, self._state_history)
            sensing.append(partial(delay_and_drift, worlds, *tables, *sensed))
        sensing.append(
            partial(sense, worlds, flights, parameters, self.events, courses, ranges, metrics, drones, *sensed)
        )
        return calls + ([partial(self.estimates.sense, worlds, self, sensing)] if self.estimates else sensing)


def threads_for(drones: int, threads: int) -> int:
    """Return how many of the available `threads` are worth using for a step of this many drones."""
    return max(1, min(threads, drones // MIN_DRONES_PER_THREAD))


def run_shared(
    calls: Sequence[KernelCall], worlds: int, team: int, threads: int, side_task: Callable[[], None] | None = None
) -> None:
    """Run kernel calls that each cover the same number of `worlds`, sharing the worlds among threads if that pays.

    Each world has `team` drones. `side_task` is work on other worlds, which one thread does at the same time.
    """
    if (threads := threads_for(worlds * team, threads)) > 1:
        run_in_blocks(
            calls, worlds, WIDEST_KERNEL * max(1, DRONES_PER_BLOCK // (team * WIDEST_KERNEL)), threads, side_task
        )
        return
    run_in_order(calls)
    if side_task:
        side_task()


def sample(world: World, index: int = 0) -> dict[str, Array]:
    """Return the present sample of the batch's world `index`: a (drones, ...) array for each series of `Recording`."""
    drones, drone_metrics, inbox = world.drones[index], world.drone_metrics[index], world.channels.inbox[index]
    plan = world.channels.outbox[index, world.flights["latest_round"][index]]["plan"]
    has_plan = (drones["broadcasts"] > 0) & (not world.message_format.message_only)
    if world.learned_messages:
        inbox = world.learned_messages.headers[index]
    ages = np.where(inbox["heard"], world.channels.ages[index], np.nan)
    return {
        **{name: drones[name].copy() for name in ("state", "thrusts", "thrust_limit")},
        **{name: drone_metrics[name].copy() for name in ("progress", "path_error", "formation_error")},
        "message_age": np.fmax.reduce(ages, axis=1, initial=np.nan),
        "plan": np.where(has_plan[:, None, None], plan, np.nan),
        **({"estimate": world.estimates.states[index].copy()} if world.estimates else {}),
    }
