"""Fingerprints of policies and of the code that flies them, by which stored trials are recognised."""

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
    """Plain data that changes when `value` does, and is the same in every process. A file's is of its content."""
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
    return digest(json.dumps(data, sort_keys=True).encode())


@functools.cache
def code_fingerprint() -> str:
    """Of the code and the weights that fly, and of the libraries under them."""
    roots = [Path(ffmpcc_env.__file__).parent, Path(__file__).parents[1]]
    # Windows sorts paths without regard to letter case, and a cluster's machines must agree.
    files = [path for root in roots for path in sorted(root.rglob("*"), key=Path.as_posix)]
    return fingerprint(
        [package_versions(), *(file_digest(path) for path in files if path.suffix in (".py", ".c", ".npz"))]
    )


# Digests of code and objects that are the same in every process.
#
# A pickle is not: it holds file names, line numbers, random ids of classes, and sets in the order of their hashes.
#
# What can be imported from a file is known by its name and that file. What cannot, because it is from a script, a
# notebook or the inside of a function, is known by its bytecode and by every value that it refers to.

PLAIN = (type(None), bool, int, float, complex, str, range, type(...))
WITHOUT_CONTENT = (io.TextIOWrapper, type(threading.Lock()), type(threading.RLock()))
CODE_FIELDS = ("co_name", "co_code", "co_exceptiontable", "co_consts", "co_names", "co_varnames", "co_freevars")
SIGNATURE_FIELDS = ("co_argcount", "co_posonlyargcount", "co_kwonlyargcount")
STARS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def object_digest(value: Any) -> str:
    return _Reader().read(value)


class _Reader:
    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, str]] = {}  # holds each object, so that no other gets its id
        self._open: list[int] = []

    def read(self, value: Any) -> str:
        if type(value) in PLAIN:
            return repr(value)
        if id(value) in self._open:
            return f"{len(self._open) - self._open.index(id(value))} up"
        if id(value) not in self._done:
            self._open.append(id(value))
            self._done[id(value)] = value, digest(json.dumps(self._describe(value)).encode())
            self._open.pop()
        return self._done[id(value)][1]

    def _describe(self, value: Any) -> list[str]:
        kind = type(value)
        if kind in (bytes, bytearray):
            return ["bytes", digest(value)]
        if kind in (list, tuple):
            return [kind.__name__, *map(self.read, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.read, value))]
        if kind in (dict, types.MappingProxyType):
            entries = sorted(((self.read(key), entry) for key, entry in value.items()), key=lambda pair: pair[0])
            return ["dict", *(part for key, entry in entries for part in (key, self.read(entry)))]
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__, *source_digests(value.__name__)]
        if place := _place(value):
            return ["imported", *place, self.read(sys.modules[place[0]])]
        return [kind.__name__, *map(self.read, _parts(value))]


def _place(value: Any) -> tuple[str, str] | None:
    """The module and the name under which a class or a function can be imported."""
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
    return module.__name__ not in ("__main__", "__mp_main__") and (
        getattr(module, "__spec__", None) is not None or getattr(module, "__file__", None) is not None
    )


def _parts(value: Any) -> list[Any]:
    """What decides how something that cannot be imported behaves."""
    if isinstance(value, types.CodeType):
        return [value.co_flags & STARS, *(getattr(value, name) for name in (*CODE_FIELDS, *SIGNATURE_FIELDS))]
    if isinstance(value, types.FunctionType):
        cells = [_content(cell) for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, _globals(value)]
    if isinstance(value, type):
        members = {name: member for name, member in vars(value).items() if _is_written(name, member)}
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
    if isinstance(value, BatchPolicy | Team):  # what they remember of a flight is gone at the next
        return [type(value), value.settings()]
    if isinstance(value, WITHOUT_CONTENT):
        return []
    if isinstance(value, np.ndarray) and type(value) is np.ndarray:
        if value.dtype.names:  # field by field, because the padding between them holds anything
            return [{name: value[name] for name in value.dtype.names}]
        return [value.dtype.str, value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):  # its pickle holds its address
        return [str(value.dtype), value.detach().cpu().double().numpy()]
    if type(value).__module__.startswith(("functools", "numba.")) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]  # a cache or a compiled function
    return _reduced(value)


def _reduced(value: Any) -> list[Any]:
    """What a pickle would hold."""
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:  # each refuses in its own way
        raise InputError(
            f"a policy or its options refer to a {type(value).__name__}, which cannot be compared with a stored one "
            f"({error}). Make it in the policy's __init__ or reset, and give bench the class."
        ) from None
    if isinstance(reduced, str):
        return [type(value), reduced]
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    ordered = list if isinstance(value, collections.OrderedDict) else dict
    return [make, arguments, state, list(items or ()), ordered(pairs or ())]


def _content(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # not assigned yet
        return []


def _is_written(name: str, member: Any) -> bool:
    """False for what Python and libraries keep in a class: caches, line numbers, and text with addresses in it."""
    if name.startswith("__") and name.endswith("__"):
        is_method = isinstance(member, types.FunctionType | staticmethod | classmethod)
        return (is_method and not name.startswith("__annotate")) or name == "__pydantic_fields__"
    return name != "_abc_impl"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """The global values that a function reads, and the files of the modules that it imports as it runs."""
    found, steps = {}, list(_instructions(function.__code__))
    for before, step in itertools.pairwise([*steps[:1], *steps]):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
            found[name] = function.__globals__[name]
        elif step.opname == "IMPORT_NAME":  # the instruction before it loads the names after `from ... import`
            members = before.argval if isinstance(before.argval, tuple) else ()
            found |= {f"import {each}": source_digests(each) for each in (name, *(f"{name}.{one}" for one in members))}
    return found
