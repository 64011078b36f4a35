"""Running compiled code, which releases the interpreter's lock, on several cores.

`concurrent.futures` takes as long to hand over a job and its result as a step of a hundred drones does.
"""

import functools
import inspect
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np
from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..compiler import Indices, kernel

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


def run_in_parallel(work: Callable[[slice], Part], rows: int, threads: int, group: int) -> list[Part]:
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


# Taking a batch through several kernels on several threads, a block at a time, with one call from Python in each.
#
#     calls = [partial(move, worlds, drones), partial(judge, worlds, drones, flights)]
#     in_blocks(calls, len(worlds), block=32, threads=2)
#
# does what `run_in_order(calls)` does, if the work on a world needs no other world. But the threads do not wait for the
# interpreter's lock between two kernels, and one that falls behind is helped by the others. The kernels are called by
# their addresses, so none is compiled a second time.

KernelCall = partial[None]  # a kernel with all its arguments, of which the first lists the items to work on

_links: dict[tuple[Any, ...], Indices] = {}  # by kernels: their addresses, and then the checksum of their last types
_UNLINKED = np.array([-1])


def run_in_order(calls: Sequence[KernelCall]) -> None:
    for call in calls:
        call()


def run_in_blocks(
    calls: Sequence[KernelCall], count: int, block: int, threads: int, chore: Callable[[], None] | None = None
) -> None:
    """Each call has an item, or equally many in a row, for each of `count` worlds. A `block` is a number of worlds.

    The last thread does the `chore` before it joins in.
    """
    kernels, arguments = tuple([call.func for call in calls]), tuple([call.args for call in calls])
    taken = np.zeros(threads, np.int64)

    def work(thread: slice) -> None:
        if chore and thread.stop == threads:
            chore()
        if not _run_blocks(thread.start, taken, count, block, _links.get(kernels, _UNLINKED), arguments):
            _links[kernels] = links = _link(kernels, typeof(arguments))
            if not _run_blocks(thread.start, taken, count, block, links, arguments):
                raise TypeError("Numba gives these arguments other types in a call than in `typeof`")

    run_in_parallel(work, threads, threads, 1)


def _checksum(kinds: Any) -> int:
    return zlib.crc32(str(kinds).encode())


def _link(kernels: Sequence[Any], kinds: Any) -> Indices:
    addresses = []
    for each, arguments in zip(kernels, kinds, strict=True):
        is_starred = inspect.getfullargspec(each.py_func).varargs  # which changes nothing in the machine's code
        each.compile(signature := (arguments,) if is_starred else tuple(arguments))
        compiled = each.overloads[signature]
        if arguments[0] != types.int64[::1] or compiled.signature.return_type != types.none:
            raise TypeError(f"{each.__name__} must take a contiguous array of indices first, and return nothing")
        addresses.append(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return np.array([*addresses, _checksum(kinds)], np.int64)


def _typed_checksum(_: Any, kinds: Any) -> Any:
    return types.int64(kinds), lambda context, *_: context.get_constant(types.int64, _checksum(kinds))


def _typed_take(_: Any, counts: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = builder.gep(context.make_array(counts)(context, builder, values[0]).data, [values[1]])
        return builder.atomic_rmw("add", count, ir.IntType(64)(1), "monotonic")

    return types.int64(counts, types.int64), generate


def _typed_calls(_: Any, links: Any, kinds: Any, bounds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses, convention = context.make_array(links)(context, builder, values[0]).data, context.call_conv
        first, length, count = cgutils.unpack_tuple(builder, values[2])
        for place, given in enumerate(cgutils.unpack_tuple(builder, values[1])):
            kind, (whole, *rest) = tuple(kinds[place]), cgutils.unpack_tuple(builder, given)
            items = context.make_array(kind[0])(context, builder, whole)
            each = builder.udiv(items.nitems, count)
            items.data, items.nitems = builder.gep(items.data, [builder.mul(first, each)]), builder.mul(length, each)
            items.shape = cgutils.pack_array(builder, [items.nitems])
            address = builder.load(builder.gep(addresses, [count.type(place)]))
            function = builder.inttoptr(address, convention.get_function_type(types.none, kind).as_pointer())
            status, _ = convention.call_function(builder, function, types.none, kind, [items._getvalue(), *rest])
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(links, kinds, types.UniTuple(types.int64, 3)), generate


_checksum_of: Callable[[Any], int] = intrinsic(_typed_checksum)  # of its argument's types
fetch_and_increment: Callable[[Indices, int], int] = intrinsic(
    _typed_take
)  # add 1 to a shared count, and give the old one
_call_each: Callable[[Indices, Any, tuple[int, int, int]], None] = intrinsic(_typed_calls)  # on (first, length, of)


@kernel
def _run_blocks(thread: int, taken: Indices, count: int, block: int, links: Indices, arguments: Any) -> bool:
    """Each thread has a run of blocks, and then helps with the others'. False if the `links` are for other types."""
    if links[len(links) - 1] != _checksum_of(arguments):
        return False
    threads, blocks = len(taken), (count + block - 1) // block
    for turn in range(threads):
        run = (thread + turn) % threads
        first, last = blocks * run // threads, blocks * (run + 1) // threads
        number = first + fetch_and_increment(taken, run)
        while number < last:
            _call_each(links, arguments, (number * block, min(block, count - number * block), count))
            number = first + fetch_and_increment(taken, run)
    return True
