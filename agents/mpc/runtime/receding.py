"""The control step of every MPC policy: one real-time iteration for each drone.

`RecedingHorizon._decide` has the sequence. It estimates the state, shifts the last plan to the present as a guess
(the initial trajectory of the solver), fills in the parameters of the problem, solves one quadratic program, and turns
the solution into a control.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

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

from ...policy.batch import BatchPolicy
from ...policy.interface import as_briefings
from ...policy.observations import ObservationBatch
from ...solvers import make_solver
from ...solvers.interface import FLIGHT_TOLERANCE, Batch, Result, Solver, Status
from ...solvers.simd.solver import SimdSolver
from ...solvers.soft import SoftSolver
from ..estimation import estimator
from ..estimation.identification import initial_hypotheses
from ..gains import with_changes
from ..model import PLAN_TIME, STEP, THRUSTS
from . import commands, tuning, warm_start
from .extension import checked_value, extension_name, parameter_table, record_extension
from .formulation import Builder, Formulation, formulate, quantity_sizes
from .options import MpcOptions, check_options, uses_float32

GROUP = 8  # rows: each thread gets a multiple of this, which fills whole vector registers on most processors
CHUNK = 256  # rows that a thread works on at once, which bounds the memory that it needs
WARM_UP = 4  # extra iterations before take-off, when there is no earlier plan to start from
LATE_DAMPING = 0.02  # the factor on the damping of progress after `PLAN_TIME`. The full damping makes a plan sluggish.

# A function that takes one iteration, and leaves the new plans in the batch. Its arguments are the rows, their
# problems, and whether this is the last iteration of the control step.
Solve = Callable[[Indices, Batch, bool], Result]


@dataclass(frozen=True, eq=False)
class Solution:
    """Each drone's plan at its last step, in SI units for its real vehicle.

    The shapes are for one world. If the policy was reset with a list of briefings, each has the worlds first. A drone
    that has not acted yet has NaN.

    Attributes:
        states: (drones, stages + 1, 19): position (m), attitude (wxyz), velocity (m/s), body rates (rad/s), four rotor
            thrusts (N), progress (m) and its speed (m/s). The first is the drone's estimate of its own state.
            `pmm_nmpc` has the first 17.
        inputs: (drones, stages, 5): the acceleration of progress (m/s²) and four thrust rates (N/s). `pmm_nmpc` has the
            last 4.
        cost: (drones,): the MPC objective, which is the sum of the weighted terms over the stages, times
            `stage_time` / 0.05 s. It has no unit, and a limit adds nothing to it.
        solved: (drones,): False where the last solve failed, and the plan is an older one shifted in time. Once that
            is given up, the plan is to coast, and its progress and cost are NaN.
    """

    states: Array
    inputs: Array
    cost: Array
    solved: Mask


class RecedingHorizon(BatchPolicy):
    """The base of the MPC policies. At each step, it solves one quadratic program for each drone.

    A subclass gives its `problem`, its `default_gains` and the class of its options, and fills in the parameters of
    the problem in `_problem_parameters`.
    """

    default_gains: Mapping[str, float]
    problem: Builder
    _option_class: ClassVar[type[MpcOptions]]

    def __init__(self, **given: Any) -> None:
        for name in given:
            if name in self.default_gains:
                raise InputError(f'{name} is a gain, not an option. Give gains={{"{name}": {given[name]!r}}}.')
        check_options(options := self._option_class(**given))
        self.options = options
        self._extension, default_gains, self.parameter_defaults = None, dict(self.default_gains), {}
        if options.extend is not None:
            # A sweep can name a gain, an option or a condition, so a new gain must have none of their names.
            taken = {*default_gains, *self._option_class.model_fields, *Conditions.model_fields}
            added = record_extension(options.extend, quantity_sizes(type(self).problem), taken, options.solver)
            self._extension, self.parameter_defaults = added.function, added.parameters
            default_gains |= added.gains
        defaults = self.parameter_defaults
        self._parameter_values = {name: self._checked_value(name, value, False) for name, value in defaults.items()}
        self.gains = with_changes(default_gains, options.gains)
        self._solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the solver out of a copy, which makes its own. Solvers keep nothing between calls."""
        return {**self.__dict__, "_solver": None}

    # What a user calls.

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare for a flight, given the briefing of one world or the briefings of a vector environment."""
        briefings, horizon = as_briefings(briefing), self.options.stages * self.options.stage_time
        if horizon <= (period := briefings[0].control_period):
            raise InputError(
                f"stages times stage_time is {horizon:g} s, and must be longer than the control period of {period:g} s."
            )
        drones, points = briefings[0].course.drones, self.options.stages + 1
        table = parameter_table(self._parameter_values, len(briefings), drones, points)
        super().reset(briefing)
        self._user_parameters, self._one_world = table, isinstance(briefing, Briefing)

    def set_parameter(self, name: str, value: ArrayLike, *, per_stage: bool = False) -> None:
        """Set a parameter that `extend` added. It holds from the next step on, also in later flights.

        Args:
            name: as given to `add_parameter`.
            value: in the shape and unit of its default. To give each drone its own, put (drones,) or (worlds, drones)
                before that shape.
            per_stage: whether an axis of `stages` + 1 comes just before the default's shape. Entry k is for
                k × `stage_time` seconds after the latency, at every step. Default: False.
        """
        values = self._parameter_values | {name: self._checked_value(name, value, per_stage)}
        if self._team:
            self._user_parameters = parameter_table(values, len(self._briefings), self._team, self.options.stages + 1)
        self._parameter_values = values

    def solution(self) -> Solution:
        """Return each drone's predicted `states` and `inputs` at its last step, and the value of its objective."""
        if not self._team:
            raise RuntimeError("there is no solution yet. Call policy.reset(env.briefing) and policy.act first.")
        batch = Batch(self._plans.states, self._plans.inputs, self._last_parameters, self._last_constants)
        cost = self.formulation().plain.costs(batch) * (self.options.stage_time / STEP)
        states, inputs, scales = batch.states.copy(), batch.inputs.copy(), self._estimates.scales[:, None, None]
        states[..., THRUSTS] /= scales
        inputs[..., -4:] /= scales  # the thrust rates
        idle = np.isnan(batch.constants).all(axis=1)  # the drones that have not acted yet
        states[idle] = inputs[idle] = np.nan
        shape = (self._team,) if self._one_world else (len(self._briefings), self._team)
        states, inputs = states.reshape(*shape, *states.shape[1:]), inputs.reshape(*shape, *inputs.shape[1:])
        return Solution(states, inputs, cost.reshape(shape), ~(self._failed | idle).reshape(shape))

    def diagnostics(self) -> dict[str, Array]:
        """Return diagnostics of the last step by name, as flat arrays with a value for each drone of every world.

        They are `solve_time` (s), `solver_failed` (0 or 1), `latency` (s) and, with a tuner, each `gain.<name>`.
        """
        report = {"solve_time": self._seconds.copy(), "solver_failed": self._failed.astype(float)}
        report["latency"] = self._estimates.timings["latency"].copy()
        if self.options.tuner is not None:
            report |= {f"gain.{name}": values.copy() for name, values in zip(self.gains, self._gains.T, strict=True)}
        return report

    def describe(self) -> dict[str, Any]:
        """Return the options and the gains in force, as plain data."""
        extend = None if self.options.extend is None else extension_name(self.options.extend)
        return dict(self.options) | {"gains": self.gains, "tuner": self.options.tuner is not None, "extend": extend}

    # The control step.

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array]:
        return self.decide_with(seen, self._solve)

    def decide_with(self, seen: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        """Do what `decide` does, but call `solve` for each solver iteration. A large batch is shared among threads."""
        self._before_step(seen)
        self._ready_solver()
        if self.options.tuner is not None:
            self._tune(seen, self.options.tuner)
        if len(seen.rows) <= GROUP:
            return self._decide(seen, solve)
        controls, plans = np.empty((len(seen.rows), 4)), np.empty((len(seen.rows), PLAN_POINTS, 3))

        def decide_share(rows: slice) -> None:
            for first in range(*rows.indices(len(controls))[:2], CHUNK):
                chunk = slice(first, min(first + CHUNK, rows.stop))
                controls[chunk], plans[chunk] = self._decide(seen.take(chunk), solve)

        run_in_parallel(decide_share, len(seen.rows), self.threads, GROUP)
        return controls, plans

    def _decide(self, seen: ObservationBatch, solve: Solve) -> tuple[Array, Array]:
        """Return the (rows, 4) controls and the (rows, points, 3) plans to broadcast, for the drones in `seen`."""
        rows, estimates, period, step = seen.rows, self._estimates, self._period, self.options.stage_time
        estimator.estimate(rows, seen.own, int(self._mode), period, self.options.estimator, self._priors, estimates)
        states, inputs = warm_start.guess(rows, seen.own, estimates, self._plans, period, step)
        if seen.any_fresh:
            self._warm_up(seen, states, inputs, solve)
        batch, index = self._solver_batch(seen, states, inputs), seen.row_index
        self._last_parameters[index], self._last_constants[index] = batch.parameters, batch.constants
        result = solve(rows, batch, True)
        self._seconds[index], self._status[index] = result.seconds / len(rows), result.status
        return commands.commit(rows, batch, result.status, self._plans, self.command_context(), step)

    def _warm_up(self, seen: ObservationBatch, states: Array, inputs: Array, solve: Solve) -> None:
        """Run `WARM_UP` extra solver iterations for the observed drones that are at the start of their flight.

        `states` and `inputs` are the solver's initial trajectories for the drones in `seen`, and are improved in place.
        """
        fresh = np.flatnonzero(seen.own["time"] == 0)
        starting, guess = seen.take(fresh), (states[fresh], inputs[fresh])
        for _ in range(WARM_UP):
            solve(starting.rows, self._solver_batch(starting, *guess), False)
        states[fresh], inputs[fresh] = guess

    def _solver_batch(self, seen: ObservationBatch, states: Array, inputs: Array) -> Batch:
        """Return the solver's `Batch`: the initial trajectories `states` and `inputs`, and their problems' parameters.

        The parameters are plain numbers, in the order of the `Formulation`.
        """
        stages, records = self._problem_parameters(seen, states)
        count, step = len(states), self.options.stage_time
        parameters = stages.view(float).reshape(*states.shape[:2], -1)
        constants = records.view(float).reshape(count, -1)
        if self._is_general:
            late = step * np.arange(states.shape[1]) > PLAN_TIME + 1e-9
            factors = np.empty((*stages.shape, 2))  # on the reward for progress, and on the damping of progress
            factors[..., 0] = ~(late & self._is_end_in_reach(states, stages, records)[:, None])
            factors[..., 1] = np.where(late, LATE_DAMPING, 1.0)
            parameters = np.concatenate([parameters, factors, self._user_parameters[seen.rows]], axis=-1)
            user_gains = self._gains[seen.rows, len(self.default_gains) :]
            constants = np.column_stack(
                [constants, np.full(count, step), self._estimates.scales[seen.rows], user_gains]
            )
        return Batch(states, inputs, parameters, constants)

    def _cleared_stages(self, seen: ObservationBatch, layout: np.dtype[np.void]) -> Records[Any]:
        """Return (rows, stages + 1) records of zeros, for `_problem_parameters` to fill in.

        If possible, they are the drones' part of `_last_parameters`, which saves copying them there.
        """
        kept, rows = self._last_parameters, seen.row_index if len(seen.rows) > GROUP else None
        if isinstance(rows, slice) and layout.itemsize == kept[0, 0].nbytes:
            kept[rows] = 0
            return kept[rows].view(layout)[..., 0]
        return np.zeros((len(seen.rows), self.options.stages + 1), layout)

    def _solve(self, rows: Indices, batch: Batch, final: bool) -> Result:
        """Take one iteration with the policy's own solver. This is the default `Solve`."""
        before = batch.states.copy(), batch.inputs.copy()
        solver = self._ready_solver()
        if final and len(rows) > GROUP and isinstance(solver, SimdSolver):
            result = solver.solve(batch, expected := self._mean_iterations[rows])
            self._mean_iterations[rows] = (expected + result.iterations) / 2
        else:
            result = solver.solve(batch)
        warm_start.limit_step(batch.states, batch.inputs, *before)
        return result

    def command_context(self) -> commands.CommandContext:
        """Return what is needed to turn a plan into a control, for all the rows. Its arrays are not copies."""
        return commands.CommandContext(self._estimates, self._ranges, int(self._mode), self._period)

    # What a subclass overrides.

    def _problem_parameters(self, seen: ObservationBatch, states: Array) -> tuple[Records[Any], Records[Any]]:
        """Return the (rows, stages + 1) parameters and the (rows,) constants of the observed drones' problems.

        `states` are the solver's initial trajectories, at which the problems are linearised.
        """
        raise NotImplementedError

    def _before_step(self, seen: ObservationBatch) -> None:
        """Do any work that must be finished before the rows are shared among threads."""

    def _is_end_in_reach(self, states: Array, stages: Records[Any], constants: Records[Any]) -> Mask:
        """Return a mask of the drones that could reach the end of their lane within the horizon.

        Their progress is rewarded up to `PLAN_TIME` only. Otherwise every plan that reaches the end would earn the
        same, and a drone with a long horizon would be in no hurry.
        """
        return np.zeros(len(states), bool)

    def _start(self, rows: int) -> None:
        formulation, stages = self.formulation(), self.options.stages
        states, inputs, parameters, constants = formulation.plain.sizes
        self._is_general = formulation.is_general
        self._last_parameters = np.full((rows, stages + 1, parameters), np.nan)
        self._last_constants = np.full((rows, constants), np.nan)
        self._priors = initial_hypotheses(self.options.latency, self.options.estimator, self._mode)
        self._estimates = estimator.make_estimator_state(self._nominals, len(self._priors), self._period)
        self._plans = warm_start.Plans(
            np.zeros((rows, stages + 1, states)), np.zeros((rows, stages, inputs)), np.full(rows, warm_start.NO_PLAN)
        )
        self._gains = np.tile(list(self.gains.values()), (rows, 1))
        self._status, self._seconds = np.zeros(rows, np.int64), np.zeros(rows)
        self._mean_iterations = np.zeros(rows)  # of the solver, in each drone's last few steps
        self._ready_solver()

    def _change_briefing(self, world: int) -> None:
        rows = slice(world * self._team, (world + 1) * self._team)
        self._estimates.nominals[rows], self._estimates.scales[rows] = estimator.scaled_vehicles(self._nominals[world])

    # The solver.

    def formulation(self) -> Formulation:
        """Return the problem that this policy solves, for its horizon and with what `extend` added."""
        return formulate(type(self).problem, self.options.stages, self.options.stage_time == STEP, self._extension)

    def new_solver(self, tolerance: float, barrier: float = 0.0, gradient_by: SX | None = None) -> Solver:
        """Make a solver of the `formulation`. Only `simd` uses `barrier` and `gradient_by`, which serve gradients."""
        plain, solved, _ = self.formulation()
        single = uses_float32(self.options, tolerance, solved is not plain)
        simd_options = {"single": single, "barrier": barrier, "gradient_by": gradient_by}
        solver = make_solver(
            self.options.solver, solved, tolerance, **simd_options if self.options.solver == "simd" else {}
        )
        return solver if solved is plain else SoftSolver(solver, solved)

    def _ready_solver(self) -> Solver:
        """Return the solver for flying, which is made at the first call."""
        if self._solver is None:
            self._solver = self.new_solver(FLIGHT_TOLERANCE)
        return self._solver

    @property
    def threads(self) -> int:
        """The number of threads that share a batch. Only the `simd` solver can be called from several."""
        return (self.options.threads or available_cores()) if self.options.solver == "simd" else 1

    @property
    def _failed(self) -> Mask:
        """The rows whose last solve failed."""
        return np.asarray(self._status != Status.SOLVED.value)

    # Gains and parameters that change in flight.

    def set_gain_actions(self, rows: Any, actions: Array) -> None:
        """Set the gains of the drones `rows` (indices or a slice) from a tuner's (rows, gains) actions, from -1 to 1.

        A tuner that was trained without `extend` has no actions for the added gains, which then stay as they are.
        """
        count = actions.shape[-1] if actions.shape[-1] == len(self.default_gains) else len(self.gains)
        self._gains[rows, :count] = tuning.gains_from_actions(np.array(list(self.gains.values())[:count]), actions)

    def tuner_features(self, seen: ObservationBatch) -> Floats:
        """Return the inputs of a learned tuner, as (rows, `tuning.FEATURES`)."""
        return tuning.tuner_features(self.flat(seen), seen.own["time"], self._estimates.filters[seen.rows])

    def _tune(self, seen: ObservationBatch, tuner: Any) -> None:
        """Let the tuner set the gains. A network gets all the rows at once, and a user's function one at a time."""
        if hasattr(tuner, "schedule"):
            due = seen.take(np.flatnonzero(np.round(seen.own["time"] / self._period) % tuner.hold == 0))
            if len(due.rows):
                self.set_gain_actions(due.rows, np.nan_to_num(tuner.schedule(self.tuner_features(due))))
            return
        for index, row in enumerate(seen.rows):
            world, drone = divmod(int(row), self._team)
            observation = index_observation(as_dictionary(seen.own, seen.inbox, seen.obstacles), index)
            look_ahead = self._briefings[world].course.lane(drone, observation["progress"] + np.array(LOOK_AHEAD))
            self._gains[row] = tuning.bounded_gains(self.gains, tuner(observation, look_ahead), agent_name(drone))

    def _builtin_gains(self, rows: Indices) -> Array:
        """Return the (rows, gains) gains of the drones `rows`, without those that `extend` added."""
        return self._gains[:, : len(self.default_gains)].take(rows, axis=0)

    def _checked_value(self, name: str, value: Any, per_stage: bool) -> Array:
        return checked_value(self.parameter_defaults, name, value, per_stage, self.options.stages + 1)
