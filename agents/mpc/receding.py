"""What every MPC agent does at each step: estimate, guess, pose the problem, solve once, command."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.internal import (
    LOOK_AHEAD,
    Array,
    Count,
    Floats,
    Indices,
    Records,
    Settings,
    agent_name,
    as_dictionary,
    pick,
    unknown,
)

from ..policy.batch import BatchPolicy, Seen
from ..solvers import DEFAULT_SOLVER, SOLVERS, make_solver
from ..solvers.interface import Batch, Solver, Status
from ..solvers.problem import Problem
from ..solvers.threads import available_cores, in_parallel
from . import estimator, horizon, tuning
from .gains import with_changes
from .layout import STAGES, Model, StageLimits

GROUP = 8  # rows: a whole number of vector registers on every processor
WARM_UP = 4  # iterations before take-off, when there is no earlier plan to start from


class MpcOptions(Settings):
    """The options of every MPC agent. `docs/policies.md` describes them."""

    solver: str = DEFAULT_SOLVER
    threads: Count | None = None
    gains: Any = None
    tuner: Any = None
    estimator: bool = True


class RecedingHorizon(BatchPolicy):
    """Real-time iteration: one quadratic program for each drone and step, from its last plan."""

    default_gains: Mapping[str, float]
    problem: Callable[[], Problem]

    def __init__(self, kind: type[MpcOptions], given: Mapping[str, Any]) -> None:
        for name in given:
            if name in self.default_gains:
                raise InputError(f'{name} is a gain, not an option. Give gains={{"{name}": {given[name]!r}}}.')
        options = kind(**given)
        if options.solver not in SOLVERS:
            raise unknown("solver", options.solver, SOLVERS)
        if not (options.tuner is None or callable(options.tuner) or hasattr(options.tuner, "schedule")):
            raise InputError("tuner must be a function from (observation, look_ahead) to gains by name.")
        self.options = options
        self.gains = with_changes(self.default_gains, options.gains)
        self._solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes a solver of its own. Solvers keep nothing between calls."""
        return {**self.__dict__, "_solver": None}

    def diagnostics(self) -> dict[str, Array]:
        """What the last step did, a value for each drone."""
        report = {"solve_time": self._seconds.copy(), "solver_failed": self._failed.astype(float)}
        if self.options.tuner is not None:
            report |= {f"gain.{name}": values.copy() for name, values in zip(self.gains, self._gains.T, strict=True)}
        return report

    def describe(self) -> dict[str, Any]:
        """The options and gains in force, as plain data."""
        return dict(self.options) | {"gains": self.gains, "tuner": self.options.tuner is not None}

    def _pose(self, seen: Seen, states: Array) -> tuple[Records[StageLimits], Records[Model]]:
        """Each row's parameters and constants, at the guess `states`."""
        raise NotImplementedError

    def _start(self, rows: int) -> None:
        nx, nu = self.problem().state.numel(), self.problem().input.numel()
        self._beliefs = estimator.make_beliefs(self._nominals)
        self._plans = horizon.Plans(np.zeros((rows, STAGES + 1, nx)), np.zeros((rows, STAGES, nu)), np.full(rows, -1))
        self._gains = np.tile(list(self.gains.values()), (rows, 1))
        self._failed, self._seconds = np.zeros(rows, bool), np.zeros(rows)
        self._ready_solver()

    def _rebrief(self, world: int) -> None:
        rows = slice(world * self._team, (world + 1) * self._team)
        self._beliefs.nominals[rows], self._beliefs.scales[rows] = estimator.scaled_vehicles(self._nominals[world])

    def set_gain_actions(self, rows: Any, actions: Array) -> None:
        self._gains[rows] = tuning.scaled(np.array(list(self.gains.values())), actions)

    def tuner_features(self, seen: Seen) -> Floats:
        return tuning.tuner_features(self.flat(seen), seen.own["time"], self._beliefs.filters[seen.rows])

    def _tune(self, seen: Seen, tuner: Any) -> None:
        if hasattr(tuner, "schedule"):
            due = seen.take(np.flatnonzero(np.round(seen.own["time"] / self._period) % tuner.hold == 0))
            if len(due.rows):
                self.set_gain_actions(due.rows, np.nan_to_num(tuner.schedule(self.tuner_features(due))))
            return
        for index, row in enumerate(seen.rows):
            world, drone = divmod(int(row), self._team)
            observation = pick(as_dictionary(seen.own, seen.inbox), index)
            ahead = self._briefings[world].course.lane(drone, observation["progress"] + np.array(LOOK_AHEAD))
            self._gains[row] = tuning.bounded(self.gains, tuner(observation, ahead), agent_name(drone))

    def _ready_solver(self) -> Solver:
        if self._solver is None:
            self._solver = make_solver(self.options.solver, self.problem())
        return self._solver

    def decide(self, seen: Seen) -> tuple[Array, Array]:
        """Each thread takes its share of the rows from the observation to the control, in groups that fill the
        solver's registers. Only `simd` can be called from several threads."""
        self._ready_solver()
        if self.options.tuner is not None:
            self._tune(seen, self.options.tuner)
        threads = (self.options.threads or available_cores()) if self.options.solver == "simd" else 1
        parts = in_parallel(lambda some: self._decide(seen.take(some)), len(seen.rows), threads, GROUP)
        controls, plans = zip(*parts, strict=True)
        return np.concatenate(controls), np.concatenate(plans)

    def _decide(self, seen: Seen) -> tuple[Array, Array]:
        rows, beliefs, plans, mode = seen.rows, self._beliefs, self._plans, self._mode.value
        estimator.estimate(rows, seen.own, mode, self._period, self.options.estimator, beliefs)
        states, inputs = horizon.guess(rows, seen.own, beliefs, plans, self._period)
        if not seen.own["time"].all():
            fresh = np.flatnonzero(seen.own["time"] == 0)
            some, guess = seen.take(fresh), (states[fresh], inputs[fresh])
            for _ in range(WARM_UP):
                self._iterate(some, *guess)
            states[fresh], inputs[fresh] = guess
        status = self._iterate(seen, states, inputs)
        self._failed[rows] = status != Status.SOLVED.value
        return horizon.commit(rows, states, inputs, status, beliefs, plans, mode, self._period, self._ranges)

    def _iterate(self, seen: Seen, states: Array, inputs: Array) -> Indices:
        stages, constants = self._pose(seen, states)
        count = len(states)
        batch = Batch(
            states, inputs, stages.view(float).reshape(count, STAGES + 1, -1), constants.view(float).reshape(count, -1)
        )
        before = states.copy(), inputs.copy()
        result = self._ready_solver().solve(batch)
        horizon.limit_step(states, inputs, *before)
        self._seconds[seen.rows] = result.seconds / count
        return result.status
