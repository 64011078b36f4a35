"""The briefing: what a policy knows before take-off. Also the tracking of briefings when worlds change scenario."""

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
    """What a policy knows before take-off: the course, the nominal vehicles, the control mode and the mapped obstacles.

    An environment provides it as `env.briefing`, and a policy receives it in `reset`. It deliberately contains nothing
    about the conditions, the events or the seed.

    Attributes:
        course: the centre path, the formation's shapes and the lanes.
        vehicle: the nominal vehicle, from which the true vehicles may differ. In a mixed team it is the first drone's.
        control: the control mode: "rotors", "rates", "velocity" or "acceleration".
        control_period: the time between two actions (s).
        plan_points: the number of positions in a broadcast plan.
        plan_step: the time between two positions of a plan (s). The first position is for the moment of sending.
        vehicles: each drone's nominal vehicle in a mixed team, and otherwise None.
        obstacles: the mapped obstacles, as a structured array with the same keys as an observation's `obstacles` (m,
            rad).
        sensing_range: the distance within which a drone observes an obstacle that is not mapped (m).
        drone_radius: half the collision distance (m). A drone hits an obstacle when its centre comes this close to it.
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
    _map: bytes = field(init=False, repr=False)  # replaces `obstacles` in `==` and `hash`, which arrays do not support

    def __post_init__(self) -> None:
        object.__setattr__(self, "_map", self.obstacles.tobytes())

    def vehicle_of(self, drone: int) -> Vehicle:
        """Return one drone's nominal vehicle.

        Args:
            drone: the drone's index, from 0.
        """
        return self.vehicle if self.vehicles is None else self.vehicles[drone]

    @property
    def agents(self) -> list[str]:
        """The names of the drones, in order: `drone_0`, `drone_1`, and so on."""
        return [agent_name(drone) for drone in range(self.course.drones)]


def nominal_vehicles(briefing: Briefing) -> tuple[Vehicle, ...]:
    """Return the nominal vehicle of every drone, whether or not the team is mixed."""
    return briefing.vehicles or (briefing.vehicle,) * briefing.course.drones


BriefingHolder = list[Briefing]  # a list with one element: a mutable reference to a world's current briefing
_FIELDS_EXCEPT_COURSE = [each.name for each in dataclasses.fields(Briefing) if each.compare and each.name != "course"]


def latest_briefing_holder(briefing: Briefing) -> BriefingHolder:
    """Return a one-element list that always holds the current briefing of the world that issued `briefing`.

    A policy can use it to notice that its world has changed scenario. For a briefing that came from no environment, the
    list holds that briefing itself.
    """
    return vars(briefing).get("_latest") or [briefing]


def briefings_equal(first: Briefing, second: Briefing) -> bool:
    """Compare two briefings by value. Plain `==` treats two `Course` objects as different even if they are equal."""
    one, other = first.course, second.course
    same_course = one is other or (one._path == other._path and one._formation == other._formation)
    return same_course and all(getattr(first, name) == getattr(second, name) for name in _FIELDS_EXCEPT_COURSE)


def _linked_copy(briefing: Briefing, holder: BriefingHolder) -> Briefing:
    """Return a copy of the briefing that is linked to one world's `holder`, and store the copy in that holder.

    A holder is the one-element list that `latest_briefing_holder` returns.
    """
    own = object.__new__(Briefing)
    vars(own).update(vars(briefing), _latest=holder)
    holder[:] = [own]
    return own


class CurrentBriefings(list[Briefing]):
    """The list of every world's current briefing. It warns if a briefing changes and is not read again.

    An environment cannot look inside a user's policy, so an unread change is its only evidence that the policy still
    flies an old course.
    """

    _was_read = _has_unread_change = _has_warned = False

    @classmethod
    def of(cls, briefings: Iterable[Briefing]) -> "CurrentBriefings":
        """Create the list from one briefing for each world."""
        return cls(_linked_copy(each, []) for each in briefings)

    def __getitem__(self, index: Any) -> Any:
        self._was_read, self._has_unread_change = True, False
        return super().__getitem__(index)

    def __iter__(self) -> Iterator[Briefing]:
        self._was_read, self._has_unread_change = True, False
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        """Support pickling and copying, without counting that as a read."""
        return type(self), (list(super().__iter__()),), vars(self)

    def peek(self, world: int) -> Briefing:
        """Return the briefing at the index `world` for the environment's own use, without counting that as a read."""
        return super().__getitem__(world)

    def put(self, world: int, briefing: Briefing) -> None:
        """Replace the briefing of the world with this index."""
        before = self.peek(world)
        self._has_unread_change = self._has_unread_change or (self._was_read and not briefings_equal(before, briefing))
        self[world] = _linked_copy(briefing, latest_briefing_holder(before))

    def warn_if_unread(self) -> None:
        """Warn, once, if the briefings were read before their last change and not after it."""
        if self._has_unread_change and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "a reset has changed the scenario, and the briefing has not been read since, so a policy that was "
                "given the earlier one flies the wrong course. Call policy.reset(env.briefing) after each env.reset(), "
                "or in a vector environment read env.briefings whenever a world's observed time is 0.",
                stacklevel=3,
            )
