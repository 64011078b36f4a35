"""Running compiled code, which releases the interpreter's lock, on several cores.

`concurrent.futures` takes as long to hand over a job and its result as a step of a hundred drones does.
"""

import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Job(Generic[Part]):
    """The work on one slice. Once `running` is free, it has a result or an error."""

    result: Part
    error: BaseException | None = None

    def __init__(self, work: Callable[[slice], Part], part: slice) -> None:
        self._work, self._part, self.running = work, part, threading.Lock()
        self.running.acquire()

    def run(self) -> None:
        try:
            self.result = self._work(self._part)
        except BaseException as error:
            self.error = error
        self.running.release()


@functools.cache
def _pool(process: int) -> tuple[SimpleQueue[Job[Any]], list[threading.Thread]]:
    """One for each process: a forked child inherits a pool without its threads."""
    return SimpleQueue(), []


def _serve(jobs: SimpleQueue[Job[Any]]) -> None:
    while True:
        jobs.get().run()


def in_parallel(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Part]:
    """Call `work` on one slice of the rows in each thread, the first in this one. Slices hold whole groups."""
    groups = -(-rows // group)
    threads = max(1, min(threads, groups))
    edges = [group * (groups * part // threads) for part in range(threads + 1)]
    waiting, workers = _pool(os.getpid())
    while len(workers) < threads - 1 and len(workers) < (os.cpu_count() or 1):
        worker = threading.Thread(target=_serve, args=[waiting], name="ffmpcc", daemon=True)
        worker.start()
        workers.append(worker)
    others = [Job(work, slice(edges[part], edges[part + 1])) for part in range(1, threads)]
    for job in others:
        waiting.put(job)
    try:
        first = work(slice(0, edges[1]))
    finally:
        for job in others:
            job.running.acquire()
    for job in others:
        if job.error is not None:
            raise job.error
    return [first, *(job.result for job in others)]
