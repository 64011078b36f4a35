"""The interface of a policy, and checks of what is passed to it. Each error names the fix for a common mistake."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.scenario.briefing import CurrentBriefings, briefings_equal, latest_briefing_holder

_ONLY_ENTRY = operator.itemgetter(0)


class Policy(Protocol):
    """The interface of a policy. Any object with these two methods can fly."""

    def reset(self, briefing: Briefing) -> None:
        """Prepare for a flight.

        Args:
            briefing: `env.briefing`: the course, the nominal vehicle and the control mode.
        """

    def act(self, observations: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return an action for each agent that has an observation.

        Args:
            observations: by agent, as `env.step` returns them.
        """


class MadePolicy(Protocol):
    """The type that `make`, `from_flat` and `from_sb3` return. A type checker accepts any further attribute of it."""

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight.

        Args:
            briefing: `env.briefing`, or `env.briefings` of a vector environment.
        """

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """Return the actions, in the form in which `env.step` takes them.

        Args:
            observations: `Dict` observations by agent, or the arrays of a vector environment.
        """

    def __getattr__(self, name: str) -> Any: ...


def as_briefings(given: Any) -> list[Briefing]:
    """Return the argument of `reset` as a list with a briefing for each world, or raise `InputError`."""
    briefings = list(given) if isinstance(given, Sequence) else [given]
    if not briefings or not all(isinstance(each, Briefing) for each in briefings):
        raise InputError(
            f"reset takes env.briefing, or env.briefings of a vector environment, but got a {type(given).__name__}."
        )
    if len({(each.control, each.control_period, each.course.drones) for each in briefings}) > 1:
        raise InputError(
            "the worlds of one policy need the same control, rate and number of drones. Make one for each."
        )
    return briefings


def check_batch(observed: tuple[int, ...], briefed: tuple[int, int]) -> None:
    """Raise `InputError` unless the observations are for the (worlds, drones) that the policy was briefed for."""
    if observed != briefed:
        raise InputError(
            f"the observations are for (worlds, drones) = {observed}, but the policy was briefed for {briefed}. "
            "Call policy.reset(env.briefings)."
        )


def check_observations(observations: Any) -> None:
    """Raise `InputError` for the whole result of `env.reset()`, or for a single drone's observation."""
    if isinstance(observations, tuple):
        raise InputError("act takes the observations alone. Unpack them first: observations, infos = env.reset().")
    if isinstance(observations, Mapping) and "state" in observations and np.ndim(observations["state"]) == 1:
        raise InputError('act takes observations by agent. For one drone, give {"drone_0": observation}.')


class BriefingWatch:
    """Keeps a policy on the course that its environment flies, when a reset changes the scenario.

    An environment keeps the list `env.briefings` up to date, so the policy can follow that list. A single briefing, or
    a copy of the list, may have been meant for another environment. So it is an error if one of those goes out of date.

    Attributes:
        given: the list that the policy follows.
    """

    def __init__(self, given: Briefing | Sequence[Briefing]) -> None:
        self.given = given if isinstance(given, Sequence) else [given]
        self._held = list(self.given)  # as they were at the last call of `changes`
        # For each briefing that is not kept up to date, a holder of the latest one of its environment.
        self._latest = [] if isinstance(given, CurrentBriefings) else list(map(latest_briefing_holder, self._held))
        self._checked = self._held.copy()  # the latest briefings that were found equal to those held

    def changes(self) -> list[tuple[int, Briefing]]:
        """Return (world index, new briefing) for each world whose briefing has changed since the last call."""
        worlds = []
        if any(map(operator.is_not, self.given, self._held)):
            worlds = [world for world, each in enumerate(self.given) if each is not self._held[world]]
        changes = [(world, as_briefings([self._held[0], self.given[world]])[1]) for world in worlds]
        for world, briefing in changes if self._latest else ():
            self._latest[world], self._checked[world] = latest_briefing_holder(briefing), briefing
        if any(map(operator.is_not, map(_ONLY_ENTRY, self._latest), self._checked)):
            self._refuse_outdated()
        for world, briefing in changes:
            self._held[world] = briefing
        return changes

    def _refuse_outdated(self) -> None:
        """Raise `InputError` if an environment has moved on to a briefing that differs from the policy's."""
        for world, (latest,) in enumerate(self._latest):
            if latest is not self._checked[world] and not briefings_equal(latest, self.given[world]):
                raise InputError(
                    f"the policy's briefing{f' for world {world}' * (len(self._held) > 1)} is out of date: a reset has "
                    "given its environment another course, vehicle or map. Call policy.reset(env.briefing) after each "
                    "env.reset(), or once policy.reset(env.briefings), whose list stays current. To keep a briefing "
                    "for use elsewhere, give dataclasses.replace(briefing)."
                )
            self._checked[world] = latest
