"""Write, copy and read one radio message in compiled code. `core.schema.Message` defines its fields.

A drone that gives no plan sends one of constant velocity. The plan is most of a message, so while no drone gives one,
the radio saves time by leaving it out and marking the message `PLAN_OMITTED`. `fill_omitted_plans` writes such plans
before anything outside the world reads them.
"""

import math

from ...compiler import Array, Mask, copy_fields, kernel, subroutine, vectorize
from ...core.geometry import Vector, add_scaled, lerp, norm, put, scale, subtract, vector
from ...core.records import Records, fields_of
from ...core.schema import PLAN_POINTS, PLAN_STEP, Message, OwnObservation
from ...vehicle.dynamics import position_of, read_state, velocity_of, write_state

ON_SCHEDULE, NEVER, NOW = -1, 0, 1  # a drone's broadcast request for one step
PLAN_OMITTED = 2  # the value of `heard` in a message whose constant-velocity plan has not been written yet
ROUNDING = 1e-13  # a relative tolerance. An optimised plan is never this close to the constant-velocity plan.

_FIELDS = fields_of(Message)
FIELDS_WITHOUT_PLAN = tuple(name for name in _FIELDS if name != "plan")
# Every number counts as 4 bytes. `age` stands for the time stamp, and `heard` is the receiver's own and is not sent.
MESSAGE_BYTES = 4 * sum(math.prod(field.shape) for name, field in _FIELDS.items() if name != "heard")


@subroutine
def compose(
    message: Message, sender: int, observation: OwnObservation, plans: Array, planned: Mask, world: int
) -> None:
    """Fill in the message that a drone broadcasts, from its own `observation` and its plan.

    Every field of `Message` must be written here, except `age`, which the channel sets. `plans` is (worlds, drones,
    points, 3), and `planned` says which drones have given a plan. `planned` is empty if none has.
    """
    message.id = sender
    message.progress = observation.progress
    write_state(message.state, read_state(observation.state))

    message.heard = 1 if planned.size else PLAN_OMITTED
    if planned.size and planned[world, sender]:
        for point in range(PLAN_POINTS):
            put(message.plan[point], 0, vector(plans[world, sender, point]))
    elif planned.size:
        _write_constant_velocity_plan(message)


@subroutine
def copy_message(box: Records[Message], slot: int, message: Message) -> None:
    """Copy a message into a slot of an inbox or an outbox. An omitted plan is not copied."""
    if message.heard == PLAN_OMITTED:
        copy_fields(box[slot], message, FIELDS_WITHOUT_PLAN)
    else:
        box[slot] = message


@subroutine
def constant_velocity_point(position: Vector, velocity: Vector, point: float) -> Vector:
    """Return where a drone that keeps its velocity is at the index `point` of its plan, `point * PLAN_STEP` s later."""
    return add_scaled(position, velocity, point * PLAN_STEP)


@subroutine
def _write_constant_velocity_plan(message: Message) -> None:
    """Write the plan that continues the message's own state at constant velocity, and mark the message complete."""
    position, velocity = position_of(message.state), velocity_of(message.state)
    for point in range(PLAN_POINTS):
        put(message.plan[point], 0, constant_velocity_point(position, velocity, point))
    message.heard = 1


@kernel
@vectorize(1)
def fill_omitted_plans(world: int, outbox: Records[Message], inbox: Records[Message]) -> None:
    """Write the constant-velocity plan into every message of a world that is marked `PLAN_OMITTED`."""
    for box in (outbox[world], inbox[world]):
        for row in range(len(box)):
            for column in range(box.shape[1]):
                if box[row, column].heard == PLAN_OMITTED:
                    _write_constant_velocity_plan(box[row, column])


@subroutine
def planned_motion(message: Message, time: float) -> tuple[Vector, Vector]:
    """Return the sender's position and velocity `time` seconds after sending, by linear interpolation of its plan.

    Beyond the plan's end, the last velocity continues. That case is common: a plan is used for up to a radio period and
    a delay after it was made, so the last stages of the receiver's horizon lie beyond it.
    """
    index = int(min(time / PLAN_STEP, PLAN_POINTS - 2)) if time > 0 else 0
    before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, time / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)


@subroutine
def present_motion(message: Message) -> tuple[Vector, Vector]:
    """Return the sender's present position and velocity. Unlike `planned_motion`, this allows an omitted plan."""
    age = message.age
    index = int(min(max(0.0, age / PLAN_STEP), PLAN_POINTS - 2))
    if message.heard == PLAN_OMITTED:
        position, velocity = position_of(message.state), velocity_of(message.state)
        before = constant_velocity_point(position, velocity, index)
        after = constant_velocity_point(position, velocity, index + 1.0)
    else:
        before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, age / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)


@subroutine
def has_constant_velocity_plan(message: Message) -> bool:
    """Return whether a message has arrived and holds the plan that the radio sends for a drone that gave none."""
    if not message.heard:
        return False
    position, velocity = position_of(message.state), velocity_of(message.state)
    tolerance = ROUNDING * (1 + norm(position) + norm(velocity))
    for point in range(PLAN_POINTS):
        expected = add_scaled(position, velocity, point * PLAN_STEP)
        if not norm(subtract(vector(message.plan[point]), expected)) <= tolerance:
            return False
    return True
