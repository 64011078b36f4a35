"""The policies `ffmpcc`, `ffmpcc_paper` and `mpcc`: the paper's controller, with our additions plugged in.

The three differ only in their default gains and options, and share one compiled solver.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ffmpcc_env.compiler import Array, Indices
from ffmpcc_env.core.records import Records
from ffmpcc_env.files.settings import NonNegative, Positive

from ..policy.observations import ObservationBatch
from .additions.collision_avoidance import DEFAULT_CLEARANCE
from .additions.inferred_plans import PlanInference
from .additions.parameters import ADDITION_OPTIONS, Additions
from .additions.problem import FULL_CONSTANTS, FULL_STAGE, full_problem
from .controller import ContouringController, ControllerOptions
from .gains import CONTOURING_GAINS, PAPER_GAINS
from .obstacles.avoidance import DetourSettings, ObstacleAvoidance
from .obstacles.offsets import BANDWIDTH
from .runtime.options import Latency

LeastThrust = Annotated[NonNegative, Field(le=0.9)]
Margin = Annotated[NonNegative, Field(le=2.0)]


class ContouringOptions(ControllerOptions):
    """The options of FF-MPCC. `docs/method.md` gives the reason for each.

    Attributes:
        heading: how the heading of the fitted shape is found: "fit", by least squares over all drones, or "front",
            from the centre to the foremost drone.
        heading_prior: the weight of the path's heading in the least-squares fit, relative to the whole team's.
        team_progress: whether the shape is read at the team's progress, and not at the drone's own.
        team_pace: whether a drone limits its speed to what the rest of its team can follow, and to what lets the
            team brake for the bends beyond the horizon.
        delay_compensation: whether a neighbour's plan is shifted in time by the age of its message.
        discount_stale: whether old messages have less weight.
        infer_plans: whether a neighbour that broadcasts no plan is assumed to fly along its lane.
        clearance: the distance to keep from neighbours (m), or 0 for no collision avoidance. Unless it is given, it
            is adapted to the vehicles' span.
        max_progress_acceleration: the limit on the acceleration of progress (m/s²).
        formation_fade: the fraction of the formation gain that is lost over the first second of the horizon.
        least_thrust: the lowest collective thrust in a plan, as a fraction of the weight. Unless it is 0, a vehicle
            with much drag along its thrust axis keeps more at speed.
        obstacle_margin: the distance to keep from obstacles, beyond the drone's radius (m), or None to ignore them.
        scale_body_rate: whether the `body_rate` gain is raised for a vehicle with little angular acceleration.
    """

    heading: Literal["fit", "front"] = "fit"
    team_progress: bool = True
    team_pace: bool = True
    discount_stale: bool = True
    infer_plans: bool = True
    clearance: NonNegative = DEFAULT_CLEARANCE
    max_progress_acceleration: Positive = 28.0
    formation_fade: NonNegative = 1.05
    least_thrust: LeastThrust = 0.6
    obstacle_margin: Margin | None = 0.3
    scale_body_rate: bool = True

    @property
    def fit_heading(self) -> bool:
        """The option `heading` as a flag, which compiled code can read."""
        return self.heading == "fit"


class PaperOptions(ContouringOptions):
    """The defaults of `ffmpcc_paper`: the heading of Algorithm 1, and every addition off."""

    heading: Literal["fit", "front"] = "front"
    team_progress: bool = False
    team_pace: bool = False
    estimator: bool = False
    latency: Latency | None = 0.0
    discount_stale: bool = False
    infer_plans: bool = False
    clearance: NonNegative = 0.0
    formation_fade: NonNegative = 0.0
    least_thrust: LeastThrust = 0.0
    obstacle_margin: Margin | None = None
    scale_body_rate: bool = False
    max_progress_acceleration: Positive = ControllerOptions().max_progress_acceleration


class SoloOptions(ContouringOptions):
    """The defaults of `mpcc`: the additions that tie a drone's progress to its team's are off."""

    team_progress: bool = False
    team_pace: bool = False
    infer_plans: bool = False


def has_additions(options: ContouringOptions) -> bool:
    """Return whether any addition is on that changes the parameters of the problem."""
    names = {"estimator", *ContouringOptions.model_fields.keys() - ControllerOptions.model_fields.keys()}
    return any(getattr(options, name) != PaperOptions.model_fields[name].default for name in names)


class FfMpcc(ContouringController):
    """The paper's controller with our additions. Each drone solves its own problem, given its neighbours' plans."""

    default_gains = CONTOURING_GAINS
    problem = staticmethod(full_problem)
    option_names = tuple(ContouringOptions.model_fields)
    options: ContouringOptions
    _option_class = ContouringOptions
    _stage_layout, _constants_layout, _options_layout = FULL_STAGE, FULL_CONSTANTS, ADDITION_OPTIONS
    _detour_bandwidths: tuple[float, ...] = (BANDWIDTH,)  # rad/s: the choices of `_detour_settings`

    def _start(self, rows: int) -> None:
        super()._start(rows)
        briefings, options = self._briefings, self.options
        self._has_additions = has_additions(options)
        self._plan_inference = PlanInference(briefings)
        self._additions = Additions(briefings, options.clearance, "clearance" not in options.model_fields_set)
        self._obstacle_avoidance = ObstacleAvoidance(briefings, self._detour_bandwidths)

    def _change_briefing(self, world: int) -> None:
        super()._change_briefing(world)
        for part in (self._plan_inference, self._additions, self._obstacle_avoidance):
            part.change_briefing(world, self._briefings[world])

    def _before_step(self, seen: ObservationBatch) -> None:
        if seen.obstacles.size:
            self._obstacle_avoidance.allocate(len(self._gains))

    def _problem_parameters(self, seen: ObservationBatch, states: Array) -> tuple[Records[Any], Records[Any]]:
        if not self._has_additions:
            return super()._problem_parameters(seen, states)  # The added parameters stay 0, and so have no effect.
        if self.options.infer_plans:
            seen = self._plan_inference.complete(seen, self._course_tables)
        batch = self._problem_batch(seen, states)
        self._additions.fill_parameters(batch)
        if seen.obstacles.size and (margin := self.options.obstacle_margin) is not None:
            settings = DetourSettings(*self._detour_settings(seen.rows, margin))
            self._obstacle_avoidance.adjust_parameters(batch, seen.obstacles, settings)
        return batch.stages, batch.constants

    def _detour_settings(self, rows: Indices, margin: float) -> tuple[Array, Indices]:
        """Return each row's distance to keep from obstacles (m), and its index into `_detour_bandwidths`."""
        return np.full(len(rows), margin), np.zeros(len(rows), np.int64)


class FfMpccPaper(FfMpcc):
    """The controller as the paper states it, with gains that were tuned for it."""

    default_gains = PAPER_GAINS
    _option_class = PaperOptions


class Mpcc(FfMpcc):
    """Contouring control with no formation term. Each drone flies its own lane, and only avoids its neighbours."""

    default_gains = CONTOURING_GAINS | {"formation": 0.0}
    _option_class = SoloOptions
