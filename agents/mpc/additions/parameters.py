"""The paper's steps for filling in the parameters of a problem, with our additions plugged in between them.

To add a piece, write a subroutine that changes an `Ego`, give it a flag in `AdditionOptions` and in
`ContouringOptions`, and call it in `_fill_parameters`. All the pieces are compiled into one kernel, because each
call of a kernel from Python would add to the time of a control step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing
from ffmpcc_env.compiler import Array, Indices, kernel, optimize, subroutine, vectorize
from ffmpcc_env.core.ragged import RaggedArray, unique_by_identity
from ffmpcc_env.core.records import dtype_of, field

from ...policy.observations import row_indices
from .. import controller as paper
from ..controller import Ego, KernelOptions, ProblemBatch, select_drone
from ..formation import Team
from .body_rate_scaling import body_rate_factor
from .collision_avoidance import COLLISION_WEIGHT, avoid_neighbours, clearance_for
from .estimated_forces import set_estimated_forces
from .formation_term import discount_stale, fade_formation_gain, set_least_squares_targets
from .problem import FullConstants
from .team_pace import keep_team_pace, pace_table
from .team_progress import follow_team_progress, release_trapped_progress
from .thrust_floor import set_thrust_floor


class AdditionOptions(KernelOptions):
    """The options of the paper's controller and of the additions, in the form in which compiled code reads them."""

    estimator: int = field("flag")
    least_thrust: float = field("1")  # of the weight
    scale_body_rate: int = field("flag")
    discount_stale: int = field("flag")
    team_progress: int = field("flag")
    team_pace: int = field("flag")
    fit_heading: int = field("flag")
    formation_fade: float = field("1")


ADDITION_OPTIONS = dtype_of(AdditionOptions)


class AdditionArrays(NamedTuple):
    """The tables and the workspace that the additions need beside a `ProblemBatch`."""

    paces: Array  # the `pace_table` of every course, end to end
    pace_spans: Indices  # (worlds, 2): each world's first row in `paces`, and how many rows follow it
    clearances: Array  # (worlds,): the distance to keep from neighbours (m)
    team_progresses: Array  # (stages + 1,): a workspace for `follow_team_progress`
    passing_sides: Array  # (members, 3): a workspace for `avoid_neighbours`


@subroutine
def _fill_parameters(
    ego: Ego, team: Team, constants: FullConstants, options: AdditionOptions, arrays: AdditionArrays
) -> None:
    """Do what `controller.fill_parameters` does, with each addition that is switched on."""
    paper.set_initial_progress(ego)
    paper.set_constants(ego)
    if options.estimator:
        set_estimated_forces(constants, ego.estimates, ego.row)
    if options.least_thrust > 0:
        set_thrust_floor(ego, options.least_thrust)
    if options.scale_body_rate:
        constants.extra_body_rate = body_rate_factor(ego.estimates.nominals[ego.row]) - 1

    team = paper.predict_team(ego, team)
    if options.discount_stale:
        team = discount_stale(team)

    near_reversal = paper.is_near_reversal(ego)
    with_team = options.team_progress != 0 and team.size > 1
    if with_team and not near_reversal:
        release_trapped_progress(ego)
    paper.locate_stages(ego)
    if with_team:
        follow_team_progress(ego, team, arrays.team_progresses)
    paper.linearise_lane(ego)

    paper.limit_progress_speed(ego)
    if options.team_pace:
        keep_team_pace(ego, arrays.paces, arrays.pace_spans)
    paper.stop_at_ends(ego, near_reversal)

    if options.fit_heading:
        set_least_squares_targets(ego, team)
    else:
        paper.set_formation_targets(ego, team)
    if options.formation_fade > 0:
        fade_formation_gain(ego, team, options.formation_fade)

    constants.collision_weight = COLLISION_WEIGHT  # for the obstacles' planes too
    if arrays.clearances[ego.world] > 0:
        avoid_neighbours(ego.stages, team, arrays.clearances[ego.world], arrays.passing_sides)


@kernel
@optimize("basic")
@vectorize(1)  # one drone at a time, because they share the workspace
def _fill_batch(index: int, problems: Any, arrays: Any) -> None:
    batch = ProblemBatch(*problems)
    ego, team = select_drone(batch, index)
    _fill_parameters(ego, team, batch.constants[index], batch.options[0], AdditionArrays(*arrays))


class Additions:
    """Keeps the additions' tables for each world, and fills in the parameters of a batch with them."""

    def __init__(self, briefings: Sequence[Briefing], clearance: float, adapt_clearance: bool) -> None:
        """`clearance` and `adapt_clearance` are passed on to `clearance_for`."""
        self._clearance_option = clearance, adapt_clearance
        self._paces = RaggedArray(pace_table, briefings)
        unique, indices = unique_by_identity(briefings)
        self._clearances = np.array([clearance_for(each, clearance, adapt_clearance) for each in unique])[indices]

    def change_briefing(self, world: int, briefing: Briefing) -> None:
        """Remake the tables of a world that has a new briefing."""
        self._paces.put(world, briefing)
        self._clearances[world] = clearance_for(briefing, *self._clearance_option)

    def fill_parameters(self, batch: ProblemBatch) -> None:
        """Fill in `batch.stages` and `batch.constants`. Several threads may call this at once, with different rows."""
        arrays = AdditionArrays(
            paces=self._paces.rows,
            pace_spans=self._paces.spans,
            clearances=self._clearances,
            team_progresses=np.empty(len(batch.taus)),
            passing_sides=np.empty(batch.shape.shape),
        )
        _fill_batch(row_indices(len(batch.rows)), tuple(batch), tuple(arrays))
