"""FF-MPCC: formation flight by model predictive contouring control."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ffmpcc_env import Briefing, Vehicle
from ffmpcc_env.compiler import Array, Indices, Mask
from ffmpcc_env.core.ragged import RaggedArray, unique_by_identity
from ffmpcc_env.core.records import Records
from ffmpcc_env.course.validation import closest_approach
from ffmpcc_env.files.settings import NonNegative, Positive
from ffmpcc_env.scenario.briefing import nominal_vehicles
from ffmpcc_env.vehicle.parameters import size_factor

from ..policy.observations import ObservationBatch
from .additions.inferred_plans import lacks_plans, with_inferred_plans
from .additions.problem import FullConstants, FullStage, full_problem
from .additions.speed_profile import Timetables, make_timetables
from .additions.stages import OPTIONS, errors, prepare
from .additions.team_pace import Paces, make_paces
from .formation import Heading
from .gains import CONTOURING_GAINS, PAPER_GAINS
from .model import PROGRESS
from .obstacles.avoidance import LOOKOUT, Detours, avoid, make_detours
from .obstacles.detour import make_search
from .obstacles.offsets import BANDWIDTH, stacked_responses
from .runtime.options import Latency, MpcOptions
from .runtime.receding import RecedingHorizon

STALE_AFTER = 0.7  # seconds: the age at which a neighbour's message counts half
COLLISION_WEIGHT = 5000.0

LeastThrust = Annotated[NonNegative, Field(le=0.9)]
Margin = Annotated[NonNegative, Field(le=2.0)]


class ContouringOptions(MpcOptions):
    """FF-MPCC's options. `docs/method.md` gives the reason for each.

    Attributes:
        heading: of the fitted shape: "fit", by least squares over all drones, or "front", towards the foremost.
        heading_prior: the weight of the path's heading in that fit, as a factor on the shape's moment.
        team_progress: whether the shape is read at the team's progress, and not at the drone's own.
        team_pace: whether a drone plans no faster than the rest of its team can follow, and can brake from for
            the bends beyond the horizon.
        delay_compensation: whether a neighbour's plan is moved on by its age.
        discount_stale: whether old messages count for less.
        infer_plans: whether a neighbour that broadcasts no plan is taken to fly its lane.
        clearance: the distance to keep from neighbours (m); 0 for no avoidance. Unless it is given, it is fitted to
            the vehicles' span.
        max_progress_acceleration: the limit on the acceleration of progress (m/s²).
        formation_fade: the fraction of the formation weight that is lost over the horizon's first second.
        least_thrust: the collective thrust that a plan keeps, as a fraction of the weight. Unless it is 0, a vehicle
            with much drag along its thrust axis keeps more at speed.
        obstacle_margin: the distance to keep from obstacles, beyond the drone's radius (m); None to ignore them.
        scale_body_rate: whether the `body_rate` gain is raised for a vehicle with little angular acceleration.
    """

    heading: Literal["fit", "front"] = "fit"
    heading_prior: NonNegative = 3.0
    team_progress: bool = True
    team_pace: bool = True
    delay_compensation: bool = True
    discount_stale: bool = True
    infer_plans: bool = True
    clearance: NonNegative = 1.3
    max_progress_acceleration: Positive = 28.0
    formation_fade: NonNegative = 1.05
    least_thrust: LeastThrust = 0.6
    obstacle_margin: Margin | None = 0.3
    scale_body_rate: bool = True


class FfMpcc(RecedingHorizon):
    """The paper's controller with our additions. Each drone solves its own problem, against its neighbours' plans."""

    default_gains = CONTOURING_GAINS
    problem = staticmethod(full_problem)
    option_names = tuple(ContouringOptions.model_fields)
    options: ContouringOptions
    _option_table = ContouringOptions
    _detour_bandwidths: tuple[float, ...] = (BANDWIDTH,)  # that a detour may have

    def __init__(self, **options: Any) -> None:
        super().__init__(self._option_table, options)

    def diagnostics(self) -> dict[str, Array]:
        lag, contour = errors(self._course_tables, self._plans.states)
        return super().diagnostics() | {"lag_error": lag, "contour_error": contour}

    def _start(self, rows: int) -> None:
        super()._start(rows)
        options = self.options
        values = dict(options) | {
            "heading": Heading[options.heading.upper()],
            "stale_after": STALE_AFTER if options.discount_stale else math.inf,
            "collision_weight": COLLISION_WEIGHT,
        }
        self._record = np.array([tuple(values[name] for name in OPTIONS.names or ())], OPTIONS)[0]
        self._paces = make_paces(self._briefings)
        self._timetables: RaggedArray[Briefing] | None = None  # most teams never need them
        self._detours: Detours | None = None  # nor these
        self._lookouts = np.array([(each.drone_radius, each.sensing_range) for each in self._briefings], LOOKOUT)
        briefings, places = unique_by_identity(self._briefings)
        self._clearances = np.array([self._clearance(each) for each in briefings])[places]

    def _clearance(self, briefing: Briefing) -> float:
        """A shape that is tighter than the option is what the user asked for."""
        clearance, vehicles = self.options.clearance, nominal_vehicles(briefing)
        if clearance and "clearance" not in self.options.model_fields_set:
            clearance = clearance * size_factor(vehicles) + max(0.0, *(each.span - Vehicle().span for each in vehicles))
        return min(clearance, 0.9 * closest_approach(briefing.course, between_keyframes=False)[0])

    def _change_briefing(self, world: int) -> None:
        super()._change_briefing(world)
        briefing = self._briefings[world]
        self._paces.put(world, briefing)
        self._clearances[world] = self._clearance(briefing)
        self._lookouts[world] = briefing.drone_radius, briefing.sensing_range
        if self._timetables:
            self._timetables.put(world, briefing)

    def _before_step(self, seen: ObservationBatch) -> None:
        if seen.obstacles.size and not self._detours:  # here, before the threads start
            self._detours = make_detours(len(self._gains))

    def _problem_parameters(
        self, seen: ObservationBatch, states: Array
    ) -> tuple[Records[FullStage], Records[FullConstants]]:
        if self.options.infer_plans and lacks_plans(seen.inbox):
            self._timetables = self._timetables or make_timetables(self._briefings)
            timetables = Timetables(self._timetables.rows, self._timetables.spans)
            seen = seen._replace(inbox=with_inferred_plans(seen.rows, seen.inbox, self._course_tables, timetables))
        gains, paces = self._own_gains(seen.rows), Paces(self._paces.rows, self._paces.spans)
        rows, own, courses, beliefs = seen.rows, seen.own, self._course_tables, self._estimates
        posed = prepare(rows, own, seen.inbox, courses, paces, beliefs, states, gains, self._clearances, self._record)
        if self._detours and seen.obstacles.size and self.options.obstacle_margin is not None:
            given = rows, own, seen.obstacles, courses, self._lookouts, beliefs, states, *posed, self.options.stage_time
            margins, levels = self._detour_settings(rows, self.options.obstacle_margin)
            avoid(*given, self._detours, make_search(), stacked_responses(self._detour_bandwidths), margins, levels)
        return posed

    def _detour_settings(self, rows: Indices, margin: float) -> tuple[Array, Indices]:
        """The distance that each row keeps from obstacles, and which of the `_detour_bandwidths` its detour has."""
        return np.full(len(rows), margin), np.zeros(len(rows), np.int64)

    def _is_ending(self, states: Array, stages: Records[Any], constants: Records[Any]) -> Mask:
        """With the lane's end within reach, every plan that gets there earns the same, and a long horizon would leave
        the drone in no hurry."""
        reach = self.options.stage_time * stages["max_progress_speed"].sum(axis=1)
        return np.asarray(constants["max_progress"] - states[:, 0, PROGRESS] < reach)


class PaperOptions(ContouringOptions):
    """Algorithm 1's heading, and every addition off."""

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
    max_progress_acceleration: Positive = 36.0  # the paper has this limit but gives no value; tuned with the gains


class FfMpccPaper(FfMpcc):
    """The controller as the paper states it, with gains that were tuned for it."""

    default_gains = PAPER_GAINS
    _option_table = PaperOptions


class SoloOptions(ContouringOptions):
    """With the additions off that would tie a drone's progress to its team's."""

    team_progress: bool = False
    team_pace: bool = False
    infer_plans: bool = False


class Mpcc(FfMpcc):
    """Each drone flies its own lane: no formation term, and of its team it minds only collisions."""

    default_gains = CONTOURING_GAINS | {"formation": 0.0}
    _option_table = SoloOptions
