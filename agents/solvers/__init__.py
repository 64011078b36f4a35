"""Solvers for a `Problem`, behind one interface. Each is imported when it is first made."""

from typing import TYPE_CHECKING, Any

from ffmpcc_env.files.errors import unknown_name

from .interface import FLIGHT_TOLERANCE, Solver

if TYPE_CHECKING:
    from .problem import Problem

SOLVERS = ("simd", "acados", "casadi")
DEFAULT_SOLVER = "simd"


def make_solver(name: str, problem: "Problem", tolerance: float = FLIGHT_TOLERANCE, **simd: Any) -> Solver:
    """`simd` are the options of that solver."""
    if name == "simd":
        from .simd.solver import SimdSolver

        return SimdSolver(problem, tolerance, **simd)
    if name == "acados":
        from .acados.solver import AcadosSolver

        return AcadosSolver(problem, tolerance)
    if name == "casadi":
        from .casadi_solver import CasadiSolver

        return CasadiSolver(problem, tolerance)
    raise unknown_name("solver", name, SOLVERS)
