"""Everything that is needed to write a kernel, which is a function that Numba compiles. See docs/kernels.md.

    from ffmpcc_env.compiler import Array, kernel, subroutine, vectorize

| module | job |
|---|---|
| `decorators` | `kernel`, `subroutine` and `optimize` |
| `simd` | `vectorize`, which compiles the code for one world so that it runs for several at once |
| `plain_python` | running kernels uncompiled, under `NUMBA_DISABLE_JIT=1` |
| `pipeline` | a shortened Numba pipeline, which compiles faster |
| `kernel_cache` | compiled kernels on disk |
| `blocks` | calling several kernels in a row without returning to Python |

This package and the `simd` solver are the only code that depends on the internals of Numba and on llvmlite.
"""

from .blocks import fetch_and_increment
from .decorators import Array, Indices, Mask, kernel, optimize, subroutine
from .kernel_cache import compiler_fingerprint
from .plain_python import JIT_DISABLED
from .simd import any_world, copy_fields, int_scratch, load_record, prefetch, scratch, vectorize

__all__ = [
    "JIT_DISABLED",
    "Array",
    "Indices",
    "Mask",
    "any_world",
    "compiler_fingerprint",
    "copy_fields",
    "fetch_and_increment",
    "int_scratch",
    "kernel",
    "load_record",
    "optimize",
    "prefetch",
    "scratch",
    "subroutine",
    "vectorize",
]
