"""What every solver does: one real-time iteration on a batch of problems with the same structure."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from ffmpcc_env.compiler import Array, Indices, Mask

FLIGHT_TOLERANCE = 1e-3  # on each residual of the quadratic program
MAX_ITERATIONS = 50
_FLOAT = np.dtype(float)


class Status(IntEnum):
    SOLVED = 0
    NOT_CONVERGED = 1  # as a rule, infeasible
    NOT_FINITE = 2


class Batch(NamedTuple):
    """C-contiguous arrays with one problem in each row. `states` and `inputs` are the guess to linearise at."""

    states: Array  # (problems, stages + 1, states); the first stage is the given state
    inputs: Array  # (problems, stages, inputs)
    parameters: Array  # (problems, stages + 1, parameters)
    constants: Array  # (problems, constants); for `simd` also (problems, stages + 1, constants)


class Gradient(NamedTuple):
    """Of a loss on the solutions of a batch, by entries of the first state, the parameters and the constants.

    A state's is at the first stage, and the rest of the guess is held fixed. A constant's is for each stage as if it
    had a value of its own there, so the sum over the stages is that of one value for all.
    """

    values: Array  # (problems, stages + 1, entries)
    failed: Mask  # the problems that have no gradient, and have zeros in its place


class Result(NamedTuple):
    status: Indices  # of Status
    iterations: Indices  # of the QP solver
    seconds: float  # in the solver itself, over all problems and threads
    # From a solver that gives gradients: a function of the loss's gradient by the solved states, and by the inputs.
    pull_back: Callable[[Array, Array], Gradient] | None = None


class Solver(Protocol):
    def solve(self, batch: Batch) -> Result:
        """Linearise at each guess, solve that quadratic program, and add its solution to the guess.

        A problem that fails keeps its guess, and has no effect on any other. Nothing is kept between calls.
        """
        ...


class SolverUnavailable(RuntimeError):
    """A solver cannot run on this machine. The message says what it needs."""


def check_shapes(batch: Batch, stages: int, sizes: tuple[int, ...], staged_constants: bool = False) -> None:
    """Compiled code reads these arrays by address, so a wrong one must not reach it."""
    count = len(batch.states)
    constants = (count, stages + 1) if staged_constants and batch.constants.ndim == 3 else (count,)
    shapes = (
        (count, stages + 1, sizes[0]),
        (count, stages, sizes[1]),
        (count, stages + 1, sizes[2]),
        (*constants, sizes[3]),
    )
    for part, array in enumerate(batch):
        if array.shape != shapes[part] or array.dtype != _FLOAT or not array.flags.c_contiguous:
            name = batch._fields[part]
            raise ValueError(f"{name} must be C-contiguous float64 of shape {shapes[part]}, not {array.shape}")


# A second try, by another solver, at the problems of a batch that the first did not solve.


def retry_failed(batch: Batch, first: Result, solve: Callable[[Batch], Result]) -> Result:
    """Those problems still hold their guesses. Their iterations and their time count twice."""
    failed = np.flatnonzero(first.status == Status.NOT_CONVERGED.value)
    if not len(failed):
        return first
    again = Batch(*(array[failed] for array in batch))
    second = solve(again)
    batch.states[failed], batch.inputs[failed], first.status[failed] = again.states, again.inputs, second.status
    first.iterations[failed] += second.iterations

    def pull_back(states: Array, inputs: Array) -> Gradient:
        assert first.pull_back and second.pull_back
        gradient = first.pull_back(states, inputs)
        for whole, part in zip(gradient, second.pull_back(states[failed], inputs[failed]), strict=True):
            whole[failed] = part
        return gradient

    return Result(first.status, first.iterations, first.seconds + second.seconds, first.pull_back and pull_back)
