"""The policy `ffmpcc_adaptive`, and its weights file."""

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
from .drift import RECKONING, remove_drift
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
    scaled_problem,
    set_drones,
    set_stages,
)

SIZES = {"map": (len(INPUTS), len(OUTPUTS))}
MAP_SHAPE = (len(INPUTS) + 1, len(OUTPUTS))  # of a map: a row for each input, and then the bias
STILL, UNDER_WAY = 0.05, 0.2  # of the speed cap: below the first a stall is counted, and above the second it is over
SWERVE_STEP = 0.05  # between the logarithms of the bandwidths that have a table
SWERVES = range(round(LOWEST[SWERVE] / SWERVE_STEP), round(HIGHEST[SWERVE] / SWERVE_STEP) + 1)


class AdaptiveFfMpcc(FfMpcc):
    """FF-MPCC, whose settings a linear map chooses for each drone, step and stage. `settings.py` lists them.

    Args:
        linear_map: of the shape `MAP_SHAPE`.
        **options: FF-MPCC's.

    Attributes:
        patience: the time (s) for which a drone may stall before it goes back to FF-MPCC's gains, until it is under
            way again. A high contour gain can trap a team in a cusp of a lane.
    """

    problem = staticmethod(scaled_problem)
    training_rate, patience = CONTROL_RATE, 1.0
    _detour_bandwidths = tuple(BANDWIDTH * float(np.exp(SWERVE_STEP * each)) for each in SWERVES)

    def __init__(self, linear_map: Array, /, **options: Any) -> None:
        super().__init__(**options)
        if not self.options.estimator:
            raise InputError("ffmpcc_adaptive reads its estimator. Leave out `estimator`, or fly ffmpcc without one.")
        self.linear_map = np.array(linear_map, float).reshape(MAP_SHAPE)

    def set_maps(self, worlds: Mask, maps: Array) -> None:
        """Let some worlds fly a map of their own, until the next `reset`."""
        self._maps[worlds] = maps

    def diagnostics(self) -> dict[str, Array]:
        report = super().diagnostics() | {"clock_shift": self._shifts.copy()}
        if self.options.obstacle_margin is not None:
            report["obstacle_margin"] = self._detour_settings(
                np.arange(len(self._shifts)), self.options.obstacle_margin
            )[0]
        return report

    def _start(self, rows: int) -> None:
        super()._start(rows)
        warn_if_rate_differs(self, self._period)
        self._maps = np.tile(self.linear_map, (len(self._briefings), 1, 1))
        self._sums, self._settings = np.zeros((rows, len(OUTPUTS))), np.zeros((rows, len(OUTPUTS)))
        self._jitters, self._reckonings = np.zeros(rows, JITTER), np.zeros(rows, RECKONING)
        self._mixed, self._shifts, self._stalls = np.zeros(rows, bool), np.zeros(rows), np.zeros(rows)

    def _decide(self, seen: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        rows, own, beliefs, step = seen.rows, seen.own.copy(), self._estimates, self.options.stage_time
        remove_drift(rows, own, self._reckonings, self._settings[rows, DRIFT], self._period)
        pace = np.linalg.norm(own["state"][:, VELOCITY], axis=1) / beliefs.nominals["max_speed"][rows]
        stalls = self._stalls[rows] + self._period * (pace < STILL)
        self._stalls[rows] = np.where((own["time"] == 0) | (pace > UNDER_WAY), 0.0, stalls)
        controls, plans = super()._decide(seen._replace(own=own), solve)
        shift_plans(rows, seen.own, beliefs.observed, beliefs.timings, self._plans.states, step, self._shifts, plans)
        return controls, plans

    def _problem_parameters(
        self, seen: ObservationBatch, states: Array
    ) -> tuple[Records[FullStage], Records[FullConstants]]:
        rows, own, inbox, beliefs, maps, sums = (
            seen.rows,
            seen.own,
            seen.inbox.copy(),
            self._estimates,
            self._maps,
            self._sums,
        )
        set_drones(rows, own, seen.obstacles, beliefs.filters, self._jitters, maps, self._period, sums, self._settings)
        shares = self._settings[rows, CLOCK] * self.options.delay_compensation  # which alone reads a message's age
        shift_inbox(rows, own, inbox, beliefs.timings, shares, self._mixed, self._shifts)
        plain, constants = super()._problem_parameters(seen._replace(inbox=inbox), states)
        stages = np.empty(plain.shape, SCALED_STAGE)
        stages.view(float).reshape(plain.size, -1)[:, :-GAINS] = plain.view(float).reshape(plain.size, -1)
        set_stages(rows, beliefs.drones, states, constants, maps, sums, self.options.stage_time, stages)
        stages["factors"][self._stalls[rows] > self.patience] = 1.0
        return stages, constants

    def _detour_settings(self, rows: Indices, margin: float) -> tuple[Array, Indices]:
        """A margin that the user gave is kept."""
        factors = np.exp(self._settings[rows, MARGIN] * ("obstacle_margin" not in self.options.model_fields_set))
        levels = np.rint(np.nan_to_num(self._settings[rows, SWERVE]) / SWERVE_STEP).astype(np.int64)
        return margin * factors, levels - SWERVES.start


def weights_of(linear_map: Array, about: Mapping[str, Any]) -> NetworkSet:
    values = np.asarray(linear_map, np.float32)
    return NetworkSet({"map": Mlp([values[:-1]], [values[-1]])}, {"task": "adaptive", **about})


def policy_of(weights: NetworkSet, /, **options: Any) -> AdaptiveFfMpcc:
    layers, biases = weights.parts["map"]
    if len(layers) != 1:
        raise InputError(f"the map of an adaptive policy is linear, but these weights have {len(layers)} layers.")
    return AdaptiveFfMpcc(np.vstack([*layers, *biases]), **options)
