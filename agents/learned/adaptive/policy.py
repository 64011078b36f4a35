"""The policy `ffmpcc_adaptive`, and the conversion of its linear map to and from a weights file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import CONTROL_RATE, VELOCITY

from ...mpc.additions.problem import FullConstants, FullStage
from ...mpc.ffmpcc import FfMpcc
from ...mpc.obstacles.offsets import BANDWIDTH
from ...mpc.runtime.receding import Solve
from ...policy.observations import ObservationBatch
from ..compatibility import warn_if_rate_differs
from ..network import Mlp, NetworkSet
from .clock import shift_inbox, shift_plans
from .drift import DEAD_RECKONING, remove_drift
from .settings import (
    CLOCK,
    DRIFT,
    GAINS,
    HIGHEST,
    INPUTS,
    JITTER,
    LOWEST,
    MARGIN,
    OUTPUTS,
    SCALED_STAGE,
    SWERVE,
    apply_drone_inputs,
    apply_stage_inputs,
    scaled_problem,
)

SIZES = {"map": (len(INPUTS), len(OUTPUTS))}  # a weights file stores the map as a network with one layer
MAP_SHAPE = (len(INPUTS) + 1, len(OUTPUTS))  # a row for each input, and a row of biases

# As fractions of the speed cap: time below the first speed counts as stalling, and the second speed ends a stall.
STALL_SPEED, RECOVERY_SPEED = 0.05, 0.2

# The detours are tabulated for each bandwidth, so the output `swerve` is rounded to a multiple of this step.
SWERVE_STEP = 0.05
SWERVE_LEVELS = range(round(LOWEST[SWERVE] / SWERVE_STEP), round(HIGHEST[SWERVE] / SWERVE_STEP) + 1)


class Adaptive(FfMpcc):
    """FF-MPCC with settings that a linear map chooses for each drone, step and stage. `settings.py` lists them.

    Args:
        linear_map: an array of the shape `MAP_SHAPE`.
        **options: FF-MPCC's options.

    Attributes:
        stall_timeout: the time (s) for which a drone may stall before it returns to FF-MPCC's own gains, until it moves
            again. A high contour gain can trap a team in a cusp of a lane.
    """

    problem = staticmethod(scaled_problem)
    training_rate = CONTROL_RATE
    stall_timeout = 1.0
    _detour_bandwidths = tuple(BANDWIDTH * float(np.exp(SWERVE_STEP * level)) for level in SWERVE_LEVELS)

    def __init__(self, linear_map: Array, /, **options: Any) -> None:
        super().__init__(**options)
        if not self.options.estimator:
            raise InputError("ffmpcc_adaptive reads its estimator. Leave out `estimator`, or fly ffmpcc without one.")
        self.linear_map = np.array(linear_map, float).reshape(MAP_SHAPE)

    def set_maps(self, worlds: Mask, maps: Array) -> None:
        """Give each world in the mask `worlds` its own linear map until the next `reset`, to explore in training."""
        self._maps[worlds] = maps

    def diagnostics(self) -> dict[str, Array]:
        """Return FF-MPCC's diagnostics, with each drone's clock shift (s) and its obstacle margin (m) added."""
        report = super().diagnostics() | {"clock_shift": self._clock_shifts.copy()}
        if self.options.obstacle_margin is not None:
            all_rows = np.arange(len(self._clock_shifts))
            report["obstacle_margin"], _ = self._detour_settings(all_rows, self.options.obstacle_margin)
        return report

    def _start(self, rows: int) -> None:
        super()._start(rows)
        warn_if_rate_differs(self, self._period)
        self._maps = np.tile(self.linear_map, (len(self._briefings), 1, 1))  # one for each world
        # The map's outputs without the stages' inputs: before and after they are clipped to their limits.
        self._sums, self._settings = np.zeros((rows, len(OUTPUTS))), np.zeros((rows, len(OUTPUTS)))
        self._jitters, self._drift_filters = np.zeros(rows, JITTER), np.zeros(rows, DEAD_RECKONING)
        self._in_mixed_team, self._clock_shifts = np.zeros(rows, bool), np.zeros(rows)
        self._stall_times = np.zeros(rows)

    def _decide(self, batch: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        """Return FF-MPCC's controls for drift-corrected positions, and its plans shifted by each drone's clock."""
        rows, own, estimates = batch.rows, batch.own.copy(), self._estimates
        remove_drift(rows, own, self._drift_filters, self._settings[rows, DRIFT], self._period)
        speeds = np.linalg.norm(own["state"][:, VELOCITY], axis=1) / estimates.nominals["max_speed"][rows]
        stall_times = self._stall_times[rows] + self._period * (speeds < STALL_SPEED)
        self._stall_times[rows] = np.where((own["time"] == 0) | (speeds > RECOVERY_SPEED), 0.0, stall_times)
        controls, plans = super()._decide(batch._replace(own=own), solve)
        planned = self._plans.states, self.options.stage_time
        shift_plans(rows, batch.own, estimates.observed, estimates.timings, *planned, self._clock_shifts, plans)
        return controls, plans

    def _problem_parameters(
        self, batch: ObservationBatch, states: Array
    ) -> tuple[Records[FullStage], Records[FullConstants]]:
        """Return FF-MPCC's parameters for the initial guess `states`, changed by the map's outputs."""
        rows, own, inbox, obstacles = batch.rows, batch.own, batch.inbox.copy(), batch.obstacles
        estimates, maps, sums, settings = self._estimates, self._maps, self._sums, self._settings
        apply_drone_inputs(rows, own, obstacles, estimates.filters, self._jitters, maps, self._period, sums, settings)
        # Without delay compensation nothing reads a message's age, so the clock is not shifted.
        fractions = settings[rows, CLOCK] * self.options.delay_compensation
        shift_inbox(rows, own, inbox, estimates.timings, fractions, self._in_mixed_team, self._clock_shifts)

        plain, constants = super()._problem_parameters(batch._replace(inbox=inbox), states)
        stages = np.empty(plain.shape, SCALED_STAGE)
        # Copy all the fields but `factors` as one block, which is much faster than field by field.
        stages.view(float).reshape(plain.size, -1)[:, :-GAINS] = plain.view(float).reshape(plain.size, -1)
        apply_stage_inputs(rows, estimates.drones, states, constants, maps, sums, self.options.stage_time, stages)
        stages["factors"][self._stall_times[rows] > self.stall_timeout] = 1.0
        return stages, constants

    def _detour_settings(self, rows: Indices, margin: float) -> tuple[Array, Indices]:
        """Return each drone's obstacle margin (m), which scales `margin`, and its index into `_detour_bandwidths`.

        An `obstacle_margin` that the user gave is not scaled.
        """
        is_default = "obstacle_margin" not in self.options.model_fields_set
        factors = np.exp(self._settings[rows, MARGIN] * is_default)
        levels = np.rint(np.nan_to_num(self._settings[rows, SWERVE]) / SWERVE_STEP).astype(np.int64)
        return margin * factors, levels - SWERVE_LEVELS.start


def weights_of(linear_map: Array, about: Mapping[str, Any]) -> NetworkSet:
    """Return a linear map as a `NetworkSet` to save. `about` is metadata of the training, such as its seed."""
    values = np.asarray(linear_map, np.float32)
    return NetworkSet({"map": Mlp([values[:-1]], [values[-1]], ["none"])}, {"task": "adaptive", **about})


def policy_of(weights: NetworkSet, /, **options: Any) -> Adaptive:
    """Return the policy `ffmpcc_adaptive` with a linear map that is already loaded. `options` are FF-MPCC's."""
    mlp = weights.parts["map"]
    if len(mlp.weights) != 1:
        raise InputError(f"the map of an adaptive policy is linear, but these weights have {len(mlp.weights)} layers.")
    return Adaptive(np.vstack([*mlp.weights, *mlp.biases]), **options)
