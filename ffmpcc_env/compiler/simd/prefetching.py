"""Asking for the records of the next worlds while these are worked on. The processor does not guess them in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from .numbers import HALF_WORD, WORD

AHEAD = 8  # worlds
LINE = 64  # bytes that the cache loads at once
LONGEST = 104  # bytes of a field: of a longer one, such as a plan, little is likely to be read


def _ask_for(builder: Any, address: Any, offsets: Sequence[int]) -> None:
    signature = ir.FunctionType(ir.VoidType(), [address.type, HALF_WORD, HALF_WORD, HALF_WORD])
    function = get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    for offset in offsets:  # to read, into the nearest cache, as data
        builder.call(function, [builder.gep(address, [WORD(offset)]), HALF_WORD(0), HALF_WORD(3), HALF_WORD(1)])


def _typed(_: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(values[0], ir.IntType(8).as_pointer())
        _ask_for(builder, address, [*range(0, record.size, LINE), record.size - 1])
        return context.get_dummy_value()

    return types.none(record), generate


prefetch: Callable[[Any], None] = intrinsic(_typed)  # by hand, in an ordinary kernel: a record that it will read soon


@dataclass(eq=False)
class Usage:
    """What the code does with one of its arrays."""

    stride: Any = None  # bytes from a world's row to the next world's, once it is indexed by world
    addresses: Sequence[Any] = ()  # of the first record that the code looks up
    words: set[int] = field(default_factory=set)  # the offsets in a record that it reads or writes anywhere

    def note(self, offset: int, size: int) -> None:
        self.words.update(range(offset, offset + size, 8))

    def _offsets(self) -> list[int]:
        """One in each line that holds a used word, however the record lies across the lines."""
        words, offsets = sorted(self.words), list[int]()
        for word, following in zip(words, [*words[1:], None], strict=False):
            if not offsets or following is None or following - offsets[-1] > LINE:
                offsets.append(word)
        return offsets

    def prefetch(self, builder: Any, address: Any, offsets: Sequence[int]) -> None:
        _ask_for(builder, builder.gep(address, [builder.mul(self.stride, WORD(AHEAD))]), offsets)

    def finish(self, builder: Any) -> None:
        """When all the code is written, and so the words are known, add to the first look-up of a record."""
        for address in self.addresses if self.stride is not None else ():
            builder.position_after(address)
            self.prefetch(builder, address, self._offsets())
