"""The type of a policy whose class the caller need not know."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from ffmpcc_env import Briefing


class MadePolicy(Protocol):
    """What `make`, `from_flat` and `from_sb3` return. A type checker lets any further attribute pass."""

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight.

        Args:
            briefing: `env.briefing`, or `env.briefings` of a vector environment.
        """

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """The actions, in the form in which `env.step` takes them.

        Args:
            observations: `Dict` observations by agent, or the arrays of a vector environment.
        """

    def __getattr__(self, name: str) -> Any: ...
