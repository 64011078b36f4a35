"""Writing and copying messages.

A plan is most of a message. While no drone gives one, messages are `BRIEF`, and `write_out` adds the plans on demand.
"""

from ..numerics.compiling import Array, Mask, kernel, subroutine
from ..numerics.geometry import put, vector
from ..numerics.layout import PLAN_POINTS, Message, Own
from ..numerics.records import Records
from ..numerics.wide import side_by_side
from ..vehicle.state import position_of, read_state, velocity_of, write_state
from .messages import BRIEF, coasting_point


@subroutine
def _coast(message: Message) -> None:
    position, velocity = position_of(message.state), velocity_of(message.state)
    for point in range(PLAN_POINTS):
        put(message.plan[point], 0, coasting_point(position, velocity, point))
    message.heard = 1


@subroutine
def compose(message: Message, sender: int, source: Own, plans: Array, planned: Mask, world: int) -> None:
    """The observed state and the plan, or a constant-velocity one."""
    message.id, message.heard, message.progress = sender, 1 if planned.size else BRIEF, source.progress
    write_state(message.state, read_state(source.state))
    if planned.size and planned[world, sender]:
        for point in range(PLAN_POINTS):
            put(message.plan[point], 0, vector(plans[world, sender, point]))
    elif planned.size:
        _coast(message)


@subroutine
def copy_message(box: Records[Message], slot: int, message: Message) -> None:
    if message.heard == BRIEF:
        box[slot].id, box[slot].heard, box[slot].progress = message.id, BRIEF, message.progress
        write_state(box[slot].state, read_state(message.state))
    else:
        box[slot] = message


@kernel
@side_by_side(1)
def write_out(world: int, outbox: Records[Message], inbox: Records[Message]) -> None:
    """Give every brief message its plan."""
    for box in (outbox[world], inbox[world]):
        for row in range(len(box)):
            for column in range(box.shape[1]):
                if box[row, column].heard == BRIEF:
                    _coast(box[row, column])
