"""Emitting loads and stores for arrays and records, in which each world has its own address."""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types

from .arithmetic import DOUBLE, WORD, Arithmetic, Kind, Number, is_number, is_varying, kind_of
from .prefetching import CACHE_LINE, LONGEST_PREFETCH, AccessPattern

BYTE, SINGLE = ir.IntType(8), ir.FloatType()
ADDRESS = BYTE.as_pointer()
STORED = {
    types.float64: (DOUBLE, Kind.FLOAT),
    types.float32: (SINGLE, Kind.FLOAT),
    types.int64: (WORD, Kind.INT),
    types.boolean: (BYTE, Kind.BOOL),
}
CHUNK = 16  # bytes that are loaded or stored for one world in one instruction


@dataclass(frozen=True, eq=False)
class Location:
    """An array, a record or a number in memory, as the compiler knows it."""

    addresses: Sequence[Any]  # one that all the worlds share, or one for each world
    element: Any  # Numba's type
    shape: tuple[Any, ...] = ()
    strides: tuple[Any, ...] = ()  # bytes
    is_interleaved: bool = False  # whether each element is stored as a vector, with one lane for each world
    pattern: AccessPattern | None = None  # of the kernel's argument that this is a part of
    writable: bool = True


def storage(element: Any) -> tuple[Any, Kind]:
    """Return the LLVM type in which a number of this Numba type is stored, and the number's kind."""
    if element not in STORED:
        raise TypeError(f"an array or a field must hold float64, float32, int64 or bool, not {element}")
    return STORED[element]


def size_of(element: Any) -> int:
    """Return the size of a number or a record of this Numba type, in bytes."""
    return int(element.size if isinstance(element, types.Record) else getattr(element, "bitwidth", 8) // 8)


class Memory(Arithmetic):
    """Emits loads and stores, in addition to arithmetic.

    Attributes:
        mask: the worlds for which the code being emitted is active, or None for all. The other worlds must not write,
            and must not read outside an array.
        item: the index of each world in the batch. It is valid even for a world that is masked out.
        skippable: whether, at a width of 1, the code is inside a branch. Nothing is prefetched for such code.
        writes: how many writes have been emitted so far.
        field_codes: for each name of a field, the LLVM values that have stood for it: addresses, and loaded numbers.
    """

    mask: Number | None = None
    item: Number | None = None
    skippable = False
    writes = 0

    def __init__(self, builder: Any, width: int) -> None:
        super().__init__(builder, width)
        # The look-ups with a varying index so far: the array, the index, the mask and the basic block.
        self._looked_up: set[tuple[Location, Number, Number | None, Any]] = set()
        self.field_codes: defaultdict[str, list[Any]] = defaultdict(list)

    def masked(self, condition: Number) -> Number:
        """Return the condition, restricted to the active worlds."""
        if self.mask is None or not is_varying(condition):
            return condition
        return self.binary(operator.and_, self.mask, condition)  # type: ignore[no-any-return]

    def array(self, address: Any, element: Any, shape: tuple[Any, ...], step: int | None = None) -> Location:
        """Return the location of a C-contiguous array. `step` is the bytes per element, if not the element's size."""
        strides: list[Any] = [step or size_of(element)]
        for length in shape[:0:-1]:
            strides.insert(0, self.binary(operator.mul, strides[0], length))
        return Location([self.builder.bitcast(address, ADDRESS)], element, shape, tuple(strides))

    def _allocate(self, element: Any, count: int) -> Any:
        """Reserve `count` elements on the stack, and return their address."""
        with self.builder.goto_entry_block():
            return self.builder.bitcast(self.builder.alloca(ir.ArrayType(element, count)), ADDRESS)

    def scratch(self, element: Any, *shape: int) -> Location:
        """Return a new array on the stack, of which each world has its own copy."""
        address = self._allocate(self.llvm_type(DOUBLE, self.width > 1), math.prod(shape))
        return replace(self.array(address, element, shape, 8 * self.width), is_interleaved=self.width > 1)

    def constant(self, table: Any) -> Location:
        """Return a read-only copy, within the compiled code, of a global NumPy array of numbers."""
        name, element = f"table.{id(table)}", numba.from_dtype(table.dtype)
        if name not in self.builder.module.globals:
            stored = storage(element)[0]
            entries = table.astype(int if stored is BYTE else table.dtype).ravel().tolist()
            values = ir.Constant(ir.ArrayType(stored, table.size), entries)
            cgutils.global_constant(
                self.builder.module, name, values
            ).table = table  # keeps the array alive, so that its id is not reused
        return replace(self.array(self.builder.module.globals[name], element, table.shape), writable=False)

    def _offset(self, addresses: Sequence[Any], offsets: Sequence[Any]) -> list[Any]:
        """Add byte offsets to addresses. Each sequence has one entry for all the worlds, or one for each world."""
        count = max(len(addresses), len(offsets))
        return [self.builder.gep(addresses[at % len(addresses)], [offsets[at % len(offsets)]]) for at in range(count)]

    def row(self, location: Location, index: Any) -> Location:
        """Return `location[index]`, along the first axis. A varying index counts as 0 in a world that is masked out."""
        if not location.shape:
            raise IndexError("there are more indices than the array has axes")
        if kind_of(index) != Kind.INT:
            raise TypeError(f"an index must be a signed integer, not of the kind {kind_of(index).name}")
        if not isinstance(index, Number) and index < 0:
            raise IndexError("an index must not be negative")
        if not (isinstance(index, Number) or isinstance(location.shape[0], Number)) and index >= location.shape[0]:
            raise IndexError(f"index {index} is beyond an axis of length {location.shape[0]}")
        if is_varying(index) and index.before is not None and self._has_row_before(location, index.before):
            beyond = self._offset(
                self.row(location, index.before).addresses, [self.code(location.strides[0], Kind.INT, False)]
            )
            return replace(location, addresses=beyond, shape=location.shape[1:], strides=location.strides[1:])
        if is_varying(index):
            self._looked_up.add((location, index, self.mask, self.builder.block))
        by_world = is_varying(index) or index is self.item
        if is_varying(index):
            if location.is_interleaved:
                raise TypeError("an index into scratch must be the same for all the worlds")
            index = index if self.mask is None or index is self.item else self.select(self.mask, index, 0)
            stride = self.code(location.strides[0], Kind.INT, False)
            offsets = [self.builder.mul(each, stride) for each in self.unpack(self.code(index, Kind.INT, True))]
        else:
            offsets = [self.code(self.binary(operator.mul, index, location.strides[0]), Kind.INT, False)]
        if (pattern := None if self.skippable else location.pattern) and not pattern.addresses and by_world:
            pattern.stride = self.code(location.strides[0], Kind.INT, False)
        addresses = self._offset(location.addresses, offsets)
        if pattern and not pattern.addresses:
            pattern.addresses = (
                addresses if isinstance(location.element, types.Record) and not location.shape[1:] else ()
            )
        return replace(location, addresses=addresses, shape=location.shape[1:], strides=location.strides[1:])

    def _has_row_before(self, location: Location, before: Number) -> bool:
        """Return whether it is safe to find row `before` + 1 by adding one stride to the address of row `before`.

        A world that is masked out then reads row 1. That row is sure to exist if the array has a fixed length above 1,
        or if the active worlds use both rows.
        """
        has_two_rows = not isinstance(location.shape[0], Number) and location.shape[0] > 1
        return before.kind == Kind.INT and (
            self.mask is None or has_two_rows or (location, before, self.mask, self.builder.block) in self._looked_up
        )

    def field(self, record: Location, name: str) -> Location:
        """Return the location of a record's field."""
        if name not in record.element.fields:
            raise AttributeError(f"the record has no field {name}")
        kind, offset = record.element.typeof(name), record.element.offset(name)
        addresses = self._offset(record.addresses, [WORD(offset)])
        self.field_codes[name] += addresses
        if record.pattern and not self.skippable and (size := 8 * getattr(kind, "nitems", 1)) <= LONGEST_PREFETCH:
            record.pattern.note(offset, size)
        if isinstance(kind, types.NestedArray):
            return Location(addresses, kind.dtype, kind.shape, kind.strides, writable=record.writable)
        return Location(addresses, kind, writable=record.writable)

    def _load(self, address: Any, stored: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, stored.as_pointer()), align=1)

    def _store(self, address: Any, code: Any) -> None:
        self.builder.store(code, self.builder.bitcast(address, code.type.as_pointer()), align=1)

    def _number(self, code: Any, element: Any) -> Number:
        """Convert a loaded value from the type in which it is stored to a `Number`."""
        stored, kind = storage(element)
        if stored is BYTE:
            code = self.builder.icmp_unsigned("!=", code, code.type(None))
        elif stored is SINGLE:
            code = self.builder.fpext(code, self.llvm_type(DOUBLE, isinstance(code.type, ir.VectorType)))
        return Number(code, kind)

    def _stored(self, value: Any, element: Any) -> Any:
        """Convert a number to the type in which it is stored, with one lane for each world."""
        stored, kind = storage(element)
        narrow = self.builder.zext if stored is BYTE else self.builder.fptrunc
        return narrow(self.code(value, kind, self.width > 1), self.llvm_type(stored, self.width > 1))

    def read(self, location: Location) -> Any:
        """Load a number. The location of an array or a record is returned as it is."""
        if location.shape or isinstance(location.element, types.Record):
            return location
        stored = self.llvm_type(storage(location.element)[0], location.is_interleaved)
        return self._number(self.pack([self._load(each, stored) for each in location.addresses]), location.element)

    def _targets(self, location: Location, size: int) -> Sequence[Any]:
        """Return the address that each world writes to. A masked-out world gets a dummy address on the stack."""
        self.writes += 1
        if not location.writable:
            raise TypeError("this array is read-only")
        if len(location.addresses) < self.width:
            raise TypeError("a world may write only to its own rows")
        if self.mask is None:
            return location.addresses
        sink = self._allocate(BYTE, size)
        pairs = zip(self.unpack(self.mask.code), location.addresses, strict=True)
        return [self.builder.select(mask, address, sink) for mask, address in pairs]

    def write(self, location: Location, value: Any) -> None:
        """Store a number. A record takes another record of its type, or 0 to clear all its fields."""
        if location.shape:
            raise TypeError("an array is written entry by entry")
        if location.is_interleaved:
            self.writes += 1
            value = value if self.mask is None else self.select(self.mask, value, self.read(location))
            self._store(location.addresses[0], self._stored(value, location.element))
            return
        size = size_of(location.element)
        targets = self._targets(location, size)
        if not isinstance(location.element, types.Record):
            for target, entry in zip(targets, self.unpack(self._stored(value, location.element)), strict=True):
                self._store(target, entry)
        elif isinstance(value, Location) and value.element == location.element:
            for lane, target in enumerate(targets):
                cgutils.raw_memmove(self.builder, target, value.addresses[lane % len(value.addresses)], WORD(size), 1)
        elif is_number(value) and value == 0:
            for target in targets:
                cgutils.memset(self.builder, target, WORD(size), 0)
        else:
            raise TypeError("a record takes another of its kind, or 0")

    def copy_fields(self, target: Location, source: Location, names: Sequence[str]) -> None:
        """Copy the named fields from one record to another of the same type."""
        are_single = all(isinstance(each, Location) and not each.shape for each in (target, source))
        if not (are_single and isinstance(source.element, types.Record) and source.element == target.element):
            raise TypeError("copy_fields takes two records of the same type")
        for name in names:
            into, origins = self.field(target, name), self.field(source, name).addresses
            size = size_of(into.element) * math.prod(into.shape)
            for lane, address in enumerate(self._targets(into, size)):
                cgutils.raw_memmove(self.builder, address, origins[lane % len(origins)], WORD(size), 1)

    def _entries_per_chunk(self, location: Location) -> int:
        """Return how many consecutive entries of an array can be loaded or stored for a world in one instruction."""
        count = CHUNK // size_of(location.element)
        is_dense = location.element in STORED and location.strides == (size_of(location.element),)
        return count if is_dense and len(location.addresses) >= count else 1

    def _check_entries(self, location: Location, first: Any, length: int) -> None:
        if not location.shape:
            raise TypeError("an array is needed here")
        if (
            not (isinstance(first, Number) or isinstance(location.shape[0], Number))
            and first + length > location.shape[0]
        ):
            raise IndexError(f"index {first + length - 1} is beyond an axis of length {location.shape[0]}")

    def _transposed(self, registers: list[Any]) -> list[Any]:
        """Transpose between the order in memory and the order in lanes. The operation is its own inverse.

        It takes n vectors, each made of n consecutive entries from every nth world, and returns n vectors, each with
        one entry from every world.
        """
        count, half = len(registers), len(registers) // 2
        order = [at + side for at in range(self.width) if at % count < half for side in (0, self.width)]
        for _ in range(count.bit_length() - 1):
            registers = [
                self.shuffle(registers[first], registers[first + half], [at + shift for at in order])
                for first in range(half)
                for shift in (0, half)
            ]
        return registers

    def _concatenate(self, chunks: list[Any]) -> Any:
        if len(chunks) == 1:
            return chunks[0]
        first, second = self._concatenate(chunks[: len(chunks) // 2]), self._concatenate(chunks[len(chunks) // 2 :])
        return self.shuffle(first, second, range(2 * first.type.count))

    def read_entries(self, location: Location, first: Any, length: int) -> tuple[Any, ...]:
        """Load `length` entries of an array from the index `first` on, 16 bytes at a time where that is possible."""
        self._check_entries(location, first, length)
        count, values = self._entries_per_chunk(location), list[Any]()
        while len(values) < length:
            start = self.row(location, self.binary(operator.add, first, len(values)))
            if count == 1 or length - len(values) < count:
                values.append(self.read(start))
                continue
            chunks = [self._load(each, ir.VectorType(storage(location.element)[0], count)) for each in start.addresses]
            registers = self._transposed([self._concatenate(chunks[lane::count]) for lane in range(count)])
            values += [self._number(each, location.element) for each in registers]
        return tuple(values)

    def write_entries(self, location: Location, first: Any, values: Sequence[Any]) -> None:
        """Store values into an array from the index `first` on, 16 bytes at a time where that is possible."""
        if isinstance(values, Location):
            raise TypeError("put takes a tuple, not an array. Read the array with vector() or vector4(), or use a loop")
        self._check_entries(location, first, len(values))
        count, done, size = self._entries_per_chunk(location), 0, size_of(location.element)
        if location.pattern and location.pattern.stride is not None and self.mask is None:
            for address in self.row(location, first).addresses:
                location.pattern.prefetch(self.builder, address, range(0, len(values) * size, CACHE_LINE))
        while done < len(values):
            if count == 1 or len(values) < count or len(values) - done == 1:
                self.write(self.row(location, self.binary(operator.add, first, done)), values[done])
                done += 1
                continue
            done = min(done, len(values) - count)  # the last chunk may overlap the one before
            registers = self._transposed([self._stored(each, location.element) for each in values[done : done + count]])
            for lane, target in enumerate(
                self._targets(self.row(location, self.binary(operator.add, first, done)), CHUNK)
            ):
                register, start = registers[lane % count], lane - lane % count
                self._store(target, self.shuffle(register, register, range(start, start + count)))
            done += count

    def fields(self, record: Location) -> dict[str, Any]:
        """Load those fields of a record that are float64 or int64 numbers or vectors, and return them by name."""
        length = record.element.size // 8
        words = self.read_entries(Location(record.addresses, types.float64, (length,), (8,)), 0, length)

        def number(word: Number, element: Any) -> Number:
            return self._number(
                self.builder.bitcast(word.code, self.llvm_type(STORED[element][0], is_varying(word))), element
            )

        values: dict[str, Any] = {}
        for name in record.element.fields:
            kind, (first, misaligned) = record.element.typeof(name), divmod(record.element.offset(name), 8)
            element, shape = (kind.dtype, kind.shape) if isinstance(kind, types.NestedArray) else (kind, ())
            if element in (types.float64, types.int64) and len(shape) < 2 and not misaligned:
                entries = tuple(number(word, element) for word in words[first : first + math.prod(shape)])
                values[name] = entries if shape else entries[0]
                self.field_codes[name] += [entry.code for entry in entries]
        return values
