"""Compensating for a drone's sensing delay by shifting its clock.

FF-MPCC assumes that an observation shows the present, so drones with different sensing delays drift apart along the
path. A drone can identify only its total latency, sensing plus actuation, but one with more latency probably has more
sensing delay. So each drone takes a fraction of its latency as its clock shift. It broadcasts the positions that it
plans for that much later, and subtracts the shift from the age of its neighbours' messages.

This works only if the whole team does it. A shifted plan can be recognised: its first point lies ahead of the sender's
observed position, exactly in the direction of the observed velocity. A drone that receives any other plan stops
shifting for the rest of its flight.
"""

import math

from ffmpcc_env.compiler import Array, Indices, Mask, kernel, subroutine
from ffmpcc_env.core.geometry import add_scaled, dot, norm, put, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_STEP, Message, OwnObservation
from ffmpcc_env.vehicle.dynamics import Drone, position_of, velocity_of

from ...mpc.estimation.estimator import Timing
from ...mpc.runtime.commands import position_at

MIN_SHIFT = 1e-4  # s, so that a plan is recognised as shifted even before the latency has been identified
MIN_SPEED = 1.0  # m/s: a slower sender's message does not show whether its plan is shifted
LINE_TOLERANCE = 1e-4  # m: how far a shifted plan's first point may lie from the line of the velocity


@subroutine
def _is_unshifted(message: Message) -> bool:
    """Return whether a message shows that its sender does not shift its clock."""
    velocity, lead = velocity_of(message.state), subtract(vector(message.plan[0]), position_of(message.state))
    if not (message.heard and norm(velocity) > MIN_SPEED):
        return False
    shift = dot(lead, velocity) / dot(velocity, velocity)
    return shift < MIN_SHIFT / 2 or norm(add_scaled(lead, velocity, -shift)) > LINE_TOLERANCE


@kernel
def shift_inbox(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    timings: Records[Timing],
    fractions: Array,
    in_mixed_team: Mask,
    shifts: Array,
) -> None:
    """Set some drones' clock `shifts` (s) to `fractions` of their latency, and subtract them from their messages' ages.

    `own`, `inbox` and `fractions` have an entry for each of `rows`. `in_mixed_team` records the drones that have
    received an unshifted plan in this flight. Their shift is 0.
    """
    for index in range(len(rows)):
        row = rows[index]
        in_mixed_team[row] = in_mixed_team[row] and own[index].time != 0
        for slot in range(inbox.shape[1]):
            in_mixed_team[row] = in_mixed_team[row] or _is_unshifted(inbox[index, slot])
        shifting = fractions[index] > 0 and not in_mixed_team[row]
        shifts[row] = max(fractions[index] * timings[row].latency, MIN_SHIFT) if shifting else 0.0
        for slot in range(inbox.shape[1]):
            inbox[index, slot].age -= shifts[row]


@kernel
def shift_plans(
    rows: Indices,
    own: Records[OwnObservation],
    observed: Records[Drone],
    timings: Records[Timing],
    states: Array,
    stage_time: float,
    shifts: Array,
    plans: Array,
) -> None:
    """Overwrite the `plans` to broadcast with positions from the planned `states`, later by each row's shift.

    `own` and `plans` have an entry for each of `rows`. The first point is extrapolated from the observation instead, so
    that the receivers can recognise the shift.
    """
    for index in range(len(rows)):
        row, measured = rows[index], own[index].state
        for point in range(plans.shape[1] if shifts[row] > 0 else 0):
            time = point * PLAN_STEP + shifts[row]
            position = position_at(time, observed[row], timings[row].latency, states[row], stage_time)
            if point == 0:
                position = add_scaled(position_of(measured), velocity_of(measured), shifts[row])
            if math.isfinite(position[0] + position[1] + position[2]):
                put(plans[index, point], 0, position)
