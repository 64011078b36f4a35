"""A second try, by another solver, at the problems of a batch that the first did not solve."""

from collections.abc import Callable

import numpy as np

from ffmpcc_env.internal import Array

from .interface import Batch, Gradient, Result, Status


def solved_again(batch: Batch, first: Result, solve: Callable[[Batch], Result]) -> Result:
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
