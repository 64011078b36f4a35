"""The hook through which the differentiable environment sees what a step of the world does.

A gradient can follow a number only through what the `Tracer` sees. So within a step, a number that depends on an action
moves only in kernels that `threads.run_in_order` calls, or by `copy_entries`.
"""

from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol

from numpy.typing import NDArray


class Tracer(Protocol):
    """What follows the steps of a world."""

    def run(self, call: partial[None]) -> None:
        """Make a kernel call."""

    def note_copy(self, target: NDArray[Any], into: Any, source: NDArray[Any], entries: Any) -> None:
        """Note that `copy_entries` has been called with these arguments."""


TRACER: ContextVar[Tracer | None] = ContextVar("tracer", default=None)


def copy_entries(target: NDArray[Any], into: Any, source: NDArray[Any], entries: Any) -> None:
    """Do `target[into] = source[entries]`, for a new array `target` and indices that name no entry twice."""
    target[into] = source[entries]
    if tracer := TRACER.get():
        tracer.note_copy(target, into, source, entries)
