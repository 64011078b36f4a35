"""Records: the elements of the NumPy structured arrays in which compiled code keeps its parameters and state.

A subclass of `Record` lists the fields, like a C struct, and gives the unit of each:

    class Ball(Record):
        height: float = field("m", low=0)
        velocity: Array = field("m/s", 3)

    balls = np.zeros(10, dtype_of(Ball))

The class is never instantiated. A kernel reads a field as `balls[0].height`, and other code as `balls["height"][0]`.
The class is the only list of the fields: code that needs all of them asks `fields_of`, or reads `dtype.names`.
"""

import itertools
import math
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

_NUMBER_TYPES: dict[Any, Any] = {int: np.int64, NDArray[np.float32]: np.float32}  # any other annotation is float64
CACHE_LINE, HUGE_PAGE = 64, 2**21  # bytes


class Field(NamedTuple):
    """The description of one field of a record, as given to `field`."""

    unit: str
    shape: tuple[int, ...]
    low: float
    high: float


def field(unit: str, *shape: int, low: float = -math.inf, high: float = math.inf) -> Any:
    """Declare a field of a record: an `int` or a `float`, or with a shape an `Array` of floats.

    The unit of a dimensionless number is "1". If the record is part of an observation, `low` and `high` are the bounds
    of the field's space; nothing is clipped to them. Two units bring their own bounds: a "flag" is 0 or 1, and a
    "drone" is the number of a drone, or -1 for none.
    """
    return Field(unit, shape, low, high)


class Record:
    """The base class of every record."""

    def __getitem__(self, name: str) -> Any:
        """Tell type checkers that code outside a kernel reads a field by its name."""


Row = TypeVar("Row", bound=Record)
Records = TypeAliasType("Records", Any, type_params=(Row,))  # an array of records, as in `Records[Flight]`


def fields_of(record: type[Record]) -> dict[str, Field]:
    """Return the fields of a record by name, in the order of their definition. Those of a base class come first."""
    return {name: getattr(record, name) for name in get_type_hints(record)}


def dtype_of(record: type[Record]) -> np.dtype[np.void]:
    """Return the NumPy structured type of a record."""
    annotations = get_type_hints(record)
    number_types = {name: _NUMBER_TYPES.get(annotation, np.float64) for name, annotation in annotations.items()}
    return np.dtype([(name, number_types[name], each.shape) for name, each in fields_of(record).items()], align=True)


def as_words(records: Records[Row]) -> NDArray[np.int64]:
    """Return a view in which each record is a row of 64-bit integers.

    Use it to copy records: NumPy would copy them field by field, which is many times slower.
    """
    return np.asarray(records[..., None].view(np.int64))


def contiguous_zeros(*tables: tuple[tuple[int, ...], np.dtype[Any]]) -> list[Any]:
    """Return an array of zeros for each (shape, dtype), all in one block of memory.

    A step touches more pages of 4 kB than the processor's address cache (TLB) holds. NumPy asks Linux for huge pages of
    2 MB, but only for an array of 4 MB or more, which a joint block reaches sooner. The whole block is in use at once,
    and is freed only with the last of the arrays.
    """
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in tables]
    *starts, total = itertools.accumulate((size + -size % CACHE_LINE for size in sizes), initial=0)
    boundary = HUGE_PAGE if HUGE_PAGE <= total < 8 * HUGE_PAGE else CACHE_LINE  # a larger block need not be aligned
    memory = np.empty(total + boundary, np.uint8)
    block = memory[-memory.ctypes.data % boundary :][:total]
    block.fill(0)
    return [np.ndarray(*table, block, start) for table, start in zip(tables, starts, strict=True)]
