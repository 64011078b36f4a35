"""The two decorators behind all Numba code, and the types that it is written in.

A `kernel` is called from Python and cached on disk. A `subroutine` is compiled into the kernels that call it.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

from .kernel_cache import KernelCache

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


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
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    # Subroutines allocate nothing, so they can do without Numba's reference counting, which costs more than they do.
    return cast(Function, register_jitable(_nrt=False, forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
