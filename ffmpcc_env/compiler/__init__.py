"""The two decorators behind all Numba code, and the types that it is written in.

A `kernel` is called from Python and cached on disk. A `subroutine` is compiled into the kernels that call it.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..files.cache import print_once
from .ahead import claimed, compile_now
from .kernel_cache import KernelCache, collector_paused

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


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
        _report(failure)
        return result


def _report(failure: str) -> None:
    print_once(f"The quick way to compile failed with Numba {numba.__version__} ({failure}), so it takes longer.")


def _load_or_compile(dispatcher: Any, signature: Any) -> Any:
    """Numba calls this when a kernel meets new types of arguments."""
    with global_compiler_lock:
        file = dispatcher._cache.file(signature, dispatcher.targetctx)
        if signature in dispatcher.overloads or os.path.lexists(file):
            return compile_now(dispatcher, signature)
        if dispatcher.__module__.startswith("ffmpcc_"):  # the wait would look like a hang
            print_once("Compiling. Each part is compiled once, which takes about half a minute.")
        with claimed(dispatcher, file):
            return compile_now(dispatcher, signature)


def kernel(function: Function) -> Function:
    dispatcher = numba.njit(nogil=True, pipeline_class=_Pipeline, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    dispatcher.compile = functools.partial(_load_or_compile, dispatcher)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    # Subroutines allocate nothing, so they can do without Numba's reference counting, which costs more than they do.
    options = vars(function)["subroutine_options"] = {"_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))
