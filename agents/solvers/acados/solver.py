"""Calling the compiled acados solver."""

import ctypes
import functools
import weakref

import casadi as ca
import numpy as np

from ..interface import MAX_ITERATIONS, Batch, Result, SolverUnavailable, check_shapes
from ..problem import Problem
from .building import compiled_library
from .installation import Installation, find


@functools.cache
def _load_libraries(acados: Installation) -> None:
    # CasADi has a BLASFEO and an HPIPM of its own under the same names. Loaded first, they keep to each other.
    ca.has_conic("hpipm")
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        if acados.library(name).exists():
            ctypes.CDLL(str(acados.library(name)), ctypes.RTLD_GLOBAL)


class AcadosSolver:
    """One acados instance takes the problems of a batch in turn."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, problem.sizes
        self._tolerance, acados = tolerance, find()
        path = compiled_library(problem, acados)
        try:
            _load_libraries(acados)
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise SolverUnavailable(f"{acados.origin} cannot be loaded: {error}") from None
        library.create.restype, library.solve.restype = ctypes.c_void_p, ctypes.c_double
        library.destroy.argtypes = [ctypes.c_void_p]
        arrays = [ctypes.c_void_p] * (len(Batch._fields) + 2)  # and the status and iterations
        library.solve.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_double, *arrays]
        self._solve, self._capsule = library.solve, library.create()
        if not self._capsule:
            raise SolverUnavailable("acados could not create its solver.")
        weakref.finalize(self, library.destroy, self._capsule)

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._stages, self._sizes)
        status, iterations = np.zeros((2, len(batch.states)), np.int64)
        addresses = [array.ctypes.data for array in (*batch, status, iterations)]
        seconds = self._solve(self._capsule, len(status), MAX_ITERATIONS, self._tolerance, *addresses)
        return Result(status, iterations, seconds)
