"""The disk cache of compiled kernels. Each file is named by a hash of everything that its code depends on.

Numba's own cache would not do. It notices changes only in the kernel's own source file, and not in the subroutines and
constants that the kernel imports. It also finds a kernel's files through an index, which two processes that compile at
once, for other types or on other processors, can leave pointing at each other's code.
"""

import contextlib
import gc
import hashlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from ..files.cache import cache_entry, content_hash, load_entry, locked, print_once, replace_file, store_entry
from ..files.sources import source_hash

LOCK_TIMEOUT = 60.0  # seconds to wait for another process that compiles the same kernel, as it may have been stopped
_NUMBA_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")


def load_or_compile(dispatcher: Any, signature: Any) -> Any:
    """Load a kernel from the cache, or compile it. Numba calls this when a kernel meets new types of arguments."""
    with global_compiler_lock, contextlib.ExitStack() as stack:
        file = dispatcher._cache.file(signature, dispatcher.targetctx)
        if signature not in dispatcher.overloads and not os.path.lexists(file):
            if dispatcher.__module__.startswith("ffmpcc_"):  # the wait would look like a hang
                print_once("Compiling. Each part is compiled once, which takes about half a minute.")
            # Of several processes, one compiles and the others then load its result. Without the lock, each compiles.
            with contextlib.suppress(OSError):  # which includes the timeout
                folder = file.parents[1] / "locks"
                folder.mkdir(exist_ok=True)
                stack.enter_context(locked(folder / f"{file.stem}.lock", LOCK_TIMEOUT))
        with interrupts_deferred():
            return type(dispatcher).compile(dispatcher, signature)


def compiler_fingerprint() -> str:
    """Return a text with the versions of the compilers, and with those of Numba's settings that change the code."""
    versions = numba.__version__, llvmlite.__version__, llvm.llvm_version_info, np.__version__
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return repr((versions, python, [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]))


class KernelCache(NullCache):  # type: ignore[misc]
    """A replacement for the cache of a Numba dispatcher. It touches the disk only when the kernel is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def file(self, signature: Any, context: Any) -> Path:
        """Return the path of the kernel's code for these argument types, whether or not the file exists."""
        return cache_entry(*self._entry(signature, context))

    def _entry(self, signature: Any, context: Any) -> tuple[str, str]:
        machine = context.codegen().magic_tuple()  # the system, the processor and its features
        sources = source_hash(self._module), source_hash(f"{__package__}.pipeline")
        content = [self._module, self._name, *sources, compiler_fingerprint(), repr(machine), str(signature)]
        return "kernels", f"{content_hash(content)}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with gc_paused():
            context.refresh()
        data = load_entry(_read, *self._entry(signature, context))
        return None if data is None else CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # the code contains addresses that are valid only in this process
            print_once(f"The kernel {self._name} reads a large global array, so every process compiles it.")
            return
        data = dumps(result._reduce())
        entry = self._entry(signature, result.target_context)
        store_entry(lambda file: replace_file(file, _checksum(file, data) + data), *entry)


def _checksum(file: Path, data: bytes) -> bytes:
    """Return the checksum of a file's name and data. The name keeps one kernel's code from passing as another's."""
    return hashlib.sha256(file.name.encode() + data).digest()


def _read(file: Path) -> bytes | None:
    """Return the data in a kernel's file, or None if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if stored[:32] == _checksum(file, stored[32:]):  # a crash can leave a file cut short
            return stored[32:]
    return None


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan the millions of objects that Numba creates again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Delay Ctrl-C until the `with` block ends. A second Ctrl-C takes effect at once.

    LLVM calls back into Python to store or fetch a kernel's machine code. A KeyboardInterrupt that is raised in such a
    callback is printed and dropped, and leaves the kernel without its code.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # no KeyboardInterrupt can be raised here
        return
    frames: list[FrameType | None] = []

    def defer(number: int, frame: FrameType | None) -> None:
        frames.append(frame)
        if len(frames) > 1:
            handler(number, frame)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])
