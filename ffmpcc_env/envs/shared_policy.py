"""Let several environments use one policy object safely.

A policy keeps state about its flight, so it can fly only one flight at a time. The environment that started a flight
last uses the object itself, so the user can read that flight's state from it. An environment that was still using the
object continues with a copy.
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
_GUARDS: weakref.WeakSet["SharedPolicyGuard"] = weakref.WeakSet()


class SharedPolicyGuard:
    """One environment's access to a policy that other environments may use too."""

    def __init__(self, policy: Any) -> None:
        self._given = self._in_use = policy
        self._briefings: Sequence[Briefing] = ()
        self._shared: list[str] = []
        _GUARDS.add(self)

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        return self.__dict__, self._holds()

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        self.__dict__.update(state[0])
        _GUARDS.add(self)
        if state[1]:
            _HOLDERS.setdefault(id(self._given), self)

    @property
    def policy(self) -> Any:
        """The object that holds the state of this environment's flight: the given policy, or a copy of it."""
        if self._shared and self._in_use is not self._given:
            warn_of_sharing(self._given, self._shared)
        return self._in_use

    def begin(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Take the policy over from any other environment, and reset it for a new flight."""
        self.end()
        reclaim_policy(self._given)
        self._given.reset(briefing)
        self._in_use, self._briefings = self._given, [briefing] if isinstance(briefing, Briefing) else briefing
        _HOLDERS[id(self._given)] = self

    def end(self) -> None:
        """Release the policy. Its state is no longer needed, so the next user need not leave a copy."""
        if self._holds():
            del _HOLDERS[id(self._given)]

    def _holds(self) -> bool:
        """Return whether this guard's flight is the one that uses the given object itself."""
        return _HOLDERS.get(id(self._given)) is self


def reclaim_policy(policy: Any) -> None:
    """Give a copy of the policy to the environment that is flying it, if any. Call this before resetting a policy."""
    if guard := _HOLDERS.pop(id(policy), None):
        guard._in_use, guard._shared = copy_policy(policy, guard._briefings, guard._shared)


def copy_policy(policy: Any, briefings: Sequence[Briefing] = (), shared: Sequence[str] = ()) -> tuple[Any, list[str]]:
    """Return a deep copy of a policy, and the names of the attributes that cannot be copied and so stay shared.

    `shared` names the attributes that are already known to be uncopyable. The `briefings` are not copied either.
    """
    attributes = getattr(policy, "__dict__", {})
    # The guards are not copied. If a policy refers to its environments, each copy would otherwise contain all others.
    kept = [*_GUARDS, briefings, *briefings, *(each.course for each in briefings)]

    def try_copy(value: Any, names: Sequence[str]) -> Any:
        same = [*kept, *(attributes[name] for name in names if name in attributes)]
        try:
            return [copy.deepcopy(value, {id(each): each for each in same})]
        except Exception:  # locks, open files and connections each raise a different error
            return None

    if found := try_copy(policy, shared):
        return found[0], list(shared)
    kept.append(policy)
    shared = [name for name, value in attributes.items() if not try_copy(value, ())]
    kept.pop()
    if found := try_copy(policy, shared):
        return found[0], shared
    return _Uncopied(policy), ["whole memory"]


class _Uncopied:
    """A stand-in for the copy of a policy that cannot be copied at all. It calls the original's methods."""

    def __init__(self, policy: Any) -> None:
        self.reset, self.act = policy.reset, policy.act


def warn_of_sharing(policy: Any, names: Sequence[str]) -> None:
    """Warn that the copies of a policy share the named attributes."""
    warnings.warn(
        f"each world flies a copy of the {type(policy).__name__}, but they share what cannot be copied: its "
        f"{', '.join(names)}. If that remembers anything of a flight, the flights are wrong. Make a policy for each "
        "world.",
        stacklevel=3,
    )
