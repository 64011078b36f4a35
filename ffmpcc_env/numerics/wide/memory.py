"""Records and arrays, of which each world reads and writes its own part."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .numbers import DOUBLE, WORD, Arithmetic, Kind, Number, varies
from .prefetching import AHEAD, LINE, LONGEST, Usage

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


def size_of(element: Any) -> int:
    return int(element.size if isinstance(element, types.Record) else getattr(element, "bitwidth", 8) // 8)


class Memory(Arithmetic):
    """Writes the instructions that read and write.

    Attributes:
        active: which worlds the code is running for, or None for all. The others must neither write nor stray.
        item: the number of each world, which is an index that is always good.
        aside: whether the code is one that a lone world may skip. Nothing is prefetched for that.
    """

    active: Number | None = None
    item: Number | None = None
    aside = False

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
        """A NumPy array of floats."""
        name = f"table.{id(table)}"
        if name not in self.builder.module.globals:
            values = ir.Constant(ir.ArrayType(DOUBLE, table.size), table.ravel().tolist())
            cgutils.global_constant(self.builder.module, name, values)
        return self.array(self.builder.module.globals[name], types.float64, table.shape)

    def _moved(self, addresses: Sequence[Any], offsets: Sequence[Any]) -> list[Any]:
        count = max(len(addresses), len(offsets))
        return [self.builder.gep(addresses[at % len(addresses)], [offsets[at % len(offsets)]]) for at in range(count)]

    def row(self, place: Place, index: Any) -> Place:
        """Along the first axis."""
        if not isinstance(index, Number) and index < 0:
            raise IndexError("an index must not be negative")
        if varies(index) and index.before is not None:
            return self.row(replace(place, addresses=self.row(place, index.before).addresses), 1)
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
            usage.distance = self.code(self.binary(operator.mul, place.strides[0], AHEAD), Kind.INT, False)
        addresses = self._moved(place.addresses, offsets)
        if usage and not usage.addresses:
            usage.addresses = addresses if isinstance(place.element, types.Record) and not place.shape[1:] else ()
        return replace(place, addresses=addresses, shape=place.shape[1:], strides=place.strides[1:])

    def field(self, record: Place, name: str) -> Place:
        kind, offset = record.element.typeof(name), record.element.offset(name)
        addresses = self._moved(record.addresses, [WORD(offset)])
        if record.usage and not self.aside and (size := 8 * getattr(kind, "nitems", 1)) <= LONGEST:
            record.usage.note(offset, size)
        if isinstance(kind, types.NestedArray):
            return Place(addresses, kind.dtype, kind.shape, kind.strides)
        return Place(addresses, kind)

    def _load(self, address: Any, stored: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, stored.as_pointer()), align=1)

    def _store(self, address: Any, code: Any) -> None:
        self.builder.store(code, self.builder.bitcast(address, code.type.as_pointer()), align=1)

    def _number(self, code: Any, element: Any) -> Number:
        """From the type in which it is stored."""
        stored, kind = STORED[element]
        if stored is BYTE:
            code = self.builder.icmp_unsigned("!=", code, code.type(None))
        elif stored is SINGLE:
            code = self.builder.fpext(code, self.shaped(DOUBLE, isinstance(code.type, ir.VectorType)))
        return Number(code, kind)

    def _stored(self, value: Any, element: Any) -> Any:
        """The inverse of `_number`, for every world."""
        stored, kind = STORED[element]
        narrow = self.builder.zext if stored is BYTE else self.builder.fptrunc
        return narrow(self.code(value, kind, self.width > 1), self.shaped(stored, self.width > 1))

    def read(self, place: Place) -> Any:
        """A number is loaded. An array or a record stays where it is."""
        if place.shape or isinstance(place.element, types.Record):
            return place
        stored = self.shaped(STORED[place.element][0], place.in_registers)
        return self._number(self.packed([self._load(each, stored) for each in place.addresses]), place.element)

    def _targets(self, place: Place, size: int) -> Sequence[Any]:
        """Where each world writes. One that is not active writes where nobody reads."""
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
        elif value == 0:
            for target in targets:
                cgutils.memset(self.builder, target, WORD(size), 0)
        else:
            raise TypeError("a record takes another of its kind, or 0")

    def _in_a_piece(self, place: Place) -> int:
        """How many consecutive entries of an array each world can move at once."""
        count = PIECE // size_of(place.element)
        return count if len(place.addresses) >= count and place.strides == (size_of(place.element),) else 1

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
        count, values = self._in_a_piece(place), list[Any]()
        while len(values) < length:
            start = self.row(place, self.binary(operator.add, first, len(values)))
            if count == 1 or length - len(values) < count:
                values.append(self.read(start))
                continue
            pieces = [self._load(each, ir.VectorType(STORED[place.element][0], count)) for each in start.addresses]
            registers = self._transposed([self._joined(pieces[seat::count]) for seat in range(count)])
            values += [self._number(each, place.element) for each in registers]
        return tuple(values)

    def write_run(self, place: Place, first: Any, values: Sequence[Any]) -> None:
        count, done, size = self._in_a_piece(place), 0, size_of(place.element)
        if place.usage and place.usage.distance is not None and self.active is None:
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
        """All of a record whose fields are numbers and vectors, of 8 bytes an entry."""
        words = self.read_run(Place(record.addresses, types.float64, (0,), (8,)), 0, record.element.size // 8)
        values: dict[str, Any] = {}
        for name in record.element.fields:
            kind, first = record.element.typeof(name), record.element.offset(name) // 8
            if isinstance(kind, types.NestedArray):
                values[name] = words[first : first + kind.nitems]
            else:
                stored = self.shaped(STORED[kind][0], varies(words[first]))
                values[name] = self._number(self.builder.bitcast(words[first].code, stored), kind)
        return values
