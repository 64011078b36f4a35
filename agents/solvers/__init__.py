"""Solvers for an optimal control `Problem`, behind one interface. They know nothing about drones.

Each does one real-time iteration (one step of sequential quadratic programming, SQP) on a batch of problems. Start
with `problem.py` and `interface.py`. A solver's module is imported only when that solver is first created.
"""

from typing import TYPE_CHECKING, Any

from ffmpcc_env.files.errors import unknown_name

from .interface import FLIGHT_TOLERANCE, Solver

if TYPE_CHECKING:
    from .problem import Problem

SOLVERS = ("simd", "acados", "casadi")
DEFAULT_SOLVER = "simd"


def make_solver(name: str, problem: "Problem", tolerance: float = FLIGHT_TOLERANCE, **simd: Any) -> Solver:
    """Create the solver `name` for a problem. The keyword arguments go to `SimdSolver`, and the others ignore them."""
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
