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
        vehicle: the nominal vehicle; the true ones may differ. In a mixed team it is the first drone's.
        control: "rotors", "rates" or "velocity".
        control_period: seconds between actions.
        plan_points: positions in a plan.
        plan_step: seconds between them; the first is for the moment of sending.
        vehicles: each drone's nominal vehicle in a mixed team, and otherwise None.
    """

    course: Course
    vehicle: Vehicle
    control: str
    control_period: float = CONTROL_PERIOD
    plan_points: int = PLAN_POINTS
    plan_step: float = PLAN_STEP
    vehicles: tuple[Vehicle, ...] | None = None

    def vehicle_of(self, drone: int) -> Vehicle:
        """One drone's nominal vehicle.

        Args:
            drone: its number, from 0.
        """
        return self.vehicle if self.vehicles is None else self.vehicles[drone]

    @property
    def agents(self) -> list[str]:
        """The drones' names, in order."""
        return [agent_name(drone) for drone in range(self.course.drones)]


def fleet(briefing: Briefing) -> tuple[Vehicle, ...]:
    """Each drone's nominal vehicle."""
    return briefing.vehicles or (briefing.vehicle,) * briefing.course.drones
