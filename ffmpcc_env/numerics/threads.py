"""Running compiled code, which releases the interpreter's lock, on several cores."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "ffmpcc")


def in_parallel(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Part]:
    """Call `work` on one slice of the rows in each thread. Slices hold whole groups."""
    groups = -(-rows // group)
    threads = max(1, min(threads, groups))
    edges = [group * (groups * part // threads) for part in range(threads + 1)]
    others = [_pool(os.getpid()).submit(work, slice(edges[part], edges[part + 1])) for part in range(1, threads)]
    try:
        first = work(slice(0, edges[1]))
    finally:
        rest = [future.result() for future in others]
    return [first, *rest]
