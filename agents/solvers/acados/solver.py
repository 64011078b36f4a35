"""Calling the compiled acados solver."""

import ctypes
import weakref

import numpy as np

from ..interface import MAX_ITERATIONS, Batch, Result, SolverUnavailable, check_shapes
from ..problem import Problem
from .building import compiled_library
from .installation import find
from .linking import load


class AcadosSolver:
    """One acados instance takes the problems of a batch in turn."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, problem.sizes
        self._tolerance, acados = tolerance, find()
        path = compiled_library(problem, acados)
        try:
            library = load(path, acados)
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
