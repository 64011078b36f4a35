"""Policies that are written for one drone, and the team that flies one of them in each drone."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP, POSITION, VELOCITY
from ffmpcc_env.envs.actions import action_parts, check_messages, checked_numbers, read_broadcast_requests, read_message
from ffmpcc_env.envs.messages import observed_format
from ffmpcc_env.envs.observations import index_observation
from ffmpcc_env.envs.shared_policy import reclaim_policy
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.world.radio.learned import NO_MESSAGES, MessageFormat
from ffmpcc_env.world.radio.messages import ON_SCHEDULE

from .interface import BriefingWatch, as_briefings, check_batch, check_observations


def coasting_plans(states: Array) -> Array:
    """Return the constant-velocity plans, (..., points, 3), that the radio sends for (..., 13) states by default."""
    states = np.asarray(states)[..., None]
    by_axis = states[..., POSITION, :] + states[..., VELOCITY, :] * PLAN_STEP * np.arange(PLAN_POINTS)
    return np.ascontiguousarray(by_axis.swapaxes(-1, -2))  # NumPy is faster with the longer axis last.


class DronePolicy:
    """Subclass this to write a policy for one drone. `make` gives each drone an instance of its own.

    Attributes:
        briefing: the course and this drone's nominal vehicle.
        drone: this drone's number.
        control_modes: the control modes that it can fly in. The first is the default.
        message_size: the numbers in the `message` of its actions; 0 by default. `fly` and `bench` give the environment
            this argument.
        message_only: whether it sends that message in place of its state and plan; False by default.
    """

    briefing: Briefing
    drone: int
    control_modes: tuple[str, ...] = ("rotors", "rates", "velocity", "acceleration")
    message_size: int = 0
    message_only: bool = False

    def reset(self) -> None:
        """Prepare for a flight. `briefing` and `drone` are set by then."""

    def act(self, observation: Mapping[str, Any]) -> Any:
        """Return the control, or a dictionary of the `control`, the `plan`, a `message` and whether to `broadcast` now.

        Args:
            observation: this drone's `Dict` observation.
        """
        raise NotImplementedError


class Team:
    """A policy that has one `DronePolicy` for each drone, of one world or of a vector environment.

    Those policies are its members. `member` is called without arguments to make each of them.
    """

    def __init__(
        self,
        member: Callable[[], DronePolicy],
        control_modes: tuple[str, ...],
        message_format: MessageFormat = NO_MESSAGES,
    ) -> None:
        self.message_size, self.message_only = message_format
        self._make_member, self.control_modes = member, control_modes
        self._worlds: list[dict[str, DronePolicy]] = []

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Make a new `DronePolicy` for each drone, and give it its briefing."""
        briefings = as_briefings(briefing)
        reclaim_policy(self)
        self._watch, self._briefings = BriefingWatch(briefing), briefings
        self._under_way: set[str] = set()  # the agents of a single world that have acted since take-off
        self._worlds = [{agent: self._make_member() for agent in each.agents} for each in briefings]
        for world, team in enumerate(self._worlds):
            for drone, member in enumerate(team.values()):
                self._brief(member, world, drone)

    def _brief(self, member: DronePolicy, world: int, drone: int) -> None:
        """Reset one drone's policy, with a briefing whose `vehicle` is its own."""
        briefing = self._briefings[world]
        own = dataclasses.replace(briefing, vehicle=briefing.vehicle_of(drone)) if briefing.vehicles else briefing
        member.briefing, member.drone = own, drone
        member.reset()

    def settings(self) -> dict[str, Any]:
        """Return the attributes that define the team, without its memory of any flight."""
        return {"member": self._make_member, "control_modes": self.control_modes}

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """Return the action of each drone's policy. One whose world has reset or has a new briefing is reset first."""
        if not self._worlds:
            raise RuntimeError("the policy has no briefing. Call policy.reset(env.briefing) first.")
        check_observations(observations)
        if self.message_size:
            for observation in [observations] if "state" in observations else observations.values():
                check_messages(self, observed_format(observation["neighbours"]))
        changed = dict(self._watch.changes())
        for world, briefing in changed.items():
            self._briefings[world] = briefing
            for drone, member in enumerate(self._worlds[world].values()):
                self._brief(member, world, drone)
        return (
            self._act_on_arrays(observations, changed)
            if "state" in observations
            else self._act_by_agent(observations, changed)
        )

    def _act_by_agent(self, observations: Mapping[str, Any], changed: Collection[int]) -> dict[str, Any]:
        """Return the actions of a single world's agents. The worlds in `changed` have just been briefed."""
        for agent in observations:
            if agent not in self._worlds[0]:
                raise unknown_name("agent", agent, self._worlds[0])
        for agent, seen in observations.items():
            if seen["time"] > 0:
                self._under_way.add(agent)
            elif agent in self._under_way:  # its next flight has begun
                self._under_way.remove(agent)
                if not changed:
                    self._brief(self._worlds[0][agent], 0, self._worlds[0][agent].drone)
        return {agent: self._worlds[0][agent].act(seen) for agent, seen in observations.items()}

    def _act_on_arrays(self, observations: Mapping[str, Any], changed: Collection[int]) -> dict[str, Any]:
        """Return the actions for a vector environment, as arrays. The worlds in `changed` have just been briefed."""
        check_batch(np.shape(observations["state"])[:-1], (len(self._worlds), len(self._worlds[0])))
        plans = coasting_plans(observations["state"])
        controls, requests = np.empty((*plans.shape[:2], 4)), np.full(plans.shape[:2], ON_SCHEDULE)
        size, only = observed_format(observations["neighbours"])
        messages, has_plan = np.zeros((*plans.shape[:2], size)), not only  # no default plan where none can be sent
        for world, team in enumerate(self._worlds):
            for drone, (agent, member) in enumerate(team.items()):
                seen = index_observation(observations, (world, drone))
                if seen["time"] == 0 and world not in changed:  # the world has reset by itself
                    self._brief(member, world, drone)
                owner = f"{agent} of world {world}"
                control, plan, request, message = action_parts(member.act(seen), owner)
                controls[world, drone] = checked_numbers(control, (4,), owner, "control")
                if plan is not None:
                    plans[world, drone] = checked_numbers(plan, (PLAN_POINTS, 3), owner, "plan")
                    has_plan = True
                if message is not None:
                    messages[world, drone] = read_message(message, (), owner, size)
                if request is not None:
                    requests[world, drone] = read_broadcast_requests(request, (), owner)
        actions: dict[str, Any] = {"control": controls, "plan": plans} if has_plan else {"control": controls}
        actions |= {"message": messages} if size else {}
        return actions | ({"broadcast": requests} if (requests != ON_SCHEDULE).any() else {})
