"""The two decorators behind all Numba code, and the types that it is written in.

A `kernel` is called from Python and cached on disk. A `subroutine` is compiled into the kernels that call it.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

from .storage import cache_directory

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Records = Any  # a structured array; kernels read its fields as attributes
Record = Any  # one element of a structured array

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def record(**fields: Any) -> np.dtype[np.void]:
    """A structured type. Each field is `float`, `int`, or the shape of an array of floats."""
    scalars = {float: np.float64, int: np.int64}
    layout = [(name, scalars[kind]) if kind in scalars else (name, np.float64, kind) for name, kind in fields.items()]
    return np.dtype(layout, align=True)


@functools.cache
def _fingerprint(package: str) -> str:
    """A hash of a package's compiled sources.

    Numba notices a change only in a kernel's own file, and would go on running an old subroutine from another.
    """
    digest = hashlib.sha256(b"" if package == __package__ else _fingerprint(__package__).encode())
    for path in sorted(Path(sys.modules[package].__path__[0]).rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in (b"@kernel", b"@subroutine", b"= record(", b"def record(")):
            digest.update(source)
    return digest.hexdigest()[:16]


def kernel_cache(package: str) -> Path:
    return cache_directory() / "kernels" / f"{package}-{_fingerprint(package)}"


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once that one of our kernels was not in the cache, since the wait would look like a hang."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("ffmpcc_"):
            self.said = True
            print("Compiling. Each part is compiled once, which takes about a minute.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(kernel_cache(function.__module__.partition(".")[0]))
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous


def subroutine(function: Function) -> Function:
    # Subroutines allocate nothing, so they can do without Numba's reference counting, which costs more than they do.
    return cast(Function, register_jitable(_nrt=False, forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
