"""Running kernels on several threads. Kernels release the GIL, so the threads use several cores.

The thread pool is our own because `concurrent.futures` takes as long to hand over a job and its result as one step of
a hundred drones takes.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np

from ..compiler import JIT_DISABLED
from ..compiler.blocks import run_blocks
from .tracing import TRACER

Part = TypeVar("Part")


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Job(Generic[Part]):
    """The work on one slice of rows. The lock `running` is released when the job has a `result` or an `error`."""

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
def _pool(process: int) -> tuple[SimpleQueue[_Job[Any]], list[threading.Thread]]:
    """Return the job queue and the threads of this process. A forked child needs its own, as it inherits no threads."""
    return SimpleQueue(), []


def _serve(jobs: SimpleQueue[_Job[Any]]) -> None:
    while True:
        jobs.get().run()


def run_in_parallel(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Part]:
    """Split `rows` rows into one slice for each thread, call `work` on each slice, and return the results in order.

    Each slice starts and ends at a multiple of `group`, so the last may reach beyond `rows`. The first slice is done by
    the calling thread. An exception in any thread is raised here, after all threads have finished.
    """
    groups = -(-rows // group)
    threads = max(1, min(threads, groups))
    edges = [group * (groups * part // threads) for part in range(threads + 1)]
    queue, workers = _pool(os.getpid())
    while len(workers) < threads - 1 and len(workers) < (os.cpu_count() or 1):
        worker = threading.Thread(target=_serve, args=[queue], name="ffmpcc", daemon=True)
        worker.start()
        workers.append(worker)
    others = [_Job(work, slice(edges[part], edges[part + 1])) for part in range(1, threads)]
    for job in others:
        queue.put(job)
    try:
        first = work(slice(0, edges[1]))
    finally:
        for job in others:
            job.running.acquire()
    for job in others:
        if job.error is not None:
            raise job.error
    return [first, *(job.result for job in others)]


KernelCall = partial[None]  # a kernel with all its arguments. The first is the array of items to work on.


def run_in_order(calls: Sequence[KernelCall]) -> None:
    """Make the kernel calls one after another, in this thread. A `Tracer`, if there is one, makes them instead."""
    tracer = TRACER.get()
    for call in calls:
        if tracer is None:
            call()
        else:
            tracer.run(call)


def run_in_blocks(
    calls: Sequence[KernelCall], count: int, block: int, threads: int, side_task: Callable[[], None] | None = None
) -> None:
    """Make the kernel calls on several threads, each of which takes `block` worlds at a time through all the kernels.

        calls = [partial(move, worlds, drones), partial(score, worlds, drones, flights)]
        run_in_blocks(calls, len(worlds), block=32, threads=2)

    The result is that of `run_in_order(calls)`, provided that the work on one world does not depend on another world.
    The threads do not wait for the GIL between two kernels, and a thread that finishes early takes blocks from the
    others. Each call's first argument must hold the same number of consecutive items for each of the `count` worlds.
    The last thread runs `side_task` before it starts on the blocks.
    """
    if JIT_DISABLED:  # there are no addresses to call, and one thread is easier to debug
        run_in_order(calls)
        if side_task:
            side_task()
        return
    kernels, arguments = tuple([call.func for call in calls]), tuple([call.args for call in calls])
    taken = np.zeros(threads, np.int64)

    def work(thread: slice) -> None:
        if side_task and thread.stop == threads:
            side_task()
        run_blocks(kernels, arguments, thread.start, taken, count, block)

    run_in_parallel(work, threads, threads, 1)
