"""The interface of every solver: one real-time iteration on a batch of problems that have the same structure."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from ffmpcc_env.compiler import Array, Indices, Mask

FLIGHT_TOLERANCE = 1e-3  # on each residual of the quadratic program (QP)
MAX_ITERATIONS = 50  # of the QP solver
_FLOAT = np.dtype(float)


class Status(IntEnum):
    """How the solve of one problem ended."""

    SOLVED = 0
    NOT_CONVERGED = 1  # usually because the QP is infeasible
    NOT_FINITE = 2  # the problem's data hold a NaN or an infinity


class Batch(NamedTuple):
    """The data of many problems, as C-contiguous arrays with one problem in each row.

    `states` and `inputs` are the guess: the initial trajectory at which the solver linearises. The solver overwrites
    them with the solution.
    """

    states: Array  # (problems, stages + 1, states); the first stage is the given state
    inputs: Array  # (problems, stages, inputs)
    parameters: Array  # (problems, stages + 1, parameters)
    constants: Array  # (problems, constants); for `simd` also (problems, stages + 1, constants)


class Gradient(NamedTuple):
    """The gradient of a loss on a batch's solutions, with respect to chosen states, parameters and constants.

    For a state, it is the gradient with respect to the initial state, with the rest of the guess held fixed, and it
    stands at stage 0. For a constant, each stage has its own part, so sum over the stages if they share one value.
    """

    values: Array  # (problems, stages + 1, entries)
    failed: Mask  # (problems,): True where there is no gradient, and `values` is zero


class Result(NamedTuple):
    """What a solver reports about a batch. The solutions themselves are written into the batch."""

    status: Indices  # (problems,): values of `Status`
    iterations: Indices  # (problems,): of the QP solver
    seconds: float  # spent in the solver itself, summed over all problems and threads
    # The vector-Jacobian product, if the solver gives gradients. It takes the gradients of a loss with respect to the
    # solved states and to the solved inputs.
    pull_back: Callable[[Array, Array], Gradient] | None = None


class Solver(Protocol):
    """A solver for one `Problem`."""

    def solve(self, batch: Batch) -> Result:
        """Linearise at each initial trajectory (the guess), solve that QP, and add its solution to the guess.

        A problem that fails keeps its guess, and has no effect on any other. Nothing is kept between calls.
        """
        ...


class SolverUnavailable(RuntimeError):
    """A solver cannot run on this machine. The message says what it needs."""


def check_shapes(batch: Batch, stages: int, sizes: tuple[int, ...], staged_constants: bool = False) -> None:
    """Raise ValueError unless the batch has the right shapes and layout. Compiled code reads it without any checks.

    `sizes` is `Problem.sizes`. With `staged_constants`, the constants may also be given for each stage.
    """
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


def retry_failed(batch: Batch, first: Result, solve: Callable[[Batch], Result]) -> Result:
    """Call `solve` on the problems that did not converge in `first`, and merge the two results.

    Those problems still hold their initial trajectories. The iterations and the time of both attempts are added up.
    """
    failed = np.flatnonzero(first.status == Status.NOT_CONVERGED.value)
    if not len(failed):
        return first
    retried = Batch(*(array[failed] for array in batch))
    second = solve(retried)
    batch.states[failed], batch.inputs[failed], first.status[failed] = retried.states, retried.inputs, second.status
    first.iterations[failed] += second.iterations

    def pull_back(states: Array, inputs: Array) -> Gradient:
        assert first.pull_back and second.pull_back
        gradient = first.pull_back(states, inputs)
        for whole, part in zip(gradient, second.pull_back(states[failed], inputs[failed]), strict=True):
            whole[failed] = part
        return gradient

    return Result(first.status, first.iterations, first.seconds + second.seconds, first.pull_back and pull_back)
