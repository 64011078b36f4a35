"""The backward pass from the outputs of a step, which are the control and the broadcast plan, to the solver's states.

A "gradient" here is that of a loss. `state_gradient` has the shape of the solution, (rows, stages + 1, states).
"""

import numpy as np

from ffmpcc_env.compiler import Array, kernel, subroutine
from ffmpcc_env.core.geometry import Vector4, clip4, hadamard4, vector4
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import ATTITUDE, PLAN_STEP
from ffmpcc_env.vehicle.dynamics import POSITION_AT, VELOCITY_AT
from ffmpcc_env.vehicle.onboard import ControlRange

from ..estimation.actuation import force_scaling
from ..estimation.estimator import EstimatorState
from ..model import FIRST_THRUST
from ..runtime.commands import Plant, control_for_plan
from ..runtime.warm_start import LONGEST_TURN, steps_in

DIFFERENCE_STEP = 1e-6  # N and rad/s


@subroutine
def _control(
    plan: Array, estimates: EstimatorState, row: int, limits: ControlRange, mode: int, period: float, step: float
) -> Vector4:
    """Return the control that `commands.commit` gives for a solved plan, in real units and within its limits."""
    plant = Plant(estimates.drones[row], estimates.bodies[row], estimates.nominals[row], estimates.timings[row])
    control = control_for_plan(plan, plant, mode, period, step)
    control = hadamard4(control, force_scaling(1 / estimates.scales[row], mode))
    return clip4(control, vector4(limits.lowest), vector4(limits.highest))


@kernel
def backward_controls(
    control_gradient: Array,
    states: Array,
    estimates: EstimatorState,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
    step: float,
    state_gradient: Array,
) -> None:
    """Add the contribution of the (rows, 4) `control_gradient` to `state_gradient`.

    A control depends only on the yaw rate and the thrusts of the first stages, and is piecewise linear in them. So
    central differences are exact, except at a limit.
    """
    for row in range(len(states)):
        plan = states[row]
        for stage in range(1, steps_in(period, step) + 1):
            for entry in range(FIRST_THRUST - 1, FIRST_THRUST + 4):
                original = plan[stage, entry]
                for sign in range(-1, 2, 2):
                    plan[stage, entry] = original + sign * DIFFERENCE_STEP
                    control = _control(plan, estimates, row, ranges[row, 0], mode, period, step)
                    for output in range(4):
                        state_gradient[row, stage, entry] += (
                            sign * control[output] * control_gradient[row, output] / (2 * DIFFERENCE_STEP)
                        )
                plan[stage, entry] = original


@subroutine
def _accumulate(state: Array, gradient: Array, position_weight: float, velocity_weight: float) -> None:
    """Add a weighted (3,) gradient to the position and to the velocity in `state`, one stage of `state_gradient`."""
    for axis in range(3):
        state[POSITION_AT + axis] += position_weight * gradient[axis]
        state[VELOCITY_AT + axis] += velocity_weight * gradient[axis]


@kernel
def backward_plans(plan_gradient: Array, latencies: Array, step: float, state_gradient: Array) -> None:
    """Add the contribution of the (rows, points, 3) `plan_gradient` to `state_gradient`.

    This is the transpose of `commands.position_at`. A point within the latency does not depend on the solution.
    """
    last = state_gradient.shape[1] - 1
    for row in range(len(plan_gradient)):
        for point in range(plan_gradient.shape[1]):
            stages, gradient = (point * PLAN_STEP - latencies[row]) / step, plan_gradient[row, point]
            if stages >= last:
                _accumulate(state_gradient[row, last], gradient, 1.0, (stages - last) * step)
            elif stages >= 0:
                stage = int(stages)
                fraction = stages - stage
                blend = fraction * fraction * (3 - 2 * fraction)
                _accumulate(
                    state_gradient[row, stage], gradient, 1 - blend, step * fraction * (1 - fraction) * (1 - fraction)
                )
                _accumulate(
                    state_gradient[row, stage + 1], gradient, blend, step * fraction * fraction * (fraction - 1)
                )


class Shortening:
    """The derivative of `warm_start.limit_step`, which multiplies a step that turns too far by `LONGEST_TURN` / turn.

    Make it from the solver's `states` before they are limited.
    """

    def __init__(self, states: Array, guess: Array) -> None:
        turns = np.abs(states[..., ATTITUDE] - guess[..., ATTITUDE]).reshape(len(states), -1)
        self._rows = np.flatnonzero(turns.max(axis=1) > LONGEST_TURN)
        self._steps = states[self._rows] - guess[self._rows]
        self._stages, entries = divmod(turns[self._rows].argmax(axis=1), 4)
        self._entries = ATTITUDE.start + entries

    def pull_back(self, state_gradient: Array) -> None:
        """Convert a gradient with respect to the limited states into one with respect to the solver's, in place."""
        if len(self._rows):
            turns = self._steps[np.arange(len(self._rows)), self._stages, self._entries]
            state_gradient[self._rows] *= (LONGEST_TURN / np.abs(turns))[:, None, None]
            along = (state_gradient[self._rows] * self._steps).sum(axis=(1, 2))
            state_gradient[self._rows, self._stages, self._entries] -= along / turns
