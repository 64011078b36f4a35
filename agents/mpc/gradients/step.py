"""A policy's control step as a differentiable function of its inputs at each stage.

The last plan counts as constant.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.threads import run_in_parallel

from ...policy.observations import ObservationBatch
from ...solvers.interface import Batch, Gradient, Result, Solver, Status
from ..runtime import commands, warm_start
from ..runtime.commands import CommandContext
from ..runtime.receding import GROUP, RecedingHorizon
from .inputs import Inputs, KnownForces
from .outputs import Shortening, backward_controls, backward_plans
from .stored import Storage


class Outcome(NamedTuple):
    """The result of a control step, with a row for each drone."""

    controls: Array  # (rows, 4)
    plans: Array  # (rows, points, 3)
    failed: Mask
    steps: Array  # (rows, numbers), for `replay`
    # The backward pass. It takes a loss's gradients with respect to the controls and to the plans, or None for zeros,
    # and returns the gradient with respect to the inputs. It is None if no gradient was asked for.
    pull_back: Callable[[Array | None, Array | None], Gradient] | None


class _Part(NamedTuple):
    """The rows of a step that were solved in one call of the solver, with what their backward pass needs."""

    indices: Indices  # of these rows among all those of the step
    solved: Batch  # with the solution in place of the guess, and without the inputs applied
    result: Result
    shortening: Shortening


class DifferentiableStep:
    """Takes or replays the steps of an MPC policy, with inputs that replace or add to the parameters of its problem.

    The inputs are an array `values` of (drones, stages + 1, numbers), which `Inputs` describes. `tolerance` and
    `barrier` are passed on to the solver.
    """

    _known: KnownForces | None = None  # until a flight is given a force

    def __init__(self, policy: RecedingHorizon, tolerance: float, barrier: float) -> None:
        self.policy, self._targets = policy, (tolerance, barrier)
        self._make_tables()

    def _make_tables(self) -> None:
        """Make what a copy leaves out: the layouts, and one solver with gradients and one without."""
        problem = self.policy.formulation().plain
        self.inputs = Inputs(problem, self.policy.parameter_defaults)
        self.storage = Storage(problem, self.policy.options.stage_time)
        self._solvers = {
            wanted: self.policy.new_solver(*self._targets, self.inputs.symbols if wanted else None)
            for wanted in (False, True)
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"policy": self.policy, "_targets": self._targets, "_known": self._known}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_tables()

    def reset(self, briefing: Briefing | Sequence[Briefing]) -> None:
        """Prepare the policy for a flight, and forget the forces of the last one."""
        self.policy.reset(briefing)
        self._known = None

    def take(self, seen: ObservationBatch, values: Array, with_gradient: bool) -> Outcome:
        """Take the policy's next step with the inputs `values`. This changes the policy's estimates and plans."""
        policy, parts, steps = self.policy, [], np.empty((len(seen.rows), self.storage.size))
        order, context = np.argsort(seen.rows), policy.command_context()

        def solve(rows: Indices, batch: Batch, final: bool) -> Result:
            indices = order[np.searchsorted(seen.rows, rows, sorter=order)]
            if final:
                self.storage.store_problems(steps, indices, batch)
            solver = self._solvers[with_gradient and final]
            part = self._solve(solver, indices, batch, values[indices], context.estimates.scales[rows])
            if final:
                parts.append(part)
            return part.result

        forces, fresh = self.inputs.forces(values), seen.own["time"] == 0
        if self._known is None and forces.any():
            self._known = KnownForces(context.estimates, context.period)
        if self._known:
            self._known.inform_estimator(seen.rows, fresh)
        controls, plans = policy.decide_with(seen, solve)
        self.storage.store_context(steps, seen.rows, context)
        outcome = self._outcome(controls, plans, steps, parts, self.storage.context(steps) if with_gradient else None)
        if self._known:
            self._known.remember(seen.rows, fresh, outcome.failed, forces, policy.options.stage_time)
        return outcome

    def replay(self, steps: Array, values: Array, with_gradient: bool) -> Outcome:
        """Solve the `steps` of an earlier `Outcome` again with the inputs `values`, and leave the policy as it is.

        A stored step has no last plan to fall back on, so a drone whose solve fails brakes.
        """
        self.storage.check(steps)
        context, count = self.storage.context(steps), len(steps)
        estimates, ranges, mode, period = context

        def solve(share: slice) -> tuple[_Part, Array, Array]:
            indices, batch = np.arange(count)[share], self.storage.problems(steps[share])
            part = self._solve(self._solvers[with_gradient], indices, batch, values[share], estimates.scales[share])
            no_plans = np.full(len(indices), warm_start.NO_PLAN)
            plans = warm_start.Plans(np.empty_like(batch.states), np.empty_like(batch.inputs), no_plans)
            own = CommandContext(type(estimates)(*(each[share] for each in estimates)), ranges[share], mode, period)
            step = self.policy.options.stage_time
            return part, *commands.commit(indices - indices[0], batch, part.result.status, plans, own, step)

        parts, controls, plans = zip(*run_in_parallel(solve, count, self.policy.threads, GROUP), strict=True)
        kept = context if with_gradient else None
        return self._outcome(np.concatenate(controls), np.concatenate(plans), steps, list(parts), kept)

    def _solve(self, solver: Solver, indices: Indices, batch: Batch, values: Array, scales: Array) -> _Part:
        """Take one solver iteration with the inputs `values` applied, and leave the new plans in the batch.

        `indices` says which of the step's drones the batch holds, and `scales` are their `EstimatorState.scales`.
        """
        guess = batch.states.copy(), batch.inputs.copy()
        result = solver.solve(self.inputs.applied(batch, values, scales))
        shortening = Shortening(batch.states, guess[0])
        warm_start.limit_step(batch.states, batch.inputs, *guess)
        return _Part(indices, batch._replace(constants=batch.constants.copy()), result, shortening)

    def _outcome(
        self, controls: Array, plans: Array, steps: Array, parts: list[_Part], context: CommandContext | None
    ) -> Outcome:
        """Join the results of a step's solver calls. The outcome gets a backward pass if there is a `context`."""
        failed = np.empty(len(steps), bool)
        for part in parts:
            failed[part.indices] = part.result.status != Status.SOLVED.value

        def pull_back(control_gradient: Array | None, plan_gradient: Array | None) -> Gradient:
            assert context
            shape = len(failed), self.policy.options.stages + 1, self.inputs.symbols.numel()
            whole = Gradient(np.empty(shape), failed.copy())

            def fill(share: slice) -> None:
                for part in parts[share]:
                    gradient = self._pull_back(part, context, control_gradient, plan_gradient)
                    whole.values[part.indices], whole.failed[part.indices] = gradient

            run_in_parallel(fill, len(parts), self.policy.threads, 1)
            return whole

        return Outcome(controls, plans, failed, steps, pull_back if context else None)

    def _pull_back(
        self, part: _Part, context: CommandContext, control_gradient: Array | None, plan_gradient: Array | None
    ) -> Gradient:
        """Return the gradient with respect to the inputs of the drones in `part`, which one solver call solved.

        The chain rule runs back through the controls and the plans, `warm_start.limit_step`, and the solver.
        """
        indices, solved, result, shortening = part
        estimates, ranges, mode, period = context
        own = type(estimates)(*(each.take(indices, axis=0) if len(each) else each for each in estimates))
        state_gradient, step = np.zeros_like(solved.states), self.policy.options.stage_time
        if control_gradient is not None:
            limits = ranges.take(indices, axis=0)
            backward_controls(control_gradient[indices], solved.states, own, limits, mode, period, step, state_gradient)
        if plan_gradient is not None:
            backward_plans(plan_gradient[indices], own.timings["latency"].copy(), step, state_gradient)
        shortening.pull_back(state_gradient)
        assert result.pull_back
        values, failed = result.pull_back(state_gradient, np.zeros_like(solved.inputs))
        return Gradient(self.inputs.gradient(values, solved, own.scales), failed)
