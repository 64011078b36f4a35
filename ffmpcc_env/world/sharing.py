"""Dividing a batch's worlds between threads."""

from collections.abc import Callable, Sequence

from ..numerics.blocks import Call, in_blocks, in_turn

LEAST_SHARE = 192  # drones: with fewer, a thread costs more than it saves
BLOCK = 96  # drones that a thread takes at a time
REGISTER = 8  # worlds, in the widest kernel


def threads_for(drones: int, threads: int) -> int:
    """How many of the threads are worth using."""
    return max(1, min(threads, drones // LEAST_SHARE))


def share(calls: Sequence[Call], worlds: int, team: int, threads: int, chore: Callable[[], None] | None = None) -> None:
    """Make the calls, which are for the same number of `worlds`. The `chore` is for others, and is done meanwhile."""
    if (threads := threads_for(worlds * team, threads)) > 1:
        in_blocks(calls, worlds, REGISTER * max(1, BLOCK // (team * REGISTER)), threads, chore)
        return
    in_turn(calls)
    if chore:
        chore()
