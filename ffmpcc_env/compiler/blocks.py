"""Running a sequence of kernels on one block of worlds after another, without returning to Python between them.

This is the compiled half of `core.threads.run_in_blocks`. The kernels are called by their addresses, so none of them
is compiled a second time.
"""

import inspect
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.extending import intrinsic

from .decorators import Indices, kernel
from .plain_python import JIT_DISABLED

# For each sequence of kernels: their addresses, followed by a checksum of the argument types that they last had.
_links: dict[tuple[Any, ...], Indices] = {}
_UNLINKED = np.array([-1])
_COUNTER_LOCK = threading.Lock()


def run_blocks(
    kernels: tuple[Any, ...], arguments: tuple[Any, ...], thread: int, taken: Indices, count: int, block: int
) -> None:
    """Run the kernels on blocks of worlds in the thread with the number `thread`, until no block is left.

    `arguments` holds a tuple for each kernel. The batch has `count` worlds, and a block has `block` worlds. All threads
    use the same `taken`, which counts the blocks taken from each thread's share, and starts as zeros.
    """
    if not _run_blocks(thread, taken, count, block, _links.get(kernels, _UNLINKED), arguments):
        _links[kernels] = links = _link(kernels, typeof(arguments))
        if not _run_blocks(thread, taken, count, block, links, arguments):
            raise TypeError("Numba gives these arguments other types in a call than in `typeof`")


def _checksum(argument_types: Any) -> int:
    return zlib.crc32(str(argument_types).encode())


def _link(kernels: Sequence[Any], argument_types: Any) -> Indices:
    """Compile the kernels for their argument types. Return their addresses, followed by the checksum of the types."""
    addresses = []
    for each, arguments in zip(kernels, argument_types, strict=True):
        is_starred = inspect.getfullargspec(each.py_func).varargs  # `*arguments` gives the same machine code
        each.compile(signature := (arguments,) if is_starred else tuple(arguments))
        compiled = each.overloads[signature]
        if arguments[0] != types.int64[::1] or compiled.signature.return_type != types.none:
            raise TypeError(f"{each.__name__} must take a contiguous array of indices first, and return nothing")
        addresses.append(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return np.array([*addresses, _checksum(argument_types)], np.int64)


def _typed_checksum(_: Any, argument_types: Any) -> Any:
    """Define the intrinsic that returns the checksum of its argument's type, which is a compile-time constant."""
    return types.int64(argument_types), lambda context, *_: context.get_constant(types.int64, _checksum(argument_types))


def _typed_increment(_: Any, counters: Any, index: Any) -> Any:
    """Define the intrinsic behind `fetch_and_increment`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = builder.gep(context.make_array(counters)(context, builder, values[0]).data, [values[1]])
        return builder.atomic_rmw("add", count, ir.IntType(64)(1), "monotonic")

    return types.int64(counters, types.int64), generate


def _typed_calls(_: Any, links: Any, argument_types: Any, bounds: Any) -> Any:
    """Define the intrinsic that calls each kernel on one block of worlds.

    The arguments are Numba types. At run time, `links` holds the kernels' addresses, and `bounds` is (the block's first
    world, the number of worlds in the block, the number in the batch).
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses, convention = context.make_array(links)(context, builder, values[0]).data, context.call_conv
        first, length, count = cgutils.unpack_tuple(builder, values[2])
        for index, given in enumerate(cgutils.unpack_tuple(builder, values[1])):
            call_types, (whole, *rest) = tuple(argument_types[index]), cgutils.unpack_tuple(builder, given)
            items = context.make_array(call_types[0])(context, builder, whole)
            per_world = builder.udiv(items.nitems, count)
            items.data = builder.gep(items.data, [builder.mul(first, per_world)])
            items.nitems = builder.mul(length, per_world)
            items.shape = cgutils.pack_array(builder, [items.nitems])
            address = builder.load(builder.gep(addresses, [count.type(index)]))
            function = builder.inttoptr(address, convention.get_function_type(types.none, call_types).as_pointer())
            status, _ = convention.call_function(builder, function, types.none, call_types, [items._getvalue(), *rest])
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(links, argument_types, types.UniTuple(types.int64, 3)), generate


def _plain_increment(counters: Indices, index: int) -> int:
    with _COUNTER_LOCK:
        counters[index] += 1
        return int(counters[index]) - 1


# Add 1 to `counters[index]` atomically, and return the value from before.
fetch_and_increment: Callable[[Indices, int], int] = _plain_increment if JIT_DISABLED else intrinsic(_typed_increment)
_checksum_of: Callable[[Any], int] = intrinsic(_typed_checksum)
_call_each: Callable[[Indices, Any, tuple[int, int, int]], None] = intrinsic(_typed_calls)


@kernel
def _run_blocks(thread: int, taken: Indices, count: int, block: int, links: Indices, arguments: Any) -> bool:
    """Run the kernels on this thread's share of the blocks of worlds, and then on what is left of the other shares.

    `links` holds the kernels' addresses, followed by the checksum of the argument types that they were compiled for.
    Return False, and do nothing, if `arguments` has other types. `run_blocks` describes the remaining arguments.
    """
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
