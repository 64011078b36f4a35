"""Policies written for one drone, and teams of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.internal import (
    PLAN_POINTS,
    PLAN_STEP,
    POSITION,
    VELOCITY,
    action_parts,
    numbers,
    pick,
    take_back,
    unknown,
)

from .checks import as_briefings, check_batch, check_observations


class DronePolicy:
    """Subclass this to write a policy for one drone. `make` gives each drone an instance of its own.

    Attributes:
        briefing: the course and the nominal vehicle.
        drone: this drone's number.
        control_modes: those that it flies in. The first is the default.
    """

    briefing: Briefing
    drone: int
    control_modes: tuple[str, ...] = ("rotors", "rates", "velocity")

    def reset(self) -> None:
        """Prepare for a flight. `briefing` and `drone` are set by then."""

    def act(self, observation: Mapping[str, Any]) -> Any:
        """The control, or a dictionary of the `control` and the `plan`."""
        raise NotImplementedError


class Team:
    """One `DronePolicy` for each drone, of one world or of a vector environment."""

    def __init__(self, member: Callable[[], DronePolicy], control_modes: tuple[str, ...]) -> None:
        self._member, self.control_modes = member, control_modes
        self._worlds: list[dict[str, DronePolicy]] = []

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        briefings = as_briefings(briefing)
        take_back(self)
        self._worlds = []
        for each in briefings:
            team = {agent: self._member() for agent in each.agents}
            for drone, member in enumerate(team.values()):
                member.briefing, member.drone = each, drone
                member.reset()
            self._worlds.append(team)

    def settings(self) -> dict[str, Any]:
        """Its state without the memory of any flight."""
        return {"member": self._member, "control_modes": self.control_modes}

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        if not self._worlds:
            raise RuntimeError("the policy has no briefing. Call policy.reset(env.briefing) first.")
        check_observations(observations)
        if "state" not in observations:
            for agent in observations:
                if agent not in self._worlds[0]:
                    raise unknown("agent", agent, self._worlds[0])
            return {agent: self._worlds[0][agent].act(seen) for agent, seen in observations.items()}
        check_batch(np.shape(observations["state"])[:-1], (len(self._worlds), len(self._worlds[0])))
        state = observations["state"][..., None, :]
        plans = state[..., POSITION] + state[..., VELOCITY] * PLAN_STEP * np.arange(PLAN_POINTS)[:, None]
        controls = np.empty((*plans.shape[:2], 4))
        for world, team in enumerate(self._worlds):
            for drone, (agent, member) in enumerate(team.items()):
                seen = pick(observations, (world, drone))
                if seen["time"] == 0:  # the world has reset by itself
                    member.reset()
                owner = f"{agent} of world {world}"
                control, plan = action_parts(member.act(seen), owner)
                controls[world, drone] = numbers(control, (4,), owner, "control")
                if plan is not None:
                    plans[world, drone] = numbers(plan, (PLAN_POINTS, 3), owner, "plan")
        return {"control": controls, "plan": plans}
