"""One policy object that is given to several environments.

A policy remembers its flight, so it can fly only one at a time. Whoever starts a flight last flies the object itself,
which is then there for its owner to read. An environment that was still using it carries on with a copy.
"""

import copy
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

from ..scenario.briefing import Briefing

_HOLDERS: weakref.WeakValueDictionary[int, "SharedPolicyGuard"] = (
    weakref.WeakValueDictionary()
)  # by the id of the policy
_LOANS: weakref.WeakSet["SharedPolicyGuard"] = weakref.WeakSet()


class SharedPolicyGuard:
    """An environment's use of a policy that others may use too."""

    def __init__(self, policy: Any) -> None:
        self._given = self._flying = policy
        self._briefings: Sequence[Briefing] = ()
        self._shared: list[str] = []
        _LOANS.add(self)

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        return self.__dict__, self._holds()

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        self.__dict__.update(state[0])
        _LOANS.add(self)
        if state[1]:
            _HOLDERS.setdefault(id(self._given), self)

    @property
    def policy(self) -> Any:
        """The object that has this environment's flight in its memory."""
        if self._shared and self._flying is not self._given:
            warn_of_sharing(self._given, self._shared)
        return self._flying

    def begin(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Take the policy, and reset it."""
        self.end()
        reclaim_policy(self._given)
        self._given.reset(briefing)
        self._flying, self._briefings = self._given, [briefing] if isinstance(briefing, Briefing) else briefing
        _HOLDERS[id(self._given)] = self

    def end(self) -> None:
        """What the policy remembers is no longer needed."""
        if self._holds():
            del _HOLDERS[id(self._given)]

    def _holds(self) -> bool:
        return _HOLDERS.get(id(self._given)) is self


def reclaim_policy(policy: Any) -> None:
    """Call this before resetting a policy. An environment that is flying it is left with a copy."""
    if loan := _HOLDERS.pop(id(policy), None):
        loan._flying, loan._shared = copy_policy(policy, loan._briefings, loan._shared)


def copy_policy(policy: Any, briefings: Sequence[Briefing] = (), shared: Sequence[str] = ()) -> tuple[Any, list[str]]:
    """A deep copy, and the names of the attributes that it shares with the original because they cannot be copied.

    `shared` names those that are known already.
    """
    attributes = getattr(policy, "__dict__", {})
    # A policy that refers to its environments would otherwise take their copies into each new copy.
    kept = [*_LOANS, briefings, *briefings, *(each.course for each in briefings)]

    def attempt(value: Any, names: Sequence[str]) -> Any:
        same = [*kept, *(attributes[name] for name in names if name in attributes)]
        try:
            return [copy.deepcopy(value, {id(each): each for each in same})]
        except Exception:  # a lock, an open file, a connection: each refuses in its own way
            return None

    if found := attempt(policy, shared):
        return found[0], list(shared)
    kept.append(policy)
    shared = [name for name, value in attributes.items() if not attempt(value, ())]
    kept.pop()
    if found := attempt(policy, shared):
        return found[0], shared
    return _Same(policy), ["whole memory"]


class _Same:
    """Stands for the copy of a policy that has none."""

    def __init__(self, policy: Any) -> None:
        self.reset, self.act = policy.reset, policy.act


def warn_of_sharing(policy: Any, names: Sequence[str]) -> None:
    warnings.warn(
        f"each world flies a copy of the {type(policy).__name__}, but they share what cannot be copied: its "
        f"{', '.join(names)}. If that remembers anything of a flight, the flights are wrong. Make a policy for each "
        "world.",
        stacklevel=3,
    )
