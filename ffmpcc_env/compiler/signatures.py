"""A kernel and the types of its arguments as a line of text, from which any process can compile it.

    package.module:kernel float64 boolean[2C] package.tables:Record[1C] package.module:Tuple( int64 int64[1A] )

An array has its number of axes and Numba's letter for its layout, and then a `!` if it is read-only.
"""

import re
from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any

import numba
from numba.core import types

from ..core.records import Record, dtype_of

_ARRAY = re.compile(r"(.+)\[(\d+)([CFA])(!?)\]")


def read_line(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and its signature."""
    name, *words = line.split()
    return resolve_name(name), tuple(_read(iter(words)))


def _read(words: Iterator[str]) -> Iterator[Any]:
    for word in words:
        if word == ")":
            return
        if word.endswith("("):
            yield types.BaseTuple.from_types(list(_read(words)), tuple if word == "(" else resolve_name(word[:-1]))
        elif array := _ARRAY.fullmatch(word):
            yield types.Array(_element(array[1]), int(array[2]), array[3], readonly=bool(array[4]))
        else:
            yield _element(word)


def _element(name: str) -> Any:
    return numba.from_dtype(dtype_of(resolve_name(name))) if ":" in name else getattr(types, name)


def write_line(kernel: Any, signature: tuple[Any, ...]) -> str:
    return " ".join([f"{kernel.__module__}:{kernel.__qualname__}", *map(_write, signature)])


def _write(kind: Any) -> str:
    if isinstance(kind, types.Array):
        return f"{_write(kind.dtype)}[{kind.ndim}{kind.layout}{'' if kind.mutable else '!'}]"
    if isinstance(kind, types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return " ".join([f"{named.__module__}:{named.__qualname__}(" if named else "(", *map(_write, kind), ")"])
    if isinstance(kind, types.Record):
        return _name_of(kind)
    return "boolean" if kind == types.boolean else str(kind)


def _records(base: type[Record]) -> Iterator[type[Record]]:
    for record in base.__subclasses__():
        yield record
        yield from _records(record)


def _name_of(kind: Any) -> str:
    for record in _records(Record):
        if numba.from_dtype(dtype_of(record)) == kind:
            return f"{record.__module__}:{record.__qualname__}"
    raise ValueError(f"no subclass of Record describes {kind}. Write one, and make the NumPy type with dtype_of.")
