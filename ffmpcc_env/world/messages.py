"""Reading a received message in compiled code."""

from ..compiling import Record, subroutine
from ..geometry import Vector, lerp, scale, subtract, vector
from ..layout import PLAN_POINTS, PLAN_STEP


@subroutine
def planned_motion(message: Record, time: float) -> tuple[Vector, Vector]:
    """The sender's position and velocity `time` seconds after it sent: linear between the points of its plan.

    A plan is used up to a radio period and a delay after it was made, so the last stages of a horizon fall beyond
    its end. There it goes on at its last velocity.
    """
    index = int(min(time / PLAN_STEP, PLAN_POINTS - 2)) if time > 0 else 0
    before, after = vector(message.plan[index]), vector(message.plan[index + 1])
    return lerp(before, after, time / PLAN_STEP - index), scale(subtract(after, before), 1 / PLAN_STEP)
