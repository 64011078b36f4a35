"""What every solver does: one real-time iteration on a batch of problems with the same structure."""

from enum import IntEnum
from typing import NamedTuple, Protocol

from ffmpcc_env.internal import Array, Indices

FLIGHT_TOLERANCE = 1e-3  # on each residual of the quadratic program
MAX_ITERATIONS = 50


class Status(IntEnum):
    SOLVED = 0
    NOT_CONVERGED = 1  # as a rule, infeasible
    NOT_FINITE = 2


class Batch(NamedTuple):
    """C-contiguous arrays with one problem in each row. `states` and `inputs` are the guess to linearise at."""

    states: Array  # (problems, stages + 1, states); the first stage is the given state
    inputs: Array  # (problems, stages, inputs)
    parameters: Array  # (problems, stages + 1, parameters)
    constants: Array  # (problems, constants)


class Result(NamedTuple):
    status: Indices  # of Status
    iterations: Indices  # of the QP solver
    seconds: float  # in the solver itself, over all problems and threads


class Solver(Protocol):
    def solve(self, batch: Batch) -> Result:
        """Linearise at each guess, solve that quadratic program, and add its solution to the guess.

        A problem that fails keeps its guess, and has no effect on any other. Nothing is kept between calls.
        """
        ...


class SolverUnavailable(RuntimeError):
    """A solver cannot run on this machine. The message says what it needs."""


def check_shapes(batch: Batch, stages: int, sizes: tuple[int, ...]) -> None:
    """Compiled code reads these arrays by address, so a wrong one must not reach it."""
    count = len(batch.states)
    leading = ((count, stages + 1), (count, stages), (count, stages + 1), (count,))
    for name, array, front, size in zip(batch._fields, batch, leading, sizes, strict=True):
        if array.shape != (*front, size) or array.dtype != float or not array.flags.c_contiguous:
            raise ValueError(f"{name} must be C-contiguous float64 of shape {(*front, size)}, not {array.shape}")
