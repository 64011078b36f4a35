"""Running kernels as plain Python, under `NUMBA_DISABLE_JIT=1`, so that debuggers, `print` and coverage work in them.

Numba's switch alone is not enough, because our kernels use three things that NumPy lacks:

- The fields of a record are attributes, as in `drones[world, index].state`.
- A `vectorize` function is written for one world, but is called with an array of worlds.
- In a `vectorize` function, a table of records with a single row gives that row to every world.

The wrappers here pass views of the arguments that behave in this way. The views share the arguments' memory.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np

JIT_DISABLED = bool(numba.config.DISABLE_JIT)


def plain_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel's Python function so that it takes and returns what the compiled kernel does."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        keywords = {name: _map_leaves(_kernel_argument, value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):  # compiled code does not warn, and the random numbers rely on overflow
            result = _with_record_globals(function)(*_map_leaves(_kernel_argument, arguments), **keywords)
        return _map_leaves(_kernel_result, result)

    return run


def plain_vectorized(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a function of one world's index so that it takes an array of indices, and runs for each in turn."""

    @functools.wraps(function)
    def run(worlds: Any, *arguments: Any) -> None:
        views = _map_leaves(_vectorized_argument, arguments)
        for world in worlds.tolist():
            function(world, *views)

    return run


class _RecordArray(np.ndarray[Any, Any]):
    """An array of records whose columns are attributes, as in Numba. `np.recarray` is far slower to index."""

    def __getattr__(self, name: str) -> Any:
        if name not in (self.dtype.names or ()):
            raise AttributeError(f"the array has no attribute or field {name}")
        return self[name]


class _CheckedArray(np.ndarray[Any, Any]):
    """An array in a `vectorize` function. It refuses a negative index, which compiled would reach the wrong memory."""

    has_shared_row = False  # whether every index into the first axis means row 0

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(self._checked(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(self._checked(index), value)

    def __repr__(self) -> str:
        return repr(np.asarray(self))  # NumPy prints an array through negative indices

    def __str__(self) -> str:
        return str(np.asarray(self))

    def _checked(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        for part in parts:
            if isinstance(part, _INTEGERS) and part < 0:
                raise IndexError(f"index {part} is negative, which a vectorized function does not allow")
        return (0, *parts[1:]) if self.has_shared_row and parts and isinstance(parts[0], _INTEGERS) else index


_INTEGERS = (int, np.integer)


@functools.cache
def _with_attributes(dtype: np.dtype[np.void], array_class: type[np.ndarray[Any, Any]]) -> np.dtype[np.void]:
    """Return a dtype with the same layout, whose records have their fields as attributes.

    A field that is an array is read as an `array_class`. `np.record` would not do: it prefers its own methods, such
    as `mean`, to the fields of the same name.
    """

    def attribute(name: str) -> property:
        def read(record: Any) -> Any:
            return record[name].view(array_class) if is_array else record[name]

        def write(record: Any, value: Any) -> None:
            record[name] = value

        is_array = bool(dtype[name].shape)
        return property(read, write)

    fields = {name: attribute(name) for name in dtype.names or ()}
    return np.dtype((type("record", (np.void,), {"__slots__": (), **fields}), dtype))


def _with_record_globals(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of a kernel's function in which `np.empty(n, GLOBAL_DTYPE)` gives records with attributes."""
    replaced = {
        name: _with_attributes(value, np.ndarray)
        for name in function.__code__.co_names
        if isinstance(value := function.__globals__.get(name), np.dtype) and value.names
    }
    if not replaced:
        return function
    scope = function.__globals__ | replaced
    return FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)


def _map_leaves(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert a value, or each entry of nested tuples. A named tuple keeps its class."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_map_leaves(convert, entry) for entry in value])
    return convert(value)


def _kernel_argument(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(_with_attributes(value.dtype, np.ndarray), _RecordArray)
    if isinstance(value, np.void) and value.dtype.names:
        return value.view(_with_attributes(value.dtype, np.ndarray))
    return np.float64(value) if isinstance(value, float) else value  # Python's float raises when divided by zero


def _vectorized_argument(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if not value.dtype.names:
        return value.view(_CheckedArray)
    records = value.view(_with_attributes(value.dtype, _CheckedArray), _CheckedArray)
    records.has_shared_row = len(records) == 1
    return records


def _kernel_result(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view(np.dtype((np.void, value.dtype)) if value.dtype.names else value.dtype, np.ndarray)
    return value.item() if isinstance(value, np.number | np.bool_) else value
