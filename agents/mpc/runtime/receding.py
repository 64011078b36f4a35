"""What an MPC policy plans to do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from casadi import SX
from numpy.typing import ArrayLike

from ffmpcc_env import Briefing, InputError
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_POINTS, agent_name
from ffmpcc_env.core.threads import available_cores, run_in_parallel
from ffmpcc_env.envs.flat import LOOK_AHEAD, Floats
from ffmpcc_env.envs.observations import as_dictionary, index_observation
from ffmpcc_env.scenario.conditions import Conditions
from ffmpcc_env.vehicle.onboard import ControlRange

from ...policy.batch import BatchPolicy
from ...policy.interface import as_briefings
from ...policy.observations import ObservationBatch
from ...solvers import make_solver
from ...solvers.interface import FLIGHT_TOLERANCE, Batch, Result, Solver, Status
from ...solvers.soft import SoftSolver
from ..estimation import estimator
from ..estimation.identification import initial_hypotheses
from ..gains import with_changes
from ..model import PLAN_TIME, STEP, THRUSTS, Model, StageLimits
from . import commands, tuning, warm_start
from .extension import checked_value, hook_name, parameter_table, record_extension
from .formulation import Builder, Formulation, formulate, quantity_sizes
from .options import MpcOptions, check_options, in_floats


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


# What every MPC agent does at each step: estimate, guess, pose the problem, solve once, command.

GROUP = 8  # rows: a whole number of vector registers on most processors
CHUNK = 256  # rows that a thread works on at once, which bounds the memory that it needs
LATE_DAMPING = 0.02  # of the damping of progress after `PLAN_TIME`, where all of it would make the plan sluggish
WARM_UP = 4  # iterations before take-off, when there is no earlier plan to start from

Solve = Callable[[Indices, Batch, bool], Result]  # of these rows; whether it is the step's last iteration


class RecedingHorizon(BatchPolicy):
    """Real-time iteration: one quadratic program for each drone and step, from its last plan."""

    default_gains: Mapping[str, float]
    problem: Builder

    def __init__(self, kind: type[MpcOptions], given: Mapping[str, Any]) -> None:
        for name in given:
            if name in self.default_gains:
                raise InputError(f'{name} is a gain, not an option. Give gains={{"{name}": {given[name]!r}}}.')
        check_options(options := kind(**given))
        self.options = options
        self._extension, defaults, self.parameter_defaults = None, dict(self.default_gains), {}
        if options.extend is not None:
            taken = {*defaults, *kind.model_fields, *Conditions.model_fields}  # a sweep names any of these
            added = record_extension(options.extend, quantity_sizes(type(self).problem), taken, options.solver)
            self._extension, defaults, self.parameter_defaults = (
                added.function,
                defaults | added.gains,
                added.parameters,
            )
        self._values = {
            name: self._checked_value(name, value, False) for name, value in self.parameter_defaults.items()
        }
        self.gains = with_changes(defaults, options.gains)
        self._solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes a solver of its own. Solvers keep nothing between calls."""
        return {**self.__dict__, "_solver": None}

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Take the briefing of one world, or one for each of many."""
        briefings, reach = as_briefings(briefing), self.options.stages * self.options.stage_time
        if reach <= (period := briefings[0].control_period):
            raise InputError(
                f"stages times stage_time is {reach:g} s, and must be longer than the control period of {period:g} s."
            )
        table = parameter_table(self._values, len(briefings), briefings[0].course.drones, self.options.stages + 1)
        super().reset(briefing)
        self._parameters, self._one_world = table, isinstance(briefing, Briefing)

    def set_parameter(self, name: str, value: ArrayLike, *, per_stage: bool = False) -> None:
        """Set a parameter that `extend` added. It holds from the next step on, also in later flights.

        Args:
            name: as given to `add_parameter`.
            value: in the shape and unit of its default. To give each drone its own, put (drones,) or (worlds, drones)
                before that shape.
            per_stage: whether an axis of `stages` + 1 comes just before the default's shape. Entry k is for
                k × `stage_time` seconds after the latency, at every step. Default: False.
        """
        values = self._values | {name: self._checked_value(name, value, per_stage)}
        if self._team:
            self._parameters = parameter_table(values, len(self._briefings), self._team, self.options.stages + 1)
        self._values = values

    def solution(self) -> Solution:
        """Each drone's predicted `states` and `inputs` at its last step, and their `cost`."""
        if not self._team:
            raise RuntimeError("there is no solution yet. Call policy.reset(env.briefing) and policy.act first.")
        shape = (self._team,) if self._one_world else (len(self._briefings), self._team)
        batch = Batch(self._plans.states, self._plans.inputs, *self._posed)
        cost = self.formulation().plain.costs(batch) * (self.options.stage_time / STEP)
        return solution_of(batch, cost, self._failed, self._estimates.scales, shape)

    def diagnostics(self) -> dict[str, Array]:
        """What the last step did, a value for each drone."""
        report = {"solve_time": self._seconds.copy(), "solver_failed": self._failed.astype(float)}
        report["latency"] = self._estimates.timings["latency"].copy()
        if self.options.tuner is not None:
            report |= {f"gain.{name}": values.copy() for name, values in zip(self.gains, self._gains.T, strict=True)}
        return report

    def describe(self) -> dict[str, Any]:
        """The options and gains in force, as plain data."""
        extend = None if self.options.extend is None else hook_name(self.options.extend)
        return dict(self.options) | {"gains": self.gains, "tuner": self.options.tuner is not None, "extend": extend}

    @property
    def _failed(self) -> Mask:
        return np.asarray(self._status != Status.SOLVED.value)

    def _checked_value(self, name: str, value: Any, per_stage: bool) -> Array:
        return checked_value(self.parameter_defaults, name, value, per_stage, self.options.stages + 1)

    def formulation(self) -> Formulation:
        return formulate(type(self).problem, self.options.stages, self.options.stage_time == STEP, self._extension)

    def _own_gains(self, rows: Indices) -> Array:
        """Without those that `extend` added."""
        return self._gains[:, : len(self.default_gains)].take(rows, axis=0)

    def _problem_parameters(self, seen: ObservationBatch, states: Array) -> tuple[Records[StageLimits], Records[Model]]:
        """Each row's parameters and constants, at the guess `states`."""
        raise NotImplementedError

    def _is_ending(self, states: Array, stages: Records[Any], constants: Records[Any]) -> Mask:
        """The rows whose reward for progress stops after `PLAN_TIME`."""
        return np.zeros(len(states), bool)

    def _start(self, rows: int) -> None:
        (problem, _, self._widened), stages = self.formulation(), self.options.stages
        nx, nu, parameters, constants = problem.sizes
        self._posed = np.full((rows, stages + 1, parameters), np.nan), np.full((rows, constants), np.nan)
        self._first = initial_hypotheses(self.options.latency, self.options.estimator, self._mode)
        self._estimates = estimator.make_estimator_state(self._nominals, len(self._first), self._period)
        self._plans = warm_start.Plans(
            np.zeros((rows, stages + 1, nx)), np.zeros((rows, stages, nu)), np.full(rows, -1)
        )
        self._gains = np.tile(list(self.gains.values()), (rows, 1))
        self._status, self._seconds = np.zeros(rows, np.int64), np.zeros(rows)
        self._ready_solver()

    def _change_briefing(self, world: int) -> None:
        rows = slice(world * self._team, (world + 1) * self._team)
        self._estimates.nominals[rows], self._estimates.scales[rows] = estimator.scaled_vehicles(self._nominals[world])

    def set_gain_actions(self, rows: Any, actions: Array) -> None:
        """A tuner that was trained without `extend` has no actions for its gains, which then stay."""
        count = actions.shape[-1] if actions.shape[-1] == len(self.default_gains) else len(self.gains)
        self._gains[rows, :count] = tuning.scaled(np.array(list(self.gains.values())[:count]), actions)

    def tuner_features(self, seen: ObservationBatch) -> Floats:
        return tuning.tuner_features(self.flat(seen), seen.own["time"], self._estimates.filters[seen.rows])

    def _tune(self, seen: ObservationBatch, tuner: Any) -> None:
        if hasattr(tuner, "schedule"):
            due = seen.take(np.flatnonzero(np.round(seen.own["time"] / self._period) % tuner.hold == 0))
            if len(due.rows):
                self.set_gain_actions(due.rows, np.nan_to_num(tuner.schedule(self.tuner_features(due))))
            return
        for index, row in enumerate(seen.rows):
            world, drone = divmod(int(row), self._team)
            observation = index_observation(as_dictionary(seen.own, seen.inbox, seen.obstacles), index)
            ahead = self._briefings[world].course.lane(drone, observation["progress"] + np.array(LOOK_AHEAD))
            self._gains[row] = tuning.bounded(self.gains, tuner(observation, ahead), agent_name(drone))

    def new_solver(self, tolerance: float, barrier: float = 0.0, gradient_by: SX | None = None) -> Solver:
        plain, solved, _ = self.formulation()
        single = in_floats(self.options, tolerance, solved is not plain)
        simd = (
            {"single": single, "barrier": barrier, "gradient_by": gradient_by} if self.options.solver == "simd" else {}
        )
        solver = make_solver(self.options.solver, solved, tolerance, **simd)
        return solver if solved is plain else SoftSolver(solver, solved)

    def _ready_solver(self) -> Solver:
        if self._solver is None:
            self._solver = self.new_solver(FLIGHT_TOLERANCE)
        return self._solver

    @property
    def threads(self) -> int:
        """Only `simd` can be called from several."""
        return (self.options.threads or available_cores()) if self.options.solver == "simd" else 1

    def setting(self) -> tuple[estimator.EstimatorState, Records[ControlRange], int, float]:
        return self._estimates, self._ranges, int(self._mode), self._period

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array]:
        return self.decide_with(seen, self._solve)

    def decide_with(self, seen: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        self._before_step(seen)
        self._ready_solver()
        if self.options.tuner is not None:
            self._tune(seen, self.options.tuner)
        if len(seen.rows) <= GROUP:
            return self._decide(seen, solve)
        controls, plans = np.empty((len(seen.rows), 4)), np.empty((len(seen.rows), PLAN_POINTS, 3))

        def share(rows: slice) -> None:
            for first in range(*rows.indices(len(controls))[:2], CHUNK):
                some = slice(first, min(first + CHUNK, rows.stop))
                controls[some], plans[some] = self._decide(seen.take(some), solve)

        run_in_parallel(share, len(seen.rows), self.threads, GROUP)
        return controls, plans

    def _before_step(self, seen: ObservationBatch) -> None:
        """Do any work that must be finished before the rows are shared among threads."""

    def _decide(self, seen: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        rows, beliefs, plans, mode = seen.rows, self._estimates, self._plans, int(self._mode)
        estimator.estimate(rows, seen.own, mode, self._period, self.options.estimator, self._first, beliefs)
        states, inputs = warm_start.guess(rows, seen.own, beliefs, plans, self._period, self.options.stage_time)
        if seen.any_fresh:
            fresh = np.flatnonzero(seen.own["time"] == 0)
            some, guess = seen.take(fresh), (states[fresh], inputs[fresh])
            for _ in range(WARM_UP):
                solve(some.rows, self._batch(some, *guess), False)
            states[fresh], inputs[fresh] = guess
        batch, place = self._batch(seen, states, inputs), seen.place
        self._posed[0][place], self._posed[1][place] = batch.parameters, batch.constants
        status, _, seconds, _ = solve(rows, batch, True)
        self._seconds[place], self._status[place] = seconds / len(rows), status
        return commands.commit(
            rows, states, inputs, status, beliefs, plans, mode, self._period, self.options.stage_time, self._ranges
        )

    def _batch(self, seen: ObservationBatch, states: Array, inputs: Array) -> Batch:
        stages, constants = self._problem_parameters(seen, states)
        count = len(states)
        parameters, given = stages.view(float).reshape(*states.shape[:2], -1), constants.view(float).reshape(count, -1)
        if self._widened:
            late = self.options.stage_time * np.arange(states.shape[1]) > PLAN_TIME + 1e-9
            factors = np.empty((*stages.shape, 2))
            factors[..., 0] = ~(late & self._is_ending(states, stages, constants)[:, None])
            factors[..., 1] = np.where(late, LATE_DAMPING, 1.0)
            parameters = np.concatenate([parameters, factors, self._parameters[seen.rows]], axis=-1)
            steps, gains = np.full(count, self.options.stage_time), self._gains[seen.rows, len(self.default_gains) :]
            given = np.column_stack([given, steps, self._estimates.scales[seen.rows], gains])
        return Batch(states, inputs, parameters, given)

    def _solve(self, rows: Indices, batch: Batch, final: bool) -> Result:
        """One iteration, which leaves the new plans in the batch."""
        before = batch.states.copy(), batch.inputs.copy()
        result = self._ready_solver().solve(batch)
        warm_start.limit_step(batch.states, batch.inputs, *before)
        return result
