"""Prefetching the records of later worlds into the cache. The processor's own prefetcher does not load them in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from ..plain_python import JIT_DISABLED
from .arithmetic import HALF_WORD, WORD

PREFETCH_DISTANCE = 8  # worlds
CACHE_LINE = 64  # bytes that the cache loads at once
LONGEST_PREFETCH = 104  # bytes. A longer field, such as a plan, is seldom read whole, and is not prefetched.


def _emit_prefetch(builder: Any, address: Any, offsets: Sequence[int]) -> None:
    signature = ir.FunctionType(ir.VoidType(), [address.type, HALF_WORD, HALF_WORD, HALF_WORD])
    function = get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    for offset in offsets:  # the three flags mean: for reading, into the nearest cache, as data
        builder.call(function, [builder.gep(address, [WORD(offset)]), HALF_WORD(0), HALF_WORD(3), HALF_WORD(1)])


def _typed(_: Any, record: Any) -> Any:
    """Define the intrinsic behind `prefetch`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(values[0], ir.IntType(8).as_pointer())
        _emit_prefetch(builder, address, [*range(0, record.size, CACHE_LINE), record.size - 1])
        return context.get_dummy_value()

    return types.none(record), generate


# In an ordinary kernel, `prefetch(record)` starts to load a record that the kernel will read soon.
prefetch: Callable[[Any], None] = (lambda record: None) if JIT_DISABLED else intrinsic(_typed)


@dataclass(eq=False)
class AccessPattern:
    """The parts of one array argument that a vectorized function uses, collected while the function is compiled."""

    stride: Any = None  # bytes from one world's row to the next, once the code has indexed the array by world
    addresses: Sequence[Any] = ()  # of the first record that the code looks up
    words: set[int] = field(default_factory=set)  # the byte offsets in a record that the code reads or writes

    def note(self, offset: int, size: int) -> None:
        """Note that the code uses `size` bytes at this offset in a record."""
        self.words.update(range(offset, offset + size, 8))

    def _offsets(self) -> list[int]:
        """Return offsets that touch every cache line with a used word, however the record is aligned."""
        words, offsets = sorted(self.words), list[int]()
        for word, following in zip(words, [*words[1:], None], strict=False):
            if not offsets or following is None or following - offsets[-1] > CACHE_LINE:
                offsets.append(word)
        return offsets

    def prefetch(self, builder: Any, address: Any, offsets: Sequence[int]) -> None:
        """Emit prefetches for the row that lies `PREFETCH_DISTANCE` worlds after `address`."""
        _emit_prefetch(builder, builder.gep(address, [builder.mul(self.stride, WORD(PREFETCH_DISTANCE))]), offsets)

    def finish(self, builder: Any) -> None:
        """Insert the prefetches after the first look-up of a record. Call it last, when all used words are known."""
        for address in self.addresses if self.stride is not None else ():
            builder.position_after(address)
            self.prefetch(builder, address, self._offsets())
