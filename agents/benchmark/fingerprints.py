"""Fingerprints (content hashes) of policies and of our own code, which decide whether a stored trial can be reused.

A fingerprint must be the same in every process. A hash of a pickle is not, because a pickle holds file names, line
numbers, random class ids, and sets in hash order. So `object_digest` walks through the object itself:

- A class or function that can be imported is identified by its name and its module's source.
- One that cannot be imported, because it is defined in a script, a notebook or a function, is identified by its
  bytecode and by every value that it refers to.
"""

import collections
import copyreg
import dis
import functools
import inspect
import io
import itertools
import json
import os
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ffmpcc_env
from ffmpcc_env import InputError
from ffmpcc_env.files.storage import package_versions

from ..policy.batch import BatchPolicy
from ..policy.team import Team
from .sources import digest, file_digest, source_digests


def identity_of(value: Any) -> Any:
    """Return JSON-compatible data that changes whenever `value` does, and is the same in every process.

    If `value` is the path of a file, the result includes a hash of the file's content.
    """
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {key: identity_of(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return [identity_of(entry) for entry in value]
    if isinstance(value, str | Path):
        is_file = os.path.isfile(value)  # noqa: PTH113 (Path.is_file raises for a text that is too long)
        return [str(value), file_digest(Path(value))] if is_file else str(value)
    if value is None or isinstance(value, int | float):
        return value
    if type(value) is functools.partial:
        return identity_of([value.func, value.args, value.keywords])
    return [getattr(value, "__qualname__", type(value).__qualname__), object_digest(value)]


def fingerprint(data: Any) -> str:
    """Return a short hash of JSON-compatible data."""
    return digest(json.dumps(data, sort_keys=True).encode())


@functools.cache
def code_fingerprint() -> str:
    """Return a hash of both packages' source code and shipped weights, and of the numerical libraries' versions."""
    roots = [Path(ffmpcc_env.__file__).parent, Path(__file__).parents[1]]
    # Sort the paths as text: Windows would ignore letter case, and all machines of a cluster must get the same order.
    files = [path for root in roots for path in sorted(root.rglob("*"), key=Path.as_posix)]
    return fingerprint(
        [package_versions(), *(file_digest(path) for path in files if path.suffix in (".py", ".c", ".npz"))]
    )


# Hashing arbitrary objects

PRIMITIVE_TYPES = (type(None), bool, int, float, complex, str, range, type(...))
IGNORED_TYPES = (io.TextIOWrapper, type(threading.Lock()), type(threading.RLock()))
CODE_FIELDS = ("co_name", "co_code", "co_exceptiontable", "co_consts", "co_names", "co_varnames", "co_freevars")
SIGNATURE_FIELDS = ("co_argcount", "co_posonlyargcount", "co_kwonlyargcount")
VARIADIC_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def object_digest(value: Any) -> str:
    """Return a hash of any Python object that is the same in every process."""
    return _ObjectHasher().digest_of(value)


class _ObjectHasher:
    """Hashes a graph of objects recursively. Each object is hashed once, and cycles are allowed."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, str]] = {}  # by id; it keeps each object alive so that its id is not reused
        self._open: list[int] = []  # ids of the objects that are being hashed, outermost first

    def digest_of(self, value: Any) -> str:
        """Return the hash of `value`. A reference to an enclosing object becomes the number of levels up to it."""
        if type(value) in PRIMITIVE_TYPES:
            return repr(value)
        if id(value) in self._open:
            return f"{len(self._open) - self._open.index(id(value))} up"
        if id(value) not in self._done:
            self._open.append(id(value))
            self._done[id(value)] = value, digest(json.dumps(self._describe(value)).encode())
            self._open.pop()
        return self._done[id(value)][1]

    def _describe(self, value: Any) -> list[str]:
        """Return the strings that identify `value`: its kind, followed by the hashes of its parts."""
        kind = type(value)
        if kind in (bytes, bytearray):
            return ["bytes", digest(value)]
        if kind in (list, tuple):
            return [kind.__name__, *map(self.digest_of, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest_of, value))]
        if kind in (dict, types.MappingProxyType):
            entries = sorted(((self.digest_of(key), entry) for key, entry in value.items()), key=lambda pair: pair[0])
            return ["dict", *(part for key, entry in entries for part in (key, self.digest_of(entry)))]
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__, *source_digests(value.__name__)]
        if place := _import_path(value):
            return ["imported", *place, self.digest_of(sys.modules[place[0]])]
        return [kind.__name__, *map(self.digest_of, _parts(value))]


def _import_path(value: Any) -> tuple[str, str] | None:
    """Return the module and the name under which a class or function can be imported, or None if it cannot."""
    if not callable(value) or not isinstance(name := getattr(value, "__qualname__", None), str):
        return None
    if isinstance(value, type) and value.__module__ == "builtins":
        return "builtins", name
    owner = type(getattr(value, "__self__", None)).__module__  # random.random is a method of a hidden generator
    for module, path in ((getattr(value, "__module__", None), name), (owner, name.rpartition(".")[2])):
        found = sys.modules.get(module or "")
        if module and found is not None and _is_importable(found):
            for part in path.split("."):
                found = getattr(found, part, None)
            if found is value:
                return module, path
    return None


def _is_importable(module: types.ModuleType) -> bool:
    """Return whether another process could import this module. The running script does not count."""
    return module.__name__ not in ("__main__", "__mp_main__") and (
        getattr(module, "__spec__", None) is not None or getattr(module, "__file__", None) is not None
    )


def _parts(value: Any) -> list[Any]:
    """Return the values that determine the behaviour of an object that cannot be imported."""
    if isinstance(value, types.CodeType):
        return [value.co_flags & VARIADIC_FLAGS, *(getattr(value, name) for name in (*CODE_FIELDS, *SIGNATURE_FIELDS))]
    if isinstance(value, types.FunctionType):
        cells = [_cell_contents(cell) for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, _globals(value)]
    if isinstance(value, type):
        members = {name: member for name, member in vars(value).items() if _is_from_source(name, member)}
        return [value.__name__, type(value), value.__bases__, members]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
        return [value.__name__]
    if isinstance(value, BatchPolicy | Team):  # their state during a flight is reset before the next, so it is left out
        return [type(value), value.settings()]
    if isinstance(value, IGNORED_TYPES):
        return []
    if isinstance(value, np.ndarray) and type(value) is np.ndarray:
        if value.dtype.names:  # field by field, because the padding between fields holds arbitrary bytes
            return [{name: value[name] for name in value.dtype.names}]
        return [value.dtype.str, value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    # A tensor's pickle contains its memory address.
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return [str(value.dtype), value.detach().cpu().double().numpy()]
    if type(value).__module__.startswith(("functools", "numba.")) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]  # a cached or compiled function
    return _reduced(value)


def _reduced(value: Any) -> list[Any]:
    """Return the values that `pickle` would store for an object. Raise InputError if it cannot be pickled."""
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:  # unpicklable types raise many kinds of exception
        raise InputError(
            f"a policy or its options refer to a {type(value).__name__}, which cannot be compared with a stored one "
            f"({error}). Make it in the policy's __init__ or reset, and give bench the class."
        ) from None
    if isinstance(reduced, str):
        return [type(value), reduced]
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    ordered = list if isinstance(value, collections.OrderedDict) else dict
    return [make, arguments, state, list(items or ()), ordered(pairs or ())]


def _cell_contents(cell: types.CellType) -> list[Any]:
    """Return the value in a closure cell as a list of one item, or an empty list if the cell is empty."""
    try:
        return [cell.cell_contents]
    except ValueError:  # not assigned yet
        return []


def _is_from_source(name: str, member: Any) -> bool:
    """Return whether a class attribute comes from the class's source code.

    Python and libraries add other attributes, such as caches, line numbers, and text that contains memory addresses.
    """
    if name.startswith("__") and name.endswith("__"):
        is_method = isinstance(member, types.FunctionType | staticmethod | classmethod)
        return (is_method and not name.startswith("__annotate")) or name == "__pydantic_fields__"
    return name != "_abc_impl"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the bytecode instructions of a code object and of all the code nested in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """Return the global values that a function reads, and the source hashes of the modules that it imports."""
    found, steps = {}, list(_instructions(function.__code__))
    for before, step in itertools.pairwise([*steps[:1], *steps]):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
            found[name] = function.__globals__[name]
        elif step.opname == "IMPORT_NAME":  # the instruction before it loads the names after `from ... import`
            members = before.argval if isinstance(before.argval, tuple) else ()
            found |= {f"import {each}": source_digests(each) for each in (name, *(f"{name}.{one}" for one in members))}
    return found
