"""What a policy is told before take-off."""

from dataclasses import dataclass

from ..course.course import Course
from ..numerics.layout import CONTROL_PERIOD, PLAN_POINTS, PLAN_STEP, agent_name
from ..vehicle.parameters import Vehicle


@dataclass(frozen=True)
class Briefing:
    """The course and the nominal vehicle. It holds nothing of the conditions, the events or the seed.

    Attributes:
        course: the centre path, the shapes and the lanes.
        vehicle: the nominal vehicle; the true ones may differ.
        control: "rotors", "rates" or "velocity".
        control_period: seconds between actions.
        plan_points: positions in a plan.
        plan_step: seconds between them; the first is for the moment of sending.
    """

    course: Course
    vehicle: Vehicle
    control: str
    control_period: float = CONTROL_PERIOD
    plan_points: int = PLAN_POINTS
    plan_step: float = PLAN_STEP

    @property
    def agents(self) -> list[str]:
        return [agent_name(drone) for drone in range(self.course.drones)]
