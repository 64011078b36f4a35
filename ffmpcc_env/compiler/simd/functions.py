"""The functions that code for several worlds may call, beside those that are written in its own language."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.core import types

from ...core.geometry import put, vector, vector2, vector4
from .. import Array, Indices, subroutine
from .memory import Memory, Place
from .numbers import Kind, Number, Operator, kind_of, varies

Row = TypeVar("Row")


@subroutine
def any_world(condition: bool) -> bool:
    """Whether it holds in any of the worlds that run together. A result must not depend on the answer."""
    return condition


def load_record(record: Row) -> Row:
    """A record's present values, held in registers. It saves reading them again and again."""
    return record


def scratch(*shape: int) -> Array:
    """A world's own array of floats to work in, of a shape that is known beforehand."""
    return np.empty(shape)


def int_scratch(*shape: int) -> Indices:
    """`scratch` for whole numbers."""
    return np.empty(shape, np.int64)


class Fetched:
    """What `load_record` gives. Only the fields that the code goes on to use are prefetched."""

    def __init__(self, memory: Memory, record: Place) -> None:
        if not isinstance(record, Place) or record.shape or not isinstance(record.element, types.Record):
            raise TypeError("fetched takes one record")
        self._record, self._values = record, memory.fields(record)

    def __getattr__(self, name: str) -> Any:
        if name not in self._values:
            raise AttributeError(f"the fetched record has no field {name} that is a number or vector of 8-byte entries")
        record, value = self._record, self._values[name]
        if record.usage:
            record.usage.note(record.element.offset(name), 8 * (len(value) if isinstance(value, tuple) else 1))
        return value


PI_PARTS = (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17)  # with room for exact multiples
COSINE, SINE = (
    tuple(tuple((-1) ** n / math.factorial(2 * n + odd) for n in (pair, pair + 1)) for pair in range(10, -1, -2))
    for odd in (0, 1)
)


def _series(angle: float, coefficients: tuple[tuple[float, ...], ...], odd: bool) -> float:
    """Taylor's, about the nearest multiple of π. The C library would take the worlds one at a time."""
    turns, total = np.rint(angle * (1 / math.pi)), 0.0
    for part in PI_PARTS:
        angle -= turns * part
    for lower, higher in coefficients:  # two at a time, which halves the chain of results to wait for
        total = total * (angle**2) ** 2 + (higher * angle**2 + lower)
    return float((1 - 2 * (turns - 2 * np.floor(turns / 2))) * (total * angle if odd else total))


def _cosine(angle: float) -> float:
    return _series(angle, COSINE, False)


def _sine(angle: float) -> float:
    return _series(angle, SINE, True)


def _is_finite(value: float) -> bool:
    return abs(value) < math.inf


REWRITTEN: dict[Any, Callable[..., Any]] = {math.cos: _cosine, math.sin: _sine, math.isfinite: _is_finite}


def _extreme(order: Operator) -> Callable[..., Any]:
    """As in Python, the first stays unless another beats it."""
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
    """`math.floor` or `math.ceil`, which leave an integer as it is."""
    return lambda memory, value: memory.whole(memory.intrinsic(name, value) if kind_of(value) == Kind.FLOAT else value)


def _run(length: int) -> Callable[..., Any]:
    return lambda memory, values, first=0: (
        memory.read_run(values, first, length)
        if isinstance(values, Place)
        else tuple(values[first + entry] for entry in range(length))
    )


def _unsigned(memory: Memory, value: Any) -> Number:
    if kind_of(value) == Kind.FLOAT:
        raise TypeError("np.uint64 takes an integer, not a float")
    kind = max(value.kind, Kind.INT) if isinstance(value, Number) else Kind.UNSIGNED
    return Number(memory.code(value, kind, varies(value)), Kind.UNSIGNED)


def _anywhere(memory: Memory, condition: Any) -> Any:
    holds = memory.truth(condition)
    return Number(memory.anywhere(memory.narrowed(holds)), Kind.BOOL) if isinstance(holds, Number) else holds


def _scratch(element: Any) -> Callable[..., Any]:
    def make(memory: Memory, *shape: Any) -> Place:
        if not shape or not all(isinstance(length, int) and length >= 0 for length in shape):
            raise TypeError("the shape of a scratch array must be known when the code is compiled")
        return memory.scratch(element, *shape)

    return make


# For arguments that are not all known beforehand.
ON_UNKNOWNS: dict[Any, Callable[..., Any]] = {
    min: _extreme(operator.lt),
    max: _extreme(operator.gt),
    abs: _absolute,
    bool: Memory.truth,
    int: Memory.whole,
    np.int64: Memory.whole,
    float: lambda memory, value: Number(memory.code(value, Kind.FLOAT, varies(value)), Kind.FLOAT),
    divmod: Memory.divided,
    len: lambda memory, place: place.shape[0],
    math.ceil: _rounded("ceil"),
    math.floor: _rounded("floor"),
    **{getattr(np, name): _intrinsic(name) for name in ("floor", "rint")},
    **{getattr(math, name): _intrinsic(name) for name in ("sqrt", "exp", "log")},
    math.copysign: lambda memory, value, sign: memory.intrinsic("copysign", value, sign),
}
ALWAYS: dict[Any, Callable[..., Any]] = {
    any_world: _anywhere,
    np.uint64: _unsigned,
    vector2: _run(2),
    vector: _run(3),
    vector4: _run(4),
    put: Memory.write_run,
    load_record: Fetched,
    scratch: _scratch(types.float64),
    int_scratch: _scratch(types.int64),
}
