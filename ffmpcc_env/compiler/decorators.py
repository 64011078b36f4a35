"""The decorators behind all Numba code, and the array types that its annotations use."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast, get_args

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..files.cache import print_once
from .kernel_cache import KernelCache, gc_paused, load_or_compile
from .plain_python import JIT_DISABLED, plain_kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
OptimizationLevel = Literal["basic", "loops", "full"]
# A division by zero gives infinity or NaN, as in NumPy. The only fast-math option is the fused multiply-add.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is compiled at its first call, cached on disk, and releases the GIL."""
    if JIT_DISABLED:
        return cast(Function, plain_kernel(function))
    # A vectorized function neither allocates nor returns an array, so it needs no reference counting (Numba's "NRT").
    may_allocate = not hasattr(function, "vectorized")
    dispatcher = numba.njit(nogil=True, _nrt=may_allocate, pipeline_class=_PipelineWithFallback, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    dispatcher.compile = functools.partial(load_or_compile, dispatcher)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Let kernels call a function, which is then inlined into them. Called from Python, it runs uncompiled.

    A subroutine must not allocate arrays. It is compiled without Numba's reference counting, which would take longer
    than the work of most subroutines.
    """
    options = vars(function)["subroutine_options"] = {"_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))


def optimize(level: OptimizationLevel) -> Callable[[Function], Function]:
    """Choose how much LLVM optimises a kernel, which decides how long it takes to compile. Put this below `@kernel`.

    - "basic" simplifies each function, and inlines nothing but subroutines. It is the default of a `vectorize` wider
      than 1, whose code is made of vector instructions already.
    - "loops" also turns inner loops into vector instructions. It is the default of `vectorize(1)`.
    - "full" also unrolls loops, as Numba does. It is the default of any other kernel.
    """
    if level not in get_args(OptimizationLevel):
        raise ValueError(f"the level must be one of {get_args(OptimizationLevel)}, not {level!r}")

    def decorate(function: Function) -> Function:
        if hasattr(function, "py_func"):
            raise TypeError(f"@optimize must stand below the @kernel of {function.__name__}, not above it")
        vars(function)["optimization_level"] = level
        return function

    return decorate


class _PipelineWithFallback:
    """The compiler that Numba creates for each kernel. It tries our shortened pipeline, and then Numba's own."""

    def __init__(self, *settings: Any) -> None:
        self._settings = settings

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _, _, _, argument_types, _, flags, _ = self._settings
        with gc_paused():
            try:
                from .pipeline import compile_kernel

                return compile_kernel(function, argument_types, flags)
            except Exception as error:
                failure = type(error).__name__
            result = Compiler(*self._settings).compile_extra(function)  # raises if the fault is in the kernel itself
        _report_fallback(failure)
        return result


def _report_fallback(failure: str) -> None:
    print_once(f"The quick way to compile failed with Numba {numba.__version__} ({failure}), so it takes longer.")
