"""What an MPC policy plans to do."""

from dataclasses import dataclass

import numpy as np

from ffmpcc_env.internal import Array, Mask

from ..solvers.interface import Batch
from .layout import THRUSTS


@dataclass(frozen=True, eq=False)
class Solution:
    """Each drone's plan at its last step, in SI units for its real vehicle.

    The shapes are for one world. If the policy was reset with a list of briefings, each has the worlds first. A drone
    that has not acted yet has NaN.

    Attributes:
        states: (drones, stages + 1, 19): position (m), attitude (wxyz), velocity (m/s), body rates (rad/s), four rotor
            thrusts (N), progress (m) and its speed (m/s). The first is the state that the drone believed it was in.
            `pmm_nmpc` has the first 17.
        inputs: (drones, stages, 5): the acceleration of progress (m/s²) and four thrust rates (N/s). `pmm_nmpc` has the
            last 4.
        cost: (drones,): the sum of the weighted terms over the stages, times `stage_time` / 0.05 s. It has no unit,
            and a limit adds nothing.
        solved: (drones,): False where the last solve failed, and the plan is an older one moved on in time. Once that
            is given up, the plan is to coast, and its progress and cost are NaN.
    """

    states: Array
    inputs: Array
    cost: Array
    solved: Mask


def solution_of(batch: Batch, cost: Array, failed: Mask, scales: Array, shape: tuple[int, ...]) -> Solution:
    """From the rows of a batch, whose forces are `scales` times the real ones. Constants of NaN mean no step yet."""
    states, inputs, idle = batch.states.copy(), batch.inputs.copy(), np.isnan(batch.constants).all(axis=1)
    states[..., THRUSTS] /= scales[:, None, None]
    inputs[..., -4:] /= scales[:, None, None]
    states[idle] = inputs[idle] = np.nan
    arrays = [each.reshape(*shape, *each.shape[1:]) for each in (states, inputs, cost)]
    return Solution(arrays[0], arrays[1], arrays[2], ~(failed | idle).reshape(shape))
