"""Reading a received message in compiled code."""

from ..numerics.compiling import subroutine
from ..numerics.geometry import Vector, add_scaled, lerp, norm, scale, subtract, vector
from ..numerics.layout import PLAN_POINTS, PLAN_STEP, Message
from ..vehicle.state import position_of, velocity_of

ROUNDING = 1e-13  # relative. A plan that was solved for is never this near to a straight line from the observed state.
BRIEF = 2  # the `heard` of a message whose plan is that of constant velocity, and has not been written out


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
    if message.heard == BRIEF:
        position, velocity = position_of(message.state), velocity_of(message.state)
        before, after = coasting_point(position, velocity, index), coasting_point(position, velocity, index + 1.0)
    else:
        before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, age / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)


@subroutine
def is_coasting(message: Message) -> bool:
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
