"""Numba's compiled kernels on disk, each in a file that is named by all that went into it.

Numba's own cache watches only a kernel's own file. It also numbers a kernel's files through an index, so two processes
that compile at once, for other types or on other processors, can leave the index pointing at each other's code.
"""

import contextlib
import gc
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ..files.cache import cache_entry, content_hash, load_entry, print_once, replace_file, store_entry
from ..files.sources import source_hash

_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")


def compiler_fingerprint() -> str:
    """The versions of what compiles a kernel, and those of Numba's settings that change the code."""
    versions = numba.__version__, llvmlite.__version__, llvm.llvm_version_info, np.__version__
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return repr((versions, python, [getattr(numba.config, name, None) for name in _SETTINGS]))


class KernelCache(NullCache):  # type: ignore[misc]
    """Takes the place of a Numba dispatcher's cache. It touches the disk only when the kernel is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def file(self, signature: Any, context: Any) -> Path:
        return cache_entry(*self._entry(signature, context))

    def _entry(self, signature: Any, context: Any) -> tuple[str, str]:
        machine = context.codegen().magic_tuple()  # the system, the processor and its features
        sources = source_hash(self._module), source_hash(f"{__package__}.lean")
        content = [self._module, self._name, *sources, compiler_fingerprint(), repr(machine), str(signature)]
        return "kernels", f"{content_hash(content)}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with collector_paused():
            context.refresh()
        data = load_entry(_read, *self._entry(signature, context))
        return None if data is None else CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process alone
            print_once(f"The kernel {self._name} reads a large global array, so every process compiles it.")
            return
        data = dumps(result._reduce())
        entry = self._entry(signature, result.target_context)
        store_entry(lambda file: replace_file(file, _checksum(file, data) + data), *entry)


def _checksum(file: Path, data: bytes) -> bytes:
    """It covers the name too, so that one kernel's code is never taken for another's."""
    return hashlib.sha256(file.name.encode() + data).digest()


def _read(file: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if stored[:32] == _checksum(file, stored[32:]):  # a crash can leave a file cut short
            return stored[32:]
    return None


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Numba makes millions of objects, which Python's garbage collector would look through again and again."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
