"""A drone's guess at how old its observation is.

FF-MPCC takes it to be of the present, so drones whose sensing delays differ fly apart along the track. A drone knows
only its whole latency, but one with more latency probably has more sensing delay. So each shifts its clock by a part of
its latency: it broadcasts its plan that much further on, and reads its neighbours' plans that much sooner.

That works only if the whole team does it. A shifted plan starts exactly on the line of the sender's observed velocity,
which no other does, and a drone that hears any other plan stops shifting for the rest of its flight.
"""

import math

from ffmpcc_env.compiler import Array, Indices, Mask, kernel, subroutine
from ffmpcc_env.core.geometry import add_scaled, dot, norm, put, subtract, vector
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import PLAN_STEP, Message, OwnObservation
from ffmpcc_env.vehicle.dynamics import Drone, position_of, velocity_of

from ...mpc.estimation.estimator import Timing
from ...mpc.runtime.commands import position_at

LEAST_SHIFT = 1e-4  # s, so that a shift shows even before the latency is known
MOVING, ON_THE_LINE = 1.0, 1e-4  # m/s, below which a message shows nothing, and m


@subroutine
def _is_unshifted(message: Message) -> bool:
    velocity, lead = velocity_of(message.state), subtract(vector(message.plan[0]), position_of(message.state))
    if not (message.heard and norm(velocity) > MOVING):
        return False
    shift = dot(lead, velocity) / dot(velocity, velocity)
    return shift < LEAST_SHIFT / 2 or norm(add_scaled(lead, velocity, -shift)) > ON_THE_LINE


@kernel
def shift_inbox(
    rows: Indices,
    own: Records[OwnObservation],
    inbox: Records[Message],
    timings: Records[Timing],
    shares: Array,
    mixed: Mask,
    shifts: Array,
) -> None:
    """Set each row's shift, and take it off the ages of its messages. `mixed` rows have heard an unshifted plan."""
    for index in range(len(rows)):
        row = rows[index]
        mixed[row] = mixed[row] and own[index].time != 0
        for slot in range(inbox.shape[1]):
            mixed[row] = mixed[row] or _is_unshifted(inbox[index, slot])
        shifting = shares[index] > 0 and not mixed[row]
        shifts[row] = max(shares[index] * timings[row].latency, LEAST_SHIFT) if shifting else 0.0
        for slot in range(inbox.shape[1]):
            inbox[index, slot].age -= shifts[row]


@kernel
def shift_plans(
    rows: Indices,
    own: Records[OwnObservation],
    observed: Records[Drone],
    timings: Records[Timing],
    states: Array,
    step: float,
    shifts: Array,
    plans: Array,
) -> None:
    """Read the positions to broadcast off each row's planned `states` again, later by its shift."""
    for index in range(len(rows)):
        row, seen = rows[index], own[index].state
        for point in range(plans.shape[1] if shifts[row] > 0 else 0):
            time = point * PLAN_STEP + shifts[row]
            position = position_at(time, observed[row], timings[row].latency, states[row], step)
            if point == 0:
                position = add_scaled(position_of(seen), velocity_of(seen), shifts[row])
            if math.isfinite(position[0] + position[1] + position[2]):
                put(plans[index, point], 0, position)
