"""The base class of policies that compute all their drones at once, and the functions that fly one in a `World`."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.core.ragged import unique_by_identity
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import MESSAGE, OWN_OBSERVATION, PLAN_POINTS, Message
from ffmpcc_env.course.tables import CourseStore, CourseTables
from ffmpcc_env.envs.actions import check_messages
from ffmpcc_env.envs.flat import NO_FRAMES, OBSTACLES_SIZE, Floats, add_listed_obstacles, flatten
from ffmpcc_env.envs.messages import ReceivedMessages, observed_format
from ffmpcc_env.envs.observations import MESSAGE_KEYS, OBSTACLE_KEYS, OWN_KEYS, obstacles_in_sight
from ffmpcc_env.envs.path_view import path_rows
from ffmpcc_env.envs.shared_policy import reclaim_policy
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.obstacles.solids import OBSTACLE
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.onboard import Control, control_ranges
from ffmpcc_env.vehicle.parameters import vehicle_records
from ffmpcc_env.world.radio.learned import HEADER_KEYS
from ffmpcc_env.world.world import World

from .flat_batch import BatchWithMessages, FlatBatch, add_messages
from .interface import BriefingWatch, as_briefings, check_batch, check_observations
from .observations import ObservationBatch

_OWN_VALUES = operator.itemgetter(*OWN_KEYS)


class BatchPolicy:
    """A policy for any drones of one world, or for all the worlds of a vector environment.

    A subclass implements `decide`, and keeps its memory in arrays with a row for each drone. A row's action is computed
    from that row alone, so the policy is decentralised. A drone whose observed time is 0 starts afresh, from its
    world's current briefing. So each world may reset, and change its scenario, independently of the others.
    """

    control_modes: tuple[str, ...] = ("rotors", "rates")
    message_size, message_only = 0, False  # the learned messages that it sends, as in an environment's arguments
    _team = 0  # the number of drones in a world, or 0 before the first briefing
    _setting_names: tuple[str, ...] | None = None  # the attributes that the policy had before its first briefing

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight, given the briefing of one world or the briefings of a vector environment."""
        briefings = as_briefings(briefing)
        control = briefings[0].control
        if control not in self.control_modes:
            raise InputError(
                f"this policy flies in {' or '.join(self.control_modes)} control, not in {control} control."
            )
        reclaim_policy(self)
        if self._setting_names is None:
            self._setting_names = tuple(vars(self))
        shared: dict[Briefing, Briefing] = {}  # Worlds with equal briefings share one, and so what is made from it.
        self._briefings, self._mode = [shared.setdefault(each, each) for each in briefings], Control.named(control)
        self._team = briefings[0].course.drones
        self._numbers = {agent: drone for drone, agent in enumerate(briefings[0].agents)}
        self._watch, self._period = BriefingWatch(briefing), briefings[0].control_period
        self._course_store = CourseStore([each.course for each in briefings])
        unique, indices = unique_by_identity(self._briefings)
        # Each drone's nominal vehicle and the limits of its controls, both as (worlds, drones).
        self._nominals = np.array([vehicle_records(nominal_vehicles(each)) for each in unique])[indices]
        self._ranges = np.array([control_ranges(self._mode, nominal_vehicles(each)) for each in unique])[indices]
        self._start(len(briefings) * self._team)

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """Return actions by agent for observations by agent, or arrays for the arrays of a vector environment."""
        seen, shape = self.read(observations)
        if seen is None:
            return {}
        controls, plans = self.decide(seen)
        if "state" in observations:
            return _action(controls.reshape(*shape, -1), None if plans is None else plans.reshape(*shape, -1, 3))
        return {
            agent: _action(controls[row], None if plans is None else plans[row])
            for row, agent in enumerate(observations)
        }

    def read(self, observations: Mapping[str, Any]) -> tuple[ObservationBatch | None, tuple[int, ...]]:
        """Return the observations as a batch for `decide` (None if there are none), and the shape of the drones.

        That shape is (worlds, drones) for the arrays of a vector environment, and (agents,) for observations by agent.
        """
        if not self._team:
            raise RuntimeError("the policy has no briefing. Call policy.reset(env.briefing) first.")
        check_observations(observations)
        if not isinstance(observations, Mapping) or not (
            "state" in observations or all(isinstance(each, Mapping) for each in observations.values())
        ):
            raise InputError("this policy reads Dict observations. Make the environment without `flat`.")
        if "state" in observations:
            return self.follow(self._from_arrays(observations)), (len(self._briefings), self._team)
        return self.follow(self._from_agents(observations)) if observations else None, (len(observations),)

    def follow(self, seen: ObservationBatch) -> ObservationBatch:
        """Take up each world's new briefing, if it has one, and return `seen`. Call this before `decide` or `flat`."""
        for world, briefing in self._watch.changes():
            self._briefings[world] = briefing
            self._course_store.put(world, briefing.course)
            self._nominals[world] = vehicle_records(nominal_vehicles(briefing))
            self._ranges[world] = control_ranges(self._mode, nominal_vehicles(briefing))
            self._change_briefing(world)
        return seen

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array | None]:
        """Return the (rows, 4) controls, and the (rows, points, 3) plans to broadcast or None.

        A policy that has a `message_size` appends its message to each control.
        """
        raise NotImplementedError

    def flat(self, seen: ObservationBatch) -> Floats:
        """Return the (rows, features) observations that an environment with `flat=True` would give these drones."""
        return self.flat_batch(seen, path=False).observations

    def flat_batch(self, seen: ObservationBatch, path: bool) -> FlatBatch:
        """Return what an environment would give these drones with `flat=True`, or if `path` with `flat="path"`."""
        padding = OBSTACLES_SIZE if seen.obstacles.shape[1] else 0
        observed = (seen.rows, seen.own, seen.inbox, self._course_tables)
        if path:
            flat, frames = path_rows(*observed, self._nominals, self._ranges, padding)
        else:
            flat, frames = flatten(*observed, self._ranges, padding), NO_FRAMES
        if padding:
            add_listed_obstacles(flat, frames, seen.own, seen.obstacles)
        messages = seen.messages if isinstance(seen, BatchWithMessages) else None
        return FlatBatch(flat, self._ranges.reshape(-1, 1)[seen.rows], self._mode, frames, messages)

    def settings(self) -> dict[str, Any]:
        """Return the attributes that define the policy, without its memory of any flight."""
        state: Any = self.__getstate__() or {}
        return {name: state[name] for name in state if self._setting_names is None or name in self._setting_names}

    @property
    def _current(self) -> Sequence[Briefing]:
        """The list of briefings that this policy follows. A policy inside this one is reset with the same list."""
        return self._watch.given

    @property
    def _course_tables(self) -> CourseTables:
        return self._course_store.courses

    def _change_briefing(self, world: int) -> None:
        """Remake what the subclass made from the briefing of the world with this index, which has changed."""

    def _start(self, rows: int) -> None:
        """Allocate the subclass's memory for `rows` drones, counted over all worlds. `reset` calls this last."""

    def _from_agents(self, observations: Mapping[str, Any]) -> ObservationBatch:
        """Convert the observations by agent of a single world."""
        for agent in observations:
            if agent not in self._numbers:
                raise unknown_name("agent", agent, self._numbers)
        each = list(observations.values())
        heard = [one["neighbours"] for one in each]
        own = np.array(list(map(_OWN_VALUES, each)), OWN_OBSERVATION)
        if self.message_size or "state" not in heard[0]:
            inbox, messages = self._read_messages({key: np.array([one[key] for one in heard]) for key in heard[0]})
        else:
            inbox, messages = np.empty((len(each), len(heard[0]["id"])), MESSAGE), None
            for key in MESSAGE_KEYS:
                inbox[key] = [one[key] for one in heard]
        obstacles = np.empty((len(each), slots := _obstacle_slots(each[0])), OBSTACLE)
        for key in OBSTACLE_KEYS if slots else ():
            obstacles[key] = [one["obstacles"][key] for one in each]
        rows = np.array([self._numbers[agent] for agent in observations])
        seen = add_messages(ObservationBatch(rows, own, inbox, obstacles), messages)
        ids = inbox["id"].tolist()  # For so few numbers, Python is faster than NumPy.
        return seen if ids[0] and min(map(min, ids)) >= 0 and max(map(max, ids)) < self._team else self._checked(seen)

    def _from_arrays(self, observations: Mapping[str, Any]) -> ObservationBatch:
        """Convert the arrays of a vector environment."""
        shape = np.shape(observations["neighbours"]["id"])
        check_batch(shape[:-1], (len(self._briefings), self._team))
        own, heard = np.empty(shape[:-1], OWN_OBSERVATION), observations["neighbours"]
        for key in OWN_KEYS:
            own[key] = observations[key]
        if self.message_size or "state" not in heard:
            inbox, messages = self._read_messages(heard)
        else:
            inbox, messages = np.empty(shape, MESSAGE), None
            for key in MESSAGE_KEYS:
                inbox[key] = heard[key]
        obstacles = np.empty((own.size, _obstacle_slots(observations)), OBSTACLE)
        for key in OBSTACLE_KEYS if obstacles.size else ():
            obstacles.reshape(*own.shape, -1)[key] = observations["obstacles"][key]
        seen = ObservationBatch(np.arange(own.size), own.reshape(-1), inbox.reshape(own.size, shape[-1]), obstacles)
        return self._checked(add_messages(seen, messages))

    def _read_messages(self, heard: Mapping[str, Any]) -> tuple[Records[Message], ReceivedMessages]:
        """Return the (rows, slots) inbox of states and the learned messages, from the arrays of some "neighbours".

        With `message_only` the inbox of states is empty, as it is in the world.
        """
        if not self.message_size:
            raise InputError(
                "this policy needs its neighbours' states, and with message_only=True they are not sent. Leave that "
                "out, or fly a policy that is made for such messages."
            )
        check_messages(self, observed_format(heard))
        *leading, slots = np.shape(heard["id"])
        headers = np.zeros((math.prod(leading), slots), MESSAGE)
        for key in HEADER_KEYS if self.message_only else MESSAGE_KEYS:
            headers[key] = np.reshape(heard[key], headers[key].shape)
        vectors = np.ascontiguousarray(heard["message"], float).reshape(*headers.shape, self.message_size)
        return np.zeros_like(headers) if self.message_only else headers, ReceivedMessages(headers, vectors)

    def _checked(self, seen: ObservationBatch) -> ObservationBatch:
        """Return `seen` after checking the neighbours' ids, which compiled code uses as indices without a check."""
        ids = seen.inbox["id"]
        out_of_range = ids.view(np.uint64) >= self._team  # also negative ids, which empty slots have
        if np.count_nonzero(out_of_range) and (ids.max() >= self._team or seen.inbox["heard"][out_of_range].any()):
            raise InputError(f"a neighbour's id is not one of the {self._team} drones that the policy was briefed for.")
        return seen


def _obstacle_slots(observation: Mapping[str, Any]) -> int:
    return int(np.shape(observation["obstacles"]["kind"])[-1]) if "obstacles" in observation else 0


def _action(control: Array, plan: Array | None) -> dict[str, Any]:
    """Return the `Dict` action for the results of `decide`."""
    action = (
        {"control": control[..., :4], "message": control[..., 4:]} if control.shape[-1] > 4 else {"control": control}
    )
    if plan is not None:
        action["plan"] = plan
    return action


def default_control(policy: object) -> str:
    """Return the control mode that a policy prefers: the first of its `control_modes`, or "rotors" if it has none."""
    return str(getattr(policy, "control_modes", ("rotors",))[0])


def observe_batch(world: World, chosen: Mask | None = None, *, messages: bool = False) -> ObservationBatch:
    """Return the observations of all the drones in the `chosen` worlds, by default those that are still flying.

    `world` is a batch of worlds, and `chosen` has a flag for each. `messages` asks for the learned messages too.
    """
    rows = np.flatnonzero(np.repeat(world.flying if chosen is None else chosen, world.team))
    inbox = world.channels.inbox.reshape(world.own.size, world.slots)
    own = world.own.reshape(-1).take(rows)
    seen = ObservationBatch(rows, own, inbox.take(rows, axis=0), obstacles_in_sight(world, rows))
    return add_messages(seen, ReceivedMessages.of(world).take(rows)) if messages else seen


def step_with(world: World, seen: ObservationBatch, controls: Array, plans: Array | None) -> Array:
    """Step a batch of worlds with the controls and plans that a policy gave for the observations `seen`.

    Return the (worlds, drones, terms) weighted reward terms.
    """
    shape = world.own.shape
    all_controls, all_plans = np.zeros((*shape, 4)), np.empty((*shape, PLAN_POINTS, 3))
    all_controls.reshape(-1, 4)[seen.rows], messages = controls[:, :4], None
    if size := world.message_format.message_size:
        messages = np.zeros((*shape, size))
        messages.reshape(-1, size)[seen.rows] = controls[:, 4:]
    if plans is not None:
        all_plans.reshape(-1, PLAN_POINTS, 3)[seen.rows] = plans
    return world.step(all_controls, all_plans, np.full(shape, plans is not None), None, messages)
