"""Reading a received message in compiled code."""

from ...compiler import Array, Mask, kernel, subroutine
from ...compiler.simd import vectorize
from ...core.geometry import Vector, add_scaled, lerp, norm, put, scale, subtract, vector
from ...core.records import Records
from ...core.schema import PLAN_POINTS, PLAN_STEP, STATE_SIZE, Message, OwnObservation
from ...vehicle.dynamics import position_of, read_state, velocity_of, write_state

ROUNDING = 1e-13  # relative. A plan that was solved for is never this near to a straight line from the observed state.
PLAN_OMITTED = 2  # the `heard` of a message whose plan is that of constant velocity, and has not been written out


@subroutine
def coasting_point(position: Vector, velocity: Vector, point: float) -> Vector:
    """One of the plan that the radio sends for a drone that gives none."""
    return add_scaled(position, velocity, point * PLAN_STEP)


@subroutine
def planned_motion(message: Message, time: float) -> tuple[Vector, Vector]:
    """The sender's position and velocity `time` seconds after it sent: linear between the points of its plan.

    A plan is used up to a radio period and a delay after it was made, so the last stages of a horizon fall beyond
    its end. There it goes on at its last velocity.
    """
    index = int(min(time / PLAN_STEP, PLAN_POINTS - 2)) if time > 0 else 0
    before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, time / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)


@subroutine
def present_motion(message: Message) -> tuple[Vector, Vector]:
    """`planned_motion` at the age of a message, which may be brief."""
    age = message.age
    index = int(min(max(0.0, age / PLAN_STEP), PLAN_POINTS - 2))
    if message.heard == PLAN_OMITTED:
        position, velocity = position_of(message.state), velocity_of(message.state)
        before, after = coasting_point(position, velocity, index), coasting_point(position, velocity, index + 1.0)
    else:
        before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, age / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)


@subroutine
def has_constant_velocity_plan(message: Message) -> bool:
    """Whether the plan is the one of constant velocity that the radio sends for a drone that gives none."""
    if not message.heard:
        return False
    position, velocity = position_of(message.state), velocity_of(message.state)
    tolerance = ROUNDING * (1 + norm(position) + norm(velocity))
    for point in range(PLAN_POINTS):
        coasting = add_scaled(position, velocity, point * PLAN_STEP)
        if not norm(subtract(vector(message.plan[point]), coasting)) <= tolerance:
            return False
    return True


# Writing and copying messages.
#
# A plan is most of a message. While no drone gives one, messages are `PLAN_OMITTED`, and `write_out` adds the plans on demand.


@subroutine
def _coast(message: Message) -> None:
    position, velocity = position_of(message.state), velocity_of(message.state)
    for point in range(PLAN_POINTS):
        put(message.plan[point], 0, coasting_point(position, velocity, point))
    message.heard = 1


@subroutine
def compose(message: Message, sender: int, source: OwnObservation, plans: Array, planned: Mask, world: int) -> None:
    """The observed state and the plan, or a constant-velocity one."""
    message.id, message.heard, message.progress = sender, 1 if planned.size else PLAN_OMITTED, source.progress
    write_state(message.state, read_state(source.state))
    if planned.size and planned[world, sender]:
        for point in range(PLAN_POINTS):
            put(message.plan[point], 0, vector(plans[world, sender, point]))
    elif planned.size:
        _coast(message)


@subroutine
def copy_message(box: Records[Message], slot: int, message: Message) -> None:
    if message.heard == PLAN_OMITTED:
        box[slot].id, box[slot].heard, box[slot].progress = message.id, PLAN_OMITTED, message.progress
        write_state(box[slot].state, read_state(message.state))
    else:
        box[slot] = message


@kernel
@vectorize(1)
def write_out(world: int, outbox: Records[Message], inbox: Records[Message]) -> None:
    """Give every brief message its plan."""
    for box in (outbox[world], inbox[world]):
        for row in range(len(box)):
            for column in range(box.shape[1]):
                if box[row, column].heard == PLAN_OMITTED:
                    _coast(box[row, column])


MESSAGE_BYTES = 4 * (2 + STATE_SIZE + 1 + 3 * PLAN_POINTS)  # sender, time, state, progress and plan, 4 bytes each


ON_SCHEDULE, NEVER, NOW = -1, 0, 1  # when a drone wishes to broadcast
