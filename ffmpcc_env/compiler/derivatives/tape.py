"""The tape on which kernel calls record themselves, the arrays of adjoints, and the backward pass."""

import ctypes
import functools
import inspect
import mmap
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...files.cache import content_hash
from ...files.sources import source_hash
from ..decorators import Indices, kernel
from ..simd.entry import emit_groups, emitted
from ..simd.memory import ADDRESS, Location, Memory
from ..simd.translator import call
from .pullbacks import FRAME_ALIGNMENT, PULLBACK, Header, differentiate

Bytes = NDArray[np.uint8]
LOOP_WIDTH = 4  # the worlds that run at once in a kernel that has its own loop `for world in worlds`
LEAST_CAPACITY = 2**26  # bytes. The C library takes a block of this size from the system, and gives it straight back.

# A kernel enlarges its tape without holding the GIL, which Python's raw allocator allows.
_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_size_t)(("PyMem_RawMalloc", ctypes.pythonapi))
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_RawFree", ctypes.pythonapi))
if sys.platform == "linux":
    _advise = ctypes.CDLL(None).madvise


def _variables(names: Iterable[str], values: Iterable[Any], constants: frozenset[str]) -> Iterator[tuple[int, ...]]:
    """Yield the position of each array that has adjoints, among a kernel's arguments and in the tuples among them."""
    for index, (name, value) in enumerate(zip(names, values, strict=True)):
        if name in constants:
            continue
        if isinstance(value, tuple):
            members = getattr(value, "_fields", [name] * len(value))
            yield from ((index, *rest) for rest in _variables(members, value, constants))
        elif isinstance(value, Location) and isinstance(value.element, types.Float | types.Record):
            yield (index,)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fV":
            if any(value.dtype[field].base.itemsize != 8 for field in value.dtype.names or ()):
                raise TypeError(f"the records in {name} can have adjoints only if all their numbers have 8 bytes")
            yield (index,)


def _entry(values: Any, position: tuple[int, ...]) -> Any:
    for index in position:
        values = values[index]
    return values


class _Recording:
    """The version of a kernel that records itself. It takes the tape's `Header` in front of the kernel's arguments."""

    def __init__(self, original: Any, constants: frozenset[str]) -> None:
        function, width = getattr(original.py_func, "vectorized", (original.py_func, None))
        self.names = tuple(inspect.signature(function).parameters)
        loops_over_worlds = self.names[0] == "worlds"
        self.variables: list[tuple[int, ...]] | None = None  # as `_variables` yields them, from the first call on

        def body(memory: Memory, arguments: tuple[Any, ...]) -> None:
            header, arguments = arguments[0], arguments[1:]
            if width:
                emit_groups(memory, arguments, lambda world, *rest: call(memory, function, [world, *rest]))
            elif loops_over_worlds:  # it gets a tuple of one index, over which its own loop is unrolled
                emit_groups(memory, arguments, lambda world, *rest: call(memory, function, [(world,), *rest]))
            else:
                call(memory, function, arguments)
                memory.builder.ret_void()
            arrays = [_entry(arguments, at).addresses[0] for at in _variables(self.names, arguments, constants)]
            fields = [code for name in constants for code in memory.field_codes[name]]
            differentiate(memory.builder.function, header.addresses[0], arrays, fields)

        recording = emitted(function, body, width or (LOOP_WIDTH if loops_over_worlds else 1))
        # The kernel cache knows a kernel by its name and the source of its module.
        recording.__qualname__ += f".recording_{content_hash([source_hash(__name__), *sorted(constants)])}"
        self.kernel = kernel(recording)


_recording_of = functools.cache(_Recording)


def _typed_sweep(_: Any, first: Any, last: Any, workspace: Any, addresses: Any) -> Any:
    """Define the intrinsic that calls the pullbacks of the frames between two addresses, from the last to the first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, end = (builder.inttoptr(each, ADDRESS) for each in values[:2])
        pairs = zip((workspace, addresses), values[2:], strict=True)
        arrays = [context.make_array(kind)(context, builder, value).data for kind, value in pairs]
        pointers = [builder.bitcast(each, ADDRESS) for each in arrays]
        top = cgutils.alloca_once_value(builder, end)
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(builder.icmp_unsigned(">", frame := builder.load(top), start), body, after)
        builder.position_at_end(body)
        last_word = builder.bitcast(builder.gep(frame, [ir.IntType(64)(-8)]), PULLBACK.as_pointer().as_pointer())
        builder.store(builder.call(builder.load(last_word, align=1), [frame, *pointers]), top)
        builder.branch(head)
        builder.position_at_end(after)
        return context.get_dummy_value()

    return types.none(first, last, workspace, addresses), generate


_call_pullbacks: Callable[..., None] = intrinsic(_typed_sweep)


@kernel
def _sweep(start: int, end: int, workspace: Bytes, addresses: Indices) -> None:
    """Run one kernel call backwards. Its frames lie between two addresses, and `addresses` locates its adjoints."""
    _call_pullbacks(start, end, workspace, addresses)


@kernel
def _is_nonzero(memory: Bytes) -> bool:
    """Return whether any byte is not 0. Unlike NumPy, this stops soon after the first."""
    found, start = 0, 0
    while not found and start < len(memory):
        part, start = memory[start : start + 512], start + 512
        for index in range(len(part)):
            found |= part[index]
    return found != 0


def _owner(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array of which this one is a view, or else the array itself."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Place(NamedTuple):
    """Where the adjoints of an array are. Its reshaped views have the same place."""

    array: NDArray[Any]
    memory: Bytes
    address: int


class Adjoints:
    """The adjoints of any number of arrays, during one backward pass. They start as zeros.

    Arrays that share their memory share their adjoints in the same way.
    """

    def __init__(self) -> None:
        # By the `id` of an array that owns its memory: its place, and those of its parts by their offset and size.
        self._owners: dict[int, tuple[Place, dict[tuple[int, int], Place]]] = {}
        self._by_id: dict[int, Place] = {}  # a short cut, by the `id` of each place's `array`

    def __iter__(self) -> Iterator[Place]:
        """Yield the place of each array whose adjoints have been used so far."""
        return iter(self._by_id.values())

    def of(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the adjoints of a contiguous array, as an array of the same shape and type that may be written to."""
        return np.ndarray(array.shape, array.dtype, self.locate(array).memory)

    def locate(self, array: NDArray[Any]) -> Place:
        """Return the place of a contiguous array's adjoints."""
        if place := self._by_id.get(id(array)):
            return place
        owner = _owner(array)
        if not (array.flags.c_contiguous and owner.flags.c_contiguous):
            raise TypeError("only a contiguous array can have adjoints")
        if id(owner) not in self._owners:
            memory = np.zeros(owner.nbytes, np.uint8)
            self._owners[id(owner)] = Place(owner, memory, memory.ctypes.data), {}
        (_, memory, address), parts = self._owners[id(owner)]
        size = array.nbytes
        offset = 0 if size == len(memory) else array.ctypes.data - owner.ctypes.data
        if (offset, size) not in parts:
            parts[offset, size] = self._by_id[id(array)] = Place(array, memory[offset:][:size], address + offset)
        return parts[offset, size]

    def drop(self, owners: Iterable[int]) -> None:
        """Free the adjoints of the arrays that have these `id`s, and of their views."""
        for key in self._owners.keys() & owners:
            for place in self._owners.pop(key)[1].values():
                del self._by_id[id(place.array)]

    def scale(self, factor: float) -> None:
        """Multiply all the adjoints by a factor."""
        for (owner, memory, _), _ in self._owners.values():
            numbers: NDArray[Any] = memory.view(np.float32 if owner.dtype == np.float32 else np.float64)
            numbers *= factor


class _Call(NamedTuple):
    """One recorded call of a kernel."""

    start: int  # its frames lie between these two offsets in the tape
    end: int
    workspace: int  # as in the `Header`
    written: int
    arrays: list[NDArray[Any]]  # the arguments that have adjoints


class TapeMemory:
    """The memory for the frames of any number of tapes, one after another. It is freed with the last of them.

    Most of a recording's time would go into page faults if each tape had its own memory. One large block can have huge
    pages on Linux, and the system commits only the part of it that has been written to.

    Attributes:
        header: the `Header` through which the kernels find and enlarge the memory.
    """

    def __init__(self, capacity: int = 0) -> None:
        capacity = max(capacity, LEAST_CAPACITY)
        if not (address := _allocate(capacity)):
            raise MemoryError(f"there is no room for a tape of {capacity:,} bytes")
        self.header = np.zeros(len(Header), np.int64)
        self.header[[Header.ADDRESS, Header.CAPACITY]] = address, capacity
        self.header[Header.SIZE] = -address % FRAME_ALIGNMENT
        weakref.finalize(self, lambda header: _free(int(header[Header.ADDRESS])), self.header)
        if sys.platform == "linux":
            offset = address % mmap.PAGESIZE
            _advise(ctypes.c_void_p(address - offset), ctypes.c_size_t(capacity + offset), mmap.MADV_HUGEPAGE)

    @property
    def size(self) -> int:
        """The bytes that have been recorded."""
        return int(self.header[Header.SIZE])


class Tape:
    """A record of kernel calls, through which `backward` takes a gradient.

    Args:
        constants: the names of the parameters, the members of named tuples and the fields of records that get no
            adjoints. No gradient passes through them, which saves time and memory.
        memory: where the frames go. By default the tape has its own.
    """

    def __init__(self, constants: frozenset[str], memory: TapeMemory | None = None) -> None:
        self._constants, self.memory = constants, memory or TapeMemory()
        self._steps: list[_Call | Callable[[Adjoints], None]] = []

    def owners(self) -> set[int]:
        """Return the `id` of each array that owns memory which has adjoints in some recorded call."""
        return {id(_owner(array)) for step in self._steps if isinstance(step, _Call) for array in step.arrays}

    def run(self, kernel_call: partial[None]) -> None:
        """Make a kernel call and record it. The kernel must return nothing."""
        recording, arguments = _recording_of(kernel_call.func, self._constants), kernel_call.args
        if recording.variables is None:
            recording.variables = list(_variables(recording.names, arguments, self._constants))
        start = self.memory.size
        recording.kernel(self.memory.header, *arguments)
        _, end, _, _, workspace, written = self._header()
        self._steps.append(_Call(start, end, workspace, written, [_entry(arguments, at) for at in recording.variables]))

    def add_pullback(self, pullback: Callable[[Adjoints], None]) -> None:
        """Record something that was done outside a kernel, as the function that takes the adjoints back through it."""
        self._steps.append(pullback)

    def backward(self, adjoints: Adjoints) -> None:
        """Turn the adjoints of the arrays as they were after the recorded calls into those of the arrays before."""
        address = self._header()[Header.ADDRESS]
        for step in reversed(self._steps):
            if not isinstance(step, _Call):
                step(adjoints)
                continue
            places = [adjoints.locate(array) for array in step.arrays]
            # If the loss does not depend on anything that a kernel wrote, the kernel's pullbacks would change nothing.
            if any(step.written >> index & 1 and _is_nonzero(each.memory) for index, each in enumerate(places)):
                addresses = np.array([each.address for each in places], np.int64)
                _sweep(address + step.start, address + step.end, np.zeros(step.workspace, np.uint8), addresses)

    def _header(self) -> list[int]:
        """Return the entries of the `Header`. Raise if the memory has run out, because frames were then overwritten."""
        header: list[int] = self.memory.header.tolist()
        if header[Header.OUT_OF_MEMORY]:
            raise MemoryError(f"there is no room for a tape of more than {header[Header.CAPACITY]:,} bytes")
        return header
