"""Numba's compiled kernels on disk, each in a file that is named by all that went into it.

Numba's own cache watches only a kernel's own file. It also numbers a kernel's files through an index, so two processes
that compile at once, for other types or on other processors, can leave the index pointing at each other's code.
"""

import contextlib
import functools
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

from ..files.cache import cache_entry, content_hash
from ..files.sources import source_hash
from ..files.storage import atomic

_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")


def compiler() -> str:
    """The versions of what compiles a kernel, and those of Numba's settings that change the code."""
    versions = numba.__version__, llvmlite.__version__, llvm.llvm_version_info, np.__version__
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return repr((versions, python, [getattr(numba.config, name, None) for name in _SETTINGS]))


class KernelCache(NullCache):  # type: ignore[misc]
    """Takes the place of a Numba dispatcher's cache. It touches the disk only when the kernel is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def file(self, signature: Any, context: Any) -> Path:
        machine = context.codegen().magic_tuple()  # the system, the processor and its features
        sources = source_hash(self._module), source_hash(f"{__package__}.lean")
        content = [self._module, self._name, *sources, compiler(), repr(machine), str(signature)]
        return cache_entry("kernels", f"{content_hash(content)}.kernel")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with collector_paused():
            context.refresh()
        with contextlib.suppress(OSError):
            stored = self.file(signature, context).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():  # a crash can leave a file cut short
                return CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process alone
            say_once(f"The kernel {self._name} reads a large global array, so every process compiles it.")
            return
        data = dumps(result._reduce())
        try:
            with atomic(self.file(signature, result.target_context), overwrite=True) as draft:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
        except OSError as error:
            say_once(f"Compiled code cannot be kept ({error.strerror}). Set FFMPCC_CACHE to a folder that has room.")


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


@functools.cache
def say_once(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
