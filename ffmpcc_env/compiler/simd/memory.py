"""Records and arrays, of which each world reads and writes its own part."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types

from .numbers import DOUBLE, WORD, Arithmetic, Kind, Number, is_number, kind_of, varies
from .prefetching import LINE, LONGEST, Usage

BYTE, SINGLE = ir.IntType(8), ir.FloatType()
ADDRESS = BYTE.as_pointer()
STORED = {
    types.float64: (DOUBLE, Kind.FLOAT),
    types.float32: (SINGLE, Kind.FLOAT),
    types.int64: (WORD, Kind.INT),
    types.boolean: (BYTE, Kind.BOOL),
}
PIECE = 16  # bytes that a world moves in one instruction


@dataclass(frozen=True, eq=False)
class Place:
    """An array, a record or a number in memory."""

    addresses: Sequence[Any]  # one that the worlds share, or one for each
    element: Any  # Numba's type
    shape: tuple[Any, ...] = ()
    strides: tuple[Any, ...] = ()  # bytes
    in_registers: bool = False  # whether each element is a whole register, with an entry for each world
    usage: Usage | None = None  # of the argument that it is a row of
    writable: bool = True


def storage(element: Any) -> tuple[Any, Kind]:
    """The LLVM type in which a number of Numba's type is stored, and its kind."""
    if element not in STORED:
        raise TypeError(f"an array or a field must hold float64, float32, int64 or bool, not {element}")
    return STORED[element]


def size_of(element: Any) -> int:
    return int(element.size if isinstance(element, types.Record) else getattr(element, "bitwidth", 8) // 8)


class Memory(Arithmetic):
    """Writes the instructions that read and write.

    Attributes:
        active: which worlds the code is running for, or None for all. The others must neither write nor stray.
        item: the number of each world, which is an index that is always good.
        aside: whether the code is one that a lone world may skip. Nothing is prefetched for that.
        writes: how many writes have been compiled so far.
    """

    active: Number | None = None
    item: Number | None = None
    aside = False
    writes = 0

    def __init__(self, builder: Any, width: int) -> None:
        super().__init__(builder, width)
        self._looked_up: set[tuple[Place, Number, Number | None, Any]] = set()  # with the active worlds and the block

    def narrowed(self, condition: Number) -> Number:
        """The active worlds in which it holds."""
        if self.active is None or not varies(condition):
            return condition
        return self.binary(operator.and_, self.active, condition)  # type: ignore[no-any-return]

    def array(self, address: Any, element: Any, shape: tuple[Any, ...], step: int | None = None) -> Place:
        """In C order."""
        strides: list[Any] = [step or size_of(element)]
        for length in shape[:0:-1]:
            strides.insert(0, self.binary(operator.mul, strides[0], length))
        return Place([self.builder.bitcast(address, ADDRESS)], element, shape, tuple(strides))

    def _on_the_stack(self, element: Any, count: int) -> Any:
        with self.builder.goto_entry_block():
            return self.builder.bitcast(self.builder.alloca(ir.ArrayType(element, count)), ADDRESS)

    def scratch(self, element: Any, *shape: int) -> Place:
        room = self._on_the_stack(self.shaped(DOUBLE, self.width > 1), math.prod(shape))
        return replace(self.array(room, element, shape, 8 * self.width), in_registers=self.width > 1)

    def constant(self, table: Any) -> Place:
        """A global NumPy array of numbers."""
        name, element = f"table.{id(table)}", numba.from_dtype(table.dtype)
        if name not in self.builder.module.globals:
            stored = storage(element)[0]
            entries = table.astype(int if stored is BYTE else table.dtype).ravel().tolist()
            values = ir.Constant(ir.ArrayType(stored, table.size), entries)
            cgutils.global_constant(
                self.builder.module, name, values
            ).table = table  # kept, so that the id stays its own
        return replace(self.array(self.builder.module.globals[name], element, table.shape), writable=False)

    def _moved(self, addresses: Sequence[Any], offsets: Sequence[Any]) -> list[Any]:
        count = max(len(addresses), len(offsets))
        return [self.builder.gep(addresses[at % len(addresses)], [offsets[at % len(offsets)]]) for at in range(count)]

    def row(self, place: Place, index: Any) -> Place:
        """Along the first axis."""
        if not place.shape:
            raise IndexError("there are more indices than the array has axes")
        if kind_of(index) != Kind.INT:
            raise TypeError(f"an index must be a signed integer, not of the kind {kind_of(index).name}")
        if not isinstance(index, Number) and index < 0:
            raise IndexError("an index must not be negative")
        if not (isinstance(index, Number) or isinstance(place.shape[0], Number)) and index >= place.shape[0]:
            raise IndexError(f"index {index} is beyond an axis of length {place.shape[0]}")
        if varies(index) and index.before is not None and self._has_row_before(place, index.before):
            beyond = self._moved(
                self.row(place, index.before).addresses, [self.code(place.strides[0], Kind.INT, False)]
            )
            return replace(place, addresses=beyond, shape=place.shape[1:], strides=place.strides[1:])
        if varies(index):
            self._looked_up.add((place, index, self.active, self.builder.block))
        by_world = varies(index) or index is self.item
        if varies(index):
            if place.in_registers:
                raise TypeError("an index into scratch must be the same for all the worlds")
            index = index if self.active is None or index is self.item else self.select(self.active, index, 0)
            stride = self.code(place.strides[0], Kind.INT, False)
            offsets = [self.builder.mul(each, stride) for each in self.unpacked(self.code(index, Kind.INT, True))]
        else:
            offsets = [self.code(self.binary(operator.mul, index, place.strides[0]), Kind.INT, False)]
        if (usage := None if self.aside else place.usage) and not usage.addresses and by_world:
            usage.stride = self.code(place.strides[0], Kind.INT, False)
        addresses = self._moved(place.addresses, offsets)
        if usage and not usage.addresses:
            usage.addresses = addresses if isinstance(place.element, types.Record) and not place.shape[1:] else ()
        return replace(place, addresses=addresses, shape=place.shape[1:], strides=place.strides[1:])

    def _has_row_before(self, place: Place, before: Number) -> bool:
        """Whether a row can be found as the one after row `before`.

        A world that is not active then reads row 1. That is also sure to exist if the active ones use both rows.
        """
        has_two_rows = not isinstance(place.shape[0], Number) and place.shape[0] > 1
        return before.kind == Kind.INT and (
            self.active is None or has_two_rows or (place, before, self.active, self.builder.block) in self._looked_up
        )

    def field(self, record: Place, name: str) -> Place:
        if name not in record.element.fields:
            raise AttributeError(f"the record has no field {name}")
        kind, offset = record.element.typeof(name), record.element.offset(name)
        addresses = self._moved(record.addresses, [WORD(offset)])
        if record.usage and not self.aside and (size := 8 * getattr(kind, "nitems", 1)) <= LONGEST:
            record.usage.note(offset, size)
        if isinstance(kind, types.NestedArray):
            return Place(addresses, kind.dtype, kind.shape, kind.strides, writable=record.writable)
        return Place(addresses, kind, writable=record.writable)

    def _load(self, address: Any, stored: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, stored.as_pointer()), align=1)

    def _store(self, address: Any, code: Any) -> None:
        self.builder.store(code, self.builder.bitcast(address, code.type.as_pointer()), align=1)

    def _number(self, code: Any, element: Any) -> Number:
        """From the type in which it is stored."""
        stored, kind = storage(element)
        if stored is BYTE:
            code = self.builder.icmp_unsigned("!=", code, code.type(None))
        elif stored is SINGLE:
            code = self.builder.fpext(code, self.shaped(DOUBLE, isinstance(code.type, ir.VectorType)))
        return Number(code, kind)

    def _stored(self, value: Any, element: Any) -> Any:
        """The inverse of `_number`, for every world."""
        stored, kind = storage(element)
        narrow = self.builder.zext if stored is BYTE else self.builder.fptrunc
        return narrow(self.code(value, kind, self.width > 1), self.shaped(stored, self.width > 1))

    def read(self, place: Place) -> Any:
        """A number is loaded. An array or a record stays where it is."""
        if place.shape or isinstance(place.element, types.Record):
            return place
        stored = self.shaped(storage(place.element)[0], place.in_registers)
        return self._number(self.packed([self._load(each, stored) for each in place.addresses]), place.element)

    def _targets(self, place: Place, size: int) -> Sequence[Any]:
        """Where each world writes. One that is not active writes where nobody reads."""
        self.writes += 1
        if not place.writable:
            raise TypeError("this array is read-only")
        if len(place.addresses) < self.width:
            raise TypeError("a world may write only to its own rows")
        if self.active is None:
            return place.addresses
        sink = self._on_the_stack(BYTE, size)
        pairs = zip(self.unpacked(self.active.code), place.addresses, strict=True)
        return [self.builder.select(active, address, sink) for active, address in pairs]

    def write(self, place: Place, value: Any) -> None:
        """A number; or to a record another record, or 0 for all its fields."""
        if place.shape:
            raise TypeError("an array is written entry by entry")
        if place.in_registers:
            self.writes += 1
            value = value if self.active is None else self.select(self.active, value, self.read(place))
            self._store(place.addresses[0], self._stored(value, place.element))
            return
        size = size_of(place.element)
        targets = self._targets(place, size)
        if not isinstance(place.element, types.Record):
            for target, entry in zip(targets, self.unpacked(self._stored(value, place.element)), strict=True):
                self._store(target, entry)
        elif isinstance(value, Place) and value.element == place.element:
            for seat, target in enumerate(targets):
                cgutils.raw_memmove(self.builder, target, value.addresses[seat % len(value.addresses)], WORD(size), 1)
        elif is_number(value) and value == 0:
            for target in targets:
                cgutils.memset(self.builder, target, WORD(size), 0)
        else:
            raise TypeError("a record takes another of its kind, or 0")

    def _in_a_piece(self, place: Place) -> int:
        """How many consecutive entries of an array each world can move at once."""
        count = PIECE // size_of(place.element)
        is_dense = place.element in STORED and place.strides == (size_of(place.element),)
        return count if is_dense and len(place.addresses) >= count else 1

    def _check_run(self, place: Place, first: Any, length: int) -> None:
        if not place.shape:
            raise TypeError("an array is needed here")
        if not (isinstance(first, Number) or isinstance(place.shape[0], Number)) and first + length > place.shape[0]:
            raise IndexError(f"index {first + length - 1} is beyond an axis of length {place.shape[0]}")

    def _transposed(self, registers: list[Any]) -> list[Any]:
        """Turn n registers with a piece of n entries from every nth world into n with one entry from each, or back."""
        count, half = len(registers), len(registers) // 2
        order = [at + side for at in range(self.width) if at % count < half for side in (0, self.width)]
        for _ in range(count.bit_length() - 1):
            registers = [
                self.shuffled(registers[first], registers[first + half], [at + shift for at in order])
                for first in range(half)
                for shift in (0, half)
            ]
        return registers

    def _joined(self, pieces: list[Any]) -> Any:
        if len(pieces) == 1:
            return pieces[0]
        first, second = self._joined(pieces[: len(pieces) // 2]), self._joined(pieces[len(pieces) // 2 :])
        return self.shuffled(first, second, range(2 * first.type.count))

    def read_run(self, place: Place, first: Any, length: int) -> tuple[Any, ...]:
        """Consecutive entries, in pieces where that can be done."""
        self._check_run(place, first, length)
        count, values = self._in_a_piece(place), list[Any]()
        while len(values) < length:
            start = self.row(place, self.binary(operator.add, first, len(values)))
            if count == 1 or length - len(values) < count:
                values.append(self.read(start))
                continue
            pieces = [self._load(each, ir.VectorType(storage(place.element)[0], count)) for each in start.addresses]
            registers = self._transposed([self._joined(pieces[seat::count]) for seat in range(count)])
            values += [self._number(each, place.element) for each in registers]
        return tuple(values)

    def write_run(self, place: Place, first: Any, values: Sequence[Any]) -> None:
        self._check_run(place, first, len(values))
        count, done, size = self._in_a_piece(place), 0, size_of(place.element)
        if place.usage and place.usage.stride is not None and self.active is None:
            for address in self.row(place, first).addresses:
                place.usage.prefetch(self.builder, address, range(0, len(values) * size, LINE))
        while done < len(values):
            if count == 1 or len(values) < count or len(values) - done == 1:
                self.write(self.row(place, self.binary(operator.add, first, done)), values[done])
                done += 1
                continue
            done = min(done, len(values) - count)  # the last piece may overlap the one before
            registers = self._transposed([self._stored(each, place.element) for each in values[done : done + count]])
            for seat, target in enumerate(
                self._targets(self.row(place, self.binary(operator.add, first, done)), PIECE)
            ):
                register, start = registers[seat % count], seat - seat % count
                self._store(target, self.shuffled(register, register, range(start, start + count)))
            done += count

    def fields(self, record: Place) -> dict[str, Any]:
        """Those fields of a record that are numbers or vectors, of 8 bytes an entry."""
        length = record.element.size // 8
        words = self.read_run(Place(record.addresses, types.float64, (length,), (8,)), 0, length)

        def number(word: Number, element: Any) -> Number:
            return self._number(self.builder.bitcast(word.code, self.shaped(STORED[element][0], varies(word))), element)

        values: dict[str, Any] = {}
        for name in record.element.fields:
            kind, (first, askew) = record.element.typeof(name), divmod(record.element.offset(name), 8)
            element, shape = (kind.dtype, kind.shape) if isinstance(kind, types.NestedArray) else (kind, ())
            if element in (types.float64, types.int64) and len(shape) < 2 and not askew:
                entries = tuple(number(word, element) for word in words[first : first + math.prod(shape)])
                values[name] = entries if shape else entries[0]
        return values
