"""What a policy is told before take-off."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..core.records import Records
from ..core.schema import CONTROL_PERIOD, PLAN_POINTS, PLAN_STEP, agent_name
from ..course.course import Course
from ..obstacles.solids import SENSING_RANGE, Obstacle, no_obstacles
from ..vehicle.parameters import Vehicle


@dataclass(frozen=True)
class Briefing:
    """The course, the nominal vehicle and what is mapped. It holds nothing of the conditions, the events or the seed.

    Attributes:
        course: the centre path, the shapes and the lanes.
        vehicle: the nominal vehicle; the true ones may differ. In a mixed team it is the first drone's.
        control: "rotors", "rates" or "velocity".
        control_period: seconds between actions.
        plan_points: positions in a plan.
        plan_step: seconds between them; the first is for the moment of sending.
        vehicles: each drone's nominal vehicle in a mixed team, and otherwise None.
        obstacles: those that are mapped, as a structured array with the keys of an observation's `obstacles` (m, rad).
        sensing_range: how near any other must be to be observed (m).
        drone_radius: half the collision distance (m). A drone whose centre comes this near an obstacle has hit it.
    """

    course: Course
    vehicle: Vehicle
    control: str
    control_period: float = CONTROL_PERIOD
    plan_points: int = PLAN_POINTS
    plan_step: float = PLAN_STEP
    vehicles: tuple[Vehicle, ...] | None = None
    obstacles: Records[Obstacle] = field(default_factory=no_obstacles, compare=False)
    sensing_range: float = SENSING_RANGE
    drone_radius: float = 0.2
    _map: bytes = field(init=False, repr=False)  # stands for the array when briefings are compared or hashed

    def __post_init__(self) -> None:
        object.__setattr__(self, "_map", self.obstacles.tobytes())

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


def nominal_vehicles(briefing: Briefing) -> tuple[Vehicle, ...]:
    """Each drone's nominal vehicle."""
    return briefing.vehicles or (briefing.vehicle,) * briefing.course.drones


Latest = list[Briefing]  # of length 1: the briefing that one world has now
_BESIDE_THE_COURSE = [each.name for each in dataclasses.fields(Briefing) if each.compare and each.name != "course"]


def latest_briefing_holder(briefing: Briefing) -> Latest:
    """Return where to find the present briefing of the world that gave this one. One from no world stays as it is."""
    return vars(briefing).get("_latest") or [briefing]


def briefings_equal(first: Briefing, second: Briefing) -> bool:
    """Compare two briefings by value. `==` tells two courses apart even if they were built from the same settings."""
    one, other = first.course, second.course
    same_course = one is other or (one._path == other._path and one._formation == other._formation)
    return same_course and all(getattr(first, name) == getattr(second, name) for name in _BESIDE_THE_COURSE)


def _tied(briefing: Briefing, latest: Latest) -> Briefing:
    """Return a copy for one world, and make it that world's latest."""
    own = object.__new__(Briefing)
    vars(own).update(vars(briefing), _latest=latest)
    latest[:] = [own]
    return own


class CurrentBriefings(list[Briefing]):
    """The list of each world's present briefing, which notices if it changes and nobody reads it again.

    An environment cannot see into a user's policy, so that is its only sign of a policy that flies an old course.
    """

    _was_read = _has_news = _has_warned = False

    @classmethod
    def of(cls, briefings: Iterable[Briefing]) -> "CurrentBriefings":
        return cls(_tied(each, []) for each in briefings)

    def __getitem__(self, index: Any) -> Any:
        self._was_read, self._has_news = True, False
        return super().__getitem__(index)

    def __iter__(self) -> Iterator[Briefing]:
        self._was_read, self._has_news = True, False
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        """Copying does not count as reading."""
        return type(self), (list(super().__iter__()),), vars(self)

    def peek(self, world: int) -> Briefing:
        """Return a world's briefing for the environment's own use, which does not count as reading."""
        return super().__getitem__(world)

    def put(self, world: int, briefing: Briefing) -> None:
        """Give a world another briefing."""
        before = self.peek(world)
        self._has_news = self._has_news or (self._was_read and not briefings_equal(before, briefing))
        self[world] = _tied(briefing, latest_briefing_holder(before))

    def warn_if_unread(self) -> None:
        """Warn, once, if the briefings were read before their last change and not after it."""
        if self._has_news and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "a reset has changed the scenario, and the briefing has not been read since, so a policy that was "
                "given the earlier one flies the wrong course. Call policy.reset(env.briefing) after each env.reset(), "
                "or in a vector environment read env.briefings whenever a world's observed time is 0.",
                stacklevel=3,
            )
