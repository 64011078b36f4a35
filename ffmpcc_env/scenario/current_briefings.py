"""The briefings of an environment whose scenarios change, and how to tell that one is out of date."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from .briefing import Briefing

Latest = list[Briefing]  # of length 1: the briefing that one world has now
_BESIDE_THE_COURSE = [each.name for each in dataclasses.fields(Briefing) if each.compare and each.name != "course"]


def latest_of(briefing: Briefing) -> Latest:
    """Return where to find the present briefing of the world that gave this one. One from no world stays as it is."""
    return vars(briefing).get("_latest") or [briefing]


def say_the_same(first: Briefing, second: Briefing) -> bool:
    """Compare two briefings by value. `==` tells two courses apart even if they were built from the same settings."""
    one, other = first.course, second.course
    same_course = one is other or (one._path == other._path and one._formation == other._formation)
    return same_course and all(getattr(first, name) == getattr(second, name) for name in _BESIDE_THE_COURSE)


def _tied(briefing: Briefing, latest: Latest) -> Briefing:
    """Return a copy for one world, and make it that world's latest."""
    own = object.__new__(Briefing)
    vars(own).update(vars(briefing), _latest=latest)
    latest[:] = [own]
    return own


class CurrentBriefings(list[Briefing]):
    """The list of each world's present briefing, which notices if it changes and nobody reads it again.

    An environment cannot see into a user's policy, so that is its only sign of a policy that flies an old course.
    """

    _was_read = _has_news = _has_warned = False

    @classmethod
    def of(cls, briefings: Iterable[Briefing]) -> "CurrentBriefings":
        return cls(_tied(each, []) for each in briefings)

    def __getitem__(self, index: Any) -> Any:
        self._was_read, self._has_news = True, False
        return super().__getitem__(index)

    def __iter__(self) -> Iterator[Briefing]:
        self._was_read, self._has_news = True, False
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        """Copying does not count as reading."""
        return type(self), (list(super().__iter__()),), vars(self)

    def peek(self, world: int) -> Briefing:
        """Return a world's briefing for the environment's own use, which does not count as reading."""
        return super().__getitem__(world)

    def put(self, world: int, briefing: Briefing) -> None:
        """Give a world another briefing."""
        before = self.peek(world)
        self._has_news = self._has_news or (self._was_read and not say_the_same(before, briefing))
        self[world] = _tied(briefing, latest_of(before))

    def warn_if_unread(self) -> None:
        """Warn, once, if the briefings were read before their last change and not after it."""
        if self._has_news and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "a reset has changed the scenario, and the briefing has not been read since, so a policy that was "
                "given the earlier one flies the wrong course. Call policy.reset(env.briefing) after each env.reset(), "
                "or in a vector environment read env.briefings whenever a world's observed time is 0.",
                stacklevel=3,
            )
