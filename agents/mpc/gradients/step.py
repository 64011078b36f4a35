"""A policy's step as a function of its inputs at each stage, with the last plan held fixed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.threads import run_in_parallel

from ...policy.observations import ObservationBatch
from ...solvers.interface import Batch, Gradient, Result, Solver, Status
from ..runtime import commands, warm_start
from ..runtime.receding import GROUP, RecedingHorizon
from .inputs import Inputs, KnownForces
from .outputs import Shortening, through_controls, through_plans
from .stored import Setting, Storage


class Outcome(NamedTuple):
    controls: Array  # (rows, 4)
    plans: Array  # (rows, points, 3)
    failed: Mask
    steps: Array  # (rows, numbers), for `replay`
    # From a loss's gradient by the controls and by the plans, or None for zeros, to its gradient by the inputs.
    # None if the step was solved without a gradient.
    pull_back: Callable[[Array | None, Array | None], Gradient] | None


class _Part(NamedTuple):
    """Rows that were solved together."""

    places: Indices
    solved: Batch  # as it was posed, without the inputs, and with the solution in place of the guess
    result: Result
    shortening: Shortening


class DifferentiableStep:
    _known: KnownForces | None = None  # until a flight is given a force

    def __init__(self, policy: RecedingHorizon, tolerance: float, barrier: float) -> None:
        self.policy, self._targets = policy, (tolerance, barrier)
        self._make_tables()

    def _make_tables(self) -> None:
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
        self.policy.reset(briefing)
        self._known = None

    def take(self, seen: ObservationBatch, values: Array, with_gradient: bool) -> Outcome:
        """The policy's next step."""
        policy, parts, steps = self.policy, [], np.empty((len(seen.rows), self.storage.size))
        order = np.argsort(seen.rows)

        def solve(rows: Indices, batch: Batch, final: bool) -> Result:
            places = order[np.searchsorted(seen.rows, rows, sorter=order)]
            if final:
                self.storage.store_problems(steps, places, batch)
            solver = self._solvers[with_gradient and final]
            part = self._solve(solver, places, batch, values[places], policy.setting()[0].scales[rows])
            if final:
                parts.append(part)
            return part.result

        setting, forces, fresh = Setting(*policy.setting()), self.inputs.forces(values), seen.own["time"] == 0
        if self._known is None and forces.any():
            self._known = KnownForces(setting.beliefs, setting.period)
        if self._known:
            self._known.inform_estimator(seen.rows, fresh)
        controls, plans = policy.decide_with(seen, solve)
        self.storage.store_setting(steps, seen.rows, setting)
        outcome = self._outcome(controls, plans, steps, parts, self.storage.setting(steps) if with_gradient else None)
        if self._known:
            self._known.remember(seen.rows, fresh, outcome.failed, forces, policy.options.stage_time)
        return outcome

    def replay(self, steps: Array, values: Array, with_gradient: bool) -> Outcome:
        """Steps that `take` gave. One that fails has no last plan to go on with, and brakes."""
        self.storage.check(steps)
        setting, count = self.storage.setting(steps), len(steps)
        beliefs, ranges, mode, period = setting

        def solve(some: slice) -> tuple[_Part, Array, Array]:
            places, batch = np.arange(count)[some], self.storage.problems(steps[some])
            part = self._solve(self._solvers[with_gradient], places, batch, values[some], beliefs.scales[some])
            plans = warm_start.Plans(np.empty_like(batch.states), np.empty_like(batch.inputs), np.full(len(places), -1))
            own = type(beliefs)(*(each[some] for each in beliefs))
            given = batch.states, batch.inputs, part.result.status, own, plans, mode, period
            return part, *commands.commit(places - places[0], *given, self.policy.options.stage_time, ranges[some])

        parts, controls, plans = zip(*run_in_parallel(solve, count, self.policy.threads, GROUP), strict=True)
        kept = setting if with_gradient else None
        return self._outcome(np.concatenate(controls), np.concatenate(plans), steps, list(parts), kept)

    def _solve(self, solver: Solver, places: Indices, batch: Batch, values: Array, scales: Array) -> _Part:
        guess = batch.states.copy(), batch.inputs.copy()
        result = solver.solve(self.inputs.applied(batch, values, scales))
        shortening = Shortening(batch.states, guess[0])
        warm_start.limit_step(batch.states, batch.inputs, *guess)
        return _Part(places, batch._replace(constants=batch.constants.copy()), result, shortening)

    def _outcome(
        self, controls: Array, plans: Array, steps: Array, parts: list[_Part], setting: Setting | None
    ) -> Outcome:
        failed = np.empty(len(steps), bool)
        for part in parts:
            failed[part.places] = part.result.status != Status.SOLVED.value

        def pull_back(by_controls: Array | None, by_plans: Array | None) -> Gradient:
            assert setting
            shape = len(failed), self.policy.options.stages + 1, self.inputs.symbols.numel()
            whole = Gradient(np.empty(shape), failed.copy())

            def fill(some: slice) -> None:
                for part in parts[some]:
                    found = self._pull_back(part, setting, by_controls, by_plans)
                    whole.values[part.places], whole.failed[part.places] = found

            run_in_parallel(fill, len(parts), self.policy.threads, 1)
            return whole

        return Outcome(controls, plans, failed, steps, pull_back if setting else None)

    def _pull_back(self, part: _Part, setting: Setting, by_controls: Array | None, by_plans: Array | None) -> Gradient:
        places, solved, result, shortening = part
        beliefs, ranges, mode, period = setting
        own = type(beliefs)(*(each.take(places, axis=0) if len(each) else each for each in beliefs))
        by_states, step = np.zeros_like(solved.states), self.policy.options.stage_time
        if by_controls is not None:
            spans = ranges.take(places, axis=0)
            through_controls(by_controls[places], solved.states, own, spans, mode, period, step, by_states)
        if by_plans is not None:
            through_plans(by_plans[places], own.timings["latency"].copy(), step, by_states)
        shortening.pull_back(by_states)
        assert result.pull_back
        values, failed = result.pull_back(by_states, np.zeros_like(solved.inputs))
        return Gradient(self.inputs.gradient(values, solved, own.scales), failed)
