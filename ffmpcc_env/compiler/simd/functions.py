"""The built-in functions of the SIMD language, and how each is compiled. Any other Python function is inlined."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.core import types

from ..decorators import Array, Function, Indices, subroutine
from .arithmetic import Kind, Number, Operator, is_varying, kind_of
from .memory import Location, Memory

Row = TypeVar("Row")


@subroutine
def any_world(condition: bool) -> bool:
    """Return whether the condition holds in any of the worlds that run together.

    Use it to skip work or to keep a loop's counter uniform. No world's result may depend on the answer.
    """
    return condition


def load_record(record: Row) -> Row:
    """Load a record's fields into registers once, so that later reads do not go to memory. The result is read-only."""
    return record


def copy_fields(target: Any, source: Any, names: tuple[str, ...]) -> None:
    """Copy the named fields from one record to another of the same type. `names` must be a compile-time constant."""
    for name in names:
        target[name] = source[name]


def scratch(*shape: int) -> Array:
    """Return an uninitialised array of floats for one world to work in. The shape must be a compile-time constant."""
    return np.full(shape, np.nan)  # only plain Python runs this, and NaN reveals an entry that is read too early


def int_scratch(*shape: int) -> Indices:
    """Return an array like `scratch`, but of int64."""
    return np.empty(shape, np.int64)


class LoadedRecord:
    """The compiler's value for the result of `load_record`. Only the fields that the code uses are prefetched."""

    def __init__(self, memory: Memory, record: Location) -> None:
        if not isinstance(record, Location) or record.shape or not isinstance(record.element, types.Record):
            raise TypeError("load_record takes one record")
        self._record, self._values = record, memory.fields(record)

    def __getattr__(self, name: str) -> Any:
        if name not in self._values:
            raise AttributeError(f"the loaded record has no field {name} that is a number or vector of 8-byte entries")
        record, value = self._record, self._values[name]
        if record.pattern:
            record.pattern.note(record.element.offset(name), 8 * (len(value) if isinstance(value, tuple) else 1))
        return value


# These add up to π. The first two end in zero bits, so that their multiples are exact (Cody-Waite reduction).
PI_PARTS = (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17)
# Taylor coefficients, in pairs, from the highest order down.
COSINE, SINE = (
    tuple(tuple((-1) ** n / math.factorial(2 * n + odd) for n in (pair, pair + 1)) for pair in range(10, -1, -2))
    for odd in (0, 1)
)


def _taylor_series(angle: float, coefficients: tuple[tuple[float, ...], ...], odd: bool) -> float:
    """Compute a sine (`odd`) or a cosine about the nearest multiple of π. The C library would do one lane at a time."""
    turns, total = np.rint(angle * (1 / math.pi)), 0.0
    for part in PI_PARTS:
        angle -= turns * part
    for lower, higher in coefficients:  # two terms at a time, which halves the chain of dependencies
        total = total * (angle**2) ** 2 + (higher * angle**2 + lower)
    return float((1 - 2 * (turns - 2 * np.floor(turns / 2))) * (total * angle if odd else total))


def _cosine(angle: float) -> float:
    return _taylor_series(angle, COSINE, False)


def _sine(angle: float) -> float:
    return _taylor_series(angle, SINE, True)


def _is_finite(value: float) -> bool:
    return abs(value) < math.inf


# Functions that are compiled from a Python replacement.
REPLACEMENTS: dict[Any, Callable[..., Any]] = {math.cos: _cosine, math.sin: _sine, math.isfinite: _is_finite}


def _min_or_max(order: Operator) -> Callable[..., Any]:
    """Return the emitter of `min` or `max`. As in Python, the first argument wins a tie or a comparison with NaN."""
    return lambda memory, first, second, *others: functools.reduce(
        lambda kept, other: memory.select(memory.binary(order, other, kept), other, kept), (first, second, *others)
    )


def _absolute(memory: Memory, value: Number) -> Any:
    if value.kind == Kind.FLOAT:
        return memory.intrinsic("fabs", value)
    return memory.select(memory.binary(operator.lt, value, 0), memory.negative(value), value)


def _intrinsic(name: str) -> Callable[..., Any]:
    return lambda memory, value: memory.intrinsic(name, value)


def _rounded(name: str) -> Callable[..., Any]:
    """Return the emitter of `math.floor` or `math.ceil`, which leave an integer as it is."""
    return lambda memory, value: memory.to_int(memory.intrinsic(name, value) if kind_of(value) == Kind.FLOAT else value)


def _unsigned(memory: Memory, value: Any) -> Number:
    if kind_of(value) == Kind.FLOAT:
        raise TypeError("np.uint64 takes an integer, not a float")
    kind = max(value.kind, Kind.INT) if isinstance(value, Number) else Kind.UNSIGNED
    return Number(memory.code(value, kind, is_varying(value)), Kind.UNSIGNED)


def _any_world(memory: Memory, condition: Any) -> Any:
    holds = memory.truth(condition)
    return Number(memory.any_lane(memory.masked(holds)), Kind.BOOL) if isinstance(holds, Number) else holds


def _scratch(element: Any) -> Callable[..., Any]:
    def make(memory: Memory, *shape: Any) -> Location:
        if not shape or not all(isinstance(length, int) and length >= 0 for length in shape):
            raise TypeError("the shape of a scratch array must be known when the code is compiled")
        return memory.scratch(element, *shape)

    return make


# How to emit a call whose arguments are not all constants. Each emitter takes the `Memory` and then the arguments.
RUNTIME_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    min: _min_or_max(operator.lt),
    max: _min_or_max(operator.gt),
    abs: _absolute,
    bool: Memory.truth,
    int: Memory.to_int,
    np.int64: Memory.to_int,
    float: lambda memory, value: Number(memory.code(value, Kind.FLOAT, is_varying(value)), Kind.FLOAT),
    divmod: Memory.divide,
    len: lambda memory, location: location.shape[0],
    math.ceil: _rounded("ceil"),
    math.floor: _rounded("floor"),
    **{getattr(np, name): _intrinsic(name) for name in ("floor", "rint")},
    **{getattr(math, name): _intrinsic(name) for name in ("sqrt", "exp", "log")},
    math.copysign: lambda memory, value, sign: memory.intrinsic("copysign", value, sign),
}
# The same for calls that are never evaluated at compile time.
SPECIAL_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    any_world: _any_world,
    np.uint64: _unsigned,
    copy_fields: Memory.copy_fields,
    load_record: LoadedRecord,
    scratch: _scratch(types.float64),
    int_scratch: _scratch(types.int64),
}
# Functions that are cheap and cannot fault, so they may run for worlds that do not need them. That saves a branch.
SPECULATABLE: set[Any] = {math.floor, np.floor}
ENTRY_LOADERS: set[Any] = set()  # those of them that read an array. They can fault unless the index is a constant.


def arithmetic_subroutine(function: Function) -> Function:
    """Make a `subroutine` of a few operations on numbers and tuples, which SIMD code may run without a branch."""
    SPECULATABLE.add(function)
    return subroutine(function)


def load_subroutine(length: int) -> Callable[[Function], Function]:
    """Return a decorator for a subroutine `f(values, first)` that returns `length` consecutive entries of an array.

    SIMD code replaces a call of `f` with loads of 16 bytes at a time.
    """

    def emit(memory: Memory, values: Any, first: Any = 0) -> tuple[Any, ...]:
        if isinstance(values, Location):
            return memory.read_entries(values, first, length)
        return tuple(values[first + entry] for entry in range(length))

    def decorate(function: Function) -> Function:
        SPECIAL_FUNCTIONS[function] = emit
        ENTRY_LOADERS.add(function)
        return arithmetic_subroutine(function)

    return decorate


def store_subroutine(function: Function) -> Function:
    """Decorate a subroutine `f(values, first, entries)` that writes a tuple into an array, from the index `first` on.

    SIMD code replaces a call of `f` with stores of 16 bytes at a time.
    """
    SPECIAL_FUNCTIONS[function] = Memory.write_entries
    return subroutine(function)
