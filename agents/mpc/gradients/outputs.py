"""From a loss's gradient by the control and the broadcast plan, back to its gradient by the solver's answer."""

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
from ..runtime.commands import follow
from ..runtime.warm_start import LONGEST_TURN, steps_in

NUDGE = 1e-6  # N and rad/s


@subroutine
def _control(
    plan: Array, beliefs: EstimatorState, row: int, span: ControlRange, mode: int, period: float, step: float
) -> Vector4:
    drone, body, nominal = beliefs.drones[row], beliefs.bodies[row], beliefs.nominals[row]
    control = follow(plan, drone, body, nominal, beliefs.timings[row], mode, period, step)
    return clip4(
        hadamard4(control, force_scaling(1 / beliefs.scales[row], mode)), vector4(span.lowest), vector4(span.highest)
    )


@kernel
def through_controls(
    by_controls: Array,
    states: Array,
    beliefs: EstimatorState,
    ranges: Records[ControlRange],
    mode: int,
    period: float,
    step: float,
    by_states: Array,
) -> None:
    """A control is all but linear in the first stages' yaw rate and thrusts, so central differences are exact."""
    for row in range(len(states)):
        plan = states[row]
        for stage in range(1, steps_in(period, step) + 1):
            for entry in range(FIRST_THRUST - 1, FIRST_THRUST + 4):
                kept = plan[stage, entry]
                for sign in range(-1, 2, 2):
                    plan[stage, entry] = kept + sign * NUDGE
                    control = _control(plan, beliefs, row, ranges[row, 0], mode, period, step)
                    for part in range(4):
                        by_states[row, stage, entry] += sign * control[part] * by_controls[row, part] / (2 * NUDGE)
                plan[stage, entry] = kept


@subroutine
def _add(state: Array, by_position: Array, of_position: float, of_velocity: float) -> None:
    for axis in range(3):
        state[POSITION_AT + axis] += of_position * by_position[axis]
        state[VELOCITY_AT + axis] += of_velocity * by_position[axis]


@kernel
def through_plans(by_plans: Array, latencies: Array, step: float, by_states: Array) -> None:
    """The transpose of `commands.position_at`. A point within the latency does not depend on the solution."""
    last = by_states.shape[1] - 1
    for row in range(len(by_plans)):
        for point in range(by_plans.shape[1]):
            stages, given = (point * PLAN_STEP - latencies[row]) / step, by_plans[row, point]
            if stages >= last:
                _add(by_states[row, last], given, 1.0, (stages - last) * step)
            elif stages >= 0:
                stage = int(stages)
                part = stages - stage
                blend = part * part * (3 - 2 * part)
                _add(by_states[row, stage], given, 1 - blend, step * part * (1 - part) * (1 - part))
                _add(by_states[row, stage + 1], given, blend, step * part * part * (part - 1))


class Shortening:
    """What `horizon.limit_step` is about to do to some steps: it multiplies them by `LONGEST_TURN` over their turn."""

    def __init__(self, states: Array, guess: Array) -> None:
        turns = np.abs(states[..., ATTITUDE] - guess[..., ATTITUDE]).reshape(len(states), -1)
        self._rows = np.flatnonzero(turns.max(axis=1) > LONGEST_TURN)
        self._steps = states[self._rows] - guess[self._rows]
        self._stages, entries = divmod(turns[self._rows].argmax(axis=1), 4)
        self._entries = ATTITUDE.start + entries

    def pull_back(self, by_states: Array) -> None:
        if len(self._rows):
            turns = self._steps[np.arange(len(self._rows)), self._stages, self._entries]
            by_states[self._rows] *= (LONGEST_TURN / np.abs(turns))[:, None, None]
            along = (by_states[self._rows] * self._steps).sum(axis=(1, 2))
            by_states[self._rows, self._stages, self._entries] -= along / turns
