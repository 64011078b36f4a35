"""Records: the rows of the structured arrays in which compiled code keeps its settings and its state.

A subclass of `Record` names a row's fields, with the unit of each. It is never instantiated: `dtype_of` gives the
NumPy type, and a kernel reads the fields of an element as attributes.
"""

import itertools
import math
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

_NUMBERS: dict[Any, Any] = {int: np.int64, NDArray[np.float32]: np.float32}  # by annotation; any other is float64


class _Field(NamedTuple):
    unit: str
    shape: tuple[int, ...]


def field(unit: str, *shape: int) -> Any:
    """A number, or with a shape an array of floats. The unit of a pure number is "1"."""
    return _Field(unit, shape)


class Record:
    """The base of every record."""

    def __getitem__(self, name: str) -> Any:
        """Outside compiled code, fields are read by name."""


Row = TypeVar("Row", bound=Record)
Records = TypeAliasType("Records", Any, type_params=(Row,))  # an array of them, as in `Records[Flight]`


def dtype_of(record: type[Record]) -> np.dtype[np.void]:
    """Its fields in order, those of a base class first."""
    kinds = get_type_hints(record)
    layout = [(name, _NUMBERS.get(kinds[name], np.float64), getattr(record, name).shape) for name in kinds]
    return np.dtype(layout, align=True)


def as_words(records: Records[Row]) -> NDArray[np.int64]:
    """A view with each record as a row of words. NumPy copies records field by field, which is many times slower."""
    return np.asarray(records[..., None].view(np.int64))


# Tables that lie together in memory, so that they can have large pages.
#
# A step goes through more pages of 4 kB than the processor keeps the addresses of. NumPy asks Linux for pages of 2 MB,
# but only for an array of 4 MB or more.

LINE, PAGE = 64, 2**21  # bytes


def contiguous_zeros(*tables: tuple[tuple[int, ...], np.dtype[Any]]) -> list[Any]:
    """`np.zeros` of each shape and type. The memory is in use at once, and for as long as any of them lives."""
    sizes = [math.prod(shape) * kind.itemsize for shape, kind in tables]
    *starts, total = itertools.accumulate((size + -size % LINE for size in sizes), initial=0)
    boundary = PAGE if PAGE <= total < 8 * PAGE else LINE  # a longer block is nearly all whole pages anyway
    room = np.empty(total + boundary, np.uint8)
    block = room[-room.ctypes.data % boundary :][:total]
    block.fill(0)
    return [np.ndarray(*table, block, start) for table, start in zip(tables, starts, strict=True)]
