"""Keeping a policy on the course that its environment flies, when a reset changes the scenario."""

import operator
from collections.abc import Sequence

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.internal import CurrentBriefings, latest_of, say_the_same

from .checks import as_briefings

_ONLY_ENTRY = operator.itemgetter(0)


class BriefingWatch:
    """Watches the briefings that a policy was reset with.

    An environment keeps `env.briefings` up to date, so the policy can follow that list. A single briefing, or a copy
    of the list, may have been meant for another environment. So if it goes out of date, that is an error.

    Attributes:
        given: the list that the policy follows.
    """

    def __init__(self, given: Briefing | Sequence[Briefing]) -> None:
        self.given = given if isinstance(given, Sequence) else [given]
        self._held = list(self.given)
        self._latest = [] if isinstance(given, CurrentBriefings) else list(map(latest_of, self._held))
        self._checked = self._held.copy()  # the latest briefings that were found to say the same as those held

    def changes(self) -> list[tuple[int, Briefing]]:
        """Return each world that has another briefing than at the last call, with that briefing."""
        worlds = []
        if any(map(operator.is_not, self.given, self._held)):
            worlds = [world for world, each in enumerate(self.given) if each is not self._held[world]]
        changes = [(world, as_briefings([self._held[0], self.given[world]])[1]) for world in worlds]
        for world, briefing in changes if self._latest else ():
            self._latest[world], self._checked[world] = latest_of(briefing), briefing
        if any(map(operator.is_not, map(_ONLY_ENTRY, self._latest), self._checked)):
            self._refuse_outdated()
        for world, briefing in changes:
            self._held[world] = briefing
        return changes

    def _refuse_outdated(self) -> None:
        for world, (latest,) in enumerate(self._latest):
            if latest is not self._checked[world] and not say_the_same(latest, self.given[world]):
                raise InputError(
                    f"the policy's briefing{f' for world {world}' * (len(self._held) > 1)} is out of date: a reset has "
                    "given its environment another course, vehicle or map. Call policy.reset(env.briefing) after each "
                    "env.reset(), or once policy.reset(env.briefings), whose list stays current. To keep a briefing "
                    "for use elsewhere, give dataclasses.replace(briefing)."
                )
            self._checked[world] = latest
