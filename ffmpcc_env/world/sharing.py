"""Dividing a batch's worlds between threads. Work is counted in the steps of one drone."""

from collections.abc import Callable

from ..numerics.compiling import Indices
from ..numerics.threads import in_parallel

LEAST_SHARE = 192  # with less to do, a thread costs more than it saves
WAKING = 64  # what this thread does while the others wake up


def share(
    work: Callable[[Indices], None],
    worlds: Indices,
    team: int,
    threads: int,
    chore: Callable[[], None] | None = None,
    chore_cost: int = 0,
) -> None:
    """Call `work` on a run of the worlds in each thread. This one also does the `chore`, and so takes fewer."""
    threads = max(1, min(threads, len(worlds) * team // LEAST_SHARE))
    own = max(0, (len(worlds) + (threads - 1) * (WAKING - chore_cost) // team) // threads)

    def do(part: slice) -> None:
        if part.start:
            first, last = (own + (len(worlds) - own) * (edge - 1) // (threads - 1) for edge in (part.start, part.stop))
            return work(worlds[first:last])
        work(worlds[:own])
        return chore() if chore else None

    in_parallel(do, threads, threads, 1)
