"""The two decorators behind all Numba code, and the types that it is written in.

A `kernel` is called from Python and cached on disk. A `subroutine` is compiled into the kernels that call it.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import NDArray

from .kernel_cache import KernelCache, collector_paused, say_once

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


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


class _Pipeline:
    """What Numba makes for each compilation of a kernel: the lean compiler, or failing that its own."""

    def __init__(self, *settings: Any) -> None:
        self._settings = settings

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _, _, _, arguments, _, flags, _ = self._settings
        with collector_paused():
            try:
                from .lean import compile_kernel

                return compile_kernel(function, arguments, flags)
            except Exception as error:
                failure = type(error).__name__
            result = Compiler(*self._settings).compile_extra(function)  # it reports a fault in the kernel itself
        say_once(f"The quick way to compile failed with Numba {numba.__version__} ({failure}), so it takes longer.")
        return result


def kernel(function: Function) -> Function:
    dispatcher = numba.njit(nogil=True, pipeline_class=_Pipeline, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    # Subroutines allocate nothing, so they can do without Numba's reference counting, which costs more than they do.
    options = vars(function)["subroutine_options"] = {"_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))
