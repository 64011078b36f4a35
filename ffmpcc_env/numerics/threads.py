"""Running compiled code, which releases the interpreter's lock, on several cores.

`concurrent.futures` takes as long to hand over a job and its result as a step of a hundred drones does.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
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


def _slices(rows: int, threads: int, group: int) -> list[slice]:
    groups = -(-rows // group)
    threads = max(1, min(threads, groups))
    return [slice(groups * part // threads * group, groups * (part + 1) // threads * group) for part in range(threads)]


def _start(work: Callable[[slice], Part], parts: Sequence[slice]) -> list[Job[Part]]:
    (waiting, workers), jobs = _pool(os.getpid()), [Job(work, part) for part in parts]
    while len(workers) < len(jobs) and len(workers) < (os.cpu_count() or 1):
        worker = threading.Thread(target=_serve, args=[waiting], name="ffmpcc", daemon=True)
        worker.start()
        workers.append(worker)
    for job in jobs:
        waiting.put(job)
    return jobs


def in_parallel(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Part]:
    """Call `work` on one slice of the rows in each thread, the first in this one. Slices hold whole groups."""
    own, *parts = _slices(rows, threads, group)
    others = _start(work, parts)
    try:
        first = work(own)
    finally:
        rest = results_of(others)
    return [first, *rest]


def in_background(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Job[Part]]:
    """The same in other threads alone, without waiting for them."""
    return _start(work, _slices(rows, threads, group))


def results_of(jobs: Sequence[Job[Part]]) -> list[Part]:
    """Wait for all of them, and only then raise what one has raised."""
    for job in jobs:
        with job.running:
            pass
    for job in jobs:
        if job.error is not None:
            raise job.error
    return [job.result for job in jobs]
